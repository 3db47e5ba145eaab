"""CCSDS messages, KVN or XML, as one stream of numbered entries."""

import re
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple
from xml.parsers import expat

from perilune.errors import InputError
from perilune.formats import rows
from perilune.formats.unread import open_account, pass_over
from perilune.storage import PathLike, decompressed_head, parse_number

STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
STATE_UNITS = ("km",) * 3 + ("km/s",) * 3

_KEYED = re.compile(r"([A-Za-z][A-Za-z0-9_]*)\s*=\s*(.*)")
_FREE_TEXT = ("OBJECT_NAME", "OBJECT_ID", "_UNITS")  # brackets in these are no unit
_NO_VALUE = ("", "N/A", "NULL")
_WORDED = re.compile(r"\n[^\S\n]*[A-Za-z#]")  # opens a line that is not data
_MARKER = re.compile(r"[A-Z]+_(START|STOP)")
_KINDS = "OEM|OPM|OCM|OMM|CDM|TDM|AEM|APM|ACM|RDM"
_VERSIONS = {f"CCSDS_{kind}_VERS": kind for kind in _KINDS.split("|")}
_XML_MARKERS = {"METADATA": "META", "COVARIANCEMATRIX": "COVARIANCE", "STATEVECTOR": "STATE"}
_XML_MARKERS |= {name: name for name in ("TRAJ", "COV", "MAN", "PHYS", "PERT", "OD", "USER")}
_IN_KM = re.compile(r"C[XYZ](_DOT)?_[XYZ](_DOT)?")  # the terms of a covariance
_XML_DATA = ("TRAJLINE", "COVLINE", "MANLINE")


class Entry(NamedTuple):
    """A keyword and its value. A marker has no value; lines of data have no keyword."""

    line: int
    key: str
    value: str = ""
    unit: str = ""


@dataclass
class Block:
    """Keywords that belong together, and where they start. It notes which ones are read."""

    path: PathLike
    line: int
    entries: dict[str, Entry] = field(default_factory=dict)
    _read: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if account := open_account():
            account.blocks.append(self)

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def add(self, entry: Entry) -> None:
        """An empty value is an absent one."""
        if not entry.key:
            raise InputError(
                f"{self.path}, line {entry.line}: expected KEYWORD = value; "
                "repair the line, or fetch the file again if it was cut short"
            )
        if entry.value.upper() in _NO_VALUE:
            return
        if entry.key in self.entries:
            raise InputError(
                f"{self.path}, line {entry.line}: {entry.key} is given twice; keep one"
            )
        self.entries[entry.key] = entry

    def mark_read(self, *keys: str) -> None:
        """For keywords that count although their values are not asked for."""
        self._read.update(keys)

    def unread(self) -> list[tuple[str, str]]:
        """The keywords and values that nothing has asked for."""
        return [(key, entry.value) for key, entry in self.entries.items() if key not in self._read]

    def for_checking(self) -> "Block":
        """A copy, for comparing values that are not used and so must stay unread."""
        (twin := copy(self))._read = set()
        return twin

    def place(self, key: str) -> str:
        return f"{self.path}, line {self.entries[key].line if key in self else self.line}"

    def text(self, key: str) -> str:
        if key not in self.entries:
            last = max((entry.line for entry in self.entries.values()), default=self.line)
            raise InputError(
                f"{self.path}, lines {self.line} to {last}: {key} is missing; "
                "add it, or fetch the file again if it was cut short"
            )
        self._read.add(key)
        return self.entries[key].value

    def get(self, key: str, default: str = "") -> str:
        return self.text(key) if key in self else default

    def name(self, key: str, default: str = "") -> str:
        """A value from a fixed list, in capitals and with single spaces."""
        return " ".join((self.get(key, default) or self.text(key)).upper().split())

    def number(self, key: str, unit: str = "") -> float:
        """A number. A unit in the file must be the one that the standard prescribes."""
        text, stated = self.text(key), self.entries[key].unit.replace(" ", "").lower()
        if unit and stated and stated != unit:
            raise InputError(f"{self.place(key)}: {key} is in {stated}; CCSDS requires {unit}")
        if stated and not stated.startswith("km") and _IN_KM.fullmatch(key):
            raise InputError(f"{self.place(key)}: {key} is in {stated}; CCSDS requires km and s")
        try:
            return parse_number(text)
        except ValueError:
            raise InputError(f"{self.place(key)}: {key} is {text!r}; give a number") from None


def message_kind(head: str) -> str | None:
    """Such as "OEM", from the start of a file."""
    found = re.search(rf"CCSDS_({_KINDS})_VERS|<(?:\w+:)?({_KINDS})[\s>]", head, re.IGNORECASE)
    return (found[1] or found[2]).upper() if found else None


def message_kind_in(path: PathLike) -> str | None:
    """As `message_kind`, from the start of a file in any encoding."""
    return message_kind(decompressed_head(path, 65536).replace(b"\0", b"").decode("latin-1"))


