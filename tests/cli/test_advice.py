"""Where an error advises a flag, the flag exists, and following the advice gets further.

The topics' own advice is followed in their tests.
"""

import ast
import re
from pathlib import Path

import pytest

import perilune
from perilune.cli.command import build_command
from perilune.studies.catalogue import COMMANDS

STATE = perilune.State("2029-05-02", [6000.0, 0, 0, 0, 0.3, 0.9])


def test_every_flag_that_the_source_names_exists():
    flags = {
        "--help",
        "--help-all",
        "--version",
        "--input-",
        "--no-",
    }  # the last two are completed with a name
    for name in COMMANDS:
        for option in build_command(name).params:
            flags |= {*option.opts, *option.secondary_opts}
    unknown = {
        f"{path.name}: {flag}"
        for path in Path(perilune.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        for flag in re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*", node.value)
        if flag not in flags
    }
    assert not unknown


@pytest.fixture
def files(command):
    path = perilune.propagate(STATE, 1)
    perilune.write_state(STATE, "a.opm")
    for name in ("a.oem", "a.bsp", "a.csv"):
        perilune.write_trajectory(path, name)
    times = path.times()
    rows = [
        ",".join([perilune.Epoch(time).iso("TDB", 6).split()[0], *map(repr, state.tolist())])
        for time, state in zip(times, path.states(times), strict=True)
    ]
    Path("bare.csv").write_text("\n".join(["epoch,x,y,z,vx,vy,vz", *rows]) + "\n")
    Path("mine.csv").write_text("name,latitude_deg,longitude_deg,height_km\nMINE,48,11,0.6\n")
    Path("taken").mkdir()
    Path("taken/notes.txt").touch()


TABLE = "--input-center moon --input-frame j2000 --input-time-scale TDB --input-units km"


@pytest.mark.parametrize(
    ("refused", "advice", "followed"),
    [
        ("propagate --state 6000 0 0 0 0 1 --days 1", "--epoch", "{} --epoch 2026-03-01T00:00"),
        ("inspect a.bsp --body -5", "--body", "inspect a.bsp --body -60000"),
        ("inspect bare.csv", "--input-center", f"{{}} {TABLE}"),
        ("inspect a.csv --input-center earth", "leave --input-center out", "inspect a.csv"),
        ("orbit --out taken", "--out", "orbit --out free"),
        (
            "track --from a.opm --days 0.2 --pass-placement perilune",
            "use --pass-placement even",
            "track --from a.opm --days 1 --pass-placement even",
        ),
        ("track --days 2 --use-stations MINE", "--stations", "{} --stations mine.csv"),
        ("track --days 14 --interval-s 1", "raise --interval-s", "track --interval-s 600"),
        ("fit --tracking a.opm", "a trajectory to --tracking", "fit --tracking a.oem"),
        ("fit --tracking a.oem --guess a.opm", "leave --guess", "fit --tracking a.oem"),
    ],
)
def test_following_the_advice_gets_further(refused, advice, followed, files, command):
    first = command(*refused.split(), "--no-report")
    assert first.code == 2 and advice in first.err
    second = command(*followed.format(refused).split(), "--no-report")
    assert second.code == 0, second.err


def test_the_advice_of_a_fit_of_tracking_data_can_be_followed_step_by_step(command):
    run = "track --days 2 --round-trip whole --out made --no-report"
    assert command(*run.split()).code == 0
    fit = ["fit", "--no-report", "--tracking", "made/tracking.tdm"]
    assert "to --guess" in command(*fit).err
    fit += ["--guess", "made/truth.oem", "--use-prior"]
    assert "leave --use-prior out" in command(*fit).err
    fit.remove("--use-prior")
    assert "give --round-trip whole" in command(*fit).err
    assert command(*fit, "--round-trip", "whole").code == 0
