"""Determine an orbit, and say how far to believe it."""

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
from perilune.estimation.approach import DIVERGENCE
from perilune.estimation.determination import Determined, Search
from perilune.estimation.observations import NAMES, UNITS, Kind
from perilune.estimation.problem import AREA, BIASES, Step
from perilune.formats.opm_writer import write_state
from perilune.formats.source import Covariance
from perilune.notices import warn
from perilune.orbits.impact import first_impact
from perilune.runs.result import Exporter, Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.reference import data_used
from perilune.studies.navigation.diagnosis import (
    doubtful_burns,
    drift_advice,
    failure_of,
    warnings_of,
)
from perilune.studies.navigation.inputs import Inputs, read_inputs
from perilune.studies.navigation.results import measurement_table, sigmas, uncertainty_table
from perilune.studies.navigation.settings import FitSettings

_INTEGRATION_FLOOR = np.diag([5e-6] * 3 + [0.0] * 3) ** 2
_LEAST_NOISE_MM_S = 1e-3  # of a filter, where the data asks for none


@study(FitSettings)
def fit(
    settings: FitSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fit the orbit, Cr A/m, biases and burns to tracking data or to a trajectory file."""
    settings = settings or FitSettings()
    inputs = read_inputs(settings)
    noise = 0.0 if settings.method == "batch" else settings.process_noise_mm_s
    search = Search(
        inputs.problem, noise, settings.max_burns, _LEAST_NOISE_MM_S * (settings.method == "filter")
    )
    try:
        with np.errstate(over="raise", invalid="ignore"):
            found = search.run(inputs.first_arc())
    except DIVERGENCE:
        raise ComputationError(
            "the fit diverged; give a nearer --guess with any large burns, or start with less data"
            + drift_advice(inputs.problem)
        ) from None

    step, measurements = found.step, found.problem.measurements
    arc, rows = step.arc, measurements.observations
    last = rows.tdb_s[-1:]
    covariances, (state, covariance) = step.solution.covariances(True), _at_end(step, last)
    for rival in found.rivals:
        other, doubt = _at_end(rival.step, last)
        covariance += rival.weight * (doubt + np.outer(other - state, other - state))
    final, spreads = State(Epoch(last[0]), state), np.sqrt(np.diag(covariances[-1]))
    residuals, (position, velocity) = step.solution.chain.rows[:, -1], sigmas(covariance)
    path = arc.trajectory(range(len(arc.times)) if found.noise_mm_s else ())
    summary = {
        "converged": step.converged,
        "position_sigma_km": position,
        "velocity_sigma_cm_s": velocity,
        "final_epoch": final.epoch.iso("UTC", 6),
        "final_state": final.vector,
        "cr_area_mass_m2_kg": arc.cr_area_mass,
        "cr_area_mass_sigma_m2_kg": spreads[AREA],
        "maneuvers": _maneuvers(found, covariances[-1]),
        "method": "filter" if found.noise_mm_s else "batch",
        "process_noise_mm_s": found.noise_mm_s,
        "measurements": len(rows),
        "rejected": np.sum(~found.kept),
        "residual_rms": {
            f"{NAMES[kind]}_{UNITS[kind][0].replace('/', '_')}": np.sqrt(
                np.mean(residuals[found.kept & (rows.kind == kind)] ** 2)
            )
            / UNITS[kind][1]
            for kind in np.unique(rows.kind[found.kept])
        },
        **_biases(found, inputs, spreads),
        "unused": [{"data": reason, "count": count} for reason, count in inputs.unused.items()],
    }
    if filed := (not measurements.stations and inputs.contents.trajectory):
        summary["max_distance_from_file_km"] = norm(
            path.states(filed.times()) - filed.states(filed.times())
        ).max()
    columns = {
        "residuals": measurement_table(
            measurements,
            step.predicted,
            arc.times[0],
            {"rejected": ~found.kept},
            residual=residuals,
            sigma=found.problem.sigmas,
        ),
        "uncertainty": uncertainty_table(arc.times, step.solution),
    }
    model = replace(arc.model, cr_area_mass_m2_kg=max(arc.cr_area_mass, 0.0))
    if impact := first_impact(path):
        warn(f"The fitted trajectory {impact.description}; check the fit, unless that is a landing")
    own, failure = inputs.contents, failure_of(found, float(position), covariances)
    # The smoother's covariances leave out the other hypotheses, which the final one includes.
    smoothed = [] if found.rivals else zip(arc.times, covariances, strict=True)
    history = [Covariance(Epoch(t), each[:6, :6]) for t, each in smoothed if t < last[0] - 1e-3]
    # A failed fit exports no covariance and no estimate, or another command would take them on trust.
    exports: dict[str, Exporter] = tables.trajectory_exports(
        "trajectory",
        lambda: path,
        name=own.identity,
        endings=["oem"] if failure else ["oem", "ocm"],
        model=model,
        mass_kg=own.mass_at(path.start),
        covariances=[*history, Covariance(final.epoch, covariance)],
    )
    if not failure:
        exports["estimate.opm"] = partial(
            write_state,
            final,
            name=own.identity.name,
            object_id=own.object_id,
            covariance=covariance,
            burns=own.burns_within(final.epoch, math.inf),
            mass_kg=own.mass_at(final.epoch),
            cr_area_mass_m2_kg=model.cr_area_mass_m2_kg,
            model=model,
        )
    return Result(
        "fit",
        settings,
        summary,
        columns,
        exports,
        data_used(model),
        (
            *warnings_of(found, inputs, spreads[AREA], float(position)),
            *doubtful_burns(summary["maneuvers"]),
        ),
        failure=failure,
    )


def _at_end(step: Step, last: Floats) -> tuple[Floats, Floats]:
    """The state at a time after all the data, and its covariance."""
    arc, known = step.arc, step.solution.covariances(False)[-1, :7, :7]
    leg = arc.leg_of(last)
    to_end, to_node = (arc.slopes(leg, time)[0] for time in (last, arc.times[leg + 1]))
    if leg[0] < len(arc.times) - 2:
        known = step.solution.covariances(True)[leg[0] + 1, :7, :7]
    back = to_end @ np.linalg.inv(np.vstack([to_node, np.eye(7)[6]]))
    return arc(last)[0], back @ known @ back.T + _INTEGRATION_FLOOR


def _maneuvers(found: Determined, covariance: Floats) -> list[dict[str, Any]]:
    arc = found.step.arc
    variances = np.diag(covariance)[BIASES + len(arc.biases) :].reshape(-1, 4).copy()
    for place, step, weight in found.rivals:
        ours, other = arc.maneuvers[place], step.arc.maneuvers[place]
        variances[place] += (
            weight * np.append(other.dv_km_s - ours.dv_km_s, other.tdb_s - ours.tdb_s) ** 2
        )
    listed = [
        {
            "epoch": str(Epoch(burn.tdb_s)),
            "dv_m_s": norm(burn.dv_km_s) * 1e3,
            "dv_j2000_m_s": burn.dv_km_s * 1e3,
            "dv_sigma_m_s": np.sqrt(variance[:3].sum()) * 1e3,
            "epoch_sigma_s": np.sqrt(variance[3]),
            "announced": burn.announced,
        }
        for burn, variance in zip(arc.maneuvers, variances, strict=True)
    ]
    return sorted(listed, key=lambda burn: str(burn["epoch"]))


def _biases(found: Determined, inputs: Inputs, spreads: Floats) -> dict[str, list[dict[str, Any]]]:
    problem, biases = found.problem, found.step.arc.biases
    listed: dict[str, list[dict[str, Any]]] = {"range_biases": []}
    for number, row in zip(*np.unique(problem.bias_of, return_index=True), strict=True):
        if number < 0:
            continue
        observed = problem.measurements.observations.take(row)
        group, name, unit, scale = "range_biases", "bias", "m", 1e3
        if observed.kind == Kind.ONE_WAY:
            group, name = "one_way_offsets", "offset"
            unit, scale = (
                ("hz", -inputs.carrier_hz / LIGHT_KM_S) if inputs.carrier_hz else ("m_s", 1e3)
            )
        entry = {
            "station": problem.measurements.stations[int(observed.station)].name,
            f"{name}_{unit}": biases[number] * scale,
            f"sigma_{unit}": spreads[BIASES + number] * abs(scale),
        }
        if observed.kind == Kind.ONE_WAY and problem.drift_from_tdb_s is not None:
            entry[f"daily_drift_{unit}"] = biases[number + 1] * scale
        listed.setdefault(group, []).append(entry)
    return listed
