"""The `capture match` study: an estimate of whether low thrust can capture a given arrival.

An arrival is a spacecraft's approach to the Moon, before any capture thrust. A search steers the arrival
towards a spiral that descends into the final lunar orbit (the science orbit). The apolune at which the two
come nearest is the patch point, and the mismatch is roughly the Δv between their orbits there.

The section is a plane normal to the Earth-Moon line, just beyond L2. The capture map lists the crossings of
that section from which a coast and then anti-velocity thrust reach the science orbit, and an arc is the
trajectory from one such crossing.
"""

import math
from typing import Any, NamedTuple

from perilune.arrays import norm
from perilune.dynamics.thrust import MASS
from perilune.errors import InputError
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, rows_where
from perilune.runs.statistics import share_interval
from perilune.runs.study import study
from perilune.studies.capture import section
from perilune.studies.capture.arrival import NO_CROSSING, Arrival, read_arrival
from perilune.studies.capture.planner import CapturePlanner
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.settings import (
    ENGINE,
    MAX_REAIM_DAYS,
    ArrivalSettings,
    CaptureMatchSettings,
    ThrustConstraints,
)
from perilune.studies.common import tables

# This many arcs of the map are listed, which shows where to aim and keeps the table short.
_NEAREST_LISTED = 10
# The estimated propellant is allowed this relative error, since it comes from an uncorrected initial guess.
_PROPELLANT_UNCERTAINTY = 0.07
_REAIM_STEP_DAYS = 15.0  # the advice reaches the limit of --reaim-days in four steps


class _CaptureRating(NamedTuple):
    """How test arrivals fared in `capture_correct`, for one range of mismatch at the patch point."""

    name: str
    max_mismatch_m_s: float
    captured: int
    tried: int


# The test arrivals were crossings of a capture map, moved to random dates in 2027 to 2029.
_RATINGS = (
    _CaptureRating("likely", max_mismatch_m_s=35.0, captured=50, tried=50),
    _CaptureRating("doubtful", max_mismatch_m_s=60.0, captured=2, tried=5),
    _CaptureRating("unlikely", max_mismatch_m_s=math.inf, captured=1, tried=8),
)
# The ratings were measured with the default values of these settings.
_CALIBRATED_SETTINGS = (
    *ENGINE,
    "semi_major_axis_km",
    "eccentricity",
    "inclination_deg",
    "perilune_argument_deg",
    "equator",
)


