"""`ascend`: the cheapest return from a site, through a parking orbit, to the Gateway.

The Gateway follows a baseline, a reference trajectory on a near-rectilinear halo orbit (NRHO). A leg is
the coast between the parking orbit and the NRHO. The table of stays repeats the search for other lengths
of stay on the surface.
"""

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
from perilune.studies.common.ground import chosen_terrain, ground_distance_km
from perilune.studies.common.needed_forces import omitted_force_warnings
from perilune.studies.common.reference import data_used, force_model
from perilune.studies.descent.gateway import gateway, gateway_path
from perilune.studies.descent.ground import LandingSite
from perilune.studies.descent.headings import BLOCKED_M_S, HeadingCosts
from perilune.studies.descent.lander import ASCENT, propellant_kg
from perilune.studies.descent.leg_grid import EpochLimits
from perilune.studies.descent.parking_route import ParkingRoute
from perilune.studies.descent.parking_search import ParkingSearch
from perilune.studies.descent.parking_trajectory import ParkingTrajectory, headings_for, route_for
from perilune.studies.descent.settings import AscendSettings
from perilune.studies.descent.surface_results import (
    end_at_impact,
    ground_tables,
    site_summary,
    turn_profile,
)
from perilune.targeting.sampling import best_of_each

# How many legs to the NRHO are optimised, and how many of those are completed to the site. More would
# be slower and more thorough. Each row of the table of stays gets half as many as the main ascent.
_STARTS = 10
_FINALISTS = 4
_TABLE_STARTS = 5
_TABLE_FINALISTS = 2
# The table has this many lengths of stay, which gives steps of half a day over the default 14 days.
_TABLE_STAYS = 29
# This many of its rows are searched in one batch, which is the unit of parallel work and of progress.
_ROWS_PER_CHUNK = 32
# A baseline is built from --epoch to the landing, so a landing more than 20 years later is refused.
_MAX_DAYS_AFTER_EPOCH = 7300.0
# An ascent takes hours, so lift-off may be this long before a user's baseline starts, and must be this
# long before it ends.
_LIFT_OFF_BEFORE_START_DAYS = 0.1
_LIFT_OFF_BEFORE_END_DAYS = 0.2
# The figure shows the NRHO for about one revolution before the rendezvous.
_NRHO_DRAWN_DAYS = 7.0


