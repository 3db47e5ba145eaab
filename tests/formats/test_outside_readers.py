"""Written files as other tools read them: SPICE, Orekit, and Cesium's rules with czml3."""

import json
import logging
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy.time import Time, TimeDelta
from orekit_oracle.ephemerides import oem_positions, stk_positions
from release import outputs
from scipy.interpolate import BarycentricInterpolator

import perilune
from perilune import Burn, EphemerisModel, Epoch, InputError, State
from perilune.runs.result import Result
from perilune.studies.common import tables

LEAP_SECOND = Epoch.parse("2016-12-31T23:59:60")


@cache
def seeded_trajectory(seed):
    """An eccentric lunar orbit with perilunes, impulses and finite burns. Even seeds span a leap second."""
    draw = np.random.default_rng(seed)
    days = draw.uniform(0.5, 1.0)
    start = LEAP_SECOND.plus(days=-draw.uniform(0.1, days) + (seed % 2) * draw.uniform(1e3, 5e3))
    radius = draw.uniform(2000, 4000)
    speed = np.sqrt(4902.8 * draw.uniform(1.2, 1.7) / radius)
    axes = np.linalg.qr(draw.normal(size=(3, 3)))[0]
    state = State(start, [*(radius * axes[0]), *(speed * axes[1])])
    kinds = [("vnb", 0.0), ("rtn", draw.uniform(60, 900)), ("j2000", draw.uniform(0.05, 2))]
    burns = [
        Burn(
            start.plus(days=days * (number + draw.uniform(0.1, 0.9)) / 3),
            draw.normal(0, 5, 3),
            frame,
            duration_s=seconds,
        )
        for number, (frame, seconds) in enumerate(kinds)
    ]
    return perilune.propagate(state, days, burns=burns)


def probes(path, count=150):
    """Times crowded as the motion is, and near both ends of every segment."""
    times = [np.random.default_rng(0).choice(path.times(7)[1:-1], count)]
    for segment in path.segments:
        start, stop = segment.knots[[0, -1]]
        offsets = np.minimum([1e-3, 0.5, 20, 150], 0.4 * (stop - start))
        times += [start + offsets, stop - offsets]
    return np.clip(np.concatenate(times), path.start.tdb_s + 1e-4, path.stop.tdb_s - 1e-4)


def spice_positions(spice, file, times, center="moon"):
    spice.furnsh(str(file))
    try:
        (body,), origin = spice.spkobj(str(file)), {"moon": 301, "earth": 399}[center]
        return np.array([spice.spkgps(body, time, "J2000", origin)[0] for time in times])
    finally:
        spice.unload(str(file))


def cesium_positions(czml3, file, times):
    """czml3 validates the document. Cesium takes the rows around an instant, in seconds of TAI."""
    packets = json.loads(Path(file).read_text())
    czml3.Document(packets=[czml3.Packet.model_validate(packet) for packet in packets])
    craft, found = packets[1], np.full((len(times), 3), np.nan)
    dates = Time(2451545.0 + times // 86400, times % 86400 / 86400, format="jd", scale="tdb").tai
    for arc in craft["position"] if isinstance(craft["position"], list) else [craft["position"]]:
        start, stop = Time(arc.get("interval", craft["availability"]).split("/"), scale="utc")
        seconds = (dates - Time(arc["epoch"], scale="utc").tai).sec
        table, size = np.reshape(arc["cartesian"], (-1, 4)), arc["interpolationDegree"] + 1
        assert arc["interpolationAlgorithm"] == "LAGRANGE" and len(table) >= size
        for at in np.flatnonzero((dates >= start) & (dates <= stop)):
            first = np.clip(
                np.searchsorted(table[:, 0], seconds[at]) - size // 2, 0, len(table) - size
            )
            rows = table[first : first + size]
            found[at] = BarycentricInterpolator(rows[:, 0], rows[:, 1:])(seconds[at]) / 1e3
    return found


@pytest.fixture
def read_outside(request):
    """The positions that the usual outside reader of a format finds."""

    def read(file, times, center="moon"):
        ending, fixture = Path(file).suffix, request.getfixturevalue
        if ending == ".bsp":
            return spice_positions(fixture("spice"), file, times, center)
        if ending == ".czml":
            return cesium_positions(fixture("czml3"), file, times)
        reader = stk_positions if ending == ".e" else oem_positions
        return fixture("orekit")(reader, Path(file).absolute(), times)

    return read


def farthest_km(found, path, times, center="moon"):
    return np.linalg.norm(found - path.states(times, center)[:, :3], axis=1).max()


FILES = [
    ("a.oem", {}),
    ("a.oem", {"time_scale": "UTC", "center": "earth"}),
    ("a.oem", {"interpolation": "lagrange"}),
    ("a.bsp", {}),
    ("a.e", {}),
    ("a.e", {"interpolation": "lagrange", "center": "earth"}),
    ("a.czml", {"center": "earth"}),
]


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 14))]
)
@pytest.mark.parametrize(("name", "options"), FILES)
def test_outside_readers_find_the_trajectory_within_a_metre(
    read_outside, tmp_path, seed, name, options
):
    path, center = seeded_trajectory(seed), options.get("center", "moon")
    odd_step_s = np.random.default_rng(seed).uniform(20, 60)
    for step_s in (None, odd_step_s):
        perilune.write_trajectory(path, tmp_path / name, step_s=step_s, **options)
        times = probes(path)
        assert farthest_km(read_outside(tmp_path / name, times, center), path, times, center) < 1e-3


