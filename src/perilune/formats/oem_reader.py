"""Reads a CCSDS Orbit Ephemeris Message (OEM): its segments of states, and their covariances."""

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
from perilune.formats.unread import current_keyword_log, note_skipped
from perilune.notices import note_unused, warn
from perilune.storage import PathLike

# XML gives the states one by one. They are converted in batches of about this many, for speed.
_XML_STATES_PER_BATCH = 5000
# Some writers round START_TIME and STOP_TIME, so the states may begin or end this far from them.
_SPAN_TOLERANCE_S = 1.0
# The states must also end within this part of a step of the stop time, so that a lost last row is noticed.
_STOP_TOLERANCE_STEPS = 0.5
_EPOCH_ROUNDING_S = (
    1e-3  # This is added to the tolerance of the stop time, for a rounded last epoch.
)


@dataclass
class OemSegment:
    """One segment of an OEM as it was parsed: its metadata, its rows in batches, and its covariances."""

    metadata: Block
    parts: list[tuple[Ints, Floats, Floats]] = field(default_factory=list)  # lines, times, states
    covariances: list[tuple[Block, list[float]]] = field(default_factory=list)

    @property
    def object(self) -> str:
        """The object's name in a form for comparison. CCSDS treats an underscore as a space."""
        return " ".join(self.metadata.get("OBJECT_NAME").upper().replace("_", " ").split())

    def add(self, lines: Ints, epochs: list[str], states: Floats) -> None:
        """Add a batch of rows. An unsupported time system is refused only when the file is resolved."""
        path, system = self.metadata.path, self.metadata.name("TIME_SYSTEM")
        times = rows.dates(path, lines, epochs)
        if system in time_systems.SYSTEMS:
            times = time_systems.from_calendar(path, system, lines, times)
        self.parts.append((lines, times, states))


def parse_oem(path: PathLike, stream: Iterator[Entry]) -> list[OemSegment]:
    """Parse the entries of one OEM into its segments."""
    segments: list[OemSegment] = []
    waiting: list[tuple[int, str, list[float]]] = []  # the line, epoch and state of rows from XML

    def add_waiting() -> None:
        if waiting:
            lines, epochs, states = zip(*waiting, strict=True)
            segments[-1].add(np.array(lines), list(epochs), np.array(states))
            waiting.clear()

    for entry in stream:
        if entry.key != "STATE_START" or len(waiting) > _XML_STATES_PER_BATCH:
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
            _record_unread_and_discard(block)
        elif entry.key:
            raise InputError(
                f"{path}, line {entry.line}: {entry.key} is out of place among a segment's "
                "states; remove it"
            )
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


def _record_unread_and_discard(state: Block) -> None:
    """Keep only the unread keywords of an XML state's block, since a file may have very many states."""
    if keyword_log := current_keyword_log():
        keyword_log.blocks.pop()
    for key, value in state.unread():
        note_skipped("accelerations" if key.endswith("_DDOT") else key, value)


def oem_source(segments: list[OemSegment]) -> Source:
    """The source of an object's trajectory, from all its segments."""
    for segment in segments:
        lines, times, states = map(np.concatenate, zip(*segment.parts, strict=True))
        segment.parts = [(lines, times, states)]
    first, last = segments[0].metadata, segments[-1].metadata
    description = Description(
        format="OEM",
        object=first.get("OBJECT_NAME"),
        center=first.name("CENTER_NAME"),
        frame=first.name("REF_FRAME"),
        time_system=first.name("TIME_SYSTEM"),
        start_epoch=f"{first.text('START_TIME')} {first.name('TIME_SYSTEM')}",
        stop_epoch=f"{last.text('STOP_TIME')} {last.name('TIME_SYSTEM')}",
        segments=len(segments),
    )
    return Source(description, partial(_resolve, segments))


