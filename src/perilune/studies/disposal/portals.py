"""The energies of the instantaneous L1 and L2 points of the bicircular model, over a synodic month.

A portal is the opening in the zero-velocity surface at such a point. Like the Jacobi constant, these
"energies" fall as the speed rises, so a portal is open to a spacecraft whose value is below the point's.
"""

import numpy as np

from perilune.dynamics.bicircular import Bicircular
from perilune.runs.result import Columns, table

_STEP_DEG = 2.0  # This is fine enough for a smooth plot.


def portal_table(model: Bicircular) -> Columns:
    """The energies of the libration points, by the Sun's angle from the Earth-to-Moon axis.

    `energy_l1` and `energy_l2` are H at the Sun-Earth points, in the Sun-barycentre rotating frame.
    `earth_moon_energy_l1` and `earth_moon_energy_l2` are E at the Earth-Moon points, in the Earth-Moon
    rotating frame. H and E are those frames' analogues of the Jacobi constant, and are nondimensional.
    """
    angles_deg = np.arange(0.0, 361.0, _STEP_DEG)
    times = np.radians(model.sun_angle_deg - angles_deg) / (1.0 - model.sun_rate)
    points_by_prefix = {
        "energy": model.solar_view(times, np.zeros((len(times), 6))).portals(),
        "earth_moon_energy": model.lunar_portals(times),
    }
    energies = {
        f"{prefix}_{name.lower()}": energy
        for prefix, points in points_by_prefix.items()
        for name, (_, energy) in points.items()
    }
    return table(sun_angle_deg=angles_deg, **energies)
