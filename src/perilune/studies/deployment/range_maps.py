"""Maps of the range and the momentum integral against time, for releases all around the CR3BP orbit.

The range is that from a released cubesat to its host spacecraft. The momentum integral is ∫ r·v dt since
release, with r the nondimensional position from the Earth-Moon barycentre, and it grows once the cubesat
departs from the orbit. The maps are those of Figures 10 and 12 of Davis, Zimovan-Spreen, Power and Howell,
"Cubesat Deployment from a Near Rectilinear Halo Orbit".
"""

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.operations.departure import half_squared_distance
from perilune.propagation.batch import propagate_batch
from perilune.runs.result import Columns, table
from perilune.studies.deployment.host import Host, stretching_vnb
from perilune.studies.deployment.outcomes import INTEGRATION_TOLERANCE

MAP_DAYS = 55.0  # This is the span of the paper's maps.
# The samples are four hours apart, which trades the maps' detail near perilune against their size.
_SAMPLE_DAYS = np.linspace(0.0, MAP_DAYS, 331)
# Eccentric anomaly spreads points around an NRHO more evenly than true anomaly or time does.
_ECCENTRIC_ANOMALIES_DEG = np.arange(1.0, 360.0, 2.0)


def range_maps(host: Host, horizons_revs: Floats, dv_m_s: float) -> Columns:
    """A table of the range to the host and the momentum integral, by horizon, release point and time.

    `host` is on the CR3BP orbit. Each release is along the direction that gives the largest separation
    from the host after its horizon, which is a time in revolutions.
    """
    orbit = host.orbit
    model = orbit.model
    orbit_times = [orbit.locate(eccentric_anomaly_deg=angle) for angle in _ECCENTRIC_ANOMALIES_DEG]
    times = np.tile(orbit_times, len(horizons_revs))
    horizons = np.repeat(horizons_revs, len(orbit_times))
    states = host.released(times, dv_m_s * stretching_vnb(orbit, times, horizons))
    elapsed = _SAMPLE_DAYS * DAY_S / model.time_unit_s
    batch = propagate_batch(
        model, states, elapsed[-1], start_times=times, dense=True, tolerance=INTEGRATION_TOLERANCE
    )
    # A cubesat that hits a body keeps the values that it had at the impact.
    sample_times = np.minimum(times[:, None] + elapsed, batch.times[:, None])
    paths = np.array([batch.arc(case)(row) for case, row in enumerate(sample_times)])
    half_squares = half_squared_distance(model, sample_times, paths)
    return table(
        horizon_revs=horizons[:, None],
        dv_m_s=dv_m_s,
        ea_deg=np.tile(_ECCENTRIC_ANOMALIES_DEG, len(horizons_revs))[:, None],
        days=_SAMPLE_DAYS,
        range_km=norm((paths - orbit.states(sample_times))[..., :3]) * model.length_unit_km,
        momentum_integral=half_squares - half_squares[:, :1],
    )