@pytest.mark.parametrize("seconds", [3e-7, 2e-4, 1.5e-3, 0.04])
@pytest.mark.parametrize("name", ["a.oem", "a.bsp", "a.e", "a.czml"])
def test_burns_an_instant_apart_or_from_the_ends_spoil_nothing(
    read_outside, tmp_path, name, seconds
):
    start = State("2026-03-05", [5000, 0, 0, 0, 0, 1.1])
    after = (seconds, 3600, 3600 + seconds, 8640 - seconds)
    burns = [Burn(start.epoch.plus(seconds=each), (20, 5, 0)) for each in after]
    path = perilune.propagate(start, 0.1, burns=burns)
    center = "earth" if name == "a.czml" else "moon"
    for step_s in (None, 120):
        perilune.write_trajectory(path, tmp_path / name, step_s=step_s)
        times = probes(path, 30)
        assert farthest_km(read_outside(tmp_path / name, times, center), path, times, center) < 1e-3
        if name != "a.czml":
            ours = perilune.read_trajectory(tmp_path / name).states(times)[:, :3]
            assert farthest_km(ours, path, times) < 1e-3


def test_the_two_sides_of_a_boundary_have_one_time(spice, tmp_path):
    start = State("2026-03-15", [5000, 0, 0, 0, 0, 1.1])
    burn = Burn(start.epoch.plus(days=2 / 24), (0, 10, 0), "rtn", duration_s=900)
    path = perilune.propagate(start, 0.3, burns=[burn])
    for name in ("a.bsp", "a.oem", "a.e"):
        perilune.write_trajectory(path, tmp_path / name)
    assert list(spice.spkcov(str(tmp_path / "a.bsp"), -60000)) == [
        path.start.tdb_s,
        path.stop.tdb_s,
    ]
    text = (tmp_path / "a.oem").read_text()
    starts, stops = (re.findall(f"{key}_TIME = (.*)", text) for key in ("START", "STOP"))
    assert len(starts) == 3 and starts[1:] == stops[:-1]
    head, table = (tmp_path / "a.e").read_text().split("EphemerisTimePosVel")
    seconds = [row.split()[0] for row in table.strip().splitlines()[:-1]]
    boundaries = head.split("SegmentBoundaryTimes")[1].split()[:-1]
    assert [seconds.count(each) for each in boundaries] == [1, 2, 2, 1]


def test_whole_days_of_utc_at_an_even_step_end_in_no_double_row(read_outside, summary):
    """Five days of UTC are a fraction of a millisecond longer in TDB."""
    start = State("2026-01-05", [-70000, 0, 0, 0, 0.1, 0.2])
    path = perilune.propagate(start, Epoch.parse("2026-01-10").seconds_since(start.epoch) / 86400)
    assert 1e-5 < path.stop.seconds_since(path.start) - 5 * 86400 < 1e-3
    perilune.write_trajectory(path, "source.oem", time_scale="UTC")
    times = probes(path)
    for name in ("u.bsp", "u.oem", "u.e"):
        found = summary("convert", "source.oem", name, "--step-s", 600)
        assert found["rows"] == 721 and found["max_error_km"] < 1e-5
        assert farthest_km(read_outside(name, times), path, times) < 1e-4


