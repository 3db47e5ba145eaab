import math

import numpy as np
import pytest
from scipy.optimize import minimize

import perilune
from perilune import Altitude, Condition, FlightPathAngle, Inclination, Node, SemiMajorAxis
from perilune.targeting.problem import TargetingProblem
from perilune.targeting.shooting import MultipleShooting
from perilune.targeting.solver import KKT_TOLERANCE, Iterate, Stop, kkt_test, minimise
from perilune.targeting.target import _initial_plan

START = perilune.Epoch.parse("2028-03-01 TDB")
GM, RADIUS = 4902.800118, 1737.4
ROUND = perilune.EphemerisModel(degree=0, cr_area_mass_m2_kg=0)


def circle(radius_km, inclination_deg=60.0):
    elements = perilune.Elements(radius_km, 0, inclination_deg, 20, 0, 0)
    return perilune.propagate(
        perilune.State.from_elements(START, elements, frame="moon-me"), 0.5, ROUND
    )


def free(minutes, **node):
    return Node(
        START.plus(seconds=60 * minutes), earliest=START, latest=START.plus(days=0.4), **node
    )


def raising(*more):
    wanted = [Altitude(500), FlightPathAngle(0), SemiMajorAxis(RADIUS + 500), *more]
    return [
        free(10, burn=True, leaves=circle(RADIUS + 100)),
        free(60, burn=True, constraints=wanted),
    ]


def hohmann_m_s(low, high):
    axis = (low + high) / 2
    speeds = [abs(math.sqrt(GM * (2 / r - 1 / axis)) - math.sqrt(GM / r)) for r in (low, high)]
    return 1e3 * sum(speeds)


def test_it_finds_hohmanns_transfer_from_a_mere_coast():
    found = perilune.target(raising(), model=ROUND)
    assert found.converged and found.optimal
    assert found.stop_reason == "first-order optimum" and found.kkt_residual <= KKT_TOLERANCE
    assert found.total_dv_m_s == pytest.approx(hohmann_m_s(RADIUS + 100, RADIUS + 500), abs=0.3)
    assert found.flight_days * 86400 == pytest.approx(
        math.pi * math.sqrt((RADIUS + 300) ** 3 / GM), rel=0.02
    )


def test_a_limit_on_time_binds_and_the_burns_reproduce_the_trajectory():
    found = perilune.target(raising(Inclination((62, 90))), model=ROUND, max_days=0.03)
    assert (
        found.converged and found.flight_days <= 0.03 and "the longest flight time" in found.binding
    )
    path = found.trajectory
    days = path.stop.seconds_since(path.start) / 86400
    again = perilune.propagate(path.state_at(path.start), days, ROUND, burns=found.burns)
    assert again.states(path.stop.tdb_s) == pytest.approx(path.states(path.stop.tdb_s), abs=1e-5)
    final = found.states[-1].to(frame="moon-me").elements()
    assert (final.eccentricity, final.inclination_deg) == pytest.approx((0, 62), abs=1e-4)


def test_a_needless_burn_is_dropped():
    first, last = raising()
    found = perilune.target([first, free(35, burn=True), last], model=ROUND)
    assert len(found.burns) == 2 and len(found.trajectory.segments) == 3
    assert found.optimal  # although the cost has a corner where a burn vanishes


def test_the_floor_holds_between_the_nodes():
    low = circle(RADIUS + 100)
    ahead = perilune.State(START, low.states(START.tdb_s + 240))
    nodes = [
        Node(START.plus(seconds=600), burn=True, leaves=low),
        Node(START.plus(seconds=3000), earliest=START, latest=START.plus(days=1), burn=True),
        Node(START.plus(seconds=6600), burn=True, joins=perilune.propagate(ahead, 0.5, ROUND)),
    ]
    bare, floored = (
        perilune.target(nodes, model=ROUND, min_altitude_km={"moon": km}) for km in (0, 60)
    )
    sampled = (
        np.linalg.norm(floored.trajectory.states(floored.trajectory.times(50))[:, :3], axis=1)
        - RADIUS
    )
    assert floored.converged and bare.min_altitude_km["moon"] < 50 and 60 <= sampled.min() < 60.1
    assert floored.total_dv_m_s > bare.total_dv_m_s


def test_what_cannot_be_met_is_named_and_not_called_converged():
    nodes = [
        Node(START, leaves=circle(RADIUS + 100)),
        free(60, constraints=[Altitude(500)], name="the top"),
    ]
    found = perilune.target(nodes, model=ROUND)
    assert not found.converged and "the altitude above the Moon at the top, by 400" in found.failure
    assert not found.optimal and found.stop_reason == "constraints not met"


