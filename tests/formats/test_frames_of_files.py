"""Files in the Earth's frames and in each ephemeris's lunar axes, and the override of a frame."""

import erfa
import numpy as np
import pytest
from orekit_oracle import earth_frames

import perilune
from perilune import Epoch, InputError, State
from perilune.environment import frames
from perilune.environment.ephemeris import load_ephemeris
from perilune.environment.timescales import iso_strings
from perilune.formats.ccsds_terms import COVARIANCE_KEYS
from perilune.formats.file_frames import READABLE_FRAMES, known_frame, name_of
from perilune.formats.files import open_source
from perilune.formats.source import Stated
from perilune.notices import collecting

START = "2016-12-31T21:00:00"  # three hours before a leap second
FAR = State(START, [-15000, 25000, -58000, -0.04, -0.05, 0.14])
LOW = State(START, [6778, 0, 0, 0, 4.76, 6.01], "earth")
FIRST_S = FAR.epoch.tdb_s
KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
STK_NAMES = {"itrf": "Fixed", "tod": "TrueOfDate", "mod": "MeanOfDate", "teme": "TEMEOfDate"}
GMAT_NAMES = {"itrf": "EarthFixed", "tod": "EarthTODEq", "mod": "EarthMODEq", "teme": "EarthTEME"}


@pytest.fixture(scope="module")
def far():
    return perilune.propagate(FAR, 0.51)


def times_every(step_s, count=13):
    """In seconds of TT, as the files count them."""
    first = Epoch.parse(START).iso("TT", 6)
    day, fraction = erfa.dtf2d("TT", 2016, 12, 31, 21, 1, float(first[17:-3]))
    fraction = fraction + step_s * np.arange(count) / 86400
    return (day - 2451545) * 86400 + fraction * 86400 + erfa.dtdb(day, fraction, 0, 0, 0, 0)


def lines(times, states, between=" "):
    return "".join(
        between.join([str(time), *map(repr, state.tolist())]) + "\n"
        for time, state in zip(times, states, strict=True)
    )


def elapsed(times):
    return np.round(times - times[0], 3)


def oem(times, states, frame, center="EARTH", more=""):
    dates = iso_strings("UTC", times, 6)
    return (
        f"CCSDS_OEM_VERS = 2.0\nMETA_START\nOBJECT_NAME = A\nCENTER_NAME = {center}\n"
        f"REF_FRAME = {frame}\n{more}TIME_SYSTEM = UTC\nSTART_TIME = {dates[0]}\n"
        f"STOP_TIME = {dates[-1]}\nMETA_STOP\n{lines(dates, states)}"
    )


def opm(times, states, frame, center="EARTH", more=""):
    numbers = "".join(f"{k} = {v!r}\n" for k, v in zip(KEYS, states[0].tolist(), strict=True))
    return (
        f"CCSDS_OPM_VERS = 2.0\nOBJECT_NAME = A\nCENTER_NAME = {center}\nREF_FRAME = {frame}\n{more}"
        f"TIME_SYSTEM = UTC\nEPOCH = {iso_strings('UTC', times[0], 6)[0]}\n{numbers}"
    )


def ocm(times, states, frame, center="EARTH", more=""):
    return (
        f"CCSDS_OCM_VERS = 3.0\nMETA_START\nTIME_SYSTEM = UTC\nEPOCH_TZERO = {START}\nMETA_STOP\n"
        f"TRAJ_START\nCENTER_NAME = {center}\nTRAJ_REF_FRAME = {frame}\n{more}"
        f"{lines(elapsed(times), states)}TRAJ_STOP\n"
    )


def stk(times, states, frame, center="Earth", more=""):
    return (
        f"stk.v.11.0\nBEGIN Ephemeris\nScenarioEpoch 31 Dec 2016 21:00:00.000\nCentralBody {center}\n"
        f"CoordinateSystem {frame}\n{more}EphemerisTimePosVel\n"
        f"{lines(elapsed(times), states * 1e3)}END Ephemeris\n"
    )


def csv(times, states, frame, center="earth"):
    labels = [f"{date},{center},{frame}" for date in iso_strings("UTC", times, 6)]
    return "utc,center,frame,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s\n" + lines(labels, states, ",")


def gmat(times, states, frame):
    names = " ".join(f"Sat.{frame}.{part}" for part in ("X", "Y", "Z", "VX", "VY", "VZ"))
    return f"Sat.UTCGregorian {names}\n" + lines(iso_strings("UTC", times, 6), states)


