"""Decides whether an orbit determination, or fit, has failed, and words the warnings about a suspect one.

A segment is one block of a Tracking Data Message (TDM), which is usually one station's pass.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.estimation.determination import OrbitSolution
from perilune.estimation.observations import NAMES, UNITS, Kind
from perilune.estimation.problem import EstimationProblem, process_noise_sigmas
from perilune.estimation.smoother import SrifSolution
from perilune.studies.navigation.inputs import FitInputs
from perilune.studies.navigation.labels import KIND_NAMES
from perilune.studies.navigation.results import rss_sigmas

# `--method filter` uses at least this process noise, in mm/s per √h. Only a higher level gets a warning.
NEGLIGIBLE_NOISE_MM_S = 1e-3

# A fit fails beyond these limits.
_UNOBSERVABLE_SIGMA_KM = 100.0  # An estimate this uncertain is no better than an initial guess.
_MAX_REJECTED_SHARE = 0.2  # With more outliers than this, the fit follows only part of the data.
_MAX_SCATTER_RATIO = 300.0  # Residuals this far above the stated noise suggest a false minimum.

# A fit gets a warning beyond these limits. Tighter ones would warn of more fits that are sound.
_NONLINEAR_SIGMA_KM = 10.0  # Larger errors begin to leave the linear range of the covariance.
_MAX_AUTOCORRELATION_SIGMAS = 4.5  # White noise exceeds this in about 3 of a million fits.
_AMBIGUOUS_PROBABILITY = 0.05  # A maneuver's other epochs matter if together they are this likely,
_AMBIGUOUS_EPOCH_S = 1800.0  # and one of them is this far from the best.
_LOWEST_ELEVATION_DEG = -1.0  # Refraction lets a station see a little below the horizon.
_NEGATIVE_CR_AREA_MASS_SIGMAS = 3.0  # Chance does not explain a Cr·A/m this far below zero.
_SIGNIFICANT_DV_SIGMAS = 2.0  # A smaller Δv is consistent with no maneuver.
_MAX_SEGMENT_REJECTED_SHARE = 0.3  # More than this points to a fault of the whole pass.
_SHORT_SEGMENT_ROWS = 5  # That share means little in a segment of no more rows than this.
_BETTER_CONVENTION_CHI_SQUARE = 15.0  # Chance seldom lowers χ² by this much.


def failure_of(orbit: OrbitSolution, position_sigma_km: float, covariances: Floats) -> str | None:
    """Why the fit must not be used, or None.

    The orbit must be observable at both ends of the arc. `position_sigma_km` is the root sum square
    (RSS) 1σ at the last measurement, and the first of the nodes' smoothed `covariances` gives the start's.
    """
    worst_km = max(position_sigma_km, float(rss_sigmas(covariances[0])[0]))
    if worst_km > _UNOBSERVABLE_SIGMA_KM:
        return (
            "the orbit is unobservable from this data, which leaves a position 1σ (RSS) of "
            f"{worst_km:.3g} km; add passes, stations or measurement types, or give --use-prior"
        )
    if not orbit.step.converged:
        return (
            "the fit did not converge; give a more accurate --guess, with its maneuvers at their "
            "true epochs" + drift_advice(orbit.problem)
        )
    if np.mean(~orbit.accepted) > _MAX_REJECTED_SHARE:
        return (
            f"{np.sum(~orbit.accepted)} of {len(orbit.accepted)} measurements were rejected as "
            "outliers, which is too many to trust the fit; inspect the residuals"
        )
    is_too_noisy = (orbit.problem.sigmas > _MAX_SCATTER_RATIO * orbit.stated_sigmas).any()
    if orbit.problem.measurements.stations and is_too_noisy:
        return (
            "the residuals are hundreds of times the stated measurement noise, so the fit has "
            "diverged or that noise is wrong; inspect the residuals"
        )
    return None


def warnings_of(
    orbit: OrbitSolution, inputs: FitInputs, cr_area_mass_sigma: float, position_sigma_km: float
) -> tuple[str, ...]:
    """The warnings about a fit, given its 1σ of Cr·A/m in m²/kg and of the final position in km."""
    notes = [
        f"{count} tracking record(s) were not used ({reason})."
        for reason, count in inputs.unused.items()
    ]
    mismodelling = [*_mismodelling_warnings(orbit), *_scatter_warnings(orbit)]
    notes += mismodelling
    # A wrong convention can show as any of those symptoms, or as a false maneuver.
    if orbit.problem.measurements.stations and (mismodelling or orbit.step.arc.maneuvers):
        notes += _convention_warnings(orbit)
        if advice := drift_advice(orbit.problem):
            notes.append(f"The one-way frequency biases are modelled as constant{advice}.")
    if _has_ambiguous_epoch(orbit):
        notes.append(
            "A detected maneuver lies in a gap of the tracking data, and other epochs fit it nearly "
            "as well. The final covariance and the maneuver's 1σ are widened to cover them."
        )
    computed = orbit.step.computed
    if hidden := int(np.sum(computed.occulted | (computed.elevation_deg < _LOWEST_ELEVATION_DEG))):
        notes.append(
            f"At {hidden} measurement(s), the estimate puts the spacecraft below the horizon or "
            "behind the Moon. Check the stations' coordinates and the TDM's time system."
        )
    notes += _outlier_warnings(orbit)
    if (cr_area_mass := orbit.step.arc.cr_area_mass) < 0.0:
        if cr_area_mass < -_NEGATIVE_CR_AREA_MASS_SIGMAS * cr_area_mass_sigma:
            cause = "an unmodelled force is probably acting"
        else:
            cause = "the data barely determines it"
        notes.append(
            f"The estimate of Cr·A/m is negative, so {cause}. The exported files state 0. Give "
            "--cr-area-mass-sigma 0 to hold it fixed."
        )
    if _NONLINEAR_SIGMA_KM < position_sigma_km <= _UNOBSERVABLE_SIGMA_KM:
        notes.append(
            "The orbit is only weakly observable. Its position uncertainty is so large that the "
            "errors are not quite Gaussian, and the covariance is approximate."
        )
    return tuple(notes)


def drift_advice(problem: EstimationProblem) -> str:
    """A clause to end a message with, if there is one-way data whose drift is not estimated."""
    one_way = (problem.measurements.observations.kind == Kind.ONE_WAY).any()
    if one_way and problem.drift_from_tdb_s is None:
        return "; if the transmitter's frequency drifts, give --frequency-drift"
    return ""


def insignificant_maneuver_warnings(maneuvers: list[dict[str, Any]]) -> list[str]:
    return [
        f"The Δv of the maneuver near {maneuver['epoch']} is within {_SIGNIFICANT_DV_SIGMAS:g}σ of "
        "zero, so the data does not show its size, or that it took place."
        for maneuver in maneuvers
        if maneuver["dv_m_s"] < _SIGNIFICANT_DV_SIGMAS * maneuver["dv_sigma_m_s"]
    ]


def _mismodelling_warnings(orbit: OrbitSolution) -> Iterator[str]:
    if orbit.noise_mm_s > NEGLIGIBLE_NOISE_MM_S:
        yield (
            f"The filter used process noise of {orbit.noise_mm_s:.2g} mm/s per √h. If you did not "
            "set that level, the force model may be incomplete. The covariance includes the "
            "noise, and the fitted trajectory has small velocity jumps that represent the noise."
        )
        if not all(maneuver.planned for maneuver in orbit.step.arc.maneuvers):
            yield (
                "Since the fit also has process noise, a detected maneuver may really be an "
                "unmodelled force. Check the force model's flags, such as --degree."
            )
    if orbit.autocorrelation_sigmas > _MAX_AUTOCORRELATION_SIGMAS:
        yield (
            f"The residuals are autocorrelated, at {orbit.autocorrelation_sigmas:.3g}σ above white "
            "noise. A force or a measurement effect is not modelled, so the covariance is too small."
        )


def _scatter_warnings(orbit: OrbitSolution) -> Iterator[str]:
    sigmas = orbit.problem.sigmas
    kinds = orbit.problem.measurements.observations.kind
    for kind in np.unique(kinds[sigmas > orbit.stated_sigmas]):
        unit, size = UNITS[kind]
        used = sigmas[kinds == kind].max() / size
        stated = orbit.stated_sigmas[kinds == kind].max() / size
        yield (
            f"The {KIND_NAMES[NAMES[kind]]} residuals scatter by up to {used:.3g} {unit} (1σ), more "
            f"than the stated noise of {stated:.3g} {unit}. The fit weights them by their scatter."
        )


def _has_ambiguous_epoch(orbit: OrbitSolution) -> bool:
    best = orbit.step.arc.maneuvers
    return sum(each.weight for each in orbit.alternatives) > _AMBIGUOUS_PROBABILITY and any(
        abs(step.arc.maneuvers[index].tdb_s - best[index].tdb_s) > _AMBIGUOUS_EPOCH_S
        for index, step, _ in orbit.alternatives
    )


def _outlier_warnings(orbit: OrbitSolution) -> Iterator[str]:
    """Warnings of outliers that come together: at the end of the data, or within one segment."""
    rows = orbit.problem.measurements.observations
    for kind in np.unique(rows.kind):
        accepted = orbit.accepted[rows.kind == kind]
        # A maneuver shows in the range rate at once, so one rejected range rate is enough.
        if not accepted[-2:].any() or (kind == Kind.RANGE_RATE and not accepted[-1]):
            yield (
                "The last measurements were rejected as outliers. If a maneuver caused that, the "
                "final state does not include it."
            )
    for segment in np.unique(rows.segment[~orbit.accepted]):
        rejected = ~orbit.accepted[rows.segment == segment]
        if np.mean(rejected) > _MAX_SEGMENT_REJECTED_SHARE and len(rejected) > _SHORT_SEGMENT_ROWS:
            yield (
                f"In segment {segment + 1} of the tracking data, {rejected.sum()} of {len(rejected)} "
                "measurements were rejected as outliers. Inspect its residuals."
            )


def _convention_warnings(orbit: OrbitSolution) -> Iterator[str]:
    """Names each other tracking convention under which one more linear solution has a far lower χ²."""
    step, measurements = orbit.step, orbit.problem.measurements
    conventions = measurements.conventions
    other_rate = "line-of-sight" if conventions.range_rate == "derivative" else "derivative"
    other_angles = "astrometric" if conventions.angles == "geocentric" else "geocentric"
    troposphere_flag = "--no-troposphere" if conventions.troposphere else "--troposphere"
    conventions_by_flag = {
        troposphere_flag: conventions.changed(troposphere=not conventions.troposphere),
        f"--range-rate {other_rate}": conventions.changed(range_rate=other_rate),
        f"--angles {other_angles}": conventions.changed(angles=other_angles),
    }
    noise_km_s = process_noise_sigmas(step.arc, orbit.noise_mm_s)
    for flag, other in conventions_by_flag.items():
        problem = replace(orbit.problem, measurements=replace(measurements, conventions=other))
        solution = SrifSolution(problem.linearised(step.arc)[0], step.weights, noise_km_s)
        if solution.chi_square < step.solution.chi_square - _BETTER_CONVENTION_CHI_SQUARE:
            yield f"The tracking data fits better with {flag}. Check which convention it follows."
