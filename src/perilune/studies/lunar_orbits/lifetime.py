"""How long an orbit about the Moon lasts, at a degree of gravity that is shown to be enough."""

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
    FATES,
    GONE_KM,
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
from perilune.studies.lunar_orbits.band import hold_band
from perilune.studies.lunar_orbits.frozen import nearest_frozen
from perilune.studies.lunar_orbits.map import lifetime_map
from perilune.studies.lunar_orbits.settings import LifetimeSettings
from perilune.studies.lunar_orbits.start import Start

_CHECKED_AT, _HIGHEST_DEGREE = 2.0 / 3.0, 225
_LEAST_CHECK_DEGREE = 8  # two lower degrees can agree because both lack the mascons
_SAME_LIFE, _SAME_KM = (
    0.03,
    2.0,
)  # a share of the lifetime; and, for one that lasts, its lowest altitude


@study(LifetimeSettings)
def lifetime(
    settings: LifetimeSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """`lifetime_days` is None for an orbit that outlasts `days`. Altitudes are above the sphere."""
    settings, execution = settings or LifetimeSettings(), Execution(workers, progress)
    start = Start.of(settings)
    if settings.frozen or settings.min_altitude_km:
        start.require_an_ellipse()
    band = _band(settings, start)
    start, flown, check = _converged(start, settings, execution)
    summary = {
        **_outcome(flown),
        "degree": start.model.degree,
        "degree_check": check,
        "start": _orbit(start),
    }
    columns = {"evolution": _history(start, flown), "apses": _apses(flown)}
    warnings = list[str]()
    exports, failure = {"start.opm": _opm(start)}, None
    if not check["agrees"]:
        warnings.append(_unchecked_degree(start, check["degree"]))
    if summary["fate"] == ESCAPE:
        warnings.append(
            f"The Earth pulls this orbit away, to {GONE_KM:,.0f} km after {flown.days[0]:.3g} days."
        )
    if settings.frozen:
        frozen, failure = nearest_frozen(start, execution)
        if frozen:
            frozen = _suited(frozen, frozen.altitudes_km[0], settings)
            (its,) = _flown([frozen], settings.days, execution, "Flying the frozen orbit")
            summary["frozen"] = _orbit(frozen) | _outcome(its) | {"degree": frozen.model.degree}
            columns["frozen_apses"] = _apses(its)
            columns["frozen"], exports["frozen.opm"] = _history(frozen, its), _opm(frozen)
            if its.fate[0]:
                failure = (
                    f"the steadiest orbit of this size and inclination ends after {its.days[0]:.3g} days; "
                    "raise it, or change the inclination"
                )
    if band:
        banded = _suited(start, band[0], settings)
        held = hold_band(banded, band, settings.days, execution)
        summary["upkeep"], columns["maneuvers"], columns["held"] = (
            held.summary | {"degree": banded.model.degree},
            held.maneuvers,
            held.history,
        )
        exports["upkeep.opm"], failure = _opm(banded, burns=held.burns), failure or held.failure
    if settings.map:
        summary["map"], columns["map"] = lifetime_map(start, settings, execution)
    used = data_used(start.model) | {"terrain": start.terrain.name}
    return Result(
        "lifetime", settings, summary, columns, exports, used, tuple(warnings), failure=failure
    )


def _suited(start: Start, lowest_altitude_km: float, settings: LifetimeSettings) -> Start:
    """With a higher degree if the orbit comes low enough to need it, unless the user set one."""
    if settings.degree is not None:
        return start
    return start.at_degree(suited_degree(start.model, MOON_RADIUS_KM + lowest_altitude_km))


def _band(settings: LifetimeSettings, start: Start) -> tuple[float, float] | None:
    if settings.min_altitude_km is None:
        return None
    (low, high), floor, ceiling = (
        start.altitudes_km,
        settings.min_altitude_km,
        settings.max_altitude_km or math.inf,
    )
    if not floor + 1.0 < low <= high < ceiling - 1.0:
        raise InputError(
            f"the orbit starts at {low:.4g} by {high:.4g} km, which is not inside the band; widen it"
        )
    if floor < start.terrain.highest_km:
        raise InputError(
            f"the ground reaches {start.terrain.highest_km:.3g} km; raise --min-altitude-km above that"
        )
    return floor, ceiling


def _flown(starts: list[Start], days: float, execution: Execution, label: str) -> list[Evolution]:
    def work(numbers: range, tick: Tick) -> Evolution:
        start = starts[numbers[0]]
        return evolve(start.model, start.terrain, start.tdb_s, start.state[None], days, tick=tick)

    return execution.map_chunks(label, work, len(starts), 1)


def _converged(
    start: Start, settings: LifetimeSettings, execution: Execution
) -> tuple[Start, Evolution, dict[str, Any]]:
    """Unless it is given, the degree is raised until the one before it agrees."""
    before = round(_CHECKED_AT * start.model.degree)
    label = "Flying to degree {}".format
    flown, lower = _flown(
        [start, start.at_degree(before)], settings.days, execution, label(start.model.degree)
    )
    while (
        not (agrees := _agree(flown, lower) and before >= _LEAST_CHECK_DEGREE)
        and settings.degree is None
    ):
        degree = round(start.model.degree / _CHECKED_AT)
        if degree > _HIGHEST_DEGREE or available_degree(start.model, degree) < degree:
            break
        before, lower, start = start.model.degree, flown, start.at_degree(degree)
        (flown,) = _flown([start], settings.days, execution, label(degree))
    outcome = _outcome(lower)
    return (
        start,
        flown,
        {
            "degree": before,
            **{k: outcome[k] for k in ("lifetime_days", "lowest_altitude_km")},
            "agrees": agrees,
        },
    )


def _unchecked_degree(start: Start, lower: int) -> str:
    degree = start.model.degree
    cause = (
        f"Degree {lower} gives another answer than {degree}, so that is"
        if lower >= _LEAST_CHECK_DEGREE
        else f"Degree {degree} is too low to be checked against a lower one, so it is"
    )
    can_rise = degree < MAX_DEGREE and available_degree(start.model, degree + 1) > degree
    remedy = "raise --degree" if can_rise else "the gravity field has no higher degree"
    return f"{cause} not shown to be enough; {remedy}."


def _agree(first: Evolution, second: Evolution) -> bool:
    if first.fate[0] != second.fate[0]:
        return False
    if first.fate[0]:
        return bool(abs(first.days[0] - second.days[0]) <= max(_SAME_LIFE * first.days[0], 0.2))
    return bool(
        abs(first.lowest_km.min() - second.lowest_km.min())
        <= max(_SAME_KM, 0.01 * first.lowest_km.min())
    )


def _outcome(flown: Evolution) -> dict[str, Any]:
    perilunes_km = flown.apses(-1)[1]
    return {
        "lifetime_days": flown.lifetime_days[0],
        "fate": FATES[flown.fate[0]],
        "flown_days": flown.days[0],
        "end_epoch": str(Epoch(flown.end_tdb_s[0])),
        "impact_latitude_deg": flown.impact_deg[0, 0],
        "impact_longitude_deg": flown.impact_deg[0, 1],
        "lowest_altitude_km": np.nanmin(flown.lowest_km),
        "highest_altitude_km": np.nanmax(flown.highest_km),
        "perilune_swing_km": np.ptp(perilunes_km) if len(perilunes_km) > 1 else None,
    }


def _orbit(start: Start) -> dict[str, Any]:
    heights = dict(
        zip(("perilune_altitude_km", "apolune_altitude_km"), start.altitudes_km, strict=True)
    )
    return {
        "epoch": str(Epoch(start.tdb_s)),
        **heights,
        **lunar_elements(start.model, np.array(start.tdb_s), start.state),
    }


def _history(start: Start, flown: Evolution) -> Columns:
    rows = np.isfinite(flown.lowest_km[0])
    times = flown.tdb_s[0, rows]
    return table(
        days=(times - start.tdb_s) / DAY_S,
        lowest_altitude_km=flown.lowest_km[0, rows],
        highest_altitude_km=flown.highest_km[0, rows],
        **lunar_elements(start.model, times, flown.states[0, rows]),
    )


def _apses(flown: Evolution) -> Columns:
    """Every perilune, and then every apolune."""
    parts = {"perilune": flown.apses(-1), "apolune": flown.apses(1)}
    return stack_tables(
        [
            table(
                apsis=np.full(len(times), apsis),
                days=(times - flown.start_tdb_s) / DAY_S,
                altitude_km=altitudes_km,
            )
            for apsis, (times, altitudes_km) in parts.items()
        ]
    )


def _opm(start: Start, **more: Any) -> Exporter:
    state, area = State(Epoch(start.tdb_s), start.state), start.model.cr_area_mass_m2_kg
    return partial(
        write_state,
        state._of(start.identity),
        mass_kg=start.mass_kg,
        cr_area_mass_m2_kg=area,
        model=start.model,
        **more,
    )