def _covariances(path: PathLike, entries: list[Entry]) -> list[tuple[Block, list[float]]]:
    """The keywords and the 21 lower-triangular terms of each matrix in a covariance section."""
    matrices: list[tuple[Block, list[float]]] = []
    for entry in entries:
        if entry.key == "EPOCH" or not matrices:
            matrices.append((Block(path, entry.line), []))
        if entry.key:
            matrices[-1][0].add(entry)
        else:
            matrices[-1][1].extend(rows.numbers(path, [entry.line], [entry.value.split()])[0])
    matrices = [(block, numbers) for block, numbers in matrices if block.entries or numbers]
    for block, numbers in matrices:
        block.mark_read("EPOCH")  # It is read later, if the covariances are asked for.
        numbers += [block.number(key) for key in ccsds_terms.COVARIANCE_KEYS if key in block]
        if len(numbers) != 21:
            raise InputError(
                f"{path}, line {block.line}: a covariance needs 21 numbers, not {len(numbers)}; "
                "repair the block"
            )
    return matrices


def _resolve(segments: list[OemSegment], ephemeris: Ephemeris) -> Contents:
    contents = contents_of([_table(segment) for segment in segments], ephemeris)

    def covariances() -> list[Covariance]:
        return [
            in_j2000(
                ccsds_terms.symmetric(numbers),
                frame=ccsds_terms.covariance_frame(block, segment.metadata),
                tdb_s=ccsds_terms.epoch_tdb_s(
                    block, "EPOCH", ccsds_terms.time_scale(segment.metadata)
                ),
                contents=contents,
                ephemeris=ephemeris,
                place=block.place("COV_REF_FRAME"),
            )
            for segment in segments
            for block, numbers in segment.covariances
        ]

    object_id = segments[0].metadata.get("OBJECT_ID") or None
    for segment in segments:
        segment.metadata.mark_read("OBJECT_NAME")  # The segments were grouped by this name.
        if (other := segment.metadata.get("OBJECT_ID")) not in ("", object_id):
            note_unused(segment.metadata.path, [f"a later OBJECT_ID = {other}"])
    return replace(contents, covariances=covariances, object_id=object_id)


def _table(segment: OemSegment) -> Table:
    """A segment's rows, checked against the span that its metadata states."""
    metadata = segment.metadata
    ((lines, times, states),) = segment.parts
    path = metadata.path
    center, frame = ccsds_terms.basis(metadata)
    scale = ccsds_terms.time_scale(metadata)
    keys = [
        f"USEABLE_{k}" if f"USEABLE_{k}" in metadata else k for k in ("START_TIME", "STOP_TIME")
    ]
    start, stop = (ccsds_terms.epoch_tdb_s(metadata, key, scale) for key in keys)
    last_step = times[-1] - times[-2] if len(lines) > 1 else 0.0
    if np.all(np.diff(times) >= 0.0):  # Rows that are out of order get their own error later.
        tolerance_s = min(_STOP_TOLERANCE_STEPS * last_step, _SPAN_TOLERANCE_S) + _EPOCH_ROUNDING_S
        if stop - times[-1] > tolerance_s:
            raise InputError(
                f"{path}, line {lines[-1]}: the states end here, before the segment's stop "
                f"time {metadata.text('STOP_TIME')}; {CUT_SHORT}"
            )
        if times[0] - start > _SPAN_TOLERANCE_S:
            raise InputError(
                f"{path}, line {lines[0]}: the states begin here, after the segment's start "
                f"time {metadata.text('START_TIME')}; restore the missing ones, or correct that time"
            )
    if not start <= stop:
        raise InputError(
            f"{metadata.place('START_TIME')}: the segment stops before it starts; "
            "correct its start or stop time"
        )
    too_early = times < start - _SPAN_TOLERANCE_S
    too_late = times > stop + _SPAN_TOLERANCE_S
    for key, outside in zip(keys, (too_early, too_late), strict=True):
        if outside.any() and not key.startswith("USEABLE"):
            warn(
                f"{metadata.place(key)}: {outside.sum()} states lie beyond {key}, and are left out"
            )
        elif outside.any():
            note_unused(path, [f"states beyond {key}"], descriptive=True)
    window, hermite = ccsds_terms.named_method(metadata)
    return Table(
        path=path,
        lines=lines,
        times=times,
        states=states,
        center=center,
        frame=frame,
        window=window,
        hermite=hermite,
        span=(start, stop),
        names_method="INTERPOLATION" in metadata,
    )
