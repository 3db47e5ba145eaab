"""The axes and the order of STK's covariances, and the refusal of impossible ones."""

import re

import numpy as np
import pytest

import perilune
from perilune import InputError, State
from perilune.environment.ephemeris import load_ephemeris
from perilune.formats.covariance_checks import covariance_fault, repaired
from perilune.formats.files import open_source

# The radius is along y and the orbit normal along x. The path climbs at 36.87°.
STATE = State("2026-03-01", [0, 5000, 0, 0, 0.6, 0.8])
RADIAL, TRANSVERSE, NORMAL = np.eye(3)[[1, 2, 0]]
VELOCITY, OUTWARD = np.array([0, 0.6, 0.8]), np.array([0, 0.8, -0.6])
ROW = "0 5000 0 0 0.6 0.8"
KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
POSITION = np.array([[9.0, 1.0, -2.0], [1.0, 1.0, 0.5], [-2.0, 0.5, 4.0]])
SOUND = np.kron([[1.0, 1e-4], [1e-4, 1e-6]], POSITION)
LOWER, UPPER = np.tril_indices, np.triu_indices


def words(numbers):
    return " ".join(map(repr, numbers.tolist()))


def stk(terms, keys=""):
    kind = "CovarianceTimePos" if len(terms) == 6 else "CovarianceTimePosVel"
    return (
        "stk.v.11.0\nBEGIN Ephemeris\nScenarioEpoch 1 Mar 2026 00:00:00\nCentralBody Moon\n"
        f"CoordinateSystem ICRF\nDistanceUnit Kilometers\n{keys}\nEphemerisTimePosVel\n0 {ROW}\n"
        f"{kind}\n0 {words(terms)}\nEND Ephemeris\n"
    )


def opm(terms, frame):
    names = [f"C{a}_{b}" for i, a in enumerate(KEYS) for b in KEYS[: i + 1]]
    pairs = zip([*KEYS, *names], [*ROW.split(), *terms], strict=True)
    return (
        "CCSDS_OPM_VERS = 2.0\nCENTER_NAME = MOON\nREF_FRAME = ICRF\nTIME_SYSTEM = UTC\n"
        f"EPOCH = 2026-03-01T00:00:00\nCOV_REF_FRAME = {frame}\n"
        + "".join(f"{key} = {value}\n" for key, value in pairs)
    )


def oem(terms, frame):
    date = "2026-03-01T00:00:00"
    return (
        "CCSDS_OEM_VERS = 2.0\nMETA_START\nCENTER_NAME = MOON\nREF_FRAME = ICRF\nTIME_SYSTEM = UTC\n"
        f"START_TIME = {date}\nSTOP_TIME = {date}\nMETA_STOP\n{date} {ROW}\nCOVARIANCE_START\n"
        f"EPOCH = {date}\nCOV_REF_FRAME = {frame}\n{words(terms)}\nCOVARIANCE_STOP\n"
    )


def ocm(terms, frame):
    return (
        "CCSDS_OCM_VERS = 3.0\nMETA_START\nEPOCH_TZERO = 2026-03-01T00:00:00\nMETA_STOP\nTRAJ_START\n"
        f"CENTER_NAME = MOON\n0 {ROW}\nTRAJ_STOP\nCOV_START\nCOV_REF_FRAME = {frame}\n"
        f"0 {words(terms)}\nCOV_STOP\n"
    )


def stk_in(terms, frame):
    return stk(terms, f"CovarianceCoordinateSystem {frame}")


@pytest.fixture
def read(tmp_path):
    def matrix(text):
        (tmp_path / "a").write_text(text)
        return open_source(tmp_path / "a").resolve(load_ephemeris()).covariances()[0].matrix

    return matrix


@pytest.mark.parametrize(
    ("name", "axes"),
    [
        ("RIC", (RADIAL, TRANSVERSE, NORMAL)),
        ("LVLH", (RADIAL, TRANSVERSE, NORMAL)),
        ("VVLH", (TRANSVERSE, -NORMAL, -RADIAL)),
        ("ICR", (TRANSVERSE, NORMAL, RADIAL)),
        ("VNC", (VELOCITY, NORMAL, OUTWARD)),
        ("NTC", (OUTWARD, VELOCITY, NORMAL)),
        ("J2000", np.eye(3)),
    ],
)
def test_stks_axes_are_as_its_manual_defines_them(read, name, axes):
    rotation = np.kron(np.eye(2), axes)
    found = read(stk_in(SOUND[LOWER(6)], name))
    assert rotation @ found @ rotation.T == pytest.approx(SOUND, abs=1e-12)


def test_the_lvlh_of_ccsds_is_stks_vvlh(read):
    terms = SOUND[LOWER(6)]
    assert read(oem(terms, "LVLH")) == pytest.approx(read(stk_in(terms, "VVLH")))


