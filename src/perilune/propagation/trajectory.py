"""A spacecraft's trajectory as a function of time, whether propagated or read from a file."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, dot, make_read_only, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center, Frame
from perilune.environment.identity import Identity
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.notices import warn
from perilune.propagation.burn import Burn, parts_of
from perilune.propagation.dense import DenseArc
from perilune.propagation.roots import rising_zeros, subdivide
from perilune.propagation.status import Status

# A time may lie this far outside a trajectory, so that an end's epoch printed to the millisecond is valid.
_END_TOLERANCE_S = 1e-3
# An epoch that is printed to the microsecond and read back as a double moves by less than this.
_FILE_ROUNDING_S = 8e-7


class Segment(Protocol):
    """A part of a trajectory without an impulse: a function from times to Moon-centred J2000 states."""

    @property
    def knots(self) -> Floats:
        """Increasing TDB seconds from start to stop, close enough to resolve the motion."""

    def __call__(self, times: ArrayLike) -> Floats: ...


class _ClippedSegment(NamedTuple):
    """A segment restricted to a shorter span of TDB seconds."""

    whole: Segment
    span: tuple[float, float]

    @property
    def knots(self) -> Floats:
        return np.unique(np.clip(self.whole.knots, *self.span))

    def __call__(self, times: ArrayLike) -> Floats:
        return self.whole(times)


@dataclass(frozen=True, eq=False)
class Passages:
    """The passages of a trajectory through a kind of point, such as its perilunes.

    Attributes
    ----------
    tdb_s
        The times (n,), in TDB seconds past J2000.
    states
        The Moon-centred J2000 states (n, 6), in km and km/s.
    """

    tdb_s: Floats
    states: Floats

    def __post_init__(self) -> None:
        make_read_only(self)  # A trajectory caches its passages, and all callers share them.

    @property
    def radius_km(self) -> Floats:
        """The distances (n,) from the Moon's centre."""
        return norm(self.states[:, :3])

    def __len__(self) -> int:
        return len(self.tdb_s)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A spacecraft's trajectory, which gives its state at any time from `start` to `stop`.

    `propagate` and `read_trajectory` return one. It consists of segments in order of time, and the
    velocity may jump where two meet. At such a time, the later segment gives the state.

    Attributes
    ----------
    status
        How the propagation ended, such as `Status.MOON_IMPACT`.
    ephemeris
        The planetary ephemeris that converts the states to other centres and frames.
    """

    segments: tuple[Segment, ...] = field(repr=False)
    ephemeris: Ephemeris = field(repr=False)
    status: Status = Status.COMPLETED
    # The force model, the burns and the object's identity, as far as they are known.
    _model: EphemerisModel | None = field(default=None, repr=False)
    _burns: tuple[Burn, ...] = field(default=(), repr=False)
    _identity: Identity | None = field(default=None, repr=False)

    @property
    def start(self) -> Epoch:
        """The earliest epoch, also if the trajectory was propagated backwards."""
        return Epoch(self.segments[0].knots[0])

    @property
    def stop(self) -> Epoch:
        """The latest epoch, also if the trajectory was propagated backwards."""
        return Epoch(self.segments[-1].knots[-1])

    def __repr__(self) -> str:
        return f"<Trajectory from {self.start} to {self.stop}, {len(self.segments)} segment(s)>"

    def state_at(
        self, epoch: Epoch | str, center: Center = "moon", frame: Frame = "j2000"
    ) -> State:
        """The state at one epoch.

        At an impulse, or less than a microsecond before one, this is the state after the impulse. It
        warns if the trajectory is from a file whose rows do not determine the state well at that epoch.

        Parameters
        ----------
        epoch
            The epoch, as an `Epoch` or as text such as "2026-03-01T00:00 TDB".
        center
            The origin of the result, such as "moon" or "earth".
        frame
            The reference frame of the result, such as "j2000" or "earth-moon-rotating".

        Returns
        -------
        State
            The state, in km and km/s.

        Raises
        ------
        InputError
            If the epoch is more than a millisecond outside the trajectory.
        """
        time = Epoch.parse(epoch).tdb_s
        number = max(int(np.searchsorted(self._starts, time + _FILE_ROUNDING_S, "right")) - 1, 0)
        segment = self.segments[number]
        if number and time < self._starts[number]:
            epoch = Epoch(time := self._starts[number])
        if (warning_at := getattr(segment, "warning_at", None)) and (reason := warning_at(time)):
            warn(reason)
        return State(epoch, self.states(time, center, frame), center, frame)._with_identity(
            self._identity
        )

    def states(self, tdb_s: ArrayLike, center: Center = "moon", frame: Frame = "j2000") -> Floats:
        """The states at many times.

        Parameters
        ----------
        tdb_s
            Times of any shape (...), in TDB seconds past J2000.
        center
            The origin of the result, such as "moon" or "earth".
        frame
            The reference frame of the result, such as "j2000" or "earth-moon-rotating".

        Returns
        -------
        numpy.ndarray
            The states (..., 6), in km and km/s.

        Raises
        ------
        InputError
            If a time is more than a millisecond outside the trajectory.
        """
        times = np.asarray(tdb_s, dtype=float)
        first, last = self._starts[0], self.segments[-1].knots[-1]
        outside = ~((times >= first - _END_TOLERANCE_S) & (times <= last + _END_TOLERANCE_S))
        if outside.any():
            raise InputError(
                f"{Epoch(times[outside].flat[0])} is outside the trajectory, which runs from "
                f"{self.start} to {self.stop}; choose an epoch between them"
            )
        segment_indices = np.maximum(np.searchsorted(self._starts, times, side="right") - 1, 0)
        states = np.empty((*times.shape, 6))
        for index in np.unique(segment_indices):
            segment, in_segment = self.segments[index], segment_indices == index
            inside = np.clip(times[in_segment], segment.knots[0], segment.knots[-1])
            found = segment(inside)
            # A time just outside the segment is reached by linear extrapolation.
            found[:, :3] += found[:, 3:] * (times[in_segment] - inside)[:, None]
            states[in_segment] = found
        return frames.convert(states, times, ("moon", "j2000"), (center, frame), self.ephemeris)

    def times(self, per_step: int = 1) -> Floats:
        """Times that resolve the motion, for plotting or searching: close together near a body.

        Parameters
        ----------
        per_step
            The number of equal parts into which each integration step or interpolation interval is
            divided.

        Returns
        -------
        numpy.ndarray
            Increasing TDB seconds past J2000, from `start` to `stop`.
        """
        return subdivide(np.unique(np.concatenate([s.knots for s in self.segments])), per_step)

    @cached_property
    def perilunes(self) -> Passages:
        """Every local minimum of the distance to the Moon, with its `tdb_s`, `states` and `radius_km`."""

        def radial_motion(times: Floats) -> Floats:
            states = self.states(times)
            return dot(states[..., :3], states[..., 3:])

        times = rising_zeros(radial_motion, self.times())
        return Passages(times, self.states(times))

    def _within(self, start: float, stop: float) -> "Trajectory":
        """The part of the trajectory between two times in TDB seconds."""
        inside = [s for s in self.segments if s.knots[-1] > start and s.knots[0] < stop]
        parts = (
            each.within(start, stop)
            if isinstance(each, DenseArc)
            else _ClippedSegment(each, (start, stop))
            for each in inside
        )
        return replace(
            self, segments=tuple(parts), _burns=tuple(parts_of(self._burns, start, stop))
        )

    @cached_property
    def _starts(self) -> Floats:
        return np.array([segment.knots[0] for segment in self.segments])