@pytest.mark.parametrize(("floor_km", "low_ends"), [(100, ()), (90_000, ("moon", "earth"))])
def test_derivatives_agree_with_differences(baseline, floor_km, low_ends):
    first, orbit = perilune.Epoch(baseline.perilunes.tdb_s[30]), baseline.trajectory
    constraints = [Inclination(20, body="earth"), Condition((0, 1), lambda t, s: s[:, 3] * s[:, 4])]
    own = [
        {"leaves": orbit},
        {"constraints": constraints, "cost": lambda t, s: s[:, 0] / 1e3},
        {"joins": orbit},
    ]
    nodes = [
        Node(
            first.plus(days=days),
            earliest=first.plus(days=-3),
            latest=first.plus(days=9),
            burn=True,
            **node,
        )
        for days, node in zip((-1, 0.3, 4), own, strict=True)
    ]
    problem = TargetingProblem(
        nodes, baseline.model, {"moon": floor_km, "earth": 10 * floor_km}, low_ends, low_ends
    )
    shooting = MultipleShooting(problem, _initial_plan(problem, orbit), 1e-13)
    z = np.random.default_rng(1).normal(0, 0.02, shooting.size)
    z[1:4] += 1
    steps = 1e-4 * np.eye(len(z))
    at, *others = shooting(np.zeros(1 + 2 * len(z), int), np.vstack([z, z + steps, z - steps]))
    values = np.array([[point.cost, *point.constraints] for point in others])
    differences = (values[: len(z)] - values[len(z) :]).T / 2e-4
    assert np.vstack([at.gradient, at.jacobian]) == pytest.approx(differences, rel=1e-3, abs=2e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_solver_agrees_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    aim, walls = rng.normal(size=6), rng.normal(size=(5, 6))

    def constraints(z):
        return np.append(z @ z - 1, 0.3 - walls @ z)

    def evaluate(_, rows):
        return [
            Iterate(
                z,
                (z - aim) @ (z - aim),
                2 * (z - aim),
                constraints(z),
                np.vstack([2 * z, -walls]),
                1,
            )
            for z in rows
        ]

    found = minimise(evaluate, aim[None], 100, 1e-9)[0]
    rules = [
        {"type": "eq", "fun": lambda z: constraints(z)[0]},
        {"type": "ineq", "fun": lambda z: constraints(z)[1:]},
    ]
    peer = minimize(
        lambda z: (z - aim) @ (z - aim), aim, constraints=rules, method="SLSQP", tol=1e-12
    )
    assert (
        found.feasible and found.optimal and found.point.cost == pytest.approx(peer.fun, abs=1e-6)
    )
    assert kkt_test(evaluate(None, [peer.x])[0])[0] < 1e-4


def parabola(z, cliff=math.inf, bound=100.0):
    """(z - 2)² with z at most `bound`. Beyond the cliff it cannot be evaluated."""
    cost = (z[0] - 2) ** 2 if z[0] <= cliff else math.nan
    return Iterate(z, cost, 2 * (z - 2), bound - z, -np.ones((1, 1)), 0)


@pytest.mark.parametrize(
    ("constraints", "iterations", "stop", "z", "residual"),
    [
        ({}, 100, Stop.OPTIMUM, 2, 0),
        ({"bound": 0.5}, 100, Stop.OPTIMUM, 0.5, 0),
        ({"cliff": 0.0}, 100, Stop.COLLAPSED, 0, 4),
        ({}, 1, Stop.ITERATIONS, 0.2, 3.6),
    ],
)
def test_the_solver_says_why_it_stopped(constraints, iterations, stop, z, residual):
    def evaluate(_, rows):
        return [parabola(row, **constraints) for row in rows]

    found = minimise(evaluate, np.zeros((1, 1)), iterations, 1e-9, restarts=1)[0]
    assert found.feasible and found.stop == stop and found.optimal == (residual == 0)
    assert (found.point.z[0], found.kkt_residual) == pytest.approx((z, residual), abs=1e-5)


def test_a_bound_excuses_a_gradient_only_if_it_is_active_and_opposes_it():
    residual, multipliers = kkt_test(parabola(np.array([0.5]), bound=0.5))
    assert residual < 1e-9 and multipliers == pytest.approx([3])
    assert kkt_test(parabola(np.array([3.0]), bound=3.0))[0] == pytest.approx(2)
    # A bound that is near but not reached leaves its multiplier times the slack to be gained.
    assert kkt_test(parabola(np.array([0.5]), bound=0.501))[0] == pytest.approx(3e-3, rel=0.01)


@pytest.mark.parametrize(
    ("nodes", "cause"),
    [
        (lambda: raising()[:1], "two nodes"),
        (lambda: raising()[::-1], "only the first"),
        (lambda: [free(10), free(20)], "there is no initial guess"),
        (lambda: [raising()[0], free(5)], "at least a minute after"),
        (lambda: [raising()[0], Node()], "no epoch"),
        (lambda: [raising()[0], free(60, constraints=[Altitude((9, 1))])], "minimum, maximum"),
        (lambda: [raising()[0], free(60, constraints=[len])], "Condition"),
    ],
)
def test_an_ill_posed_problem_is_refused(nodes, cause):
    with pytest.raises(perilune.InputError, match=cause):
        perilune.target(nodes())


def test_a_floor_that_is_no_number_is_refused():
    with pytest.raises(perilune.InputError, match="finite"):
        perilune.target(raising(), min_altitude_km={"moon": math.nan})


def test_a_path_through_the_terrain_is_warned_of(caplog):
    skimming = circle(RADIUS + 1.5, inclination_deg=5)
    nodes = [Node(START, leaves=skimming), Node(START.plus(days=0.07))]
    assert perilune.target(nodes, model=ROUND).converged and "hit the Moon" in caplog.text
