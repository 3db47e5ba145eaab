"""Recognises formats that are not read as trajectories, so that an error can name them.

Each text completes the sentence "FILE is ...", and says what to do instead.
"""

import re

_EXPORT = "export an OEM or an STK ephemeris"
_BINARY = {
    rb"DAF/(PCK|CK)|DAS/": "a SPICE kernel, but not an SPK; give a trajectory kernel (.bsp)",
    rb"DAFETF": "a SPICE transfer file; convert it with NAIF's tobin",
    rb"%PDF": "a PDF; give the data file itself",
    rb"PAR1": "a Parquet table; give the CSV, or a run folder's OEM",
    rb"\xd0\xcf\x11\xe0": "an Excel or Office file; save its table as CSV",
    rb"\x89HDF|MATLAB \d": "an HDF5 or MATLAB file; save its table as CSV",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|\x1f\x9d|(?s:.{257})ustar": "an archive of another kind than "
    "gzip, bzip2, xz, lzma or zip; extract the file from it",
}
_TEXT = {
    r"(?m)^1 [ \dA-Z]{5}[UCS] .{50,}\n2 ": f"a two-line element set, which needs SGP4; {_EXPORT}",
    r"\A#[a-d][PV]\d{4}": f"an SP3 orbit; {_EXPORT}",
    r"(?i)\AH1 +CPF": f"a CPF prediction; {_EXPORT}",
    r"(?i)\A\s*FreeFlyer": f"a FreeFlyer ephemeris; {_EXPORT}",
    r"(?m)^(GMAT )?Create +Spacecraft": f"a GMAT script; run it, and {_EXPORT}",
    r"\AKPL/|\\begindata": "a SPICE text kernel; give a trajectory kernel (.bsp)",
    r'\A\s*\[\s*\{[^\]]*"document"': "CZML, which is written but not read; give the file that it came from",
    r"(?i)\A\s*<(!doctype html|html)": "a web page; download the file itself",
    r"(?im)^POTFIELD|^end_of_head": "a gravity field; give it to --gravity-file",
    r"\Aversion https://git-lfs": "a Git LFS pointer; fetch the file with 'git lfs pull'",
}
MESSAGES = {
    "CDM": "a conjunction message; give it to 'perilune screen --cdm'",
    "OMM": f"an OMM, whose mean elements need their own theory; {_EXPORT}",
    "TDM": "a TDM of tracking data, not a trajectory; give it to 'perilune fit --tracking'",
    "RDM": f"a re-entry message (RDM); {_EXPORT}",
    **{kind: f"an attitude message ({kind}); {_EXPORT}" for kind in ("AEM", "APM", "ACM")},
}


def binary_format(head: bytes) -> str | None:
    """The text for the binary format that starts with these bytes, if it is a known one."""
    return next((text for pattern, text in _BINARY.items() if re.match(pattern, head)), None)


def text_format(head: str) -> str | None:
    """The text for the format that starts with these characters, if it is a known one."""
    return next((text for pattern, text in _TEXT.items() if re.search(pattern, head)), None)
