"""Simulate a schedule of passes, and give the covariance that it would earn."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, dot
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.epoch import Epoch
from perilune.environment.identity import Identity
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.estimation.arc import Arc, node_times
from perilune.estimation.observations import Kind, MeasurementModel, Observations
from perilune.estimation.problem import white_noise
from perilune.estimation.schedule import chosen_stations, cover
from perilune.estimation.settings import Conventions
from perilune.estimation.smoother import Solution
from perilune.estimation.tracking_files import write_tracking
from perilune.formats.files import open_source
from perilune.formats.opm_writer import write_state
from perilune.formats.time_systems import from_elapsed, to_elapsed
from perilune.notices import warn
from perilune.operations.tracking_plan import burn_times
from perilune.operations.uncertainty import normal_draws
from perilune.orbits.baseline import Baseline
from perilune.orbits.impact import propagate_to_impact, until_impact
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Exporter, Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.left_out import warn_of_covariance
from perilune.studies.common.premises import with_needed_forces
from perilune.studies.common.reference import (
    chosen_baseline,
    data_used,
    force_model,
    resolve_with_forces,
)
from perilune.studies.navigation.results import measurement_table, sigmas, uncertainty_table
from perilune.studies.navigation.settings import FitSettings, TrackSettings
from perilune.studies.navigation.weights import posed

_KINDS = {
    "range": [Kind.RANGE],
    "range-rate": [Kind.RANGE_RATE],
    "doppler": [Kind.RANGE_RATE],
    "frequency": [Kind.ONE_WAY],
    "angles": [Kind.RIGHT_ASCENSION, Kind.DECLINATION],
}
_MOST_INSTANTS = 200_000
_USUAL_DAYS = 14.0
_ORIGIN = Epoch.parse("2020-01-01")
_OFFSET_KM_S = 0.03  # 1σ of a simulated transmitter: a part in ten million


class _Flight(NamedTuple):
    identity: Identity
    path: Trajectory
    model: EphemerisModel
    span: tuple[float, float]


@study(TrackSettings)
def track(
    settings: TrackSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Track a trajectory by a schedule. The result exports the data as a TDM, and a guess to fit it from."""
    return simulate(settings or TrackSettings(), baseline)[0]


def simulate(
    settings: TrackSettings, baseline: Baseline | None = None
) -> tuple[Result, MeasurementModel, State]:
    """With the data and the guess."""
    identity, path, model, span = flight = _flight(settings, baseline)
    measurements, hours, hidden = _scheduled(settings, flight)
    rows, seen = measurements.observations, measurements(path.states)
    spread = np.repeat([settings.prior_km, settings.prior_cm_s * 1e-5], 3)
    area = model.cr_area_mass_m2_kg
    problem = posed(settings, measurements, (area, FitSettings().cr_area_mass_sigma))
    problem = replace(problem, first=(path.states(span[0]), np.diag(spread**2)))

    knots = np.union1d(np.clip(path.times(), *span), span)
    times = np.union1d(node_times(path.states, knots, rows.tdb_s, model.ephemeris), rows.tdb_s[-1:])
    arc = Arc(model, times, path.states(times), area, np.zeros(len(problem.bias_sigmas)))
    receding = dot(arc.states[:, :3], arc.states[:, 3:]) > 0.0
    kicks = (receding[:-1] & ~receding[1:]) * settings.desaturation_cm_s * 1e-5 / 3.0
    noise = np.hypot(white_noise(arc, settings.process_noise_mm_s), kicks)
    solution = Solution(problem.linearised(arc)[0], 1.0 / problem.sigmas, noise)
    covariances, last = solution.covariances(False), np.searchsorted(times, rows.tdb_s[-1])

    def draws(stream: str, count: int) -> Floats:
        return normal_draws(settings.seed, [0], stream, count)[0]

    biases = np.minimum(
        problem.bias_sigmas, np.where(problem.bias_sigmas > 1.0, _OFFSET_KM_S, np.inf)
    )
    errors = np.append(biases * draws("biases", len(biases)), 0.0)[problem.bias_of]
    errors = (errors + problem.sigmas / seen.across * draws("tracking", len(rows))) * settings.noise
    simulated = replace(rows, value=seen.values + errors)
    (position, velocity), end = sigmas(covariances[last]), sigmas(covariances[-1])
    summary = {
        "position_sigma_km": position,
        "velocity_sigma_cm_s": velocity,
        "final_epoch": str(Epoch(rows.tdb_s[-1])),
        "end_position_sigma_km": end[0],
        "end_velocity_sigma_cm_s": end[1],
        "days": (span[1] - span[0]) / DAY_S,
        "passes": len(np.unique(rows.segment)),
        "tracking_hours": hours,
        "hidden_hours": hidden,
        "measurements": len(rows),
    }
    columns = {
        "measurements": measurement_table(
            measurements, seen, span[0], {}, value=simulated.value, error=errors * seen.across
        ),
        "uncertainty": uncertainty_table(times, solution),
    }
    write = partial(
        write_tracking,
        simulated,
        measurements.stations,
        measurements.conventions,
        identity.name,
        settings.carrier_mhz * 1e6,
    )
    guess = State(Epoch(span[0]), arc.states[0] + spread * draws("guess", 6))._of(identity)
    truth = partial(path._within, *span)
    exports: dict[str, Exporter] = {
        "tracking.tdm": write,
        "tracking.xml": write,
        "guess.opm": partial(write_state, guess, covariance=np.diag(spread**2), model=model),
        **tables.trajectory_exports("truth", truth, name=identity, endings=["oem"], model=model),
    }
    warnings = []
    if hidden > 0.1 * (hours + hidden):
        warnings.append(
            f"{hidden:.3g} of {hours + hidden:.3g} scheduled hours are below the mask or behind the Moon."
        )
    if burns := sum(span[0] < segment.knots[0] < span[1] for segment in truth().segments[1:]):
        warnings.append(
            f"The covariance takes the trajectory's {burns} burn(s) or join(s) as known exactly."
        )
    result = Result("track", settings, summary, columns, exports, data_used(model), tuple(warnings))
    return result, replace(measurements, observations=simulated), guess


