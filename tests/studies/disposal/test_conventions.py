"""The settings for the paper's ambiguous conventions, and the histories that show them."""

import numpy as np
import pytest

from perilune import (
    Bicircular,
    DisposeCheckSettings,
    DisposeMapSettings,
    InputError,
    dispose_check,
    dispose_map,
    propagate_batch,
)
from perilune.propagation.batch import state_rates
from perilune.studies.disposal.portals import portal_table

HALO = np.array([1.022028, 0, -0.182101, 0, -0.103271, 0])
ABOUT_MOON = Bicircular(node_deg=40, sun_angle_deg=-70, tide_about="moon")


def test_an_error_s_size_is_root_three_of_each_axis():
    def days(nav, **convention):
        case = DisposeCheckSettings(dv=1, rev=2, trials=4, days=60, nav_km=nav, nav_cm_s=nav)
        return dispose_check(case.changed(**convention)).columns["trials"]["days_to_depart"]

    assert days(3, nav_error_as="size") == pytest.approx(days(np.sqrt(3)), abs=1e-4)


def test_only_direct_escapes_may_count():
    case = DisposeMapSettings(dv=1, revs=9, margin_pct=0)
    every, direct = (dispose_map(case.changed(escapes=kind)).summary for kind in ("any", "direct"))
    fates = every["fates"]
    assert direct["fates"] == fates and fates["indirect_escape"] > 0
    assert direct["escape_fraction"] == fates["direct_escape"] / 9 < every["escape_fraction"]
    assert sum(direct["portals"].values()) == fates["direct_escape"]


def test_a_tide_about_the_moon_is_the_sun_s_pull_less_that_on_the_moon():
    sun, moon = ABOUT_MOON.sun_position(2.0), np.array([1 - ABOUT_MOON.mu, 0, 0])
    pulls = [(sun - place) / np.linalg.norm(sun - place) ** 3 for place in (HALO[:3], moon)]
    tide = state_rates(ABOUT_MOON, HALO, 2.0) - state_rates(Bicircular(sun_mass=0), HALO, 2.0)
    assert np.ravel(tide)[3:] == pytest.approx(ABOUT_MOON.sun_mass * (pulls[0] - pulls[1]))
    for place, _ in ABOUT_MOON.lunar_portals(np.array(2.0)).values():
        assert np.abs(state_rates(ABOUT_MOON, np.append(place, [0, 0, 0]), 2.0)).max() < 1e-11
    with pytest.raises(InputError, match="tide_about"):
        Bicircular(tide_about="sun")


def test_a_tide_about_the_moon_keeps_the_stm_right():
    steps = 1e-7 * np.eye(6)
    starts = HALO + np.vstack([steps, -steps])
    ends = propagate_batch(ABOUT_MOON, starts, 1.4, tolerance=1e-14).states
    assert propagate_batch(ABOUT_MOON, HALO, 1.4, stm=True).stm[0] == pytest.approx(
        (ends[:6] - ends[6:]).T / 2e-7, abs=2e-6
    )


def test_a_tide_about_the_moon_departs_as_the_ephemeris_does():
    def days(**model):
        case = DisposeMapSettings(dv=1, revs=9, margin_pct=0, days=80, **model)
        return dispose_map(case).columns["burns"]["days_to_depart"]

    real = days()
    assert days(model="bicircular", tide_about="moon") == pytest.approx(real, abs=1)
    assert np.abs(days(model="bicircular") - real).max() > 10


@pytest.mark.parametrize("model", ["ephemeris", "bicircular"])
def test_the_momentum_history_passes_the_threshold_at_departure(model):
    case = DisposeCheckSettings(dv=5, rev=1, trials=3, days=60, threshold=0.15, model=model)
    tables = dispose_check(case).tables
    rows = tables["momentum"]
    beyond = rows[(rows.momentum_integral - rows.reference_momentum_integral).abs() > 0.15]
    first = beyond.groupby("case").days.min().to_numpy()
    assert first == pytest.approx(tables["trials"].days_to_depart.to_numpy(), abs=0.125)
    assert np.array_equal(first, rows[rows.departed].groupby("case").days.min())
    assert ("portals" in tables) == (model == "bicircular")


def test_each_solar_portal_opens_first_with_the_moon_on_its_side():
    rows = portal_table(Bicircular(sun_angle_deg=-70, inclination_deg=0))
    assert rows["sun_angle_deg"][rows["energy_l1"].argmax()] % 360 == 0
    assert rows["sun_angle_deg"][rows["energy_l2"].argmax()] == 180
    assert np.all(rows["energy_l1"] > rows["energy_l2"])


def test_the_histories_are_drawn(command, tmp_path):
    ran = command("dispose", "check", "--model", "bicircular", "--trials", 2, "--out", "run")
    assert ran.code == 0, ran.err
    assert {"momentum.png", "portals.png"} <= {path.name for path in (tmp_path / "run").iterdir()}
