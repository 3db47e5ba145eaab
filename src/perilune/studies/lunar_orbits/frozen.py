"""Finds the frozen orbit nearest to a requested orbit, with the same semi-major axis and inclination.

As the Moon rotates under an orbit, the eccentricity vector (e cos ω, e sin ω) traces a loop each
sidereal month. The orbit is frozen if the mean of that loop is the same from month to month.
"""

import math
from dataclasses import replace

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S, MOON_RADIUS_KM, SIDEREAL_MONTH_DAYS
from perilune.errors import InputError
from perilune.notices import warn
from perilune.orbits.lifetime import (
    ESCAPE_RADIUS_KM,
    ROUGH_DEGREE,
    ROUGH_TOLERANCE,
    lunar_elements,
    period_s,
)
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import SphereCrossing
from perilune.propagation.status import Status
from perilune.runs.chunks import Execution
from perilune.studies.lunar_orbits.initial_orbit import InitialOrbit

_MONTH_S = SIDEREAL_MONTH_DAYS * DAY_S
_MIN_INCLINATION_DEG = 2.0  # nearer the equator, the node, and so ω, is poorly defined

# Above this semi-major axis, the Earth's gravity is taken to be the main perturbation. The monthly means
# then measure ω from the node on the Earth-Moon orbit plane. The initial ω is always measured from the
# node on the lunar equator.
_MAX_LOW_ORBIT_KM = 2500.0
_LOW_ORBIT_MONTHS = 2  # the fewest monthly means that show a drift
_HIGH_ORBIT_MONTHS = 12  # the Lidov-Kozai cycle of a high orbit takes many months
_SAMPLES_PER_REVOLUTION = 7.3  # not a whole number, so that the samples cover every anomaly
_EXTRA_SAMPLES = 50  # for an orbit with few revolutions in a month

# The iteration. Its steps are changes of the eccentricity vector, which has no unit.
_MAX_ITERATIONS = 8  # each costs months of propagation
_FINITE_DIFFERENCE_STEP = 2e-3  # large beside the noise of a rough propagation
_MAX_STEP = 0.15  # the linearisation is poor over a longer step
_CONVERGED_KM = 0.5  # the iteration stops when no step would move an apsis by about this much
# The weight of the distance from the requested orbit. It is small, so it matters only where a whole
# range of orbits is frozen.
_REGULARISATION_WEIGHT = 0.01

# An iterate may pass somewhat below the surface, since the next one may rise again. These bound its
# eccentricity, and the depth at which its propagation is abandoned.
_ECCENTRICITY_PAST_GRAZING = 0.01
_MAX_ECCENTRICITY = 0.99
_MAX_DEPTH_KM = 60.0
_MAX_GUESS_FRACTION = 0.95  # of the grazing eccentricity, so that a first guess clears the surface

# A solution counts as frozen if its RMS drift is within this factor of the least, or is negligible.
_DRIFT_FACTOR = 3.0
_NEGLIGIBLE_DRIFT = 0.01
_WARNING_DISTANCE = 0.2  # an eccentricity vector this far from the request is another kind of orbit


