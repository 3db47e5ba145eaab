"""The `lifetime` study: how long a lunar orbit lasts, with a check on the degree of the gravity field."""

import math
from functools import partial
from typing import Any

import numpy as np

from perilune.environment.constants import DAY_S, MOON_RADIUS_KM
from perilune.environment.epoch import Epoch
from perilune.environment.gravity import MAX_DEGREE
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats.opm_writer import write_state
from perilune.orbits.lifetime import (
    ESCAPE,
    ESCAPE_RADIUS_KM,
    FATES,
    Evolution,
    available_degree,
    evolve,
    lunar_elements,
    suited_degree,
)
from perilune.runs.chunks import Execution, Tick
from perilune.runs.result import Columns, Exporter, Progress, Result, stack_tables, table
from perilune.runs.study import study
from perilune.studies.common.reference import data_used
from perilune.studies.lunar_orbits.altitude_band import keep_within_band
from perilune.studies.lunar_orbits.frozen import nearest_frozen
from perilune.studies.lunar_orbits.initial_orbit import InitialOrbit
from perilune.studies.lunar_orbits.map import lifetime_map
from perilune.studies.lunar_orbits.settings import LifetimeSettings

# The check's degree, as a fraction of the degree that it checks. A closer one would agree too easily.
_CHECK_DEGREE_RATIO = 2.0 / 3.0
_MAX_AUTOMATIC_DEGREE = 225  # two steps up from 100; the cost grows with the square of the degree
_MIN_CHECK_DEGREE = 8  # two lower degrees can agree merely because both lack the mascons

# Two degrees agree if their results differ by no more than the larger of a relative and an absolute
# tolerance. The result is the lifetime or, if the orbit survives, its lowest altitude. Tighter
# tolerances would raise the degree, and so the run time, more often.
_LIFETIME_RELATIVE_TOLERANCE = 0.03
_LIFETIME_TOLERANCE_DAYS = 0.2
_ALTITUDE_RELATIVE_TOLERANCE = 0.01
_ALTITUDE_TOLERANCE_KM = 2.0

_BAND_MARGIN_KM = 1.0  # the initial orbit needs some room to drift within a station-keeping band


