"""Whatever a file states is used, refused, or listed as unused."""

import logging
import re
from dataclasses import astuple

import numpy as np
import pytest

import perilune
from perilune import Burn, InputError, State
from perilune.environment.ephemeris import load_ephemeris
from perilune.estimation.settings import Conventions
from perilune.estimation.stations import known_stations
from perilune.estimation.tracking_files import TrackingData
from perilune.formats.cdm import read_cdm
from perilune.formats.files import open_source
from perilune.formats.tabulated import PROPAGATED_INSTEAD
from perilune.notices import collecting, note_unused, unused_in

START = State("2026-03-01 TDB", [5000, 0, 0, 0, 0, 1.0])
OPM = """CCSDS_OPM_VERS = 2.0
COMMENT A probe
CREATION_DATE = 2026-02-01T00:00:00
ORIGINATOR = US
OBJECT_NAME = PROBE
CENTER_NAME = MOON
REF_FRAME = EME2000
TIME_SYSTEM = TDB
EPOCH = 2026-03-01T00:00:00
X = 5000.0
Y = 0.0
Z = 0.0
X_DOT = 0.0
Y_DOT = 0.0
Z_DOT = 1.0
"""
TDM = """CCSDS_TDM_VERS = 2.0
ORIGINATOR = US
META_START
TIME_SYSTEM = UTC
PARTICIPANT_1 = DSS-24
PARTICIPANT_2 = PROBE
PATH = 2,1
ANGLE_TYPE = RADEC
REFERENCE_FRAME = ICRF
{}
META_STOP
DATA_START
ANGLE_1 = 2026-03-01T00:00:00 221.2
ANGLE_2 = 2026-03-01T00:00:00 -23.7
DATA_STOP
"""
HORIZONS = """Target body name: PROBE (-1)
Center body name: Moon (301)
Output units    : KM-S
Reference frame : ICRF
JDTDB, Calendar Date (TDB), X, Y, Z, VX, VY, VZ, {},
$$SOE
2461100.5, A.D. 2026-Mar-01 00:00:00.0000, 5000, 0, 0, 0, 0, 1, 0.1, 0.2, 0.3,
$$EOE
"""


def orbit_file(path):
    source = open_source(path)
    contents = source.resolve(load_ephemeris())
    found = [source.description, contents.state.epoch.tdb_s, contents.state.vector.tolist()]
    found += [contents.burns, contents.model, contents.mass_kg, contents.object_id]
    if trajectory := contents.trajectory:
        knots = trajectory.times()
        found.append(trajectory.states((knots[1:] + knots[:-1]) / 2.0).tolist())
    return found + [(known.epoch.tdb_s, known.matrix.tolist()) for known in contents.covariances()]


def conjunctions(path):
    return [[np.asarray(each).tolist() for each in astuple(one)] for one in read_cdm(path)]


def tracking(path):
    data = TrackingData(known_stations(), Conventions())
    rows = data.read([path])
    return [each.tolist() for each in astuple(rows)], data.unused, data.spacecraft, data.carrier_hz


def outcome(read, path, text):
    """What was read, the entries that are listed, and the warnings."""
    path.write_text(text)
    with collecting() as notices:
        return read(path), unused_in(path), list(notices)


