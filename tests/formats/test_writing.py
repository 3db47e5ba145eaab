import json
from pathlib import Path

import numpy as np
import oem
import pytest
from astropy.time import Time

import perilune
from perilune import Burn, EphemerisModel, Epoch, InputError, State


@pytest.fixture(scope="module")
def trajectory(short_baseline):
    """Two revolutions, with a burn of 5 m/s a minute after the middle perilune."""
    path, perilunes = short_baseline.trajectory, short_baseline.perilunes.tdb_s
    burn = Burn(Epoch(perilunes[1] + 60), (5, 0, 0), "vnb")
    return perilune.propagate(path.state_at(path.start), 13.5, burns=[burn])


def probes(path, count=300):
    """Times crowded as the motion is, and close on either side of each burn."""
    times = np.random.default_rng(0).choice(path.times(7)[1:-1], count)
    seams = [
        segment.knots[0] + side for segment in path.segments[1:] for side in (-20, -0.5, 0.5, 20)
    ]
    return np.append(times, seams)


@pytest.mark.parametrize("center", ["moon", "earth"])
@pytest.mark.parametrize("ending", ["oem", "bsp", "csv"])
def test_we_read_back_what_we_write(trajectory, tmp_path, ending, center):
    perilune.write_trajectory(trajectory, tmp_path / f"a.{ending}", center=center)
    back, times = perilune.read_trajectory(tmp_path / f"a.{ending}"), probes(trajectory)
    assert len(back.segments) == 2
    assert np.abs(back.states(times) - trajectory.states(times))[:, :3].max() < 1e-4
    assert back.perilunes.tdb_s == pytest.approx(trajectory.perilunes.tdb_s, abs=0.01)


def test_the_oem_package_reads_it_within_a_metre(trajectory, tmp_path):
    perilune.write_trajectory(trajectory, tmp_path / "a.oem")
    message, times = oem.OrbitEphemerisMessage.open(tmp_path / "a.oem"), probes(trajectory, 120)
    theirs = [message(Time(2451545.0, t / 86400, format="jd", scale="tdb")).position for t in times]
    assert len(message.segments) == 2
    assert np.linalg.norm(theirs - trajectory.states(times)[:, :3], axis=1).max() < 1e-3


def test_spice_reads_it_within_a_metre(trajectory, spice, tmp_path):
    perilune.write_trajectory(trajectory, tmp_path / "a.bsp", center="earth", body=-7)
    spice.furnsh(str(tmp_path / "a.bsp"))
    times = probes(trajectory)
    theirs = np.array([spice.spkezr("-7", t, "J2000", "NONE", "MOON")[0] for t in times])
    spice.unload(str(tmp_path / "a.bsp"))
    assert np.linalg.norm((theirs - trajectory.states(times))[:, :3], axis=1).max() < 1e-3


def test_a_low_orbit_in_a_rough_field_is_sampled_closely_enough(tmp_path):
    path = perilune.propagate(
        State("2027-01-01", [1770, 0, 0, 0, 0.3, 1.64]), 0.1, EphemerisModel(degree=100)
    )
    perilune.write_trajectory(path, tmp_path / "a.oem")
    times = path.times(3)
    assert (
        np.abs(
            perilune.read_trajectory(tmp_path / "a.oem").states(times) - path.states(times)
        ).max()
        < 1e-3
    )


def test_a_baseline_comes_back_to_the_last_bit(tmp_path):
    built = perilune.build_baseline(revolutions=3, model=EphemerisModel(degree=2, planets=True))
    perilune.save_baseline(built, tmp_path / "b.json")
    back = perilune.load_baseline(tmp_path / "b.json")
    assert (back.model, back.name) == (built.model, built.name)
    assert np.array_equal(back.perilunes.states, built.perilunes.states)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda c: c | {"format_version": 99}, "upgrade Perilune"),
        (lambda c: c | {"patches": c["patches"][:-1]}, "checksum"),
        (lambda c: c | {"force_model": c["force_model"] | {"degree": 0}}, "miss each other"),
        (lambda c: {k: v for k, v in c.items() if k != "force_model"}, "missing"),
        (lambda c: {"trials": 100}, "not a baseline"),
    ],
)
def test_a_damaged_baseline_is_refused(short_baseline, tmp_path, damage, cause):
    path = tmp_path / "b.json"
    perilune.save_baseline(short_baseline, path)
    path.write_text(json.dumps(damage(json.loads(path.read_text()))))
    with pytest.raises(InputError, match=cause):
        perilune.load_baseline(path)


def test_an_spk_whose_path_is_too_long_for_spice_is_not_called_damaged(trajectory, tmp_path):
    (folder := tmp_path / ("x" * 130) / ("y" * 130)).mkdir(parents=True)
    perilune.write_trajectory(trajectory, folder / "a.bsp")
    with pytest.raises(InputError, match="shorter"):
        perilune.read_trajectory(folder / "a.bsp")


@pytest.mark.parametrize("scale", ["TDB", "UTC"])
def test_the_state_at_an_impulse_follows_it_however_its_epoch_was_rounded(tmp_path, scale):
    start = State("2017-01-01", [5000, 0, 0, 0, 0, 1.1])
    epochs = [Epoch.parse(f"2017-01-01T{hour:02d}:00") for hour in range(1, 20)]
    path = perilune.propagate(start, 1, burns=[Burn(epoch, (5, 0, 0)) for epoch in epochs])
    perilune.write_trajectory(path, tmp_path / "a.oem", time_scale=scale)
    again = perilune.read_trajectory(tmp_path / "a.oem")
    for epoch in epochs:
        assert again.state_at(epoch).vector == pytest.approx(path.states(epoch.tdb_s), abs=1e-5)


def test_a_new_name_replaces_an_object_id_that_only_repeated_the_old_one(trajectory, summary):
    perilune.write_trajectory(trajectory, "a.oem")
    renamed = summary("convert", "a.oem", "b.oem", "--name", "Chang’e 7")
    assert "OBJECT_NAME = Chang'e 7\nOBJECT_ID = Chang'e 7\n" in Path("b.oem").read_text()
    assert not renamed["warnings"]
    assert "only ASCII" in summary("convert", "a.oem", "c.oem", "--name", "嫦娥")["warnings"][0]


def test_a_format_that_needs_utc_is_refused_before_1960(tmp_path):
    path = perilune.propagate(State("1959-10-06 TDB", [5000, 0, 0, 0, 0, 1.1]), 0.1)
    with pytest.raises(InputError, match=r"write an \.oem"):
        perilune.write_trajectory(path, tmp_path / "a.e")
    perilune.write_trajectory(path, tmp_path / "a.oem")
    assert perilune.read_trajectory(tmp_path / "a.oem").start == path.start