@study(CaptureMatchSettings)
def capture_match(
    settings: CaptureMatchSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    """Estimate whether low thrust can capture an arrival into a lunar science orbit.

    It runs the search of `capture_correct` as far as its first initial guess, and rates that guess by
    its velocity mismatch at the patch point. It does not run the corrector, which alone proves a
    capture.

    Parameters
    ----------
    settings
        The arrival, the spacecraft, the science orbit and the constraints on the thrust.
    workers
        The number of threads. By default every core is used. The result does not depend on it.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary has `outlook` ("likely", "doubtful" or "unlikely"), the mismatch `join_gap_m_s`,
        the share of similar test arrivals that were captured (`capture_fraction`), and the estimated
        `propellant_kg`. The table `crossing` is the arrival's crossing of the section beyond L2, and
        `crossings` is the capture map. The table `nearest` has the map's ten nearest arcs, with each
        difference as the arrival minus the arc. If the arrival does not cross the section, `failure`
        says so, and the table `path` is its trajectory.

    Raises
    ------
    InputError
        If there is no arrival, a file cannot be read, a setting contradicts the stored map, or the
        arrival's mass is no more than its propellant.
    ComputationError
        If every spiral into the science orbit hits the Moon.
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
        return uncaptured_result("capture match", settings, arrival)
    planner = CapturePlanner(
        scenario=scenario,
        forces=forces,
        arrival=arrival,
        constraints=settings.part(ThrustConstraints),
        stated_mass_kg=settings.arrival_mass_kg,
    )
    feasibility, warnings = _feasibility(planner, settings)
    summary = {
        **feasibility,
        "crosses": True,
        "elements_on": scenario.reference_plane,
        "crossing": {key: values[0] for key, values in arrival.crossing.items() if key != "tdb_s"},
    }
    crossings = scenario.crossings_if_any
    nearest = rows_where(arrival.ranked(crossings), slice(_NEAREST_LISTED))
    if len(nearest["arc"]):
        best = summary["nearest"] = {key: values[0] for key, values in nearest.items()}
        summary["differs"] = (
            f"The arrival differs from arc {best['arc']} by {best['y_off_km']:+.0f} km in y, "
            f"{best['z_off_km']:+.0f} km in z, "
            f"{sum(best[f'v{axis}_off_m_s'] ** 2 for axis in 'xyz') ** 0.5:.0f} m/s in velocity, "
            f"{best['jacobi_off']:+.3f} in Jacobi constant and "
            f"{best['later_in_month_days']:+.1f} days in the sidereal month."
        )
        columns = {"nearest": nearest, "crossing": arrival.crossing, "crossings": crossings}
    else:
        warnings.append(
            "The capture map is empty, so the arrival is not compared with it; "
            "run 'perilune capture map' to see why."
        )
        columns = {"path": tables.path_table(arrival.path)}
    return Result(
        study="capture match",
        settings=settings,
        summary=summary,
        columns=columns,
        data_used=scenario.data_used(forces),
        warnings=tuple(warnings),
    )


def _feasibility(
    planner: CapturePlanner, settings: CaptureMatchSettings
) -> tuple[dict[str, Any], list[str]]:
    """The summary's entries that rate the planner's first initial guess, and the warnings."""
    mismatch_m_s, needed_kg = math.inf, math.nan
    if candidate := next(planner.best_candidates(), None):
        masses = planner.search.nodes(candidate).points[[0, -1], MASS]
        mismatch_m_s, needed_kg = float(candidate.mismatch_m_s[0]), masses[0] - masses[1]
    rating = next(each for each in _RATINGS if mismatch_m_s <= each.max_mismatch_m_s)
    name = rating.name
    warnings = [] if name == "likely" else [f"A capture is {name}; {advice(settings)}."]
    odds = {
        "capture_fraction": rating.captured / rating.tried,
        "capture_fraction_ci95": share_interval(rating.captured, rating.tried),
    }
    map_settings = planner.scenario.settings
    available_kg = map_settings.propellant_kg
    if needed_kg > (1.0 - _PROPELLANT_UNCERTAINTY) * available_kg:
        may_suffice = needed_kg < (1.0 + _PROPELLANT_UNCERTAINTY) * available_kg
        name = "doubtful" if name == "likely" and may_suffice else "unlikely"
        odds = dict.fromkeys(odds)  # the test arrivals all had enough propellant
        warnings = [
            f"The capture needs about {needed_kg:.3g} kg of propellant, and {available_kg:g} kg is "
            "available; raise --propellant-kg."
        ]
    elif map_settings._altered(_CALIBRATED_SETTINGS) or settings._altered(
        set(ThrustConstraints.model_fields) - {"reaim_days"}
    ):
        warnings.append(
            "The chance of capture may not hold for these settings: it was calibrated with the default "
            "engine and science orbit, and with no constraints on the thrust."
        )
    entries = {"outlook": name, **odds, "join_gap_m_s": mismatch_m_s, "propellant_kg": needed_kg}
    return entries, warnings


def uncaptured_result(
    study_name: str, settings: ArrivalSettings, arrival: Arrival, cause: str = NO_CROSSING
) -> Result:
    """The failed result for an arrival with no capture: its trajectory and its closest approach."""
    times = arrival.path.times(section.SAMPLES_PER_STEP)
    closest_km = norm(arrival.path.states(times)[:, :3]).min()
    return Result(
        study=study_name,
        settings=settings,
        summary={"crosses": arrival.crossing_tdb_s is not None, "closest_to_moon_km": closest_km},
        columns={"path": tables.path_table(arrival.path)},
        failure=cause,
    )


def advice(constraints: ThrustConstraints) -> str:
    """The remedies for an unlikely or failed capture, as a clause, with the mildest first."""
    remedies = []
    if constraints.reaim_days < MAX_REAIM_DAYS:
        days = min(constraints.reaim_days + _REAIM_STEP_DAYS, MAX_REAIM_DAYS)
        remedies.append(f"give --reaim-days {days:g}")
    if (
        constraints.max_turn_deg
        or constraints.coast_first_perilune
        or not constraints.thrust_in_shadow
    ):
        remedies.append("relax the constraints on the thrust")
    return ", or ".join([*remedies, "aim the arrival at a crossing of 'perilune capture map'"])
