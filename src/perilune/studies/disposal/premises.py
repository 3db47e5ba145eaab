"""Whether the force model holds for disposals that pass near the Earth or low over the Moon."""

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.orbits.impact import propagate_to_impact
from perilune.studies.common.premises import omitted_force_warnings
from perilune.studies.disposal.outcomes import MOON_IMPACT, TOLERANCE, Outcomes
from perilune.studies.disposal.reference_orbit import ReferenceOrbit


def force_warnings(
    reference: ReferenceOrbit, times: Floats, states: Floats, outcomes: Outcomes
) -> list[str]:
    """The size of each omitted force, on the closest pass of its body that is no impact.

    `states` are those just after the burns.
    """
    model, settings, warnings = reference.model, reference.settings, []
    if not isinstance(model, EphemerisModel):
        return []
    # A force that the settings state is not judged, which leaves one force to each body.
    for radii_km, stated in (
        (outcomes.perigee_km, {"degree": model.degree}),
        (outcomes.perilune_km, {"earth_j2": model.earth_j2}),
    ):
        radii_km = np.where(outcomes.fate < MOON_IMPACT, radii_km, np.inf)
        if np.isinf(radii_km[row := int(np.argmin(radii_km))]):
            continue
        start = State(Epoch(times[row]), states[row])
        path = propagate_to_impact(start, settings.days, model, tolerance=TOLERANCE)[0]
        passing = f"{np.isfinite(radii_km).sum()} of {len(times)} disposals"
        warnings += [
            warning.replace("the trajectory", f"the closest of {passing} that pass nearby")
            for warning in omitted_force_warnings(path, model, settings.model_copy(update=stated))
        ]
    return warnings
