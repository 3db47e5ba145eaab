"""The `fit` study: determines an orbit, and reports its estimate, covariance and residuals.

The arc is the fitted trajectory, held as states at times called nodes, and a leg runs from one node to
the next. A maneuver that is detected in a gap of the data may have alternative epochs, each with its own
fit and probability.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import LIGHT_KM_S
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.errors import ComputationError
from perilune.estimation.determination import HypothesisSearch, OrbitSolution
from perilune.estimation.observations import NAMES, UNITS, Kind
from perilune.estimation.problem import CR_AREA_MASS, FIRST_BIAS, GaussNewtonStep
from perilune.estimation.robust_fit import DIVERGENCE_ERRORS
from perilune.formats.opm_writer import write_state
from perilune.formats.source import Covariance
from perilune.notices import warn
from perilune.orbits.impact import first_impact
from perilune.runs.result import Exporter, Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.reference import data_used
from perilune.studies.navigation.diagnosis import (
    NEGLIGIBLE_NOISE_MM_S,
    drift_advice,
    failure_of,
    insignificant_maneuver_warnings,
    warnings_of,
)
from perilune.studies.navigation.inputs import FitInputs, read_inputs
from perilune.studies.navigation.results import measurement_table, rss_sigmas, uncertainty_table
from perilune.studies.navigation.settings import FitSettings

# The final covariance includes this 1σ per axis for the errors of the numerical integration.
_INTEGRATION_SIGMA_KM = 5e-6
_INTEGRATION_COVARIANCE = np.diag([_INTEGRATION_SIGMA_KM] * 3 + [0.0] * 3) ** 2
_SAME_EPOCH_S = 1e-3  # A node this near to the final epoch would repeat its covariance in a file.


@study(FitSettings)
def fit(
    settings: FitSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Determine an orbit from tracking data, or fit the force model to a trajectory file.

    A square-root information filter and smoother estimate the state, Cr·A/m, measurement biases and
    impulsive maneuvers. Outliers are rejected, and unplanned maneuvers and process noise are added where
    the likelihood of the data supports them.

    Parameters
    ----------
    settings
        The tracking files, the initial guess, the measurement noise and the force model. By default a
        simulated week of tracking on the baseline orbit is fitted.
    workers
        Accepted as by every study. A fit runs on one thread.
    progress
        Accepted as by every study. A fit reports no progress.

    Returns
    -------
    Result
        The summary's `final_state` (6,) is Moon-centred J2000, in km and km/s, at `final_epoch`, the time
        of the last measurement. `position_sigma_km` and `velocity_sigma_cm_s` are its 1σ, as the root sum
        square of three axes. Other keys include `cr_area_mass_m2_kg`, `maneuvers`, `range_biases`,
        `process_noise_mm_s`, `residual_rms` and `rejected`. The table `residuals` has a row for each
        measurement, and `uncertainty` has the 1σ along the arc. The exports are `estimate.opm`,
        `trajectory.oem` and `trajectory.ocm`. If the fit does not converge, is unobservable or does not
        match the data, `failure` says why, and the OPM and OCM are left out.

    Raises
    ------
    InputError
        If a file cannot be read, there are too few usable measurements, or the guess is missing or far
        from the measured ranges.
    ComputationError
        If the iteration diverges.
    """
    settings = settings or FitSettings()
    inputs = read_inputs(settings)
    orbit = _determine(settings, inputs)

    step, measurements = orbit.step, orbit.problem.measurements
    arc, rows = step.arc, measurements.observations
    covariances = step.solution.covariances(smoothed=True)
    parameter_sigmas = np.sqrt(np.diag(covariances[-1]))
    final, covariance = _final_estimate(orbit)
    position_sigma_km, velocity_sigma_cm_s = rss_sigmas(covariance)
    # The arc has converged, so the residuals about it are the postfit ones.
    residuals = step.solution.system.reference_residuals
    # With process noise, the velocity jumps at every node.
    path = arc.trajectory(range(len(arc.times)) if orbit.noise_mm_s else ())
    summary = {
        "converged": step.converged,
        "position_sigma_km": position_sigma_km,
        "velocity_sigma_cm_s": velocity_sigma_cm_s,
        "final_epoch": final.epoch.iso("UTC", 6),
        "final_state": final.vector,
        "cr_area_mass_m2_kg": arc.cr_area_mass,
        "cr_area_mass_sigma_m2_kg": parameter_sigmas[CR_AREA_MASS],
        "maneuvers": _maneuver_records(orbit, covariances[-1]),
        "method": "filter" if orbit.noise_mm_s else "batch",
        "process_noise_mm_s": orbit.noise_mm_s,
        "measurements": len(rows),
        "rejected": np.sum(~orbit.accepted),
        "residual_rms": _residual_rms(orbit, residuals),
        **_bias_records(orbit, inputs, parameter_sigmas),
        "unused": [{"data": reason, "count": count} for reason, count in inputs.unused.items()],
    }
    contents = inputs.contents
    if not measurements.stations and contents.trajectory:
        times = contents.trajectory.times()
        distances = norm(path.states(times) - contents.trajectory.states(times))
        summary["max_distance_from_file_km"] = distances.max()
    columns = {
        "residuals": measurement_table(
            measurements,
            step.computed,
            start_tdb_s=arc.times[0],
            quantities={"residual": residuals, "sigma": orbit.problem.sigmas},
            rejected=~orbit.accepted,
        ),
        "uncertainty": uncertainty_table(arc.times, step.solution),
    }
    model = replace(arc.model, cr_area_mass_m2_kg=max(arc.cr_area_mass, 0.0))
    if impact := first_impact(path):
        warn(f"The fitted trajectory {impact.description}; check the fit, unless that is a landing")
    failure = failure_of(orbit, float(position_sigma_km), covariances)
    # The smoothed covariances ignore a maneuver's alternative epochs, so they are then not exported.
    smoothed = [] if orbit.alternatives else zip(arc.times, covariances, strict=True)
    history = [
        Covariance(Epoch(tdb_s), matrix[:6, :6])
        for tdb_s, matrix in smoothed
        if tdb_s < rows.tdb_s[-1] - _SAME_EPOCH_S
    ]
    # A failed fit exports no covariance and no estimate, or another command would take them on trust.
    exports: dict[str, Exporter] = tables.trajectory_exports(
        "trajectory",
        lambda: path,
        name=contents.identity,
        endings=["oem"] if failure else ["oem", "ocm"],
        model=model,
        mass_kg=contents.mass_at(path.start),
        covariances=[*history, Covariance(final.epoch, covariance)],
    )
    if not failure:
        exports["estimate.opm"] = partial(
            write_state,
            final,
            name=contents.identity.name,
            object_id=contents.object_id,
            covariance=covariance,
            burns=contents.burns_within(final.epoch, math.inf),
            mass_kg=contents.mass_at(final.epoch),
            cr_area_mass_m2_kg=model.cr_area_mass_m2_kg,
            model=model,
        )
    warnings = (
        *warnings_of(orbit, inputs, parameter_sigmas[CR_AREA_MASS], float(position_sigma_km)),
        *insignificant_maneuver_warnings(summary["maneuvers"]),
    )
    return Result(
        "fit",
        settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=data_used(model),
        warnings=warnings,
        failure=failure,
    )


