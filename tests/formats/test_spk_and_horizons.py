import numpy as np
import pytest

import perilune
from perilune import Epoch, InputError, MaintainSettings


def write_kernel(spice, path, trajectory, pieces, frame="J2000"):
    """Lagrange segments about the Earth, as other tools write them. A piece is (body, start, stop)."""
    handle = spice.spkopn(str(path), "test", 0)
    turn = np.kron(np.eye(2), spice.pxform("J2000", frame, 0.0))
    for body, start, stop in pieces:
        grid = trajectory.times(2)
        times = np.concatenate([[start], grid[(grid > start + 1) & (grid < stop - 1)], [stop]])
        states = trajectory.states(times, "earth") @ turn.T
        spice.spkw09(handle, body, 399, frame, start, stop, "piece", 9, len(times), states, times)
    spice.spkcls(handle)


@pytest.mark.parametrize("frame", ["J2000", "ECLIPJ2000"])
def test_a_foreign_kernel_in_overlapping_segments(spice, short_baseline, tmp_path, frame):
    path = short_baseline.trajectory
    t = path.start.tdb_s + 1e6 * np.arange(6)
    pieces = [(-5, t[2], t[5]), (-5, t[0], t[2]), (-9, t[0], t[1]), (-5, t[3], t[4])]
    write_kernel(spice, tmp_path / "a.bsp", path, pieces, frame)
    found = perilune.read_trajectory(tmp_path / "a.bsp", body=-5)
    assert (found.start.tdb_s, found.stop.tdb_s, len(found.segments)) == (t[0], t[5], 4)
    assert found.perilunes.tdb_s == pytest.approx(short_baseline.perilunes.tdb_s[:9], abs=0.01)
    with pytest.raises(InputError, match=r"several bodies; choose with --body .* from: -9, -5"):
        perilune.read_trajectory(tmp_path / "a.bsp")
    with pytest.raises(InputError, match="no body -6"):
        perilune.read_trajectory(tmp_path / "a.bsp", body=-6)


def test_a_gap_or_a_cut_in_a_kernel_is_refused(spice, short_baseline, tmp_path):
    t = short_baseline.trajectory.start.tdb_s + 1e6 * np.arange(4)
    write_kernel(
        spice, tmp_path / "a.bsp", short_baseline.trajectory, [(-5, t[0], t[1]), (-5, t[2], t[3])]
    )
    with pytest.raises(InputError, match="segment 2: there is a gap in coverage"):
        perilune.read_trajectory(tmp_path / "a.bsp")
    for size in (100, 1500, 20_000):
        (tmp_path / "cut.bsp").write_bytes((tmp_path / "a.bsp").read_bytes()[:size])
        with pytest.raises(InputError, match="cut short"):
            perilune.read_trajectory(tmp_path / "cut.bsp")


def test_reading_leaves_no_kernel_loaded_or_open(spice, short_baseline, tmp_path):
    perilune.write_trajectory(short_baseline.trajectory, tmp_path / "a.bsp")
    before = spice.ktotal("ALL")
    perilune.read_state(tmp_path / "a.bsp")
    assert spice.ktotal("ALL") == before
    spice.dafcls(spice.dafopw(str(tmp_path / "a.bsp")))  # SPICE refuses this for an open file


@pytest.mark.parametrize("ending", ["bsp", "oem"])
def test_maintenance_costs_the_same_on_an_exported_baseline(short_baseline, tmp_path, ending):
    perilune.write_trajectory(short_baseline.trajectory, tmp_path / f"b.{ending}", center="earth")
    settings = MaintainSettings(trials=16, revs=14)
    native = perilune.maintain(settings, baseline=short_baseline).summary["total_dv_m_s"]
    exported = perilune.maintain(settings.changed(baseline=tmp_path / f"b.{ending}")).summary[
        "total_dv_m_s"
    ]
    assert exported["mean"] == pytest.approx(native["mean"], rel=0.02)


