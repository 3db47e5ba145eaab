"""The energy that opens each portal of the bicircular model, through one turn of the Sun."""

import numpy as np

from perilune.dynamics.bicircular import Bicircular
from perilune.runs.result import Columns, table


def portal_table(model: Bicircular) -> Columns:
    """H at the Sun's L1 and L2, and E at the Moon's, by the Sun's angle from the Earth-Moon axis."""
    angles = np.arange(0.0, 361.0, 2.0)
    times = np.radians(model.sun_angle_deg - angles) / (1.0 - model.sun_rate)
    solar = model.solar_view(times, np.zeros((len(times), 6))).portals()
    levels = {
        f"{kind}_{name.lower()}": level
        for kind, found in (("energy", solar), ("earth_moon_energy", model.lunar_portals(times)))
        for name, (_, level) in found.items()
    }
    return table(sun_angle_deg=angles, **levels)
