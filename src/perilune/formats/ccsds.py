"""Splits CCSDS messages, in keyword-value notation (KVN) or XML, into entries with their line numbers.

Both notations give the same stream of `Entry`, so each kind of message needs only one reader.
"""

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
from perilune.formats.unread import current_keyword_log, note_skipped
from perilune.storage import PathLike, decompressed_head, parse_number

STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
STATE_UNITS = ("km",) * 3 + ("km/s",) * 3

_KEYWORD_LINE = re.compile(r"([A-Za-z][A-Za-z0-9_]*)\s*=\s*(.*)")
# Brackets in the value of a keyword with one of these endings are part of the value, and not its unit.
_FREE_TEXT = ("OBJECT_NAME", "OBJECT_ID", "_UNITS")
_NO_VALUE = ("", "N/A", "NULL")
_NON_DATA_LINE = re.compile(r"\n[^\S\n]*[A-Za-z#]")
_MARKER = re.compile(r"[A-Z]+_(START|STOP)")
_KINDS = "OEM|OPM|OCM|OMM|CDM|TDM|AEM|APM|ACM|RDM"
_VERSIONS = {f"CCSDS_{kind}_VERS": kind for kind in _KINDS.split("|")}
_COVARIANCE_TERM = re.compile(r"C[XYZ](_DOT)?_[XYZ](_DOT)?")
# The XML elements that become _START and _STOP markers, and the name of each one's markers.
_XML_MARKERS = {"METADATA": "META", "COVARIANCEMATRIX": "COVARIANCE", "STATEVECTOR": "STATE"}
_XML_MARKERS |= {name: name for name in ("TRAJ", "COV", "MAN", "PHYS", "PERT", "OD", "USER")}
_XML_DATA = ("TRAJLINE", "COVLINE", "MANLINE")  # These XML elements each hold a line of data.

_HEAD_BYTES = (
    65536  # A message's kind is looked for this far into a file, to allow for long comments.
)
_XML_CHUNK_CHARACTERS = (
    100_000  # XML is parsed in chunks, to bound the number of entries in memory.
)


class Entry(NamedTuple):
    """One item of a message, with its line number.

    It is a keyword with its value, a marker such as META_START with no value, or one or more lines of data
    with no keyword.
    """

    line: int
    key: str
    value: str = ""
    unit: str = ""


@dataclass
class Block:
    """A group of keywords, such as a segment's metadata, which records those that have been read."""

    path: PathLike
    line: int
    entries: dict[str, Entry] = field(default_factory=dict)
    _read: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if keyword_log := current_keyword_log():
            keyword_log.blocks.append(self)

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def add(self, entry: Entry) -> None:
        """Add a keyword. One whose value is empty, N/A or NULL counts as absent."""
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
        """Count these keywords as used, although their values are not asked for."""
        self._read.update(keys)

    def unread(self) -> list[tuple[str, str]]:
        """The keywords and values that nothing has asked for."""
        return [(key, entry.value) for key, entry in self.entries.items() if key not in self._read]

    def for_checking(self) -> "Block":
        """A copy whose values can be read without counting as used, as for a consistency check."""
        duplicate = copy(self)
        duplicate._read = set()
        return duplicate

    def place(self, key: str) -> str:
        """The file and line of a keyword, for a message. For an absent one, it is the block's first line."""
        return f"{self.path}, line {self.entries[key].line if key in self else self.line}"

    def text(self, key: str) -> str:
        """The value of a mandatory keyword."""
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
        """A value from a fixed list, in capitals with single spaces. Without a default it is mandatory."""
        return " ".join((self.get(key, default) or self.text(key)).upper().split())

    def number(self, key: str, unit: str = "") -> float:
        """The number of a mandatory keyword. If the file states a unit, that must be `unit`."""
        text = self.text(key)
        stated = self.entries[key].unit.replace(" ", "").lower()
        if unit and stated and stated != unit:
            raise InputError(f"{self.place(key)}: {key} is in {stated}; CCSDS requires {unit}")
        if stated and not stated.startswith("km") and _COVARIANCE_TERM.fullmatch(key):
            raise InputError(f"{self.place(key)}: {key} is in {stated}; CCSDS requires km and s")
        try:
            return parse_number(text)
        except ValueError:
            raise InputError(f"{self.place(key)}: {key} is {text!r}; give a number") from None


def message_kind(head: str) -> str | None:
    """The kind of CCSDS message, such as "OEM", that the start of a file shows, or None."""
    found = re.search(rf"CCSDS_({_KINDS})_VERS|<(?:\w+:)?({_KINDS})[\s>]", head, re.IGNORECASE)
    return (found[1] or found[2]).upper() if found else None


def message_kind_in(path: PathLike) -> str | None:
    """The kind of CCSDS message in a file, which may be compressed and in any encoding, or None."""
    return message_kind(decompressed_head(path, _HEAD_BYTES).replace(b"\0", b"").decode("latin-1"))


