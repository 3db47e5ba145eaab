"""Will this arrival do? How near a search brings it to a spiral, and how such cases have fared."""

import math
from typing import Any

from perilune.arrays import norm
from perilune.dynamics.thrust import MASS
from perilune.errors import InputError
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, rows_where
from perilune.runs.statistics import share_interval
from perilune.runs.study import study
from perilune.studies.capture.arrival import NO_CROSSING, Arrival, read_arrival
from perilune.studies.capture.planner import Planner
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.settings import (
    ENGINE,
    MOST_REAIM_DAYS,
    ArrivalSettings,
    CaptureMatchSettings,
    Rules,
)
from perilune.studies.common import tables

_LISTED = 10
_DOUBT = 0.07  # of the propellant, before it is corrected
_RECORDED_FOR = (
    *ENGINE,
    "semi_major_axis_km",
    "eccentricity",
    "inclination_deg",
    "perilune_argument_deg",
    "equator",
)
# By the largest gap at the join, in m/s: how many arrivals `capture correct` captured, and of how many.
_RECORD = {"likely": (35.0, 50, 50), "doubtful": (60.0, 2, 5), "unlikely": (math.inf, 1, 8)}


@study(CaptureMatchSettings)
def capture_match(
    settings: CaptureMatchSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    """It makes the search of `capture_correct`, but not the correction, which alone proves a capture.

    Differences from the map are the arrival's values less the capture's.
    """
    if not settings.has_arrival:
        raise InputError(
            "there is no arrival to match; give --arrival FILE, or --state with --state-epoch"
        )
    scenario = Scenario.of(settings, Execution(workers, progress))
    contents, forces = read_arrival(settings)
    assert contents
    arrival = Arrival.of(contents, forces, scenario.settings.section_km, settings.reaim_days)
    if arrival.crossing_tdb_s is None:
        return missed("capture match", settings, arrival)
    planner = Planner(scenario, forces, arrival, settings.part(Rules), settings.arrival_mass_kg)
    outlook, warnings = _outlook(planner, settings)
    summary = {
        **outlook,
        "crosses": True,
        "elements_on": scenario.plane,
        "crossing": {key: values[0] for key, values in arrival.crossing.items() if key != "tdb_s"},
    }
    crossings = scenario.survey[0] if scenario.stored is None else scenario.stored
    nearest = rows_where(arrival.ranked(crossings), slice(_LISTED))
    if len(nearest["arc"]):
        best = summary["nearest"] = {key: values[0] for key, values in nearest.items()}
        summary["differs"] = (
            f"From arc {best['arc']}, the arrival is {best['y_off_km']:+.0f} km in y, "
            f"{best['z_off_km']:+.0f} km in z, "
            f"{sum(best[f'v{axis}_off_m_s'] ** 2 for axis in 'xyz') ** 0.5:.0f} m/s in velocity, "
            f"{best['jacobi_off']:+.3f} in Jacobi constant and "
            f"{best['later_in_month_days']:+.1f} days in the month."
        )
        columns = {"nearest": nearest, "crossing": arrival.crossing, "crossings": crossings}
    else:
        warnings.append(
            "The map has no capture to compare it with; see why with 'perilune capture map'."
        )
        columns = {"path": tables.path_table(arrival.path)}
    return Result(
        "capture match", settings, summary, columns, {}, scenario.data_used(forces), tuple(warnings)
    )


def _outlook(planner: Planner, settings: CaptureMatchSettings) -> tuple[dict[str, Any], list[str]]:
    gap_m_s, needed_kg, scenario = math.inf, math.nan, planner.scenario.settings
    if trial := next(planner.joins(), None):
        masses = planner.beam.nodes(trial).points[[0, -1], MASS]
        gap_m_s, needed_kg = float(trial.gap_m_s[0]), masses[0] - masses[1]
    name, (_, captured, tried) = next(item for item in _RECORD.items() if gap_m_s <= item[1][0])
    warnings = [f"A capture is {name}; {advice(settings)}."] * (name != "likely")
    odds = {
        "capture_fraction": captured / tried,
        "capture_fraction_ci95": share_interval(captured, tried),
    }
    if needed_kg > (1.0 - _DOUBT) * scenario.propellant_kg:
        name = (
            "doubtful"
            if name == "likely" and needed_kg < (1.0 + _DOUBT) * scenario.propellant_kg
            else "unlikely"
        )
        odds = dict.fromkeys(odds)
        warnings = [
            f"It needs about {needed_kg:.3g} kg of propellant, and has "
            f"{scenario.propellant_kg:g}; raise --propellant-kg."
        ]
    elif scenario._altered(_RECORDED_FOR) or settings._altered(
        set(Rules.model_fields) - {"reaim_days"}
    ):
        warnings.append(
            "The capture fraction was measured with the paper's engine and orbit, and no rules on the thrust."
        )
    return {"outlook": name, **odds, "join_gap_m_s": gap_m_s, "propellant_kg": needed_kg}, warnings


def missed(
    name: str, settings: ArrivalSettings, arrival: Arrival, cause: str = NO_CROSSING
) -> Result:
    """The result for an arrival without a capture: its path, and how near it came."""
    closest = norm(arrival.path.states(arrival.path.times(4))[:, :3]).min()
    summary = {"crosses": arrival.crossing_tdb_s is not None, "closest_to_moon_km": closest}
    return Result(name, settings, summary, {"path": tables.path_table(arrival.path)}, failure=cause)


def advice(rules: Rules) -> str:
    """The remedies that are left, the one that changes the mission least first."""
    remedies = []
    if rules.reaim_days < MOST_REAIM_DAYS:
        remedies.append(f"give --reaim-days {min(rules.reaim_days + 15.0, MOST_REAIM_DAYS):g}")
    if rules.max_turn_deg or rules.coast_first_perilune or not rules.thrust_in_shadow:
        remedies.append("ease the rules on the thrust")
    return ", or ".join([*remedies, "aim the arrival at a crossing of 'perilune capture map'"])