def nearest_frozen(
    orbit: InitialOrbit, execution: Execution
) -> tuple[InitialOrbit | None, str | None]:
    """The nearest frozen orbit and None, or else None and the reason why there is no such orbit.

    The unknown is the initial eccentricity vector x = (e cos ω, e sin ω). The Gauss-Newton method, with
    finite-difference partials, minimises Σₖ |mₖ(x) - m̄(x)|² + w² |x - x₀|². Here mₖ is the mean vector
    in month k, m̄ is the mean over all months, and x₀ is the requested vector.

    It starts from the requested orbit, from a circular one and, for a high orbit, from the two
    Lidov-Kozai frozen orbits. Of the solutions that are frozen and whose perilune is above the mean
    sphere, the nearest to x₀ is returned.
    """
    elements = orbit.elements
    if not _MIN_INCLINATION_DEG <= elements.inclination_deg <= 180.0 - _MIN_INCLINATION_DEG:
        raise InputError(
            "--frozen holds the argument of perilune constant, which an equatorial orbit does not "
            f"define; give an inclination from {_MIN_INCLINATION_DEG:g}° to "
            f"{180.0 - _MIN_INCLINATION_DEG:g}°"
        )
    a = elements.semi_major_axis_km
    argument = math.radians(elements.periapsis_argument_deg)
    requested = elements.eccentricity * np.array([math.cos(argument), math.sin(argument)])
    grazing_eccentricity = 1.0 - MOON_RADIUS_KM / a
    max_eccentricity = min(grazing_eccentricity + _ECCENTRICITY_PAST_GRAZING, _MAX_ECCENTRICITY)
    if a > _MAX_LOW_ORBIT_KM:
        # With the Earth as the only perturbation, the Lidov-Kozai frozen orbits have
        # e² = 1 - (5/3) cos² i and ω = 90° or 270°, where i is to the Earth-Moon orbit plane.
        inclination_deg = lunar_elements(
            orbit.model, np.array(orbit.tdb_s), orbit.state, frame="earth-moon-rotating"
        )["inclination_deg"]
        e = math.sqrt(max(1.0 - 5.0 / 3.0 * math.cos(math.radians(inclination_deg)) ** 2, 0.0))
        e = min(e, _MAX_GUESS_FRACTION * grazing_eccentricity)
        vectors = np.array([requested, [0.0, 0.0], [0.0, e], [0.0, -e]])
    else:
        vectors = np.array([requested, [0.0, 0.0]])
    best = vectors.copy()
    best_drift = np.full(len(vectors), np.inf)
    offsets = _FINITE_DIFFERENCE_STEP * np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    for iteration in range(_MAX_ITERATIONS):
        if execution.progress:
            execution.progress("Searching for a frozen orbit", iteration / _MAX_ITERATIONS)
        perturbed = (vectors[:, None] + offsets).reshape(-1, 2)
        drifts = _drifts(orbit, perturbed, execution.workers).reshape(len(vectors), 3, -1)
        rms_drift = np.sqrt(np.mean(drifts[:, 0] ** 2, axis=1))
        better = rms_drift < best_drift
        best_drift[better], best[better] = rms_drift[better], vectors[better]
        steps = np.zeros_like(vectors)
        for row in np.flatnonzero(np.isfinite(drifts).all(axis=(1, 2))):
            partials = (drifts[row, 1:] - drifts[row, 0]).T / _FINITE_DIFFERENCE_STEP
            jacobian = np.vstack([partials, _REGULARISATION_WEIGHT * np.eye(2)])
            penalty = _REGULARISATION_WEIGHT * (vectors[row] - requested)
            step = np.linalg.lstsq(jacobian, -np.append(drifts[row, 0], penalty))[0]
            steps[row] = step / max(np.linalg.norm(step) / _MAX_STEP, 1.0)
        if np.abs(steps).max() * a < _CONVERGED_KM:
            break
        vectors = vectors + steps
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1) / max_eccentricity, 1.0)[:, None]
    frozen = np.flatnonzero(
        (best_drift <= max(_DRIFT_FACTOR * best_drift.min(), _NEGLIGIBLE_DRIFT))
        & np.isfinite(best_drift)
        & (np.linalg.norm(best, axis=1) < grazing_eccentricity)
    )
    if not frozen.size:
        return None, (
            "no frozen orbit with this semi-major axis and inclination was found above the Moon's "
            "surface; raise the orbit, or change its inclination"
        )
    nearest = frozen[np.argmin(np.linalg.norm(best[frozen] - requested, axis=1))]
    if np.linalg.norm(best[nearest] - requested) > _WARNING_DISTANCE:
        warn(
            "The frozen orbit is far from the requested orbit: their eccentricity vectors differ by "
            f"more than {_WARNING_DISTANCE:g}. No nearer one was found with this semi-major axis and "
            "inclination"
        )
    return replace(orbit, state=_state_with(orbit, best[nearest])), None


def _state_with(orbit: InitialOrbit, vector: Floats) -> Floats:
    """The J2000 state with the eccentricity vector (e cos ω, e sin ω), at the same argument of latitude."""
    elements = orbit.elements
    argument_deg = math.degrees(math.atan2(vector[1], vector[0]))
    changed = replace(
        elements,
        eccentricity=math.hypot(*vector),
        periapsis_argument_deg=argument_deg,
        true_anomaly_deg=elements.true_anomaly_deg + elements.periapsis_argument_deg - argument_deg,
    )
    return orbit.state_from(changed)


def _drifts(orbit: InitialOrbit, vectors: Floats, workers: int | None) -> Floats:
    """Each month's mean eccentricity vector minus the mean of all months: (n, 2 * months).

    `vectors` (n, 2) are the initial eccentricity vectors. A row is NaN if its orbit does not survive.
    """
    model = replace(orbit.model, degree=min(orbit.model.degree, ROUGH_DEGREE))
    states = np.array([_state_with(orbit, vector) for vector in vectors])
    is_low = orbit.elements.semi_major_axis_km < _MAX_LOW_ORBIT_KM
    months = _LOW_ORBIT_MONTHS if is_low else _HIGH_ORBIT_MONTHS
    model.require(orbit.tdb_s, orbit.tdb_s + months * _MONTH_S)
    samples = int(_SAMPLES_PER_REVOLUTION * _MONTH_S / period_s(orbit.state)) + _EXTRA_SAMPLES
    fractions = (np.arange(samples) + 0.5) / samples
    limits = [
        SphereCrossing(radius, stop_at=1)
        for radius in (MOON_RADIUS_KM - _MAX_DEPTH_KM, ESCAPE_RADIUS_KM)
    ]
    means = np.full((len(vectors), months, 2), np.nan)
    rows = np.arange(len(vectors))  # of the orbits that have survived so far
    for month in range(months):
        month_start = orbit.tdb_s + month * _MONTH_S
        batch = propagate_batch(
            model,
            states,
            _MONTH_S,
            start_times=month_start,
            events=limits,
            dense=True,
            impacts=False,
            tolerance=ROUGH_TOLERANCE,
            workers=workers,
        )
        survivors = np.flatnonzero(batch.status == Status.COMPLETED.value)
        times = month_start + fractions * _MONTH_S
        for case in survivors.tolist():
            elements = lunar_elements(
                model,
                times,
                batch.arc(case)(times),
                frame="moon-me" if is_low else "earth-moon-rotating",
            )
            arguments = np.radians(elements["perilune_argument_deg"])
            mean = np.mean(elements["eccentricity"] * np.exp(1j * arguments))
            means[rows[case], month] = mean.real, mean.imag
        rows = rows[survivors]
        if not rows.size:
            break
        states = batch.states[survivors]
    return (means - means.mean(axis=1, keepdims=True)).reshape(len(vectors), -1)
