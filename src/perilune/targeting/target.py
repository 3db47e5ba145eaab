"""The targeter as a user calls it."""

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
from perilune.targeting.optimiser import optimise, simplest
from perilune.targeting.problem import SHORTEST_COAST_S, Node, Plans, Problem, states_on
from perilune.targeting.solution import Solution, first_converged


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
    """The flight through the nodes with the least total Δv. Check its `converged`.

    guess: a rough flight, which gives each node its first state; of several, the best outcome is kept.
        Without one, the spacecraft starts out coasting on the trajectory that it leaves or joins.
    model: the forces; by default those of the `transfer` commands, with the Earth's J2.
    min_days, max_days: limits on the time from the first node to the last.
    min_altitude_km: above "moon" and "earth", all along the path; zero where it is not given.
        These are heights above spheres, so a trajectory that meets the terrain gets a warning.
    """
    floors = dict.fromkeys(RADIUS_KM, 0.0) | dict(min_altitude_km or {})
    if set(floors) != set(RADIUS_KM):
        raise InputError('min_altitude_km has the keys "moon" and "earth", or one of them')
    if not all(-RADIUS_KM[body] < km < np.inf for body, km in floors.items()):
        raise InputError("min_altitude_km must be finite, and above the body's centre")
    if not 0.0 <= min_days <= max_days:
        raise InputError("min_days must lie between zero and max_days")
    problem = Problem(tuple(nodes), model or EphemerisModel(earth_j2=True), floors)  # type: ignore[arg-type]
    _check(problem)
    paths = list(guess) if isinstance(guess, Sequence) else [guess]
    plans = Plans.join([_plan(problem, path) for path in paths or [None]])
    plans = plans.lasting(min_days * DAY_S, max_days * DAY_S)
    # A guess need not know how large its burns will be, so it is first met with steps of several sizes.
    met = [
        optimise(problem, plans, iterations=0, workers=workers, least_burn_km_s=size)
        for size in (0.003, 0.05, 1.0)
    ]
    rough = optimise(problem, Plans.join(met), workers=workers).ranked().take(slice(3))
    flight = first_converged(problem, simplest(problem, rough, workers).ranked())[1]
    if flight.converged and (impact := first_impact(flight.trajectory)):
        warn(f"The trajectory meets its constraints, but {impact.description}")
    return flight


def _check(problem: Problem) -> None:
    nodes = problem.nodes
    if len(nodes) < 2 or not all(isinstance(node, Node) for node in nodes):
        raise InputError("a flight needs two nodes or more, each a perilune.Node")
    if any(node.leaves for node in nodes[1:]) or any(node.joins for node in nodes[:-1]):
        raise InputError("only the first node leaves a trajectory, and only the last joins one")
    for number, node in enumerate(nodes):
        name = problem.name_of(number)
        if node.epoch is None:
            raise InputError(f"{name} has no epoch; give one for the search to start from")
        if not all(isinstance(path, Trajectory | None) for path in (node.leaves, node.joins)):
            raise InputError(
                f"{name} needs a Trajectory: a baseline's trajectory, or a state's propagate(...)"
            )
        if isinstance(node.constraints, Constraint):
            raise InputError(f"the constraints of {name} are a list; put the one in brackets")
        if not all(isinstance(limit, Constraint) for limit in node.constraints):
            raise InputError(f"a constraint of {name} is none; wrap a function in a Condition")


def _plan(problem: Problem, guess: Trajectory | None) -> Plans:
    nodes, first, last = problem.nodes, problem.nodes[0].leaves, problem.nodes[-1].joins
    times = np.array([Epoch.parse(node.epoch or "").tdb_s for node in nodes])
    if np.any(np.diff(times) < SHORTEST_COAST_S):
        raise InputError("the nodes' epochs must rise, by a minute or more from each to the next")
    problem.model.require(times[0], times[-1])
    if guess is None:
        if not (path := first or last):
            raise InputError("give a guess, or a trajectory that the flight leaves or joins")
        ends = times[[0, -1]] if first else times[[-1, 0]]
        guess = propagate(path.state_at(Epoch(ends[0])), np.diff(ends)[0] / DAY_S, problem.model)
    if not isinstance(guess, Trajectory):
        raise InputError("a guess is a Trajectory, such as propagate(...) returns")
    if times[0] < guess.start.tdb_s - 1.0 or times[-1] > guess.stop.tdb_s + 1.0:
        raise InputError(
            f"the guess runs from {guess.start} to {guess.stop}; give one that spans the nodes"
        )
    after = states_on(guess, times)
    before = np.hstack([after[:, :3], states_on(guess, times - 0.01)[:, 3:]])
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
        if not earliest - 1e-3 <= times[number] <= latest + 1e-3:
            name = problem.name_of(number)
            raise InputError(f"the epoch of {name} must lie between its earliest and its latest")
        plans = plans.within(number, earliest, max(latest, earliest))
    return plans
