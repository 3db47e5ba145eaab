"""One trajectory, as each tool writes it."""

import bz2
import gzip
import json
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import BarycentricInterpolator

import perilune
from perilune import Burn, Epoch, InputError, State
from perilune.environment.ephemeris import load_ephemeris
from perilune.environment.gravity import load_gravity
from perilune.formats.files import open_source

START = State("2026-03-01 TDB", [-15000, 25000, -58000, -0.04, -0.05, 0.14])
SECONDS = 600.0 * np.arange(6)
AU = np.repeat([149597870.7, 149597870.7 / 86400], 3)


@pytest.fixture(scope="module")
def states():
    return perilune.propagate(START, 0.04).states(START.epoch.tdb_s + SECONDS)


def rows(times, states, between=" "):
    return "".join(
        between.join([t, *map(repr, s.tolist())]) + "\n" for t, s in zip(times, states, strict=True)
    )


DATES = [f"2026-03-01T00:{int(s // 60):02d}:00" for s in SECONDS]
JD = [f"{2461100.5 + s / 86400:.9f}" for s in SECONDS]
ELAPSED = list(map(str, SECONDS))


def oem(states, system="TDB", center="MOON", name="PROBE"):
    return (
        f"CCSDS_OEM_VERS = 2.0\nMETA_START\nOBJECT_NAME = {name}\nCENTER_NAME = {center}\nREF_FRAME = ICRF\n"
        f"TIME_SYSTEM = {system}\nSTART_TIME = {DATES[0]}\nUSEABLE_START_TIME =\nSTOP_TIME = {DATES[-1]}\n"
        f"INTERPOLATION =\nMETA_STOP\n{rows(DATES, states)}"
    )


def horizons(states, part=slice(None), note=""):
    head = "Target body name: Probe (-9)\nCenter body name: Moon (301)\nOutput units : KM-S\nReference frame : ICRF\n"
    times = [
        f"{jd} = A.D. 2026-Mar-01 {date[11:]}.0000 TDB {note}\n"
        for jd, date in zip(JD, DATES, strict=True)
    ]
    return f"{head}JDTDB\n X Y Z\n VX VY VZ\n$$SOE\n{rows(times[part], states[part])}$$EOE\n"


def stk(states, keys="CentralBody Moon\nCoordinateSystem ICRF\n"):
    epoch = f"28 Feb 2026 {START.epoch.iso('UTC', 6)[11:-4]}"
    return (
        f"stk.v.11.0\nBEGIN Ephemeris\nNumberOfEphemerisPoints 6\nScenarioEpoch {epoch}\n{keys}"
        f"EphemerisTimePosVel\n{rows(ELAPSED, states * 1e3)}END Ephemeris\n"
    )


def ocm(states):
    return (
        f"CCSDS_OCM_VERS = 3.0\nMETA_START\nTIME_SYSTEM = TDB\nEPOCH_TZERO = {DATES[0]}\nMETA_STOP\nTRAJ_START\n"
        f"CENTER_NAME = MOON\nTRAJ_UNITS = [km,km,km,km/s,km/s,km/s]\n{rows(ELAPSED[:3] + DATES[3:], states)}TRAJ_STOP\n"
    )


def ocm_xml(states):
    lines = "".join(f"<trajLine>{row}</trajLine>" for row in rows(ELAPSED, states).splitlines())
    return (
        f"<ndm><ocm><metadata><TIME_SYSTEM>TDB</TIME_SYSTEM><EPOCH_TZERO>{DATES[0]}</EPOCH_TZERO></metadata>"
        f"<traj><CENTER_NAME>MOON</CENTER_NAME><INTERPOLATION/>{lines}</traj></ocm></ndm>"
    )


