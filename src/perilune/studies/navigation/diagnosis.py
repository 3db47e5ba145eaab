"""What is wrong with a fit, in words."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.estimation.determination import Determined
from perilune.estimation.observations import NAMES, UNITS, Kind
from perilune.estimation.problem import Problem, white_noise
from perilune.estimation.smoother import Solution
from perilune.studies.navigation.inputs import Inputs
from perilune.studies.navigation.results import sigmas

_STRUCTURE_SIGMAS, _MOST_REJECTED, _MOST_SCATTER = 4.5, 0.2, 300.0
_UNOBSERVABLE_KM, _NONLINEAR_KM = 100.0, 10.0


def failure_of(found: Determined, position_sigma_km: float, covariances: Floats) -> str | None:
    if (worst := max(position_sigma_km, float(sigmas(covariances[0])[0]))) > _UNOBSERVABLE_KM:
        return (
            f"the orbit is unobservable from this data, which leaves {worst:.3g} km of doubt; add "
            "passes, stations or kinds of data, or give --use-prior"
        )
    if not found.step.converged:
        return (
            "the fit did not converge; give a nearer --guess, with its burns at their true times"
            + drift_advice(found.problem)
        )
    if np.mean(~found.kept) > _MOST_REJECTED:
        return (
            f"{np.sum(~found.kept)} of {len(found.kept)} measurements were rejected, so the fit is not "
            "of this data; look at the residuals"
        )
    if (
        found.problem.measurements.stations
        and (found.problem.sigmas > _MOST_SCATTER * found.stated_sigmas).any()
    ):
        return (
            "the residuals are hundreds of times the stated noise, so the fit has diverged or that "
            "noise is wrong; look at them"
        )
    return None


def warnings_of(
    found: Determined, inputs: Inputs, area_sigma: float, position_sigma_km: float
) -> tuple[str, ...]:
    notes = [f"Not used: {count} of {reason}." for reason, count in inputs.unused.items()]
    if found.noise_mm_s > 1e-3:
        notes.append(
            f"Between burns, the velocity is let wander by {found.noise_mm_s:.2g} mm/s in an hour. "
            "The covariance allows for that, and the trajectory has a small impulse at each node."
        )
    if found.noise_mm_s > 1e-3 and not all(burn.announced for burn in found.step.arc.maneuvers):
        notes.append(
            "Since the forces do not explain the rest either, a burn that was found may stand for "
            "one that is not modelled; check the force flags."
        )
    if structured := found.structure > _STRUCTURE_SIGMAS:
        notes.append(
            f"The residuals have structure: neighbours are alike by {found.structure:.3g} standard "
            "deviations. Something is not modelled, and the covariance is too small."
        )
    notes += _scatter(found)
    if found.problem.measurements.stations and (
        structured or len(notes) > len(inputs.unused) or found.step.arc.maneuvers
    ):
        notes += _other_conventions(found)
        if advice := drift_advice(found.problem):
            notes.append(f"Offsets are taken as constant{advice}.")
    if (
        sum(rival.weight for rival in found.rivals) > 0.05
        and max(
            abs(r.step.arc.maneuvers[r.burn].tdb_s - found.step.arc.maneuvers[r.burn].tdb_s)
            for r in found.rivals
        )
        > 1800.0
    ):
        notes.append(
            "A burn lies in a gap of the data, and other epochs fit it nearly as well. The final "
            "covariance and the burn's σ span them."
        )
    seen = found.step.predicted
    if hidden := int(np.sum(seen.occulted | (seen.elevation_deg < -1.0))):
        notes.append(
            f"{hidden} measurement(s) are of a spacecraft below the horizon or behind the Moon; "
            "check the stations and the time system."
        )
    notes += _edges(found)
    if (area := found.step.arc.cr_area_mass) < 0.0:
        doubt = (
            "something else is pushing" if area < -3.0 * area_sigma else "the data hardly tells it"
        )
        notes.append(
            f"Cr·A/m came out negative, so {doubt}. The OPM states 0; --cr-area-mass-sigma 0 holds it fixed."
        )
    if _NONLINEAR_KM < position_sigma_km <= _UNOBSERVABLE_KM:
        notes.append("The orbit is weakly observed, and errors this large are not quite Gaussian.")
    return tuple(notes)


def drift_advice(problem: Problem) -> str:
    one_way = (problem.measurements.observations.kind == Kind.ONE_WAY).any()
    return "; if the transmitter drifts, give --frequency-drift" * bool(
        one_way and problem.drift_from_tdb_s is None
    )


def doubtful_burns(maneuvers: list[dict[str, Any]]) -> list[str]:
    return [
        f"The data does not tell the size of the burn near {burn['epoch']}, or that it was made."
        for burn in maneuvers
        if burn["dv_m_s"] < 2.0 * burn["dv_sigma_m_s"]
    ]


def _scatter(found: Determined) -> Iterator[str]:
    measurements, sigmas = found.problem.measurements, found.problem.sigmas
    kinds = measurements.observations.kind
    for kind in np.unique(kinds[sigmas > found.stated_sigmas]):
        unit, size = UNITS[kind]
        used, stated = (each[kinds == kind].max() / size for each in (sigmas, found.stated_sigmas))
        yield (
            f"The {NAMES[kind].replace('_', ' ')} residuals scatter by up to {used:.3g} {unit}, not the "
            f"stated {stated:.3g}, and are weighted so."
        )


def _edges(found: Determined) -> Iterator[str]:
    """A burn in the last minutes looks like wild points."""
    rows = found.problem.measurements.observations
    for kind in np.unique(rows.kind):
        if not found.kept[rows.kind == kind][-2:].any() or (
            kind == Kind.RANGE_RATE and not found.kept[rows.kind == kind][-1]
        ):
            yield "The last measurements were rejected. If a burn is the cause, the final state lacks it."
    for segment in np.unique(rows.segment[~found.kept]):
        if np.mean(~found.kept[mine := rows.segment == segment]) > 0.3 and mine.sum() > 5:
            yield f"Much of segment {segment + 1} of the data was rejected; look at its residuals."


def _other_conventions(found: Determined) -> Iterator[str]:
    """Those under which the data would be far likelier."""
    step, measurements = found.step, found.problem.measurements
    rules = measurements.conventions
    others: dict[str, dict[str, object]] = {
        f"--{'no-' * rules.troposphere}troposphere": {"troposphere": not rules.troposphere},
        **{
            f"--{name.replace('_', '-')} {word}": {name: word}
            for name, words in (
                ("range_rate", ("derivative", "line-of-sight")),
                ("angles", ("geocentric", "astrometric")),
            )
            for word in words
            if word != getattr(rules, name)
        },
    }
    for flag, change in others.items():
        other = replace(
            found.problem, measurements=replace(measurements, conventions=rules.changed(**change))
        )
        solution = Solution(
            other.linearised(step.arc)[0], step.weights, white_noise(step.arc, found.noise_mm_s)
        )
        if solution.chi_square < step.solution.chi_square - 15.0:
            yield f"The data fits better with {flag}."
