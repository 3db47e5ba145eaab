"""Tables with burns, updates, short steps and rounded digits, against their true trajectories."""

import logging
import re

import numpy as np
import pytest

import perilune
from perilune import Burn, Epoch, State
from perilune.environment.ephemeris import load_ephemeris
from perilune.environment.timescales import iso_strings
from perilune.formats.files import open_source

START = State("2026-03-01 TDB", [-15000, 25000, -58000, -0.04, -0.05, 0.14])


def write_rows(path, times, states, decimals=(6, 9), method="", center="moon"):
    dates = iso_strings("TDB", times, 3)
    row = "%s" + f" %.{decimals[0]}f" * 3 + f" %.{decimals[1]}f" * 3
    path.write_text(
        f"CCSDS_OEM_VERS = 2.0\nMETA_START\nCENTER_NAME = {center}\nREF_FRAME = ICRF\nTIME_SYSTEM = TDB\n"
        f"START_TIME = {dates[0]}\nSTOP_TIME = {dates[-1]}\n{method}META_STOP\n"
        + "".join(row % (date, *state) + "\n" for date, state in zip(dates, states, strict=True))
    )
    return open_source(path).resolve(load_ephemeris())


def trajectory_with_breaks(start, seconds, breaks, model):
    """The true state at any time, with each of (time, change of state) added."""
    arcs, state = [], start
    for time, change in [*breaks, (start.epoch.tdb_s + seconds, np.zeros(6))]:
        arcs.append(perilune.propagate(state, (time - state.epoch.tdb_s) / 86400, model))
        state = State(Epoch(time), arcs[-1].states(time) + change)
    return perilune.Trajectory(tuple(arc.segments[0] for arc in arcs), model.ephemeris)


@pytest.mark.parametrize("seed", range(120))
def test_every_step_without_a_break_stays_within_a_metre(short_baseline, tmp_path, seed):
    draw = np.random.default_rng([17, seed])
    first = round(short_baseline.times_at_anomaly(draw.uniform(1, 359), np.array([2]))[0])
    start, count = short_baseline.trajectory.state_at(Epoch(first)), draw.integers(6, 60)
    steps = draw.choice([20, 120, 600]) * draw.uniform(draw.choice([0.3, 1]), 1, count)
    steps[draw.integers(0, count, draw.integers(0, 4))] = draw.choice([0.001, 0.02, 1.0])
    times = first + np.append(0, np.cumsum(steps.round(3)))
    broken = np.unique(draw.integers(1, count, draw.integers(0, 4)))
    breaks = []
    for step in broken:
        scales = np.repeat(
            [10 ** draw.uniform(-3, 2) * draw.integers(2), 10 ** draw.uniform(-7, -1.5)], 3
        )
        if breaks and times[step] - breaks[-1][0] < 0.01:
            continue  # too near the last to propagate between
        breaks.append((times[step] + steps[step] * draw.uniform(0.1, 0.9), draw.normal(0, scales)))
    model = perilune.EphemerisModel(
        degree=draw.choice([2, 8, 30]), cr_area_mass_m2_kg=draw.uniform(0, 0.05)
    )
    truth = trajectory_with_breaks(start, times[-1] - first + 1, breaks, model)
    method = draw.choice(["", "INTERPOLATION = LAGRANGE\nINTERPOLATION_DEGREE = 9\n"])
    decimals = [(4, 7), (6, 9), (9, 12)][draw.integers(3)]
    center = ("moon", "earth")[seed % 2]
    found = write_rows(
        tmp_path / "a.oem", times, truth.states(times, center), decimals, method, center
    )

    smooth = np.setdiff1d(np.arange(count), broken)
    inside = times[smooth] + np.diff(times)[smooth] * draw.uniform(0, 1, (5, len(smooth)))
    errors = np.abs(found.trajectory.states(inside) - truth.states(inside))
    assert errors[..., :3].max() < 1e-3 and errors[..., 3:].max() < 2e-5
    for each in found.breaks:
        assert any(each.start_tdb_s - 1e-3 <= time <= each.stop_tdb_s + 1e-3 for time, _ in breaks)


@pytest.mark.parametrize("gap_s", [0.001, 1.0, 600.0])
def test_an_impulse_between_two_rows_is_found_and_propagated(tmp_path, gap_s):
    origin = START.epoch.tdb_s
    truth = perilune.propagate(
        START, 0.05, burns=[Burn(Epoch(origin + 1800 + 0.3 * gap_s), (1, 0, 0))]
    )
    times = origin + np.array([0, 600, 1200, 1800, 1800 + gap_s, 3000, 3600])
    found = write_rows(tmp_path / "a.oem", times, truth.states(times))
    (burn,), at = found.breaks, origin + np.arange(7, 3600, 50.0)
    assert (burn.kind, burn.line, len(found.trajectory.segments)) == ("burn", 12, 2)
    assert burn.dv_m_s == pytest.approx(1, abs=1e-3)
    assert found.trajectory.states(at) == pytest.approx(truth.states(at), abs=2e-5)


def test_an_update_is_reported_and_an_instant_inside_it_is_uncertain(tmp_path, summary, caplog):
    origin, model = START.epoch.tdb_s, perilune.EphemerisModel()
    truth = trajectory_with_breaks(
        START, 1500, [(origin + 750, np.array([9, 0, 0, 0, 0, 0]))], model
    )
    times = origin + np.array([0, 240, 480, 720, 780, 1020, 1260, 1500])
    write_rows(tmp_path / "a.oem", times, truth.states(times))
    (row,) = summary("inspect", "a.oem")["breaks"]
    assert (row["kind"], row["jump_km"]) == ("update", pytest.approx(9, abs=1e-3))
    with caplog.at_level(logging.WARNING):
        after = perilune.read_state("a.oem", Epoch(origin + 800))
    assert after.vector == pytest.approx(truth.states(origin + 800), abs=1e-5) and not caplog.text
    propagated = summary(
        "propagate", "--from", "a.oem", "--epoch", "2026-03-01T00:12:40 TDB", "--days", 1
    )
    assert any("uncertain by about 9 km" in warning for warning in propagated["warnings"])