def gmat(states, system="LunaMJ2000Eq"):
    head = (
        "Sat.TDBGregorian   "
        + "   ".join(f"Sat.{system}.{c}" for c in ("X", "Y", "Z", "VX", "VY", "VZ"))
        + "\n"
    )
    lines = rows([f"01 Mar 2026 {date[11:]}.000" for date in DATES], states, "    ").splitlines(
        True
    )
    return head + "".join(lines[:3]) + head + "".join(lines[3:])


def astroquery(states):
    times = [
        f"Probe (-9),{jd},A.D. 2026-Mar-01 {date[11:]}.0000"
        for jd, date in zip(JD, DATES, strict=True)
    ]
    return "targetname,datetime_jd,datetime_str,x,y,z,vx,vy,vz\n" + rows(times, states / AU, ",")


def our_csv(states, seconds):
    times = [
        f"{date}.000 TDB,moon,j2000,{second}" for date, second in zip(DATES, seconds, strict=True)
    ]
    return "epoch,center,frame,tdb_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s\n" + rows(
        times, states, ","
    )


MOON = {"center": "moon", "frame": "j2000"}
WAYS = {
    "empty values": (oem, {}),
    "gzip": (lambda s: gzip.compress(oem(s).encode()), {}),
    "bzip2": (lambda s: bz2.compress(oem(s).encode("utf-16")), {}),
    "xz": (lambda s: lzma.compress(stk(s).encode()), {}),
    "del_T": (lambda s: horizons(s, note="[del_T=     69.184095 s]"), {}),
    "api": (lambda s: json.dumps({"signature": {}, "result": horizons(s)}), {}),
    "two tables": (lambda s: horizons(s, slice(3)) + horizons(s, slice(3, 6)), {}),
    "stk": (stk, {}),
    "bare stk": (lambda s: stk(s, ""), MOON),
    "ocm": (ocm, {}),
    "ocm in an ndm": (ocm_xml, {}),
    "gmat": (gmat, {}),
    "gmat with its own system": (lambda s: gmat(s, "Mine"), MOON),
    "astroquery": (astroquery, MOON),
    "a script's": (
        lambda s: "time;x;y;z;vx;vy;vz\n" + rows(DATES, s * 1e3, ";"),
        MOON | {"units": "m", "time_scale": "TDB"},
    ),
    "rounded seconds": (
        lambda s: our_csv(s, [f"{START.epoch.tdb_s + t:.5e}" for t in SECONDS]),
        {},
    ),
}


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("way", WAYS)
def test_each_gives_the_same_rows_and_nothing_is_guessed(states, tmp_path, way):
    write, stated = WAYS[way]
    found = perilune.read_trajectory(saved(tmp_path / "a", write(states)), **stated)
    assert found.states(START.epoch.tdb_s + SECONDS) == pytest.approx(states, abs=1e-6)
    for name in stated:
        with pytest.raises(InputError, match=f"does not state .* --input-{name.replace('_', '-')}"):
            perilune.read_trajectory(
                tmp_path / "a", **{k: v for k, v in stated.items() if k != name}
            )


