"""The `track` study: simulates a schedule of tracking passes, and makes its linear covariance analysis.

The tracked trajectory comes from a file, or is the baseline, which is the reference trajectory of the
selected orbit. The measurements are exported as a CCSDS Tracking Data Message (TDM).
"""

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
from perilune.estimation.arc import ReferenceArc, node_times
from perilune.estimation.observations import Kind, MeasurementModel, Observations
from perilune.estimation.problem import process_noise_sigmas
from perilune.estimation.schedule import assign_stations, chosen_stations
from perilune.estimation.settings import Conventions
from perilune.estimation.smoother import SrifSolution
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
from perilune.studies.common.needed_forces import with_needed_forces
from perilune.studies.common.reference import (
    chosen_baseline,
    data_used,
    force_model,
    resolve_with_forces,
)
from perilune.studies.common.unused_input import warn_of_covariance
from perilune.studies.navigation.error_model import build_problem
from perilune.studies.navigation.results import measurement_table, rss_sigmas, uncertainty_table
from perilune.studies.navigation.settings import TrackSettings

_KINDS_OF_DATA_TYPE = {
    "range": [Kind.RANGE],
    "range-rate": [Kind.RANGE_RATE],
    "doppler": [Kind.RANGE_RATE],
    "frequency": [Kind.ONE_WAY],
    "angles": [Kind.RIGHT_ASCENSION, Kind.DECLINATION],
}
_DEFAULT_DAYS = 14.0  # This is about two revolutions of the 9:2 NRHO.
_MIN_SPAN_S = 600.0  # A trajectory must go on for this long after the start, to hold any pass.
_MAX_INSTANTS = 200_000  # This bounds the memory and the time of a run.
# Measurements stay this far inside the span, so that the span covers their light time.
_END_MARGIN_S = 30.0
# With --pass-placement cutoff, a pass ends --cutoff-hours before a station-keeping burn at this true
# anomaly.
_BURN_ANOMALY_DEG = 200.0
_WHOLE_SECOND = Epoch.parse("2020-01-01")  # Time tags are whole seconds after this epoch.
_LOST_SHARE_TO_WARN = 0.1  # Smaller losses of tracking time are usual at the edges of passes.

# The a priori σ of a one-way bias is far wider than a real one, so the simulated bias has its own 1σ.
_SIMULATED_FREQUENCY_BIAS_KM_S = 0.03  # This is one part in ten million.


class _TrackedTrajectory(NamedTuple):
    """The true trajectory, its force model, and the span of TDB seconds in which it is tracked."""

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
    """Simulate ground tracking of a trajectory, and predict the uncertainty of its orbit determination.

    The uncertainty comes from a linear covariance analysis about the true trajectory, with the state,
    Cr·A/m and the measurement biases as solve-for parameters.

    Parameters
    ----------
    settings
        The trajectory, the schedule of passes, the measurement types and their noise, and the a priori
        uncertainty. By default the baseline orbit is tracked for 14 days, with one pass a day.
    baseline
        The baseline orbit to track, in place of the one that the settings choose. It is not used if the
        settings give `from_file`.
    workers
        Accepted as by every study. The simulation runs on one thread.
    progress
        Accepted as by every study. The simulation reports no progress.

    Returns
    -------
    Result
        The summary's `position_sigma_km` and `velocity_sigma_cm_s` are the 1σ at the last measurement, as
        the root sum square of three axes. `end_position_sigma_km` and `end_velocity_sigma_cm_s` are the 1σ
        at the end of the span. `tracking_hours` is the time tracked, and `hidden_hours` the scheduled time
        that is below the elevation mask or behind the Moon. The table `measurements` has the simulated
        data, and `uncertainty` has the 1σ along the trajectory. The exports are the TDM as `tracking.tdm`
        and `tracking.xml`, a perturbed initial state `guess.opm`, and `truth.oem`.

    Raises
    ------
    InputError
        If the trajectory does not cover the span, a station is unknown, the passes overlap, or no station
        sees the spacecraft.
    """
    return simulate_tracking(settings or TrackSettings(), baseline)[0]


