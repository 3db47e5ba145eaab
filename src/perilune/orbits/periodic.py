"""One periodic orbit of the CR3BP: its states, its stability, its manifolds and points on it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from perilune.arrays import Floats, norm
from perilune.dynamics.cr3bp import CR3BP
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.elements import true_anomaly_deg
from perilune.errors import InputError
from perilune.orbits.continuation import TOLERANCE
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Apoapsis, Periapsis, TrueAnomaly
from perilune.propagation.result import BatchResult

# These four tolerances absorb integration and rounding error.
_EQUAL_RADII_TOLERANCE = 1e-8  # relative; perilunes that agree this well are mirror images
_UNIT_CIRCLE_TOLERANCE = 1e-12  # an eigenvalue whose modulus is this near 1 is on the unit circle
_STABLE_INDEX_TOLERANCE = 1e-9  # an orbit whose stability index is this near 1 has no manifolds
_STABILITY_TEST_TOLERANCE = 1e-7  # keeps an orbit on the boundary of stability on the stable side
_KEPLER_TABLE_POINTS = 3601  # Kepler's equation is inverted from a table with a point every 0.1°


@dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """A periodic orbit of the circular restricted three-body problem (CR3BP).

    `Family.find` and `correct_orbit` return one. States are nondimensional, in the barycentric
    rotating frame, and times are nondimensional and counted from `state`.

    Attributes
    ----------
    state
        The initial state (6,). For a member of a symmetric family it is where the orbit crosses the
        x-z plane or the x axis at right angles.
    period
        The nondimensional period, in which 2π is one revolution of the two bodies.
    model
        The three-body system.
    """

    state: Floats
    period: float
    model: CR3BP = field(repr=False)

    @property
    def period_days(self) -> float:
        """The period in days."""
        return self.period * self.model.time_unit_s / DAY_S

    @property
    def jacobi(self) -> float:
        """The Jacobi constant, which is nondimensional and falls as the energy rises."""
        return float(self.model.jacobi(self.state))

    @property
    def perilune_radius_km(self) -> float:
        """The least distance from the Moon's centre."""
        return float(self._apses[1].min()) * self.model.length_unit_km

    @property
    def apolune_radius_km(self) -> float:
        """The greatest distance from the Moon's centre."""
        return float(self._apses[1].max()) * self.model.length_unit_km

    @property
    def perilune_time(self) -> float:
        """The nondimensional time of the lowest perilune, or of the first if two are equally low."""
        times, radii = self._apses
        return float(times[np.argmax(radii <= radii.min() * (1.0 + _EQUAL_RADII_TOLERANCE))])

    @property
    def monodromy(self) -> Floats:
        """The monodromy matrix (6, 6): the state transition matrix over one period from `state`."""
        return self._one_period.stm[0]

    @property
    def eigenvalues(self) -> NDArray[np.complex128]:
        """The eigenvalues (6,) of the monodromy matrix, as three pairs λ, 1/λ.

        The eigenvalue of largest modulus comes first, and the trivial pair 1, 1 comes last.
        """
        sums = eigenvalue_pair_sums(self.monodromy)
        roots = sums / 2.0 + np.sqrt(sums * sums / 4.0 - 1.0)
        roots = np.where(np.abs(roots) < 1.0 - _UNIT_CIRCLE_TOLERANCE, 1.0 / roots, roots)
        first, second = roots[np.argsort(-np.abs(roots), kind="stable")]
        return np.array([first, 1.0 / first, second, 1.0 / second, 1.0, 1.0])

    @property
    def stability_index(self) -> float:
        """(|λ| + 1/|λ|)/2 for the largest eigenvalue λ. It is 1 if the orbit is linearly stable."""
        largest = abs(self.eigenvalues[0])
        return float(0.5 * (largest + 1.0 / largest))

    def states(self, times: ArrayLike) -> Floats:
        """The states at any times.

        Parameters
        ----------
        times
            Nondimensional times since `state`, of any shape. They are taken modulo the period.

        Returns
        -------
        states
            Nondimensional states (..., 6) in the barycentric rotating frame.
        """
        return self._one_period.arc(0)(np.mod(times, self.period))

    def times(self) -> Floats:
        """The integrator's step times over one period, which are dense where the motion is fast.

        Returns
        -------
        times
            Nondimensional times (n,) from 0 to `period`.
        """
        return self._one_period.arc(0).knots

    def locate(
        self,
        *,
        true_anomaly_deg: float | None = None,
        eccentric_anomaly_deg: float | None = None,
        hours_past_perilune: float | None = None,
    ) -> float:
        """The time of a point on the orbit, which is specified in exactly one of three ways.

        Parameters
        ----------
        true_anomaly_deg
            The osculating true anomaly about the Moon, from the inertial velocity. Its first
            occurrence after perilune is taken.
        eccentric_anomaly_deg
            The angle E in Kepler's equation, 2π t/T = E - e sin E. Here t is the time past perilune,
            T is the period, and e = (ra - rp)/(ra + rp) from the apolune and perilune radii.
        hours_past_perilune
            The time since the lowest perilune.

        Returns
        -------
        time
            The nondimensional time since `state`, within one period. `states` accepts it.

        Raises
        ------
        InputError
            If not exactly one finite value is given, or if the orbit never has that true anomaly.
        """
        choices = (true_anomaly_deg, eccentric_anomaly_deg, hours_past_perilune)
        given = [value for value in choices if value is not None]
        if len(given) != 1 or not math.isfinite(given[0]):
            raise InputError(
                "a point on the orbit needs exactly one finite value; give its true anomaly, its "
                "eccentric anomaly or its hours past perilune"
            )
        if true_anomaly_deg is not None:
            since = self._time_to_anomaly(true_anomaly_deg)
        elif eccentric_anomaly_deg is not None:
            angle = math.radians(eccentric_anomaly_deg)
            since = (angle - self._eccentricity * math.sin(angle)) * self.period / math.tau
        else:
            since = given[0] * HOUR_S / self.model.time_unit_s
        return (self.perilune_time + since) % self.period

    def anomalies(self, times: Floats) -> dict[str, Floats]:
        """Where the orbit is at given times, in the three measures that `locate` defines.

        Parameters
        ----------
        times
            Nondimensional times since `state`, of any shape.

        Returns
        -------
        anomalies
            Arrays shaped like `times`: the true anomaly "ta_deg", the eccentric anomaly "ea_deg" and
            the time past perilune "hours".
        """
        since = np.mod(times - self.perilune_time, self.period)
        eccentric = np.linspace(0.0, math.tau, _KEPLER_TABLE_POINTS)
        mean = eccentric - self._eccentricity * np.sin(eccentric)
        return {
            "ta_deg": true_anomaly_deg(self.model.about_moon(self.states(times)), self.model.mu),
            "ea_deg": np.degrees(np.interp(math.tau * since / self.period, mean, eccentric)),
            "hours": since * self.model.time_unit_s / HOUR_S,
        }

    @property
    def _eccentricity(self) -> float:
        far, near = self.apolune_radius_km, self.perilune_radius_km
        return (far - near) / (far + near)

    def manifold(
        self, kind: Literal["unstable", "stable"], count: int = 40, offset_km: float = 50.0
    ) -> Floats:
        """Initial states of trajectories on the orbit's unstable or stable invariant manifold.

        Each is x(t) ± ε Φ(t, 0) v, where v is the monodromy matrix's eigenvector for the largest or
        the smallest eigenvalue, and Φ is the state transition matrix. Propagate the unstable states
        forwards in time, and the stable states backwards.

        Parameters
        ----------
        kind
            Which manifold: "unstable" or "stable".
        count
            The number of points on the orbit, which are evenly spaced in time.
        offset_km
            The distance of each state from its point on the orbit, which sets ε.

        Returns
        -------
        states
            Nondimensional states (2, count, 6) in the barycentric rotating frame. The first axis
            holds the two halves of the manifold, + and -.

        Raises
        ------
        InputError
            If the orbit is linearly stable, or if an argument is out of range.
        """
        if kind not in ("unstable", "stable") or count < 1 or not offset_km > 0.0:
            raise InputError(
                "a manifold's kind must be 'unstable' or 'stable', and its count and offset_km "
                "must be positive"
            )
        if self.stability_index < 1.0 + _STABLE_INDEX_TOLERANCE:
            raise InputError("this orbit is stable and has no manifolds; choose an unstable one")
        values, vectors = np.linalg.eig(self.monodromy)
        wanted = self.eigenvalues[0 if kind == "unstable" else 1]
        direction = vectors[:, np.argmin(np.abs(values - wanted))].real
        times = np.arange(count) * self.period / count
        # The stable eigenvector is propagated backwards, in which direction it grows. Forwards, the
        # rounding error in the unstable mode would swamp it.
        durations = times - self.period if kind == "stable" else times
        on_orbit = self._propagate(np.tile(self.state, (count, 1)), durations)
        offsets = on_orbit.stm @ (direction * np.copysign(1.0, direction[0]))
        offsets *= (offset_km / self.model.length_unit_km / norm(offsets[:, :3]))[:, None]
        return np.stack([on_orbit.states + offsets, on_orbit.states - offsets])

    def _time_to_anomaly(self, degrees: float) -> float:
        if degrees % 360.0 == 0.0:
            return 0.0
        start = self.states(self.perilune_time)
        event = TrueAnomaly(degrees, stop_at=1)
        propagated = propagate_batch(
            self.model, start, self.period, events=[event], impacts=False, tolerance=TOLERANCE
        )
        if propagated.stopped_by[0] < 0:
            raise InputError(
                f"this orbit never has an osculating true anomaly of {degrees}°; give the point in "
                "hours past perilune instead"
            )
        return float(propagated.elapsed[0])

    def _propagate(self, states: Floats, durations: ArrayLike, dense: bool = False) -> BatchResult:
        return propagate_batch(
            self.model,
            states,
            durations,
            events=(Periapsis(), Apoapsis()),
            stm=True,
            dense=dense,
            impacts=False,
            tolerance=TOLERANCE,
            workers=1,
        )

    @cached_property
    def _one_period(self) -> BatchResult:
        return self._propagate(self.state, self.period, dense=True)

    @cached_property
    def _apses(self) -> tuple[Floats, Floats]:
        """The times and lunar distances of the apses, and of the initial state, which may be one."""
        hits = self._one_period.hits
        states = self.model.about_moon(np.vstack([self.state, hits.states]))
        return np.append(0.0, hits.times), norm(states[:, :3])


