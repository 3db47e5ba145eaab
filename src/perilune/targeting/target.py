"""`target`, which finds the impulsive trajectory of least Δv through given nodes, and its input checks."""

from collections.abc import Mapping, Sequence

import numpy as np

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.notices import warn
from perilune.orbits.impact import first_impact
from perilune.propagation.single import propagate
from perilune.propagation.trajectory import Trajectory
from perilune.targeting.constraints import RADIUS_KM, Body, Constraint
from perilune.targeting.optimiser import optimise, polish_with_fewest_burns
from perilune.targeting.problem import SHORTEST_COAST_S, Node, Plans, TargetingProblem, states_on
from perilune.targeting.solution import Solution, first_converged

# The optimiser scales its unknowns by the size of the burns, but a guess may have no burns yet. Each guess
# is therefore made feasible once with each of these minimum scales, which suit a correction, an orbit
# change and an insertion.
_BURN_SCALES_KM_S = (0.003, 0.05, 1.0)
# Only this many of the cheapest candidates are solved to full precision, which is slow.
_PLANS_POLISHED = 3
_GUESS_OVERHANG_S = 1.0  # a node may lie this far outside the guess, which is then extrapolated
_BEFORE_BURN_S = 0.01  # the guess is read this long before a node, for the velocity before a burn
_EPOCH_TOLERANCE_S = 1e-3  # epochs are printed to the millisecond


def target(
    nodes: Sequence[Node],
    guess: Trajectory | Sequence[Trajectory] | None = None,
    *,
    model: EphemerisModel | None = None,
    min_days: float = 0.0,
    max_days: float = np.inf,
    min_altitude_km: Mapping[Body, float] | None = None,
    workers: int | None = None,
) -> Solution:
    """Find the impulsive trajectory through the nodes that has the least total Δv.

    The method is multiple shooting with sequential quadratic programming. It finds a local minimum near
    the guess. A problem that it cannot solve raises no error, so check the result's `converged`.

    Parameters
    ----------
    nodes
        Two or more nodes in order of time, each with an epoch at least a minute after the one before.
    guess
        A rough trajectory that spans the nodes, and gives each its initial state. If several are given,
        the best result is returned. By default the guess is a coast from the trajectory that the first
        node leaves, or else backwards from the one that the last node joins.
    model
        The force model. The default is `EphemerisModel(earth_j2=True)`.
    min_days, max_days
        The bounds on the time from the first node to the last, in days.
    min_altitude_km
        The minimum altitude along the whole path in km, under the keys "moon" and "earth". It is zero
        for a body that is left out. These are altitudes above spheres, so a trajectory may still hit the
        lunar terrain, and then gets a warning.
    workers
        The number of threads. By default all cores are used.

    Returns
    -------
    Solution
        The trajectory with its burns, or the best attempt if the constraints could not be met.

    Raises
    ------
    InputError
        If the nodes, the guess or the bounds do not state a valid problem.
    ComputationError
        If not even the best attempt can be propagated.
    """
    floors = dict.fromkeys(RADIUS_KM, 0.0) | dict(min_altitude_km or {})
    if set(floors) != set(RADIUS_KM):
        raise InputError('the only keys of min_altitude_km are "moon" and "earth"')
    if not all(-RADIUS_KM[body] < km < np.inf for body, km in floors.items()):
        raise InputError("min_altitude_km must be finite, and above the body's centre")
    if not 0.0 <= min_days <= max_days:
        raise InputError("min_days must lie between zero and max_days")
    problem = TargetingProblem(tuple(nodes), model or EphemerisModel(earth_j2=True), floors)  # type: ignore[arg-type]
    _check_nodes(problem)
    paths = list(guess) if isinstance(guess, Sequence) else [guess]
    plans = Plans.join([_initial_plan(problem, path) for path in paths or [None]])
    plans = plans.with_flight_time(min_days * DAY_S, max_days * DAY_S)
    feasible = [
        optimise(problem, plans, iterations=0, workers=workers, min_burn_scale_km_s=scale)
        for scale in _BURN_SCALES_KM_S
    ]
    rough = optimise(problem, Plans.join(feasible), workers=workers).ranked()
    polished = polish_with_fewest_burns(problem, rough.take(slice(_PLANS_POLISHED)), workers)
    solution = first_converged(problem, polished.ranked())[1]
    if solution.converged and (impact := first_impact(solution.trajectory)):
        warn(f"The trajectory meets its constraints, but {impact.description}")
    return solution


