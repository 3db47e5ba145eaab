"""Reads planetary ephemerides (SPK) and lunar orientation kernels (binary PCK).

It uses jplephem and not the SPICE toolkit, whose loaded kernels are global to a process.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jplephem.pck import PCK
from jplephem.spk import SPK

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S, J2000_JD
from perilune.errors import InputError
from perilune.storage import read_head

# NAIF's IDs of bodies and frames.
MOON = 301
EARTH = 399
SUN = 10
_J2000_FRAME = 1
_LUNAR_FRAME_THOUSANDS = 31  # the Moon's frames are numbered from 31000

_CHEBYSHEV_TYPES = (2, 3)  # the SPK segment types that planetary ephemerides use
_MAX_CHAIN_LENGTH = 8  # real chains of centres are shorter; this ends a circular one

# For each JPL ephemeris (DE), the rotations about z, y and x that take the Moon's Mean Earth axes to
# its principal axes, in arcseconds.
_MEAN_EARTH_ANGLES = {
    403: (63.8986, 79.0768, 0.1462),
    421: (67.92, 78.56, 0.30),
    430: (67.573, 78.580, 0.285),
    440: (67.8526, 78.6944, 0.2785),
}
_DE_NUMBERS = {31002: 403, 31006: 421, 31008: 440}  # by NAIF's ID of the principal-axes frame

Span = tuple[float, float]  # the first and last epoch, in TDB seconds past J2000


class PlanetKernel:
    """An SPK of Chebyshev segments, such as any of JPL's DE series."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._segments: dict[int, list[Any]] = defaultdict(list)
        with _reading(path, "a planetary SPK", b"DAF/SPK"):
            for segment in SPK.open(str(path)).segments:
                if segment.data_type in _CHEBYSHEV_TYPES and segment.frame == _J2000_FRAME:
                    self._segments[segment.target].append(segment)

    def span(self, body: int) -> Span:
        """The span over which the kernel gives the body's position from the Moon."""
        spans = [
            _joined_span(self.path, [(s.start_second, s.end_second) for s in self._segments[link]])
            for link, _ in self._links(body)
        ]
        return max(s[0] for s in spans), min(s[1] for s in spans)

    def from_moon_km(self, body: int, day: Floats, fraction: Floats) -> Floats:
        """The body's Moon-centred J2000 positions (n, 3), at `day + fraction` TDB days past J2000."""
        total = np.zeros((day.size, 3))
        with _reading(self.path, "a planetary SPK", b"DAF/SPK"):
            for link, sign in self._links(body):
                segments = self._segments[link]
                total += sign * _evaluate(
                    [(s.start_second, s.end_second, s.compute) for s in segments], day, fraction
                )
        return total

    def _links(self, body: int) -> list[tuple[int, float]]:
        """The NAIF IDs and signs of the segments whose sum is the body's position from the Moon."""
        up, down = self._chain_of_centers(body), self._chain_of_centers(MOON)
        if up[-1] != down[-1]:
            missing = body if len(up) == 1 or len(down) > 1 else MOON
            raise InputError(
                f"{self.path} has no J2000 Chebyshev data for body {missing} (a NAIF ID); give a "
                "planetary kernel such as de440.bsp"
            )
        return [(b, 1.0) for b in up if b not in down] + [(b, -1.0) for b in down if b not in up]

    def _chain_of_centers(self, body: int) -> list[int]:
        """The body, the centre of its segments, that centre's centre, and so on."""
        chain = [body]
        while self._segments.get(chain[-1]) and len(chain) < _MAX_CHAIN_LENGTH:
            chain.append(self._segments[chain[-1]][-1].center)
        return chain