def _determine(settings: FitSettings, inputs: FitInputs) -> OrbitSolution:
    search = HypothesisSearch(
        problem=inputs.problem,
        noise_mm_s=0.0 if settings.method == "batch" else settings.process_noise_mm_s,
        max_detected_maneuvers=settings.max_burns,
        min_noise_mm_s=NEGLIGIBLE_NOISE_MM_S if settings.method == "filter" else 0.0,
    )
    try:
        with np.errstate(over="raise", invalid="ignore"):
            return search.run(inputs.first_arc())
    except DIVERGENCE_ERRORS:
        raise ComputationError(
            "the fit diverged; give a more accurate --guess that includes any large maneuvers, or "
            "start with a shorter span of data" + drift_advice(inputs.problem)
        ) from None


def _final_estimate(orbit: OrbitSolution) -> tuple[State, Floats]:
    """The state at the last measurement, and its covariance (6, 6).

    Each alternative epoch of a maneuver adds w (P + δx δxᵀ), where w is its probability, P its own
    covariance, and δx the difference of its state from the best one.
    """
    last = orbit.problem.measurements.observations.tdb_s[-1:]
    state, covariance = _estimate_at(orbit.step, last)
    for alternative in orbit.alternatives:
        other_state, other_covariance = _estimate_at(alternative.step, last)
        difference = other_state - state
        covariance += alternative.weight * (other_covariance + np.outer(difference, difference))
    return State(Epoch(last[0]), state), covariance


