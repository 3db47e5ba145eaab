"""Every command that takes a user's file exports it under its name, in the time scale asked for."""

import re
import shutil
from pathlib import Path

import pytest
import spiceypy

import perilune
from perilune.formats.files import open_source

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "release" / "v1"
NAME, OBJECT_ID, NAIF_ID = "ORION", "2022-156A", -1023
FEW = "--trials 2 --revs 2"
DISPOSAL = (
    "dispose plan --trials 20 --confidence 0.5 --window-days 7 --dv 15,30 --maintained-revs 0"
)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, baseline):
    """OPMs with a name and an OBJECT_ID, and a kernel with a name and a number."""
    folder = tmp_path_factory.mktemp("inputs")
    for name in ("fix.opm", "arrival.opm"):
        text = re.sub("OBJECT_NAME = .*", f"OBJECT_NAME = {NAME}", (STORED / name).read_text())
        (folder / name).write_text(re.sub("OBJECT_ID = .*", f"OBJECT_ID = {OBJECT_ID}", text))
    for name in ("debris.opm", "schedule.csv"):
        shutil.copy(STORED / name, folder)
    low = perilune.State("2026-03-01", [1937.0, 0, 0, 0, 0, 1.591])
    perilune.write_state(low, folder / "low.opm", name=NAME, object_id=OBJECT_ID)
    path = baseline.trajectory._within(
        baseline.trajectory.start.tdb_s, baseline.perilunes.tdb_s[70]
    )
    perilune.write_trajectory(path, folder / "orbit.bsp", name=NAME, body=NAIF_ID)
    (folder / "mission.toml").write_text('[[phases]]\nkind = "maintain"\ndays = 13\n')
    return folder


def check_exports(folder, object_id, expected):
    exports = set(perilune.load_run(folder).exports)
    assert exports >= set(expected.split())
    for path in (folder / name for name in exports):
        text = path.read_text("latin-1")
        if path.suffix in (".oem", ".opm", ".ocm"):
            assert set(re.findall(r"(?m)^OBJECT_NAME = (.*)", text)) == {NAME}, path
            assert set(re.findall(r"(?m)^TIME_SYSTEM = (.*)", text)) == {"TAI"}, path
            assert f" = {object_id}\n" in text or path.suffix == ".ocm", path
        elif path.suffix in (".tdm", ".xml"):
            assert set(re.findall(r"PARTICIPANT_2(?: = |>)(\w+)", text)) == {NAME}, path
            assert set(re.findall(r"TIME_SYSTEM(?: = |>)(\w+)", text)) == {"TAI"}, path
        elif path.suffix == ".bsp":
            assert open_source(path).description.object == NAME
            number = NAIF_ID if object_id == NAIF_ID else -60000
            assert list(spiceypy.spkobj(str(path))) == [number]
        else:
            assert set(re.findall(r"\b(UTC|TAI|TT|TDB)\b", text)) == {"TAI"}, path
            if path.name not in ("schedule.csv", "budget.md"):
                assert open_source(path).description.object == NAME


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("propagate --from fix.opm --days 1", "trajectory.oem trajectory.bsp trajectory.csv"),
        ("propagate --from orbit.bsp --days 1", "trajectory.oem trajectory.bsp trajectory.csv"),
        (f"maintain --baseline orbit.bsp {FEW}", "trial-0.oem"),
        (f"avoid --baseline orbit.bsp {FEW} --rev 1", "trial-0.oem"),
        (f"avoid --baseline orbit.bsp {FEW} --debris debris.opm --debris-days 4", "maneuver.opm"),
        (
            "rephase --baseline orbit.bsp --trials 1 --revs 4 --start-rev 1 --over-revs 2 "
            "--shift-hours 1 --one-way",
            "trial-0.oem",
        ),
        ("burn --from fix.opm", "maneuver.opm"),
        ("budget --study mission.toml --baseline orbit.bsp --trials 2", "trial-0.oem budget.md"),
        (f"{DISPOSAL} --baseline orbit.bsp", "disposal.oem disposal.opm"),
        (f"{DISPOSAL} --from fix.opm", "disposal.oem disposal.opm"),
        (
            "lifetime --from low.opm --days 2 --degree 8 --min-altitude-km 150 "
            "--max-altitude-km 250",
            "start.opm upkeep.opm",
        ),
        (
            "capture fly --arrival arrival.opm --schedule schedule.csv",
            "arrival.opm schedule.csv capture.oem",
        ),
        ("track --baseline orbit.bsp --days 1", "tracking.tdm tracking.xml guess.opm truth.oem"),
        ("transfer between --from fix.opm --max-days 2 --burns 2", "transfer.oem transfer.bsp"),
    ],
)
def test_exports_carry_the_name_and_the_scale(command, inputs, line, expected):
    words = [inputs / word if (inputs / word).is_file() else word for word in line.split()]
    ran = command(*words, "--time-scale", "tai", "--out", "run", "--no-report")
    assert ran.code == 0, ran.err
    assert not re.search(r"\d (TDB|UTC)|GATEWAY|Gateway", ran.out + ran.err)
    check_exports(Path("run"), NAIF_ID if "orbit.bsp" in line else OBJECT_ID, expected)


def test_tracking_in_another_scale_gives_the_same_fit_under_the_same_name(summary, inputs):
    fits = []
    for scale in ("utc", "tai"):
        flags = ("--time-scale", scale, "--out")
        summary("track", "--from", inputs / "fix.opm", "--days", 3, *flags, scale)
        files = ("--tracking", f"{scale}/tracking.tdm", "--guess", f"{scale}/guess.opm")
        fits.append(summary("fit", *files, *flags, f"fit-{scale}"))
    check_exports(Path("tai"), OBJECT_ID, "tracking.tdm")
    check_exports(Path("fit-tai"), OBJECT_ID, "trajectory.oem estimate.opm")
    assert fits[0]["final_state"] == pytest.approx(fits[1]["final_state"], abs=1e-5)

    guess = Path("tai/guess.opm")
    perilune.write_state(perilune.read_state(guess), guess, name="SPACECRAFT")
    summary("fit", *files, *flags, "unnamed")
    check_exports(Path("unnamed"), NAME, "estimate.opm")
