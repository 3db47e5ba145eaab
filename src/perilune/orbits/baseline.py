"""The reference trajectory that studies fly along."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import numpy as np

from perilune.arrays import Floats, Ints, norm, read_only
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2
from perilune.environment.elements import true_anomaly_deg
from perilune.environment.identity import GATEWAY, UNNAMED, Identity
from perilune.errors import ComputationError, InputError
from perilune.orbits.passages import has_close_perilunes, passage_times, plane_crossings
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.places import is_nrho
from perilune.orbits.recognition import Recognised, has_two_lobes, is_plainly_one_lobed, recognise
from perilune.orbits.shooting import TOLERANCE
from perilune.propagation.batch import propagate_batch
from perilune.propagation.roots import refine_zeros, rising_zeros
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Passages, Trajectory

NEAR_MOON_KM = 30_000.0  # a minimum of distance further out than this is no perilune of an NRHO
_GATEWAY_ORBIT = "9:2 southern L2 halo"


@dataclass(frozen=True, eq=False)
class Baseline:
    """A trajectory of many revolutions, and the force model in which to fly it.

    Its perilunes are numbered from 0, and revolution `k` runs from perilune `k - 1` to `k`.
    `patches` define a baseline that was converged here; one taken from elsewhere has none.

    On an orbit that is no NRHO, `perilunes` are its passages of one place, the nearest to the Moon,
    and an anomaly is the share of the time from one to the next, times 360°.
    """

    trajectory: Trajectory
    model: EphemerisModel = field(default_factory=EphemerisModel)
    name: str = "imported baseline"
    patches: Passages | None = field(default=None, repr=False)
    max_gap_m: float = 0.0
    max_gap_mm_s: float = 0.0
    _: KW_ONLY
    _parent: PeriodicOrbit | None = field(default=None, repr=False)  # given only if it is no NRHO

    def __post_init__(self) -> None:
        if self.patches is not None and self.name == _GATEWAY_ORBIT:
            object.__setattr__(self, "trajectory", replace(self.trajectory, _identity=GATEWAY))

    @property
    def _identity(self) -> Identity:
        """Of the object that flies it: the Gateway on its own orbit, or the one that its file names."""
        return self.trajectory._identity or UNNAMED

    @classmethod
    def from_patches(
        cls,
        patches: Passages,
        model: EphemerisModel,
        name: str,
        parent: PeriodicOrbit | None = None,
    ) -> "Baseline":
        """Fly each patch to the next, and measure how well they meet."""
        times, states = patches.tdb_s, patches.states
        model.require(times[0], times[-1])
        flown = propagate_batch(
            model,
            states[:-1],
            np.diff(times),
            start_times=times[:-1],
            dense=True,
            tolerance=TOLERANCE,
        )
        if np.any(failed := flown.status != Status.COMPLETED):
            raise ComputationError(
                f"an arc of the baseline {Status(flown.status[failed][0]).message}"
            )
        path = flown._joined()
        jumps = flown.states - states[1:]
        gaps = float(norm(jumps[:, :3]).max() * 1e3), float(norm(jumps[:, 3:]).max() * 1e6)
        return cls(
            Trajectory((path,), model.ephemeris), model, name, patches, *gaps, _parent=parent
        )

    @cached_property
    def is_nrho(self) -> bool:
        """Each revolution has one close perilune, and the true anomaly goes round once."""
        if self._parent:
            return False
        if self._recognised:
            return is_nrho(self._recognised.orbit)
        return has_close_perilunes(self.trajectory) and not self._has_two_lobes

    @cached_property
    def _recognised(self) -> Recognised | None:
        """The periodic orbit of an imported trajectory, unless that is plainly an NRHO or low."""
        if self._parent or self.patches or is_plainly_one_lobed(self.trajectory):
            return None
        return recognise(self.trajectory)

    @cached_property
    def _has_two_lobes(self) -> bool:
        return self.patches is None and has_two_lobes(self.trajectory)

    def _passage_times(self) -> Floats:
        if self._parent:
            return passage_times(self.trajectory, self._parent)
        if self._recognised:
            return passage_times(self.trajectory, *self._recognised)
        return np.zeros(0) if self._has_two_lobes else plane_crossings(self.trajectory)

    @cached_property
    def perilunes(self) -> Passages:
        if not self.is_nrho:
            times = self._passage_times()
            return Passages(times, self.trajectory.states(times))
        every = self.trajectory.perilunes
        near = every.radius_km < NEAR_MOON_KM
        return Passages(every.tdb_s[near], every.states[near])

    @cached_property
    def rotating_perilunes(self) -> Floats:
        """The perilune states (n, 6) in the Moon-centred Earth-Moon rotating frame."""
        at, ephemeris = self.perilunes, self.trajectory.ephemeris
        return read_only(frames.from_j2000(at.states, "earth-moon-rotating", at.tdb_s, ephemeris))

    @property
    def revolutions(self) -> int:
        return max(len(self.perilunes) - 1, 0)

    @property
    def periods_days(self) -> Floats:
        return np.diff(self.perilunes.tdb_s) / DAY_S

    def times_at_anomaly(self, degrees: float, revolutions: Ints) -> Floats:
        """When the true anomaly has this value in each of the revolutions."""
        if not self.is_nrho:
            return share_times(self.perilunes.tdb_s, degrees, revolutions)
        return anomaly_times(self.trajectory, self.perilunes.tdb_s, degrees, revolutions)

    def _anomalies_deg(self, times: Floats, states: Floats) -> Floats:
        """Of spacecraft that follow it."""
        if self.is_nrho:
            return true_anomaly_deg(states, GM_MOON_KM3_S2)
        marks = self.perilunes.tdb_s
        return 360.0 * (np.interp(times, marks, np.arange(len(marks))) % 1.0)

    def _anomaly_crossings(self, path: Trajectory, degrees: float) -> Floats:
        """Every time at which a spacecraft that follows it passes an anomaly."""
        if self.is_nrho:
            return anomaly_crossings(path, degrees)
        times = share_times(self.perilunes.tdb_s, degrees, np.arange(1, self.revolutions + 1))
        return times[(times > path.start.tdb_s) & (times < path.stop.tdb_s)]

    @cached_property
    def _apolune_deg(self) -> float:
        if self.is_nrho:
            return 180.0
        marks, shares = self.perilunes.tdb_s[:25], np.arange(5.0, 360.0, 5.0) / 360.0
        states = self.trajectory.states(marks[:-1, None] + np.diff(marks)[:, None] * shares)
        return float(np.round(360.0 * shares[np.argmax(norm(states[..., :3]).mean(axis=0))]))

    def require_revolutions(self, count: int, purpose: str) -> None:
        if not self.revolutions:
            days = self.trajectory.stop.seconds_since(self.trajectory.start) / DAY_S
            raise InputError(
                f"the baseline is too short: its {days:.3g} days hold no whole revolution, and {purpose} "
                f"needs {count}; use a longer one"
                if len(self.perilunes) or days < 15.0
                else "the baseline does not go round an orbit of the Earth-Moon system; "
                "check that it is the right file"
            )
        if self.revolutions < count:
            raise InputError(
                f"the baseline has {self.revolutions} revolutions, but {purpose} needs {count}; "
                "ask for fewer, or use a longer baseline"
            )


def share_times(marks_tdb_s: Floats, degrees: Floats | float, revolutions: Ints | int) -> Floats:
    opens, closes = marks_tdb_s[revolutions - 1], marks_tdb_s[revolutions]
    return opens + (closes - opens) * degrees / 360.0


def anomaly_times(
    path: Trajectory, perilunes_tdb_s: Floats, degrees: float, revolutions: Ints
) -> Floats:
    """When a path with these perilunes, numbered from 0, has a true anomaly in each revolution."""
    opens, closes = perilunes_tdb_s[revolutions - 1], perilunes_tdb_s[revolutions]
    if not 0.1 < degrees < 359.9:
        return opens if degrees < 180.0 else closes

    def past(times: Floats) -> Floats:
        return true_anomaly_deg(path.states(times), GM_MOON_KM3_S2) - degrees

    return refine_zeros(past, opens + 1.0, closes - 1.0)


def anomaly_crossings(path: Trajectory, degrees: float) -> Floats:
    """Every time at which any path, of whole revolutions or not, passes a true anomaly."""

    def past(times: Floats) -> Floats:
        return (
            true_anomaly_deg(path.states(times), GM_MOON_KM3_S2) - degrees + 180.0
        ) % 360.0 - 180.0

    times = rising_zeros(past, path.times())
    return times[np.abs(past(times)) < 1.0]  # a burn can also carry the anomaly across the far side