def test_an_even_step_in_utc_falls_on_round_dates_across_a_leap_second(tmp_path):
    path = perilune.propagate(State("2016-12-31T23:00", [9000, 0, 0, 0, 0, 0.8]), 0.1)
    perilune.write_trajectory(path, tmp_path / "a.oem", step_s=600, time_scale="UTC")
    dates = re.findall(r"(?m)^201\S+", (tmp_path / "a.oem").read_text())
    expected = Time("2016-12-31T23:00", precision=6) + TimeDelta(np.arange(15) * 600, format="sec")
    assert dates[:-1] == list(expected.isot) and "2016-12-31T23:59:60.000000" in dates


@pytest.fixture
def flyby(command):
    path = perilune.propagate(State("2026-03-01", [0, 0, -20000, 0.244, 0, 0.5]), 0.8)
    perilune.write_trajectory(path, "flyby.oem")
    return path


def test_a_step_that_suits_the_declared_degree_but_not_orekit_is_warned_of(read_outside, summary):
    path = seeded_trajectory(3)
    perilune.write_trajectory(path, "source.bsp")
    times = np.linspace(path.start.tdb_s + 0.01, path.stop.tdb_s - 0.01, 700)
    found = summary("convert", "source.bsp", "a.oem", "--step-s", 1800)
    ((said_km, advised),) = re.findall(
        r"Orekit.* up to (\S+) km.* a step of (\d+) s", found["warnings"][0]
    )
    assert found["max_error_km"] < 0.1 < float(said_km)
    assert farthest_km(read_outside("a.oem", times), path, times) == pytest.approx(
        float(said_km), rel=0.02
    )
    assert not summary("convert", "source.bsp", "a.oem", "--step-s", advised)["warnings"]
    assert farthest_km(read_outside("a.oem", times), path, times) < 0.1


@pytest.mark.parametrize("name", ["a.oem", "a.e"])
def test_a_year_about_the_sun_suits_a_reader_that_counts_atomic_seconds(
    read_outside, tmp_path, name
):
    path = perilune.propagate(State("2027-02-01", [2e6, 0, 0, 0.5, 1, 0], "earth"), 365)
    perilune.write_trajectory(path, tmp_path / name, center="sun")
    times = np.append(probes(path), path.stop.tdb_s - np.geomspace(1e3, 1e6, 30))
    assert farthest_km(read_outside(tmp_path / name, times), path, times, "sun") < 3e-3


@pytest.mark.parametrize(
    ("name", "step_s"), [("f.bsp", 1800), ("f.bsp", 20000), ("f.e", 2500), ("f.czml", 1234.5)]
)
def test_the_error_is_what_an_outside_reader_finds_and_the_advised_step_cures_it(
    flyby, read_outside, summary, name, step_s
):
    center = "earth" if name == "f.czml" else "moon"
    times = np.linspace(flyby.start.tdb_s + 0.01, flyby.stop.tdb_s - 0.01, 700)
    found = summary("convert", "flyby.oem", name, "--step-s", step_s)
    seen_km = farthest_km(read_outside(name, times, center), flyby, times, center)
    assert seen_km > 1 and found["max_error_km"] == pytest.approx(seen_km, rel=0.02)

    (advised,) = re.findall(r"a step of (\d+) s", " ".join(found["warnings"]))
    again = summary("convert", "flyby.oem", name, "--step-s", advised)
    assert not again["warnings"]
    assert farthest_km(read_outside(name, times, center), flyby, times, center) < 0.1


def test_the_library_warns_of_a_long_step_too(flyby, caplog):
    with caplog.at_level(logging.WARNING):
        perilune.write_trajectory(flyby, "f.oem", step_s=1800)
    assert "4.34 km" in caplog.text and "a step of 900 s" in caplog.text
    assert "declared interpolation: 4340 m" in Path("f.oem").read_text()


def test_a_run_folder_warns_of_an_export_that_cannot_be_interpolated(flyby, tmp_path):
    class Jumping:
        knots = flyby.segments[0].knots

        def __call__(self, times):
            return flyby.segments[0](times) + np.multiply.outer(
                times > self.knots[5], [3, 0, 0, 0, 0, 0]
            )

    path = perilune.Trajectory((Jumping(),), flyby.ephemeris)
    result = Result(
        "lifetime",
        perilune.LifetimeSettings(),
        {},
        exports=tables.trajectory_exports("path", lambda: path),
    )
    (warning,) = perilune.load_run(
        perilune.save_run(result, tmp_path / "run", report=False)
    ).warnings
    assert "path.oem" in warning and "discontinuous" in warning