def changed(value):
    """Another value that is likely to be valid."""
    if date := re.match(r"(\d{4}-[-\d]+T\d\d:)(\d\d)(.*)", value):
        return f"{date[1]}{(int(date[2]) + 1) % 60:02}{date[3]}"
    if re.fullmatch(r"\d+", value):
        return str(int(value) // 2 or 2)
    try:
        return repr(float(value) * 1.25 or 1e-9)
    except ValueError:
        return {"YES": "NO", "NO": "YES", "UTC": "TAI", "EARTH": "MOON"}.get(value, f"OTHER{value}")


KVN = r"(?m)^ *(?!COMMENT|CCSDS_)(\w+) *= *([^\s\[][^\n\[]*?) *(?:\[.*)?$"
XML = r"<(?!COMMENT)(\w+)[^>]*>([^<\s][^<]*)</"
STK = r"(?m)^ *(?!BEGIN|END)([A-Z]\w+)[ \t]+(\S.*?)\s*$"
# Some samples are in frames, or have covariances, that are refused before anything else is read.
TO_J2000 = {r"\b(TOD|EFG)\b": "EME2000"}
USABLE_TDM = {r"\bTRANSMIT\b": "RECEIVE", r"\bYES\b": "NO"}
SAMPLES = [
    ("ccsds/oem/LRO_Nyx.oem", orbit_file, KVN, {}),
    ("ccsds/oem/ISS.resampled.truncated.txt", orbit_file, KVN, {}),
    ("ccsds/opm/OPMExample4.txt", orbit_file, KVN, TO_J2000),
    ("ccsds/opm/OPMExample5.txt", orbit_file, KVN, {}),
    ("ccsds/opm/OPMExample3.xml", orbit_file, XML, TO_J2000 | {r"(?s)<covarianceM.*Matrix>": ""}),
    ("other_tools/OCMExample2.txt", orbit_file, KVN, TO_J2000),
    ("other_tools/test_v12.e", orbit_file, STK, {}),
    ("ccsds/cdm/CDMExample2.txt", conjunctions, KVN, {}),
    ("ccsds/cdm/CDMExample1.xml", conjunctions, XML, {}),
    ("ccsds/tdm/TDMExampleAllKeywordsSequential.txt", tracking, KVN, USABLE_TDM),
    ("ccsds/tdm/TDMExampleAllKeywordsSequential.xml", tracking, XML, USABLE_TDM),
]


@pytest.mark.parametrize(
    ("name", "read", "pattern", "edits"), SAMPLES, ids=[each[0] for each in SAMPLES]
)
def test_each_keyword_changes_the_result_or_is_listed(data, tmp_path, name, read, pattern, edits):
    text, path = (data / name).read_text(), tmp_path / "sample"
    for old, new in edits.items():
        text = re.sub(old, new, text)
    check_each_keyword(read, path, text, pattern)


@pytest.mark.parametrize("ending", ["ocm", "oem"])
def test_so_does_each_of_our_own_with_maneuvers_and_covariances(summary, tmp_path, ending):
    burns = [Burn(START.epoch.plus(seconds=30), (1, 0, 0), "vnb", duration_s=90, mass_ratio=0.99)]
    more = {"covariance": np.diag([1, 2, 3, 1e-8, 2e-8, 3e-8]), "cr_area_mass_m2_kg": 0.01}
    perilune.write_state(START, tmp_path / "a.opm", burns=burns, mass_kg=20.0, **more)
    summary("propagate", "--from", "a.opm", "--days", 0.05, "--out", "run")
    summary("convert", "run/trajectory.ocm", f"a.{ending}")
    text = (tmp_path / f"a.{ending}").read_text()
    assert outcome(orbit_file, tmp_path / "sample", text)[2] == []
    check_each_keyword(orbit_file, tmp_path / "sample", text, KVN)


def check_each_keyword(read, path, text, pattern):
    result, listed, notices = outcome(read, path, text)
    counted = " ".join(result[1]) if read is tracking else ""  # a fit counts its unused data
    keywords = list(re.finditer(pattern, text))
    assert len(keywords) > 5
    silent, wrongly_listed = [], []
    for match in keywords:
        key, value = match[1].upper(), match[2]
        if re.search(rf"\b{key}:", counted) or (read is tracking and key == "EPOCH"):
            continue
        other = text[: match.start(2)] + changed(value) + text[match.end(2) :]
        try:
            again, _, other_notices = outcome(read, path, other)
        except InputError:
            continue
        is_listed = key in listed or (
            key.startswith("INTERPOLATION") and PROPAGATED_INSTEAD in listed
        )
        if not is_listed and (again, other_notices) == (result, notices):
            silent.append(key)
        if key in listed and again != result and [m[1] for m in keywords].count(match[1]) == 1:
            wrongly_listed.append(key)
    assert (silent, wrongly_listed) == ([], [])


@pytest.mark.parametrize(
    ("name", "read", "pattern", "edits"), SAMPLES, ids=[each[0] for each in SAMPLES]
)
def test_an_unknown_keyword_is_warned_of_anywhere(data, tmp_path, name, read, pattern, edits):
    text, path = (data / name).read_text(), tmp_path / "sample"
    for old, new in edits.items():
        text = re.sub(old, new, text)
    line = {KVN: "WHIMSY = 3\n", XML: "<WHIMSY>3</WHIMSY>", STK: "Whimsy 3\n"}[pattern]
    places = [match.start() for match in re.finditer(pattern, text)]
    for at in places[:: len(places) // 25 + 1]:
        try:
            _, listed, notices = outcome(read, path, text[:at] + line + text[at:])
        except InputError:
            continue
        assert "WHIMSY" in listed, text[at : at + 40]
        assert sum("also states" in notice for notice in notices) == 1


def test_a_file_gets_one_line_and_inspect_lists_the_rest_too(summary, tmp_path):
    (tmp_path / "plain.opm").write_text(OPM + "DRAG_AREA = 0.0\n")
    seen = summary("inspect", "plain.opm")
    assert seen["warnings"] == []
    assert seen["unused"] == ["COMMENT", "CREATION_DATE", "ORIGINATOR", "DRAG_AREA"]
    more = "DRAG_AREA = 2\nSOLAR_RAD_COEF = 1.3\nUSER_DEFINED_X = 1\n"
    (tmp_path / "probe.opm").write_text(OPM + more)
    names = "DRAG_AREA, SOLAR_RAD_COEF and USER_DEFINED_X"
    line = f"{tmp_path / 'probe.opm'} also states {names}, which are not used."
    assert summary("inspect", "probe.opm")["warnings"] == [line]
    assert summary("propagate", "--from", "probe.opm", "--days", 0.01)["warnings"] == [line]


def test_a_long_list_is_cut_short_in_the_warning_only():
    with collecting() as notices:
        note_unused("a.ocm", "ABCDEF")
        note_unused("a.ocm", "FGHIJKL")
        assert unused_in("a.ocm") == list("ABCDEFGHIJKL")
    assert notices == [
        "a.ocm also states A, B, C, D, E, F, G, H and 4 more entries, which are not used."
    ]


def test_the_library_logs_one_line_for_a_file(tmp_path, caplog):
    perilune.write_state(START, path := tmp_path / "a.opm", burns=[Burn(START.epoch, (1, 0, 0))])
    path.write_text(path.read_text() + "DRAG_AREA = 2\n")
    with caplog.at_level(logging.WARNING):
        perilune.read_state(path)
    assert caplog.messages == [
        f"{path} also states DRAG_AREA and 1 maneuver(s), which are not used"
    ]


@pytest.fixture(scope="module")
def coast():
    return perilune.propagate(START, 0.3, burns=[Burn(START.epoch.plus(days=0.1), (1, 0, 0))])


@pytest.fixture(scope="module")
def oem(coast, tmp_path_factory):
    perilune.write_trajectory(coast, path := tmp_path_factory.mktemp("unused") / "clean.oem")
    return path.read_text()


@pytest.mark.parametrize("ending", ["oem", "ocm", "e", "bsp", "csv", "opm"])
def test_our_own_files_raise_no_warning(coast, tmp_path, ending):
    path = tmp_path / f"ours.{ending}"
    if ending == "opm":
        burns = [Burn(START.epoch.plus(days=1), (1, 0, 0), "vnb", duration_s=9, mass_ratio=0.99)]
        more = {"covariance": np.eye(6), "mass_kg": 20.0, "cr_area_mass_m2_kg": 0.01}
        perilune.write_state(START, path, burns=burns, **more)
    else:
        perilune.write_trajectory(coast, path)
    with collecting() as notices:
        orbit_file(path)
    assert notices == []


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        (r"(?m)^(2026.*)$", r"\1 0 0 0", "accelerations"),
        ("HERMITE", "LINEAR", "INTERPOLATION = LINEAR"),
        ("DEGREE = 7", "DEGREE = 31", "INTERPOLATION_DEGREE = 31"),
        ("TIME_SYSTEM", "REF_FRAME_EPOCH = 2020-01-01T00:00:00\nTIME_SYSTEM", "REF_FRAME_EPOCH"),
        ("META_STOP", "USABLE_STOP_TIME = 2026-03-01T01:00:00\nMETA_STOP", "USABLE_STOP_TIME"),
    ],
)
def test_what_an_oem_states_in_vain(oem, tmp_path, old, new, name):
    notices = outcome(orbit_file, tmp_path / "a.oem", re.sub(old, new, oem))[2]
    assert notices == [f"{tmp_path / 'a.oem'} also states {name}, which Perilune does not use."]