@pytest.fixture
def read(tmp_path):
    """A text's contents, with the warnings as `read.notes`."""

    def contents(text, **stated):
        (tmp_path / "a").write_text(text)
        with collecting() as contents.notes:
            source = open_source(tmp_path / "a", stated=Stated(**stated))
            return source.resolve(load_ephemeris())

    return contents


def assert_near(found, expected, metres, mm_s):
    apart = np.atleast_2d(found - expected)
    assert np.linalg.norm(apart[:, :3], axis=1).max() * 1e3 < metres
    assert np.linalg.norm(apart[:, 3:], axis=1).max() * 1e6 < mm_s


def of_date(states, times, frame):
    """By ERFA, and without the rate of the axes, as GMAT does it."""
    date = 2451545.0, np.asarray(times) / 86400
    matrix = erfa.pmat76(*date) if frame == "mod" else erfa.pnm80(*date)
    matrix = erfa.rz(erfa.eqeq94(*date), matrix) if frame == "teme" else matrix
    return np.hstack([erfa.rxp(matrix, states[:, :3]), erfa.rxp(matrix, states[:, 3:])])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "theirs", "inertial"),
    [
        ("itrf", "ITRF", "GCRF"),
        ("tod", "TOD/1996", "EME2000"),
        ("mod", "MOD/1996", "EME2000"),
        ("teme", "TEME", "EME2000"),
    ],
)
@pytest.mark.parametrize(("start", "step_s"), [(LOW, 120.0), (FAR, 1800.0)], ids=["low", "far"])
def test_orekits_states_are_read_across_a_leap_second(
    orekit, read, frame, theirs, inertial, start, step_s
):
    path, times = perilune.propagate(start, 0.26), times_every(step_s, int(21600 / step_s) + 1)
    true = path.states(times, "earth")
    rows = np.array(orekit(earth_frames.converted, true.tolist(), times.tolist(), inertial, theirs))
    # Orekit's table of the Earth's orientation and ours differ by up to 2 mas.
    metres = np.linalg.norm(true[0, :3]) * (1e-5 if frame == "itrf" else 3e-7) + 0.01
    mm_s = {"itrf": 0.3, "tod": 0.02, "mod": 0.02, "teme": 0.02}[frame]
    assert_near(path.states(times, "earth", frame), rows, metres, mm_s)
    between = times[:-1] + 0.4 * step_s
    for write, name in ((oem, frame.upper()), (stk, STK_NAMES[frame])):
        found, from_inertial = (
            read(text).trajectory.states(between, "earth")
            for text in (write(times, rows, name), write(times, true, "ICRF"))
        )
        assert_near(found, from_inertial, metres + 0.1, mm_s + 0.5)


@pytest.mark.slow
def test_the_iau_2006_axes_of_date_differ_as_the_warning_says(orekit):
    times, axes = [Epoch.parse("2026-03-01").tdb_s] * 3, np.eye(6)[:3] * 384_400
    old, new = (
        np.array(orekit(earth_frames.converted, axes.tolist(), times, *pair))
        for pair in (("TOD/1996", "EME2000"), ("TOD", "GCRF"))
    )
    assert 0.1 < np.linalg.norm(old - new, axis=1).max() < 0.2


@pytest.mark.parametrize("frame", STK_NAMES)
def test_every_format_is_read_in_the_earths_frames(far, read, frame):
    times = times_every(3600.0)
    rows, between = far.states(times, "earth", frame), times[:-1] + 1500.0
    name = "ITRF-93" if frame == "itrf" else frame.upper()
    for text in (
        *(write(times, rows, name) for write in (oem, ocm, csv)),
        stk(times, rows, STK_NAMES[frame]),
        gmat(times, rows, GMAT_NAMES[frame]),
    ):
        contents = read(text)
        assert_near(contents.trajectory.states(between), far.states(between), 0.1, 0.05)
        assert not contents.breaks
        assert not any("Velocities" in note for note in read.notes)
    assert_near(read(opm(times, rows, name)).state.to(center="moon").vector, FAR.vector, 0.05, 0.01)
    assert any("3 to 7 mm/s" in note for note in read.notes) == (frame != "itrf")


