"""Reads spacecraft trajectories from SPICE SPK files.

Segments are read one by one through their handles, so nothing is added to SPICE's kernel pool and
no planetary kernel is needed. SPICE is not thread-safe: every call here holds one lock.
"""

import hashlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.environment import frames
from perilune.environment.constants import DAY_S
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats.object_names import commented_name, with_identity
from perilune.formats.source import Contents, Description, Source, UnsupportedError
from perilune.formats.spk_writer import CENTERS
from perilune.formats.tabulated import FileSegment, Table, contents_of, usual_basis
from perilune.notices import note_unused
from perilune.storage import (
    PathLike,
    cache_folder,
    decompressed_head,
    is_compressed,
    open_decompressed,
    write_if_changed,
)

# The SPK types that tabulate states at unequal steps.
_LAGRANGE_TYPE = 9
_HERMITE_TYPE = 13
_LAST_INERTIAL_FRAME = 21  # SPICE's built-in inertial frames have the IDs from 1 to this one.
_MAX_PATH_BYTES = 255  # SPICE cannot open a longer path.
_COMMENT_SEARCH_BYTES = (
    4096  # Perilune's own comments directly follow the file record, within this.
)
_DEGREE_LIMIT = (
    99  # No real segment has a polynomial degree this high, so one that does is damaged.
)
_LOCK = threading.RLock()


@dataclass(frozen=True, eq=False)
class _SpkSegment:
    """One segment of an SPK, as its descriptor states it. Bodies and frames are NAIF IDs."""

    path: str
    descriptor: Floats
    body: int
    center: int
    frame: int
    start: float  # TDB seconds
    stop: float
    kind: int  # the SPK type
    addresses: tuple[int, int]  # of the first and the last 8-byte word of its data

    def table(self) -> tuple[Floats, Floats, int]:
        """The epochs (n,), the J2000 states (n, 6) and the window size of a segment of type 9 or 13.

        Its data is the states, the epochs, a directory of epochs, the window size minus 1, and n.
        """
        with _opened(self.path) as (spice, handle):
            data = np.array(spice.dafgda(handle, *self.addresses))
            rotation = spice.pxform(spice.frmnam(self.frame), "J2000", 0.0)
        count = int(data[-1]) if 0 < data[-1] <= len(data) / 7 else 0
        times = data[6 * count : 7 * count]
        if not (
            count
            and np.isfinite(data).all()
            and 0 < data[-2] < _DEGREE_LIMIT
            and np.all(np.diff(times) > 0)
        ):
            raise InputError(f"{self.path} is damaged; fetch it again, in binary mode")
        states = data[: 6 * count].reshape(-1, 6) @ np.kron(np.eye(2), rotation).T
        return times, states, int(data[-2]) + 1

    def __call__(self, times: Floats) -> Floats:
        """The J2000 states (n, 6) about the segment's centre, as SPICE evaluates them."""
        with _opened(self.path) as (spice, handle):
            inside = np.clip(times, self.start, self.stop).tolist()
            states = np.array([spice.spkpvn(handle, self.descriptor, t)[1] for t in inside])
            rotation = spice.pxform(spice.frmnam(self.frame), "J2000", 0.0)
        return states.reshape(-1, 6) @ np.kron(np.eye(2), rotation).T


def read_spk(path: PathLike, body: int | None) -> Source:
    """Open one body of an SPK. `body` is its NAIF ID, which may be None if the file has only one."""
    given_path = path
    if is_compressed(path):
        path = _decompressed_copy(path)
    absolute_path = str(Path(path).absolute())
    if len(os.fsencode(absolute_path)) > _MAX_PATH_BYTES:
        raise InputError(
            f"SPICE cannot open a path of over {_MAX_PATH_BYTES} bytes; "
            f"move {Path(path).name} to a folder with a shorter path"
        )
    segments = _segments(absolute_path)
    bodies = sorted({segment.body for segment in segments})
    if body is None and len(bodies) == 1:
        body = bodies[0]
    if body not in bodies:
        held = ", ".join(map(str, bodies)) or "none"
        fault = "holds several bodies" if body is None else f"has no body {body}"
        raise InputError(f"{path} {fault}; choose with --body (or --debris-body) from: {held}")
    note_unused(
        given_path, (f"body {other}" for other in bodies if other != body), descriptive=True
    )
    note_unused(given_path, _hidden_segments(segments, body))
    segments = [segment for segment in segments if segment.body == body]
    with _opened(segments[0].path) as (spice, _):
        center, frame = spice.bodc2s(segments[0].center), spice.frmnam(segments[0].frame)
    start, stop = min(s.start for s in segments), max(s.stop for s in segments)
    frame = frame or str(segments[0].frame)
    description = Description(
        format="SPK",
        object=str(body),
        center=center,
        frame=frame,
        time_system="TDB",
        start_epoch=str(Epoch(start)),
        stop_epoch=str(Epoch(stop)),
        segments=len(segments),
    )
    name = commented_name(decompressed_head(path, _COMMENT_SEARCH_BYTES).decode("latin-1"))
    source = Source(description, partial(_resolve, path, segments))
    return with_identity(source, name if len(bodies) == 1 else "", body)


