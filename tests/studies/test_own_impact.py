"""A spacecraft whose own file hits the terrain is told so, by every command that starts from it."""

import encounters
import pytest

import perilune

PERILUNE = perilune.Epoch.parse("2028-09-03T06:00:00 TDB")


@pytest.fixture
def files(command):
    """The course passes 4 km above the mean sphere, through a mountain, and the OEM goes on."""
    lowest = perilune.State(PERILUNE, encounters.grazing_state(PERILUNE.tdb_s, 4.0, 2.33))
    before = perilune.propagate(lowest, -0.5)
    start = before.state_at(before.start)
    perilune.write_state(start, "graze.opm")
    perilune.write_trajectory(perilune.propagate(start, 2), "graze.oem")
    perilune.write_state(perilune.State(PERILUNE.plus(days=1), [1900, 0, 0, 0, 0, 1.61]), "low.opm")


@pytest.mark.parametrize(
    "words",
    [
        "dispose plan --from graze.opm --trials 20 --confidence 0.5",
        "deploy check --from graze.oem --trials 2",
        "burn --from graze.opm",
        "track --from graze.oem --epoch 2028-09-04",
        "transfer between --from low.opm --to graze.opm --max-days 1",
    ],
)
def test_the_error_names_the_impact(words, files, command):
    ran = command(*words.split(), "--no-report")
    error = ran.err.splitlines()[-1]
    assert ran.code == 2 and "hit the Moon at 2028-09-03T05:5" in error
    assert "earlier --depart" not in error


def test_a_start_after_the_files_impact_is_warned_of(files, summary):
    run = "propagate", "--from", "graze.oem", "--days", 0.1, "--epoch"
    assert any(
        "before the --epoch at which" in line for line in summary(*run, "2028-09-04")["warnings"]
    )
    assert not summary(*run, "2028-09-02T20:00")["warnings"]


def test_a_low_orbit_is_not_taken_for_the_baseline(files, command):
    ran = command("deploy", "check", "--from", "low.opm", "--trials", 2)
    assert ran.code == 2 and "is not on the baseline" in ran.err