def test_a_burn_over_many_rows_is_one_break(tmp_path):
    burn = Burn(START.epoch.plus(seconds=1015), (100, 20, 0), duration_s=200, mass_ratio=0.96)
    truth, times = (
        perilune.propagate(START, 0.03, burns=[burn]),
        START.epoch.tdb_s + np.arange(0, 2400, 30.0),
    )
    found = write_rows(tmp_path / "a.oem", times, truth.states(times))
    assert [each.dv_m_s for each in found.breaks] == pytest.approx([np.hypot(100, 20)], abs=0.01)
    errors = np.abs(found.trajectory.states(times[1:] - 15) - truth.states(times[1:] - 15))[:, :3]
    assert np.sum(errors.max(axis=1) > 1e-4) <= 2  # at ignition and at cutoff


def test_sparse_rows_are_propagated(short_baseline, tmp_path):
    times = round(short_baseline.perilunes.tdb_s[1]) + np.arange(4000, 1.2e6, 43_200)
    found = write_rows(tmp_path / "a.oem", times, short_baseline.trajectory.states(times), (9, 12))
    assert not found.breaks
    assert found.trajectory.perilunes.states == pytest.approx(
        short_baseline.perilunes.states[2:4], abs=0.02
    )


def test_a_kernel_with_a_burn_inside_a_segment(spice, tmp_path):
    truth = perilune.propagate(
        START, 0.05, burns=[Burn(START.epoch.plus(seconds=1800.5), (1, 0, 0))]
    )
    times = START.epoch.tdb_s + np.array([0, 600, 1200, 1800, 1801, 2400, 3000, 3600.0])
    handle = spice.spkopn(str(tmp_path / "a.bsp"), "test", 0)
    spice.spkw13(
        handle, -5, 301, "J2000", times[0], times[-1], "a", 7, 8, truth.states(times), times
    )
    spice.spkcls(handle)
    found = perilune.read_trajectory(tmp_path / "a.bsp")
    assert found.states(times[1:] - 300) == pytest.approx(truth.states(times[1:] - 300), abs=1e-5)


def test_artemis_between_all_of_its_rows(data, summary):
    path = data / "trajectories" / "artemis1_as_flown.asc"
    found = open_source(path).resolve(load_ephemeris())
    rows = [line.split() for line in path.read_text().splitlines() if line.startswith("2022")][:-1]
    times = np.array([Epoch.parse(row[0]).tdb_s for row in rows])
    model, steps = perilune.EphemerisModel(earth_j2=True), np.diff(times)
    states = np.array([row[1:] for row in rows], float) - np.concatenate(
        [-part for part in model.ephemeris.evaluate("earth", times, 1)], axis=1
    )
    half, whole = (
        perilune.propagate_batch(model, states[:-1], steps * share, start_times=times[:-1]).states
        for share in (0.5, 1.0)
    )
    misses = np.abs(whole - states[1:])
    smooth = (misses[:, :3].max(axis=1) < 0.05) & (misses[:, 3:].max(axis=1) < 1e-4)
    errors = np.linalg.norm((found.trajectory.states(times[:-1] + steps / 2) - half)[:, 3:], axis=1)
    assert smooth.mean() > 0.98 and errors[smooth].max() < 1e-4
    large = sorted(each.dv_m_s for each in found.breaks)[-4:]
    assert large == pytest.approx([110.6, 138.5, 178.6, 292.9], rel=0.01)
    propagated = summary("propagate", "--from", path, "--epoch", "2022-12-06T08:45:00", "--days", 1)
    assert propagated["distance_from_file_km"] == pytest.approx(12.7, abs=0.5)


@pytest.mark.parametrize("seconds", [20, 200, 1200])
def test_a_burn_astride_a_row_is_a_burn_and_its_uncertainty_covers_the_error(
    tmp_path, caplog, seconds
):
    origin = START.epoch.tdb_s
    burn = Burn(Epoch(origin + 3000 - seconds / 2), (60, 0, 0), duration_s=seconds)
    truth, times = perilune.propagate(START, 0.08, burns=[burn]), origin + np.arange(0, 6001, 600.0)
    found = write_rows(tmp_path / "a.oem", times, truth.states(times))
    assert [(each.kind, round(each.dv_m_s)) for each in found.breaks] == [("burn", 60)]
    state = found.trajectory.state_at(Epoch(origin + 2800))
    km, m_s = map(float, re.search(r"about (\S+) km and (\S+) m/s", caplog.text).groups())
    error = np.abs(state.vector - truth.states(origin + 2800))
    assert error[:3].max() < 1.2 * km and error[3:].max() < m_s / 1e3


def test_a_row_that_joins_neither_neighbour_is_uncertain(tmp_path, caplog):
    times = START.epoch.tdb_s + np.arange(0, 6001, 600.0)
    states = perilune.propagate(START, 0.08).states(times)
    states[5, 0] += 5
    write_rows(tmp_path / "a.oem", times, states).trajectory.state_at(Epoch(times[5]))
    assert "uncertain by about 5 km" in caplog.text
