"""Reads a CCSDS Orbit Ephemeris Message."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import CalendarFields, Epoch
from perilune.errors import InputError
from perilune.formats import ccsds, ccsds_terms, tabulated
from perilune.formats.ccsds import STATE_KEYS, STATE_UNITS, Block, Entry
from perilune.formats.interpolation import Interpolator
from perilune.formats.source import Contents, Covariance, Description, Source
from perilune.formats.tabulated import FileSegment
from perilune.storage import PathLike, parse_number

_CUT_SHORT = "the file is cut short or damaged; fetch it again"


@dataclass
class _Segment:
    metadata: Block
    lines: list[int] = field(default_factory=list)
    dates: list[CalendarFields] = field(default_factory=list)
    states: list[list[float]] = field(default_factory=list)
    covariances: list[tuple[Block, list[float]]] = field(default_factory=list)

    def add(self, line: int, epoch: str, state: list[float]) -> None:
        self.lines.append(line)
        self.dates.append(ccsds_terms.date_fields(self.metadata.path, line, epoch))
        self.states.append(state)


def read_oem(path: PathLike, text: str) -> Source:
    segments = _parse(path, ccsds.entries(path, text))
    tabulated.check_last_number(path, text)
    first, last = segments[0].metadata, segments[-1].metadata
    description = Description(
        "OEM",
        first.text("OBJECT_NAME") if "OBJECT_NAME" in first else "",
        first.name("CENTER_NAME"),
        first.name("REF_FRAME"),
        first.name("TIME_SYSTEM"),
        f"{first.text('START_TIME')} {first.name('TIME_SYSTEM')}",
        f"{last.text('STOP_TIME')} {last.name('TIME_SYSTEM')}",
        len(segments),
    )
    return Source(description, partial(_resolve, segments))


def _parse(path: PathLike, stream: Iterator[Entry]) -> list[_Segment]:
    segments: list[_Segment] = []
    for entry in stream:
        if entry.key == "META_START":
            segments.append(_Segment(_block(path, entry, stream)))
            ccsds_terms.check_frame_is_known(segments[-1].metadata)
        elif not segments:
            if not entry.key:
                raise InputError(
                    f"{path}, line {entry.line}: expected a header keyword or META_START"
                )
        elif entry.key == "COVARIANCE_START":
            segments[-1].covariances += _covariances(path, _until_stop(path, entry, stream))
        elif entry.key == "STATE_START":
            block = _block(path, entry, stream)
            state = [block.number(*pair) for pair in zip(STATE_KEYS, STATE_UNITS, strict=True)]
            segments[-1].add(entry.line, block.text("EPOCH"), state)
        elif not entry.key:
            epoch, *words = entry.value.split()
            if len(words) not in (6, 9):
                raise InputError(
                    f"{path}, line {entry.line}: a state is an epoch and 6 or 9 numbers, "
                    f"but this has {len(words)}; {_CUT_SHORT}"
                )
            segments[-1].add(entry.line, epoch, _numbers(path, entry.line, words)[:6])
        else:
            raise InputError(f"{path}, line {entry.line}: {entry.key} is out of place; remove it")
    if not segments:
        raise InputError(f"{path} ends before its first META_START; {_CUT_SHORT}")
    for segment in segments:
        if not segment.states:
            raise InputError(
                f"{path}, line {segment.metadata.line}: no states follow; {_CUT_SHORT}"
            )
    return segments


def _until_stop(path: PathLike, opening: Entry, stream: Iterator[Entry]) -> list[Entry]:
    closing, inside = opening.key.replace("START", "STOP"), list[Entry]()
    for entry in stream:
        if entry.key == closing:
            return inside
        if entry.key.endswith("_START"):
            break
        inside.append(entry)
    raise InputError(f"{path}, line {opening.line}: this block has no {closing}; {_CUT_SHORT}")


def _block(path: PathLike, opening: Entry, stream: Iterator[Entry]) -> Block:
    block = Block(path, opening.line)
    for entry in _until_stop(path, opening, stream):
        if not entry.key:
            raise InputError(
                f"{path}, line {entry.line}: expected KEYWORD = value; repair the line"
            )
        block.add(entry)
    return block


def _covariances(path: PathLike, inside: list[Entry]) -> list[tuple[Block, list[float]]]:
    matrices: list[tuple[Block, list[float]]] = []
    for entry in inside:
        if entry.key == "EPOCH" or not matrices:
            matrices.append((Block(path, entry.line), []))
        if entry.key:
            matrices[-1][0].add(entry)
        else:
            matrices[-1][1].extend(_numbers(path, entry.line, entry.value.split()))
    for block, numbers in matrices:
        numbers += [block.number(key) for key in ccsds_terms.COVARIANCE_KEYS if key in block]
        if len(numbers) != 21:
            raise InputError(
                f"{path}, line {block.line}: a covariance has 21 numbers, not {len(numbers)}; "
                "repair the block"
            )
    return matrices


def _numbers(path: PathLike, line: int, words: list[str]) -> list[float]:
    try:
        return [parse_number(word) for word in words]
    except ValueError:
        raise InputError(f"{path}, line {line}: expected finite numbers; repair the line") from None


def _resolve(segments: list[_Segment], ephemeris: Ephemeris) -> Contents:
    parts = [_interpolated(segment, ephemeris) for segment in segments]
    named = [segment.metadata for segment in segments if "OBJECT_NAME" in segment.metadata]
    names = {block.name("OBJECT_NAME").replace("_", " ") for block in named}  # CCSDS equates these
    if len(names) > 1:
        raise InputError(
            f"{segments[0].metadata.path} holds {len(names)} objects; keep one of them"
        )
    if not any(parts):
        only = segments[0]
        table = _table(only)
        return tabulated.table_contents(
            only.metadata.path,
            np.array(only.lines),
            table,
            ccsds_terms.basis(only.metadata),
            ephemeris,
        )

    def covariances() -> list[Covariance]:
        found = []
        for segment in segments:
            metadata, table = segment.metadata, _table(segment)
            for block, numbers in segment.covariances:
                time = ccsds_terms.epoch_tdb_s(block, "EPOCH", ccsds_terms.time_scale(metadata))
                matrix = ccsds_terms.inertial_covariance(
                    block,
                    ccsds_terms.symmetric(numbers),
                    metadata.name("REF_FRAME"),
                    table.states[np.argmin(np.abs(table.times - time))]
                    if time in table.times
                    else table(np.array([time]))[0],
                )
                found.append(Covariance(Epoch(time), matrix))
        return found

    return tabulated.contents_of([piece for part in parts for piece in part], covariances)


def _table(segment: _Segment) -> Interpolator:
    """The states, interpolated as the file says; by default with Hermite polynomials of degree 7."""
    metadata = segment.metadata
    scale = ccsds_terms.time_scale(metadata)
    times = ccsds_terms.to_tdb_s(metadata.path, scale, segment.lines, segment.dates)
    method = metadata.name("INTERPOLATION") if "INTERPOLATION" in metadata else "HERMITE"
    degree = metadata.number("INTERPOLATION_DEGREE") if "INTERPOLATION_DEGREE" in metadata else 7
    degree = min(max(int(degree), 1), 15)
    # LINEAR, PROPAGATE and Hermite below degree 3 all do better with the velocities that are there.
    if method == "LAGRANGE":
        return Interpolator(times, np.array(segment.states), degree + 1, hermite=False)
    return Interpolator(times, np.array(segment.states), max(degree // 2 + 1, 2))


def _interpolated(segment: _Segment, ephemeris: Ephemeris) -> list[FileSegment]:
    metadata, lines = segment.metadata, np.array(segment.lines)
    basis, table = ccsds_terms.basis(metadata), _table(segment)
    scale = ccsds_terms.time_scale(metadata)
    start, stop = (
        ccsds_terms.epoch_tdb_s(
            metadata, f"USEABLE_{key}" if f"USEABLE_{key}" in metadata else key, scale
        )
        for key in ("START_TIME", "STOP_TIME")
    )
    parts = tabulated.tabulated_segments(metadata.path, lines, table, basis, ephemeris)
    last_step = table.times[-1] - table.times[-2] if len(lines) > 1 else 0.0
    # Some writers round the stated times.
    if stop - table.times[-1] > min(0.5 * last_step, 1.0) + 1e-3:
        raise InputError(
            f"{metadata.path}, line {lines[-1]}: the states end here, before the segment's stop "
            f"time {metadata.text('STOP_TIME')}; {_CUT_SHORT}"
        )
    if table.times[0] - start > 1.0:
        raise InputError(
            f"{metadata.path}, line {lines[0]}: the states begin here, after the segment's start "
            f"time {metadata.text('START_TIME')}; restore the missing ones, or correct that time"
        )
    if not start <= stop:
        raise InputError(
            f"{metadata.place('START_TIME')}: the segment stops before it starts; mend it"
        )
    return [
        part.cut(max(part.knots[0], start), min(part.knots[-1], stop))
        for part in parts
        if part.knots[0] < stop and part.knots[-1] > start
    ]
