"""The `transfer between` study: the cheapest rendezvous of a vehicle with a target spacecraft.

The vehicle and the target are each given by a state or a trajectory. Without a file, the target is the
baseline, which is the reference trajectory of the selected orbit. A floor is the minimum altitude that
the transfer must keep above a body. The stand-off is the distance from the target at which the vehicle
arrives.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, LUNAR_RELIEF_KM
from perilune.environment.epoch import Epoch
from perilune.environment.frames import vnb_axes
from perilune.errors import ComputationError, InputError
from perilune.orbits.baseline import Baseline
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.reference import chosen_baseline, data_used
from perilune.studies.common.spacecraft import open_spacecraft
from perilune.studies.common.unused_input import warn_of_burns, warn_of_covariance
from perilune.studies.transfer.endpoints import FIRST_COAST_S, Endpoints, read_endpoints
from perilune.studies.transfer.floors import (
    EARTH_FLOOR_KM,
    checked_for_impact,
    clear_of_terrain,
    is_low_orbit,
    min_altitude_km,
)
from perilune.studies.transfer.passive_safety import missed_burn_drifts
from perilune.studies.transfer.rendezvous import RendezvousRoute
from perilune.studies.transfer.results import shared_results, shared_warnings
from perilune.studies.transfer.search import RankedTransfers, TransferSearch, flight_time_bands_s
from perilune.studies.transfer.settings import (
    MAX_RENDEZVOUS_DAYS,
    MAX_STAND_OFF_KM,
    TransferBetweenSettings,
)
from perilune.studies.transfer.stand_off import BEHIND, offset_trajectory, with_perpendicular_offset
from perilune.targeting.constraints import Body
from perilune.targeting.problem import TargetingProblem
from perilune.targeting.sampling import CoarsePropagator
from perilune.targeting.shooting import floor_name
from perilune.targeting.solution import Solution, first_converged

# The departure window is cut into this many equal parts, called opportunities, which are searched
# separately.
_OPPORTUNITIES = 4
# The best transfer is also reported for equal bands of flight time, from this share of the time limit up.
_SHORTEST_USEFUL_SHARE = 0.15
_JOIN_TOLERANCE_S = 1e-4  # allows for rounding in the epoch at which a segment starts

# The advice for a search that finds nothing.
_LOW_ORBIT_KM = 1000.0  # below this altitude a revolution takes less than four hours
_FEW_REVOLUTIONS_DAYS = 0.25  # three revolutions at 100 km
_LONGER_TIME_FACTOR = 4.0  # a large step, so that one more run is likely to succeed

# The warnings about close approaches.
# The planned approach gets a warning if it comes nearer than this share of the stand-off distance.
_STAND_OFF_SHARE = 0.9
# A drift gets a warning within this share of the keep-out radius, so one that starts on that sphere has
# none.
_KEEP_OUT_SHARE = 0.99
_DRIFT_TOLERANCE_DAYS = 1e-6  # allows for rounding in the length of the drift


@study(TransferBetweenSettings)
def transfer_between(
    settings: TransferBetweenSettings,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the cheapest rendezvous with a target, and check its passive safety.

    The vehicle makes up to three impulses, whose epochs are free within the time limit.

    Parameters
    ----------
    settings
        The files of the vehicle and the target, the time limit, the number of burns and the stand-off.
    baseline
        The target, if `settings.to` is not given. By default it is the orbit that the settings choose.
    workers
        The number of threads. By default all cores are used.
    progress
        A function that is called with the progress of the search.

    Returns
    -------
    Result
        The summary has `total_dv_m_s`, `flight_days`, `burns`, `converged` and `optimal`. Its
        `final_offset_vnb_km` is along the VNB axes of the target's inertial velocity about the Moon, and
        `missed_burns` has the closest approach to the target if each burn is missed. The table `ranges`
        has those drifts, `opportunities` the best transfer of each quarter of the departure window, and
        `flight_times` the best of each band of flight time. The trajectory is exported as `transfer`.
        If no transfer is found, `failure` says why, and the rest is the best attempt.

    Raises
    ------
    InputError
        If both `baseline` and `settings.to` are given, a file cannot be read, or the two trajectories
        leave no time for a transfer.
    ComputationError
        If the search finds not even an initial guess.
    """
    if settings.to and baseline:
        raise InputError("the target is given twice; give either baseline or settings.to, not both")
    warnings: list[str] = []
    base_model = EphemerisModel(earth_j2=True)
    if not settings.to:
        baseline = chosen_baseline(settings, baseline)
        base_model = replace(baseline.model, earth_j2=True)
    name, vehicle, model = open_spacecraft(
        settings.from_file, settings.from_body, settings, base_model
    )
    ends = read_endpoints(settings, name, vehicle, model, baseline, warnings)
    # The result keeps the floor that is used, so that its study file repeats the run.
    settings = settings.changed(flyby_altitude_km=_floor_km(settings, ends, warnings))
    design_above = partial(_design, settings, ends, model, Execution(workers, progress))
    solution, search, transfers = clear_of_terrain(design_above, settings.flyby_altitude_km)
    departure, arrival = solution.states[0], solution.states[-1]
    after_departure = departure.epoch.tdb_s, float("inf")
    warn_of_burns(
        settings.from_file, vehicle, after_departure, "are not made, since the vehicle has departed"
    )
    warn_of_covariance(settings.from_file, vehicle, "the transfer is planned from the state alone")
    target = ends.target
    shared_summary, columns = shared_results(search, transfers, solution, target)
    target_state = target.states(arrival.epoch.tdb_s)
    drift_stop = min(arrival.epoch.tdb_s + settings.drift_days * DAY_S, target.stop.tdb_s)
    burn_names = [burn["name"] for burn in shared_summary["burns"]]
    drifts, columns["ranges"] = missed_burn_drifts(solution, burn_names, target, model, drift_stop)
    planned_km = columns["ranges"]["range_km"][columns["ranges"]["missed"] == "planned"]
    summary = {
        "total_dv_m_s": solution.total_dv_m_s,
        "flight_days": solution.flight_days,
        "departure_epoch": str(departure.epoch),
        "arrival_epoch": str(arrival.epoch),
        "final_range_km": planned_km[-1],
        "final_offset_vnb_km": vnb_axes(target_state) @ (arrival.vector - target_state)[:3],
        "min_range_km": planned_km.min(),
        "min_missed_burn_range_km": min((d["min_range_km"] for d in drifts[:-1]), default=None),
        "missed_burns": drifts,
        "drift_days": (drift_stop - arrival.epoch.tdb_s) / DAY_S,
        **shared_summary,
    }
    warnings += shared_warnings(search, solution, summary, settings)
    warnings += _floor_cost_warnings(ends, search, solution)
    warnings += _safety_warnings(settings, summary)
    failure = solution.failure and (
        f"no transfer was found: in the best attempt, {solution.failure}; "
        f"{_remedy(settings, ends, search.problem.floors_km['moon'])}"
    )
    exports = tables.trajectory_exports(
        "transfer",
        lambda: solution.trajectory,
        name=vehicle.identity,
        endings=tables.WITH_MANEUVERS,
        mass_kg=vehicle.mass_at(departure.epoch),
        model=model,
    )
    return Result(
        study="transfer between",
        settings=settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=data_used(model, baseline),
        warnings=tuple(warnings),
        failure=failure,
    )


