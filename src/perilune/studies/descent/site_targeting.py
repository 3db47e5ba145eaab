"""Targeting of a direct landing, in two steps.

`ApproachTarget` states the landing as constraints on the approach, using a table of gravity turns, so
that the departure can be optimised without propagating any turn. `LandingCorrector` then corrects the
optimised departure until the propagated turn ends on the site.

A direct landing is one burn on the NRHO, a coast towards the Moon (the approach), and a gravity turn at
full thrust. A plan is the optimiser's candidate trajectory: the epoch, and the states before and after
any burn, at each of its nodes. Here node 0 is the departure, and node 1 is on the approach. Epochs are
TDB seconds, and states are Moon-centred J2000 in km and km/s.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm, unit
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.errors import ComputationError, InputError
from perilune.operations.burns import with_impulse
from perilune.orbits.conics import Conics, seconds_to_perilune
from perilune.propagation.batch import propagate_batch
from perilune.propagation.result import BatchResult
from perilune.studies.descent.departures import DepartureWindow
from perilune.studies.descent.ground import LandingSite
from perilune.studies.descent.lander import FINE_TOLERANCE, Lander, moon_fixed_states
from perilune.studies.descent.transfer import departure_bins, departure_times
from perilune.targeting.constraints import Altitude, Condition, FlightPathAngle
from perilune.targeting.optimiser import OptimisedPlans
from perilune.targeting.problem import Node
from perilune.targeting.sampling import best_of_each

# The columns of the interpolated table of gravity turns are the time from ignition to the approach's
# perilune, the true anomaly of touchdown in rad, and the turn's Δv.
_IGNITION_LEAD_S, _TOUCHDOWN_ANOMALY, _TURN_DV_KM_S = range(3)
# A table with fewer rows is too coarse to interpolate.
_MIN_TABLE_ROWS = 4
# The perilune may be below the surface, so the constraints are evaluated earlier on the approach: this
# far above the higher of the perilune and the site.
_INTERFACE_HEIGHT_KM = 50.0
# The approach must descend at least this steeply there, which excludes the outbound crossing.
_MAX_FLIGHT_PATH_ANGLE_DEG = -1.0
# The time from there to perilune is capped, so that a poor iterate stays within the ephemeris.
_MAX_TIME_TO_PERILUNE_S = 3600.0

# The site moves during the transfer, so each conic guess is aimed this many times.
_AIMING_ITERATIONS = 4
# If there are more guesses than this total, they are limited to it and to a few in each bin of departure
# epochs, to bound a long window's run time.
_MAX_GUESSES = 200
_GUESSES_PER_BIN = 5
# The Earth's gravity may change a conic's flight time by this fraction of the sum of that time and a
# tenth of the NRHO's period. A guess that misses the time limits by more is dropped.
_FLIGHT_TIME_ERROR = 0.25

# The corrector's forward-difference steps, in each component of the burn and in the ignition time.
_BURN_STEP_KM_S = 1e-8
_IGNITION_STEP_S = 1e-3
# Its trial points, as offsets (5, 4): the nominal, and then one step in each unknown.
_PERTURBATIONS = np.vstack([np.zeros(4), np.diag([_BURN_STEP_KM_S] * 3 + [_IGNITION_STEP_S])])
# Newton's method needs only a few iterations, so one that takes this many is not converging.
_MAX_ITERATIONS = 25
# It has converged when every residual is below 4 mm, and has diverged when one exceeds 500 km.
_CONVERGED_KM = 4e-6
_DIVERGED_KM = 500.0
# The perilune's height matters less than the touchdown point, so its residual is divided by this.
_PERILUNE_RESIDUAL_SCALE = 100.0


@dataclass(frozen=True, eq=False)
class ApproachTarget:
    """An approach with a given perilune height, whose tabulated gravity turn ends on the site."""

    window: DepartureWindow
    site: LandingSite
    perilune_height_km: float  # above the site
    turns: Callable[[Floats], Floats]  # interpolates `Lander.turn_table` in the eccentricity
    eccentricity_range: tuple[float, float]  # of that table

    @classmethod
    def of(
        cls, window: DepartureWindow, site: LandingSite, perilune_height_km: float, lander: Lander
    ) -> "ApproachTarget":
        from scipy.interpolate import PchipInterpolator

        rows = lander.turn_table(perilune_height_km, site.radius_km, window.opens)
        if len(rows) < _MIN_TABLE_ROWS:
            raise InputError(
                "no ignition time brings the lander to rest at the surface; try a "
                "--perilune-altitude-km nearer 0"
            )
        return cls(
            window=window,
            site=site,
            perilune_height_km=perilune_height_km,
            turns=PchipInterpolator(rows[:, 0], rows[:, 1:]),
            eccentricity_range=(rows[0, 0], rows[-1, 0]),
        )

    def turn(self, conics: Conics) -> Floats:
        """The tabulated turn (n, 3) for each conic's energy, but with the target's perilune.

        A turn therefore exists for every iterate, however far its own perilune is from the target.
        """
        inverse_axis = (1.0 - conics.eccentricity**2) / conics.parameter
        return self._turn_at(1.0 - self.perilune_radius_km * inverse_axis)

    def _turn_at(self, eccentricity: Floats) -> Floats:
        return self.turns(np.clip(eccentricity, *self.eccentricity_range))

    @property
    def perilune_radius_km(self) -> float:
        return self.site.radius_km + self.perilune_height_km

    @property
    def interface_altitude_km(self) -> float:
        """The altitude at which the constraints on the approach are evaluated."""
        return self.site.elevation_km + max(self.perilune_height_km, 0.0) + _INTERFACE_HEIGHT_KM

    @property
    def node(self) -> Node:
        """The arrival node of the targeting problem, whose cost is the turn's Δv."""
        constraints = [
            Altitude(self.interface_altitude_km),
            FlightPathAngle((-math.inf, _MAX_FLIGHT_PATH_ANGLE_DEG)),
            Condition(0.0, self._residuals, name="the site"),
        ]
        return Node(constraints=constraints, cost=self._turn_m_s, name="the approach")

    def _turn_m_s(self, times: Floats, states: Floats) -> Floats:
        return 1e3 * self.turn(Conics.of(states))[:, _TURN_DV_KM_S]

    def _residuals(self, times: Floats, states: Floats) -> Floats:
        """(r_p u - r_p* s) / R, as (n, 3), which fixes both the perilune and the touchdown point.

        r_p is the osculating perilune radius and r_p* its target. u and s are the directions of the
        predicted touchdown and of the site, and R is the Moon's radius.
        """
        conics = Conics.of(states)
        touchdown = conics.direction(self.turn(conics)[:, _TOUCHDOWN_ANOMALY])
        to_perilune_s = np.nan_to_num(conics.seconds(conics.anomaly, 0.0 * times))
        site = self.site.up_j2000(times + np.clip(to_perilune_s, 0.0, _MAX_TIME_TO_PERILUNE_S))
        achieved = touchdown * (conics.perilune_altitude_km + MOON_RADIUS_KM)[:, None]
        return (achieved - self.perilune_radius_km * site) / MOON_RADIUS_KM

    def guesses(self) -> tuple[Floats, Floats]:
        """Departure epochs (n,) and J2000 velocities (n, 3) of conics that land on the site.

        Each conic lies in the plane of its departure point and the site, and goes either the short or
        the long way round. It has the target's perilune, placed so that the turn of a parabolic
        approach would end on the site.
        """
        times = np.tile(departure_times(self.window), 2)
        way = np.repeat([1.0, -1.0], len(times) // 2)  # the short way, and then the long way
        position = self.window.states(times)[:, :3]
        radius = norm(position)
        perilune_km = self.perilune_radius_km
        touchdown_anomaly = self._turn_at(np.array(1.0))[_TOUCHDOWN_ANOMALY]
        flight_s = np.zeros(len(times))
        with np.errstate(invalid="ignore", divide="ignore"):
            for _ in range(_AIMING_ITERATIONS):
                arrivals = times + np.clip(np.nan_to_num(flight_s), 0.0, self.window.max_flight_s)
                site = self.site.up_j2000(arrivals)
                normal = unit(cross(position, site)) * way[:, None]
                transfer_angle = np.arctan2(dot(cross(position, site), normal), dot(position, site))
                anomaly = touchdown_anomaly - transfer_angle % math.tau
                e = (radius - perilune_km) / (perilune_km - radius * np.cos(anomaly))
                e = np.where((e >= 0.0) & ((e < 1.0) | (way > 0.0)), e, np.nan)
                flight_s = seconds_to_perilune(perilune_km, e, anomaly)
            speed_scale = np.sqrt(GM_MOON_KM3_S2 / (perilune_km * (1.0 + e)))[:, None]
        radial = (e * np.sin(anomaly))[:, None] * unit(position)
        transverse = (1.0 + e * np.cos(anomaly))[:, None] * cross(normal, unit(position))
        velocities = speed_scale * (radial + transverse)
        rows = self._promising(times, velocities, e, flight_s)
        return times[rows], velocities[rows]

    def _promising(
        self, times: Floats, velocities: Floats, eccentricities: Floats, flights_s: Floats
    ) -> Ints:
        """The indices of the guesses to keep: all if few, or else the cheapest that arrive about on time."""
        window = self.window
        rows = np.flatnonzero(np.isfinite(velocities).all(axis=1) & np.isfinite(flights_s))
        if len(rows) <= _MAX_GUESSES:
            return rows
        times, flights_s = times[rows], flights_s[rows]
        costs_km_s = norm(velocities[rows] - window.states(times)[:, 3:])
        costs_km_s += self._turn_at(eccentricities[rows])[:, _TURN_DV_KM_S]
        slack_s = _FLIGHT_TIME_ERROR * (flights_s + window.period_s / 10.0)
        costs_km_s[window.violation_s(times, times + flights_s) > slack_s] = np.inf
        best = best_of_each(departure_bins(window, times), costs_km_s, _GUESSES_PER_BIN)
        return rows[best[np.argsort(costs_km_s[best])[:_MAX_GUESSES]]]


@dataclass(frozen=True, eq=False)
class LandingCorrector:
    """Single-shooting differential correction of a direct landing, at a fixed departure epoch.

    The four unknowns are the J2000 departure burn, in km/s, and the time from ignition to the
    approach's perilune, in s. The four residuals, in km, are the Moon-fixed vector from the site to
    the end of the gravity turn, and the scaled error in the perilune radius. Methods take a batch of
    unknowns, (n, 4).
    """

    target: ApproachTarget
    lander: Lander
    plan: OptimisedPlans  # the optimised departure, which is the first guess

    @property
    def departure_tdb_s(self) -> float:
        """The plan's departure epoch, rounded to the millisecond to which it is reported."""
        return round(float(self.plan.times[0, 0]), 3)

    def propagate(self, unknowns: Floats, dense: bool = False) -> tuple[BatchResult, BatchResult]:
        """The coasts from departure to ignition, and the gravity turns that follow them."""
        coast = self._coast(unknowns, self.approach(unknowns)[0] - unknowns[:, 3], dense)
        return coast, self.lander.brake(coast.times, coast.states, dense=dense)

    def correct(self) -> Floats:
        """The unknowns (4,) that land on the site, by Newton's method with forward differences."""
        dv = (self.plan.after - self.plan.before)[0, 0, 3:]
        lead_s = self.target.turn(Conics.of(self.plan.after[:, 1]))[0, _IGNITION_LEAD_S]
        unknowns = np.append(dv, lead_s)
        for _ in range(_MAX_ITERATIONS):
            residuals = self._residuals_km(unknowns + _PERTURBATIONS)
            if np.abs(residuals[0]).max() < _CONVERGED_KM:
                return unknowns
            if not np.abs(residuals).max() < _DIVERGED_KM:
                break
            jacobian = (residuals[1:] - residuals[0]).T  # per finite-difference step
            steps = np.linalg.lstsq(jacobian, residuals[0])[0]
            unknowns = unknowns - steps * _PERTURBATIONS.sum(axis=0)
        raise ComputationError(
            "the differential correction of the landing onto the site did not converge; try a lower "
            "--perilune-altitude-km"
        )

    def approach(self, unknowns: Floats) -> tuple[Floats, Conics]:
        """The epoch of perilune, and the osculating conic at the plan's arrival epoch that gives it."""
        coast = self._coast(unknowns, self.plan.times[0, 1])
        conics = Conics.of(coast.states)
        return coast.times + conics.seconds(conics.anomaly, 0.0 * coast.times), conics

    def _coast(self, unknowns: Floats, until: Floats, dense: bool = False) -> BatchResult:
        departure = self.departure_tdb_s
        return propagate_batch(
            self.lander.forces,
            with_impulse(self.target.window.states(np.array(departure)), unknowns[:, :3]),
            until - departure,
            start_times=departure,
            dense=dense,
            impacts=False,
            tolerance=FINE_TOLERANCE,
        )

    def _residuals_km(self, unknowns: Floats) -> Floats:
        perilune_tdb_s, conics = self.approach(unknowns)
        if not np.isfinite(perilune_tdb_s).all():
            return np.full((len(unknowns), 4), np.nan)
        turns = self.propagate(unknowns)[1]
        position_km = moon_fixed_states(self.lander.forces, turns.times, turns.states)[:, :3]
        error_km = conics.perilune_altitude_km + MOON_RADIUS_KM - self.target.perilune_radius_km
        return np.column_stack(
            [position_km - self.target.site.position_km, error_km / _PERILUNE_RESIDUAL_SCALE]
        )