def test_a_misspelt_frame_of_a_covariance_is_named_when_the_covariance_is_read(tmp_path):
    perilune.write_state(START, path := tmp_path / "a.opm", covariance=np.eye(6))
    text = path.read_text().replace("CX_X", "COV_FRAME = RTN\nCX_X")
    assert "also states COV_FRAME," in outcome(orbit_file, path, text)[2][0]
    with pytest.raises(InputError, match=r"CX_X is in m\*\*2"):
        outcome(orbit_file, path, re.sub("(CX_X.*)", r"\1 [m**2]", text))


def test_xml_lists_its_accelerations_and_its_user_defined_parameters(tmp_path):
    pairs = re.findall(r"(\w+) = (.*)", OPM)[1:]
    cells = [f"<{key}>{value}</{key}>" for key, value in pairs]
    user = '<USER_DEFINED parameter="TANK">3</USER_DEFINED>'
    assert (
        "USER_DEFINED_TANK"
        in outcome(orbit_file, tmp_path / "a.xml", f"<opm>{''.join(cells)}{user}</opm>")[1]
    )
    span = "".join(f"<{key}>2026-03-01T00:00:00</{key}>" for key in ("START_TIME", "STOP_TIME"))
    text = (
        f"<oem><metadata>{''.join(cells[2:6])}{span}</metadata>"
        f"<stateVector>{''.join(cells[6:])}<X_DDOT>1</X_DDOT></stateVector></oem>"
    )
    assert outcome(orbit_file, tmp_path / "b.xml", text)[1] == ["accelerations"]


