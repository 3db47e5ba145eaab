import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import perilune
from perilune import (
    CaptureCorrectSettings,
    CaptureFlySettings,
    CaptureMapSettings,
    CaptureMatchSettings,
    InputError,
)
from perilune.formats.schedule import ThrustSchedule, read_schedule, write_schedule
from perilune.runs.chunks import Execution
from perilune.studies.capture import section, shooting
from perilune.studies.capture.scenario import POINT_MASSES, Scenario

EPOCH = perilune.Epoch.parse("GMATMJD 28610 TAI")


@pytest.fixture(scope="module")
def mapped():
    return perilune.capture_map(CaptureMapSettings(epochs=3))


@pytest.fixture(scope="module")
def folder(mapped, tmp_path_factory):
    return perilune.save_run(mapped, tmp_path_factory.mktemp("map"))


@pytest.fixture(scope="module")
def corrected(folder, tmp_path_factory):
    result = perilune.capture_correct(CaptureCorrectSettings(map=folder))
    return result, perilune.save_run(result, tmp_path_factory.mktemp("corrected"))


def science_state(equator):
    orbit = Scenario(CaptureMapSettings(equator=equator), Execution()).orbit
    return orbit.states(np.array([EPOCH.tdb_s]), np.zeros(1), np.zeros(1))[0]


@pytest.mark.parametrize(("equator", "days"), [("earth", 88), ("moon", None)])
def test_the_science_orbit_coasting_backwards_hits_the_moon(equator, days, spice):
    state = science_state(equator)
    pole = spice.pxform("MOON_ME" if equator == "moon" else "J2000", "J2000", EPOCH.tdb_s)[
        :, 2
    ].copy()
    assert np.degrees(spice.vsep(pole, np.cross(state[:3], state[3:]))) == pytest.approx(89)
    assert section.jacobi(POINT_MASSES, np.array(EPOCH.tdb_s), state) == pytest.approx(
        4.1, abs=0.15
    )
    if days:
        path = perilune.propagate(perilune.State(EPOCH, state), -120, POINT_MASSES)
        assert path.status == perilune.Status.MOON_IMPACT
        assert EPOCH.seconds_since(path.start) / 86400 == pytest.approx(days, abs=3)


def test_the_map_counts_every_spiral_and_low_energy_goes_with_long_flights(mapped):
    rows, found = mapped.tables["crossings"], mapped.summary
    assert sum(found["spiral_endings"].values()) == found["spirals"] == 972
    assert len(rows) > 100 and rows.x_km.to_numpy() == pytest.approx(80_000)
    assert (rows.vx_km_s < 0).all() and (rows.vy_km_s < 0).mean() > 0.8
    assert rows.jacobi.corr(rows.flight_days) < -0.3
    burnt = (rows.flight_days - rows.coast_days) * 86400 * 0.9e-3 / 2500 / 9.80665
    assert (rows.mass_kg - 13.5).to_numpy() == pytest.approx(burnt.to_numpy())


def test_the_first_perilunes_after_l2_lie_in_the_upper_left_quadrant(mapped):
    rows = mapped.tables["gateway_perilunes"]
    assert ((rows.x_km < 0) & (rows.y_km > 0)).mean() > 0.7


def test_map_arcs_propagated_forwards_arrive_and_a_late_ignition_does_not(mapped, folder):
    rows = mapped.tables["crossings"]
    for arc in rows.arc[::25]:
        propagated = perilune.capture_fly(CaptureFlySettings(map=folder, arc=arc)).summary
        assert propagated["in_science_orbit"] and not propagated["late"]["in_science_orbit"]
        assert propagated["coasts_through_perilune"] == rows.coasts_through_perilune[arc]


def test_a_two_day_shift_converges_and_its_files_can_be_propagated_again(
    mapped, corrected, summary
):
    found, files = corrected[0].summary, corrected[1]
    assert found["converged"] and found["max_gap_m"] < 1 and found["crossing_moved_km"] < 1e-3
    shift = (
        perilune.Epoch.parse(found["crossing_epoch"]).tdb_s
        - mapped.columns["crossings"]["tdb_s"][found["arc"]]
    )
    assert shift == pytest.approx(2 * 86400, abs=1e-2)
    again = summary(
        "capture", "fly", "--arrival", files / "arrival.opm", "--schedule", files / "schedule.csv"
    )
    assert again["semi_major_axis_km"] == pytest.approx(4287, abs=10)
    assert again["eccentricity"] == pytest.approx(0.5714, abs=0.005)
    assert again["inclination_deg"] == pytest.approx(89, abs=0.5)
    assert again["arrival_mass_kg"] - again["propellant_kg"] == pytest.approx(13.5)


@pytest.mark.slow
def test_an_arrival_near_an_arc_is_matched_to_it_and_corrected_with_harmonics(folder, tmp_path):
    scenario = Scenario.of(CaptureMatchSettings(map=folder), Execution())
    arc = scenario.typical_arcs()[0]
    start, state, *_ = scenario.arc_start(arc)
    state = state + np.array([0, 0, 100, 0, 0, 1e-3])
    earlier = perilune.propagate(perilune.State(perilune.Epoch(start), state), -4, POINT_MASSES)
    perilune.write_state(earlier.state_at(earlier.start, "earth"), tmp_path / "arrival.opm")
    given = {"map": folder, "arrival": tmp_path / "arrival.opm"}
    matched = perilune.capture_match(CaptureMatchSettings(**given))
    assert matched.summary["nearest"]["arc"] == arc
    assert (perilune.save_run(matched, tmp_path / "run") / "map.png").exists()
    found = perilune.capture_correct(CaptureCorrectSettings(**given, degree=4, arrival_mass_kg=14))
    assert found.failure is None and found.summary["in_science_orbit"]
    assert found.summary["arrival_mass_kg"] == pytest.approx(14)


