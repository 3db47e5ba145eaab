"""Random encounters, checked by brute force. PERILUNE_ENCOUNTERS=10 draws ten times as many."""

import os

import encounters
import numpy as np
import pytest
from scipy import stats

import perilune
from perilune import AvoidSettings, ScreenSettings
from perilune.formats.files import open_source

TIMES = int(os.environ.get("PERILUNE_ENCOUNTERS", 1))
PLACES = ("within", "start", "end")
CALM = {"desaturation_cm_s": 0, "area_error_pct": 0, "reflectivity_error_pct": 0}


def write(drawn, folder, ours=None, theirs=None):
    perilune.write_state(drawn.ours, folder / "ours.opm", covariance=ours)
    perilune.write_state(drawn.theirs, folder / "theirs.opm", name="OBJECT", covariance=theirs)
    return {
        "from_file": folder / "ours.opm",
        "debris": folder / "theirs.opm",
        "debris_days": drawn.days,
    }


def least_ranges(model, drawn, ours, theirs, every, margin_s=(0, 0)):
    start = drawn.ours.epoch.tdb_s
    span = start - margin_s[0], start + drawn.days * 86400 + margin_s[1]
    times = encounters.resolving_times(model, (drawn.ours, drawn.theirs), *span, every)
    return encounters.least_ranges(model, ours, theirs, start, times)


@pytest.mark.parametrize("block", range(2 * TIMES))
def test_the_closest_range_is_that_of_the_whole_screening_span(short_baseline, tmp_path, block):
    generator, model = np.random.default_rng([1, block]), short_baseline.model
    for number in range(100):
        miss_km = 10 ** generator.uniform(-2, 2.5)
        drawn = encounters.draw(short_baseline, generator, miss_km, PLACES[number % 3])
        # The brute force has no J2, which would be turned on for an object that nears the Earth.
        found = perilune.screen(ScreenSettings(**write(drawn, tmp_path), earth_j2=False)).summary
        (brute,) = least_ranges(model, drawn, [drawn.ours.vector], [drawn.theirs.vector], 3)
        assert found["closest_km"] == pytest.approx(brute, rel=2e-3, abs=2e-3), (number, drawn)
        assert found["close_approaches"] >= 1


@pytest.mark.parametrize("number", range(12 * TIMES))
def test_a_probability_is_that_of_direct_monte_carlo(short_baseline, tmp_path, number):
    generator, model, count = np.random.default_rng([2, number]), short_baseline.model, 6000
    size_km = 10 ** generator.uniform(-1, 0.7)
    drawn = encounters.draw(
        short_baseline, generator, size_km * generator.uniform(0, 3), PLACES[number % 3]
    )
    scales = np.repeat([size_km, size_km * 10 ** generator.uniform(-6, -4.5)], 3)[:, None]
    roots = [scales * generator.normal(size=(6, 6)) / 3 for _ in range(2)]
    files = write(drawn, tmp_path, *(root @ root.T for root in roots))
    clouds = [
        state.vector + generator.normal(size=(count, 6)) @ root.T
        for state, root in zip((drawn.ours, drawn.theirs), roots, strict=True)
    ]
    # A hard body that a known share of the samples hits. The manual says what an end includes.
    ranges = least_ranges(model, drawn, *clouds, 6)
    radius_km = np.quantile(ranges, generator.choice([0.02, 0.04, 0.5]))
    result = perilune.screen(ScreenSettings(**files, **CALM, hard_body_m=radius_km * 1e3))
    said = " ".join(result.warnings)
    whole = "of the screening span. The probability of collision covers the whole encounter"
    margins = [3600 * (f"{end} {whole}" in said) for end in ("start", "end")]
    if any(margins):
        ranges = least_ranges(model, drawn, *clouds, 6, margins)
    brute = stats.binomtest(int(np.sum(ranges < radius_km)), count).proportion_ci(0.999)
    low, high = result.summary["collision_probability_ci95"]
    assert brute.low < high * 1.02 and low < brute.high * 1.02, (drawn, said)
    assert high < 1.5 * low or "not resolved" in said


@pytest.mark.parametrize(
    "number", [0, *(pytest.param(number, marks=pytest.mark.slow) for number in range(1, 3 * TIMES))]
)
def test_safe_means_that_the_exported_trajectory_is_clear(baseline, tmp_path, number):
    generator, model = np.random.default_rng([3, number]), baseline.model
    drawn = encounters.draw(baseline, generator, generator.uniform(0, 25), PLACES[number % 9 // 4])
    settings = AvoidSettings(**write(drawn, tmp_path), miss_km=30, trials=4, revs=2)
    try:
        result = perilune.avoid(settings)
    except perilune.PeriluneError as error:
        assert "still closing" in str(error) or "no maneuver under" in str(error)
        return
    assert result.summary["maneuver_needed"]
    if result.failure:
        assert not result.summary["safe"] and not result.exports
        return
    result.exports["maneuver.opm"](tmp_path / "maneuver.opm")
    written = open_source(tmp_path / "maneuver.opm").resolve(model.ephemeris)
    (burn,), start = written.burns, drawn.ours.epoch.tdb_s
    assert burn.epoch.tdb_s >= start
    times = encounters.resolving_times(
        model, (drawn.ours, drawn.theirs), start, start + drawn.days * 86400
    )
    pair, at = np.array([written.state.vector, drawn.theirs.vector]), burn.epoch.tdb_s
    (before,) = encounters.least_ranges(model, pair[:1], pair[1:], start, [*times[times < at], at])
    pair = perilune.propagate_batch(model, pair, at - start, start_times=start).states
    pair[0, 3:] += np.array(burn.dv_m_s) / 1e3
    (after,) = encounters.least_ranges(model, pair[:1], pair[1:], at, [at, *times[times > at]])
    assert result.summary["least_range_km"] <= min(before, after) + 0.01
    assert not result.summary["safe"] or min(before, after) >= 30
    assert result.summary["safe"] or result.warnings[0].startswith("Not safe")
