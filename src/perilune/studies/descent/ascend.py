"""From a site, after a stay, through a low orbit and back to the Gateway."""

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.errors import InputError
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.ground import apart_km, chosen_terrain
from perilune.studies.common.premises import omitted_force_warnings
from perilune.studies.common.reference import data_used, force_model
from perilune.studies.descent.gateway import gateway, gateway_path
from perilune.studies.descent.ground import Site
from perilune.studies.descent.headings import BLOCKED_M_S, Headings
from perilune.studies.descent.leg_grid import Windows
from perilune.studies.descent.low_flight import LowFlight, headings_for, route_for
from perilune.studies.descent.low_route import LowRoute
from perilune.studies.descent.low_search import LowSearch
from perilune.studies.descent.settings import AscendSettings
from perilune.studies.descent.survey import propellant_kg
from perilune.studies.descent.touchdown import (
    ground_tables,
    site_summary,
    turn_table,
    until_the_impact,
)
from perilune.targeting.shots import best_of_each

_STAYS = 29
# How many legs are optimised, and how many of those are completed: for a run, and for a row of `stays`.
_RUN_EFFORT, _ROW_EFFORT = (10, 4), (5, 2)


@study(AscendSettings)
def ascend(
    settings: AscendSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """It lifts off at the very end of the stay, on whichever heading is cheapest."""
    settings = settings or AscendSettings()
    terrain, epoch = chosen_terrain(settings), Epoch.parse(settings.epoch)
    landed = Epoch.parse(settings.landed or epoch)
    longest_stay = max(settings.stay_days, settings.max_stay_days)
    closes = landed.plus(days=longest_stay + settings.max_days)
    built = not (baseline or settings.baseline)
    if landed < epoch and not settings._altered(["epoch"]):  # the landing then picks the Gateway
        epoch = landed
    if built and not 0.0 <= landed.seconds_since(epoch) < 7300.0 * DAY_S:
        raise InputError(
            "--landed must lie in the 20 years after --epoch; move that, or name a --baseline"
        )
    days = closes.seconds_since(epoch) / DAY_S
    baseline = gateway(settings.changed(epoch=epoch), baseline, days)
    model = force_model(settings, baseline.model)
    first, last = baseline.trajectory.start, baseline.trajectory.stop
    lift_off = landed.plus(days=settings.stay_days)
    if not (built or first.plus(days=-0.1) <= lift_off <= last.plus(days=-0.2)):
        raise InputError(
            f"the lift-off, at {lift_off}, is outside the baseline, which runs from {first} to "
            f"{last}; change --landed or --stay-days"
        )
    model.require(landed.tdb_s, closes.tdb_s)
    site = Site.of(settings.lat, settings.lon, terrain, model.ephemeris)
    orbit = gateway_path(baseline, landed.tdb_s, closes.tdb_s, extend=built)
    route = route_for(settings, orbit, model, site, -1, workers)
    headings = headings_for(settings, route)
    windows = _windows(route, np.array([lift_off.tdb_s]), np.array([settings.max_days]))
    found = LowSearch(route, headings, windows, *_RUN_EFFORT).run()
    if not len(found.plans):
        raise InputError(
            f"the orbit is not reachable in {settings.max_days:g} days from that lift-off; allow more "
            "--max-days"
            + ", or leave --inclination-deg out"
            * (settings.inclination_deg is not None)
        )
    flight = LowFlight.of(settings, route, found)
    path, turn, arrival = flight.path, flight.turn, flight.impulses.states[-1]
    total_m_s = flight.impulses.total_dv_m_s + turn.dv_m_s
    summary = {
        "total_dv_m_s": total_m_s,
        "flight_days": arrival.epoch.seconds_since(path.start) / DAY_S,
        "stay_days": path.start.seconds_since(landed) / DAY_S,
        "liftoff_epoch": str(path.start),
        "arrival_epoch": str(arrival.epoch),
        "propellant_kg": propellant_kg(settings, total_m_s),
        "ascent_dv_m_s": turn.dv_m_s,
        "ascent_minutes": turn.seconds / 60.0,
        "downrange_km": apart_km(*path.states(turn.arc.knots[[0, -1]], frame="moon-me")),
        **flight.summary(),
        **site_summary(site, path, turn.ground_tdb_s),
        **flight.clearances.summary(),
        "gateway_miss_km": norm((arrival.vector - orbit.states(arrival.epoch.tdb_s))[:3]),
    }
    drawn = path.stop.tdb_s - 7.0 * DAY_S, path.stop.tdb_s + DAY_S
    columns = {
        "path": tables.path_table(path),
        "nrho": tables.path_table(gateway_path(baseline, *drawn, extend=built)),
        "ascent": turn_table(site, turn.arc, settings.mass_kg),
        **ground_tables(site, path, turn.arc),
    }
    path = until_the_impact(
        path, flight.clearances.impact, summary, "arrival_epoch", "flight_days", "gateway_miss_km"
    )
    warnings = flight.warnings(settings)
    if not flight.clearances.impact:
        warnings += omitted_force_warnings(flight.coasts, model, settings)
    if settings.max_stay_days:
        stays = columns["stays"] = _stays(
            settings, route, headings, landed, Execution(workers, progress)
        )
        for name, days in (("worst", settings.max_days), ("worst_abort", settings.abort_days)):
            costs = stays["total_dv_m_s"][stays["max_days"] == min(days, settings.max_days)]
            summary[f"{name}_dv_m_s"] = costs.max()  # none, if a stay has no way back
        if none := int(np.isnan(stays["total_dv_m_s"]).sum()):
            warnings.append(
                f"No way back was found for {none} of the {len(stays['max_days'])} cases compared."
            )
        if not built and not first <= landed <= closes <= last:
            warnings.append(
                f"The baseline runs only from {first} to {last}, which limits some of the returns."
            )
    exports = tables.trajectory_exports(
        "ascent", lambda: path, name="LANDER", endings=["oem"], model=model
    )
    used, failure = data_used(model, baseline) | {"terrain": terrain.name}, flight.failure(settings)
    return Result(
        "ascend", settings, summary, columns, exports, used, tuple(warnings), failure=failure
    )


def _windows(route: LowRoute, lift_offs: Floats, max_days: Floats) -> Windows:
    span, burnouts = (route.orbit.start.tdb_s, route.orbit.stop.tdb_s), lift_offs + route.turn_s
    return Windows(
        np.tile(span, (len(lift_offs), 1)),
        np.column_stack([burnouts, burnouts]),
        max_days * DAY_S - route.turn_s,
        np.arange(len(lift_offs)),
    )


def _stays(
    settings: AscendSettings,
    route: LowRoute,
    headings: Headings,
    landed: Epoch,
    execution: Execution,
) -> Columns:
    """Each is searched as a run is, but its gravity turn is the one expected on its heading."""
    limits = np.unique(np.minimum([settings.abort_days, settings.max_days], settings.max_days))
    stays, days = (
        grid.ravel()
        for grid in np.meshgrid(np.linspace(0.0, settings.max_stay_days, _STAYS), limits)
    )
    lift_offs = landed.tdb_s + stays * DAY_S

    def work(rows: Ints) -> Columns:
        windows = _windows(route, lift_offs[rows], days[rows])
        found = LowSearch(route, headings, windows, *_ROW_EFFORT).run()
        best = best_of_each(found.group, found.total_m_s)
        best = best[found.total_m_s[best] < BLOCKED_M_S]
        totals_m_s, flights_s = np.full((2, len(rows)), np.nan)
        totals_m_s[found.group[best]] = found.total_m_s[best]
        flights_s[found.group[best]] = found.plans.duration_s[best] + route.turn_s
        return table(
            stay_days=stays[rows],
            liftoff_epoch=np.array(epoch_labels(lift_offs[rows]), dtype=str),
            max_days=days[rows],
            total_dv_m_s=totals_m_s,
            flight_days=flights_s / DAY_S,
        )

    return stack_tables(execution.map_rows("Comparing stays", work, len(stays), 32))