def _flight(settings: TrackSettings, baseline: Baseline | None) -> _Flight:
    if settings.from_file:
        source = open_source(settings.from_file, settings.body)
        name = source.description.object or settings.from_file.name
        contents, model = resolve_with_forces(source, settings, EphemerisModel())
        instead = "the first errors are those of --prior-km and --prior-cm-s"
        warn_of_covariance(settings.from_file, contents, instead)
        identity, path, first = contents.identity, contents.trajectory, contents.state.epoch
    else:
        baseline = chosen_baseline(settings, baseline)
        identity, path = baseline._identity, baseline.trajectory
        name, first, model = identity.name, path.start, force_model(settings, baseline.model)
    start = Epoch.parse(settings.epoch or first).tdb_s
    stop = start + (settings.days or _USUAL_DAYS) * DAY_S
    if settings.from_file:
        model = with_needed_forces(
            name, contents, model, settings, (start, stop), raise_degree=True
        )
    if path is None:
        days = (stop - first.tdb_s) / DAY_S
        burns = contents.burns_within(first, days)
        path, impact = propagate_to_impact(contents.state, days, model, burns=burns)
    else:
        path, impact = until_impact(path)
    if impact and impact.tdb_s <= start:
        raise InputError(f"{name} {impact.description}; give an --epoch before that")
    if impact and impact.tdb_s < stop:
        warn(f"{name} {impact.description}, and the tracking ends there")
    if not settings.days or impact:
        stop = min(stop, path.stop.tdb_s)
    path.states([start, max(stop, start + 600.0)])
    return _Flight(identity, path, model, (start, min(stop, path.stop.tdb_s)))


def _scheduled(settings: TrackSettings, flight: _Flight) -> tuple[MeasurementModel, float, float]:
    """With the hours that are tracked, and those that are not."""
    _, path, model, span = flight
    stations, marks = chosen_stations(settings, settings.plate_motion), np.empty(0)
    if settings.pass_placement != "even":
        marks = path._within(*span).perilunes.tdb_s
        if settings.pass_placement == "cutoff":
            marks = burn_times(path._within(*span), 200.0) - settings.cutoff_hours * HOUR_S
    offsets = np.arange(0.0, settings.pass_hours * HOUR_S, settings.interval_s)
    if len(offsets) * settings.passes_per_week * (span[1] - span[0]) / DAY_S / 7.0 > _MOST_INSTANTS:
        raise InputError(f"that is more than {_MOST_INSTANTS:,} instants; raise --interval-s")
    margin = 30.0 + settings.count_s / 2.0 * ("doppler" in settings.kinds)
    inner = span[0] + margin, span[1] - margin
    times, station = cover(settings, stations, path.states, model.ephemeris, inner, marks, offsets)
    segment = np.arange(len(times))[:, None] * len(stations) + station
    up = station >= 0
    # Whole seconds of UTC, which a TDM holds exactly.
    tags = from_elapsed("UTC", _ORIGIN.tdb_s, np.round(to_elapsed(_ORIGIN.tdb_s, times[up])))
    parts = [
        Observations.of(
            tags, kind, 0.0, station[up], segment[up], settings.count_s * (word == "doppler")
        )
        for word in dict.fromkeys(settings.kinds)
        for kind in _KINDS[word]
    ]
    rows = Observations.join(parts).in_order()
    measurements = MeasurementModel(rows, stations, settings.part(Conventions), model.ephemeris)
    if not len(rows) or not len(rows := rows.take(~measurements(path.states).occulted)):
        raise InputError("no station sees the spacecraft in any pass; add stations, passes or days")
    each_h, seen = (
        min(settings.interval_s / HOUR_S, settings.pass_hours),
        len(np.unique(rows.tdb_s)),
    )
    return (
        replace(measurements, observations=rows),
        seen * each_h,
        (np.sum(times <= inner[1]) - seen) * each_h,
    )