@study(LifetimeSettings)
def lifetime(
    settings: LifetimeSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Propagate an orbit about the Moon until it hits the terrain, escapes, or reaches the end of a span.

    A second propagation, with two thirds of the degree of lunar gravity, checks the result. On request
    the study also finds the nearest frozen orbit, the station-keeping Δv for an altitude band, and a map
    of the lifetimes of circular orbits. Altitudes are above the sphere of 1737.4 km.

    Parameters
    ----------
    settings
        The initial orbit, the span, the force model and the optional analyses. The default is a circular
        polar orbit at 100 km, for one year.
    workers
        The number of threads. By default all cores are used.
    progress
        A function that is called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    Result
        The summary's `fate` is "impact", "escape" or "survives", and `lifetime_days` is None for an orbit
        that survives the span. `perilune_swing_km` is the highest minus the lowest perilune altitude, and
        `degree_check` has the result of the lower degree. The table `evolution` has the history of the
        altitudes and the osculating elements, and `apses` has each perilune and apolune. The initial state
        is exported as `start.opm`.

        With `frozen`, the result also has the group `frozen`, the tables `frozen` and `frozen_apses`, and
        `frozen.opm`. With `min_altitude_km`, it has the station-keeping Δv in the group `upkeep`, the
        tables `maneuvers` and `held` (the altitudes), and `upkeep.opm`. With `map`, it has a group and a
        table of that name. `failure` is set if no frozen orbit survives, or if station-keeping fails.

    Raises
    ------
    InputError
        If the orbit starts under the ground, on an escape trajectory, or outside the altitude band; if it
        is too high for a frozen orbit or a band; or if the ephemeris does not cover the span.
    """
    settings = settings or LifetimeSettings()
    execution = Execution(workers, progress)
    orbit = InitialOrbit.of(settings)
    if settings.frozen or settings.min_altitude_km:
        orbit.require_an_ellipse()
    band_km = _altitude_band_km(settings, orbit)
    orbit, evolution, check = _propagate_with_degree_check(orbit, settings, execution)
    summary = {
        **_outcome(evolution),
        "degree": orbit.model.degree,
        "degree_check": check,
        "start": _orbit_summary(orbit),
    }
    columns = {"evolution": _history(orbit, evolution), "apses": _apses(evolution)}
    exports = {"start.opm": _opm(orbit)}
    warnings = list[str]()
    failure = None
    if not check["agrees"]:
        warnings.append(_degree_warning(orbit, check["degree"]))
    if summary["fate"] == ESCAPE:
        warnings.append(
            f"The spacecraft escapes from the Moon: it is {ESCAPE_RADIUS_KM:,.0f} km away after "
            f"{evolution.days[0]:.3g} days."
        )
    if settings.frozen:
        frozen, failure = nearest_frozen(orbit, execution)
        if frozen:
            frozen = _with_degree_for(frozen, frozen.altitudes_km[0], settings)
            (frozen_evolution,) = _propagate(
                [frozen], settings.days, execution, "Propagating the frozen orbit"
            )
            summary["frozen"] = {
                **_orbit_summary(frozen),
                **_outcome(frozen_evolution),
                "degree": frozen.model.degree,
            }
            columns["frozen_apses"] = _apses(frozen_evolution)
            columns["frozen"] = _history(frozen, frozen_evolution)
            exports["frozen.opm"] = _opm(frozen)
            if frozen_evolution.fate[0]:  # nonzero for an impact or an escape
                failure = (
                    "the nearest frozen orbit with this semi-major axis and inclination lasts only "
                    f"{frozen_evolution.days[0]:.3g} days; raise the orbit, or change its inclination"
                )
    if band_km:
        controlled = _with_degree_for(orbit, band_km[0], settings)
        keeping = keep_within_band(controlled, band_km, settings.days, execution)
        summary["upkeep"] = keeping.summary | {"degree": controlled.model.degree}
        columns["maneuvers"] = keeping.maneuvers
        columns["held"] = keeping.history
        exports["upkeep.opm"] = _opm(controlled, burns=keeping.burns)
        failure = failure or keeping.failure
    if settings.map:
        summary["map"], columns["map"] = lifetime_map(orbit, settings, execution)
    return Result(
        "lifetime",
        settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=data_used(orbit.model) | {"terrain": orbit.terrain.name},
        warnings=tuple(warnings),
        failure=failure,
    )


def _with_degree_for(
    orbit: InitialOrbit, lowest_altitude_km: float, settings: LifetimeSettings
) -> InitialOrbit:
    """The orbit with a higher gravity degree if this altitude needs one, unless the user set it."""
    if settings.degree is not None:
        return orbit
    return orbit.at_degree(suited_degree(orbit.model, MOON_RADIUS_KM + lowest_altitude_km))


def _altitude_band_km(
    settings: LifetimeSettings, orbit: InitialOrbit
) -> tuple[float, float] | None:
    """The lower and upper limits for station-keeping, or None if it was not requested."""
    if settings.min_altitude_km is None:
        return None
    perilune_km, apolune_km = orbit.altitudes_km
    floor_km = settings.min_altitude_km
    ceiling_km = settings.max_altitude_km or math.inf
    if not floor_km + _BAND_MARGIN_KM < perilune_km <= apolune_km < ceiling_km - _BAND_MARGIN_KM:
        raise InputError(
            f"the initial orbit's altitudes, {perilune_km:.4g} to {apolune_km:.4g} km, must be at "
            f"least {_BAND_MARGIN_KM:g} km inside the limits for station-keeping; lower "
            "--min-altitude-km or raise --max-altitude-km"
        )
    if floor_km < orbit.terrain.highest_km:
        raise InputError(
            f"the highest terrain reaches {orbit.terrain.highest_km:.3g} km, so an orbit at the "
            "lower altitude limit could hit it; raise --min-altitude-km above the terrain"
        )
    return floor_km, ceiling_km


def _propagate(
    orbits: list[InitialOrbit], days: float, execution: Execution, label: str
) -> list[Evolution]:
    """Propagate each orbit in its own force model, in parallel."""

    def work(numbers: range, tick: Tick) -> Evolution:
        orbit = orbits[numbers[0]]
        return evolve(
            orbit.model,
            orbit.terrain,
            start=orbit.tdb_s,
            states=orbit.state[None],
            days=days,
            tick=tick,
        )

    return execution.map_chunks(label, work, len(orbits), 1)


def _propagate_with_degree_check(
    orbit: InitialOrbit, settings: LifetimeSettings, execution: Execution
) -> tuple[InitialOrbit, Evolution, dict[str, Any]]:
    """Propagate with the orbit's gravity degree and a lower one, and compare the results.

    Unless the user set the degree, it is raised by half until its result agrees with that of the previous
    degree, or until it would exceed `_MAX_AUTOMATIC_DEGREE` or the gravity field's own. The function
    returns the orbit with the final degree, its evolution, and the summary of the check.
    """
    check_degree = round(_CHECK_DEGREE_RATIO * orbit.model.degree)
    label = "Propagating with gravity degree {}".format
    evolution, check = _propagate(
        [orbit, orbit.at_degree(check_degree)], settings.days, execution, label(orbit.model.degree)
    )
    while True:
        agrees = _agree(evolution, check) and check_degree >= _MIN_CHECK_DEGREE
        if agrees or settings.degree is not None:
            break
        degree = round(orbit.model.degree / _CHECK_DEGREE_RATIO)
        if degree > _MAX_AUTOMATIC_DEGREE or available_degree(orbit.model, degree) < degree:
            break
        check_degree, check = orbit.model.degree, evolution
        orbit = orbit.at_degree(degree)
        (evolution,) = _propagate([orbit], settings.days, execution, label(degree))
    outcome = _outcome(check)
    check_summary = {
        "degree": check_degree,
        "lifetime_days": outcome["lifetime_days"],
        "lowest_altitude_km": outcome["lowest_altitude_km"],
        "agrees": agrees,
    }
    return orbit, evolution, check_summary


def _degree_warning(orbit: InitialOrbit, check_degree: int) -> str:
    degree = orbit.model.degree
    if check_degree >= _MIN_CHECK_DEGREE:
        cause = (
            f"Lunar gravity of degree {check_degree} gives a different result from degree {degree}"
        )
    else:
        cause = f"Lunar gravity of degree {degree} is too low to be checked against a lower degree"
    can_rise = degree < MAX_DEGREE and available_degree(orbit.model, degree + 1) > degree
    remedy = "raise --degree" if can_rise else "the gravity field has no higher degree"
    return f"{cause}, so the result may be inaccurate; {remedy}."


def _agree(first: Evolution, second: Evolution) -> bool:
    """Whether two propagations have the same fate, and a similar lifetime or lowest altitude."""
    if first.fate[0] != second.fate[0]:
        return False
    if first.fate[0]:  # nonzero for an impact or an escape
        tolerance_days = max(_LIFETIME_RELATIVE_TOLERANCE * first.days[0], _LIFETIME_TOLERANCE_DAYS)
        return bool(abs(first.days[0] - second.days[0]) <= tolerance_days)
    lowest_km = first.lowest_km.min()
    tolerance_km = max(_ALTITUDE_TOLERANCE_KM, _ALTITUDE_RELATIVE_TOLERANCE * lowest_km)
    return bool(abs(lowest_km - second.lowest_km.min()) <= tolerance_km)


def _outcome(evolution: Evolution) -> dict[str, Any]:
    """The summary of how a propagation ended, and of its extreme altitudes."""
    perilunes_km = evolution.apses(-1)[1]
    return {
        "lifetime_days": evolution.lifetime_days[0],
        "fate": FATES[evolution.fate[0]],
        "flown_days": evolution.days[0],
        "end_epoch": str(Epoch(evolution.end_tdb_s[0])),
        "impact_latitude_deg": evolution.impact_deg[0, 0],
        "impact_longitude_deg": evolution.impact_deg[0, 1],
        "lowest_altitude_km": np.nanmin(evolution.lowest_km),
        "highest_altitude_km": np.nanmax(evolution.highest_km),
        "perilune_swing_km": np.ptp(perilunes_km) if len(perilunes_km) > 1 else None,
    }


def _orbit_summary(orbit: InitialOrbit) -> dict[str, Any]:
    perilune_km, apolune_km = orbit.altitudes_km
    return {
        "epoch": str(Epoch(orbit.tdb_s)),
        "perilune_altitude_km": perilune_km,
        "apolune_altitude_km": apolune_km,
        **lunar_elements(orbit.model, np.array(orbit.tdb_s), orbit.state),
    }


def _history(orbit: InitialOrbit, evolution: Evolution) -> Columns:
    """A row for each propagation interval, with its extreme altitudes and the elements at its end."""
    rows = np.isfinite(evolution.lowest_km[0])
    times = evolution.tdb_s[0, rows]
    return table(
        days=(times - orbit.tdb_s) / DAY_S,
        lowest_altitude_km=evolution.lowest_km[0, rows],
        highest_altitude_km=evolution.highest_km[0, rows],
        **lunar_elements(orbit.model, times, evolution.states[0, rows]),
    )


def _apses(evolution: Evolution) -> Columns:
    """A table of every perilune, followed by every apolune."""
    parts = {"perilune": evolution.apses(-1), "apolune": evolution.apses(1)}
    return stack_tables(
        [
            table(
                apsis=np.full(len(times), apsis),
                days=(times - evolution.start_tdb_s) / DAY_S,
                altitude_km=altitudes_km,
            )
            for apsis, (times, altitudes_km) in parts.items()
        ]
    )


def _opm(orbit: InitialOrbit, **options: Any) -> Exporter:
    """A function that writes the orbit's initial state as a CCSDS Orbit Parameter Message (OPM)."""
    state = State(Epoch(orbit.tdb_s), orbit.state)
    return partial(
        write_state,
        state._with_identity(orbit.identity),
        mass_kg=orbit.mass_kg,
        cr_area_mass_m2_kg=orbit.model.cr_area_mass_m2_kg,
        model=orbit.model,
        **options,
    )
