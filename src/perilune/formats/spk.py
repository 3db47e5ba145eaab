"""Spacecraft trajectories in SPICE SPK files.

Segments are read one by one through their handles, so nothing is added to SPICE's kernel pool and
no planetary kernel is needed. SPICE is not thread-safe: every call here holds one lock.
"""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.formats import sampling
from perilune.formats.source import Contents, Description, Source, UnsupportedError
from perilune.formats.tabulated import FileSegment, contents_of
from perilune.propagation.trajectory import Trajectory
from perilune.storage import PathLike, copy_file

GATEWAY_ID = -60000

_CENTERS: dict[int, Center] = {301: "moon", 399: "earth", 3: "barycenter", 10: "sun"}
_LAST_INERTIAL_FRAME = 21  # SPICE's built-in inertial frames are numbered from 1
_LONGEST_PATH = 255
_LOCK = threading.RLock()


def write_spk(
    trajectory: Trajectory, path: PathLike, *, center: Center = "moon", body: int = GATEWAY_ID
) -> None:
    """Write Hermite segments (type 13) in J2000, one for each coast."""
    import spiceypy

    if body in _CENTERS:
        raise InputError(
            f"{body} is the number of a natural body; give the spacecraft a negative one"
        )
    tables = sampling.sample(trajectory, center)
    center_id = next(number for number, name in _CENTERS.items() if name == center)
    # SPICE limits the length of a file name, so it writes under a short one.
    with _LOCK, tempfile.TemporaryDirectory() as folder:
        draft = str(Path(folder, "draft.bsp"))
        handle = spiceypy.spkopn(draft, "Perilune trajectory", 0)
        try:
            for number, (times, states) in enumerate(tables, start=1):
                degree = min(sampling.DEGREE, 2 * len(times) - 1)
                head = handle, body, center_id, "J2000", times[0], times[-1], f"Coast {number}"
                spiceypy.spkw13(*head, degree, len(times), states, times)
        finally:
            spiceypy.dafcls(handle)
        copy_file(draft, path)


@dataclass(frozen=True, eq=False)
class _Stored:
    """One segment of a kernel."""

    path: str
    descriptor: Floats
    body: int
    center: int
    frame: int
    start: float
    stop: float

    def __call__(self, times: Floats) -> Floats:
        with _opened(self.path) as (spice, handle):
            inside = np.clip(times, self.start, self.stop).tolist()
            states = np.array([spice.spkpvn(handle, self.descriptor, t)[1] for t in inside])
            turn = spice.pxform(spice.frmnam(self.frame), "J2000", 0.0)
        return states.reshape(-1, 6) @ np.kron(np.eye(2), turn).T


def read_spk(path: PathLike, body: int | None) -> Source:
    if len(os.fsencode(whole := str(Path(path).absolute()))) > _LONGEST_PATH:
        raise InputError(
            f"SPICE cannot open a path of over {_LONGEST_PATH} bytes; move {Path(path).name} to a shorter one"
        )
    stored = _segments(whole)
    bodies = sorted({segment.body for segment in stored})
    if body is None and len(bodies) == 1:
        body = bodies[0]
    if body not in bodies:
        held = ", ".join(map(str, bodies)) or "none"
        fault = "holds several bodies" if body is None else f"has no body {body}"
        raise InputError(f"{path} {fault}; choose with --body (or --debris-body) from: {held}")
    stored = [segment for segment in stored if segment.body == body]
    with _opened(stored[0].path) as (spice, _):
        center, frame = spice.bodc2s(stored[0].center), spice.frmnam(stored[0].frame)
    start, stop = min(s.start for s in stored), max(s.stop for s in stored)
    frame = frame or str(stored[0].frame)
    span = str(Epoch(start)), str(Epoch(stop))
    description = Description("SPK", str(body), center, frame, "TDB", *span, len(stored))
    return Source(description, partial(_resolve, path, stored))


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


def _segments(path: str) -> list[_Stored]:
    found: list[_Stored] = []
    with _opened(path) as (spice, handle):
        spice.dafbfs(handle)
        while spice.daffna():
            descriptor = spice.dafgs()[:5].copy()
            body, center, frame, _, start, stop, _, last_word = spice.spkuds(descriptor)
            if 8 * last_word > Path(path).stat().st_size:
                raise InputError(f"{path} is cut short in segment {len(found) + 1}; fetch it again")
            found.append(_Stored(path, descriptor, body, center, frame, start, stop))
    return found


def _resolve(path: PathLike, stored: list[_Stored], ephemeris: Ephemeris) -> Contents:
    segments = []
    for number, part in enumerate(stored, start=1):
        place = f"{path}, segment {number}"
        if part.center not in _CENTERS or part.body in _CENTERS:
            raise UnsupportedError(
                f"{place}: body {part.body} about {part.center} is not supported; "
                "give a spacecraft about the Earth (399) or the Moon (301)"
            )
        if not 1 <= part.frame <= _LAST_INERTIAL_FRAME:
            raise UnsupportedError(f"{place}: the frame {part.frame} is not supported; use J2000")
        if part.stop > part.start:
            days = np.linspace(part.start, part.stop, int((part.stop - part.start) / DAY_S) + 2)
            daily = FileSegment(days, part, _CENTERS[part.center], "j2000", ephemeris, place)
            knots = _resolving_knots(daily)
            segments.append(FileSegment(knots, part, daily.center, "j2000", ephemeris, place))
    if not segments:
        raise InputError(f"{path} covers no time; check the file")
    return contents_of(segments)


def _resolving_knots(segment: FileSegment) -> Floats:
    """Halve intervals until each is a small part of the local time scale."""
    times = segment.knots
    scales = sampling.time_scales(segment(times), times, segment.ephemeris)
    while True:
        longest = np.maximum(0.4 * np.minimum(scales[1:], scales[:-1]), 10.0)
        coarse = np.flatnonzero(np.diff(times) > longest)
        if not coarse.size:
            return times
        middles = (times[coarse] + times[coarse + 1]) / 2.0
        found = sampling.time_scales(segment(middles), middles, segment.ephemeris)
        times, scales = np.insert(times, coarse + 1, middles), np.insert(scales, coarse + 1, found)
