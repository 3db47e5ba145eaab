"""Reads and writes the name and the NAIF ID of a file's object, and attaches them to its states."""

import re
from dataclasses import replace

from perilune.environment.ephemeris import Ephemeris
from perilune.environment.identity import DEFAULT_NAIF_ID, UNNAMED, Identity
from perilune.formats.source import Contents, Source

# The comment of `oem_writer.name_comment`. It follows "# " in an STK file, and a null in an SPK.
_COMMENT = re.compile(r"(?m)(?:^#[ \t]*|(?<=\0))Object name: ([ -~]+)")
# A spacecraft's NAIF ID is negative. It stands alone, or in brackets after a name in Horizons.
_NAIF_ID = re.compile(r"(-[1-9]\d{0,8})|.*\((-[1-9]\d{0,8})\)")
# The start of text that a spreadsheet would evaluate as a formula. A bare NAIF ID is harmless.
_FORMULA = re.compile(r"[=+@]|-(?!\d+$)")


def name_cell(name: str) -> str:
    """A name as a cell of a CSV file, with an apostrophe before one that looks like a formula."""
    name = " ".join("".join(c if c.isprintable() else " " for c in name).split())
    name = f"'{name}" if _FORMULA.match(name) else name
    return '"' + name.replace('"', '""') + '"' if re.search('[",;#]', name) else name


def name_in_cell(cell: str) -> str:
    """The name in a CSV cell, without the apostrophe that `name_cell` adds."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


def commented_name(head: str) -> str:
    """The name that Perilune wrote in a file's comments, or "" if they hold none or several."""
    names = {name.strip() for name in _COMMENT.findall(head)}
    return names.pop() if len(names) == 1 else ""


def with_identity(source: Source, name: str = "", naif_id: int | None = None) -> Source:
    """The source, with the object's name and IDs attached to its state and its trajectory.

    `name` replaces the name that the reader found, and `naif_id` is the body of an SPK.
    """
    name = name or source.description.object

    def resolve(ephemeris: Ephemeris) -> Contents:
        contents = source.resolve(ephemeris)
        identity = _identity(name, contents.object_id, naif_id)
        return replace(
            contents,
            state=contents.state._with_identity(identity),
            trajectory=contents.trajectory and replace(contents.trajectory, _identity=identity),
            object_id=identity.object_id,
        )

    return replace(source, description=replace(source.description, object=name), resolve=resolve)


def _identity(name: str, object_id: str | None, naif_id: int | None) -> Identity:
    if naif_id is not None:
        return Identity(name, None if naif_id == DEFAULT_NAIF_ID else str(naif_id), naif_id)
    found = _NAIF_ID.fullmatch(object_id or name)
    number = int(found[1] or found[2]) if found else DEFAULT_NAIF_ID
    # OBJECT_ID is mandatory, so writers often repeat the name there. Such an ID is dropped, or it would
    # keep the old name after the object is renamed.
    return Identity(name or UNNAMED.name, None if object_id == name else object_id, number)
