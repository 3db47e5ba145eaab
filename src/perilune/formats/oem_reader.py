"""Reads a CCSDS Orbit Ephemeris Message."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.ephemeris import Ephemeris
from perilune.errors import InputError
from perilune.formats import ccsds, ccsds_terms, rows, time_systems
from perilune.formats.ccsds import STATE_KEYS, STATE_UNITS, Block, Entry
from perilune.formats.covariance_frames import in_j2000
from perilune.formats.rows import CUT_SHORT
from perilune.formats.source import Contents, Covariance, Description, Source
from perilune.formats.tabulated import Table, contents_of
from perilune.formats.unread import open_account, pass_over
from perilune.notices import note_unused, warn
from perilune.storage import PathLike


@dataclass
class OemSegment:
    metadata: Block
    parts: list[tuple[Ints, Floats, Floats]] = field(default_factory=list)  # lines, times, states
    covariances: list[tuple[Block, list[float]]] = field(default_factory=list)

    @property
    def object(self) -> str:
        """CCSDS takes an underscore for a space."""
        return " ".join(self.metadata.get("OBJECT_NAME").upper().replace("_", " ").split())

    def add(self, lines: Ints, epochs: list[str], states: Floats) -> None:
        path, system = self.metadata.path, self.metadata.name("TIME_SYSTEM")
        times = rows.dates(path, lines, epochs)
        if system in time_systems.SYSTEMS:
            times = time_systems.from_calendar(path, system, lines, times)
        self.parts.append((lines, times, states))


def parse_oem(path: PathLike, stream: Iterator[Entry]) -> list[OemSegment]:
    segments, waiting = list[OemSegment](), list[tuple[int, str, list[float]]]()

    def add_waiting() -> None:
        if waiting:
            lines, epochs, states = zip(*waiting, strict=True)
            segments[-1].add(np.array(lines), list(epochs), np.array(states))
            waiting.clear()

    for entry in stream:
        if entry.key != "STATE_START" or len(waiting) > 5000:
            add_waiting()
        if entry.key == "META_START":
            segments.append(OemSegment(ccsds.read_block(path, entry, stream)))
            ccsds_terms.check_frame_is_known(segments[-1].metadata)
        elif not segments:
            if not entry.key:
                raise InputError(
                    f"{path}, line {entry.line}: expected a header keyword or META_START"
                )
            ccsds.skip(entry)
        elif entry.key == "COVARIANCE_START":
            segments[-1].covariances += _covariances(
                path, list(ccsds.until_stop(path, entry, stream))
            )
        elif entry.key == "STATE_START":
            block = ccsds.read_block(path, entry, stream)
            state = [block.number(*pair) for pair in zip(STATE_KEYS, STATE_UNITS, strict=True)]
            waiting.append((entry.line, block.text("EPOCH"), state))
            _release(block)
        elif entry.key:
            raise InputError(f"{path}, line {entry.line}: {entry.key} is out of place; remove it")
        else:
            for found in rows.state_rows(path, entry.value, entry.line, 6, 9):
                segments[-1].add(*found)
    add_waiting()
    if not segments:
        raise InputError(f"{path} ends before its first META_START; {CUT_SHORT}")
    for segment in segments:
        if not segment.parts:
            raise InputError(f"{path}, line {segment.metadata.line}: no states follow; {CUT_SHORT}")
    return segments


def _release(state: Block) -> None:
    """There may be very many states in XML, so the account keeps only what they leave unread."""
    if account := open_account():
        account.blocks.pop()
    for key, value in state.unread():
        pass_over("accelerations" if key.endswith("_DDOT") else key, value)


def oem_source(segments: list[OemSegment]) -> Source:
    """Of segments that are all of one object."""
    for segment in segments:
        lines, times, states = map(np.concatenate, zip(*segment.parts, strict=True))
        segment.parts = [(lines, times, states)]
    first, last = segments[0].metadata, segments[-1].metadata
    description = Description(
        "OEM",
        first.get("OBJECT_NAME"),
        first.name("CENTER_NAME"),
        first.name("REF_FRAME"),
        first.name("TIME_SYSTEM"),
        f"{first.text('START_TIME')} {first.name('TIME_SYSTEM')}",
        f"{last.text('STOP_TIME')} {last.name('TIME_SYSTEM')}",
        len(segments),
    )
    return Source(description, partial(_resolve, segments))


def _covariances(path: PathLike, inside: list[Entry]) -> list[tuple[Block, list[float]]]:
    matrices: list[tuple[Block, list[float]]] = []
    for entry in inside:
        if entry.key == "EPOCH" or not matrices:
            matrices.append((Block(path, entry.line), []))
        if entry.key:
            matrices[-1][0].add(entry)
        else:
            matrices[-1][1].extend(rows.numbers(path, [entry.line], [entry.value.split()])[0])
    matrices = [(block, numbers) for block, numbers in matrices if block.entries or numbers]
    for block, numbers in matrices:
        block.mark_read("EPOCH")  # when the covariances are wanted
        numbers += [block.number(key) for key in ccsds_terms.COVARIANCE_KEYS if key in block]
        if len(numbers) != 21:
            raise InputError(
                f"{path}, line {block.line}: a covariance has 21 numbers, not {len(numbers)}; "
                "repair the block"
            )
    return matrices


def _resolve(segments: list[OemSegment], ephemeris: Ephemeris) -> Contents:
    contents = contents_of([_table(segment) for segment in segments], ephemeris)

    def covariances() -> list[Covariance]:
        return [
            in_j2000(
                ccsds_terms.symmetric(numbers),
                ccsds_terms.covariance_frame(block, segment.metadata),
                ccsds_terms.epoch_tdb_s(block, "EPOCH", ccsds_terms.time_scale(segment.metadata)),
                contents,
                ephemeris,
                block.place("COV_REF_FRAME"),
            )
            for segment in segments
            for block, numbers in segment.covariances
        ]

    identity = segments[0].metadata.get("OBJECT_ID") or None
    for segment in segments:
        segment.metadata.mark_read("OBJECT_NAME")  # all have been found to be alike
        if (other := segment.metadata.get("OBJECT_ID")) not in ("", identity):
            note_unused(segment.metadata.path, [f"a later OBJECT_ID = {other}"])
    return replace(contents, covariances=covariances, object_id=identity)


def _table(segment: OemSegment) -> Table:
    metadata, ((lines, times, states),) = segment.metadata, segment.parts
    path, basis, scale = (
        metadata.path,
        ccsds_terms.basis(metadata),
        ccsds_terms.time_scale(metadata),
    )
    keys = [
        f"USEABLE_{k}" if f"USEABLE_{k}" in metadata else k for k in ("START_TIME", "STOP_TIME")
    ]
    start, stop = (ccsds_terms.epoch_tdb_s(metadata, key, scale) for key in keys)
    last_step = times[-1] - times[-2] if len(lines) > 1 else 0.0
    if np.all(np.diff(times) >= 0.0):  # or else that is the fault to name
        # Some writers round the stated times.
        if stop - times[-1] > min(0.5 * last_step, 1.0) + 1e-3:
            raise InputError(
                f"{path}, line {lines[-1]}: the states end here, before the segment's stop "
                f"time {metadata.text('STOP_TIME')}; {CUT_SHORT}"
            )
        if times[0] - start > 1.0:
            raise InputError(
                f"{path}, line {lines[0]}: the states begin here, after the segment's start "
                f"time {metadata.text('START_TIME')}; restore the missing ones, or correct that time"
            )
    if not start <= stop:
        raise InputError(
            f"{metadata.place('START_TIME')}: the segment stops before it starts; mend it"
        )
    for key, outside in zip(keys, (times < start - 1.0, times > stop + 1.0), strict=True):
        if outside.any() and not key.startswith("USEABLE"):
            warn(
                f"{metadata.place(key)}: {outside.sum()} states lie beyond {key}, and are left out"
            )
        elif outside.any():
            note_unused(path, [f"states beyond {key}"], descriptive=True)
    window, hermite = ccsds_terms.named_method(metadata)
    return Table(
        path,
        lines,
        times,
        states,
        *basis,
        window,
        hermite,
        (start, stop),
        names_method="INTERPOLATION" in metadata,
    )
