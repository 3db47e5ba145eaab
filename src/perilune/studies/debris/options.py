"""Chooses the time, direction and size of the avoidance maneuver for a real conjunction.

The cost to minimise is the maneuver's Δv plus that of the recovery, which is the extra station-keeping
that follows. At each candidate time, many directions are sized and costed without errors, and a pattern
search refines the best. The finalists are then costed by a small Monte Carlo simulation.

An option is one candidate maneuver. Its clearance is the miss distance, and the Mahalanobis distance,
that it is sized to achieve. Its sign is positive if it adds speed in the Earth-Moon rotating frame. The
window is the time before closest approach in which a burn is allowed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from perilune.arrays import Floats, Ints, dot, rotate, unit
from perilune.environment.constants import HOUR_S
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError
from perilune.operations.burns import sphere_directions
from perilune.operations.excursion import ExecutedBurn
from perilune.orbits.design import parent_orbit
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.burn import Burn
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, table
from perilune.studies.common.spacecraft import mission_from
from perilune.studies.debris.approaches import between
from perilune.studies.debris.avoidance_problem import AvoidanceProblem, ManeuverOutcome
from perilune.studies.debris.burn_times import BurnTime, ManeuverWindow
from perilune.studies.debris.maneuver import restoring_direction, to_j2000
from perilune.studies.debris.probability import probability_of_any
from perilune.studies.debris.sizing import MAX_DV_M_S, BurnSizer, Clearance

# The search over directions. Larger counts find a slightly lower cost, and take longer.
_SPHERE_DIRECTIONS = 160  # These lie about 16° apart.
# The recovery is simulated only for this many directions, those with the smallest Δv.
_SIMULATED_DIRECTIONS = 64
# The first pattern fills the gaps between the sphere's directions, and the second refines its result.
_PATTERN_RADII_RAD = (0.2, 0.08)
_UNREFINED_DV_M_S = 0.05  # A smaller burn is lost in the noise of the cost, so it is not refined.
# The bisections of Δv at each stage. Every further one halves the excess Δv, and costs a propagation.
_COARSE_BISECTIONS = 4
_PATTERN_BISECTIONS = 6
_FINAL_BISECTIONS = 10
_RESIZE_START_FRACTION = 0.7  # Resizing starts below the present Δv, so that it can also shrink it.

# The simulations that cost an option are shorter than the final one, because there are many of them.
_SEARCH_REVS = 6  # This applies to the recovery without errors.
_RANKING_REVS = 16  # This applies to the recovery with errors.
_MIN_RANKING_TRIALS = 8  # Fewer trials would rank the options mostly by noise.
_MAX_RANKING_TRIALS = 32

# The pruning of options that cannot be the best. Wider margins prune less, and take longer.
# This many burn times are searched in parallel before the bound on the cost is updated. The number is
# fixed, so that the result does not depend on the number of threads.
_TIMES_PER_ROUND = 2
# This is added to the bound on the cost, since the mean recovery Δv of a few trials can be negative.
_COST_NOISE_M_S = 0.03
# Refining a direction is assumed to leave at least this fraction of its cost.
_REFINED_COST_FRACTION = 0.85
# With errors, station-keeping burns are needed anyway, and may absorb this much of the recovery.
_ABSORBED_RECOVERY_M_S = 0.15
_UNABSORBED_FRACTION = 0.5  # At least this fraction of the rest is assumed to remain.
# Unsafe options whose minimum ranges round to the same percentage of --miss-km are ranked by cost.
_RANGE_RATIO_DECIMALS = 2

# The final sizing, which alternates between simulating the maneuver and resizing it.
_SIZING_PASSES = 6  # Each pass may cost a Monte Carlo run.
# Only the first passes, up to this many, resize for the probability. The rest are for the miss distance.
_PROBABILITY_PASSES = 4
# Only the first passes, up to this many, may shrink an oversized burn, so that the passes cannot oscillate.
_SHRINKING_PASSES = 2
_TARGET_PROBABILITY_FRACTION = 0.7  # Aiming under the limit leaves a margin for sampling noise.
_OVERSIZED_PROBABILITY_FRACTION = 0.2  # A probability this far under the limit wastes Δv.
_MIN_RESIZE_FRACTION = 2e-3  # A smaller change of Δv is not worth another pass.
_MAX_SIGMAS = 40.0  # This keeps the Mahalanobis distance finite. The Gaussian underflows before it.
# The first guess of the Mahalanobis distance uses this lead time, half of the default --notice-hours.
_TYPICAL_LEAD_S = 36.0 * HOUR_S


@dataclass(frozen=True, eq=False)
class ManeuverOption:
    """A candidate maneuver. The fields with defaults are known once it is simulated with errors."""

    tdb_s: float
    direction: Floats  # a unit vector in J2000
    size_m_s: float
    clearance: Clearance  # what it was sized to achieve
    positive: bool  # whether it adds speed in the rotating frame, which lowers the Jacobi constant
    recovery_m_s: float  # without errors at first, and later the mean of the trials with errors
    later_miss_km: float = math.nan  # the smallest miss distance after the conjunction
    min_range_km: float = math.nan  # over the whole screening span
    safe: bool = False

    @property
    def burn(self) -> Burn:
        x, y, z = (self.size_m_s * self.direction).tolist()
        return Burn(Epoch(self.tdb_s), (x, y, z))

    @property
    def sign(self) -> str:
        return "positive" if self.positive else "negative"

    @property
    def cost_m_s(self) -> float:
        return self.size_m_s + self.recovery_m_s

    @property
    def optimistic_cost_m_s(self) -> float:
        """A low estimate of the cost with errors, for an option that was costed without them."""
        unabsorbed_m_s = max(self.recovery_m_s - _ABSORBED_RECOVERY_M_S, 0.0)
        return self.size_m_s + _UNABSORBED_FRACTION * unabsorbed_m_s


def rank_options(
    problem: AvoidanceProblem, clearance: Clearance, execution: Execution
) -> list[ManeuverOption]:
    """The safe options in order of cost, followed by the unsafe ones in order of decreasing range.

    This is a branch and bound over the window's burn times. A time is skipped if its lower bound on
    the maneuver's Δv alone exceeds the cost of the best safe option so far. `ComputationError` is
    raised if no maneuver achieves the clearance.
    """
    window = ManeuverWindow.of(problem)
    orbit = parent_orbit(problem.routine.baseline)

    def search(times: list[BurnTime], bound_m_s: float, rows: Ints) -> list[ManeuverOption]:
        time = times[rows[0]]
        found = _options_at(problem, orbit, time, clearance, bound_m_s=bound_m_s)
        if time.tdb_s == window.start_tdb_s and any(option.safe for option in found):
            return _filter_window_start(window, orbit, clearance, found)
        return found

    remaining = window.burn_times(clearance.km)
    options: list[ManeuverOption] = []
    while True:
        bound_m_s = _cost_bound_m_s(options)
        remaining = [time for time in remaining if time.min_dv_m_s < bound_m_s]
        if not remaining:
            break
        times, remaining = remaining[:_TIMES_PER_ROUND], remaining[_TIMES_PER_ROUND:]
        work = partial(search, times, bound_m_s)
        for found in execution.map_rows("Comparing maneuvers", work, len(times), largest=1):
            options += found
    if not options:
        raise ComputationError(
            f"no maneuver under {MAX_DV_M_S:g} m/s avoids the secondary object with a lead time of at "
            f"most {window.duration_s / HOUR_S:.3g} h; {_advice_to_widen(window)} or a smaller --miss-km"
        )

    def rank(option: ManeuverOption) -> tuple[bool, float, float]:
        ratio = round(option.min_range_km / problem.settings.miss_km, _RANGE_RATIO_DECIMALS)
        return not option.safe, -min(ratio, 1.0), option.cost_m_s

    return sorted(options, key=rank)


def initial_clearance(problem: AvoidanceProblem, probability: float | None) -> Clearance:
    """The required miss distance plus its tolerance, and a first guess of the Mahalanobis distance.

    `probability` is the probability of collision without a maneuver.
    """
    settings = problem.settings
    clearance = Clearance(settings.miss_km + settings.tolerance_km)
    if not (settings.max_probability and probability):
        return clearance
    sizer = _sizer(problem, max(problem.screening_times[0], problem.tca_tdb_s - _TYPICAL_LEAD_S))
    return clearance.for_probability(
        current=probability,
        target=_TARGET_PROBABILITY_FRACTION * settings.max_probability,
        current_sigmas=min(sizer.mahalanobis_distance(np.zeros(3)), _MAX_SIGMAS),
    )


def size_with_errors(
    problem: AvoidanceProblem,
    option: ManeuverOption,
    *,
    trials: int,
    revs: int,
    execution: Execution,
) -> tuple[ManeuverOption, ManeuverOutcome]:
    """Resize an option until every trial achieves the miss distance and the probability is in its limit.

    The result is the resized option, whose `safe` says whether that succeeded, and its last simulation.
    """
    settings, limit = problem.settings, problem.settings.max_probability
    sizer = _sizer(problem, option.tdb_s)
    option = _resized(sizer, option, option.clearance)
    for attempt in range(_SIZING_PASSES):
        required = option.clearance
        probability = math.nan  # the upper end of its confidence interval, if it is limited
        if limit:
            nominal = problem.nominal_with(option.burn)
            parts = problem.assessments(nominal, problem.conjunction_end_tdb_s)
            probability = probability_of_any([part.interval[1] for part in parts])
            oversized = probability < _OVERSIZED_PROBABILITY_FRACTION * limit and required.sigmas
            if probability > limit or (oversized and attempt < _SHRINKING_PASSES):
                sigmas = sizer.mahalanobis_distance(np.array(option.burn.dv_m_s))
                required = required.for_probability(
                    current=probability,
                    target=_TARGET_PROBABILITY_FRACTION * limit,
                    current_sigmas=min(sigmas, _MAX_SIGMAS),
                )
                resized = _resized(sizer, option, required)
                change = abs(resized.size_m_s / option.size_m_s - 1.0)
                if change > _MIN_RESIZE_FRACTION and attempt < _PROBABILITY_PASSES:
                    option = resized
                    continue
        outcome = problem.simulate(option.burn, trials, revs, execution)
        shortfall_km = settings.miss_km - outcome.miss_km.min()
        if shortfall_km <= 0.0 or attempt == _SIZING_PASSES - 1:
            break
        required = replace(required, km=required.km + shortfall_km + settings.tolerance_km / 2.0)
        resized = _resized(sizer, option, required)
        if resized.size_m_s <= option.size_m_s:
            break
        option = resized
    completed = outcome.covers_span and not outcome.log.lost.any()
    clear = outcome.min_range_km >= settings.miss_km and (not limit or probability <= limit)
    option = replace(
        option,
        safe=bool(completed and clear),
        later_miss_km=outcome.later_miss_km.min(),
        min_range_km=outcome.min_range_km,
    )
    return option, outcome


def option_table(problem: AvoidanceProblem, options: list[ManeuverOption]) -> Columns:
    return table(
        lead_time_h=[(problem.tca_tdb_s - option.tdb_s) / HOUR_S for option in options],
        sign=[option.sign for option in options],
        initial_dv_m_s=[option.size_m_s for option in options],
        recovery_dv_m_s=[option.recovery_m_s for option in options],
        closest_later_km=[option.later_miss_km for option in options],
        least_range_km=[option.min_range_km for option in options],
        safe=[option.safe for option in options],
    )


def _options_at(
    problem: AvoidanceProblem,
    orbit: PeriodicOrbit,
    time: BurnTime,
    clearance: Clearance,
    bound_m_s: float = math.inf,
) -> list[ManeuverOption]:
    """The best maneuver of each sign at one time, costed with errors.

    An option is left out as soon as it is clear that its cost exceeds `bound_m_s`.
    """
    settings = problem.settings
    sizer = _sizer(problem, time.tdb_s)
    evaluate = partial(
        _cost_without_errors, problem, sizer, clearance=clearance, first_m_s=time.min_dv_m_s
    )
    coarse = evaluate(
        _coarse_directions(problem, orbit, time.tdb_s),
        bisections=_COARSE_BISECTIONS,
        max_dv_m_s=bound_m_s / _REFINED_COST_FRACTION,
    )
    best = [
        _cheapest([option for option in coarse if option and option.positive == positive])
        for positive in (True, False)
    ]
    is_small = any(option and option.size_m_s < _UNREFINED_DV_M_S for option in best)
    for radius_rad in (
        _PATTERN_RADII_RAD if settings.direction == "optimal" and not is_small else ()
    ):
        promising = [
            option
            for option in best
            if option and _REFINED_COST_FRACTION * option.optimistic_cost_m_s < bound_m_s
        ]
        if not promising:
            return []
        patterns = np.vstack([_pattern(option.direction, radius_rad) for option in promising])
        costed = evaluate(patterns, bisections=_PATTERN_BISECTIONS, max_dv_m_s=math.inf)
        count = len(patterns) // len(promising)
        best = [_cheapest(costed[first : first + count]) for first in range(0, len(costed), count)]

    trials = int(np.clip(settings.trials, _MIN_RANKING_TRIALS, _MAX_RANKING_TRIALS))
    revs = min(_RANKING_REVS, settings.revs)
    serial = Execution(1)
    options: list[ManeuverOption] = []
    routine_log = None
    for option in sorted(filter(None, best), key=lambda option: option.cost_m_s):
        if option.optimistic_cost_m_s > min(bound_m_s, _cost_bound_m_s(options)):
            continue
        if is_small and any(other.safe for other in options):
            break
        option, outcome = size_with_errors(
            problem, option, trials=trials, revs=revs, execution=serial
        )
        routine_log = routine_log or outcome.mission.simulate_routine(trials, serial)
        recovery_m_s = float(np.mean(outcome.log.total_m_s - routine_log.total_m_s))
        options.append(replace(option, recovery_m_s=recovery_m_s))
    return options


def _filter_window_start(
    window: ManeuverWindow,
    orbit: PeriodicOrbit,
    clearance: Clearance,
    options: list[ManeuverOption],
) -> list[ManeuverOption]:
    """Keep a safe option at the window's start only if an earlier burn would not cost more.

    The start is usually not on the grid of lead times, so a wider window would not try it. If the
    grid's preceding time costs more, the window does not constrain the optimum. The extra candidate
    could then win only through sampling noise, and make a narrower window look cheaper.
    """
    earlier = window.preceding_grid_time
    if earlier is None or not window.allows(np.array([earlier]))[0]:
        return options
    outside = _options_at(window.problem, orbit, BurnTime(earlier, min_dv_m_s=0.0), clearance)
    outside_m_s = min((option.cost_m_s for option in outside if option.safe), default=0.0)
    return [option for option in options if option.cost_m_s >= outside_m_s or not option.safe]


def _cost_without_errors(
    problem: AvoidanceProblem,
    sizer: BurnSizer,
    directions: Floats,
    *,
    clearance: Clearance,
    first_m_s: float,
    bisections: int,
    max_dv_m_s: float,
) -> list[ManeuverOption | None]:
    """For each direction (n, 3), the burn that achieves the clearance, and its recovery without errors.

    The first two directions and those with the smallest Δv are simulated. The entry is None for the
    others, and for all of them if every Δv exceeds `max_dv_m_s`.
    """
    time = float(sizer.grid[0])
    sizes = sizer.sizes_m_s(directions, clearance, bisections=bisections, first_m_s=first_m_s)
    options: list[ManeuverOption | None] = [None] * len(directions)
    rows = np.union1d([0, 1], np.argsort(sizes, kind="stable")[:_SIMULATED_DIRECTIONS])
    rows = rows[np.isfinite(sizes[rows])]
    if not rows.size or sizes.min() > max_dv_m_s:
        return options
    state = problem.primary.state_before_burns(time)
    starts = np.tile(state.vector, (len(rows), 1))
    revs = min(_SEARCH_REVS, problem.settings.revs)
    mission = mission_from(problem.routine.without_errors(), state, starts, revs)
    dv_km_s = sizes[rows, None] * directions[rows] / 1e3
    log = problem.simulate_recovery(mission, ExecutedBurn(dv_km_s, dv_km_s), Execution(1))
    failed = log.lost | ~log.converged.all(axis=1)
    # The penalty ranks a failed recovery last.
    recoveries_m_s = log.total_m_s + MAX_DV_M_S * failed
    rotating_state, axes = problem.primary.model.rotating_view(np.array(time), state.vector)
    positive = dot(rotate(axes, directions), rotating_state[3:]) > 0.0
    for row, recovery_m_s in zip(rows, recoveries_m_s, strict=True):
        options[row] = ManeuverOption(
            tdb_s=time,
            direction=directions[row],
            size_m_s=sizes[row],
            clearance=clearance,
            positive=bool(positive[row]),
            recovery_m_s=recovery_m_s,
        )
    return options


def _coarse_directions(problem: AvoidanceProblem, orbit: PeriodicOrbit, tdb_s: float) -> Floats:
    """The J2000 unit vectors (n, 3) with which the search over directions starts.

    The first two are both signs of the most-restoring direction, in which a burn leaves the smallest
    deviation from the orbit. For `--direction optimal`, the rest cover the whole sphere.
    """
    settings = problem.settings
    state = problem.primary.state_before_burns(tdb_s)
    anomaly_deg = float(problem.routine.baseline._anomalies_deg(np.array(tdb_s), state.vector))
    restoring = restoring_direction(orbit, anomaly_deg, settings.restoring_revs)
    both = to_j2000(np.array([restoring, -restoring]), np.array(tdb_s), problem.primary.model)
    if settings.direction != "optimal":
        return both
    return np.vstack([both, sphere_directions(_SPHERE_DIRECTIONS)])


def _pattern(direction: Floats, radius_rad: float) -> Floats:
    """The direction itself, twelve directions at this angle from it, and six at half the angle."""
    normal_axes = np.linalg.svd(direction[None])[2][1:]
    angles = np.radians(np.append(np.arange(0.0, 360.0, 30.0), np.arange(15.0, 360.0, 60.0)))
    radii = np.repeat([radius_rad, radius_rad / 2.0], [12, 6])[:, None]
    steps = radii * np.column_stack([np.cos(angles), np.sin(angles)]) @ normal_axes
    return np.vstack([direction, unit(direction + steps)])


def _sizer(problem: AvoidanceProblem, burn_tdb_s: float) -> BurnSizer:
    times = np.union1d(problem.screening_times, [problem.tca_tdb_s])
    return BurnSizer(
        primary=problem.primary,
        secondary=problem.secondary,
        grid=between(times, burn_tdb_s, problem.conjunction_end_tdb_s),
        radius_km=problem.method.radius_km,
    )


def _resized(sizer: BurnSizer, option: ManeuverOption, required: Clearance) -> ManeuverOption:
    """The option with the Δv that achieves the clearance, or unchanged if no Δv does."""
    (size,) = sizer.sizes_m_s(
        option.direction[None],
        required,
        bisections=_FINAL_BISECTIONS,
        first_m_s=_RESIZE_START_FRACTION * option.size_m_s,
    ).tolist()
    return replace(option, size_m_s=size, clearance=required) if math.isfinite(size) else option


def _cost_bound_m_s(options: list[ManeuverOption]) -> float:
    """The cost above which an option cannot be the cheapest safe one, or inf if none is safe yet."""
    best_m_s = min((option.cost_m_s for option in options if option.safe), default=math.inf)
    return best_m_s + _COST_NOISE_M_S


def _cheapest(options: Sequence[ManeuverOption | None]) -> ManeuverOption | None:
    return min(filter(None, options), key=lambda option: option.cost_m_s, default=None)


def _advice_to_widen(window: ManeuverWindow) -> str:
    """How the user can relax whichever limit sets the start of the window."""
    if window.start_tdb_s == window.grid[0]:
        return "give earlier states"
    if window.start_tdb_s == math.ceil(window.problem.earliest_tdb_s):
        return "give an earlier --after"
    return "give more --notice-hours"
