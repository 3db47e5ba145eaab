"""The baseline: the long reference trajectory that a spacecraft follows, and its revolutions.

NRHO stands for near-rectilinear halo orbit, and CR3BP for the circular restricted three-body problem.
Epochs in arrays are TDB seconds past J2000.
"""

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
from perilune.orbits.anomalies import is_nrho
from perilune.orbits.passages import has_close_perilunes, passage_times, regular_xz_crossings
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.recognition import (
    RecognisedOrbit,
    has_two_lobes,
    is_clearly_one_lobed,
    recognise,
)
from perilune.orbits.shooting import TOLERANCE
from perilune.propagation.batch import propagate_batch
from perilune.propagation.roots import refine_zeros, rising_zeros
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Passages, Trajectory

NEAR_MOON_KM = 30_000.0  # a minimum of distance further out than this is no perilune of an NRHO

_GATEWAY_ORBIT = "9:2 southern L2 halo"
_SHORT_BASELINE_DAYS = 15.0  # a shorter trajectory may have no perilune and still be on an orbit
# The apolune's anomaly is found from the mean distance over this many perilunes.
_APOLUNE_SEARCH_PERILUNES = 25
_APOLUNE_SEARCH_STEP_DEG = 5.0  # This is the resolution of that search.
# The true anomaly wraps from 360° to 0° at perilune, so a root search must stay clear of it.
_AT_PERILUNE_DEG = 0.1  # an anomaly this near perilune is taken as the perilune itself
_BRACKET_MARGIN_S = 1.0  # any other is bracketed this far inside its revolution
_MAX_ANOMALY_ERROR_DEG = 1.0  # a change of sign with a larger error is a jump, and not a root


