"""Writes a SPICE SPK file through jplephem, because SPICE itself cannot open every path.

An SPK is a Double Precision Array File (DAF), which consists of records of 1,024 bytes.
"""

import struct

import numpy as np
from jplephem.daf import DAF, FTPSTR

from perilune.environment.identity import DEFAULT_NAIF_ID
from perilune.errors import InputError
from perilune.formats.oem_writer import name_comment
from perilune.formats.samples import Samples
from perilune.storage import PathLike, atomic_path

CENTERS = {301: "moon", 399: "earth", 3: "barycenter", 10: "sun", 0: "ssb"}  # by NAIF ID

_RECORD_BYTES = 1024
_COMMENT_RECORD_CHARACTERS = 1000  # The rest of a comment record is unused.
_J2000_FRAME_ID = 1
_HERMITE_TYPE = 13  # The SPK type of Hermite interpolation at unequal steps.


def write_spk(samples: Samples, path: PathLike, body: int = DEFAULT_NAIF_ID) -> None:
    """Write a type 13 (Hermite) segment in J2000 for each coast or finite burn. `body` is a NAIF ID."""
    if body in CENTERS or abs(body) >= 2**31:
        raise InputError(
            f"{body} is the NAIF ID of a natural body, or is too large; give the spacecraft a negative ID"
        )
    center = next(number for number, name in CENTERS.items() if name == samples.center)
    # An empty DAF has the file record, the comment records, a summary record and a name record.
    comments = _comment_area([name_comment(samples.name), *samples.comments()])
    summary_record = 2 + len(comments) // _RECORD_BYTES
    first_free = (summary_record + 1) * _RECORD_BYTES // 8 + 1
    head = (
        b"DAF/SPK ",
        2,
        6,
        b"Perilune trajectory".ljust(60),
        summary_record,
        summary_record,
        first_free,
    )
    file_record = struct.pack("<8sII60sIII8s603s28s297s", *head, b"LTL-IEEE", b"", FTPSTR, b"")
    with atomic_path(path) as partial, open(partial, "w+b") as file:
        file.write(file_record + comments + bytes(_RECORD_BYTES) + b" " * _RECORD_BYTES)
        daf = DAF(file)
        for number, (times, states) in enumerate(samples.tables, start=1):
            directory = times[99:-1:100]  # Type 13 lists every 100th epoch again, for searching.
            trailer = samples.method.window - 1, len(times)
            data = np.concatenate([states.ravel(), times, directory, trailer])
            summary = times[0], times[-1], body, center, _J2000_FRAME_ID, _HERMITE_TYPE
            daf.add_array(f"Coast {number}".encode(), summary, data)
        file.write(bytes(-file.seek(0, 2) % _RECORD_BYTES))


def _comment_area(lines: list[str]) -> bytes:
    """The comment records. Each line ends in a null, and the text in an end-of-transmission byte."""
    text = "".join(f"{line}\0" for line in lines).encode("ascii") + b"\4"
    return b"".join(
        text[at : at + _COMMENT_RECORD_CHARACTERS].ljust(_RECORD_BYTES)
        for at in range(0, len(text), _COMMENT_RECORD_CHARACTERS)
    )