@pytest.mark.parametrize("frame", ["tod", "mod", "teme"])
def test_velocities_without_the_rate_of_the_axes_are_told_from_the_rows(far, read, frame):
    times = times_every(600.0)
    true = far.states(times, "earth")
    rows = of_date(true, times, frame)
    assert np.abs(rows - far.states(times, "earth", frame))[:, 3:].max() > 1e-6
    found = read(oem(times, rows, frame.upper())).trajectory.states(times, "earth")
    assert_near(found, true, 0.05, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("start", [LOW, FAR], ids=["low", "far"])
def test_orekit_reads_our_earth_fixed_files_across_a_leap_second(orekit, tmp_path, start):
    path, times = perilune.propagate(start, 0.26), FIRST_S + np.linspace(5.0, 22_000.0, 60)
    true = path.states(times, "earth")
    for name in ("a.oem", "a.e"):
        perilune.write_trajectory(path, tmp_path / name, frame="itrf")
        found = np.array(orekit(earth_frames.file_states, str(tmp_path / name), times.tolist()))
        assert_near(found, true, np.linalg.norm(true[0, :3]) * 1e-5 + 0.1, 1.0)


@pytest.mark.parametrize("ending", ["oem", "e", "csv"])
def test_convert_writes_the_itrf_about_the_earth(far, tmp_path, summary, refusal, ending):
    perilune.write_trajectory(far, tmp_path / "a.oem")
    written = summary("convert", "a.oem", f"b.{ending}", "--frame", "itrf")
    assert written["center"] == "earth" and written["max_error_km"] < 1e-3
    times = times_every(3000.0) + 7.0
    assert_near(perilune.read_trajectory(f"b.{ending}").states(times), far.states(times), 0.5, 0.5)
    assert "only for Earth-centred states" in refusal(
        "convert", "a.oem", f"c.{ending}", "--frame", "itrf", "--center", "moon"
    )


def test_the_command_takes_the_earths_frames(far, tmp_path, summary, refusal):
    times = times_every(600.0)
    (tmp_path / "a.e").write_text(
        stk(times, far.states(times, "moon", "tod"), "TrueOfDate", "Moon")
    )
    assert "--input-frame tod" in refusal("convert", "a.e", "a.opm")
    assert (
        "read in tod" in summary("convert", "a.e", "a.opm", "--input-frame", "tod")["warnings"][0]
    )
    assert_near(perilune.read_state("a.opm").vector, FAR.vector, 0.01, 0.01)
    geostationary = ("--state", 42164.17, 0, 0, 0, 0, 0, "--epoch", START, "--frame", "itrf")
    propagated = summary("propagate", *geostationary, "--days", 0.25)
    assert propagated["center"] == "earth"
    assert propagated["final_state"][:3] == pytest.approx([42164.17, 0, 0], abs=10.0)


def test_earth_fixed_rows_a_day_apart_are_read(read):
    path = perilune.propagate(State(START, [-1.4e6, 3e5, 1e5, 0, -0.1, 0.1], "earth"), 8.1)
    times = times_every(86164.0, 9)
    found = read(oem(times, path.states(times, "earth", "itrf"), "ITRF2020")).trajectory
    assert_near(found.states(times[:-1] + 4e4), path.states(times[:-1] + 4e4), 5.0, 0.5)


def test_axes_that_are_fixed_at_an_epoch(far, read):
    times, epoch = times_every(600.0), "2010-06-01T00:00:00"
    true = far.states(times, "earth")
    rows = of_date(true, Epoch.parse(epoch).tdb_s, "tod")
    for text, is_doubtful in (
        (oem(times, rows, "TOD", more=f"REF_FRAME_EPOCH = {epoch}\n"), True),
        (opm(times, rows, "TOE_EARTH", more=f"REF_FRAME_EPOCH = {epoch}\n"), False),
        (ocm(times, rows, "TOE_EARTH", more=f"TRAJ_FRAME_EPOCH = {epoch}\n"), False),
        (
            stk(times, rows, "TrueOfEpoch", more="CoordinateSystemEpoch 1 Jun 2010 00:00:00\n"),
            False,
        ),
    ):
        assert_near(read(text).state.vector, true[0], 0.01, 0.001)
        assert any("held fixed" in note for note in read.notes) == is_doubtful
    with pytest.raises(InputError, match="REF_FRAME_EPOCH is missing"):
        read(opm(times, rows, "TOE_EARTH"))


def test_a_covariance_shares_the_epoch_of_its_states_axes(read):
    terms = "".join(
        f"C{a}_{b} = {float(a == b == 'X')}\n" for i, a in enumerate(KEYS) for b in KEYS[: i + 1]
    )
    more = "REF_FRAME_EPOCH = 1970-01-01T00:00:00\n"
    contents = read(opm([FIRST_S], np.eye(6) * 7000, "TOD", more=more) + terms)
    along = contents.state.position_km / 7000
    assert contents.covariances()[0].matrix[:3, :3] == pytest.approx(np.outer(along, along))


def test_axes_of_date_about_the_moon_are_the_earths_only_if_that_is_said(far, read):
    times = times_every(600.0)
    rows = far.states(times, "moon", "tod")
    for text in (
        oem(times, rows, "TOD", "MOON"),
        stk(times, rows, "TrueOfDate", "Moon"),
        csv(times, rows, "TOD", "moon"),
    ):
        with pytest.raises(InputError, match=r"body's own equator.*--input-frame tod"):
            read(text)
        assert_near(read(text, frame="tod").state.vector, FAR.vector, 0.01, 0.01)
    assert_near(read(oem(times, rows, "TOD_EARTH", "MOON")).state.vector, FAR.vector, 0.01, 0.01)


@pytest.mark.parametrize("write", [oem, opm, ocm, stk, csv])
@pytest.mark.parametrize("stated", ["ICRF", "NO_SUCH_FRAME"])
def test_the_users_frame_overrides_the_files_with_a_note(far, read, write, stated):
    times = times_every(600.0)
    text = write(times, far.states(times, "moon", "moon-pa"), stated, "MOON")
    assert_near(read(text, frame="moon-pa").state.to(frame="j2000").vector, FAR.vector, 0.01, 0.01)
    assert len([note for note in read.notes if "but is read in moon-pa" in note]) == 1


def test_an_override_that_changes_nothing_has_no_note(far, read):
    times = times_every(600.0)
    for write in (oem, opm, ocm, stk, csv):
        read(write(times, far.states(times), "J2000", "MOON"), frame="j2000")
        assert read.notes == []


def test_an_override_replaces_an_ocms_default_frame_and_a_frames_epoch(far, read):
    times = times_every(600.0)
    rows = far.states(times, "earth", "tod")
    for text in (
        ocm(times, rows, "").replace("TRAJ_REF_FRAME = \n", ""),
        oem(times, rows, "TOD", more="REF_FRAME_EPOCH = 2000-01-01T12:00:00\n"),
    ):
        assert_near(read(text, frame="tod").state.to(center="moon").vector, FAR.vector, 0.01, 0.01)
        assert any("but is read in tod" in note for note in read.notes)


def test_every_frame_can_be_named_and_no_other(tmp_path):
    assert [known_frame(name_of(frame), "moon") for frame in READABLE_FRAMES] == list(
        READABLE_FRAMES
    )
    with pytest.raises(InputError, match="frame cannot be 'b1950'"):
        perilune.read_trajectory(tmp_path / "a", frame="b1950")


def test_the_principal_axes_of_de403_are_spices_offset_from_mean_earth(spice, read):
    angles = np.radians(np.array([63.8986, 79.0768, 0.1462]) / 3600)  # of NAIF's moon_060721.tf
    to_mean_earth = spice.eul2m(*angles, 3, 2, 1).T
    rows = np.array([[1837.4, 0, 0, 0, 0, 1.6]])
    expected = spice.pxform("MOON_ME", "J2000", FIRST_S) @ to_mean_earth @ rows[0, :3]
    for text in (
        opm([FIRST_S], rows, "MOON_PA_DE403", "MOON"),
        stk(np.array([FIRST_S]), rows, "PrincipalAxes_403", "Moon"),
        csv([FIRST_S], rows, "MOON_PA_DE403", "moon"),
    ):
        assert read(text).state.to(frame="j2000").position_km == pytest.approx(expected, abs=1e-5)
        assert "a few metres" in read.notes[0]
    ours = read(opm([FIRST_S], rows, "MOON_PA_DE421", "MOON")).state
    assert (ours.frame, read.notes) == ("moon-pa", [])
    assert np.linalg.norm(ours.to(frame="j2000").position_km - expected) == pytest.approx(
        0.036, 0.05
    )
    assert read(opm([FIRST_S], rows, "MOON_PA_DE405", "MOON")).state.frame == "moon-pa"
    assert "35 m" in read.notes[0]


def test_the_moons_fixed_frame_is_that_of_the_tool_that_wrote_the_file(far, read, tmp_path):
    times = times_every(600.0)
    text = stk(times, far.states(times, "moon", "moon-pa"), "Fixed", "Moon")
    from_gmat = text.replace("BEGIN", "# WrittenBy    GMAT R2025a\nBEGIN")
    assert_near(read(from_gmat).state.vector, FAR.vector, 0.01, 0.01)
    assert "principal axes" in read.notes[0]
    read(from_gmat, frame="moon-pa")
    assert read.notes == []
    assert np.linalg.norm(read(text).state.position_km - FAR.position_km) > 10.0
    perilune.write_trajectory(far, tmp_path / "ours.e", frame="moon-me", name="GMAT")
    assert_near(perilune.read_state(tmp_path / "ours.e").vector, FAR.vector, 0.01, 0.01)


def test_the_older_earth_fixed_table_of_stk_needs_no_coordinate_system(far, read):
    times = times_every(600.0)
    text = stk(times, far.states(times, "earth", "itrf"), "Fixed")
    older = text.replace("CoordinateSystem Fixed\n", "").replace(
        "EphemerisTime", "EphemerisEcfTime"
    )
    assert "Fixed" not in older and "Ecf" in older
    assert_near(read(older).trajectory.states(times), far.states(times), 0.01, 0.01)


def frame_warnings(read):
    return [note for note in read.notes if "throughout" in note]


@pytest.mark.parametrize(
    ("center", "true", "label"),
    [
        ("earth", "itrf", "j2000"),
        ("earth", "j2000", "itrf"),
        ("earth", "tod", "j2000"),
        ("moon", "moon-me", "j2000"),
        ("moon", "j2000", "moon-me"),
        ("moon", "j2000", "ecliptic"),
        ("moon", "earth-moon-rotating", "j2000"),
    ],
)
def test_a_mislabelled_frame_is_named_and_the_advice_works(read, far, center, true, label):
    times = times_every(1800.0)
    states = frames.from_j2000(far.states(times, center), true, times, load_ephemeris())
    read(text := oem(times, states, name_of(label), center.upper()))
    assert f"--input-frame {true} " in frame_warnings(read)[0]
    assert not read(text, frame=true).breaks
    assert not frame_warnings(read)


def test_a_wrong_centre_is_too_much_for_a_burn(read):
    times = times_every(120.0, 40)
    read(oem(times, perilune.propagate(LOW, 0.06).states(times, "earth"), "ICRF", "MOON"))
    assert "too much for a burn" in frame_warnings(read)[0]


@pytest.mark.parametrize(
    ("state", "dv_m_s", "seconds"),
    [
        ([5000, 0, 0, 0, 0.7, 0.7], 200.0, 400_000.0),
        ([1753, 0, 0, 0, 1.69, 0], -1200.0, 150.0),
        ([1900, 0, 0, 0, 1.6, 0], 3000.0, 900.0),
    ],
    ids=["spiral", "braking", "departure"],
)
def test_real_thrust_throughout_is_no_wrong_frame(read, state, dv_m_s, seconds):
    burn = perilune.Burn(FAR.epoch, (dv_m_s, 0, 0), "vnb", duration_s=seconds)
    path = perilune.propagate(State(START, state), seconds / 86400, burns=[burn])
    times = times_every(seconds / 200, 200)
    assert read(oem(times, path.states(times), "ICRF", "MOON")).breaks
    assert not frame_warnings(read)


def test_a_lander_on_the_ground_is_no_wrong_frame(read):
    times = times_every(600.0)
    read(oem(times, np.tile([1737.4, 0, 0, 0, 0, 0], (len(times), 1)), "MOON_ME", "MOON"))
    assert not frame_warnings(read)


@pytest.mark.parametrize("axes", ["TNW", "NTW", "VNC"])
def test_a_covariance_that_turns_with_the_velocity_is_refused_for_that(read, axes):
    matrix = "".join(
        f"{key} = {value}\n"
        for key, value in zip(COVARIANCE_KEYS, np.eye(6)[np.tril_indices(6)], strict=True)
    )
    text = opm([FIRST_S], LOW.vector[None], "EME2000") + "COV_REF_FRAME = {}\n" + matrix
    with pytest.raises(InputError, match=f"rotation rate of those axes.* {axes}_INERTIAL"):
        read(text.format(f"{axes}_ROTATING")).covariances()
    assert read(text.format(f"{axes}_INERTIAL")).covariances()


def test_routine_stk_keywords_are_listed_without_a_warning(read, far):
    more = (
        "BEGIN TrendingControlTimes\n0.0\n600.0\nEND TrendingControlTimes\nTimeFormat ISO-YMD\n"
        "CovarianceInterpolationMethod TwoBodyBlending\nCovarianceInterpolationSamplesM1 1\n"
    )
    times = times_every(600.0)
    head = stk(times, far.states(times), "ICRF", "Moon", more).partition("EphemerisTime")[0]
    table = lines(iso_strings("UTC", times, 6), far.states(times) * 1e3)
    contents = read(f"{head}EphemerisTimePosVel\n{table}END Ephemeris\n")
    (listed,) = read.notes.unused.values()
    assert {"TRENDINGCONTROLTIMES", "SCENARIOEPOCH"} <= listed.keys()
    with collecting() as later:
        contents.covariances()
    assert read.notes == later == []
    assert "COVARIANCEINTERPOLATIONMETHOD" in next(iter(later.unused.values()))
