"""How files name their object, and marking a file's state and trajectory as that object's."""

import re
from dataclasses import replace

from perilune.environment.ephemeris import Ephemeris
from perilune.environment.identity import DEFAULT_NAIF_ID, UNNAMED, Identity
from perilune.formats.source import Contents, Source

# As `oem_writer.name_comment` writes it: after "# " in an STK file, and between nulls in an SPK.
_COMMENT = re.compile(r"(?m)(?:^#[ \t]*|(?<=\0))Object name: ([ -~]+)")
# A spacecraft's NAIF number is negative. It stands alone, or in brackets after a name in Horizons.
_NAIF_ID = re.compile(r"(-[1-9]\d{0,8})|.*\((-[1-9]\d{0,8})\)")
_FORMULA = re.compile(r"[=+@]|-(?!\d+$)")  # what a spreadsheet would run; a NAIF number is harmless


def name_cell(name: str) -> str:
    """A name as a cell of a CSV file, with an apostrophe before one that looks like a formula."""
    name = " ".join("".join(c if c.isprintable() else " " for c in name).split())
    name = f"'{name}" if _FORMULA.match(name) else name
    return '"' + name.replace('"', '""') + '"' if re.search('[",;#]', name) else name


def name_in_cell(cell: str) -> str:
    """Without the apostrophe that `name_cell` adds."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


def commented_name(head: str) -> str:
    """The name in the comments of a file that Perilune wrote. A merged file's several give none."""
    names = {name.strip() for name in _COMMENT.findall(head)}
    return names.pop() if len(names) == 1 else ""


def identified(source: Source, name: str = "", naif_id: int | None = None) -> Source:
    """`name` replaces the one that the reader found, and `naif_id` is an SPK's body."""
    name = name or source.description.object

    def resolve(ephemeris: Ephemeris) -> Contents:
        contents = source.resolve(ephemeris)
        identity = _identity(name, contents.object_id, naif_id)
        return replace(
            contents,
            state=contents.state._of(identity),
            trajectory=contents.trajectory and replace(contents.trajectory, _identity=identity),
            object_id=identity.object_id,
        )

    return replace(source, description=replace(source.description, object=name), resolve=resolve)


def _identity(name: str, object_id: str | None, naif_id: int | None) -> Identity:
    if naif_id is not None:
        return Identity(name, None if naif_id == DEFAULT_NAIF_ID else str(naif_id), naif_id)
    found = _NAIF_ID.fullmatch(object_id or name)
    number = int(found[1] or found[2]) if found else DEFAULT_NAIF_ID
    # A message needs an OBJECT_ID, so one that only repeats the name says nothing, and must not outlive it.
    return Identity(name or UNNAMED.name, None if object_id == name else object_id, number)
