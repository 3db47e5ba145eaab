"""The first stage of orbit determination: from a rough guess to an arc that follows all the data.

The arc is the reference trajectory, held as states at times called nodes. It is extended by at most a day
of data at a time and fitted again, so that its prediction stays near the data. The measurement errors and
the process noise both have a heavy-tailed loss. Outliers and unknown maneuvers therefore stand out
instead of pulling the fit.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, dot
from perilune.environment.constants import DAY_S
from perilune.errors import ComputationError
from perilune.estimation.arc import EstimatedManeuver, ReferenceArc, dynamical_time_s, node_times
from perilune.estimation.observations import Kind
from perilune.estimation.problem import (
    EstimationProblem,
    GaussNewtonStep,
    corrected,
    process_noise_sigmas,
)
from perilune.estimation.smoother import LinearisedArc, SrifSolution

DIVERGENCE_ERRORS = ComputationError, FloatingPointError, np.linalg.LinAlgError

# This stage allows generous process noise, in mm/s per √h, so that it can follow unmodelled forces.
ROBUST_NOISE_MM_S = 2.0
# An arc starts this long before its first measurement, so that it covers the light time.
LIGHT_TIME_MARGIN_S = 30.0

_SIGMA_PER_MEDIAN = 1.4826  # This is σ over the median of |x|, for a Gaussian x of zero mean.
_LOSS_WIDTH_SIGMAS = 6.0  # A residual this large has its weight halved, so good data loses little.
_MIN_GROUP_SIZE = 5  # Smaller groups are pooled by kind, since their own median is unreliable.

# The weights need only be rough, because `determination` edits the data and fits it again.
_MAX_REWEIGHTINGS = 10
_WEIGHT_TOLERANCE = 0.3  # Reweighting ends once no weight factor changes by this much,
_NOISE_GROWTH_TOLERANCE = 1.5  # and no impulse's σ grows by this factor.
_BASE_CHI_SQUARE_TOLERANCE = 100.0  # The iteration's tolerance is this plus 1 for each measurement.

# Longer extensions need fewer fits, but let the prediction drift further from the truth. Each has a limit
# in seconds, and one in units of the dynamical time √(r³/μ), which are radians of a circular orbit. The
# first extension is shorter, since it starts from the guess alone.
_FIRST_EXTENSION_S = DAY_S / 3.0
_FIRST_EXTENSION_RAD = 3.0
_EXTENSION_S = DAY_S
_EXTENSION_RAD = 20.0

# Only a sliding window of the arc is fitted again, so the cost grows linearly with the data.
_WINDOW_NODES = 150  # The window keeps at least this many of the nodes already fitted.
_WINDOW_MEASUREMENTS = 60  # It keeps this many measurements too, so that a gap cannot empty it.
_WINDOW_MARGIN_S = 1800.0  # It reaches back about this far before the first of those.
_GUESS_SIGMA_KM = 100.0  # This a priori 1σ of a window's first node covers a guess tens of km off.

_MAX_ITERATIONS = 8  # A window that needs more is taken to diverge, and the cautious mode is tried.
_MAX_CAUTIOUS_ITERATIONS = 30  # The cautious mode takes shorter steps, so it needs more of them.
# The cautious mode raises each σ to at least this share of the scatter of the prefit residuals.
_CAUTIOUS_SIGMA_SHARE = 0.3


def robust_scatter(residuals: Floats, groups: Ints) -> Floats:
    """For each residual, the σ of its group, estimated from the median absolute residual."""
    scatter = np.empty(len(groups))
    for group in np.unique(groups):
        members = groups == group
        scatter[members] = _SIGMA_PER_MEDIAN * np.median(np.abs(residuals[members]))
    return scatter


@dataclass(frozen=True, eq=False)
class ReweightingSolver:
    """Solves the linear problem by iteratively reweighted least squares (IRLS).

    A residual r has the weight 1/σ times 1 / (1 + (r / 6s)²), which is the Geman-McClure loss. Here s is
    the larger of σ and the robust scatter of that kind of measurement in that TDM segment. The variance of
    each process noise impulse is its base value plus a third of the squared size of its last estimate, so
    a single node can absorb a maneuver. A call returns the solution, and the weights that it used.
    """

    problem: EstimationProblem
    min_sigma_share: float  # the least value of each σ, as a share of its group's prefit scatter

    def __call__(self, system: LinearisedArc, arc: ReferenceArc) -> tuple[SrifSolution, Floats]:
        rows = self.problem.measurements.observations
        sigmas = self.problem.sigmas
        groups = rows.segment * len(Kind) + rows.kind
        if self.min_sigma_share:
            prefit_scatter = robust_scatter(system.reference_residuals, groups)
            sigmas = np.maximum(sigmas, self.min_sigma_share * prefit_scatter)
        too_few = np.bincount(groups)[groups] < _MIN_GROUP_SIZE
        groups = np.where(too_few, -1 - rows.kind, groups)

        def weight_factors(residuals: Floats) -> Floats:
            scale = np.maximum(robust_scatter(residuals, groups), sigmas)
            return 1.0 / (1.0 + (residuals / (_LOSS_WIDTH_SIGMAS * scale)) ** 2)

        factors = weight_factors(system.reference_residuals)
        noise = base_noise = process_noise_sigmas(arc, ROBUST_NOISE_MM_S)
        for _ in range(_MAX_REWEIGHTINGS):
            solution = SrifSolution(system, factors / sigmas, noise)
            used_factors, used_noise = factors, noise
            factors = weight_factors(solution.residuals)
            impulses = solution.noise_impulses
            noise = np.sqrt(base_noise**2 + dot(impulses, impulses) / 3.0)
            if (
                np.abs(factors - used_factors).max() < _WEIGHT_TOLERANCE
                and (noise / used_noise).max() < _NOISE_GROWTH_TOLERANCE
            ):
                break
        return solution, used_factors / sigmas


def fit_robustly(
    problem: EstimationProblem, arc: ReferenceArc, max_iterations: int, min_sigma_share: float = 0.0
) -> GaussNewtonStep:
    """Gauss-Newton iteration with the heavy-tailed losses, to a loose tolerance."""
    return problem.iterate(
        arc,
        ReweightingSolver(problem, min_sigma_share),
        max_iterations,
        tolerance=_BASE_CHI_SQUARE_TOLERANCE + len(problem.sigmas),
    )


def grow_arc(
    problem: EstimationProblem, start: ReferenceArc, planned: Sequence[EstimatedManeuver]
) -> ReferenceArc:
    """Extend an arc of one node, the guess, to the last measurement, and fit it on the way.

    If that diverges, it starts again in a cautious mode, which deweights data that is far from the arc.
    """
    with suppress(*DIVERGENCE_ERRORS):
        return _grow_arc(problem, start, planned, cautious=False)
    return _grow_arc(problem, start, planned, cautious=True)


def _grow_arc(
    problem: EstimationProblem,
    arc: ReferenceArc,
    planned: Sequence[EstimatedManeuver],
    *,
    cautious: bool,
) -> ReferenceArc:
    times = problem.measurements.observations.tdb_s
    count_ends = times + problem.measurements.observations.count_s / 2.0
    first_a_priori = problem.a_priori_state or _loose_a_priori(problem, arc)
    used = 0  # the number of measurements that the arc covers
    while used < len(times):
        time_scale_s = float(dynamical_time_s(arc.states[-1], arc.times[-1], arc.model.ephemeris))
        if used:
            extension_s = min(_EXTENSION_S, _EXTENSION_RAD * time_scale_s)
        else:
            extension_s = min(_FIRST_EXTENSION_S, _FIRST_EXTENSION_RAD * time_scale_s)
        needed_from = times[max(used - _WINDOW_MEASUREMENTS, 0)] - _WINDOW_MARGIN_S
        # This many nodes lie before the window, and stay as they are.
        frozen = min(
            max(len(arc.times) - _WINDOW_NODES, 0), int(np.searchsorted(arc.times, needed_from))
        )
        used = int(np.searchsorted(times, times[used] + extension_s, "right"))
        arc = extend_arc(arc, max(count_ends[used - 1], arc.times[-1] + 1.0), times, planned)

        recent = tuple(each for each in arc.maneuvers if each.tdb_s > arc.times[frozen])
        window = replace(
            arc, times=arc.times[frozen:], states=arc.states[frozen:], maneuvers=recent
        )
        first_row = np.searchsorted(times, window.times[0] + LIGHT_TIME_MARGIN_S) if frozen else 0
        a_priori = _loose_a_priori(problem, window) if frozen else first_a_priori
        step = fit_robustly(
            replace(problem.subset(slice(first_row, used)), a_priori_state=a_priori),
            window,
            max_iterations=_MAX_CAUTIOUS_ITERATIONS if cautious else _MAX_ITERATIONS,
            min_sigma_share=_CAUTIOUS_SIGMA_SHARE if cautious else 0.0,
        )
        if not (step.converged or cautious):
            raise ComputationError(
                "the initial fit, which adds the measurements in stages, does not converge"
            )
        window = corrected(step.arc, step.solution)
        arc = replace(
            window,
            times=np.concatenate([arc.times[:frozen], window.times]),
            states=np.concatenate([arc.states[:frozen], window.states]),
            maneuvers=(*(each for each in arc.maneuvers if each not in recent), *window.maneuvers),
        )
    return arc


def _loose_a_priori(problem: EstimationProblem, arc: ReferenceArc) -> tuple[Floats, Floats]:
    """The state at the arc's first node, and a wide a priori covariance for it."""
    return arc.states[0], problem.diffuse_covariance(arc, _GUESS_SIGMA_KM)


def extend_arc(
    arc: ReferenceArc, stop: float, measurement_times: Floats, planned: Sequence[EstimatedManeuver]
) -> ReferenceArc:
    """The arc propagated from its last node to `stop`, through the planned maneuvers on the way."""
    due = [maneuver for maneuver in planned if arc.times[-1] < maneuver.tdb_s <= stop]
    for maneuver in [*due, None]:
        until = maneuver.tdb_s if maneuver else max(stop, arc.times[-1] + 1.0)
        path = arc.coast(arc.states[-1], arc.times[-1], until, dense=True).arc(0)
        times = node_times(path, path.knots, measurement_times, arc.model.ephemeris)[1:]
        states = path(times)
        times[-1] = until
        states[-1, 3:] += maneuver.dv_km_s if maneuver else 0.0
        arc = replace(
            arc,
            times=np.append(arc.times, times),
            states=np.concatenate([arc.states, states]),
            maneuvers=(*arc.maneuvers, maneuver) if maneuver else arc.maneuvers,
        )
    return arc
