"""The cheapest rendezvous, from any state to any trajectory."""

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
from perilune.studies.common.left_out import warn_of_burns, warn_of_covariance
from perilune.studies.common.reference import chosen_baseline, data_used
from perilune.studies.common.spacecraft import open_spacecraft
from perilune.studies.transfer.drift import drifts
from perilune.studies.transfer.ends import NOTICE_S, Ends, open_ends
from perilune.studies.transfer.floors import (
    EARTH_FLOOR_KM,
    clear_of_terrain,
    is_low_orbit,
    judged,
    lowest_km,
)
from perilune.studies.transfer.rendezvous import Rendezvous
from perilune.studies.transfer.results import describe, notes
from perilune.studies.transfer.search import Found, Search, bands_s
from perilune.studies.transfer.settings import (
    MOST_RENDEZVOUS_DAYS,
    MOST_STAND_OFF_KM,
    TransferBetweenSettings,
)
from perilune.studies.transfer.stand_off import BEHIND, beside, passing_by
from perilune.targeting.constraints import Body
from perilune.targeting.problem import Problem
from perilune.targeting.shots import Shooter
from perilune.targeting.solution import Solution, first_converged

_LOW_ORBIT_KM = 1000.0  # below this altitude a revolution takes less than four hours
_FEW_REVOLUTIONS_DAYS = 0.25  # three revolutions at 100 km
_OPPORTUNITIES = 4