def test_a_reference_with_tiny_burns_in_it_can_be_followed(short_baseline, tmp_path):
    """NASA's Gateway kernel is such a one: about the Earth, with millimetres per second at apolune."""
    calm = MaintainSettings(
        trials=1, revs=14, min_burn_cm_s=0, vx_tolerance_m_s=0.01, desaturation_cm_s=0.3
    )
    flown = perilune.maintain(calm, baseline=short_baseline)
    flown.exports["trial-0.oem"](tmp_path / "flown.oem")
    reference = perilune.read_trajectory(tmp_path / "flown.oem")
    perilune.write_trajectory(reference, tmp_path / "gateway.bsp", center="earth", body=-60000)
    result = perilune.maintain(
        MaintainSettings(trials=8, revs=5, baseline=tmp_path / "gateway.bsp")
    )
    assert len(reference.segments) > 20
    assert (result.summary["lost_trials"], result.summary["targeting_failures"]) == (0, 0)
    assert result.summary["total_dv_m_s"]["max"] < 0.3


HEADER = """*******************************************************************************
Ephemeris / API_USER Sun Mar  1 00:00:00 2026 Pasadena, USA      / Horizons
*******************************************************************************
Target body name: Probe (spacecraft) (-999)       {{source: probe}}
Center body name: Moon (301)                      {{source: DE441}}
Center-site name: BODY CENTER
*******************************************************************************
Center geodetic : 0.0, 0.0, 0.0                   {{E-lon(deg),Lat(deg),Alt(km)}}
Output units    : {units}
Output type     : GEOMETRIC cartesian states
Reference frame : {frame}
*******************************************************************************
JDTDB, Calendar Date (TDB), X, Y, Z, VX, VY, VZ, LT, RG, RR,
*******************************************************************************
$$SOE
"""
DATE = "A.D. 2026-Jan-01 00:00:00.0000"
LAYOUTS = {
    "labelled": "{:.9f} = "
    + DATE
    + " TDB \n X ={: .15E} Y ={: .15E} Z ={: .15E}\n VX={: .15E} VY={: .15E} VZ={: .15E}\n LT= 1.0E-01 RG= 3.0E+04 RR=-1.0E-01\n",
    "bare": "{:.9f} = "
    + DATE
    + " TDB \n {: .15E} {: .15E} {: .15E}\n {: .15E} {: .15E} {: .15E}\n",
    "csv": "{:.9f}, " + DATE + "," + "{: .15E}," * 6 + " 1.0E-01, 3.0E+04,-1.0E-01,\n",
}


def horizons_text(spice, path, layout="csv", units="KM-S", frame="ICRF"):
    times = Epoch.parse("2026-01-01 TDB").tdb_s + 600.0 * np.arange(20)
    turn = spice.pxform("J2000", "ECLIPJ2000" if "Ecliptic" in frame else "J2000", 0.0)
    scale = np.repeat([1, 1] if units == "KM-S" else [149597870.7, 149597870.7 / 86400], 3)
    states = path.states(times) @ np.kron(np.eye(2), turn).T / scale
    rows = [
        LAYOUTS[layout].format(2451545 + t / 86400, *s) for t, s in zip(times, states, strict=True)
    ]
    return HEADER.format(units=units, frame=frame) + "".join(rows) + "$$EOE\n***\n Ecliptic, AU-D\n"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("units", "frame"), [("KM-S", "ICRF"), ("AU-D", "Ecliptic of J2000.0")])
def test_horizons_tables(spice, short_baseline, tmp_path, layout, units, frame):
    (tmp_path / "h.txt").write_text(
        horizons_text(spice, short_baseline.trajectory, layout, units, frame)
    )
    found = perilune.read_trajectory(tmp_path / "h.txt")
    assert found.states(found.times(3)) == pytest.approx(
        short_baseline.trajectory.states(found.times(3)), abs=1e-6
    )


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda t: t[: t.index("$$EOE")], r"no \$\$EOE"),
        (lambda t: t.replace("Moon (301)", "Mars (499)"), "line 5: the centre 499"),
        (lambda t: t.replace("ICRF", "FK4/B1950"), "line 11: the frame FK4"),
        (lambda t: t.replace("GEOMETRIC", "LT CORRECTED"), "line 10: .*light time"),
        (lambda t: t.replace("BODY CENTER", "Apollo 11"), "line 6: .*site"),
        (lambda t: t.replace("VX, VY, VZ,", ""), "no velocities"),
    ],
)
def test_horizons_refusals(spice, short_baseline, tmp_path, damage, cause):
    (tmp_path / "h.txt").write_text(damage(horizons_text(spice, short_baseline.trajectory)))
    with pytest.raises(InputError, match=cause):
        perilune.read_trajectory(tmp_path / "h.txt")
