"""Determine an orbit, and say how far to believe it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import LIGHT_KM_S
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.errors import ComputationError
from perilune.estimation.determination import Determined, Search
from perilune.estimation.observations import NAMES, UNITS, Kind
from perilune.estimation.problem import AREA, BIASES
from perilune.formats.opm_writer import write_state
from perilune.runs.result import Exporter, Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.reference import data_used
from perilune.studies.navigation.diagnosis import failure_of, warnings_of
from perilune.studies.navigation.inputs import Inputs, read_inputs
from perilune.studies.navigation.results import measurement_table, sigmas, uncertainty_table
from perilune.studies.navigation.settings import FitSettings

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
    except (ComputationError, FloatingPointError, np.linalg.LinAlgError):
        raise ComputationError(
            "the fit diverged; give a nearer --guess, announce large burns in it, or start with less data"
        ) from None

    step, measurements = found.step, found.problem.measurements
    arc, rows = step.arc, measurements.observations
    last = rows.tdb_s[-1:]
    leg = arc.leg_of(last)
    covariances = step.solution.covariances(True)
    onward = arc.slopes(leg, last)[0]
    covariance = onward @ covariances[leg[0], :7, :7] @ onward.T
    covariance[3:, 3:] += np.eye(3) * step.solution.noise_km_s[leg[0]] ** 2
    final, spreads = State(Epoch(last[0]), arc(last)[0]), np.sqrt(np.diag(covariances[-1]))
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
        "biases": _biases(found, inputs, spreads),
        "unused": inputs.unused,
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
    exports: dict[str, Exporter] = tables.trajectory_exports(
        "trajectory", lambda: path, name=inputs.name, endings=["oem"]
    )
    if not (
        failure := failure_of(found, float(position), covariances)
    ):  # or another command would take it on trust
        own = inputs.contents
        exports["estimate.opm"] = partial(
            write_state,
            final,
            name=inputs.name,
            object_id=own.object_id,
            covariance=covariance,
            burns=[burn for burn in own.burns if burn.epoch > final.epoch],
            mass_kg=own.mass_kg,
            cr_area_mass_m2_kg=max(arc.cr_area_mass, 0.0),
        )
    used = data_used(replace(arc.model, cr_area_mass_m2_kg=max(arc.cr_area_mass, 0.0)))
    return Result(
        "fit",
        settings,
        summary,
        columns,
        exports,
        used,
        warnings_of(found, inputs, spreads[AREA], float(position)),
        failure=failure,
    )


def _maneuvers(found: Determined, covariance: Floats) -> list[dict[str, Any]]:
    arc = found.step.arc
    variances = np.diag(covariance)[BIASES + len(arc.biases) :].reshape(-1, 4)
    return [
        {
            "epoch": str(Epoch(burn.tdb_s)),
            "dv_m_s": norm(burn.dv_km_s) * 1e3,
            "dv_j2000_m_s": burn.dv_km_s * 1e3,
            "dv_sigma_m_s": np.sqrt(variance[:3].sum()) * 1e3,
            "epoch_sigma_s": np.sqrt(variance[3]),
            "announced": burn.announced,
        }
        for burn, variance in sorted(
            zip(arc.maneuvers, variances, strict=True), key=lambda pair: pair[0].tdb_s
        )
    ]


def _biases(found: Determined, inputs: Inputs, spreads: Floats) -> list[dict[str, Any]]:
    measurements, listed = found.problem.measurements, []
    for number, value in enumerate(found.step.arc.biases):
        row = measurements.observations.take(np.argmax(found.problem.bias_of == number))
        name, unit, scale = "range_bias", "m", 1e3
        if row.kind == Kind.ONE_WAY:
            name, unit, scale = (
                ("frequency_offset", "hz", -inputs.carrier_hz / LIGHT_KM_S)
                if inputs.carrier_hz
                else ("rate_bias", "m_s", 1e3)
            )
        listed.append(
            {
                "station": measurements.stations[int(row.station)].name,
                f"{name}_{unit}": value * scale,
                f"sigma_{unit}": spreads[BIASES + number] * abs(scale),
            }
        )
    return listed
