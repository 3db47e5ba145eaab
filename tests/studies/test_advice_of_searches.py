"""Disposal, debris, deployment and capture: their limits, and advice that gets further."""

import re
from pathlib import Path

import numpy as np
import pytest
from encounters import crossing_object

import perilune

slow = pytest.mark.slow
PLAN = "dispose plan --trials 8 --confidence 0.6 --maintained-revs 0 --dv 15"
JUNE = f"{PLAN} --after 2026-06-01 --window-days 7"
CHECK = "dispose check --trials 2 --maintained-revs 0"
AVOID = "avoid --debris a.opm --trials 2 --revs 2 --direction restoring --notice-hours 2"
RELEASE = "deploy check --trials 1 --first-rev 1"
TOLERANCE = "deploy tolerance --model cr3bp --confidence 0.8"
MAP = "capture map --epochs 1 --nodes 6 --anomalies 3"
FLY = "capture fly --epochs 1 --nodes 6 --anomalies 3 --lifetime-days 0"


@pytest.fixture
def run(command, baseline):
    """Runs a line, and gives its exit code and everything that it said."""
    crossing_object(baseline, Path("a.opm"), 5.0, 40.0)

    def run(line):
        ran = command(*line.split(), "--no-report")
        return ran.code, " ".join((ran.out + ran.err).split())

    return run


@pytest.mark.parametrize(
    ("first", "advice", "followed"),
    [
        (f"{JUNE} --trials 2", "--trials of 8 or more", JUNE),
        (f"{JUNE} --confidence 0.9999999", "lower --confidence", JUNE),
        (f"{JUNE} --window-days 0.01", "widen --window-days", JUNE),
        (f"{JUNE} --dv 0.001 --days 30", "larger --dv", JUNE),
        (f"{CHECK} --watch-years 0.5", "raise --watch-years", f"{CHECK} --watch-years 1.1"),
        (
            f"{CHECK} --model bicircular --watch-years 2",
            "--model ephemeris",
            f"{CHECK} --model ephemeris --watch-years 2",
        ),
        (
            "screen --debris a.opm --debris-days 5",
            "give --debris-error-km",
            "{} --debris-error-km 1",
        ),
        ("screen --debris a.opm --debris-days 3.9", "more --debris-days", "{} --debris-days 5"),
        (f"{AVOID} --debris-days 3.99", "more --debris-days", "{} --debris-days 5"),
        (
            f"{AVOID} --debris-days 5 --miss-km 200",
            "more --notice-hours",
            "{} --notice-hours 6",
        ),
        pytest.param(
            f"{AVOID} --debris-days 5 --max-probability 1e-4",
            "give --debris-error-km",
            "{} --debris-error-km 1",
            marks=slow,
        ),
        (f"{RELEASE} --revs 1", "raise --revs", f"{RELEASE} --revs 2"),
        (f"{TOLERANCE} --trials 3", "give --trials 17", f"{TOLERANCE} --trials 17"),
        (
            "capture spiral --propellant-kg 0.001 --days 2",
            "--propellant-kg",
            "{} --propellant-kg 1",
        ),
        (f"{MAP} --propellant-kg 0.01", "raise --propellant-kg", MAP),
        pytest.param(
            f"{FLY} --arrival-mass-kg 1",
            "set --arrival-mass-kg",
            "{} --arrival-mass-kg 14",
            marks=slow,
        ),
        pytest.param(FLY, "--degree 100 includes it", "{} --degree 100", marks=slow),
    ],
)
def test_following_the_advice_gets_further(run, first, advice, followed):
    assert advice in run(first)[1]
    code, said = run(followed.format(first))
    assert code == 0 and advice not in said, said


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dispose check --trials 100001", "trials"),
        ("dispose check --rev 10001", "rev cannot be"),
        ("dispose check --trials 100000 --rev 200 --maintained-revs 200", "12,000,000"),
        ("dispose plan --trials 100000 --window-days 900", "12,000,000"),
        ("dispose plan --dv 1,1e9", "dv cannot be"),
        ("dispose map --first-rev 10001", "first_rev cannot be"),
        ("dispose map --dv 1e9", "dv cannot be"),
        (f"dispose map --revs 1000 --baselines 100 --dv {','.join(['1'] * 101)}", "10,000,000"),
        ("deploy check --first-rev 10001", "first_rev cannot be"),
        ("deploy check --trials 100000 --first-rev 200", "12,000,000"),
        ("deploy check --trials 100000 --revs 51", "5,000,000"),
        ("deploy map --model ephemeris --rev 10001", "rev cannot be"),
        ("deploy zones --first-rev 10001", "first_rev cannot be"),
        ("deploy zones --dv-step 1e-9", "5,000,000"),
        ("deploy tolerance --confidence 0.99999999", "lower --confidence"),
        ("avoid --debris a.opm --trials 100000 --revs 121", "12,000,000"),
        ("screen --debris a.opm --debris-days 1e9", "debris_days cannot be"),
        ("screen --debris a.opm --debris-error-km 1e12", "debris_error_km cannot be"),
        ("screen --debris a.opm --debris-cr-area-mass 1e9", "debris_cr_area_mass cannot be"),
        ("capture map --epochs 4000", "1,000,000"),
        ("capture spiral --isp-s 1e12", "isp_s cannot be"),
        ("capture spiral --final-mass-kg 1e-9", "final_mass_kg cannot be"),
        ("capture map --thrust-mn 1e-12", "thrust_mn cannot be"),
    ],
)
def test_an_excessive_request_is_refused_at_once(refusal, line, cause):
    assert cause in refusal(*line.split())