@dataclass(frozen=True, eq=False)
class Baseline:
    """A reference trajectory of many revolutions, and the force model that goes with it.

    `build_baseline` designs one, `load_baseline` reads one, and `Baseline(trajectory)` adopts any
    trajectory. Perilunes are numbered from 0, and revolution k runs from perilune k - 1 to perilune k.

    On an NRHO or a low lunar orbit, perilune and true anomaly have their usual meanings. On any
    other orbit, a perilune is the passage of the point where its CR3BP orbit is nearest to the Moon,
    once in each period. An anomaly is then 360° times the fraction of the time from one to the next.

    Attributes
    ----------
    trajectory
        The reference trajectory.
    model
        The force model with which studies propagate a spacecraft along it.
    name
        The name in summaries and messages, such as "9:2 southern L2 halo".
    patches
        The patch points from multiple shooting, or None if the trajectory was imported.
    max_gap_m
        The largest discontinuity in position at a patch point; 0 if there are no patch points.
    max_gap_mm_s
        The largest discontinuity in velocity at a patch point; 0 if there are no patch points.
    """

    trajectory: Trajectory
    model: EphemerisModel = field(default_factory=EphemerisModel)
    name: str = "imported baseline"
    patches: Passages | None = field(default=None, repr=False)
    max_gap_m: float = 0.0
    max_gap_mm_s: float = 0.0
    _: KW_ONLY
    # The CR3BP orbit from which the baseline was designed, or None if that is an NRHO or is unknown.
    _parent: PeriodicOrbit | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.patches is not None and self.name == _GATEWAY_ORBIT:
            object.__setattr__(self, "trajectory", replace(self.trajectory, _identity=GATEWAY))

    @property
    def _identity(self) -> Identity:
        """The object on the baseline: the Gateway on its own orbit, or the one that a file names."""
        return self.trajectory._identity or UNNAMED

    @classmethod
    def from_patches(
        cls,
        patches: Passages,
        model: EphemerisModel,
        name: str,
        parent: PeriodicOrbit | None = None,
    ) -> "Baseline":
        """Propagate each patch point to the next, and measure the discontinuities between the arcs."""
        times, states = patches.tdb_s, patches.states
        model.require(times[0], times[-1])
        arcs = propagate_batch(
            model,
            states[:-1],
            np.diff(times),
            start_times=times[:-1],
            dense=True,
            tolerance=TOLERANCE,
        )
        failed = arcs.status != Status.COMPLETED
        if np.any(failed):
            raise ComputationError(
                f"an arc of the baseline {Status(arcs.status[failed][0]).message}"
            )
        defects = arcs.states - states[1:]
        return cls(
            trajectory=Trajectory((arcs._joined(),), model.ephemeris),
            model=model,
            name=name,
            patches=patches,
            max_gap_m=float(norm(defects[:, :3]).max() * 1e3),
            max_gap_mm_s=float(norm(defects[:, 3:]).max() * 1e6),
            _parent=parent,
        )

    @cached_property
    def is_nrho(self) -> bool:
        """Whether each revolution has one close perilune and one full turn of the true anomaly.

        That holds for an NRHO, and also for an imported low lunar orbit.
        """
        if self._parent:
            return False
        if self._recognised:
            return is_nrho(self._recognised.orbit)
        return has_close_perilunes(self.trajectory) and not self._has_two_lobes

    @cached_property
    def _recognised(self) -> RecognisedOrbit | None:
        """The periodic orbit of an imported trajectory that is not clearly an NRHO or a low orbit."""
        if self._parent or self.patches or is_clearly_one_lobed(self.trajectory):
            return None
        return recognise(self.trajectory)

    @cached_property
    def _has_two_lobes(self) -> bool:
        """Whether an imported trajectory alternates between two apolunes, as a butterfly orbit does."""
        return self.patches is None and has_two_lobes(self.trajectory)

    def _passage_times(self) -> Floats:
        """The TDB seconds that divide the revolutions of an orbit that is not an NRHO."""
        if self._parent:
            return passage_times(self.trajectory, self._parent)
        if self._recognised:
            return passage_times(self.trajectory, *self._recognised)
        return np.zeros(0) if self._has_two_lobes else regular_xz_crossings(self.trajectory)

    @cached_property
    def perilunes(self) -> Passages:
        """The epochs and Moon-centred J2000 states of the perilunes that divide the revolutions."""
        if not self.is_nrho:
            times = self._passage_times()
            return Passages(times, self.trajectory.states(times))
        minima = self.trajectory.perilunes
        near = minima.radius_km < NEAR_MOON_KM
        return Passages(minima.tdb_s[near], minima.states[near])

    @cached_property
    def rotating_perilunes(self) -> Floats:
        """The perilune states (n, 6) in the Moon-centred Earth-Moon rotating frame, in km and km/s."""
        at, ephemeris = self.perilunes, self.trajectory.ephemeris
        return read_only(frames.from_j2000(at.states, "earth-moon-rotating", at.tdb_s, ephemeris))

    @property
    def revolutions(self) -> int:
        """The number of whole revolutions, from the first perilune to the last."""
        return max(len(self.perilunes) - 1, 0)

    @property
    def periods_days(self) -> Floats:
        """The duration (revolutions,) of each revolution, from perilune to perilune."""
        return np.diff(self.perilunes.tdb_s) / DAY_S

    def times_at_anomaly(self, degrees: float, revolutions: Ints) -> Floats:
        """The epochs at which the baseline has a given true anomaly.

        Parameters
        ----------
        degrees
            The osculating true anomaly about the Moon, from 0 to 360. If the orbit is not an NRHO,
            it is 360° times the fraction of the revolution's duration.
        revolutions
            An array (n,) of revolution numbers. Revolution 1 begins at perilune 0.

        Returns
        -------
        tdb_s
            The epoch (n,) in each of those revolutions, in TDB seconds past J2000.
        """
        if not self.is_nrho:
            return times_at_phase_angle(self.perilunes.tdb_s, degrees, revolutions)
        return anomaly_times(self.trajectory, self.perilunes.tdb_s, degrees, revolutions)

    def _anomalies_deg(self, times: Floats, states: Floats) -> Floats:
        """The anomalies of spacecraft that follow the baseline, from their J2000 states or epochs."""
        if self.is_nrho:
            return true_anomaly_deg(states, GM_MOON_KM3_S2)
        perilunes = self.perilunes.tdb_s
        return 360.0 * (np.interp(times, perilunes, np.arange(len(perilunes))) % 1.0)

    def _anomaly_crossings(self, path: Trajectory, degrees: float) -> Floats:
        """Every epoch at which a spacecraft that follows the baseline passes an anomaly."""
        if self.is_nrho:
            return anomaly_crossings(path, degrees)
        times = times_at_phase_angle(
            self.perilunes.tdb_s, degrees, np.arange(1, self.revolutions + 1)
        )
        return times[(times > path.start.tdb_s) & (times < path.stop.tdb_s)]

    @cached_property
    def _apolune_deg(self) -> float:
        """The anomaly at which the baseline is, on average, farthest from the Moon."""
        if self.is_nrho:
            return 180.0
        perilunes = self.perilunes.tdb_s[:_APOLUNE_SEARCH_PERILUNES]
        fractions = np.arange(_APOLUNE_SEARCH_STEP_DEG, 360.0, _APOLUNE_SEARCH_STEP_DEG) / 360.0
        times = perilunes[:-1, None] + np.diff(perilunes)[:, None] * fractions
        mean_radii = norm(self.trajectory.states(times)[..., :3]).mean(axis=0)
        return float(np.round(360.0 * fractions[np.argmax(mean_radii)]))

    def require_revolutions(self, count: int, purpose: str) -> None:
        """Raise `InputError` if there are fewer than `count` revolutions, which `purpose` needs."""
        if not self.revolutions:
            days = self.trajectory.stop.seconds_since(self.trajectory.start) / DAY_S
            if len(self.perilunes) or days < _SHORT_BASELINE_DAYS:
                raise InputError(
                    f"the baseline is too short: its {days:.3g} days hold no whole revolution, and "
                    f"{purpose} needs {count}; use a longer one"
                )
            raise InputError(
                "the baseline does not follow a repeating orbit of the Earth-Moon system; "
                "check that it is the right file"
            )
        if self.revolutions < count:
            raise InputError(
                f"the baseline has {self.revolutions} revolutions, but {purpose} needs {count}; "
                "ask for fewer, or use a longer baseline"
            )