def test_a_zip_holds_one_file(states, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("folder/a.oem", oem(states))
    assert perilune.read_state(tmp_path / "a.zip").vector == pytest.approx(states[0])
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("b.oem", oem(states))
    with pytest.raises(InputError, match="holds 2 files"):
        perilune.read_state(tmp_path / "a.zip")


@pytest.mark.parametrize(
    ("system", "seconds"), [("GPS", 51.185), ("TCB", -24.0547), ("TCG", -1.0799), ("UT1", 69.12)]
)
def test_other_time_systems(states, tmp_path, system, seconds):
    found = perilune.read_state(saved(tmp_path / "a", oem(states, system)))
    assert found.epoch.seconds_since(START.epoch) == pytest.approx(
        seconds, abs=0.1 if system == "UT1" else 2e-3
    )


@pytest.mark.parametrize(("center", "body"), [("EMB", 3), ("SOLAR SYSTEM BARYCENTER", 0)])
def test_other_centres_against_spice(spice, states, tmp_path, center, body):
    moon = np.array([spice.spkgeo(301, START.epoch.tdb_s + t, "J2000", body)[0] for t in SECONDS])
    found = perilune.read_trajectory(saved(tmp_path / "a", oem(states + moon, center=center)))
    assert found.states(START.epoch.tdb_s + SECONDS) == pytest.approx(states, abs=1e-3)


def test_several_objects_are_named_and_all_are_screened(states, tmp_path, summary, refusal):
    saved(
        tmp_path / "a.oem",
        oem(states + 500 * np.eye(6)[0], name="FAR") + oem(states + np.eye(6)[0], name="NEAR"),
    )
    saved(tmp_path / "ours.oem", oem(states))
    assert "several objects" in refusal("avoid", "--from", "ours.oem", "--debris", "a.oem")
    found = summary("inspect", "a.oem")
    assert [each["object"] for each in found["objects"]] == [
        "FAR",
        "NEAR",
    ] and "first is used" in found["warnings"][0]
    assert summary("inspect", "a.oem", "--body", 2)["object"] == "NEAR"
    assert (
        summary("screen", "--from", "ours.oem", "--debris", "a.oem")["ranking"][0]["object"]
        == "NEAR"
    )


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (
            lambda s: our_csv(s, START.epoch.tdb_s + SECONDS + 69),
            "two columns give epochs that are 69 s apart",
        ),
        (lambda s: horizons(s, slice(2)) + horizons(s, slice(4, 6)), "gap in coverage"),
        (
            lambda s: horizons(s).replace(
                "Output units", "Output units : x\nOutput type : osculating elements\n"
            ),
            "table of elements",
        ),
        (lambda s: '{"error": "No ephemeris for target"}', "error from Horizons.*No ephemeris"),
        (lambda s: stk(s).replace("PosVel", "Pos"), "of the kind EphemerisTimePos;"),
        (lambda s: stk(s).replace("Points 6", "Points 7"), "only 6 states follow"),
        (lambda s: stk(s).replace("ICRF", "Inertial"), "the frame INERTIAL is not supported"),
        (
            lambda s: ocm(s).replace("CENTER_NAME", "TRAJ_TYPE = KEPLERIAN\nCENTER_NAME"),
            "KEPLERIAN is not supported",
        ),
        (lambda s: stk(s).replace("\n1800.0", "\nBurn\n1800.0"), "numbers follow this line"),
        (lambda s: gmat(s) + gmat(s).replace("TDB", "TAI"), "line 9"),
        (
            lambda s: (
                "epoch_tdb,x_km,y_km,z_km,vx,vy,vz,center,frame\n"
                + rows([f"{d}Z" for d in DATES], s, ",").replace("\n", ",moon,j2000\n")
            ),
            "mixes the time scales",
        ),
        (lambda s: oem(s * [1, 1, 1, 0, 0, 0]), "the velocities are zero"),
        (lambda s: "CCSDS_OMM_VERS = 2.0\n", "is an OMM"),
        (lambda s: f"1 25544U {'0' * 60}\n2 25544 {'0' * 60}\n", "two-line element set"),
        (lambda s: "#cP2026  3  1  0  0  0.0\n", "SP3"),
        (lambda s: gzip.compress(oem(s).encode())[:-30], "cannot be decompressed"),
    ],
)
def test_refusals_name_the_cause(states, tmp_path, write, cause):
    with pytest.raises(InputError, match=cause):
        perilune.read_trajectory(saved(tmp_path / "a", write(states)))


