"""Closed-loop guidance of a transfer, and the schedule of its trajectory correction maneuvers (TCMs).

The guidance is a finite-horizon linear-quadratic regulator (LQR) about the nominal transfer. Its nodes
are the planned burns, the TCMs and a terminal time. It minimises

    J = Σ (δxₖᵀ Qₖ δxₖ + rₖ |δvₖ|²),

where δxₖ is the deviation from the nominal state just before node k, and δvₖ is the correction that is
added to the planned burn there. A planned burn is one of the nominal transfer, so at a TCM the correction
is the whole burn. Qₖ weighs the position deviation. The terminal node has no burn, and adds a weight on
the arrival error or on the entry flight-path angle. In the simulation, each maneuver is computed anew
from the trial's navigation estimate, and keeps its nominal time.

A `fleet` holds the true states of the Monte Carlo trials, and a `navigator` holds their filters.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, cross, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import (
    DAY_S,
    EARTH_RADIUS_KM,
    GM_EARTH_KM3_S2,
    HOUR_S,
    MOON_RADIUS_KM,
)
from perilune.errors import InputError
from perilune.operations import uncertainty
from perilune.operations.burns import with_impulse
from perilune.operations.fleet import Fleet
from perilune.operations.lqr import POSITION_WEIGHT, STATE_UNITS, UNIT_KM, UNIT_KM_S, CostToGo
from perilune.operations.navigator import Navigator
from perilune.operations.settings import ErrorModel
from perilune.propagation.trajectory import Trajectory
from perilune.targeting.solution import Solution

# The LQR's weights follow Bryson's rule: each tolerance below costs as much as a TCM of 1 m/s. A smaller
# tolerance holds the trajectory more tightly, and spends more Δv.
_ONE_M_S_SCALED = 1e-3 / UNIT_KM_S  # 1 m/s in the LQR's unit of velocity
# The tolerance in position is this fraction of the distance to the nearer of the Earth and the Moon.
_POSITION_TOLERANCE_FRACTION = 0.005
_ENTRY_ANGLE_TOLERANCE_DEG = 0.002  # a hundredth of the default entry corridor's half-width
# A quadratic cost would spread a large error over many TCMs, although it is cheapest to remove it at
# once. So the first maneuver, and each one that follows a large burn, has this lower control weight rₖ.
_CLEANUP_CONTROL_WEIGHT = 0.1
_LARGE_BURN_KM_S = 0.02  # a larger burn leaves execution errors that are worth such a clean-up

# A planned burn no larger than this is too small for an engine to deliver, and is left to the TCMs.
_SMALLEST_PLANNED_BURN_KM_S = 5e-6
_SAME_MANEUVER_S = 60.0  # a TCM this close to a planned burn is redundant with it
_SHORTEST_TIME_TO_GO_S = HOUR_S  # a stated TCM must leave this long to act before the transfer ends

# The default TCM schedule is laid out on each coast between planned burns. The first TCM waits for
# tracking data after the burn, but not for so long that the burn's error grows large.
_FIRST_TCM_DELAY_S = 1.25 * DAY_S
# The first TCM comes within this fraction of the coast, so that a short coast has an early TCM too.
_FIRST_TCM_LATEST_FRACTION = 0.4
# The last TCM is late, to deliver accurately, but not so late that moving the position is costly.
_LAST_TCM_LEAD_S = DAY_S
_LAST_TCM_LEAD_AT_ENTRY_S = 6.0 * HOUR_S  # shorter, because the entry corridor is narrow
# The last TCM's lead is at most this fraction of the coast, so that it stays late on a short coast.
_LAST_TCM_LONGEST_LEAD_FRACTION = 0.25
_SHORTEST_COAST_WITH_TCM_S = 0.5 * DAY_S  # a shorter coast gives an error little time to grow
_LEAST_GAP_TO_LAST_TCM_S = 0.4 * DAY_S  # a TCM nearer than this to the last one would add little
# Between the first and the last, the TCMs are closer together where errors grow faster.
_CRUISE_TCM_GAP_S = 14.0 * DAY_S
_NEAR_MOON_TCM_GAP_S = 3.0 * DAY_S
_NEAR_MOON_RADIUS_KM = 120_000.0  # about twice the radius of the Moon's Hill sphere
_LOOKAHEAD_SAMPLES = 30  # these find the next approach to the Moon to within half a day
_MOST_GAP_PER_TIME_SINCE_BURN = 3.0  # the gaps widen gradually, as a burn's error is removed
_MOST_GAP_PER_TIME_TO_ENTRY = 0.7  # the gaps shrink geometrically towards entry
# Within this radius of the Moon the spacecraft moves too fast for a TCM at a fixed time.
_NO_TCM_RADIUS_KM = 20_000.0
# A lunar flyby below this radius, about 1,000 km of altitude, amplifies errors and risks an impact.
_CLOSE_FLYBY_RADIUS_KM = 2800.0
_FLYBY_BURN_WINDOW_S = HOUR_S  # a burn less than this before a perilune belongs to that flyby
_SHORTEST_FLYBY_APPROACH_S = 3.0 * HOUR_S  # a shorter approach leaves no time to plan a TCM
# A flyby's TCM comes after this fraction of the approach, while moving the perilune is still cheap.
_FLYBY_TCM_FRACTION = 0.3

# The momentum wheels are desaturated at this interval, which is about one revolution of the 9:2 NRHO.
_DESATURATION_INTERVAL_S = 7.0 * DAY_S
_DESATURATION_OFFSET_S = HOUR_S  # keeps a desaturation apart from a TCM on a whole day

_ENTRY_DIFFERENCE_STEP = 1e-3  # in the LQR's units of state, small enough for a linear response
# The partials of the entry angle, in degrees per LQR unit, are unbounded for a grazing entry.
_LARGEST_ENTRY_PARTIAL_DEG = 50.0


@dataclass(frozen=True, eq=False)
class TransferGuidance:
    """The LQR guidance of one transfer.

    Attributes
    ----------
    cost_to_go
        The LQR's cost-to-go at n nodes: the planned burns and the TCMs, and last the terminal time.
    planned_dv_km_s
        The planned burn at each node, (n, 3), in J2000. It is zero at a TCM.
    start_tdb_s
        The time of the injection, or of the departure from the orbit.
    stream
        The name of the stream of random draws for this transfer's errors.
    """

    cost_to_go: CostToGo
    planned_dv_km_s: Floats
    start_tdb_s: float
    stream: str

    @classmethod
    def of(
        cls,
        model: EphemerisModel,
        path: Trajectory,
        *,
        transfer: Solution,
        tcm_tdb_s: Floats,
        terminal_tdb_s: float,
        terminal_weight: Floats,
        stream: str,
    ) -> "TransferGuidance":
        """The guidance about the nominal `path`, which includes the burns of `transfer`.

        `terminal_tdb_s` follows every maneuver. `terminal_weight`, (6, 6), is added to the state
        weight Q there, in the LQR's units.
        """
        burns = _planned_burns_km_s(transfer)
        distinct_tcms = [
            time for time in tcm_tdb_s if all(abs(time - burn) > _SAME_MANEUVER_S for burn in burns)
        ]
        times = np.unique([*burns, *distinct_tcms, terminal_tdb_s])
        planned = np.array([burns.get(time, np.zeros(3)) for time in times])
        states_before_burns = with_impulse(path.states(times), -planned)
        nearer_body_km = np.minimum(norm(states_before_burns), norm(path.states(times, "earth")))
        tolerance_km = _POSITION_TOLERANCE_FRACTION * nearer_body_km
        scales = _ONE_M_S_SCALED * UNIT_KM / tolerance_km
        state_weights = scales[:, None, None] ** 2 * POSITION_WEIGHT
        state_weights[-1] += terminal_weight
        is_cleanup = np.append(True, norm(planned[:-1]) > _LARGE_BURN_KM_S)
        control_weights = np.where(is_cleanup, _CLEANUP_CONTROL_WEIGHT, 1.0)
        return cls(
            cost_to_go=CostToGo.along(
                model, times, states_before_burns, planned, state_weights, control_weights
            ),
            planned_dv_km_s=planned,
            start_tdb_s=transfer.states[0].epoch.tdb_s,
            stream=stream,
        )

    @property
    def burn_tdb_s(self) -> Floats:
        """The times of all maneuvers, both the planned burns and the TCMs."""
        return self.cost_to_go.tdb_s[:-1]

    def simulate(
        self,
        fleet: Fleet,
        navigator: Navigator | None,
        *,
        errors: ErrorModel,
        seed: int,
        min_burn_km_s: float,
        cutoff_hours: tuple[float, float] | None,
    ) -> tuple[Floats, Floats]:
        """Simulate the trials in closed loop, until just after the last maneuver.

        At each maneuver a trial estimates its state, computes the burn, and executes it with errors.
        The estimate comes from `navigator`, or without one it is the true state plus a Gaussian error.
        `cutoff_hours` are the tracking data cut-offs of the first maneuver and of all later ones. A
        burn no larger than `min_burn_km_s` is skipped.

        Returns the executed Δv, (trials, maneuvers) in m/s, and each trial's lowest altitude above the
        mean lunar sphere, in km.
        """
        times, trials = self.burn_tdb_s, fleet.trials.tolist()
        weeks = np.arange(self.start_tdb_s, times[-1], _DESATURATION_INTERVAL_S)
        # The stops list the maneuvers first, and then the desaturations.
        stops = np.append(times, weeks[1:] + _DESATURATION_OFFSET_S)
        # At a maneuver, six draws give the navigation error and six give the execution error.
        draws = uncertainty.normal_draws(seed, trials, self.stream, len(stops), 12)
        executed_m_s = np.zeros((len(trials), len(times)))
        least_radius_km = np.full(len(trials), np.inf)
        for stop in (stop for stop in np.argsort(stops) if stops[stop] <= times[-1]):
            least_radius_km = np.minimum(least_radius_km, fleet.coast_past_moon(stops[stop]))
            if navigator and cutoff_hours:
                navigator.arrive(stops[stop], cutoff_hours[min(stop, 1)])
            if stop >= len(times):
                fleet.apply_impulse(uncertainty.desaturation(errors, draws[:, stop, :3]))
                if navigator:
                    navigator.note(
                        np.zeros((len(trials), 3)), uncertainty.desaturation(errors, np.eye(3))
                    )
                continue
            estimates = fleet.states + uncertainty.navigation_error(errors, draws[:, stop, :6])
            cr_area_mass = None
            if navigator:
                estimates, _, cr_area_mass, _ = navigator.estimate(keep=True)
            commanded = self._commanded_km_s(fleet, stop, estimates, cr_area_mass)
            commanded[norm(commanded) <= min_burn_km_s] = 0.0
            executed = uncertainty.executed(errors, commanded, draws[:, stop, 6:])
            fleet.apply_impulse(executed)
            executed_m_s[:, stop] = 1e3 * norm(executed)
            if navigator:
                navigator.note_burn(commanded)
        return executed_m_s, least_radius_km - MOON_RADIUS_KM

    def _commanded_km_s(
        self, fleet: Fleet, node: int, estimates: Floats, cr_area_mass: Floats | None
    ) -> Floats:
        """The burns (trials, 3) at a node: the planned burn plus the LQR's correction.

        A trial whose correction does not converge is lost.
        """
        rows = np.flatnonzero(fleet.alive)
        commanded = np.zeros((len(estimates), 3))
        if rows.size:
            planned = self.planned_dv_km_s[node]
            after_burn = with_impulse(estimates[rows], np.tile(planned, (len(rows), 1)))
            own_cr_area_mass = None if cr_area_mass is None else cr_area_mass[rows]
            next_nodes = np.full(len(rows), node + 1)
            dv, converged = self.cost_to_go.corrections(
                fleet.model, fleet.tdb_s[rows], after_burn, own_cr_area_mass, next_nodes
            )
            commanded[rows[converged]] = planned + dv[converged]
            fleet.lose(rows[~converged], "found no correction")
        return commanded


def tcm_times(
    transfer: Solution, stated_days: tuple[float, ...] | None, *, ends_at_entry: bool
) -> Floats:
    """The TDB seconds of a transfer's TCMs, in no particular order.

    `stated_days` count from the transfer's start or, if negative, back from its end. Without them,
    TCMs come soon after and shortly before each planned burn, at intervals in between, and before each
    close lunar flyby.
    """
    start, end = transfer.states[0].epoch.tdb_s, transfer.states[-1].epoch.tdb_s
    if stated_days is not None:
        times = np.array([(start if days >= 0.0 else end) + days * DAY_S for days in stated_days])
        if not np.all((times > start + _SAME_MANEUVER_S) & (times < end - _SHORTEST_TIME_TO_GO_S)):
            raise InputError(
                f"the transfer takes {transfer.flight_days:.3g} days, and its corrections_days "
                "must lie within that time; give days after its start, or negative days before "
                "its end"
            )
        return times
    path = transfer.trajectory
    boundaries = np.unique([start, end, *_planned_burns_km_s(transfer)])
    scheduled: list[float] = []
    for coast_start, coast_end in pairwise(boundaries):
        is_entry = ends_at_entry and coast_end == end
        scheduled += _coast_tcm_times(path, coast_start, coast_end, ends_at_entry=is_entry)
    times = np.array(scheduled)
    times = times[norm(path.states(times)) > _NO_TCM_RADIUS_KM]
    for flyby in path.perilunes.tdb_s[path.perilunes.radius_km < _CLOSE_FLYBY_RADIUS_KM]:
        previous_burn = boundaries[boundaries < flyby - _FLYBY_BURN_WINDOW_S].max(initial=start)
        approach_s = flyby - previous_burn
        has_tcm = np.any((times > previous_burn) & (times < flyby))
        if approach_s > _SHORTEST_FLYBY_APPROACH_S and not has_tcm:
            times = np.append(times, previous_burn + _FLYBY_TCM_FRACTION * approach_s)
    return times


def _coast_tcm_times(
    path: Trajectory, start: float, end: float, *, ends_at_entry: bool
) -> list[float]:
    """The default TCM times on one coast between planned burns. All times are TDB seconds."""
    coast_s = end - start
    lead_s = _LAST_TCM_LEAD_AT_ENTRY_S if ends_at_entry else _LAST_TCM_LEAD_S
    last = end - min(lead_s, _LAST_TCM_LONGEST_LEAD_FRACTION * coast_s)
    time = start + min(_FIRST_TCM_DELAY_S, _FIRST_TCM_LATEST_FRACTION * coast_s)
    times = []
    while time < last - _LEAST_GAP_TO_LAST_TCM_S:
        times.append(time)
        ahead = np.linspace(time, min(time + _CRUISE_TCM_GAP_S, last), _LOOKAHEAD_SAMPLES)
        near_moon = norm(path.states(ahead)) < _NEAR_MOON_RADIUS_KM
        gap_s = _CRUISE_TCM_GAP_S
        if near_moon.any():
            gap_s = max(ahead[np.argmax(near_moon)] - time, _NEAR_MOON_TCM_GAP_S)
        gap_s = min(gap_s, _MOST_GAP_PER_TIME_SINCE_BURN * (time - start))
        if ends_at_entry:
            gap_s = min(gap_s, _MOST_GAP_PER_TIME_TO_ENTRY * (end - time))
        time += gap_s
    if coast_s > _SHORTEST_COAST_WITH_TCM_S:
        times.append(last)
    return times


def _planned_burns_km_s(transfer: Solution) -> dict[float, Floats]:
    """The Δv vector of each planned burn that is large enough to execute, by its TDB seconds."""
    burns = {burn.epoch.tdb_s: np.divide(burn.dv_m_s, 1e3) for burn in transfer.burns}
    return {time: dv for time, dv in burns.items() if norm(dv) > _SMALLEST_PLANNED_BURN_KM_S}


def entry_angle_deg(
    model: EphemerisModel, times: Floats, states: Floats, altitude_km: float
) -> Floats:
    """The inertial flight-path angle γ at the entry altitude, on each state's conic about the Earth.

    `states` are (n, 6) in Moon-centred J2000, km and km/s. The angle follows from cos γ = h / (r v),
    where h is the angular momentum, r the entry radius, and v the speed there by the vis-viva equation.
    It is negative for an entry. For a conic that passes above that radius it continues to positive
    values, so that guidance can still tell how far the trajectory misses.
    """
    geocentric = states - frames.center_state("earth", times, model.ephemeris)
    position, velocity = np.split(geocentric, 2, axis=-1)
    radius = EARTH_RADIUS_KM + altitude_km
    entry_speed = np.sqrt(
        dot(velocity, velocity) + 2.0 * GM_EARTH_KM3_S2 * (1.0 / radius - 1.0 / norm(position))
    )
    cosine = norm(cross(position, velocity)) / radius / entry_speed
    sine = np.sign(1.0 - cosine) * np.sqrt(np.minimum(np.abs(1.0 - cosine**2), 1.0))
    return -np.degrees(np.arcsin(sine))


def entry_weight(model: EphemerisModel, time: float, state: Floats, altitude_km: float) -> Floats:
    """The LQR's state weight (6, 6) that penalises only the error in the entry flight-path angle γ.

    It is proportional to g gᵀ, where g = ∂γ/∂x comes from central differences about `state`, the
    nominal state at a time shortly before entry.
    """
    steps = _ENTRY_DIFFERENCE_STEP * np.diag(STATE_UNITS)
    forward, backward = (
        entry_angle_deg(model, np.full(6, time), state + sign * steps, altitude_km)
        for sign in (1, -1)
    )
    partials = (forward - backward) / (2.0 * _ENTRY_DIFFERENCE_STEP)
    partials = np.clip(partials, -_LARGEST_ENTRY_PARTIAL_DEG, _LARGEST_ENTRY_PARTIAL_DEG)
    scaled = partials * _ONE_M_S_SCALED / _ENTRY_ANGLE_TOLERANCE_DEG
    return np.outer(scaled, scaled)