def simulate_tracking(
    settings: TrackSettings, baseline: Baseline | None = None
) -> tuple[Result, MeasurementModel, State]:
    """The result of `track`, with the simulated measurements and the guess that a fit needs."""
    tracked = _tracked_trajectory(settings, baseline)
    identity, path, model, span = tracked
    measurements, tracking_hours, hidden_hours = _scheduled_measurements(settings, tracked)
    rows = measurements.observations
    computed = measurements(path.states)
    a_priori_sigmas = np.repeat([settings.prior_km, settings.prior_cm_s * 1e-5], 3)
    a_priori_covariance = np.diag(a_priori_sigmas**2)
    problem = build_problem(settings, measurements, model.cr_area_mass_m2_kg)
    problem = replace(problem, a_priori_state=(path.states(span[0]), a_priori_covariance))

    knots = np.union1d(np.clip(path.times(), *span), span)
    times = np.union1d(node_times(path.states, knots, rows.tdb_s, model.ephemeris), rows.tdb_s[-1:])
    arc = ReferenceArc.initial(model, times, path.states(times), len(problem.bias_sigmas))
    receding = dot(arc.states[:, :3], arc.states[:, 3:]) > 0.0
    leg_has_apolune = receding[:-1] & ~receding[1:]
    desaturation_sigmas = leg_has_apolune * settings.desaturation_cm_s * 1e-5 / 3.0
    noise = np.hypot(process_noise_sigmas(arc, settings.process_noise_mm_s), desaturation_sigmas)
    solution = SrifSolution(problem.linearised(arc)[0], 1.0 / problem.sigmas, noise)
    covariances = solution.covariances(smoothed=False)

    def draws(stream: str, count: int) -> Floats:
        return normal_draws(settings.seed, [0], stream, count)[0]

    bias_sigmas = problem.bias_sigmas.copy()
    bias_sigmas[problem.bias_of[rows.kind == Kind.ONE_WAY]] = _SIMULATED_FREQUENCY_BIAS_KM_S
    # A measurement without a bias has the index -1, which selects the appended zero.
    biases = np.append(bias_sigmas * draws("biases", len(bias_sigmas)), 0.0)[problem.bias_of]
    white_noise = problem.sigmas / computed.sky_scale * draws("tracking", len(rows))
    errors = (biases + white_noise) * settings.noise
    simulated = replace(rows, value=computed.values + errors)

    at_last_measurement = rss_sigmas(covariances[np.searchsorted(times, rows.tdb_s[-1])])
    at_end = rss_sigmas(covariances[-1])
    summary = {
        "position_sigma_km": at_last_measurement[0],
        "velocity_sigma_cm_s": at_last_measurement[1],
        "final_epoch": str(Epoch(rows.tdb_s[-1])),
        "end_position_sigma_km": at_end[0],
        "end_velocity_sigma_cm_s": at_end[1],
        "days": (span[1] - span[0]) / DAY_S,
        "passes": len(np.unique(rows.segment)),
        "tracking_hours": tracking_hours,
        "hidden_hours": hidden_hours,
        "measurements": len(rows),
    }
    columns = {
        "measurements": measurement_table(
            measurements,
            computed,
            start_tdb_s=span[0],
            quantities={"value": simulated.value, "error": errors * computed.sky_scale},
        ),
        "uncertainty": uncertainty_table(times, solution),
    }
    write_tdm = partial(
        write_tracking,
        simulated,
        stations=measurements.stations,
        conventions=measurements.conventions,
        spacecraft=identity.name,
        carrier_hz=settings.carrier_mhz * 1e6,
    )
    guess = State(
        Epoch(span[0]), arc.states[0] + a_priori_sigmas * draws("guess", 6)
    )._with_identity(identity)
    truth = partial(path._within, *span)
    exports: dict[str, Exporter] = {
        "tracking.tdm": write_tdm,
        "tracking.xml": write_tdm,
        "guess.opm": partial(write_state, guess, covariance=a_priori_covariance, model=model),
        **tables.trajectory_exports("truth", truth, name=identity, endings=["oem"], model=model),
    }
    warnings = []
    scheduled_hours = tracking_hours + hidden_hours
    if hidden_hours > _LOST_SHARE_TO_WARN * scheduled_hours:
        warnings.append(
            f"For {hidden_hours:.3g} of the {scheduled_hours:.3g} scheduled hours, the spacecraft is "
            "below the elevation mask or behind the Moon."
        )
    if joins := sum(span[0] < segment.knots[0] < span[1] for segment in truth().segments[1:]):
        warnings.append(
            f"The trajectory has {joins} maneuver(s) or other segment boundaries. The covariance "
            "treats them as known exactly, with no execution error."
        )
    result = Result(
        "track",
        settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=data_used(model),
        warnings=tuple(warnings),
    )
    return result, replace(measurements, observations=simulated), guess


