import datetime
import re
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import perilune
from perilune import InputError, State
from perilune.environment.ephemeris import load_ephemeris
from perilune.environment.frames import center_state
from perilune.formats.files import open_source
from perilune.propagation.batch import state_rates

OPM = """CCSDS_OPM_VERS = 2.0
OBJECT_NAME = PROBE
CENTER_NAME = MOON
REF_FRAME = EME2000
TIME_SYSTEM = UTC
EPOCH = 2026-03-01T00:00:00
X = 5000.0 [km]
Y = 0.0
Z = 0.0
X_DOT = 0.0
Y_DOT = 0.0
Z_DOT = 1.0 [km/s]
"""
MANEUVER = "MAN_EPOCH_IGNITION = 2026-03-01T01:00:00\nMAN_DURATION = 20\nMAN_REF_FRAME = {}\nMAN_DV_1 = 0\nMAN_DV_2 = 0.003\nMAN_DV_3 = 0\n"
ROW = re.compile(r"^\d{4}-.*$", re.MULTILINE)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("oem") / "clean.oem"
    start = State("2026-03-01 TDB", [5000, 0, 0, 0, 0, 1.0])
    burn = perilune.Burn(start.epoch.plus(days=0.25), (1, 0, 0))
    perilune.write_trajectory(perilune.propagate(start, 0.5, burns=[burn]), path)
    path.write_text(
        re.sub("COMMENT (Perilune force model|Largest error).*\n", "", path.read_text())
    )
    return path


def day_of_year(match):
    return datetime.date.fromisoformat(match[0]).strftime("%Y-%j")


def as_xml(text):
    out = [
        '<?xml version="1.0"?>',
        '<n:oem xmlns:n="urn:ccsds" id="CCSDS_OEM_VERS" version="2.0"><body>',
    ]
    for part in text.split("META_START")[1:]:
        pairs = re.findall(r"(\w+) = (.*)", part)
        out += ["<segment><metadata>", *(f"<{k}>{v}</{k}>" for k, v in pairs), "</metadata><data>"]
        for row in ROW.findall(part):
            names = ["EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"]
            cells = "".join(f"<{k}>{v}</{k}>" for k, v in zip(names, row.split(), strict=True))
            out.append(f"<stateVector>{cells}</stateVector>")
        out.append("</data></segment>")
    return "\n".join([*out, "</body></n:oem>"])


COVARIANCE = "COVARIANCE_START\nEPOCH = 2026-03-01T12:00:00\nCOV_REF_FRAME = RTN\n1\n0 4\n0 0 9\n0 0 0 1\n0 0 0 0 1\n0 0 0 0 0 1\nCOVARIANCE_STOP\n"
HABITS = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-le"),
    "code page": lambda t: t.replace("Written", "Écrit").encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "tabs": lambda t: t.replace(" ", "\t"),
    "blank lines": lambda t: t.replace("\n", "\n \n"),
    "comments": lambda t: t.replace("\n", "\nCOMMENT x = 1\n"),
    "lower case": str.lower,
    "no last newline": str.rstrip,
    "day of year": lambda t: re.sub(r"\d{4}-\d\d-\d\d", day_of_year, t),
    "fortran": lambda t: re.sub(
        r" (-?\d+\.\d{9,})", lambda m: f" {float(m[1]):.16E}".replace("E", "D"), t
    ),
    "accelerations": lambda t: ROW.sub(lambda m: m[0] + " 1e-6 0 0", t),
    "covariance": lambda t: t + COVARIANCE,
    "xml": as_xml,
    "xml in utf-16": lambda t: (
        as_xml(t).replace('"1.0"?', '"1.0" encoding="UTF-16"?').encode("utf-16")
    ),
}


@pytest.mark.parametrize("habit", HABITS)
def test_files_as_people_save_them(clean, tmp_path, habit):
    saved = HABITS[habit](clean.read_text())
    (tmp_path / "saved").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    expected, found = perilune.read_trajectory(clean), perilune.read_trajectory(tmp_path / "saved")
    assert np.array_equal(found.states(expected.times(3)), expected.states(expected.times(3)))


def without_lines(first, stop):
    return lambda t: "\n".join(t.split("\n")[:first] + t.split("\n")[stop:])