def _check_nodes(problem: TargetingProblem) -> None:
    nodes = problem.nodes
    if len(nodes) < 2 or not all(isinstance(node, Node) for node in nodes):
        raise InputError("target needs two nodes or more, each a perilune.Node")
    if any(node.leaves for node in nodes[1:]) or any(node.joins for node in nodes[:-1]):
        raise InputError("only the first node may have `leaves`, and only the last `joins`")
    for number, node in enumerate(nodes):
        name = problem.name_of(number)
        if node.epoch is None:
            raise InputError(f"{name} has no epoch; give it an initial guess of its epoch")
        if not all(isinstance(path, Trajectory | None) for path in (node.leaves, node.joins)):
            raise InputError(
                f"`leaves` or `joins` of {name} must be a Trajectory; give baseline.trajectory, "
                "or the result of propagate(...)"
            )
        if isinstance(node.constraints, Constraint):
            raise InputError(f"the constraints of {name} must be a list; write [constraint]")
        if not all(isinstance(each, Constraint) for each in node.constraints):
            raise InputError(
                f"{name} has an item in `constraints` that is no constraint; "
                "wrap a function in a Condition"
            )


def _initial_plan(problem: TargetingProblem, guess: Trajectory | None) -> Plans:
    """The optimiser's starting point: the nodes' epochs and their bounds, and the guess's states there."""
    nodes = problem.nodes
    first, last = problem.nodes[0].leaves, problem.nodes[-1].joins
    times = np.array([Epoch.parse(node.epoch or "").tdb_s for node in nodes])
    if np.any(np.diff(times) < SHORTEST_COAST_S):
        raise InputError("each node's epoch must be at least a minute after the previous one's")
    problem.model.require(times[0], times[-1])
    if guess is None:
        if not (path := first or last):
            raise InputError(
                "there is no initial guess; give a trajectory as `guess`, as `leaves` of the "
                "first node, or as `joins` of the last node"
            )
        ends = times[[0, -1]] if first else times[[-1, 0]]
        guess = propagate(path.state_at(Epoch(ends[0])), np.diff(ends)[0] / DAY_S, problem.model)
    if not isinstance(guess, Trajectory):
        raise InputError("a guess must be a Trajectory, such as propagate(...) returns")
    if (
        times[0] < guess.start.tdb_s - _GUESS_OVERHANG_S
        or times[-1] > guess.stop.tdb_s + _GUESS_OVERHANG_S
    ):
        raise InputError(
            f"the guess runs from {guess.start} to {guess.stop}; give one that spans the nodes"
        )
    after = states_on(guess, times)
    before = np.hstack([after[:, :3], states_on(guess, times - _BEFORE_BURN_S)[:, 3:]])
    if first:
        before[0] = first.states(times[0])
    if last:
        after[-1] = last.states(times[-1])
    plans = Plans.of(times[None], before[None], after[None])
    for number, node in enumerate(nodes):
        earliest, latest = (
            times[number] if end is None else Epoch.parse(end).tdb_s
            for end in (node.earliest, node.latest)
        )
        if path := node.leaves or node.joins:
            earliest, latest = max(earliest, path.start.tdb_s), min(latest, path.stop.tdb_s)
        if not earliest - _EPOCH_TOLERANCE_S <= times[number] <= latest + _EPOCH_TOLERANCE_S:
            name = problem.name_of(number)
            raise InputError(
                f"the epoch of {name} must lie between its `earliest` and `latest`, and within any "
                "trajectory that it leaves or joins"
            )
        plans = plans.with_epoch_bounds(number, earliest, max(latest, earliest))
    return plans