def _tracked_trajectory(settings: TrackSettings, baseline: Baseline | None) -> _TrackedTrajectory:
    """The baseline, a file's trajectory, or a file's state propagated. An impact ends the span."""
    if settings.from_file:
        source = open_source(settings.from_file, settings.body)
        name = source.description.object or settings.from_file.name
        contents, model = resolve_with_forces(source, settings, EphemerisModel())
        instead = "the a priori uncertainty is that of --prior-km and --prior-cm-s"
        warn_of_covariance(settings.from_file, contents, instead)
        identity = contents.identity
        path = contents.trajectory
        first = contents.state.epoch
    else:
        baseline = chosen_baseline(settings, baseline)
        identity = baseline._identity
        name = identity.name
        path = baseline.trajectory
        first = path.start
        model = force_model(settings, baseline.model)
    start = Epoch.parse(settings.epoch or first).tdb_s
    stop = start + (settings.days or _DEFAULT_DAYS) * DAY_S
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
    path.states([start, max(stop, start + _MIN_SPAN_S)])  # This raises if the span is not covered.
    return _TrackedTrajectory(
        identity=identity, path=path, model=model, span=(start, min(stop, path.stop.tdb_s))
    )


def _scheduled_measurements(
    settings: TrackSettings, tracked: _TrackedTrajectory
) -> tuple[MeasurementModel, float, float]:
    """The visible measurements, with values of zero; the hours tracked; and the scheduled hours lost."""
    _, path, model, span = tracked
    stations = chosen_stations(settings, settings.plate_motion)
    anchors = np.empty(0)
    if settings.pass_placement == "perilune":
        anchors = path._within(*span).perilunes.tdb_s
    elif settings.pass_placement == "cutoff":
        burns = burn_times(path._within(*span), _BURN_ANOMALY_DEG)
        anchors = burns - settings.cutoff_hours * HOUR_S
    offsets_s = np.arange(0.0, settings.pass_hours * HOUR_S, settings.interval_s)
    instants = len(offsets_s) * settings.passes_per_week * (span[1] - span[0]) / DAY_S / 7.0
    if instants > _MAX_INSTANTS:
        raise InputError(
            f"the schedule has more than {_MAX_INSTANTS:,} measurement times; raise --interval-s"
        )
    margin_s = _END_MARGIN_S + settings.count_s / 2.0 * ("doppler" in settings.kinds)
    inner_span = span[0] + margin_s, span[1] - margin_s
    times, station = assign_stations(
        settings, stations, path.states, model.ephemeris, inner_span, anchors, offsets_s
    )
    # Each station's part of each pass becomes one segment of the TDM.
    segment = np.arange(len(times))[:, None] * len(stations) + station
    visible = station >= 0
    # The time tags are whole seconds of UTC, which a TDM holds exactly.
    seconds = np.round(to_elapsed(_WHOLE_SECOND.tdb_s, times[visible]))
    tags = from_elapsed("UTC", _WHOLE_SECOND.tdb_s, seconds)
    parts = [
        Observations.of(
            tags,
            kind,
            value=0.0,
            station=station[visible],
            segment=segment[visible],
            count_s=settings.count_s if data_type == "doppler" else 0.0,
        )
        for data_type in dict.fromkeys(settings.kinds)
        for kind in _KINDS_OF_DATA_TYPE[data_type]
    ]
    rows = Observations.join(parts).in_time_order()
    measurements = MeasurementModel(
        observations=rows,
        stations=stations,
        conventions=settings.part(Conventions),
        ephemeris=model.ephemeris,
    )
    if len(rows):
        rows = rows.take(~measurements(path.states).occulted)
    if not len(rows):
        raise InputError("no station sees the spacecraft in any pass; add stations, passes or days")
    hours_per_instant = min(settings.interval_s / HOUR_S, settings.pass_hours)
    tracked_instants = len(np.unique(rows.tdb_s))
    lost_instants = np.sum(times <= inner_span[1]) - tracked_instants
    return (
        replace(measurements, observations=rows),
        tracked_instants * hours_per_instant,
        lost_instants * hours_per_instant,
    )