def test_a_disposal_that_passes_the_earth_names_j2_and_its_size(baseline):
    asked = perilune.DisposeMapSettings(dv=(15,), revs=63, margin_pct=0)
    result = perilune.dispose_map(asked)
    assert result.summary["escape_fraction"] == pytest.approx(53 / 63)
    (warning,) = [each for each in result.warnings if "--earth-j2 includes it" in each]
    assert float(re.search(r"about ([\d.]+) km", warning)[1]) > 10
    again = perilune.dispose_map(asked.changed(earth_j2=True), baseline=baseline)
    assert again.data_used["earth_j2"] and not any("J2" in each for each in again.warnings)


def test_an_object_is_propagated_with_the_forces_that_its_file_records(baseline, tmp_path):
    model = perilune.EphemerisModel(degree=0, cr_area_mass_m2_kg=0.05)
    when = baseline.perilunes.tdb_s[3]
    there = perilune.State(
        perilune.Epoch(when), baseline.trajectory.states(when) + np.array([0, 0, 0, 0.02, 0, 0])
    )
    path = perilune.propagate(there, -8.0, model)
    perilune.write_state(path.state_at(path.start), tmp_path / "a.opm", model=model)
    asked = perilune.ScreenSettings(debris=tmp_path / "a.opm", debris_days=9)
    assert perilune.screen(asked).summary["closest_km"] < 0.01
    assert perilune.screen(asked.changed(degree=8), baseline=baseline).summary["closest_km"] > 0.05


@pytest.mark.parametrize(
    ("study", "asked", "name"),
    [
        (perilune.dispose_check, perilune.DisposeCheckSettings(rev=2, days=60), "trials"),
        (
            perilune.deploy_check,
            perilune.DeployCheckSettings(first_rev=2, revs=2, pointing_error_deg=5, max_days=60),
            "cases",
        ),
    ],
)
def test_a_trial_does_not_depend_on_how_many_there_are(study, asked, name):
    few, more = (study(asked.changed(trials=trials)).tables[name] for trials in (2, 5))
    assert few.days_to_depart.nunique() > 1 and few.equals(more.iloc[: len(few)])
