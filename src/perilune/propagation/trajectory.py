"""A spacecraft's path in the real Earth-Moon system, whether propagated or read from a file."""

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

_ROUNDING_S = 1e-3  # an epoch printed to the millisecond still names the end of a trajectory
_FILE_ROUNDING_S = 8e-7  # an epoch printed to the microsecond, and read back as a double


class Segment(Protocol):
    """A flight without an impulse, as Moon-centred J2000 states."""

    @property
    def knots(self) -> Floats:
        """Increasing TDB seconds from start to stop, close enough to resolve the motion."""

    def __call__(self, times: ArrayLike) -> Floats: ...


class _Part(NamedTuple):
    whole: Segment
    span: tuple[float, float]

    @property
    def knots(self) -> Floats:
        return np.unique(np.clip(self.whole.knots, *self.span))

    def __call__(self, times: ArrayLike) -> Floats:
        return self.whole(times)


@dataclass(frozen=True, eq=False)
class Passages:
    """Times in TDB seconds, and the Moon-centred J2000 states (n, 6) at them."""

    tdb_s: Floats
    states: Floats

    def __post_init__(self) -> None:
        make_read_only(self)  # a trajectory keeps its passages, and every study of it shares them

    @property
    def radius_km(self) -> Floats:
        return norm(self.states[:, :3])

    def __len__(self) -> int:
        return len(self.tdb_s)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Segments in order of time, with a burn wherever two meet. At a burn, the later one holds.

    `status` says how a propagation ended, for example in `Status.MOON_IMPACT`.
    """

    segments: tuple[Segment, ...] = field(repr=False)
    ephemeris: Ephemeris = field(repr=False)
    status: Status = Status.COMPLETED
    _model: EphemerisModel | None = field(default=None, repr=False)  # that made it, if known
    _burns: tuple[Burn, ...] = field(default=(), repr=False)  # that it holds, as far as known
    _identity: Identity | None = field(default=None, repr=False)  # of the object, if known

    @property
    def start(self) -> Epoch:
        return Epoch(self.segments[0].knots[0])

    @property
    def stop(self) -> Epoch:
        return Epoch(self.segments[-1].knots[-1])

    def __repr__(self) -> str:
        return f"<Trajectory from {self.start} to {self.stop}, {len(self.segments)} segment(s)>"

    def state_at(
        self, epoch: Epoch | str, center: Center = "moon", frame: Frame = "j2000"
    ) -> State:
        """With a warning, if it is from a file that leaves the state at that instant in doubt.

        At an impulse, or within a file's rounding of one, it is the state after the impulse.
        """
        time = Epoch.parse(epoch).tdb_s
        number = max(int(np.searchsorted(self._starts, time + _FILE_ROUNDING_S, "right")) - 1, 0)
        segment = self.segments[number]
        if number and time < self._starts[number]:
            epoch = Epoch(time := self._starts[number])
        if (doubt := getattr(segment, "doubt", None)) and (reason := doubt(time)):
            warn(reason)
        return State(epoch, self.states(time, center, frame), center, frame)._of(self._identity)

    def states(self, tdb_s: ArrayLike, center: Center = "moon", frame: Frame = "j2000") -> Floats:
        """States (..., 6) in km and km/s at TDB seconds past J2000."""
        times = np.asarray(tdb_s, dtype=float)
        first, last = self._starts[0], self.segments[-1].knots[-1]
        outside = ~((times >= first - _ROUNDING_S) & (times <= last + _ROUNDING_S))
        if outside.any():
            raise InputError(
                f"{Epoch(times[outside].flat[0])} is outside the trajectory, which runs from "
                f"{self.start} to {self.stop}; choose an epoch between them"
            )
        owner = np.maximum(np.searchsorted(self._starts, times, side="right") - 1, 0)
        states = np.empty((*times.shape, 6))
        for index in np.unique(owner):
            segment, mine = self.segments[index], owner == index
            inside = np.clip(times[mine], segment.knots[0], segment.knots[-1])
            found = segment(inside)
            found[:, :3] += found[:, 3:] * (times[mine] - inside)[:, None]
            states[mine] = found
        return frames.convert(states, times, ("moon", "j2000"), (center, frame), self.ephemeris)

    def times(self, per_step: int = 1) -> Floats:
        """TDB seconds that resolve the motion: dense near a body, sparse far from one."""
        return subdivide(np.unique(np.concatenate([s.knots for s in self.segments])), per_step)

    @cached_property
    def perilunes(self) -> Passages:
        """Every local minimum of the distance to the Moon."""

        def receding(times: Floats) -> Floats:
            states = self.states(times)
            return dot(states[..., :3], states[..., 3:])

        times = rising_zeros(receding, self.times())
        return Passages(times, self.states(times))

    def _within(self, start: float, stop: float) -> "Trajectory":
        inside = [s for s in self.segments if s.knots[-1] > start and s.knots[0] < stop]
        parts = (
            each.within(start, stop) if isinstance(each, DenseArc) else _Part(each, (start, stop))
            for each in inside
        )
        return replace(
            self, segments=tuple(parts), _burns=tuple(parts_of(self._burns, start, stop))
        )

    @cached_property
    def _starts(self) -> Floats:
        return np.array([segment.knots[0] for segment in self.segments])
