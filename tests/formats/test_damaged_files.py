"""Whatever is done to a file, its parser gives a result or an `InputError`."""

from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import perilune
from perilune.environment.ephemeris import load_ephemeris
from perilune.environment.gravity import load_gravity
from perilune.formats.cdm import read_cdm
from perilune.formats.files import open_source
from perilune.formats.schedule import read_schedule
from perilune.runs.study_file import read_study

STORED = Path(__file__).parents[1] / "release" / "v1"
JUNK = st.sampled_from(
    ["", "\n", ",", "=", " ", '"', "-", "nan", "1e999", "0", "[", "<", "\0", "é", "META_START\n"]
)
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 3, 30, 300, 10**6]), JUNK),
    min_size=1,
    max_size=3,
)


def resolve(path):
    return open_source(path).resolve(load_ephemeris())


def gravity(path):
    return load_gravity(4, path)


def study(path):
    return perilune.MaintainSettings(**read_study(path, "maintain", perilune.MaintainSettings)[0])


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    state = perilune.State("2026-03-01", [50_000, 0, 0, 0, 0, 0.2])
    for name in ("path.oem", "path.csv", "path.e"):
        perilune.write_trajectory(perilune.propagate(state, 0.5), folder / name)
    perilune.write_state(state, folder / "state.opm", burns=[perilune.Burn(state.epoch, (1, 0, 0))])
    return folder


@pytest.mark.parametrize(
    ("place", "name", "read"),
    [
        ("written", "path.oem", resolve),
        ("written", "path.csv", resolve),
        ("written", "state.opm", resolve),
        ("written", "path.e", resolve),
        ("data", "other_tools/stk_cov.e", resolve),
        ("data", "other_tools/OCMExample2.txt", resolve),
        ("data", "other_tools/*.cof", gravity),
        (None, "baseline.json", resolve),
        (None, "schedule.csv", read_schedule),
        (None, "run/study.toml", study),
        ("data", "trajectories/lro_4h.csv", resolve),
        ("data", "ccsds/oem/*.xml", resolve),
        ("data", "conjunctions/*.cdm", read_cdm),
        ("data", "gravity/*.tab", gravity),
        ("data", "gravity/*.gfc", gravity),
    ],
)
def test_damage_never_crashes_a_parser(place, name, read, request, tmp_path):
    sound = min((request.getfixturevalue(place) if place else STORED).glob(name)).read_text()[
        :20_000
    ]
    numbers = iter(range(10**6))

    @settings(max_examples=100)
    @given(EDITS)
    def damage(edits):
        text, path = sound, tmp_path / f"damaged-{next(numbers)}"
        for share, cut, junk in edits:
            at = int(share * len(text))
            text = text[:at] + junk + text[at + cut :]
        path.write_text(text, encoding="utf-8")
        with suppress(perilune.InputError):
            read(path)

    damage()