class _RendezvousDesign(NamedTuple):
    solution: Solution  # its trajectory includes the wait before the first burn
    search: TransferSearch
    transfers: RankedTransfers


def _floor_km(settings: TransferBetweenSettings, ends: Endpoints, warnings: list[str]) -> float:
    """The lunar altitude floor: the user's, or the default, which is lowered between two low orbits."""
    floor_km = settings.flyby_altitude_km
    if "flyby_altitude_km" in settings.model_fields_set or not ends.are_low_orbits(floor_km):
        return floor_km
    warnings.append(
        "The vehicle and the target both orbit below the transfer's default minimum altitude of "
        f"{floor_km:g} km, so that minimum is lowered to {ends.advised_floor_km} km. To set it "
        "yourself, give --flyby-altitude-km."
    )
    return ends.advised_floor_km


def _design(
    settings: TransferBetweenSettings,
    ends: Endpoints,
    model: EphemerisModel,
    execution: Execution,
    floor_km: float,
) -> _RendezvousDesign:
    """Search for the cheapest rendezvous above this lunar floor, and verify it."""
    floors_km: dict[Body, float] = {"moon": floor_km, "earth": EARTH_FLOOR_KM}
    first_departure, last_departure = ends.opens + FIRST_COAST_S, ends.last_departure(floors_km)
    route = RendezvousRoute(
        origin=ends.origin,
        destination=offset_trajectory(ends.target, settings.stand_off_km * BEHIND),
        span=(first_departure, ends.closes),
        midcourse=settings.burns > 2,
        propagator=CoarsePropagator(model, execution.workers),
        floor_km=floor_km,
    )
    problem = TargetingProblem(
        nodes=route.nodes,
        model=model,
        floors_km=floors_km,
        low_start=[
            body for body, km in floors_km.items() if min_altitude_km(ends.origin, body) < km
        ],
        low_end=["moon"] if is_low_orbit(ends.target, floor_km) else [],
    )
    opportunities = _OPPORTUNITIES if last_departure > first_departure else 1
    min_s, max_s = route.flight_s
    search = TransferSearch(
        route=route,
        problem=problem,
        opportunity_edges=np.linspace(first_departure, last_departure, opportunities + 1),
        band_edges_s=flight_time_bands_s(min_s, max_s, _SHORTEST_USEFUL_SHARE * max_s),
        execution=execution,
    )
    transfers = search.run()
    if not len(transfers.plans):
        raise ComputationError(
            "no transfer was found: every sampled trajectory hits the Moon or the Earth, or stays in "
            f"a low orbit; {_remedy(settings, ends, floor_km)}"
        )
    plan, solution = first_converged(problem, transfers.plans)
    transfers = transfers.from_row(int(np.argmax(transfers.plans.cost_m_s == plan.cost_m_s[0])))
    if settings.stand_off_km and solution.converged:
        plan, solution = with_perpendicular_offset(
            problem, plan, solution, ends.target, settings.stand_off_km
        )
        transfers = transfers.with_best(plan)
    solution = checked_for_impact(replace(solution, trajectory=_with_wait(solution, ends)))
    return _RendezvousDesign(
        solution, search, transfers if solution.converged else transfers.failed()
    )