def test_stks_order_of_terms(read):
    assert read(stk(np.array([9.0, 0, 0, 1, 0, 4])))[:3, :3] == pytest.approx(np.diag([9, 1, 4]))
    assert read(stk(SOUND[LOWER(6)])) == pytest.approx(SOUND)
    for size in (3, 6):
        for order, cells in (("LowerTriangular", LOWER), ("UT", UPPER)):
            found = read(stk(SOUND[cells(size)], f"CovarianceFormat {order}"))
            assert found[:size, :size] == pytest.approx(SOUND[:size, :size])
    with pytest.raises(InputError, match="DIAGONAL is unknown"):
        read(stk(SOUND[LOWER(6)], "CovarianceFormat Diagonal"))


def test_stks_true_of_date_about_the_moon_is_not_taken_for_the_earths(read):
    with pytest.raises(InputError, match="TRUEOFDATE is not supported"):
        read(stk_in(SOUND[LOWER(6)], "TrueOfDate"))


@pytest.mark.parametrize("write", [opm, oem, ocm, stk_in])
def test_an_impossible_covariance_is_refused_and_its_state_is_still_read(read, tmp_path, write):
    correlated = SOUND.copy()
    correlated[1, 0] = 4.5
    hidden = np.diag([-1e-2, 1e4, 1e4, 1e-6, 1e-6, 1e-6])  # which a rotation would hide
    for matrix, cause in ((correlated, "correlations are impossible"), (hidden, "is negative")):
        with pytest.raises(InputError, match=f"line .*not positive semidefinite .*{cause}"):
            read(write(matrix[LOWER(6)], "VNC"))
        assert perilune.read_state(tmp_path / "a").vector == pytest.approx(STATE.vector)


def test_the_advice_to_remove_a_covariance_works(tmp_path, refusal, summary):
    text = opm(-SOUND[LOWER(6)], "RTN")
    (tmp_path / "a.opm").write_text(text)
    assert "remove it" in refusal("convert", "a.opm", "b.opm")
    (tmp_path / "a.opm").write_text(re.sub(r"(?m)^C(OV|[XYZ])_.*\n", "", text))
    assert summary("convert", "a.opm", "b.opm")["rows"] == 1


def test_a_format_without_covariances_takes_the_states_of_a_file_with_impossible_ones(
    data, summary, refusal
):
    sample = data / "other_tools" / "stk_cov.e"
    assert "not positive semidefinite" in refusal("convert", sample, "a.oem")
    assert any("are left out" in note for note in summary("convert", sample, "a.bsp")["warnings"])


@pytest.mark.parametrize("form", [".2e", ".5e", ".6f", ".9f"])
def test_a_covariance_that_only_rounding_made_indefinite_is_accepted(read, tmp_path, form):
    rng, indefinite = np.random.default_rng(5), 0
    for _ in range(15):
        root = rng.normal(size=(6, 3)) * np.repeat([1.0, 1e-3], 3)[:, None]
        printed = np.vectorize(lambda term: float(format(term, form)))(root @ root.T)
        indefinite += np.linalg.eigvalsh(printed)[0] < 0.0
        for frame in ("EME2000", "RTN", "ITRF2000"):
            found = read(opm(printed[LOWER(6)], frame))
            perilune.write_state(STATE, tmp_path / "b.opm", covariance=found)
            variance = np.trace(repaired(found, "a", [])[:3, :3])
            assert variance == pytest.approx(np.trace(printed[:3, :3]), rel=0.02)
    assert indefinite > 10


def test_short_numbers_are_no_excuse():
    assert covariance_fault(np.array([[1.0, 2.0], [2.0, 1.0]]))
    assert covariance_fault(np.array([[0.0, 1.0], [1.0, 4.0]]))
    assert covariance_fault(np.array([[1.000001, 1.1], [1.1, 1.0]]))


def test_an_impossible_covariance_is_not_written(tmp_path):
    for matrix, cause in ((-SOUND, "not positive semidefinite"), (np.triu(SOUND), "not symmetric")):
        with pytest.raises(InputError, match=cause):
            perilune.write_state(STATE, tmp_path / "a.opm", covariance=matrix)
    assert not (tmp_path / "a.opm").exists()


def test_a_cdm_is_judged_in_its_own_axes(data, tmp_path, refusal):
    text = (data / "ccsds" / "cdm" / "CDMExample1.txt").read_text()
    (tmp_path / "a.cdm").write_text(re.sub(r"(CN_N\s*=\s*)\S+", r"\g<1>-0.001", text, count=1))
    assert "a variance is negative" in refusal("screen", "--cdm", "a.cdm", "--hard-body-m", "10")
