"""Propagating backwards undoes burns."""

import independent
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import perilune
from perilune import Burn, EphemerisModel, InputError, State
from perilune.notices import collecting
from perilune.propagation.impulse import after_impulse, before_impulse

START = State("2026-03-01 TDB", [5000, 0, 0, 0, 0.3, 1.1])
MODEL = EphemerisModel(degree=0, cr_area_mass_m2_kg=0.0)
DAYS = 0.25


def at(seconds):
    return START.epoch.plus(seconds=seconds)


def assert_same(found, expected, km=1e-6):
    assert found[..., :3] == pytest.approx(expected[..., :3], abs=km)
    assert found[..., 3:] == pytest.approx(expected[..., 3:], abs=km / 1e3)


@pytest.mark.parametrize("seed", range(6))
def test_forwards_then_backwards_returns_to_the_start(seed):
    """One burn is under way at each end, and two impulses share an epoch inside a third."""
    random = np.random.default_rng(seed)

    def burn(seconds, duration_s=0.0):
        axes, center = random.choice(["j2000", "vnb", "rtn"]), random.choice(["moon", "earth"])
        dv, ratio = tuple(random.normal(0, 20, 3)), random.uniform(0.7, 1)
        return Burn(at(seconds), dv, str(axes), str(center), duration_s, ratio)

    burns = [burn(-100, 300), burn(4000), burn(9000, 400), burn(9100), burn(9100), burn(21500, 300)]
    there = perilune.propagate(START, DAYS, MODEL, burns=burns)
    back = perilune.propagate(there.state_at(there.stop), -DAYS, MODEL, burns=burns)
    times = np.linspace(there.start.tdb_s, there.stop.tdb_s, 50)
    assert_same(back.states(times), there.states(times), km=1e-3)
    assert_same(back.states(START.epoch.tdb_s), START.vector, km=1e-3)
    assert len(back.segments) == len(there.segments)


@pytest.mark.parametrize("axes", ["j2000", "vnb", "rtn"])
def test_a_finite_burn_is_undone_as_scipy_undoes_it(spice, axes):
    dv, seconds, ratio = np.array([60.0, -20.0, 30.0]), 900.0, 0.6
    flow = (1 - ratio) / seconds

    def rates(t, y):
        r, v = y[:3], y[3:]
        normal = np.cross(r, v) / np.linalg.norm(np.cross(r, v))
        along, up = v / np.linalg.norm(v), r / np.linalg.norm(r)
        rows = {
            "j2000": np.eye(3),
            "vnb": [along, normal, np.cross(along, normal)],
            "rtn": [up, np.cross(normal, up), normal],
        }[axes]
        thrust = dv @ rows / 1e3 / -np.log(ratio) * flow / (1 - flow * (t + 600))
        return np.append(v, independent.acceleration(spice, START.epoch.tdb_s + t, r) + thrust)

    ignited = solve_ivp(rates, (0, -600), START.vector, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    expected = independent.propagate(spice, ignited, at(-600).tdb_s, -3000)
    burn = Burn(at(-600), tuple(dv), axes, duration_s=seconds, mass_ratio=ratio)
    path = perilune.propagate(START, -1 / 24, MODEL, burns=[burn])
    assert_same(path.states(path.start.tdb_s), expected, km=2e-4)


@pytest.mark.parametrize("axes", ["vnb", "rtn"])
def test_an_impulse_as_large_as_the_speed_is_undone(axes):
    random, unique = np.random.default_rng(1), 0
    for _ in range(200):
        before = np.append(random.normal(0, 4e4, 3), random.normal(0, 0.07, 3))
        burn = Burn(START.epoch, tuple(random.normal(0, 60, 3)), axes)
        after = after_impulse(burn, before, MODEL)
        with collecting() as warnings:
            found = before_impulse(burn, after, MODEL.ephemeris)
        assert after_impulse(burn, found, MODEL) == pytest.approx(after, abs=1e-10)
        if not warnings:
            assert found == pytest.approx(before, abs=1e-10)
            unique += 1
    assert 100 < unique < 200


def test_an_impulse_that_cannot_be_undone_is_refused():
    with pytest.raises(InputError, match="cannot be undone, since no earlier velocity"):
        perilune.propagate(START, -0.01, burns=[Burn(at(-10), (2000, 0, 0), "vnb")])


def test_an_impulse_at_the_epoch_is_undone_first():
    burn = Burn(at(3600), (5, 1, 2), "vnb")
    after = perilune.propagate(START, DAYS, burns=[burn]).state_at(burn.epoch)
    back = perilune.propagate(after, -1 / 24, burns=[burn])
    assert_same(back.states(START.epoch.tdb_s), START.vector)


@pytest.mark.parametrize(("days", "seconds"), [(-0.01, 10), (-0.01, -900), (0.01, -10)])
def test_a_burn_outside_the_propagation_is_refused(days, seconds):
    with pytest.raises(InputError, match="outside the propagation"):
        perilune.propagate(START, days, burns=[Burn(at(seconds), (1, 0, 0))])