def test_an_ocm_line_that_lost_its_equals_sign_is_named(tmp_path):
    text = (
        "CCSDS_OCM_VERS = 3.0\nMETA_START\nEPOCH_TZERO = 2026-03-01T00:00:00\nMETA_STOP\n"
        "TRAJ_START\nCENTER_NAME = MOON\n0 5000 0 0 0 0 1\nTRAJ_STOP\n"
        "PHYS_START\nWET_MASS 100\nPHYS_STOP\nPERT_START\nGRAVITY_MODEL = LP165P\nPERT_STOP\n"
    )
    notices = outcome(orbit_file, tmp_path / "a.ocm", text)[2]
    assert "states the text from line 10 and GRAVITY_MODEL," in notices[0]


@pytest.mark.parametrize(
    "line",
    [
        "CORRECTION_ABERRATION_YEARLY = 0.005",
        "CORRECTION_ABERRATION_DIURNAL = 0.0001",
        "CORRECTION_TRANSMIT = 2.0",
        "DATA_QUALITY = DEGRADED",
    ],
)
def test_a_tdm_correction_that_is_not_applied_is_reported(summary, tmp_path, line):
    (tmp_path / "a.tdm").write_text(TDM.format(f"{line}\nCORRECTIONS_APPLIED = NO"))
    seen = summary("inspect", "a.tdm")
    assert seen["warnings"] == [
        f"{tmp_path / 'a.tdm'} also states {line.split()[0]}, which Perilune does not use."
    ]
    assert (seen["format"], seen["object"], seen["usable"]) == ("TDM", "PROBE", True)
    (tmp_path / "a.tdm").write_text(TDM.format(f"{line}\nCORRECTIONS_APPLIED = YES"))
    assert bool(summary("inspect", "a.tdm")["warnings"]) == line.startswith("DATA")


def test_a_tdm_unit_other_than_the_standard_one_is_refused(tmp_path):
    for text in (
        TDM.format("").replace("221.2", "3.8 [rad]"),
        TDM.format("CORRECTION_ANGLE_1 = 2 [arcsec]\nCORRECTIONS_APPLIED = NO"),
    ):
        with pytest.raises(InputError, match="requires deg"):
            outcome(tracking, tmp_path / "a.tdm", text)
    outcome(tracking, tmp_path / "a.tdm", TDM.format("").replace("221.2", "221.2 [deg]"))


def test_real_conjunction_messages_raise_no_warning(data, summary):
    paths = sorted((data / "conjunctions").glob("*.cdm"))
    with collecting() as notices:
        for path in paths:
            read_cdm(path)
    assert not [notice for notice in notices if "also states" in notice]
    assert "WEIGHTED_RMS" in summary("inspect", paths[0])["unused"]


def test_horizons_columns_after_the_velocity(tmp_path):
    path = tmp_path / "a.txt"
    _, listed, notices = outcome(orbit_file, path, HORIZONS.format("LT, RG, RR"))
    assert (listed, notices) == (["the column LT", "the column RG", "the column RR"], [])
    assert "the column X_S," in outcome(orbit_file, path, HORIZONS.format("X_s, Y_s, Z_s"))[2][0]


def test_a_kernels_other_bodies_and_hidden_segments(spice, coast, summary, tmp_path):
    times = START.epoch.tdb_s + 300.0 * np.arange(12)
    handle = spice.spkopn(str(tmp_path / "a.bsp"), "test", 0)
    for body, at in ((-5, times[2:8]), (-6, times), (-5, times[:6]), (-5, times[5:])):
        states = coast.states(at)
        spice.spkw13(handle, body, 301, "J2000", at[0], at[-1], "test", 7, len(at), states, at)
    spice.spkcls(handle)
    seen = summary("inspect", "a.bsp", "--body", -5)
    assert seen["unused"] == ["segment 1 (covered by later ones)", "body -6"]


def test_a_gravity_fields_tides_and_trends(summary, tmp_path):
    (tmp_path / "a.opm").write_text(OPM)
    (tmp_path / "a.gfc").write_text(
        "gravity_constant 4.9028e12\nradius 1738000\ntide_system mean_tide\nend_of_head\n"
        "gfct 2 0 -9e-5 0\ntrnd 2 0 1e-9 0\ngfc 2 1 0 0\ngfc 2 2 3e-5 0\n"
    )
    words = "propagate --from a.opm --days 0.01 --degree 2 --gravity-file a.gfc"
    [line] = summary(*words.split())["warnings"]
    assert "a.gfc also states tide_system mean_tide and terms that change with time," in line