def test_a_lagrange_oem_keeps_the_rules_of_gmat(flyby, summary):
    """The rules are those of the OEM reader in GMAT's source, outside its testing mode."""
    summary("convert", "flyby.oem", "g.oem", "--interpolation", "lagrange")
    head, rest = Path("g.oem").read_text().split("META_START")
    keys = dict(re.findall(r"(?m)^(\w+) = (.*)$", head + rest))
    assert (keys["CCSDS_OEM_VERS"], keys["TIME_SYSTEM"]) == ("1.0", "UTC")
    assert (keys["REF_FRAME"], keys["INTERPOLATION"]) == ("EME2000", "LAGRANGE")
    assert int(keys["INTERPOLATION_DEGREE"]) <= 9 and "COMMENT" not in rest
    assert "COMMENT" not in head[head.index("CREATION_DATE") :]

    # GMAT centres its window on the nearest row, and has no use for the velocities.
    rows = np.array([line.split() for line in rest.split("META_STOP")[1].strip().splitlines()])
    epochs = np.array([Epoch.parse(date).tdb_s for date in rows[:, 0]])
    size, times, found = int(keys["INTERPOLATION_DEGREE"]) + 1, probes(flyby), []
    for time in times:
        first = np.clip(np.abs(epochs - time).argmin() - (size - 1) // 2, 0, len(rows) - size)
        window = slice(first, first + size)
        found.append(
            BarycentricInterpolator(epochs[window] - time, rows[window, 1:4].astype(float))(0)
        )
    assert farthest_km(np.array(found), flyby, times) < 1e-4


def test_a_czml_of_one_coast_is_valid(flyby, read_outside):
    perilune.write_trajectory(flyby, "one.czml")
    times = probes(flyby, 30)
    assert farthest_km(read_outside("one.czml", times), flyby, times, "earth") < 1e-3


def test_an_interpolation_that_a_format_lacks_is_refused(flyby, refusal):
    assert "write an .oem" in refusal(
        "convert", "flyby.oem", "a.bsp", "--interpolation", "lagrange"
    )
    with pytest.raises(InputError, match="hermite or lagrange"):
        perilune.write_trajectory(flyby, "a.oem", interpolation="spline")
    assert not Path("a.bsp").exists() and not Path("a.oem").exists()


def exports_a_trajectory(study):
    """The pinned files leave out an OEM that shares its name with a table, as a lander's does."""
    is_lander = study.stem in ("ascend", "descend-site")
    return is_lander or any(".oem" in line for line in outputs.pinned(study.stem))


@pytest.mark.slow
@pytest.mark.parametrize(
    "study", list(filter(exports_a_trajectory, outputs.STUDIES)), ids=lambda study: study.stem
)
def test_every_command_exports_what_outside_readers_find_within_ten_metres(
    read_outside, tmp_path, monkeypatch, study
):
    exported, tabulate = {}, tables.tabulate

    def noting(trajectory, layout, file_name):
        exported[Path(file_name).stem] = trajectory, layout.center
        return tabulate(trajectory, layout, file_name)

    monkeypatch.setattr(tables, "tabulate", noting)
    assert outputs.run(study, tmp_path) == 0 and exported
    for stem, (path, center) in exported.items():
        times = probes(path, 400)
        for file in filter(Path.exists, (tmp_path / f"{stem}.oem", tmp_path / f"{stem}.bsp")):
            assert farthest_km(read_outside(file, times, center), path, times, center) < 0.01


def test_a_low_orbit_in_a_rough_field_suits_orekit(read_outside, tmp_path):
    """Orekit's polynomials have twice the declared degree, so they oscillate more where steps are uneven."""
    start = State("2027-01-01", [1770, 0, 0, 0, 0.3, 1.64])
    path = perilune.propagate(start, 0.1, EphemerisModel(degree=100))
    perilune.write_trajectory(path, tmp_path / "a.oem")
    times = probes(path)
    assert farthest_km(read_outside(tmp_path / "a.oem", times), path, times) < 1e-3


@pytest.mark.parametrize("day", ["1961-07-31", "1968-01-31", "1971-12-31"])
def test_orekit_reads_utc_across_the_fractional_steps_before_1972(read_outside, tmp_path, day):
    path = perilune.propagate(State(f"{day}T23:00", [7000, 0, 0, 0, 7.5, 1], "earth"), 0.1)
    assert path.start.iso("UTC") == f"{day}T23:00:00.000 UTC"
    perilune.write_trajectory(path, tmp_path / "a.oem", center="earth", time_scale="UTC")
    times = probes(path, 50)
    assert farthest_km(read_outside(tmp_path / "a.oem", times), path, times, "earth") < 1e-3
