"""Records the force model of a trajectory in the comments of a file, and reads that record back.

Each line reads "Perilune force model 1: name=value ...", where 1 is the version of this format and
the names are the fields of `EphemerisModel`. Paths are percent-encoded, so that a line is ASCII and
holds no separator. Other tools skip the lines.
"""

import re
from pathlib import Path, PureWindowsPath
from typing import Any
from urllib.parse import quote, unquote

from perilune.dynamics.ephemeris_model import FILE_FIELDS, EphemerisModel
from perilune.notices import warn
from perilune.storage import PathLike

VERSION = 1

_OPENING = "Perilune force model"
_LINE = re.compile(rf"{_OPENING} (\d+):((?: +\w+=[^\s,;|<\"\0]*)+)")
_SWITCHES = ("shadow", "planets", "earth_j2")
# A longer path is recorded as the file's name alone, since a CCSDS line has at most 254 characters.
_MAX_PATH_CHARACTERS = 200


def record_lines(model: EphemerisModel | None) -> list[str]:
    """The lines that record a model, or none if it is not known."""
    if model is None:
        return []
    switches = " ".join(f"{name}={'yes' if getattr(model, name) else 'no'}" for name in _SWITCHES)
    records = [
        f"degree={model.degree} cr_area_mass_m2_kg={float(model.cr_area_mass_m2_kg)!r} {switches}"
    ]
    for name in FILE_FIELDS:
        if path := getattr(model, name):
            encoded = quote(str(path))
            records.append(
                f"{name}={encoded if len(encoded) <= _MAX_PATH_CHARACTERS else quote(Path(path).name)}"
            )
    return [f"{_OPENING} {VERSION}: {record}" for record in records]


def recorded_model(path: PathLike, head: str) -> EphemerisModel | None:
    """The model recorded in `head`, the start of a file, or None. An unusable record raises a warning."""
    for name in ("cr_area_mass_m2_kg", *_SWITCHES, *FILE_FIELDS):
        # Orekit turns the underscores of a comment into spaces when it writes a message again.
        head = head.replace(f" {name.replace('_', ' ')}=", f" {name}=")
    lines = _LINE.findall(head)
    if not lines:
        return None
    if any(version != str(VERSION) for version, _ in lines):
        warn(
            f"{path} records its force model in the format of a later Perilune, so that "
            "record is ignored; upgrade Perilune"
        )
        return None
    stated = dict(pair.split("=", 1) for _, pairs in lines for pair in pairs.split())
    try:
        fields: dict[str, Any] = {
            "degree": int(stated["degree"]),
            "cr_area_mass_m2_kg": float(stated["cr_area_mass_m2_kg"]),
            **{name: {"yes": True, "no": False}[stated[name]] for name in _SWITCHES},
        }
        for name in filter(stated.__contains__, FILE_FIELDS):
            fields[name] = _data_file(path, name, unquote(stated[name]))
        return EphemerisModel(**fields)
    except (KeyError, ValueError):
        warn(f"The force model that {path} records is damaged, and is not used")
        return None


def _data_file(path: PathLike, field: str, recorded: str) -> Path | None:
    """Find a recorded gravity file or kernel, at its recorded path or else beside the file `path`."""
    name = PureWindowsPath(recorded).name
    for candidate in (Path(recorded), Path(path).parent / name):
        if candidate.is_absolute() and candidate.is_file():
            return candidate
    warn(
        f"{path} was propagated with the {field.replace('_', ' ')} {name}, which is "
        f"missing, so the default is used instead; put {name} in the folder of "
        f"{Path(path).name}"
    )
    return None