@pytest.mark.parametrize("frame", ["TNW", "RTN", "VNC", "MOON_ME", "ITRF2000", "TOD"])
def test_a_covariance_s_first_axis(tmp_path, frame):
    perilune.write_state(START, tmp_path / "a.opm", covariance=np.diag([4.0, 0, 0, 0, 0, 0]))
    text = (tmp_path / "a.opm").read_text().replace("CX_X", f"COV_REF_FRAME = {frame}\nCX_X")
    (found,) = open_source(saved(tmp_path / "a.opm", text)).resolve(load_ephemeris()).covariances()
    days = START.epoch.julian_date("UTC") - 2451545
    angle = 2 * np.pi * (0.7790572732640 + 1.00273781191135448 * days)
    axis = {
        "RTN": START.position_km,
        "MOON_ME": State(START.epoch, [1, 0, 0, 0, 0, 0], frame="moon-me")
        .to(frame="j2000")
        .position_km,
        "ITRF2000": np.array([np.cos(angle), np.sin(angle), 0]),
        "TOD": np.array([1, -0.0058, -0.0025]),
    }.get(frame, START.velocity_km_s)
    assert axis @ found.matrix[:3, :3] @ axis / (axis @ axis) == pytest.approx(4, rel=1e-4)


def test_the_real_samples(data, summary):
    folder = data / "other_tools"
    for name in ("stk_cov.e", "test_v12.e", "MoonTransfer.bsp"):
        assert summary("inspect", folder / name)["usable"]
    first = open_source(folder / "stk_cov.e").resolve(load_ephemeris())
    assert first.state.epoch.iso() == "2020-06-01T12:00:00.000 UTC"
    with pytest.raises(InputError, match="not positive semidefinite"):
        first.covariances()  # the sample's terms just count from 1 to 21
    assert "EFG is not supported" in summary("inspect", folder / "OCMExample2.txt")["warnings"][-1]
    older, ours = load_gravity(20, folder / "LP165P_head.cof"), load_gravity(20)
    assert older.sine[2, 1] == -7.57518292083e-10 and older.radius_km == 1738
    assert np.abs(older.cosine - ours.cosine).max() < 1e-6


@pytest.fixture
def maneuvered(tmp_path):
    start = State(START.epoch, [5000, 0, 0, 0, 0, 1.2])
    path = perilune.propagate(start, 1, burns=[Burn(start.epoch.plus(days=0.4), (5, 0, 0))])
    perilune.write_trajectory(path, tmp_path / "a.oem")
    return path


@pytest.mark.parametrize(
    "words",
    [
        ("b.e", "--center", "earth"),
        ("b.e", "--frame", "moon-me"),
        ("b.oem", "--frame", "moon-pa", "--step-s", 120),
        ("b.bsp", "--center", "barycenter"),
        ("b.csv", "--frame", "earth-moon-rotating"),
    ],
)
def test_a_converted_file_is_the_same_flight(maneuvered, summary, words):
    found, again = summary("convert", "a.oem", *words), perilune.read_trajectory(words[0])
    times = maneuvered.times(3)[1:-1] + 0.01
    assert again.states(times) == pytest.approx(maneuvered.states(times), abs=1e-4)
    assert (
        found["max_error_km"] < 1e-4
        and len(again.segments) == 2
        and not Path("perilune-runs").exists()
    )


def test_czml_is_metres_about_the_earth_in_utc(maneuvered, summary):
    summary("convert", "a.oem", "a.czml")
    coast = json.loads(Path("a.czml").read_text())[1]["position"][1]
    table = np.reshape(coast["cartesian"], (-1, 4))[:8]
    seconds = table[3:5, 0].mean()
    place = BarycentricInterpolator(table[:, 0], table[:, 1:])(seconds)
    assert place / 1e3 == pytest.approx(
        maneuvered.states(Epoch.parse(coast["epoch"]).tdb_s + seconds, "earth")[:3], abs=0.01
    )


def test_convert_loses_nothing(maneuvered, refusal):
    before = Path("a.oem").read_bytes()
    assert "is the input file" in refusal("convert", "a.oem", "a.oem")
    assert "SPK cannot hold the frame" in refusal("convert", "a.oem", "b.bsp", "--frame", "moon-me")
    assert Path("a.oem").read_bytes() == before and not Path("b.bsp").exists()