def messages(path: PathLike, text: str) -> Iterator[tuple[str, Iterator[Entry]]]:
    """Each message's kind and entries, without comments. Read one before asking for the next."""
    current, is_xml = (0, ""), bool(re.match(r"\s*<", text))

    def message(entry: Entry) -> tuple[int, str]:
        nonlocal current
        if entry.key in _VERSIONS:
            current = current[0] + 1, _VERSIONS[entry.key]
        return current

    stream = _xml_entries(path, text) if is_xml else _kvn_entries(text)
    groups = groupby(stream, message)
    return ((kind, _without_remarks(group)) for (number, kind), group in groups if number)


def _without_remarks(stream: Iterator[Entry]) -> Iterator[Entry]:
    for entry in stream:
        if entry.key == "COMMENT":
            pass_over("COMMENT")
        elif entry.key == "USER_DEFINED":
            pass_over(f"USER_DEFINED_{entry.value}".rstrip("_"))
        elif entry.key in _VERSIONS:
            yield entry._replace(value="")  # the versions of a message are read alike
        else:
            yield entry


def skip(entry: Entry) -> None:
    """For an entry that a reader has no block for, such as one of the header."""
    if not entry.key:
        pass_over(f"the text from line {entry.line}")
    elif entry.value.upper() not in _NO_VALUE:
        pass_over(entry.key, entry.value)


def until_stop(path: PathLike, opening: Entry, stream: Iterator[Entry]) -> Iterator[Entry]:
    closing = opening.key.replace("START", "STOP")
    for entry in stream:
        if entry.key == closing:
            return
        if entry.key.endswith("_START") and not entry.value:
            break
        yield entry
    raise InputError(f"{path}, line {opening.line}: this block has no {closing}; {rows.CUT_SHORT}")


def read_block(path: PathLike, opening: Entry, stream: Iterator[Entry]) -> Block:
    block = Block(path, opening.line)
    for entry in list(until_stop(path, opening, stream)):
        block.add(entry)
    return block


def _kvn_entries(text: str) -> Iterator[Entry]:
    at, number = 0, 1
    while at < len(text):
        end = text.find("\n", at) % (len(text) + 1)
        line = text[at:end].strip().strip("\x1a")
        if line and not (line[0] == "#" or (line[0].isascii() and line[0].isalpha())):
            end = found.start() if (found := _WORDED.search(text, at)) else len(text)
            yield from (Entry(n, "", piece) for n, piece in rows.pieces(text, at, end, number))
            number += text.count("\n", at, end)
        elif line[:1] == "#" or line[:7].upper() == "COMMENT":
            yield Entry(number, "COMMENT")
        elif line:
            yield _kvn_entry(number, line)
        at, number = end + 1, number + 1


def _kvn_entry(number: int, line: str) -> Entry:
    if keyed := _KEYED.fullmatch(line):
        key, (value, bracket, unit) = keyed[1].upper(), keyed[2].rpartition("[")
        measured = bracket and unit.endswith("]") and not key.endswith(_FREE_TEXT)
        return Entry(number, key, *((value.strip(), unit[:-1]) if measured else (keyed[2],)))
    return (
        Entry(number, line.upper()) if _MARKER.fullmatch(line.upper()) else Entry(number, "", line)
    )


@lru_cache(maxsize=1000)
def _xml_key(tag: str) -> str:
    return tag.rpartition(":")[2].upper()


def _xml_entries(path: PathLike, text: str) -> Iterator[Entry]:
    """Leaves become keywords; metadata, states, covariances and the like get markers."""
    found: list[Entry] = []
    parser, opens = expat.ParserCreate(), text.index("<")
    skipped = text.count("\n", 0, opens)
    leaf: list[tuple[int, str]] = []  # the line and unit of the open element, while it has no child
    pieces: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        key, line = _xml_key(tag), parser.CurrentLineNumber + skipped
        if key in _XML_MARKERS:
            found.append(Entry(line, _XML_MARKERS[key] + "_START"))
        elif len(key) == 3 and key in _KINDS.split("|"):
            found.append(Entry(line, f"CCSDS_{key}_VERS"))
        leaf[:], pieces[:] = [(line, attributes.get("units", ""))], []
        if key == "USER_DEFINED":
            found.append(Entry(line, key, attributes.get("parameter", "").upper()))

    def end(tag: str) -> None:
        key = _xml_key(tag)
        if key in _XML_MARKERS:
            found.append(Entry(parser.CurrentLineNumber + skipped, _XML_MARKERS[key] + "_STOP"))
        elif leaf and key != "USER_DEFINED":
            name, (line, unit) = "" if key in _XML_DATA else key, leaf[0]
            found.append(Entry(line, name, "".join(pieces).strip(), unit))
        leaf.clear()

    def refuse_entities(*_: object) -> None:
        raise InputError(f"{path} declares XML entities, which CCSDS does not use; remove them")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = pieces.append, refuse_entities
    for at in range(opens, len(text), 100_000):
        try:
            parser.Parse(text[at : at + 100_000].replace("\x1a", ""), at + 100_000 >= len(text))
        except expat.ExpatError as error:
            raise InputError(
                f"{path}, line {error.lineno + skipped}: the XML is broken or cut short "
                f"({expat.errors.messages[error.code]}); fetch the file again"
            ) from None
        yield from found
        found.clear()