def _hidden_segments(segments: list[_SpkSegment], body: int) -> list[str]:
    """Describe the body's segments that give no state, since later ones cover them or they span no time."""
    hidden: list[str] = []
    covered: list[tuple[float, float]] = []  # the disjoint spans that later segments cover
    for number, part in reversed(list(enumerate(segments, start=1))):
        if part.body != body:
            continue
        if part.stop <= part.start:
            hidden.append(f"segment {number} (of no duration)")
        elif any(start <= part.start and part.stop <= stop for start, stop in covered):
            hidden.append(f"segment {number} (covered by later ones)")
        else:
            touching = [span for span in covered if span[0] <= part.stop and part.start <= span[1]]
            ends = [part.start, part.stop, *(end for span in touching for end in span)]
            covered = [*(span for span in covered if span not in touching), (min(ends), max(ends))]
    return hidden[::-1]


def _decompressed_copy(path: PathLike) -> Path:
    """Decompress an SPK into the cache, since SPICE needs a file for as long as the trajectory is used."""
    if (folder := cache_folder("unpacked")) is None:
        raise InputError(
            f"{path} is a compressed SPK, and the cache is not writable; decompress the file first"
        )
    with open_decompressed(path) as file:
        content = file.read()
    target = folder / f"{hashlib.sha256(content).hexdigest()[:16]}.bsp"
    write_if_changed(target, content)
    return target


@contextmanager
def _opened(path: str) -> Iterator[tuple[Any, int]]:
    import spiceypy

    with _LOCK:
        try:
            handle = spiceypy.dafopr(path)
            try:
                yield spiceypy, handle
            finally:
                spiceypy.dafcls(handle)
        except spiceypy.SpiceyError as error:
            raise InputError(
                f"{path} is damaged or cut short ({error.short}); fetch it again, in binary mode"
            ) from None


def _segments(path: str) -> list[_SpkSegment]:
    found: list[_SpkSegment] = []
    with _opened(path) as (spice, handle):
        spice.dafbfs(handle)
        while spice.daffna():
            descriptor = spice.dafgs()[:5].copy()
            body, center, frame, kind, start, stop, *addresses = spice.spkuds(descriptor)
            if 8 * addresses[1] > Path(path).stat().st_size:
                raise InputError(f"{path} is cut short in segment {len(found) + 1}; fetch it again")
            found.append(
                _SpkSegment(
                    path=path,
                    descriptor=descriptor,
                    body=body,
                    center=center,
                    frame=frame,
                    start=start,
                    stop=stop,
                    kind=kind,
                    addresses=tuple(addresses),
                )
            )
    return found


def _resolve(path: PathLike, segments: list[_SpkSegment], ephemeris: Ephemeris) -> Contents:
    parts = list[Table | FileSegment]()
    for number, part in enumerate(segments, start=1):
        place = f"{path}, segment {number}"
        if part.center not in CENTERS or part.body in CENTERS:
            raise UnsupportedError(
                f"{place}: NAIF body {part.body} relative to body {part.center} is not supported; "
                "give a spacecraft about the Earth (399) or the Moon (301)"
            )
        if not 1 <= part.frame <= _LAST_INERTIAL_FRAME:
            raise UnsupportedError(f"{place}: the frame {part.frame} is not supported; use J2000")
        if part.stop > part.start:
            parts.append(_table_or_segment(part, place, ephemeris))
    if not parts:
        raise InputError(
            f"{path} covers no time, since the body's segments all have zero duration; export "
            "it again"
        )
    return contents_of(parts, ephemeris)


def _table_or_segment(part: _SpkSegment, place: str, ephemeris: Ephemeris) -> Table | FileSegment:
    """A segment of type 9 or 13 as a table of rows, or any other as a function that SPICE evaluates.

    A table is interpolated like that of a text file, since SPICE would interpolate across unmarked burns.
    """
    center, span = CENTERS[part.center], (part.start, part.stop)
    if part.kind in (_LAGRANGE_TYPE, _HERMITE_TYPE):
        times, states, window = part.table()
        if times[0] <= part.start and part.stop <= times[-1]:
            return Table(
                path=place,
                lines=np.arange(len(times)) + 1,
                times=times,
                states=states,
                center=center,
                frame="j2000",
                window=window,
                hermite=part.kind == _HERMITE_TYPE,
                span=span,
                checked=False,
            )
    daily_knots = np.linspace(*span, int((part.stop - part.start) / DAY_S) + 2)
    origin = usual_basis(np.zeros((len(daily_knots), 6)), daily_knots, center, "j2000", ephemeris)[
        1
    ][0]
    evaluate = partial(_moon_centred_states, part, ephemeris)
    return FileSegment(knots=daily_knots, evaluate=evaluate, center=origin, place=place).resolved(
        ephemeris
    )


def _moon_centred_states(part: _SpkSegment, ephemeris: Ephemeris, times: Floats) -> Floats:
    states, basis = usual_basis(part(times), times, CENTERS[part.center], "j2000", ephemeris)
    return frames.convert(states, times, basis, ("moon", "j2000"), ephemeris)
