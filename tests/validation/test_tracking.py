"""Measurements and fits, against tracking made with Orekit and against flown trajectories."""

import numpy as np
import pytest

import perilune
from perilune.estimation.observations import NAMES, UNITS, MeasurementModel
from perilune.estimation.settings import Conventions
from perilune.estimation.stations import known_stations
from perilune.estimation.tracking_files import TrackingData


@pytest.fixture(scope="module")
def truth(data):
    return perilune.read_trajectory(data / "tracking" / "truth.oem")


def residuals(data, truth, name, **rules):
    conventions = Conventions(**rules)
    found = TrackingData(known_stations(data / "tracking" / "stations.csv"), conventions)
    rows = found.read([data / "tracking" / name])
    seen = MeasurementModel(rows, found.stations, conventions, truth.ephemeris)(truth.states)
    apart = rows.residuals(seen.values)
    return {NAMES[kind]: apart[rows.kind == kind] / UNITS[kind][1] for kind in set(rows.kind)}


def fitted(data, name, **settings):
    folder = data / "tracking"
    files = {
        "tracking": folder / name,
        "guess": folder / "guess.opm",
        "stations": folder / "stations.csv",
    }
    return perilune.fit(perilune.FitSettings(degree=0, **files, **settings))


def error_km(summary, truth):
    apart = summary["final_state"] - truth.state_at(summary["final_epoch"]).vector
    return np.linalg.norm(apart[:3])


@pytest.mark.parametrize(
    ("name", "rate"),
    [("noiseless.tdm", "line-of-sight"), ("variants/noiseless-derivative.tdm", "derivative")],
)
def test_range_and_its_rate_are_orekits(data, truth, name, rate):
    found = residuals(data, truth, name, range_rate=rate)
    assert len(found["range"]) == 487
    assert np.abs(found["range"]).max() < 0.02
    assert np.abs(found["range_rate"]).max() < 0.005


def test_angles_are_orekits(data, truth):
    for apart in residuals(data, truth, "variants/angles-noiseless.tdm").values():
        assert np.abs(apart).max() < 0.001
    plain = residuals(data, truth, "angles.tdm")
    stars = residuals(data, truth, "variants/angles-astrometric.tdm", angles="astrometric")
    for kind, apart in plain.items():  # the two files have the same noise
        assert stars[kind] == pytest.approx(apart, abs=0.001)


def test_the_fit_has_orekits_error_and_sigmas(data, truth):
    found = fitted(data, "variants/noisy-derivative.tdm", range_bias_m=0).summary
    assert found["position_sigma_km"] == pytest.approx(1.13e-3, rel=0.01)
    assert found["velocity_sigma_cm_s"] == pytest.approx(0.00075, rel=0.01)
    assert error_km(found, truth) == pytest.approx(0.34e-3, abs=5e-5)
    assert found["cr_area_mass_m2_kg"] == pytest.approx(0.0068, abs=2e-5)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("variants/noisy-derivative.tdm", {}),
        ("noisy.xml", {"range_rate": "line-of-sight", "method": "filter"}),
        ("angles.tdm", {}),
    ],
)
def test_a_fit_ends_within_its_covariance(data, truth, name, settings):
    result = fitted(data, name, **settings)
    assert (result.failure, result.summary["maneuvers"], result.summary["rejected"]) == (
        None,
        [],
        0,
    )
    assert error_km(result.summary, truth) < 3 * result.summary["position_sigma_km"]


def test_the_wrong_definition_of_range_rate_is_named(data):
    warnings = " ".join(fitted(data, "noisy.tdm", method="batch", max_burns=0).warnings)
    assert "are autocorrelated" in warnings
    assert "--range-rate line-of-sight" in warnings


def test_capstone_is_a_coast_with_its_own_area(data):
    found = perilune.fit(
        perilune.FitSettings(tracking=data / "trajectories" / "capstone_2022-11.txt")
    ).summary
    assert (found["method"], found["maneuvers"]) == ("batch", [])
    assert found["max_distance_from_file_km"] < 0.3
    assert 0.01 < found["cr_area_mass_m2_kg"] < 0.04


@pytest.mark.slow
def test_artemis_large_burns_are_recovered(data):
    result = perilune.fit(
        perilune.FitSettings(tracking=data / "trajectories" / "artemis1_as_flown.asc")
    )
    assert result.failure is None
    large = {
        burn["epoch"][:13]: burn["dv_m_s"]
        for burn in result.summary["maneuvers"]
        if burn["dv_m_s"] > 100
    }
    # The first two are what gravity lacks between the file's rows. NASA gave 454 and 961 ft/s for the others.
    flown = {
        "2022-11-21T12": 180,
        "2022-11-25T21": 111,
        "2022-12-01T21": 138.4,
        "2022-12-05T16": 292.9,
    }
    assert large == pytest.approx(flown, rel=0.015)
    assert sorted(large.values())[1::2] == pytest.approx([138.4, 292.9], rel=0.002)