def _remedy(settings: TransferBetweenSettings, ends: Endpoints, floor_km: float) -> str:
    """The advice that ends the message of a search which found no transfer."""
    if ends.min_altitude_km < floor_km and ends.advised_floor_km >= LUNAR_RELIEF_KM:
        return (
            "the vehicle or the target passes below the transfer's minimum altitude of "
            f"{floor_km:g} km, so give --flyby-altitude-km {ends.advised_floor_km}"
        )
    if ends.are_low_orbits(_LOW_ORBIT_KM) and settings.max_days > _FEW_REVOLUTIONS_DAYS:
        return (
            "the search covers only a few revolutions of a low orbit, so "
            f"give --max-days {_FEW_REVOLUTIONS_DAYS}"
        )
    if settings.max_days < MAX_RENDEZVOUS_DAYS:
        longer_days = min(max(_LONGER_TIME_FACTOR * settings.max_days, 1.0), MAX_RENDEZVOUS_DAYS)
        return f"give --max-days {longer_days:g}"
    return "try another --depart"


def _floor_cost_warnings(ends: Endpoints, search: TransferSearch, solution: Solution) -> list[str]:
    """Warn where a floor restricts the transfer because the vehicle or the target passes below it."""
    warnings: list[str] = []
    if not solution.converged:
        return warnings
    floors_km = search.problem.floors_km
    last_departure = ends.last_departure(floors_km)
    if last_departure < ends.last_departure({}):
        warnings.append(
            f"The vehicle must depart by {Epoch(last_departure)}, since its own trajectory then "
            "descends below the transfer's minimum altitude."
        )
    restricts = warnings or floor_name("moon") in solution.binding
    floor_km = floors_km["moon"]
    if restricts and ends.min_altitude_km < floor_km and ends.advised_floor_km >= LUNAR_RELIEF_KM:
        warnings.append(
            f"The vehicle or the target comes down to {ends.min_altitude_km:.1f} km, below the "
            f"transfer's minimum altitude of {floor_km:g} km. The transfer may cost less with "
            f"--flyby-altitude-km {ends.advised_floor_km}."
        )
    return warnings


def _with_wait(solution: Solution, ends: Endpoints) -> Trajectory:
    """The solution's trajectory, preceded by the vehicle's own from the start of the window."""
    departure = solution.states[0].epoch.tdb_s
    transfer = [
        segment
        for segment in solution.trajectory.segments
        if segment.knots[0] >= departure - _JOIN_TOLERANCE_S
    ]
    wait = ends.origin._within(ends.opens, departure).segments
    return replace(solution.trajectory, segments=(*wait, *transfer))


def _safety_warnings(settings: TransferBetweenSettings, summary: dict[str, Any]) -> list[str]:
    """Warn of impacts and of close approaches to the target, as planned or after a missed burn."""
    warnings = []
    stand_off_km, keep_out_km = settings.stand_off_km, settings.keep_out_km
    if summary["drift_days"] < settings.drift_days - _DRIFT_TOLERANCE_DAYS:
        warnings.append(
            f"The target's trajectory ends {summary['drift_days']:.3g} days after the arrival, so "
            "the drift after a missed burn is checked only until then."
        )
    if stand_off_km > 0.0 and summary["min_range_km"] < _STAND_OFF_SHARE * stand_off_km:
        warnings.append(
            f"The planned transfer passes {summary['min_range_km']:.3g} km from the target, which is "
            "inside the stand-off distance."
        )
    for drift in summary["missed_burns"]:
        misses_a_burn = drift["missed"] != "none"
        case = "With no further burn after the arrival"
        if misses_a_burn:
            case = f"If the {drift['missed']} burn is missed"
        if drift["impact"]:
            warnings.append(f"{case}, the vehicle hits the Moon or the Earth.")
        if drift["min_range_km"] < _KEEP_OUT_SHARE * keep_out_km and (
            stand_off_km or misses_a_burn
        ):
            wider_km = min(2.0 * keep_out_km, MAX_STAND_OFF_KM)
            advice = f" Give --stand-off-km {wider_km:g}." if stand_off_km < keep_out_km else ""
            warnings.append(
                f"{case}, the vehicle passes {drift['min_range_km']:.3f} km from the target.{advice}"
            )
    return warnings
