"""Conjunction messages whose 2D integral does not hold."""

import math

import numpy as np
import pytest
import spiceypy
from scipy import stats

import perilune
from perilune import Epoch, ScreenSettings, State
from perilune.environment.constants import GM_EARTH_KM3_S2

AXES = ("R", "T", "N", "RDOT", "TDOT", "NDOT")


def screened(path, epoch, center, objects, radius_m, areas=(0, 0)):
    """Each object is its state in km, and its covariance in metres along R, T and N."""
    lines = ["CCSDS_CDM_VERS = 1.0", f"TCA = {epoch.iso('UTC', 6).removesuffix(' UTC')}"]
    for number, (state, covariance) in enumerate(objects, start=1):
        lines += [f"OBJECT = OBJECT{number}", f"ORBIT_CENTER = {center}", "REF_FRAME = EME2000"]
        lines.append(f"CR_AREA_OVER_MASS = {areas[number - 1]}")
        lines += [
            f"{key} = {value:.12f}"
            for key, value in zip(("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"), state, strict=True)
        ]
        lines += [
            f"C{AXES[i]}_{AXES[j]} = {covariance[i, j]:.15e}"
            for i in range(6)
            for j in range(i + 1)
        ]
    path.write_text("\n".join(lines) + "\n")
    return perilune.screen(ScreenSettings(cdm=path, hard_body_m=radius_m))


@pytest.mark.parametrize("faster", [1.0, 1.05])
def test_a_timing_error_moves_the_object_along_its_orbit(tmp_path, faster):
    """Orbits that cross at 10° at perigee. The second passes 2.5 s late, with a σ of 0.6 s in timing.

    At equal speeds the two paths bend alike, and the 2D integral is right by symmetry.
    """
    radius, late_s, sigma_s, angle = 7000.0, 2.5, 0.6, math.radians(10)
    speed = math.sqrt(GM_EARTH_KM3_S2 / radius)
    first = speed * np.array([0, 1, 0])
    second = faster * speed * np.array([0, math.cos(angle), math.sin(angle)])
    closing = second - first
    closest_s = late_s * (second @ closing) / (closing @ closing)
    one, other = (
        spiceypy.prop2b(GM_EARTH_KM3_S2, np.append([radius, 0, 0], velocity), seconds)
        for velocity, seconds in ((first, closest_s), (second, closest_s - late_s))
    )
    distance = np.linalg.norm(other[:3])
    up, along = np.array([other[:3] @ other[3:], np.linalg.norm(np.cross(other[:3], other[3:]))])
    timing = np.array([up, along, 0, -GM_EARTH_KM3_S2 / distance, 0, 0]) / distance * sigma_s * 1e3
    ours = one, np.diag([1e-2] * 3 + [1e-8] * 3)
    theirs = other, np.diag([64, 0, 1e-2, 1e-8, 1e-8, 1e-8]) + np.outer(timing, timing)
    result = screened(tmp_path / "a.cdm", Epoch.parse("2026-03-01"), "EARTH", [ours, theirs], 20)

    # At the node the miss is the radial error, and the lateness times the speed across the paths.
    radial_m = np.linspace(-20, 20, 4001)
    across_m_s = 1e3 * np.linalg.norm(np.cross(first, second)) / np.linalg.norm(closing)
    window_s = np.sqrt(20**2 - radial_m**2) / across_m_s
    in_time = stats.norm.sf((late_s - window_s) / sigma_s) - stats.norm.sf(
        (late_s + window_s) / sigma_s
    )
    expected = np.trapezoid(stats.norm.pdf(radial_m, scale=8) * in_time, radial_m)
    assert result.summary["collision_probability"] == pytest.approx(expected, rel=0.1)
    if faster == 1.0:
        assert result.summary["probability_2d"] == pytest.approx(expected, rel=1e-3)
        assert not result.warnings
    else:
        assert result.summary["probability_2d"] < expected / 3 and "far off" in result.warnings[0]


def test_an_encounter_at_perilune_is_the_same_about_either_centre(short_baseline, tmp_path):
    epoch = Epoch(round(short_baseline.perilunes.tdb_s[3], 3))
    ours = short_baseline.trajectory.state_at(epoch)
    theirs = State(epoch, ours.vector + np.array([0.1, 0, 0, 0, 1e-3, 0]))
    errors = np.diag([1e6] * 3 + [1e-4] * 3)
    moon, earth = (
        screened(
            tmp_path / "a.cdm",
            epoch,
            center.upper(),
            [(state.to(center=center).vector, errors) for state in (ours, theirs)],
            50,
        )
        for center in ("moon", "earth")
    )
    assert "far off" in moon.warnings[0] and "far off" in earth.warnings[0]
    assert earth.summary["method"] == moon.summary["method"] == "monte-carlo"
    assert earth.summary["collision_probability"] == pytest.approx(
        moon.summary["collision_probability"], rel=0.1
    )


def test_sunlight_can_bring_two_slow_objects_together(short_baseline, tmp_path):
    meeting = short_baseline.trajectory.state_at(
        Epoch(round(short_baseline.perilunes.tdb_s[3]) + 3e5)
    )
    epoch, errors = meeting.epoch.plus(days=-1.25), np.diag([900] * 3 + [1e-8] * 3)
    paths = [
        perilune.propagate(meeting, -1.25, perilune.EphemerisModel(cr_area_mass_m2_kg=area))
        for area in (0.006, 0.1)
    ]
    objects = [(path.state_at(epoch).vector, errors) for path in paths]
    found = screened(tmp_path / "a.cdm", epoch, "MOON", objects, 200, (0.006, 0.1)).summary
    assert found["collision_probability"] > 0.9 and found["closest_km"] < 0.01
