"""`--time-scale`: what changes with it, what must not, and that no last digit is lost."""

import datetime
import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import perilune
from perilune.cli.console import progress_display
from perilune.cli.flags import TIME_SCALES
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.environment.label_memory import remembering
from perilune.environment.output_scale import epochs_in
from perilune.environment.restating import restated
from perilune.environment.timescales import SCALES
from perilune.formats.schedule import ThrustSchedule, read_schedule, write_schedule
from perilune.notices import warn
from perilune.runs.presenting import usable_scale
from perilune.studies.trajectories.propagate import run_propagation
from perilune.studies.trajectories.settings import PropagateSettings

FLIGHT = ("propagate", "--state", 5000, 0, 0, 0, 0, 1.2, "--epoch", "2026-03-01T00:00", "--days", 1)
LEAP = ["2016-12-31T23:59:59.999", "2016-12-31T23:59:60.000", "2016-12-31T23:59:60.500"]


def scales_in(text):
    return set(re.findall(r"\d:\d\d(?:\.\d+)? (UTC|TAI|TT|TDB)", text))


def page_of(folder):
    """Without the scripts, and without the study file, which is shown as it was typed."""
    page = Path(folder, "report.html").read_text(encoding="utf-8")
    return re.sub(r"(?s)<(script|pre)>.*?</\1>", "", page)


