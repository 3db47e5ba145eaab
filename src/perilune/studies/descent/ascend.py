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
from perilune.studies.common.reference import data_used, force_model
from perilune.studies.descent.gateway import gateway, gateway_path
from perilune.studies.descent.ground import Site
from perilune.studies.descent.low_flight import LowFlight, route_for
from perilune.studies.descent.low_route import LowRoute, Starts
from perilune.studies.descent.settings import AscendSettings
from perilune.studies.descent.survey import propellant_kg
from perilune.studies.descent.touchdown import ground_tables, site_summary, turn_table
from perilune.targeting.optimiser import Solved
from perilune.targeting.shots import best_of_each

_STAYS = 29
_START_DAYS = 1.2  # between the flight times that the search starts from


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
    if built and not 0.0 <= landed.seconds_since(epoch) < 7300.0 * DAY_S:
        raise InputError(
            "--landed must lie in the 20 years after --epoch; move that, or name a --baseline"
        )
    baseline = gateway(settings, baseline, closes.seconds_since(epoch) / DAY_S)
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
    plans = _search(route, np.array([lift_off.tdb_s]), np.array([settings.max_days]), 3)[0].ranked()
    if not plans.feasible.any():
        raise InputError(
            f"the Gateway is not reachable in {settings.max_days:g} days from that lift-off; allow more "
            "--max-days"
            + ", or leave --inclination-deg out"
            * (settings.inclination_deg is not None)
        )
    flight = LowFlight.of(settings, route, plans)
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
    warnings = flight.clearances.warnings()
    if settings.max_stay_days:
        stays = columns["stays"] = _stays(
            settings, route, landed, turn.dv_m_s, Execution(workers, progress)
        )
        for name, days in (("worst", settings.max_days), ("worst_abort", settings.abort_days)):
            costs = stays["total_dv_m_s"][stays["max_days"] == min(days, settings.max_days)]
            summary[f"{name}_dv_m_s"] = costs.max()  # none, if a stay has no way back
        if none := int(np.isnan(stays["total_dv_m_s"]).sum()):
            warnings.append(
                f"No way back was found for {none} of the {len(stays['max_days'])} cases compared."
            )
    exports = tables.trajectory_exports("ascent", lambda: path, name="LANDER", endings=["oem"])
    used, failure = data_used(model, baseline) | {"terrain": terrain.name}, flight.failure(settings)
    return Result(
        "ascend", settings, summary, columns, exports, used, tuple(warnings), failure=failure
    )


def _search(route: LowRoute, lift_offs: Floats, max_days: Floats, kept: int) -> tuple[Solved, Ints]:
    starts, span = [], (route.orbit.start.tdb_s, route.orbit.stop.tdb_s)
    for group, (burnout, days) in enumerate(zip(lift_offs + route.turn_s, max_days, strict=True)):
        longest_s = days * DAY_S - route.turn_s
        count = 1 + kept * int(np.ceil(days / _START_DAYS))
        flights_s = np.linspace(0.3, 0.98, count) ** 2 * (longest_s - route.lag_s)
        arrivals = np.clip(burnout + route.lag_s + flights_s, *span)
        starts.append(
            Starts.of(
                arrivals, np.full(count, burnout), [*span, burnout, burnout], longest_s, group
            )
        )
    return route.search(Starts.join(starts), max(kept, 2))


def _stays(
    settings: AscendSettings, route: LowRoute, landed: Epoch, turn_m_s: float, execution: Execution
) -> Columns:
    """Each is optimised as the chosen one is, but takes that one's gravity turn and is not flown again."""
    limits = np.unique(np.minimum([settings.abort_days, settings.max_days], settings.max_days))
    stays, days = (
        grid.ravel()
        for grid in np.meshgrid(np.linspace(0.0, settings.max_stay_days, _STAYS), limits)
    )
    lift_offs = landed.tdb_s + stays * DAY_S

    def work(rows: Ints) -> Columns:
        plans, groups = _search(route, lift_offs[rows], days[rows], 1)
        best, found = best_of_each(groups, plans.cost_m_s), np.full((2, len(rows)), np.nan)
        if best.size:
            found[0, groups[best]] = plans.dv_m_s[best].sum(axis=1) + turn_m_s
            found[1, groups[best]] = (plans.duration_s[best] + route.turn_s) / DAY_S
        return table(
            stay_days=stays[rows],
            liftoff_epoch=np.array(epoch_labels(lift_offs[rows]), dtype=str),
            max_days=days[rows],
            total_dv_m_s=found[0],
            flight_days=found[1],
        )

    return stack_tables(execution.map_rows("Comparing stays", work, len(stays), 32))