class OrientationKernel:
    """A binary PCK of the Moon's principal axes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with _reading(path, "a binary PCK", b"DAF/PCK"):
            segments = PCK.open(str(path)).segments
        self._segments = [
            segment
            for segment in segments
            if segment.body // 1000 == _LUNAR_FRAME_THOUSANDS and segment.frame == _J2000_FRAME
        ]
        if not self._segments:
            raise InputError(
                f"{path} has no data on the Moon's orientation; give a moon_pa_*.bpc kernel"
            )

    def span(self) -> Span:
        return _joined_span(self.path, [(s.initial_second, s.final_second) for s in self._segments])

    def principal_axes(self, day: Floats, fraction: Floats) -> Floats:
        """Matrices (n, 3, 3) from J2000 to the principal axes, at `day + fraction` days past J2000."""
        pieces = [
            (s.initial_second, s.final_second, lambda a, b, s=s: s.compute(a, b, False))
            for s in self._segments
        ]
        with _reading(self.path, "a binary PCK", b"DAF/PCK"):
            phi, theta, psi = _evaluate(pieces, day, fraction).T  # the 3-1-3 Euler angles
        return _rotation(2, psi) @ _rotation(0, theta) @ _rotation(2, phi)

    @property
    def de_number(self) -> int | None:
        """The ephemeris that these principal axes belong to, if it is a known one."""
        return _DE_NUMBERS.get(self._segments[-1].body)

    def to_mean_earth(self) -> Floats:
        """The constant matrix from these principal axes to the Mean Earth axes."""
        if (matrix := mean_earth_offset(self.de_number)) is None:
            raise InputError(
                "the rotation to the Moon's Mean Earth axes is unknown for the principal axes in "
                f"{self.path} (frame {self._segments[-1].body}); use the DE403, DE421 or DE440 "
                "lunar orientation"
            )
        return matrix


def mean_earth_offset(de_number: int | None) -> Floats | None:
    """The constant matrix from a DE's principal axes to the Mean Earth axes, if it is known."""
    if de_number not in _MEAN_EARTH_ANGLES:
        return None
    z, y, x = np.radians(np.array(_MEAN_EARTH_ANGLES[de_number])[:, None] / 3600.0)
    matrix: Floats = (_rotation(2, z) @ _rotation(1, y) @ _rotation(0, x))[0].T
    return matrix


@contextmanager
def _reading(path: Path, kind: str, signature: bytes) -> Iterator[None]:
    """Check a kernel's first bytes, and turn jplephem's errors in the block into an `InputError`."""
    if not read_head(path, 8).startswith((signature, b"NAIF/DAF")):
        raise InputError(f"{path} is not {kind}; check the file")
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, struct.error) as error:
        raise InputError(f"{path} is damaged or cut short; fetch it again") from error


def _joined_span(path: Path, spans: list[Span]) -> Span:
    """The span that a kernel's segments cover together. A gap between them raises an `InputError`."""
    spans = sorted(spans)
    start, stop = spans[0]
    for begin, end in spans[1:]:
        if begin > stop:
            raise InputError(f"{path} has a gap in its time span; use a continuous kernel")
        stop = max(stop, end)
    return start, stop


def _evaluate(
    pieces: Sequence[tuple[float, float, Callable[..., Any]]], day: Floats, fraction: Floats
) -> Floats:
    """The values (n, 3) of segments that are given as a start, a stop and a function.

    As in SPICE, the last segment that covers an epoch takes precedence.
    """
    seconds = (day + fraction) * DAY_S
    values = np.full((day.size, 3), np.nan)
    for start, stop, compute in pieces:
        inside = (seconds >= start) & (seconds <= stop)
        if inside.any():
            values[inside] = compute(J2000_JD + day[inside], fraction[inside])[:3].T
    return values


def _rotation(axis: int, angle: Floats) -> Floats:
    """Matrices (n, 3, 3) into a frame that is rotated by `angle` radians about axis 0, 1 or 2."""
    i, j = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.zeros((angle.size, 3, 3))
    matrix[:, axis, axis] = 1.0
    matrix[:, i, i] = matrix[:, j, j] = np.cos(angle)
    matrix[:, i, j] = np.sin(angle)
    matrix[:, j, i] = -np.sin(angle)
    return matrix
