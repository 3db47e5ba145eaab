"""A library of spirals into the science orbit, for the dates and the mass of one arrival.

The spirals are propagated backwards from the science orbit, but only as far out as they are still
near-Keplerian. Their apolunes are the patch points at which a trajectory from the arrival can be
joined to them, and are looked up in a k-d tree.

The science orbit is the lunar orbit in which a capture ends. An arrival is a spacecraft's approach to the
Moon, before any capture thrust. Epochs are TDB seconds past J2000. A powered state, (10,), is a
Moon-centred J2000 position and velocity in km and km/s, a mass in kg, and a thrust direction in
velocity-normal-conormal axes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints, cross, norm, unit
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.environment.constants import DAY_S
from perilune.environment.constants import GM_MOON_KM3_S2 as GM
from perilune.errors import ComputationError
from perilune.orbits.conics import semi_major_axis_km
from perilune.propagation.batch import propagate_batch
from perilune.propagation.dense import DenseArc
from perilune.propagation.events import Apoapsis, Event, SphereCrossing
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.studies.capture.science_orbit import ScienceOrbit
from perilune.studies.capture.spirals import ANTI_VELOCITY
from perilune.targeting.sampling import directions, quasi_random

_SEARCH_TOLERANCE = 1e-8  # of the integrator; loose, since a patch point is only approximate
_GUESS_TOLERANCE = _SEARCH_TOLERANCE / 100.0  # for the one spiral that becomes an initial guess

# The range of semi-major axis in which a patch point may lie.
_MIN_PATCH_AXIS_KM = 9_000.0  # a smaller orbit is too costly to turn
_MAX_PATCH_AXIS_KM = 24_000.0  # a larger orbit is too strongly perturbed by the Earth
_RECORD_FROM_KM = 1.5 * _MIN_PATCH_AXIS_KM  # apolunes are recorded once a spiral passes this radius
_RECORD_UNTIL_KM = 2.0 * _MAX_PATCH_AXIS_KM  # no orbit within the range has a higher apolune
_MIN_RADIUS_OVER_APOLUNE = 1.1  # recording starts outside the science orbit, even a large one
_MAX_APOLUNES = 60  # bounds the work and the memory for each spiral

_SPIRALS = 3000  # more give nearer patch points, and take longer
_MAX_STEERING_BIAS = 0.35  # the sine of the angle from anti-velocity; it gives more varied orbits
# A spiral is abandoned when its Δv reaches this multiple of the circular speed at the science orbit's
# perilune, or when it has burnt this share of the mass.
_MAX_DV_OVER_CIRCULAR_SPEED = 1.5
_MAX_MASS_SHARE = 0.5

# A few pilot spirals measure how long the descent from the patch points takes.
_PILOTS = 64  # enough for a median
_PILOT_SPAN_S = 27.0 * DAY_S  # their end epochs cover a month of Earth-Moon geometry
# The pilot spirals stop at this radius, which is typical of a patch point.
_PILOT_RADIUS_KM = 2.0 * _MIN_PATCH_AXIS_KM

# An arrival needs some time to reach a patch point. The spirals cover a window of such delays, whose
# start and length each have a time and a Δv below. The time to apply the Δv is used if it is longer.
_MIN_DELAY_S = 5.0 * DAY_S
_MIN_DELAY_KM_S = 0.05
_WINDOW_S = 40.0 * DAY_S
_WINDOW_KM_S = 0.5

_MISMATCH_M_S_PER_DAY = 6.0  # weighs a difference of epoch against one of orbit
_MAX_MISMATCH_M_S = 400.0  # a farther patch point is useless, and the bound speeds up the look-up
_LOOKUP_SLACK = 0.5  # for speed, the neighbour found may be 50% farther than the nearest


@dataclass(frozen=True, eq=False)
class TargetSpirals:
    """Spirals that end in the science orbit, and their apolunes that can serve as patch points."""

    engine: PoweredModel
    end_tdb_s: Floats  # (spirals,): when each reaches the science orbit
    end_states: Floats  # (spirals, 10): its powered state there
    spiral: Ints  # (apolunes,): the spiral on which each apolune lies
    apolune_tdb_s: Floats  # (apolunes,)
    apolune_states: Floats  # (apolunes, 10)

    @classmethod
    def of(
        cls,
        engine: PoweredModel,
        orbit: ScienceOrbit,
        *,
        start: float,
        mass_kg: float,
        steering_cone_sine: float,
        workers: int | None,
    ) -> "TargetSpirals":
        """The spirals for a spacecraft of this mass that thrusts from about the epoch `start` on.

        Each spiral has a quasi-random end epoch, node and true anomaly. Its thrust has a constant
        direction in a cone about anti-velocity, which is no wider than `steering_cone_sine` allows.
        """
        acceleration_km_s2 = engine.thrust_n / mass_kg / 1e3
        longest_s = min(
            _MAX_DV_OVER_CIRCULAR_SPEED * np.sqrt(GM / orbit.perilune_km) / acceleration_km_s2,
            engine.burn_time_s(_MAX_MASS_SHARE * mass_kg),
        )
        apolune_km = 2.0 * orbit.semi_major_axis_km - orbit.perilune_km

        def spirals(
            times: Floats, radius_km: float
        ) -> tuple[Floats, BatchResult, BatchResult, Ints]:
            """The end states, the parts inside and outside a radius, and which spirals reach it."""
            samples = quasi_random(len(times), 6)[:, 1:]
            bias = min(steering_cone_sine, _MAX_STEERING_BIAS) * samples[:, 4]
            steering = directions(samples[:, 2:4], np.array(ANTI_VELOCITY), bias)
            masses = mass_kg - engine.flow_kg_s * np.minimum(times - start, longest_s)
            states = orbit.states(times, *(360.0 * samples[:, :2].T))
            ends = powered_states(states, masses, steering)
            sphere = SphereCrossing(
                max(radius_km, _MIN_RADIUS_OVER_APOLUNE * apolune_km), stop_at=1
            )
            inner = _propagate_back(engine, times, ends, longest_s, [sphere], workers)
            rows = np.flatnonzero(inner.status == Status.EVENT.value)
            events = [Apoapsis(stop_at=_MAX_APOLUNES), SphereCrossing(_RECORD_UNTIL_KM, stop_at=1)]
            outer = _propagate_back(
                engine, inner.times[rows], inner.states[rows], longest_s, events, workers
            )
            return ends, inner, outer, rows

        # The Δv of a slow spiral is about the circular speed of the orbit that it ends in.
        rough_end = start + np.sqrt(GM / orbit.semi_major_axis_km) / acceleration_km_s2
        pilot_times = rough_end + np.linspace(0.0, _PILOT_SPAN_S, _PILOTS)
        _, inner, _, rows = spirals(pilot_times, _PILOT_RADIUS_KM)
        if not rows.size:
            raise ComputationError(
                "no spiral leads to the science orbit without hitting the Moon; raise the science "
                "orbit's perilune with --semi-major-axis-km or --eccentricity"
            )
        descent_s = -np.median(inner.elapsed[rows])
        delay_s = max(_MIN_DELAY_KM_S / acceleration_km_s2, _MIN_DELAY_S)
        window_s = max(_WINDOW_KM_S / acceleration_km_s2, _WINDOW_S)
        times = start + descent_s + delay_s + window_s * quasi_random(_SPIRALS, 6)[:, 0]
        engine.require(start, times.max())
        ends, _, outer, rows = spirals(times, _RECORD_FROM_KM)
        hits = outer.hits
        kept = (hits.event == 0) & can_be_patched(hits.states)
        return cls(
            engine=engine,
            end_tdb_s=times,
            end_states=ends,
            spiral=rows[hits.case[kept]],
            apolune_tdb_s=hits.times[kept],
            apolune_states=hits.states[kept],
        )

    def nearest(self, times: Floats, states: Floats) -> tuple[Floats, Ints]:
        """For each given apolune, its mismatch in m/s from the nearest of these, and that one's index.

        The mismatch is roughly the Δv between the two orbits, and is infinite if none is near. The index
        is then out of range.
        """
        return self._tree.query(
            _orbit_coordinates_m_s(times, states),
            eps=_LOOKUP_SLACK,
            distance_upper_bound=_MAX_MISMATCH_M_S,
        )

    def arc(self, apolune: int) -> DenseArc:
        """The powered trajectory from one of the apolunes to the science orbit."""
        spiral = self.spiral[apolune]
        end = self.end_tdb_s[spiral]
        return propagate_batch(
            self.engine,
            self.end_states[spiral],
            self.apolune_tdb_s[apolune] - end,
            start_times=end,
            dense=True,
            tolerance=_GUESS_TOLERANCE,
        ).arc(0)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(_orbit_coordinates_m_s(self.apolune_tdb_s, self.apolune_states))


def can_be_patched(states: Floats) -> Any:
    """Whether each state is in the outer half of an orbit whose size suits a patch point."""
    axis = semi_major_axis_km(states)
    return (axis > _MIN_PATCH_AXIS_KM) & (axis < _MAX_PATCH_AXIS_KM) & (norm(states[:, :3]) > axis)


def _orbit_coordinates_m_s(times: Floats, states: Floats) -> Floats:
    """Coordinates of apolunes, (n, 8), in which a distance approximates the Δv between two orbits.

    They are h / r, ½ v e, v and the weighted epoch, where h is the angular momentum vector, e is the
    eccentricity vector and v = √(GM / a).
    """
    position, velocity = states[:, :3], states[:, 3:6]
    speed = np.sqrt(GM / semi_major_axis_km(states))[:, None]
    momentum = cross(position, velocity)
    eccentricity = cross(velocity, momentum) / GM - unit(position)
    orbit = 1e3 * np.hstack([momentum / norm(position)[:, None], 0.5 * speed * eccentricity, speed])
    return np.column_stack([orbit, times / DAY_S * _MISMATCH_M_S_PER_DAY])


def _propagate_back(
    engine: PoweredModel,
    times: Floats,
    states: Floats,
    seconds: float,
    events: Sequence[Event],
    workers: int | None,
) -> BatchResult:
    return propagate_batch(
        engine,
        states,
        -seconds,
        start_times=times,
        events=events,
        tolerance=_SEARCH_TOLERANCE,
        workers=workers,
    )
