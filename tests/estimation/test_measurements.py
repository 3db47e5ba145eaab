"""Each kind of measurement against the range that it derives from, and its partials against finite differences."""

import numpy as np
import pytest

from perilune.environment.constants import LIGHT_KM_S
from perilune.estimation.observations import Kind, MeasurementModel, Observations
from perilune.estimation.settings import Conventions
from perilune.estimation.stations import known_stations, read_stations


@pytest.fixture(scope="module")
def measure(baseline):
    path, station = baseline.trajectory, [known_stations()["DSS34"]]
    times = baseline.perilunes.tdb_s[2] + np.linspace(-3e4, 3e4, 21)

    def run(kind, later=0.0, shift=None, rules=None, **more):
        rows = Observations.of(times + later, kind, 0.0, **more)
        model = MeasurementModel(rows, station, rules or Conventions(), path.ephemeris)
        return model(path.states if shift is None else lambda t: path.states(t) + shift)

    return run


@pytest.mark.parametrize("count_s", [10.0, 100.0, 1000.0])
@pytest.mark.parametrize("troposphere", [False, True])
def test_doppler_is_the_change_of_range(measure, count_s, troposphere):
    rules = Conventions(troposphere=troposphere)
    before, after = (measure(Kind.RANGE, way * count_s / 2, rules=rules) for way in (-1, 1))
    counted = measure(Kind.RANGE_RATE, count_s=count_s, rules=rules)
    up = np.minimum(before.elevation_deg, after.elevation_deg) > 5
    assert up.sum() > 3
    assert counted.values[up] == pytest.approx(
        (after.values - before.values)[up] / count_s, abs=2e-9 + 4e-7 / count_s
    )


def test_a_tag_at_transmit_is_a_round_trip_earlier(measure):
    received = measure(Kind.RANGE).values
    sent = measure(Kind.RANGE, -2 * received / LIGHT_KM_S, tagged_at_transmit=True).values
    assert sent == pytest.approx(
        received, abs=2e-6
    )  # the legs are taken as equal, to locate the station


def test_a_count_tagged_at_transmit_runs_in_that_time(measure):
    before, after = (measure(Kind.RANGE, at, tagged_at_transmit=True).values for at in (-300, 300))
    counted = measure(Kind.RANGE_RATE, count_s=600.0, tagged_at_transmit=True).values
    assert counted == pytest.approx((after - before) / 600, abs=3e-9)


@pytest.mark.parametrize("kind", list(Kind)[:5])
def test_partials_are_those_of_the_values(measure, kind):
    for axis, step in enumerate([1.0] * 3 + [1e-3] * 3):
        shift = np.eye(6)[axis] * step
        differences = (
            (measure(kind, shift=shift).values - measure(kind, shift=-shift).values) / 2 / step
        )
        partials = measure(kind).partials
        assert partials[:, axis] == pytest.approx(
            differences,
            abs=2e-3 * np.abs(partials[:, axis // 3 * 3 :][:, :3]).max() + 1e-5 * (axis > 2),
        )


def test_the_troposphere_is_a_few_metres_over_the_sine(measure):
    plain, wet = measure(Kind.RANGE), measure(Kind.RANGE, rules=Conventions(troposphere=True))
    up = plain.elevation_deg > 20
    zenith = (wet.values - plain.values) * np.sin(np.radians(plain.elevation_deg))
    assert zenith[up] == pytest.approx(2.2e-3, rel=0.03)


def test_a_station_may_be_given_by_its_latitude(tmp_path):
    (tmp_path / "s.csv").write_text(
        "name,latitude_deg,longitude_deg,height_km\nA,40.42562168,355.74590317,0.837051\n"
    )
    assert read_stations(tmp_path / "s.csv")[0].itrf_km == pytest.approx(
        known_stations()["DSS54"].itrf_km, abs=1e-4
    )