@study(TransferBetweenSettings)
def transfer_between(
    settings: TransferBetweenSettings,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """The epochs of all burns are free within the time limit."""
    base, warnings = EphemerisModel(earth_j2=True), list[str]()
    if settings.to and baseline:
        raise InputError("give either a baseline or the setting to, not both")
    if not settings.to:
        baseline = chosen_baseline(settings, baseline)
        base = replace(baseline.model, earth_j2=True)
    name, vehicle, model = open_spacecraft(settings.from_file, settings.from_body, settings, base)
    ends = open_ends(settings, name, vehicle, model, baseline, warnings)
    # The result keeps the floor that is used, so that its study file repeats the run.
    settings = settings.changed(flyby_altitude_km=_floor_km(settings, ends, warnings))
    design = partial(_design, settings, ends, model, Execution(workers, progress))
    flight, search, found = clear_of_terrain(design, settings.flyby_altitude_km)
    after = flight.states[0].epoch.tdb_s, float("inf")
    warn_of_burns(
        settings.from_file, vehicle, after, "are not made, since the vehicle has departed"
    )
    warn_of_covariance(settings.from_file, vehicle, "the transfer is planned from the state alone")
    target = ends.target
    rest, columns = describe(search, found, flight, flight.trajectory, target)
    arrival = flight.states[-1]
    there = target.states(arrival.epoch.tdb_s)
    watched = min(arrival.epoch.tdb_s + settings.drift_days * DAY_S, target.stop.tdb_s)
    names = [burn["name"] for burn in rest["burns"]]
    missed, columns["ranges"] = drifts(flight, names, target, model, watched)
    planned = columns["ranges"]["range_km"][columns["ranges"]["missed"] == "planned"]
    summary = {
        "total_dv_m_s": flight.total_dv_m_s,
        "flight_days": flight.flight_days,
        "departure_epoch": str(flight.states[0].epoch),
        "arrival_epoch": str(arrival.epoch),
        "final_range_km": planned[-1],
        "final_offset_vnb_km": vnb_axes(there) @ (arrival.vector - there)[:3],
        "min_range_km": planned.min(),
        "min_missed_burn_range_km": min((m["min_range_km"] for m in missed[:-1]), default=None),
        "missed_burns": missed,
        "drift_days": (watched - arrival.epoch.tdb_s) / DAY_S,
        **rest,
    }
    warnings += notes(search, flight, summary, settings)
    warnings += _floor_costs(ends, search, flight) + _near_passes(settings, summary)
    failure = flight.failure and (
        f"no transfer was found: as the best attempt is flown, {flight.failure}; "
        f"{_remedy(settings, ends, search.problem.floors_km['moon'])}"
    )
    exports = tables.trajectory_exports(
        "transfer",
        lambda: flight.trajectory,
        name=vehicle.identity,
        endings=tables.WITH_MANEUVERS,
        mass_kg=vehicle.mass_at(flight.states[0].epoch),
        model=model,
    )
    used = data_used(model, baseline)
    return Result(
        "transfer between",
        settings,
        summary,
        columns,
        exports,
        used,
        tuple(warnings),
        failure=failure,
    )


class _Design(NamedTuple):
    flight: Solution  # over the whole span that is exported
    search: Search
    found: Found


def _floor_km(settings: TransferBetweenSettings, ends: Ends, warnings: list[str]) -> float:
    """A floor that the user sets always holds. The default gives way between two orbits under it."""
    floor_km = settings.flyby_altitude_km
    if "flyby_altitude_km" in settings.model_fields_set or not ends.orbit_under(floor_km):
        return floor_km
    warnings.append(
        f"The vehicle and the target both orbit under the default floor of {floor_km:g} km, so the "
        f"floor is {ends.floor_below} km. A --flyby-altitude-km that you give is never lowered."
    )
    return ends.floor_below


def _design(
    settings: TransferBetweenSettings,
    ends: Ends,
    model: EphemerisModel,
    execution: Execution,
    floor_km: float,
) -> _Design:
    floors: dict[Body, float] = {"moon": floor_km, "earth": EARTH_FLOOR_KM}
    span = ends.opens + NOTICE_S, ends.closes
    destination = beside(ends.target, settings.stand_off_km * BEHIND)
    shoot = Shooter(model, execution.workers)
    route = Rendezvous(ends.origin, destination, span, settings.burns > 2, shoot, floor_km)
    low_start = [body for body in floors if lowest_km(ends.origin, body) < floors[body]]
    low_end: list[Body] = ["moon"] if is_low_orbit(ends.target, floor_km) else []
    last_departure = ends.last_departure(floors)
    opportunities = _OPPORTUNITIES if last_departure > span[0] else 1
    search = Search(
        route,
        Problem(route.nodes, model, floors, low_start, low_end),
        np.linspace(span[0], last_departure, opportunities + 1),
        bands_s(*route.flight_s, 0.15 * route.flight_s[1]),
        execution,
    )
    if not len((found := search.run()).plans):
        raise ComputationError(
            "no transfer was found: every shot hits the Moon or the Earth, or stays in a low "
            f"orbit; {_remedy(settings, ends, floor_km)}"
        )
    plan, flight = first_converged(search.problem, found.plans)
    found = found.from_row(int(np.argmax(found.plans.cost_m_s == plan.cost_m_s[0])))
    if settings.stand_off_km and flight.converged:
        plan, flight = passing_by(search.problem, plan, flight, ends.target, settings.stand_off_km)
        found = found.led_by(plan)
    flight = judged(replace(flight, trajectory=_from_the_start(flight, ends.origin, ends.opens)))
    return _Design(flight, search, found if flight.converged else found.failed())


def _remedy(settings: TransferBetweenSettings, ends: Ends, floor_km: float) -> str:
    """For a search that found no transfer."""
    if ends.lowest_km < floor_km and (lower_km := ends.floor_below) >= LUNAR_RELIEF_KM:
        return f"an end lies under the floor of {floor_km:g} km, so give --flyby-altitude-km {lower_km}"
    if ends.orbit_under(_LOW_ORBIT_KM) and settings.max_days > _FEW_REVOLUTIONS_DAYS:
        return f"the search follows only a few low revolutions, so give --max-days {_FEW_REVOLUTIONS_DAYS}"
    if settings.max_days < MOST_RENDEZVOUS_DAYS:
        return f"give --max-days {min(max(4.0 * settings.max_days, 1.0), MOST_RENDEZVOUS_DAYS):g}"
    return "try another --depart"


def _floor_costs(ends: Ends, search: Search, flight: Solution) -> list[str]:
    """Warnings of what the floor denies to a vehicle or a target that passes under it."""
    floors, warnings = search.problem.floors_km, list[str]()
    if not flight.converged:
        return warnings
    if (last := ends.last_departure(floors)) < ends.last_departure({}):
        warnings.append(
            f"The vehicle must depart by {Epoch(last)}, since its own trajectory then descends "
            "under the altitude floor."
        )
    binds = warnings or "the least altitude above the Moon" in flight.binding
    if binds and ends.lowest_km < floors["moon"] and ends.floor_below >= LUNAR_RELIEF_KM:
        warnings.append(
            f"An end comes down to {ends.lowest_km:.1f} km, under the floor of {floors['moon']:g} "
            f"km. --flyby-altitude-km {ends.floor_below} may cost less."
        )
    return warnings


def _from_the_start(flight: Solution, origin: Trajectory, opens: float) -> Trajectory:
    """With the vehicle's own path up to the first node, in place of the short lead."""
    first = flight.states[0].epoch.tdb_s
    later = [each for each in flight.trajectory.segments if each.knots[0] >= first - 1e-4]
    waiting = origin._within(opens, first).segments
    return replace(flight.trajectory, segments=(*waiting, *later))


def _near_passes(settings: TransferBetweenSettings, summary: dict[str, Any]) -> list[str]:
    warnings, limit = [], settings.keep_out_km
    if summary["drift_days"] < settings.drift_days - 1e-6:
        warnings.append(
            f"The target ends {summary['drift_days']:.3g} days after the arrival, so no drift is "
            "watched for longer."
        )
    if settings.stand_off_km > 0.0 and summary["min_range_km"] < 0.9 * settings.stand_off_km:
        warnings.append(
            f"The transfer itself passes {summary['min_range_km']:.3g} km from the target."
        )
    for drift in summary["missed_burns"]:
        case = f"If the {drift['missed']} burn is missed"
        if drift["missed"] == "none":
            case = "Left alone after its arrival"
        if drift["impact"]:
            warnings.append(f"{case}, the vehicle hits the Moon or the Earth.")
        if drift["min_range_km"] < 0.99 * limit and (
            settings.stand_off_km or drift["missed"] != "none"
        ):
            wider_km = min(2.0 * limit, MOST_STAND_OFF_KM)
            advice = f" Give --stand-off-km {wider_km:g}." if settings.stand_off_km < limit else ""
            warnings.append(
                f"{case}, it passes {drift['min_range_km']:.3f} km from the target.{advice}"
            )
    return warnings
