"""The limits of the orbit commands hold, and what their messages advise gets further."""

import re

import pytest

import perilune

SHORT = ("lifetime", "--days", 0.2, "--degree", 12)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("baseline --revs 10001", "10000"),
        ("baseline --family dro --period-days 0.3 --years 20", "10,000 revolutions"),
        ("orbit --earth-radius-km 1e9", "overlap"),
        ("family --length-unit-km 1e-9", "overlap"),
        ("lifetime --apolune-altitude-km 1e14", "apolune_altitude_km"),
        ("lifetime --semi-major-axis-km 1e12 --eccentricity 0.999999998", "semi_major_axis_km"),
        ("lifetime --min-altitude-km 150 --max-altitude-km 50", "swap them"),
    ],
)
def test_an_absurd_request_is_refused_at_once(refusal, words, cause):
    assert cause in refusal(*words.split())


def test_a_map_has_a_limit():
    with pytest.raises(perilune.InputError, match="108,000 orbits"):
        perilune.LifetimeSettings(
            map=True, map_altitudes_km=list(range(50, 110)), map_nodes_deg=list(range(100))
        )


def test_the_advised_years_are_within_the_limit(refusal):
    # The ephemeris ends first, so that the second request is refused too, and for another reason.
    years = re.search(r"give --years (\S+)", refusal("baseline", "--years", 9000))[1]
    assert "use epochs within those dates" in refusal("baseline", "--years", years)


def test_the_advised_floor_clears_the_ground(refusal, summary):
    advice = refusal(*SHORT, "--min-altitude-km", 5)
    floor_km = float(re.search(r"reaches (\S+) km, .*; raise --min-altitude-km", advice)[1])
    assert summary(*SHORT, "--min-altitude-km", floor_km + 0.1)["upkeep"]["burns"] == 0


def test_the_advised_member_is_found(refusal, summary):
    words = ("orbit", "--point", "L1", "--resonance", "11:3")
    assert "--member" in refusal(*words)
    assert summary(*words, "--member", 2)["period_days"] == pytest.approx(8.05, abs=0.01)


def test_the_degree_that_a_map_advises_reduces_its_error(summary):
    words = ("lifetime", "--days", 3, "--map", "--map-altitudes-km", 20, "--map-nodes-deg", 0)
    words += ("--map-inclinations-deg", "10,60", "--altitude-km", 900)
    first = summary(*words, "--degree", 12)
    degree = re.search(r"give --degree (\d+)", " ".join(first["warnings"]))[1]
    second = summary(*words, "--degree", degree)
    assert second["map"]["check_change_pct"]["max"] < first["map"]["check_change_pct"]["max"]


def test_a_low_baseline_names_the_degree_that_it_lacks(summary):
    words = ("baseline", "--period-days", 6.05, "--revs", 2)
    (warning,) = (w for w in summary(*words)["warnings"] if "is left out" in w)
    degree = re.search(r"--degree (\d+) includes it", warning)[1]
    assert "left out" not in " ".join(summary(*words, "--degree", degree)["warnings"])