@study(AscendSettings)
def ascend(
    settings: AscendSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the return of least Δv from a lunar site to a rendezvous with the Gateway.

    The lander lifts off exactly at the end of its stay, climbs on a gravity turn at constant thrust,
    and passes through a circular parking orbit. The launch azimuth and the impulses are optimised.

    Parameters
    ----------
    settings
        The site, the start and length of the stay, the parking orbit, the lander, and the limits on
        flight time. The default is a stay of 6.5 days near the south pole.
    baseline
        The Gateway's trajectory, in place of the one that the settings select.
    workers
        The number of parallel workers. By default every core is used.
    progress
        A callback that is told of progress through the table of stays.

    Returns
    -------
    Result
        Its summary has `total_dv_m_s`, `propellant_kg`, `ascent_dv_m_s` (the gravity turn), `burns`,
        `liftoff_epoch`, `arrival_epoch`, three terrain clearances and `optimal`. Its tables are
        `ascent` (the gravity turn), `path`, `nrho`, `track` and `relief`. Unless `max_stay_days` is
        0, the table `stays` gives the Δv after other stays, whose largest values are `worst_dv_m_s`
        and `worst_abort_dv_m_s`. It exports `ascent.oem`. If the trajectory hits the terrain or needs
        too much thrust, `failure` says so.

    Raises
    ------
    InputError
        If the lift-off is outside the baseline, the Gateway cannot be reached in the time allowed, or
        no gravity turn reaches the given burnout height.
    ComputationError
        If the propagated ascent cannot be corrected to start from the site.
    """
    settings = settings or AscendSettings()
    terrain = chosen_terrain(settings)
    epoch = Epoch.parse(settings.epoch)
    landed = Epoch.parse(settings.landed or epoch)
    lift_off = landed.plus(days=settings.stay_days)
    longest_stay_days = max(settings.stay_days, settings.max_stay_days)
    latest_arrival = landed.plus(days=longest_stay_days + settings.max_days)

    users_baseline = bool(baseline or settings.baseline)
    if landed < epoch and not settings._altered(["epoch"]):
        epoch = landed  # The user gave no --epoch, so the landing's epoch selects the baseline.
    if not (users_baseline or 0.0 <= landed.seconds_since(epoch) < _MAX_DAYS_AFTER_EPOCH * DAY_S):
        raise InputError(
            "--landed must lie in the 20 years after --epoch; change --epoch, or give a --baseline"
        )
    days = latest_arrival.seconds_since(epoch) / DAY_S
    baseline = gateway(settings.changed(epoch=epoch), baseline, days)
    model = force_model(settings, baseline.model)
    first, last = baseline.trajectory.start, baseline.trajectory.stop
    earliest_lift_off = first.plus(days=-_LIFT_OFF_BEFORE_START_DAYS)
    latest_lift_off = last.plus(days=-_LIFT_OFF_BEFORE_END_DAYS)
    if users_baseline and not earliest_lift_off <= lift_off <= latest_lift_off:
        raise InputError(
            f"the lift-off, at {lift_off}, is outside the baseline, which runs from {first} to "
            f"{last}; change --landed or --stay-days"
        )
    model.require(landed.tdb_s, latest_arrival.tdb_s)

    site = LandingSite.of(settings.lat, settings.lon, terrain, model.ephemeris)
    nrho = gateway_path(baseline, landed.tdb_s, latest_arrival.tdb_s, extend=not users_baseline)
    route = route_for(settings, nrho, model, site, ASCENT, workers)
    headings = headings_for(settings, route)
    limits = _epoch_limits(route, np.array([lift_off.tdb_s]), np.array([settings.max_days]))
    ranked = ParkingSearch(route, headings, limits, starts=_STARTS, finalists=_FINALISTS).run()
    if not len(ranked.plans):
        remedy = "allow more --max-days"
        if settings.inclination_deg is not None:
            remedy += ", or leave --inclination-deg out"
        raise InputError(
            f"the Gateway is not reachable within {settings.max_days:g} days of lift-off; {remedy}"
        )
    ascent = ParkingTrajectory.of(settings, route, ranked)

    path, turn = ascent.path, ascent.turn
    arrival = ascent.transfer.states[-1]
    summary = {
        "total_dv_m_s": ascent.total_m_s,
        "flight_days": arrival.epoch.seconds_since(path.start) / DAY_S,
        "stay_days": path.start.seconds_since(landed) / DAY_S,
        "liftoff_epoch": str(path.start),
        "arrival_epoch": str(arrival.epoch),
        "propellant_kg": propellant_kg(settings, ascent.total_m_s),
        "ascent_dv_m_s": turn.dv_m_s,
        "ascent_minutes": turn.duration_s / 60.0,
        "downrange_km": ground_distance_km(*path.states(turn.arc.knots[[0, -1]], frame="moon-me")),
        **ascent.summary(),
        **site_summary(site, path, turn.surface_tdb_s),
        **ascent.clearances.summary(),
        "gateway_miss_km": norm((arrival.vector - nrho.states(arrival.epoch.tdb_s))[:3]),
    }
    drawn = path.stop.tdb_s - _NRHO_DRAWN_DAYS * DAY_S, path.stop.tdb_s + DAY_S
    columns = {
        "path": tables.path_table(path),
        "nrho": tables.path_table(gateway_path(baseline, *drawn, extend=not users_baseline)),
        "ascent": turn_profile(site, turn.arc, settings.mass_kg),
        **ground_tables(site, path, turn.arc),
    }
    never_reached = "arrival_epoch", "flight_days", "gateway_miss_km"
    path = end_at_impact(path, ascent.clearances.impact, summary, *never_reached)
    warnings = ascent.warnings(settings)
    if not ascent.clearances.impact:
        warnings += omitted_force_warnings(ascent.coasts, model, settings)

    if settings.max_stay_days:
        stays = _stays_table(settings, route, headings, landed, Execution(workers, progress))
        columns["stays"] = stays
        for name, days in (("worst", settings.max_days), ("worst_abort", settings.abort_days)):
            totals_m_s = stays["total_dv_m_s"][stays["max_days"] == min(days, settings.max_days)]
            summary[f"{name}_dv_m_s"] = totals_m_s.max()  # It is NaN if any stay has no return.
        if unsolved := int(np.isnan(stays["total_dv_m_s"]).sum()):
            warnings.append(
                f"No return to the Gateway was found for {unsolved} of the "
                f"{len(stays['max_days'])} combinations of surface stay and flight time limit that "
                "are tabulated."
            )
        if users_baseline and not first <= landed <= latest_arrival <= last:
            warnings.append(
                f"The baseline runs only from {first} to {last}, which limits the rendezvous "
                "epoch for some of the tabulated surface stays."
            )
    exports = tables.trajectory_exports(
        "ascent", lambda: path, name="LANDER", endings=["oem"], model=model
    )
    return Result(
        "ascend",
        settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=data_used(model, baseline) | {"terrain": terrain.name},
        warnings=tuple(warnings),
        failure=ascent.failure(settings),
    )


def _epoch_limits(route: ParkingRoute, lift_offs: Floats, max_days: Floats) -> EpochLimits:
    """The search's limits for ascents with these lift-off epochs (n,), in TDB seconds.

    Each ascent is in a group of its own, so the search finds a separate best route for each.
    """
    burnouts = lift_offs + route.turn_s
    return EpochLimits(
        nrho_span=np.tile((route.nrho.start.tdb_s, route.nrho.stop.tdb_s), (len(lift_offs), 1)),
        perilune_span=np.column_stack([burnouts, burnouts]),
        max_duration_s=max_days * DAY_S - route.turn_s,
        group=np.arange(len(lift_offs)),
    )


def _stays_table(
    settings: AscendSettings,
    route: ParkingRoute,
    headings: HeadingCosts,
    landed: Epoch,
    execution: Execution,
) -> Columns:
    """The cheapest return after each length of stay, under the abort's time limit and the usual one.

    Each row is searched as the main ascent is, but its gravity turn is estimated from its azimuth, and
    not propagated. A row with no return holds NaN.
    """
    limits_days = np.unique(np.minimum([settings.abort_days, settings.max_days], settings.max_days))
    grids = np.meshgrid(np.linspace(0.0, settings.max_stay_days, _TABLE_STAYS), limits_days)
    stay_days, max_days = (grid.ravel() for grid in grids)
    lift_offs = landed.tdb_s + stay_days * DAY_S

    def search_rows(rows: Ints) -> Columns:
        limits = _epoch_limits(route, lift_offs[rows], max_days[rows])
        ranked = ParkingSearch(
            route, headings, limits, starts=_TABLE_STARTS, finalists=_TABLE_FINALISTS
        ).run()
        best = best_of_each(ranked.group, ranked.total_m_s)
        best = best[ranked.total_m_s[best] < BLOCKED_M_S]
        totals_m_s, flights_s = np.full((2, len(rows)), np.nan)
        totals_m_s[ranked.group[best]] = ranked.total_m_s[best]
        flights_s[ranked.group[best]] = ranked.plans.duration_s[best] + route.turn_s
        return table(
            stay_days=stay_days[rows],
            liftoff_epoch=np.array(epoch_labels(lift_offs[rows]), dtype=str),
            max_days=max_days[rows],
            total_dv_m_s=totals_m_s,
            flight_days=flights_s / DAY_S,
        )

    return stack_tables(
        execution.map_rows("Comparing stays", search_rows, len(stay_days), _ROWS_PER_CHUNK)
    )
