"""The range and the momentum integral of releases all round the CR3BP orbit."""

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.operations.departure import half_square
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.batch import propagate_batch
from perilune.runs.result import Columns, table
from perilune.studies.deployment.host import Host, stretching_vnb
from perilune.studies.deployment.outcomes import TOLERANCE

MAP_DAYS = 55.0


def range_maps(host: Host, horizons: Floats, dv_m_s: float) -> Columns:
    """The range and the momentum integral against time, for releases all round the CR3BP orbit."""
    orbit: PeriodicOrbit = host.orbit
    model, angles, days = orbit.model, np.arange(1.0, 360.0, 2.0), np.linspace(0.0, MAP_DAYS, 331)
    times = np.tile([orbit.locate(eccentric_anomaly_deg=angle) for angle in angles], len(horizons))
    each = np.repeat(horizons, len(angles))
    states = host.released(times, dv_m_s * stretching_vnb(orbit, times, each))
    elapsed = days * DAY_S / model.time_unit_s
    flown = propagate_batch(
        model, states, elapsed[-1], start_times=times, dense=True, tolerance=TOLERANCE
    )
    at = np.minimum(times[:, None] + elapsed, flown.times[:, None])
    paths = np.array([flown.arc(case)(row) for case, row in enumerate(at)])
    squares = half_square(model, at, paths)
    return table(
        horizon_revs=each[:, None],
        dv_m_s=dv_m_s,
        ea_deg=np.tile(angles, len(horizons))[:, None],
        days=days,
        range_km=norm((paths - orbit.states(at))[..., :3]) * model.length_unit_km,
        momentum_integral=squares - squares[:, :1],
    )
