"""Writes an SPK. jplephem does it without SPICE, which cannot open every path."""

import struct

import numpy as np
from jplephem.daf import DAF, FTPSTR

from perilune.environment.identity import DEFAULT_NAIF_ID
from perilune.errors import InputError
from perilune.formats.oem_writer import name_comment
from perilune.formats.samples import Samples
from perilune.storage import PathLike, atomic_path

CENTERS = {301: "moon", 399: "earth", 3: "barycenter", 10: "sun", 0: "ssb"}

_RECORD = 1024  # bytes
_J2000, _HERMITE = 1, 13


def write_spk(samples: Samples, path: PathLike, body: int = DEFAULT_NAIF_ID) -> None:
    """Hermite segments (type 13) in J2000, one for each coast."""
    if body in CENTERS or abs(body) >= 2**31:
        raise InputError(
            f"{body} is the number of a natural body, or too large; give the spacecraft a negative one"
        )
    center = next(number for number, name in CENTERS.items() if name == samples.center)
    # The file's record, the comments, then a record of summaries and one of their names, both empty.
    comments = _comment_area([name_comment(samples.name), *samples.comments()])
    summaries = 2 + len(comments) // _RECORD
    first_free = (summaries + 1) * _RECORD // 8 + 1
    head = b"DAF/SPK ", 2, 6, b"Perilune trajectory".ljust(60), summaries, summaries, first_free
    first = struct.pack("<8sII60sIII8s603s28s297s", *head, b"LTL-IEEE", b"", FTPSTR, b"")
    with atomic_path(path) as partial, open(partial, "w+b") as file:
        file.write(first + comments + bytes(_RECORD) + b" " * _RECORD)
        daf = DAF(file)
        for number, (times, states) in enumerate(samples.tables, start=1):
            ending = samples.method.window - 1, len(times)
            data = np.concatenate([states.ravel(), times, times[99:-1:100], ending])
            summary = times[0], times[-1], body, center, _J2000, _HERMITE
            daf.add_array(f"Coast {number}".encode(), summary, data)
        file.write(bytes(-file.seek(0, 2) % _RECORD))


def _comment_area(lines: list[str]) -> bytes:
    """Each line ends in a null and the last in an end-of-text; a record holds 1,000 characters."""
    text = "".join(f"{line}\0" for line in lines).encode("ascii") + b"\4"
    return b"".join(text[at : at + 1000].ljust(_RECORD) for at in range(0, len(text), 1000))