def seeded_dates(count, step_ms):
    steps = np.random.default_rng(29).integers(0, 70 * 365 * 86_400_000 // step_ms, count)
    first = datetime.datetime(1972, 1, 1)
    dates = (first + datetime.timedelta(milliseconds=int(n) * step_ms) for n in steps)
    return [date.isoformat(timespec="milliseconds") for date in dates]


def test_the_flag_offers_every_scale():
    assert TIME_SCALES == SCALES


@pytest.mark.parametrize("scale", ["UTC", "TAI", "TT"])
def test_a_typed_epoch_comes_back_as_it_was_typed(scale):
    typed = [f"{date} {scale}" for date in seeded_dates(400, 1) + LEAP * (scale == "UTC")]
    with remembering(), epochs_in(scale):
        assert [restated(f"at {Epoch.parse(text)}.") for text in typed] == [
            f"at {text}." for text in typed
        ]


def test_any_instant_is_rounded_only_once():
    times = np.random.default_rng(1).uniform(-8e8, 2e9, 500)
    right = [Epoch(time).iso("UTC") for time in times]
    with epochs_in("UTC"):
        from_labels = restated(epoch_labels(times))
        with remembering():
            assert restated(epoch_labels(times)) == right
    assert from_labels != right  # so the memory is needed
    misses = [
        Epoch.parse(a).tdb_s - Epoch.parse(b).tdb_s for a, b in zip(from_labels, right, strict=True)
    ]
    assert np.abs(misses).max() < 1.001e-3


@pytest.mark.parametrize("off_s", [0.0, -4e-4, 4e-4])
def test_a_stored_label_of_a_whole_second_gives_that_second(off_s):
    typed = [f"{date} UTC" for date in [*seeded_dates(300, 1000), LEAP[1]]]
    stored = [str(Epoch.parse(text).plus(seconds=off_s)) for text in typed]
    with epochs_in("utc"):
        assert restated(stored) == typed


def test_two_instants_with_one_label_do_not_stand_for_each_other():
    typed = Epoch.parse("2026-03-01T00:00:00.250 UTC")
    shifts = (-6e-4, 6e-4)
    near = next(e for s in shifts if str(e := typed.plus(seconds=s)) == str(typed))
    with remembering(), epochs_in("UTC"):
        assert restated([str(near), str(typed)])[1] == "2026-03-01T00:00:00.250 UTC"


def test_what_cannot_or_must_not_be_converted_stays():
    kept = [
        "from 1959-12-31T12:00:00.000 TDB",
        "the epoch '2026-03-01T00:00:00 TDB' is wrong",
        "2026-02-30T00:00:00.000 TDB",
    ]
    with epochs_in("UTC"):
        assert restated(kept) == kept
    with epochs_in("TAI"):
        assert restated("1950-01-01T00:00:32.184 TT") == "1950-01-01T00:00:00.000 TAI"
    assert restated("2026-03-01T00:00:00.000 UTC") == "2026-03-01T00:00:00.000 UTC"


def test_the_summary_and_the_report_change_and_the_stored_results_do_not(command):
    plain = command(*FLIGHT, "--out", "run", "--no-report")
    stored = [Path("run", name) for name in ("summary.json", "perilunes.csv", "study.toml")]
    before = [path.read_bytes() for path in stored]
    ran = command(*FLIGHT, "--out", "run", "--time-scale", "utc")
    assert ran.code == 0, ran.err
    assert "2026-03-01T00:01:09.185 TDB" in plain.out and scales_in(plain.out) == {"TDB"}
    for text in (ran.out, page_of("run")):
        assert "2026-03-01T00:00:00.000 UTC" in text and "2026-03-02T00:00:00.000 UTC" in text
        assert scales_in(text) == {"UTC"}
    assert [path.read_bytes() for path in stored] == before
    assert command(*FLIGHT, "--json", "--no-report", "--time-scale", "TT").out.encode() == before[0]

    assert command("report", "run", "--time-scale", "Tai").code == 0
    assert "2026-03-01T00:00:37.000 TAI" in page_of("run") and scales_in(page_of("run")) == {"TAI"}


def test_warnings_and_errors_change_too(command, refusal):
    falling = ("propagate", "--state", 5000, 0, 0, "-1e-1", 0, 0, "--epoch", "2026-03-01")
    ran = command(*falling, "--time-scale", "UTC", "--json", "--out", "run", "--no-report")
    assert scales_in(ran.err) == {"UTC"} and scales_in(json.loads(ran.out)["warnings"][0]) == {
        "TDB"
    }
    late = ("--epoch", "2026-03-09T12:00", "--time-scale", "utc")
    line = refusal("convert", "run/trajectory.bsp", "late.opm", *late)
    assert "2026-03-09T12:00:00.000 UTC is outside" in line and scales_in(line) == {"UTC"}


def test_a_note_from_a_workers_thread_changes_too(capsys):
    with progress_display("UTC"), ThreadPoolExecutor(1) as pool:
        pool.submit(warn, f"It ends at {Epoch.parse('2026-03-01')}").result()
    assert capsys.readouterr().err == "Warning: It ends at 2026-03-01T00:00:00.000 UTC.\n"


def test_a_sweep_converts_its_results_but_not_the_values_as_typed(command):
    falling = ("propagate", "--state", 5000, 0, 0, "-1e-1", 0, 0, "--no-report")
    ran = command(*falling, "--sweep", "epoch=2026-03-01T00:00:00 TDB", "--time-scale", "utc")
    assert "2026-03-01T00:00:00 TDB" in ran.out
    assert re.search(r"epoch=2026-03-01T00:00:00 TDB: .* at 2026-03-01T\S+ UTC", ran.err)


def test_a_study_file_may_state_the_scale_and_the_flag_wins(command, refusal):
    Path("study.toml").write_text('time-scale = "gps"')
    assert "use one of UTC, TAI, TT, TDB" in refusal(*FLIGHT, "--study", "study.toml")
    Path("study.toml").write_text('time-scale = "tai"')
    flags = ("--study", "study.toml", "--no-report")
    assert scales_in(command(*FLIGHT, *flags).out) == {"TAI"}
    assert scales_in(command(*FLIGHT, *flags, "--time-scale", "tt").out) == {"TT"}


def test_inspect_converts_a_span_that_the_file_gives_in_another_form(command):
    perilune.write_state(perilune.State("2026-03-01", [5000, 0, 0, 0, 0, 1.2]), "a.opm")
    text = re.sub("EPOCH = .*", "EPOCH = 2026-060T00:00:18", Path("a.opm").read_text())
    Path("a.opm").write_text(text.replace("TDB", "GPS"))
    ran = command("inspect", "a.opm", "--time-scale", "utc", "--no-report")
    assert "2026-03-01T00:00:00.000 UTC" in ran.out


@pytest.mark.parametrize("scale", SCALES)
def test_an_opm_and_a_schedule_hold_the_same_instants_in_any_scale(tmp_path, scale):
    state = perilune.State("2016-12-31T23:59:60.5", [5000, 0, 0, 0, 0, 1.2])
    burn = perilune.Burn(state.epoch.plus(seconds=10.0), (1.0, 0.0, 0.0))
    perilune.write_state(state, path := tmp_path / "a.opm", burns=[burn], time_scale=scale.lower())
    text = path.read_text()
    assert f"TIME_SYSTEM = {scale}\n" in text
    assert f"MAN_EPOCH_IGNITION = {burn.epoch.iso(scale, 6).split()[0]}\n" in text
    assert abs(perilune.read_state(path).epoch.seconds_since(state.epoch)) < 1e-6

    times = state.epoch.tdb_s + np.array([0.0, 100.0])
    with epochs_in(scale):
        write_schedule(
            ThrustSchedule(times[:1], times[1:], np.eye(3)[:1]), path := tmp_path / "s.csv"
        )
    again = read_schedule(path)
    assert scales_in(path.read_text()) == {scale}
    assert np.abs(np.append(again.starts, again.stops) - times).max() < 1e-6


def test_save_run_takes_a_scale(tmp_path):
    settings = PropagateSettings(state=FLIGHT[2:8], epoch="2026-03-01", days=1)
    result = run_propagation(settings)
    folder = perilune.save_run(result, tmp_path / "run", time_scale="utc")
    assert scales_in(page_of(folder)) == {"UTC"}
    assert perilune.load_run(folder).summary == result.summary
    with pytest.raises(perilune.InputError, match="use UTC, TAI, TT or TDB"):
        perilune.save_run(result, tmp_path / "other", time_scale="GPS")
    assert not (tmp_path / "other").exists()


@pytest.mark.parametrize(("year", "scale"), [(1899, "TDB"), (1959, "TDB"), (1960, "UTC")])
def test_a_run_before_1960_keeps_tdb_and_says_so(year, scale, caplog):
    summary = {"start_epoch": f"{year}-06-01T00:00:00.000 TDB"}
    result = perilune.Result("propagate", PropagateSettings(), summary)
    assert usable_scale(result, "UTC") == scale
    assert ("before 1960" in caplog.text) == (scale == "TDB")