def eigenvalue_pair_sums(monodromy: Floats) -> NDArray[np.complex128]:
    """The sums s = λ + 1/λ (2,) of the two nontrivial pairs of eigenvalues of a monodromy matrix M.

    They solve s₁ + s₂ = tr M - 2 and s₁² + s₂² = tr M² + 2. Traces avoid the numerical noise that
    an eigenvalue solver has near the double eigenvalue at 1.
    """
    total = np.trace(monodromy) - 2.0
    squares = np.trace(monodromy @ monodromy) + 2.0
    difference = np.sqrt(complex(2.0 * squares - total * total))
    return np.array([total + difference, total - difference]) / 2.0


def instability(monodromy: Floats) -> float:
    """A continuous function of a monodromy matrix that is negative if the orbit is linearly stable.

    An orbit is stable if both of its `eigenvalue_pair_sums` are real and within ±2. That holds when
    none of (2 - s₁)(2 - s₂), (2 + s₁)(2 + s₂), (s₁ - s₂)² and 16 - (s₁ + s₂)² is negative. These are
    polynomials in the traces, so they stay accurate where s₁ and s₂ meet.
    """
    sums = eigenvalue_pair_sums(monodromy)
    tests = [np.prod(2 - sums), np.prod(2 + sums), np.diff(sums)[0] ** 2, 16 - sums.sum() ** 2]
    return -float(np.real(tests).min()) - _STABILITY_TEST_TOLERANCE