def messages(path: PathLike, text: str) -> Iterator[tuple[str, Iterator[Entry]]]:
    """The kind and the entries of each message in a file, without comments.

    The messages share one stream, so each must be read before the next is asked for.
    """
    is_xml = bool(re.match(r"\s*<", text))
    current = (0, "")  # the number and the kind of the message; number 0 is text before the first

    def message_of(entry: Entry) -> tuple[int, str]:
        nonlocal current
        if entry.key in _VERSIONS:
            current = current[0] + 1, _VERSIONS[entry.key]
        return current

    stream = _xml_entries(path, text) if is_xml else _kvn_entries(text)
    groups = groupby(stream, message_of)
    return ((kind, _without_comments(group)) for (number, kind), group in groups if number)


def _without_comments(stream: Iterator[Entry]) -> Iterator[Entry]:
    for entry in stream:
        if entry.key == "COMMENT":
            note_skipped("COMMENT")
        elif entry.key == "USER_DEFINED":
            note_skipped(f"USER_DEFINED_{entry.value}".rstrip("_"))
        elif entry.key in _VERSIONS:
            yield entry._replace(value="")  # All versions of a message are read in the same way.
        else:
            yield entry


def skip(entry: Entry) -> None:
    """Record as unused an entry that belongs in none of the reader's blocks, such as one of the header."""
    if not entry.key:
        note_skipped(f"the text from line {entry.line}")
    elif entry.value.upper() not in _NO_VALUE:
        note_skipped(entry.key, entry.value)


def until_stop(path: PathLike, opening: Entry, stream: Iterator[Entry]) -> Iterator[Entry]:
    """The entries between a _START marker and its _STOP."""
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
    """The entries of keyword-value text. Consecutive data lines come in large pieces, for speed."""
    at = 0
    number = 1
    while at < len(text):
        end = text.find("\n", at) % (len(text) + 1)  # On the last line, -1 becomes the text's end.
        line = text[at:end].strip().strip("\x1a")  # Old DOS files end in this character.
        if line and not (line[0] == "#" or (line[0].isascii() and line[0].isalpha())):
            following = _NON_DATA_LINE.search(text, at)
            end = following.start() if following else len(text)
            yield from (Entry(n, "", piece) for n, piece in rows.pieces(text, at, end, number))
            number += text.count("\n", at, end)
        elif line[:1] == "#" or line[:7].upper() == "COMMENT":
            yield Entry(number, "COMMENT")
        elif line:
            yield _kvn_entry(number, line)
        at = end + 1
        number += 1


def _kvn_entry(number: int, line: str) -> Entry:
    if match := _KEYWORD_LINE.fullmatch(line):
        key = match[1].upper()
        value, bracket, unit = match[2].rpartition("[")
        if bracket and unit.endswith("]") and not key.endswith(_FREE_TEXT):
            return Entry(number, key, value=value.strip(), unit=unit[:-1])
        return Entry(number, key, value=match[2])
    if _MARKER.fullmatch(line.upper()):
        return Entry(number, line.upper())
    return Entry(number, "", value=line)


@lru_cache(maxsize=1000)
def _xml_key(tag: str) -> str:
    return tag.rpartition(":")[2].upper()


def _xml_entries(path: PathLike, text: str) -> Iterator[Entry]:
    """The entries of XML text. A leaf element becomes a keyword, and a block becomes a pair of markers."""
    found: list[Entry] = []
    parser = expat.ParserCreate()
    first_tag = text.index("<")
    leading_lines = text.count("\n", 0, first_tag)
    leaf: list[tuple[int, str]] = []  # the line and unit of the open element, while it has no child
    pieces: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        key, line = _xml_key(tag), parser.CurrentLineNumber + leading_lines
        if key in _XML_MARKERS:
            found.append(Entry(line, _XML_MARKERS[key] + "_START"))
        elif len(key) == 3 and key in _KINDS.split("|"):
            found.append(Entry(line, f"CCSDS_{key}_VERS"))
        leaf[:] = [(line, attributes.get("units", ""))]
        pieces.clear()
        if key == "USER_DEFINED":
            found.append(Entry(line, key, attributes.get("parameter", "").upper()))

    def end(tag: str) -> None:
        key = _xml_key(tag)
        if key in _XML_MARKERS:
            found.append(
                Entry(parser.CurrentLineNumber + leading_lines, _XML_MARKERS[key] + "_STOP")
            )
        elif leaf and key != "USER_DEFINED":
            name = "" if key in _XML_DATA else key
            line, unit = leaf[0]
            found.append(Entry(line, name, value="".join(pieces).strip(), unit=unit))
        leaf.clear()

    def refuse_entities(*_: object) -> None:
        raise InputError(f"{path} declares XML entities, which CCSDS does not use; remove them")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = pieces.append
    parser.EntityDeclHandler = refuse_entities
    for at in range(first_tag, len(text), _XML_CHUNK_CHARACTERS):
        stop = at + _XML_CHUNK_CHARACTERS
        try:
            parser.Parse(text[at:stop].replace("\x1a", ""), stop >= len(text))
        except expat.ExpatError as error:
            raise InputError(
                f"{path}, line {error.lineno + leading_lines}: the XML is broken or cut short "
                f"({expat.errors.messages[error.code]}); fetch the file again"
            ) from None
        yield from found
        found.clear()
