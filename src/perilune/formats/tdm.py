"""Reads and writes the CCSDS Tracking Data Message (TDM), as keyword-value text (KVN) or as XML.

This module handles the syntax of every data type. `estimation.tracking_files` gives the values their meaning.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from perilune.arrays import Floats
from perilune.environment.timescales import iso_strings
from perilune.errors import InputError
from perilune.formats import ccsds, rows, time_systems
from perilune.formats.ccsds import Block, Entry
from perilune.formats.oem_writer import header_lines
from perilune.formats.unread import logging_keywords
from perilune.notices import note_unused
from perilune.storage import PathLike, read_text, write_text

# The standard fixes the unit of the keywords that start with each of these prefixes.
_UNIT_OF_PREFIX = {"DOPPLER_IN": "km/s", "ANGLE_": "deg", "RECEIVE_FREQ": "Hz"}


class Series(NamedTuple):
    """The records of one keyword, in file order. The times are NaN if TIME_SYSTEM is unsupported."""

    tdb_s: Floats
    values: Floats


@dataclass(frozen=True, eq=False)
class TdmSegment:
    """One block of metadata, and the data that follows it, by keyword."""

    metadata: Block
    data: dict[str, Series]


def read_tdm(path: PathLike) -> list[TdmSegment]:
    """The segments of every TDM in a file. Messages of other kinds are noted as unused."""
    text = read_text(path)
    is_xml = text.lstrip().startswith("<")
    segments = list[TdmSegment]()
    with logging_keywords(path, "TDM") as keyword_log:
        for kind, stream in ccsds.messages(path, text):
            if kind == "TDM":
                segments += _segments(path, stream, is_xml)
            else:
                note_unused(path, [f"a message of the kind {kind}"])
    # The caller reports unused metadata, since only it knows which keywords it needs.
    keyword_log.blocks.clear()
    keyword_log.report()
    if not segments:
        raise InputError(f"{path} holds no tracking data; give a CCSDS TDM, in KVN or XML")
    return segments


def _segments(path: PathLike, stream: Iterator[Entry], is_xml: bool) -> Iterator[TdmSegment]:
    """The segments of one message. In XML, a segment ends only where the next one starts."""
    metadata: Block | None = None
    xml_records = list[Entry]()
    xml_epoch = ""
    past_header = False
    for entry in stream:
        if entry.key == "META_START":
            if metadata:
                yield _segment(metadata, xml_records)
            metadata = ccsds.read_block(path, entry, stream)
            xml_records = []
            past_header = True
        elif entry.key == "DATA_START" and metadata:
            yield _segment(metadata, list(ccsds.until_stop(path, entry, stream)))
            metadata = None
        elif is_xml and entry.key == "EPOCH":
            xml_epoch = entry.value
        elif is_xml and metadata and entry.key != "DATA":
            xml_records.append(entry._replace(value=f"{xml_epoch} {entry.value}"))
            xml_epoch = ""
        elif not is_xml and (past_header or entry.key.startswith("DATA_")):
            raise InputError(
                f"{path}, line {entry.line}: this line is outside any segment; put data between "
                "DATA_START and DATA_STOP, after its metadata"
            )
        else:
            ccsds.skip(entry)
    if metadata and not is_xml:
        raise InputError(
            f"{path}, line {metadata.line}: no data follows this metadata; {rows.CUT_SHORT}"
        )
    if metadata:
        yield _segment(metadata, xml_records)


def _segment(metadata: Block, entries: list[Entry]) -> TdmSegment:
    path, system = metadata.path, metadata.name("TIME_SYSTEM")
    by_key = defaultdict[str, list[tuple[int, str, str]]](list)
    for entry in entries:
        if not entry.key or len(words := entry.value.split()) != 2:
            raise InputError(
                f"{path}, line {entry.line}: a data line must read KEYWORD = epoch value; correct it"
            )
        if entry.unit:
            _check_unit(metadata, entry)
        by_key[entry.key].append((entry.line, words[0], words[1]))
    data = {}
    for key, records in by_key.items():
        lines, epochs, values = zip(*records, strict=True)
        times = np.full(len(lines), np.nan)
        if system in time_systems.SYSTEMS:
            times = time_systems.from_calendar(path, system, lines, rows.dates(path, lines, epochs))
        data[key] = Series(times, rows.numbers(path, lines, [[value] for value in values])[:, 0])
    return TdmSegment(metadata, data)


def _check_unit(metadata: Block, entry: Entry) -> None:
    """Refuse a record that states a unit other than the one which the standard prescribes."""
    units = _UNIT_OF_PREFIX | {"RANGE": metadata.for_checking().get("RANGE_UNITS", "km")}
    required = next((unit for key, unit in units.items() if entry.key.startswith(key)), entry.unit)
    if entry.unit.replace(" ", "").lower() != required.lower():
        raise InputError(
            f"{metadata.path}, line {entry.line}: {entry.key} is in {entry.unit}; "
            f"this message requires {required}"
        )


# The metadata, in the order that the standard prescribes, and the data by keyword.
SegmentToWrite = tuple[Mapping[str, str], Mapping[str, Series]]


def write_tdm(
    segments: Sequence[SegmentToWrite], path: PathLike, comments: Sequence[str] = ()
) -> None:
    """Write a TDM, as XML if the file's name ends in .xml. Each segment uses its own TIME_SYSTEM."""
    version, first, *header = header_lines("TDM")
    header = [first, *(f"COMMENT {comment}" for comment in comments), *header]
    if not str(path).lower().endswith(".xml"):
        lines = [version, *header]
        for metadata, data in segments:
            lines += ["", "META_START", *(f"{key} = {value}" for key, value in metadata.items())]
            lines += ["META_STOP", "DATA_START"]
            lines += [f"{key} = {epoch} {value}" for epoch, key, value in _records(metadata, data)]
            lines.append("DATA_STOP")
    else:
        lines = [
            '<?xml version="1.0" encoding="UTF-8"?>',
            '<tdm id="CCSDS_TDM_VERS" version="2.0">',
        ]
        pairs = (line.replace(" = ", " ", 1).split(" ", 1) for line in header)
        lines += ["<header>", *(_element(*pair) for pair in pairs), "</header>", "<body>"]
        for metadata, data in segments:
            lines += ["<segment><metadata>", *(_element(*item) for item in metadata.items())]
            lines.append("</metadata><data>")
            lines += [
                f"<observation>{_element('EPOCH', epoch)}{_element(key, value)}</observation>"
                for epoch, key, value in _records(metadata, data)
            ]
            lines.append("</data></segment>")
        lines += ["</body>", "</tdm>"]
    write_text(path, "\n".join(lines) + "\n")


def _element(key: str, value: str) -> str:
    return f"<{key}>{escape(value)}</{key}>"


def _records(metadata: Mapping[str, str], data: Mapping[str, Series]) -> list[tuple[str, str, str]]:
    """The epoch, keyword and value of each record as text, in time order."""
    scale = metadata["TIME_SYSTEM"]
    return sorted(
        (epoch, key, f"{value:.16g}")
        for key, series in data.items()
        for epoch, value in zip(iso_strings(scale, series.tdb_s, 6), series.values, strict=True)
    )