DAMAGE = {
    "cut in a state": (lambda t: t[:-50], r"line \d+: a state is .* cut short"),
    "cut in the last number": (lambda t: t[:-5], r"line \d+: the last number has fewer digits"),
    "cut between states": (lambda t: t[: t.rindex("\n2026")], r"line \d+: the states end here"),
    "cut in the metadata": (
        lambda t: t[: t.rindex("META_STOP")],
        r"line \d+: this block has no META_STOP",
    ),
    "cut after the metadata": (
        lambda t: t[: t.rindex("META_STOP") + 10],
        r"line \d+: no states follow",
    ),
    "cut in the header": (lambda t: t[:40], "ends before"),
    "cut in a covariance": (lambda t: t + COVARIANCE[:-30], "no COVARIANCE_STOP"),
    "cut xml": (lambda t: as_xml(t)[:-200], r"line \d+: the XML is broken"),
    "xml entities": (lambda t: '<!DOCTYPE a [<!ENTITY b "c">]><oem></oem>', "entities"),
    "unknown frame": (lambda t: t.replace("ICRF", "FOO"), "line 10: the frame FOO is unknown"),
    "unusable frame": (
        lambda t: t.replace("ICRF", "TOD"),
        "line 10: the frame TOD is not supported",
    ),
    "no frame": (without_lines(9, 10), "REF_FRAME is missing"),
    "hole": (without_lines(25, 40), r"line 26: a gap of .* in coverage"),
    "gap": (
        lambda t: t.replace("STOP_TIME = 2026-03-01T06", "STOP_TIME = 2026-03-01T05"),
        r"line \d+: there is a gap",
    ),
    "not a number": (lambda t: t.replace("5000.000000000", "nan"), "line 18: expected finite"),
    "no such date": (
        lambda t: t.replace("\n2026-03-01T00:00:00", "\n2026-02-30T00:00:00"),
        "line 18: this date",
    ),
    "backwards": (
        lambda t: t.replace("\n2026-03-01T00:00:00", "\n2026-03-01T03:00:00"),
        "line 19: the epoch goes back",
    ),
    "empty": (lambda t: "", "is empty"),
}


@pytest.mark.parametrize("fault", DAMAGE)
def test_a_damaged_oem_is_refused_with_the_line_and_the_cause(clean, tmp_path, fault):
    damage, cause = DAMAGE[fault]
    (tmp_path / "bad").write_text(damage(clean.read_text()))
    with pytest.raises(InputError, match=cause):
        perilune.read_trajectory(tmp_path / "bad")


def test_a_repeated_epoch_inside_a_segment_is_a_burn(clean, tmp_path):
    text = clean.read_text()
    merged = text[: text.rindex("META_START")] + text[text.rindex("META_STOP") + 10 :]
    (tmp_path / "merged").write_text(
        merged.replace("STOP_TIME = 2026-03-01T06", "STOP_TIME = 2026-03-01T12")
    )
    expected, found = perilune.read_trajectory(clean), perilune.read_trajectory(tmp_path / "merged")
    assert np.array_equal(found.states(expected.times(3)), expected.states(expected.times(3)))


def test_lagrange_interpolation_is_honoured(clean, tmp_path):
    (tmp_path / "lagrange").write_text(clean.read_text().replace("HERMITE", "LAGRANGE"))
    expected = perilune.read_trajectory(clean)
    found = perilune.read_trajectory(tmp_path / "lagrange")
    assert (
        0
        < np.abs(found.states(expected.times(3)) - expected.states(expected.times(3))).max()
        < 1e-3
    )


def test_an_rtn_covariance_is_turned_to_j2000(clean, tmp_path):
    (tmp_path / "a").write_text(clean.read_text() + COVARIANCE)
    contents = open_source(tmp_path / "a").resolve(load_ephemeris())
    (covariance,) = contents.covariances()
    radial = contents.trajectory.state_at(covariance.epoch).position_km
    assert radial @ covariance.matrix[:3, :3] @ radial / (radial @ radial) == pytest.approx(1.0)
    assert np.trace(covariance.matrix[:3, :3]) == pytest.approx(14.0)


@pytest.mark.parametrize(
    ("frame", "center", "late_s"),
    [("TNW", "moon", 3600), ("RTN", "moon", -6000), ("RTN", "earth", 0), ("EME2000", "moon", 0)],
)
def test_a_maneuver_that_lasts_is_thrust_from_the_epoch_on(
    summary, tmp_path, frame, center, late_s
):
    start, seconds, model = (
        State("2026-03-01 TDB", [5000, 0, 0, 0, 0, 1.0]),
        20_000,
        perilune.EphemerisModel(),
    )
    perilune.write_state(start.to(center=center), tmp_path / "a.opm", mass_kg=100)
    with open(tmp_path / "a.opm", "a") as file:
        file.write(
            f"MAN_EPOCH_IGNITION = {start.epoch.plus(seconds=late_s).iso('TDB')[:-4]}\nMAN_DURATION = {seconds}\n"
            f"MAN_DELTA_MASS = -20\nMAN_REF_FRAME = {frame}\nMAN_DV_1 = 0\nMAN_DV_2 = 0.03\nMAN_DV_3 = 0\n"
        )
    wet_kg = 100 - min(late_s, 0) / seconds * 20

    def rates(t, state):
        time = start.epoch.tdb_s + t
        about = state - center_state(center, time, model.ephemeris)
        aim = np.cross(np.cross(about[:3], about[3:]), about[3:] if frame == "TNW" else about[:3])
        aim = np.array([0, 1, 0]) if frame == "EME2000" else aim / np.linalg.norm(aim)
        flow, spent = 20 / seconds, 20 * (t - late_s) / seconds
        push = 0.03 / np.log(wet_kg / (wet_kg - 20)) * flow / (wet_kg - spent) * (0 <= spent <= 20)
        return state_rates(model, state, time)[0] + np.append([0, 0, 0], push * aim)

    state = start.vector
    for span in pairwise(sorted({0, max(late_s, 0), late_s + seconds, 25_920})):
        state = solve_ivp(
            rates, np.add(span, [1e-9, -1e-9]), state, "DOP853", rtol=1e-10, atol=1e-10
        ).y[:, -1]
    found = summary("propagate", "--from", "a.opm", "--days", 0.3, "--center", "moon")
    assert found["burns"] == 1 and found["final_state"] == pytest.approx(state, abs=2e-3)


