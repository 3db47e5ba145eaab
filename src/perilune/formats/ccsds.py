"""CCSDS messages, KVN or XML, as one stream of numbered entries."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.parsers import expat

from perilune.errors import InputError
from perilune.storage import PathLike, parse_number

STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
STATE_UNITS = ("km",) * 3 + ("km/s",) * 3

_KEYED = re.compile(r"([A-Za-z][A-Za-z0-9_]*)\s*=\s*(.*)")
_FREE_TEXT = ("OBJECT_NAME", "OBJECT_ID")  # brackets in these are no unit
_MARKERS = ("META_START", "META_STOP", "COVARIANCE_START", "COVARIANCE_STOP")
_XML_MARKERS = {"METADATA": "META", "COVARIANCEMATRIX": "COVARIANCE", "STATEVECTOR": "STATE"}


class Entry(NamedTuple):
    """A keyword and its value. A marker has no value; a line of data has no keyword."""

    line: int
    key: str
    value: str = ""
    unit: str = ""


@dataclass
class Block:
    """Keywords that belong together, and where they start."""

    path: PathLike
    line: int
    entries: dict[str, Entry] = field(default_factory=dict)

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def add(self, entry: Entry) -> None:
        if entry.key in self.entries:
            raise InputError(
                f"{self.path}, line {entry.line}: {entry.key} is given twice; keep one"
            )
        self.entries[entry.key] = entry

    def place(self, key: str) -> str:
        return f"{self.path}, line {self.entries[key].line if key in self else self.line}"

    def text(self, key: str) -> str:
        if key not in self or not self.entries[key].value:
            last = max((entry.line for entry in self.entries.values()), default=self.line)
            raise InputError(
                f"{self.path}, lines {self.line} to {last}: {key} is missing; "
                "add it, or fetch the file again if it was cut short"
            )
        return self.entries[key].value

    def name(self, key: str) -> str:
        """A value from a fixed list, in capitals and with single spaces."""
        return " ".join(self.text(key).upper().split())

    def number(self, key: str, unit: str = "") -> float:
        """A number. A unit in the file must be the one that the standard prescribes."""
        text, stated = self.text(key), self.entries[key].unit.replace(" ", "").lower()
        if unit and stated and stated != unit:
            raise InputError(f"{self.place(key)}: {key} is in {stated}; CCSDS requires {unit}")
        try:
            return parse_number(text)
        except ValueError:
            raise InputError(f"{self.place(key)}: {key} is {text!r}; give a number") from None


def message_kind(text: str) -> str | None:
    """ "OEM", "OPM" or "CDM", from the start of a message."""
    found = re.search(r"CCSDS_([A-Z]{3})_VERS|<(?:\w+:)?(oem|opm|cdm)[\s>]", text, re.IGNORECASE)
    return (found[1] or found[2]).upper() if found else None


def entries(path: PathLike, text: str) -> Iterator[Entry]:
    """The entries of a message, without its comments."""
    return iter(_xml_entries(path, text)) if is_xml(text) else _kvn_entries(text)


def is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")


def _kvn_entries(text: str) -> Iterator[Entry]:
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.strip().strip("\x1a")
        if not line or line[0] == "#" or line[:7].upper() == "COMMENT":
            continue
        if line[0].isalpha() and (keyed := _KEYED.fullmatch(line)):
            key, (value, bracket, unit) = keyed[1].upper(), keyed[2].rpartition("[")
            measured = bracket and unit.endswith("]") and key not in _FREE_TEXT
            yield Entry(number, key, *((value.strip(), unit[:-1]) if measured else (keyed[2],)))
        elif line[0].isalpha() and line.upper() in _MARKERS:
            yield Entry(number, line.upper())
        else:
            yield Entry(number, "", line)


def _xml_entries(path: PathLike, text: str) -> list[Entry]:
    """Leaves become keywords; metadata, states and covariances get start and stop markers."""
    found: list[Entry] = []
    parser = expat.ParserCreate()
    skipped = text[: text.index("<")].count("\n")
    leaf: list[Entry] = []  # the element being read, while it has no children
    pieces: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        key, line = tag.rpartition(":")[2].upper(), parser.CurrentLineNumber + skipped
        if key in _XML_MARKERS:
            found.append(Entry(line, _XML_MARKERS[key] + "_START"))
        leaf[:], pieces[:] = [Entry(line, key, "", attributes.get("units", ""))], []

    def end(tag: str) -> None:
        key = tag.rpartition(":")[2].upper()
        if key in _XML_MARKERS:
            found.append(Entry(parser.CurrentLineNumber + skipped, _XML_MARKERS[key] + "_STOP"))
        elif leaf and key not in ("COMMENT", "USER_DEFINED"):
            found.append(leaf[0]._replace(value="".join(pieces).strip()))
        leaf.clear()

    def refuse_entities(*_: object) -> None:
        raise InputError(f"{path} declares XML entities, which CCSDS does not use; remove them")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = pieces.append, refuse_entities
    try:
        parser.Parse(text.strip().strip("\x1a"), True)
    except expat.ExpatError as error:
        raise InputError(
            f"{path}, line {error.lineno + skipped}: the XML is broken or cut short "
            f"({expat.errors.messages[error.code]}); fetch the file again"
        ) from None
    return found