@pytest.mark.slow
def test_a_map_and_a_schedule_bring_their_own_engine(summary, refusal, command):
    small = ("capture", "map", "--epochs", 1, "--nodes", 6, "--anomalies", 6)
    summary(*small, "--thrust-mn", 1.2, "--out", "map")
    assert "thrust_mn = 1.2, not 0.9" in refusal(
        "capture", "fly", "--map", "map", "--thrust-mn", 0.9
    )
    first = summary("capture", "fly", "--map", "map", "--out", "plan")
    assert (
        first["in_science_orbit"]
        and summary("capture", "fly", "--study", "plan/study.toml", "--out", "plan") == first
    )
    files = ("--arrival", "plan/arrival.opm", "--schedule", "plan/schedule.csv")
    assert summary("capture", "fly", *files, "--out", "again")["in_science_orbit"]
    assert summary("capture", "fly", "--study", "again/study.toml", "--out", "again")[
        "in_science_orbit"
    ]
    assert not summary("capture", "fly", *files, "--thrust-mn", 0.9, "--out", "weak")[
        "in_science_orbit"
    ]
    assert "not the folder of" in refusal("capture", "fly", "--map", "plan")

    swept = summary("capture", "match", *files[:2], "--sweep", "map=map", "--out", "swept")
    assert summary("capture", "match", "--study", "swept/study.toml", "--out", "swept") == swept
    assert not summary(
        "capture", "fly", *files[:2], "--sweep", f"schedule={files[3]}", "--out", "s"
    )["failed_points"]

    shutil.rmtree("map")
    summary(*small, "--out", "map")
    assert "different run" in command("capture", "fly", "--map", "map", "--out", "plan").err


def test_the_arrival_file_s_radiation_pressure_is_used_and_its_placeholder_mass_is_not(
    corrected, folder, tmp_path
):
    files = corrected[1]
    perilune.write_state(
        perilune.read_state(files / "arrival.opm"), tmp_path / "a.opm", cr_area_mass_m2_kg=0.01
    )
    propagated = perilune.capture_fly(
        CaptureFlySettings(arrival=tmp_path / "a.opm", schedule=files / "schedule.csv")
    )
    assert (
        propagated.data_used["cr_area_mass_m2_kg"] == 0.01
        and propagated.summary["arrival_mass_kg"] > 13.5
    )
    matched = perilune.capture_match(CaptureMatchSettings(map=folder, arrival=tmp_path / "a.opm"))
    assert matched.data_used["cr_area_mass_m2_kg"] == 0.01


def test_failures_exit_with_one_and_keep_the_attempt(
    command, corrected, folder, tmp_path, monkeypatch
):
    files = corrected[1]
    monkeypatch.setattr(shooting, "_MAX_STEPS", 1)
    cases = {
        "too little propellant: the burns": f"fly --arrival {files}/arrival.opm --schedule {files}/schedule.csv --propellant-kg 0.2",
        "spirals run out of it": "map --epochs 1 --nodes 2 --anomalies 2 --propellant-kg 0.1",
        "never crosses": f"match --map {folder} --state 3000 0 0 0 1.3 0 --state-epoch 2019-01-01",
        "did not converge": f"correct --map {folder} --arc 0",
    }
    for number, (cause, words) in enumerate(cases.items()):
        ran = command("capture", *words.split(), "--out", number)
        assert ran.code == 1 and cause in ran.err.splitlines()[-1]
        assert cause in json.loads((tmp_path / str(number) / "summary.json").read_text())["failure"]
        assert cause in (tmp_path / str(number) / "report.html").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("map --eccentricity 0.7", "under the surface"),
        ("match", "no arrival"),
        ("fly --schedule x.csv", "belong together"),
        ("correct --map nowhere", "cannot read"),
    ],
)
def test_bad_input_is_refused(refusal, words, cause):
    assert cause in refusal("capture", *words.split())


@given(
    st.lists(st.floats(1, 1e6), min_size=2, max_size=8),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["utf-8-sig", "utf-16"]),
)
def test_schedules_survive_a_spreadsheet(tmp_path_factory, steps, delimiter, encoding):
    path, edges = tmp_path_factory.getbasetemp() / "schedule.csv", 6e8 + np.cumsum(steps)
    write_schedule(
        ThrustSchedule(edges[:-1], edges[1:], np.tile([-1.0, 0.1, 0.0], (len(steps) - 1, 1))), path
    )
    path.write_text(
        path.read_text().replace(",", delimiter) + delimiter * 5, encoding=encoding, newline="\r\n"
    )
    assert read_schedule(path).stops == pytest.approx(edges[1:], abs=1e-6, rel=0)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2,2019-01-01,2019-01-02,1,0,0", "upgrade"),
        ("1,2019-01-02,2019-01-01,1,0,0", "ends before"),
        ("1,2019-01-01,2019-01-02,0,0,0", "zero"),
        ("1,2019-01-01,2019-01-02,1", "a cell for each"),
        ("1,soon,2019-01-02,1,0,0", "epoch"),
    ],
)
def test_a_wrong_schedule_names_its_line(tmp_path, row, cause):
    (tmp_path / "s.csv").write_text(f"format_version,start,stop,v,n,c\n{row}\n")
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        read_schedule(tmp_path / "s.csv")