def _estimate_at(step: GaussNewtonStep, tdb_s: Floats) -> tuple[Floats, Floats]:
    """The state at one time, given with the shape (1,), and its covariance from all the data.

    The covariance of the state and Cr·A/m is mapped back from the node that follows that time.
    """
    arc = step.arc
    leg = arc.leg_of(tdb_s)
    # At the last node, the filter has already used all the data.
    is_last_leg = leg[0] == len(arc.times) - 2
    at_node = step.solution.covariances(smoothed=not is_last_leg)[leg[0] + 1, :7, :7]
    start_to_time = arc.partials(leg, tdb_s)[0]
    start_to_node = arc.partials(leg, arc.times[leg + 1])[0]
    node_to_time = start_to_time @ np.linalg.inv(np.vstack([start_to_node, np.eye(7)[6]]))
    return arc(tdb_s)[0], node_to_time @ at_node @ node_to_time.T + _INTEGRATION_COVARIANCE


def _residual_rms(orbit: OrbitSolution, residuals: Floats) -> dict[str, float]:
    """The RMS of the accepted residuals of each kind, under a key that ends in its unit."""
    kinds = orbit.problem.measurements.observations.kind
    rms = {}
    for kind in np.unique(kinds[orbit.accepted]):
        unit, size = UNITS[kind]
        accepted = residuals[orbit.accepted & (kinds == kind)]
        rms[f"{NAMES[kind]}_{unit.replace('/', '_')}"] = np.sqrt(np.mean(accepted**2)) / size
    return rms


def _maneuver_records(orbit: OrbitSolution, covariance: Floats) -> list[dict[str, Any]]:
    """The summary's maneuvers, in time order. Their variances include their alternative epochs."""
    arc = orbit.step.arc
    variances = np.diag(covariance)[FIRST_BIAS + len(arc.biases) :].reshape(-1, 4).copy()
    for index, step, weight in orbit.alternatives:
        best, other = arc.maneuvers[index], step.arc.maneuvers[index]
        difference = np.append(other.dv_km_s - best.dv_km_s, other.tdb_s - best.tdb_s)
        variances[index] += weight * difference**2
    records = [
        {
            "epoch": str(Epoch(maneuver.tdb_s)),
            "dv_m_s": norm(maneuver.dv_km_s) * 1e3,
            "dv_j2000_m_s": maneuver.dv_km_s * 1e3,
            "dv_sigma_m_s": np.sqrt(variance[:3].sum()) * 1e3,
            "epoch_sigma_s": np.sqrt(variance[3]),
            "announced": maneuver.planned,
        }
        for maneuver, variance in zip(arc.maneuvers, variances, strict=True)
    ]
    return sorted(records, key=lambda record: str(record["epoch"]))


def _bias_records(
    orbit: OrbitSolution, inputs: FitInputs, parameter_sigmas: Floats
) -> dict[str, list[dict[str, Any]]]:
    """The summary's range biases, and its one-way biases: in Hz if the carrier is known, else in m/s."""
    problem, biases = orbit.problem, orbit.step.arc.biases
    records: dict[str, list[dict[str, Any]]] = {"range_biases": []}
    for index, first_row in zip(*np.unique(problem.bias_of, return_index=True), strict=True):
        if index < 0:
            continue
        observed = problem.measurements.observations.take(first_row)
        is_one_way = observed.kind == Kind.ONE_WAY
        group, name = ("one_way_offsets", "offset") if is_one_way else ("range_biases", "bias")
        if not is_one_way:
            unit, scale = "m", 1e3
        elif inputs.carrier_hz:
            unit, scale = "hz", -inputs.carrier_hz / LIGHT_KM_S
        else:
            unit, scale = "m_s", 1e3
        record = {
            "station": problem.measurements.stations[int(observed.station)].name,
            f"{name}_{unit}": biases[index] * scale,
            f"sigma_{unit}": parameter_sigmas[FIRST_BIAS + index] * abs(scale),
        }
        if is_one_way and problem.drift_from_tdb_s is not None:
            record[f"daily_drift_{unit}"] = biases[index + 1] * scale
        records.setdefault(group, []).append(record)
    return records
