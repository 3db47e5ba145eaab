"""Warnings of forces that the model omits, for disposals that pass near the Earth or low over the Moon.

A disposal is one small burn that sends a spacecraft from a libration-point orbit into heliocentric space.
"""

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.orbits.impact import propagate_to_impact
from perilune.studies.common.needed_forces import omitted_force_warnings
from perilune.studies.disposal.outcomes import MOON_IMPACT, TOLERANCE, DisposalOutcomes
from perilune.studies.disposal.reference_orbit import ReferenceOrbit


def force_warnings(
    reference: ReferenceOrbit, times: Floats, states: Floats, outcomes: DisposalOutcomes
) -> list[str]:
    """Warnings that give the effects of the Earth's J2 and of higher lunar harmonics, if omitted.

    Each effect is measured on the trajectory that passes closest to that body, among those without an
    impact. `times` and `states` are those just after the burns.
    """
    model = reference.model
    if not isinstance(model, EphemerisModel):
        return []
    settings = reference.settings
    warnings = []
    # A force that the settings give explicitly gets no warning. The test of the Earth flyby therefore
    # sets the lunar degree, and that of the lunar flyby sets J2, so that each warns only of its own body.
    for radii_km, other_force in (
        (outcomes.perigee_km, {"degree": model.degree}),
        (outcomes.perilune_km, {"earth_j2": model.earth_j2}),
    ):
        radii_km = np.where(outcomes.fate < MOON_IMPACT, radii_km, np.inf)
        closest = int(np.argmin(radii_km))
        if np.isinf(radii_km[closest]):
            continue
        start = State(Epoch(times[closest]), states[closest])
        path = propagate_to_impact(start, settings.days, model, tolerance=TOLERANCE)[0]
        tested = settings.model_copy(update=other_force)
        passing = f"{np.isfinite(radii_km).sum()} of {len(times)} trajectories pass nearby"
        warnings += [
            warning.replace("the trajectory", f"{passing}, and the closest")
            for warning in omitted_force_warnings(path, model, tested)
        ]
    return warnings