def test_a_zero_means_no_radiation_pressure(summary, tmp_path):
    (tmp_path / "a.opm").write_text(OPM + "MASS = 10\nSOLAR_RAD_COEFF = 0\nDRAG_AREA =\n")
    assert (
        summary("propagate", "--from", "a.opm", "--days", 0.1)["data_used"]["cr_area_mass_m2_kg"]
        == 0
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (OPM.replace("[km]", "[m]"), "line 7: X is in m"),
        (OPM[: OPM.index("Z_DOT")], "Z_DOT is missing"),
        (OPM + "X = 1\n", "line 13: X is given twice"),
        (OPM.replace("Y = 0.0", "Y = 0,5"), "line 8: Y is '0,5'"),
        (OPM + MANEUVER.format("LVLH"), "line 15: this maneuver .* the frame LVLH"),
    ],
)
def test_a_damaged_opm_is_refused(tmp_path, text, cause):
    (tmp_path / "bad").write_text(text)
    with pytest.raises(InputError, match=cause):
        perilune.read_state(tmp_path / "bad")


def test_every_sample_parses_and_is_used_or_refused_by_name(data):
    files = sorted(path for kind in ("oem", "opm") for path in (data / "ccsds" / kind).iterdir())
    used = []
    for path in files:
        source = open_source(path)
        try:
            contents = source.resolve(load_ephemeris())
            used.append(path.name)
            if path.name != "OPMExample3.xml":  # whose covariance is impossible
                contents.covariances()
        except InputError as error:
            about = source.description
            assert any(
                f" {name} is not supported" in str(error)
                for name in (about.center, about.frame, about.time_system)
            )
    assert len(files) == 21
    assert used == [
        "ISS.resampled.truncated.txt",
        "LRO_Nyx.oem",
        "OEMExample5.txt",
        "OPM-dummy-moon-EME2000.txt",
        *(
            f"OPMExample{number}"
            for number in ("1.txt", "2.txt", "3.txt", "3.xml", "4.txt", "5.txt")
        ),
    ]


def test_an_opm_or_a_csv_cut_inside_its_last_number_is_refused(clean, tmp_path):
    path = perilune.read_trajectory(clean)
    perilune.write_state(path.state_at(path.stop), tmp_path / "a.opm")
    perilune.write_trajectory(path, table := tmp_path / "a.csv")
    rows = table.read_text().splitlines()  # without the column of the name, a row ends in a number
    table.write_text("".join(f"{row.rpartition(',')[0]}\n" for row in rows))
    for name, cut in (("a.opm", 14), ("a.csv", 6)):
        text = (tmp_path / name).read_text()
        (tmp_path / name).write_text(text.rstrip())
        perilune.read_state(tmp_path / name)
        (tmp_path / name).write_text(text[:-cut])
        with pytest.raises(InputError, match="the last number has fewer digits"):
            perilune.read_state(tmp_path / name)


@pytest.mark.parametrize(
    ("scales", "cause"), [((1, 1e3), "do not match"), ((1e3, 1e3), "not credible")]
)
def test_metres_are_not_taken_for_kilometres(clean, tmp_path, scales, cause):
    def rescale(row):
        epoch, *numbers = row[0].split()
        return " ".join([epoch, *map(str, np.array(numbers, float) * np.repeat(scales, 3))])

    (tmp_path / "a").write_text(ROW.sub(rescale, clean.read_text()))
    with pytest.raises(InputError, match=cause):
        perilune.read_trajectory(tmp_path / "a")


def test_missing_first_states_are_refused(clean, tmp_path):
    (tmp_path / "a").write_text(without_lines(17, 22)(clean.read_text()))
    with pytest.raises(InputError, match="line 18: the states begin here"):
        perilune.read_trajectory(tmp_path / "a")


def test_an_oversized_text_file_is_refused_unread(refusal, tmp_path):
    with (tmp_path / "huge.oem").open("w") as file:
        file.write("CCSDS_OEM_VERS = 2.0\n")
        file.truncate(300_000_000)
    assert "the limit for such a file is 250 MB" in refusal("inspect", "huge.oem")
