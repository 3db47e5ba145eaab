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
from perilune.formats.object_names import commented_name, identified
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

_LAGRANGE, _HERMITE = 9, 13  # the types that are tables at uneven steps
_LAST_INERTIAL_FRAME = 21  # SPICE's built-in inertial frames are numbered from 1
_LONGEST_PATH = 255
_COMMENTS_END = 4096  # bytes; Perilune's own comments come first, after the file's record
_LOCK = threading.RLock()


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
    kind: int
    words: tuple[int, int]  # the first and last address

    def table(self) -> tuple[Floats, Floats, int]:
        """The times, the J2000 states and the window of a tabulated type."""
        with _opened(self.path) as (spice, handle):
            data = np.array(spice.dafgda(handle, *self.words))
            turn = spice.pxform(spice.frmnam(self.frame), "J2000", 0.0)
        count = int(data[-1]) if 0 < data[-1] <= len(data) / 7 else 0
        times = data[6 * count : 7 * count]
        if not (
            count and np.isfinite(data).all() and 0 < data[-2] < 99 and np.all(np.diff(times) > 0)
        ):
            raise InputError(f"{self.path} is damaged; fetch it again, in binary mode")
        states = data[: 6 * count].reshape(-1, 6) @ np.kron(np.eye(2), turn).T
        return times, states, int(data[-2]) + 1

    def __call__(self, times: Floats) -> Floats:
        with _opened(self.path) as (spice, handle):
            inside = np.clip(times, self.start, self.stop).tolist()
            states = np.array([spice.spkpvn(handle, self.descriptor, t)[1] for t in inside])
            turn = spice.pxform(spice.frmnam(self.frame), "J2000", 0.0)
        return states.reshape(-1, 6) @ np.kron(np.eye(2), turn).T


def read_spk(path: PathLike, body: int | None) -> Source:
    named = path
    if is_compressed(path):
        path = _unpacked(path)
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
    note_unused(named, (f"body {other}" for other in bodies if other != body), descriptive=True)
    note_unused(named, _hidden_segments(stored, body))
    stored = [segment for segment in stored if segment.body == body]
    with _opened(stored[0].path) as (spice, _):
        center, frame = spice.bodc2s(stored[0].center), spice.frmnam(stored[0].frame)
    start, stop = min(s.start for s in stored), max(s.stop for s in stored)
    frame = frame or str(stored[0].frame)
    span = str(Epoch(start)), str(Epoch(stop))
    description = Description("SPK", str(body), center, frame, "TDB", *span, len(stored))
    name = commented_name(decompressed_head(path, _COMMENTS_END).decode("latin-1"))
    source = Source(description, partial(_resolve, path, stored))
    return identified(source, name if len(bodies) == 1 else "", body)


def _hidden_segments(stored: list[_Stored], body: int) -> list[str]:
    """Those of the body that give no state: later ones cover them whole, or they span no time."""
    hidden, covered = list[str](), list[tuple[float, float]]()
    for number, part in reversed(list(enumerate(stored, start=1))):
        if part.body != body:
            continue
        if part.stop <= part.start:
            hidden.append(f"segment {number} (of no duration)")
        elif any(start <= part.start and part.stop <= stop for start, stop in covered):
            hidden.append(f"segment {number} (covered by later ones)")
        else:
            met = [span for span in covered if span[0] <= part.stop and part.start <= span[1]]
            ends = [part.start, part.stop, *(end for span in met for end in span)]
            covered = [*(span for span in covered if span not in met), (min(ends), max(ends))]
    return hidden[::-1]


def _unpacked(path: PathLike) -> Path:
    """SPICE needs a file for as long as the trajectory is used, so it is kept in the cache."""
    if (folder := cache_folder("unpacked")) is None:
        raise InputError(
            f"{path} is a packed SPK, and the cache is not writable; unpack it yourself"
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


def _segments(path: str) -> list[_Stored]:
    found: list[_Stored] = []
    with _opened(path) as (spice, handle):
        spice.dafbfs(handle)
        while spice.daffna():
            descriptor = spice.dafgs()[:5].copy()
            body, center, frame, kind, start, stop, *words = spice.spkuds(descriptor)
            if 8 * words[1] > Path(path).stat().st_size:
                raise InputError(f"{path} is cut short in segment {len(found) + 1}; fetch it again")
            found.append(
                _Stored(path, descriptor, body, center, frame, start, stop, kind, tuple(words))
            )
    return found


def _resolve(path: PathLike, stored: list[_Stored], ephemeris: Ephemeris) -> Contents:
    parts = list[Table | FileSegment]()
    for number, part in enumerate(stored, start=1):
        place = f"{path}, segment {number}"
        if part.center not in CENTERS or part.body in CENTERS:
            raise UnsupportedError(
                f"{place}: body {part.body} about {part.center} is not supported; "
                "give a spacecraft about the Earth (399) or the Moon (301)"
            )
        if not 1 <= part.frame <= _LAST_INERTIAL_FRAME:
            raise UnsupportedError(f"{place}: the frame {part.frame} is not supported; use J2000")
        if part.stop > part.start:
            parts.append(_part(part, place, ephemeris))
    if not parts:
        raise InputError(f"{path} covers no time; check the file")
    return contents_of(parts, ephemeris)


def _part(part: _Stored, place: str, ephemeris: Ephemeris) -> Table | FileSegment:
    """A table is read like a text file's, since SPICE would interpolate across its breaks."""
    center, span = CENTERS[part.center], (part.start, part.stop)
    if part.kind in (_LAGRANGE, _HERMITE):
        times, states, window = part.table()
        if times[0] <= part.start and part.stop <= times[-1]:
            numbers, hermite = np.arange(len(times)) + 1, part.kind == _HERMITE
            return Table(
                place, numbers, times, states, center, "j2000", window, hermite, span, False
            )
    days = np.linspace(*span, int((part.stop - part.start) / DAY_S) + 2)
    origin = usual_basis(np.zeros((len(days), 6)), days, center, "j2000", ephemeris)[1][0]
    evaluate = partial(_about_the_moon, part, ephemeris)
    return FileSegment(days, evaluate, origin, place).resolved(ephemeris)


def _about_the_moon(part: _Stored, ephemeris: Ephemeris, times: Floats) -> Floats:
    states, basis = usual_basis(part(times), times, CENTERS[part.center], "j2000", ephemeris)
    return frames.convert(states, times, basis, ("moon", "j2000"), ephemeris)
