"""Maneuvers in the frames that states can have, and how a file's maneuvers are counted."""

import erfa
import numpy as np
import pytest
from orekit_oracle import earth_frames

from perilune import Epoch, InputError, State
from perilune.environment.ephemeris import load_ephemeris
from perilune.formats.files import open_source
from perilune.formats.source import Stated
from perilune.notices import collecting
from perilune.propagation.burn import maneuver_count
from perilune.studies.trajectories.convert import run_conversion
from perilune.studies.trajectories.inspect import run_inspection
from perilune.studies.trajectories.propagate import run_propagation
from perilune.studies.trajectories.settings import (
    ConvertSettings,
    InspectSettings,
    PropagateSettings,
)

START, IGNITION = "2024-07-09T03:00:00", "2024-07-09T03:10:00"
IGNITION_S = Epoch.parse(f"{IGNITION} UTC").tdb_s
DV_M_S = np.array([50.0, 30.0, 40.0])


def opm(frame, seconds=0, own="EME2000", center="EARTH", more=""):
    return (
        f"CCSDS_OPM_VERS = 2.0\nOBJECT_NAME = A\nCENTER_NAME = {center}\nREF_FRAME = {own}\n{more}"
        f"TIME_SYSTEM = UTC\nEPOCH = {START}\nX = 20000\nY = 0\nZ = 0\nX_DOT = 0\nY_DOT = 3\nZ_DOT = 2\n"
        f"MASS = 500\nMAN_EPOCH_IGNITION = {IGNITION}\nMAN_DURATION = {seconds}\nMAN_DELTA_MASS = -0.001\n"
        f"MAN_REF_FRAME = {frame}\nMAN_DV_1 = 0.05\nMAN_DV_2 = 0.03\nMAN_DV_3 = 0.04\n"
    )


def ocm(frame, seconds=0, own="EME2000", center="EARTH", more="", rows=None):
    kind, vector = ("ACC", DV_M_S / seconds) if seconds else ("DV", DV_M_S)
    rows = rows or f"600 {seconds} 0 {' '.join(map(str, vector / 1e3))}"
    return (
        f"CCSDS_OCM_VERS = 3.0\nMETA_START\nTIME_SYSTEM = UTC\nEPOCH_TZERO = {START}\nMETA_STOP\n"
        f"TRAJ_START\nCENTER_NAME = {center}\nTRAJ_REF_FRAME = {own}\n0 20000 0 0 0 3 2\nTRAJ_STOP\n"
        f"PHYS_START\nWET_MASS = 500\nPHYS_STOP\nMAN_START\nMAN_ID = A\nMAN_REF_FRAME = {frame}\n{more}"
        f"MAN_COMPOSITION = TIME_RELATIVE,MAN_DURA,DELTA_MASS,{kind}_X,{kind}_Y,{kind}_Z\n{rows}\nMAN_STOP\n"
    )


@pytest.fixture
def read(tmp_path):
    def burns(text, **stated):
        (tmp_path / "a").write_text(text)
        with collecting() as burns.notes:
            source = open_source(tmp_path / "a", stated=Stated(**stated))
            return source.resolve(load_ephemeris()).burns

    return burns


def total_m_s(burns):
    return np.sum([burn.dv_m_s for burn in burns], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0, 3000])
@pytest.mark.parametrize(
    ("frame", "theirs", "inertial"),
    [
        ("ITRF2020", "ITRF", "GCRF"),
        ("TOD", "TOD/1996", "EME2000"),
        ("MOD", "MOD/1996", "EME2000"),
        ("TEME", "TEME", "EME2000"),
    ],
)
def test_a_maneuver_is_rotated_as_orekit_does(orekit, read, frame, theirs, inertial, seconds):
    times = IGNITION_S + seconds * (np.arange(200) + 0.5) / 200
    given = [[*DV_M_S.tolist(), 0.0, 0.0, 0.0]] * len(times)
    rotated = np.array(orekit(earth_frames.converted, given, times.tolist(), theirs, inertial))
    for form in (opm, ocm):
        burns = read(form(frame, seconds))
        assert total_m_s(burns) == pytest.approx(rotated[:, :3].mean(axis=0), abs=2e-5)
        assert maneuver_count(burns) == 1


@pytest.mark.parametrize("form", [opm, ocm])
@pytest.mark.parametrize("frame", ["teme", "tod", "itrf", "moon-me", "moon-pa", "ecliptic"])
def test_a_maneuver_follows_the_override_into_a_converted_file(tmp_path, read, form, frame):
    (tmp_path / "old").write_text(form("EME2000", center="MOON"))
    new = tmp_path / "new.opm"
    run_conversion(ConvertSettings(file=tmp_path / "old", to=new, input_frame=frame))
    if frame == "ecliptic":
        expected = erfa.ecm06(2451545.0, 0.0).T @ DV_M_S
    else:
        arrow = State(Epoch(IGNITION_S), [*DV_M_S, 0, 0, 0], "moon", frame)
        expected = arrow.to(frame="j2000").position_km
    assert total_m_s(read(new.read_text())) == pytest.approx(expected, abs=1e-4)


def test_axes_of_an_epoch_are_held_there_unless_they_are_overridden(read):
    date = "2000-01-01T12:00:00"
    for text in (
        opm("MOD", own="MOD", more=f"REF_FRAME_EPOCH = {date}\n"),
        ocm("MOD", own="MOD", more=f"MAN_FRAME_EPOCH = {date}\n"),
    ):
        assert total_m_s(read(text)) == pytest.approx(DV_M_S, abs=1e-6)
        assert total_m_s(read(text, frame="mod")) == pytest.approx(total_m_s(read(opm("MOD"))))


def test_tod_about_the_moon_is_ambiguous_and_the_advice_works(read):
    with pytest.raises(InputError, match="write TOD_EARTH"):
        read(opm("TOD", center="MOON"))
    assert not read(ocm("TOD", center="MOON"))
    assert "write TOD_EARTH" in read.notes[0]
    assert read(opm("TOD_EARTH", center="MOON")) == read(opm("TOD"))


@pytest.mark.parametrize(
    ("text", "applied", "stated"),
    [
        (opm("ITRF", 300), 1, 1),
        (ocm("NTW_ROTATING", 1, rows="-300 600 -12 8e-5 3e-5 0"), 1, 1),
        (ocm("ICRF", 1, rows="0 60 -3 8e-5 0 0\n60 60 -3 0 8e-5 0\n9000 600 -12 8e-5 0 0"), 1, 2),
    ],
    ids=["turning", "under way", "profile"],
)
def test_the_parts_of_a_maneuver_count_once(tmp_path, text, applied, stated):
    (old := tmp_path / "old").write_text(text)
    result = run_propagation(PropagateSettings(from_file=old, days=0.02, degree=0))
    assert result.summary["burns"] == applied
    outside = [
        int(note.split()[0]) for note in result.warnings if "outside the propagated span" in note
    ]
    assert outside == ([stated - applied] if stated > applied else [])
    run_conversion(ConvertSettings(file=old, to=(new := tmp_path / "new.ocm")))
    for file in (old, new):
        assert run_inspection(InspectSettings(file=file)).summary["maneuvers"] == stated
