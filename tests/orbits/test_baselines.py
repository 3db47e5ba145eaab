import independent
import numpy as np
import pytest

import perilune
from perilune import ComputationError, EphemerisModel, Epoch, Family, InputError, build_baseline
from perilune.environment.gravity import load_gravity
from perilune.orbits.stacking import check_geometry


def test_the_default_is_like_nasa_s_reference(baseline):
    # Lee, "Gateway Destination Orbit Model": a mean perilune radius of 3366 km, and 6.562 days.
    assert baseline.revolutions == 835
    assert baseline.perilunes.radius_km.mean() == pytest.approx(3366, abs=15)
    assert baseline.periods_days.mean() == pytest.approx(6.562, abs=0.002)
    assert abs(baseline.perilunes.tdb_s[0] - Epoch.parse("2025-12-29T22:00 TDB").tdb_s) < 6 * 3600
    assert baseline.max_gap_m < 1 and baseline.max_gap_mm_s < 0.01
    assert not perilune.find_eclipses(baseline.trajectory, ("earth",))


def test_an_independent_integrator_follows_it_across_patches(spice, baseline):
    start = baseline.perilunes.tdb_s[400] + 2e5
    state = baseline.trajectory.states(start)
    end = independent.propagate(spice, state, start, 6e5, field=load_gravity(8), cr_area_mass=0.006)
    assert np.linalg.norm(end[:3] - baseline.trajectory.states(start + 6e5)[:3]) * 1e3 < 0.1


@pytest.mark.parametrize(
    "epoch",
    [
        "2025-02-01",
        "2030-11-20",
        *(
            pytest.param(day, marks=pytest.mark.slow)
            for day in ("2026-08-01", "2028-05-05", "2033-12-15")
        ),
    ],
)
def test_fifteen_years_without_the_earth_s_shadow(epoch):
    built = build_baseline(epoch)
    assert not perilune.find_eclipses(built.trajectory, ("earth",))
    assert abs(built.perilunes.tdb_s[0] - Epoch.parse(epoch).tdb_s) < 4 * 86400


def test_an_exact_epoch_is_kept_whatever_the_eclipses():
    built = build_baseline("2026-03-03T09:00", revolutions=12, exact_epoch=True)
    assert Epoch(built.perilunes.tdb_s[0]).iso() == "2026-03-03T09:00:00.000 UTC"
    assert perilune.find_eclipses(built.trajectory, ("earth",))


def test_a_margin_that_cannot_be_met_is_reported(caplog):
    build_baseline(years=5, shadow_margin_km=30_000)
    assert "clears it by only" in caplog.text


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("epoch", ["1900-01-05 TDB", "2031-04-09", "2050-05-20"])
@pytest.mark.parametrize("branch", ["north", "south"])
@pytest.mark.parametrize(
    ("resonance", "point", "days"),
    [("9:2", "L2", 6.562), ("4:1", "L2", 7.383), ("11:3", "L1", 8.054)],
)
def test_the_six_orbits_of_the_descent_paper(resonance, point, days, branch, epoch, exact):
    built = build_baseline(
        epoch, revolutions=26, resonance=resonance, point=point, branch=branch, exact_epoch=exact
    )
    times = built.perilunes.tdb_s
    apolunes = built.trajectory.states((times[1:] + times[:-1]) / 2, frame="earth-moon-rotating")
    assert built.max_gap_m < 1 and built.periods_days.mean() == pytest.approx(days, abs=0.03)
    assert np.all(apolunes[:, 2] * (1 if branch == "north" else -1) > 60_000)
    assert np.all(apolunes[:, 0] * (1 if point == "L2" else -1) > 5_000)


def test_one_revolution_with_every_force():
    model = EphemerisModel(degree=20, planets=True, earth_j2=True, shadow=True)
    built = build_baseline(revolutions=1, model=model)
    assert (built.revolutions, built.model) == (1, model)
    assert built.max_gap_m < 1


@pytest.mark.parametrize("family", [Family(branch="north"), Family("halo", "L1")])
def test_the_geometry_check_rejects_another_orbit(short_baseline, family):
    with pytest.raises(ComputationError, match="not the requested orbit"):
        check_geometry(short_baseline, family.find(perilune_radius_km=3249), 20)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"epoch": "2045-01-01"}, "outside moon_pa"),
        ({"years": -1}, "positive"),
        ({"years": 1, "revolutions": 5}, "not both"),
        ({"resonance": "nine"}, "like 9:2"),
        ({"resonance": "1:1"}, "choose one from"),
        ({"resonance": "5:1"}, "hit the Moon"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(InputError, match=cause):
        build_baseline(**options)


def test_eclipse_avoidance_keeps_the_resonance():
    built = build_baseline(revolutions=18, shadow_margin_km=25_000)
    assert built.periods_days.mean() == pytest.approx(6.5624, abs=0.01)