def times_at_phase_angle(
    perilunes_tdb_s: Floats, degrees: Floats | float, revolutions: Ints | int
) -> Floats:
    """The epochs that lie `degrees`/360 of the way through revolutions, in time."""
    starts, ends = perilunes_tdb_s[revolutions - 1], perilunes_tdb_s[revolutions]
    return starts + (ends - starts) * degrees / 360.0


def anomaly_times(
    path: Trajectory, perilunes_tdb_s: Floats, degrees: float, revolutions: Ints
) -> Floats:
    """The epoch of a true anomaly in each of some revolutions. Revolution 1 begins at perilune 0."""
    starts, ends = perilunes_tdb_s[revolutions - 1], perilunes_tdb_s[revolutions]
    if not _AT_PERILUNE_DEG < degrees < 360.0 - _AT_PERILUNE_DEG:
        return starts if degrees < 180.0 else ends

    def error_deg(times: Floats) -> Floats:
        return true_anomaly_deg(path.states(times), GM_MOON_KM3_S2) - degrees

    return refine_zeros(error_deg, starts + _BRACKET_MARGIN_S, ends - _BRACKET_MARGIN_S)


def anomaly_crossings(path: Trajectory, degrees: float) -> Floats:
    """Every epoch at which a trajectory passes a true anomaly. It need not hold whole revolutions."""

    def error_deg(times: Floats) -> Floats:
        anomalies = true_anomaly_deg(path.states(times), GM_MOON_KM3_S2)
        return (anomalies - degrees + 180.0) % 360.0 - 180.0

    times = rising_zeros(error_deg, path.times())
    # The error also changes sign where a burn makes it wrap through ±180°.
    return times[np.abs(error_deg(times)) < _MAX_ANOMALY_ERROR_DEG]
