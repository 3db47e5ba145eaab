"""The lander, and its gravity turn at full thrust, propagated numerically.

In a gravity turn the thrust is opposite the velocity relative to the surface. Here the thrust is
constant, and the mass falls as propellant is burnt. Times are TDB seconds past J2000, and J2000 states are
Moon-centred, in km and km/s.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, cross, norm, rotate
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.dynamics.thrust import MASS
from perilune.environment import frames
from perilune.environment.constants import GM_MOON_KM3_S2, STANDARD_GRAVITY_M_S2
from perilune.operations.burns import to_yaw_pitch
from perilune.orbits.conics import Conics
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import GroundSpeed
from perilune.propagation.result import BatchResult
from perilune.studies.descent.gravity_turn import SURFACE_GRAVITY_KM_S2
from perilune.studies.descent.settings import LanderSettings

# An ascent is computed as a descent in reversed time. Arguments named `sign` take one of these.
DESCENT = 1
ASCENT = -1

# A turn ends at this speed relative to the surface, since at rest the thrust has no direction.
TOUCHDOWN_M_S = 1.0
# A burn is cut off when it has used this share of the mass, before the acceleration diverges.
MAX_BURNT_FRACTION = 0.99
# The integrator's tolerance for a final trajectory, which is corrected to millimetres.
FINE_TOLERANCE = 1e-12

# Turns are tabulated for approaches from nearly circular to strongly hyperbolic.
_ECCENTRICITIES = np.geomspace(0.05, 8.0, 30)
# The search for ignition starts at this share of the true anomaly of apolune, or of the asymptote.
_EARLIEST_IGNITION = 0.85
# Ignition is bracketed on a grid, and each later pass lays a finer grid across the bracket. Together
# these give the anomaly of ignition to better than 2e-5 rad.
_FIRST_GRID_POINTS = 96
_LATER_GRID_POINTS = 16
_GRID_PASSES = 4


@dataclass(frozen=True)
class Lander:
    """A lander with an engine of constant thrust."""

    forces: EphemerisModel
    mass_kg: float
    thrust_to_weight: float  # at ignition, in lunar surface gravity
    isp_s: float

    @property
    def model(self) -> PoweredModel:
        thrust_n = self.thrust_to_weight * self.mass_kg * SURFACE_GRAVITY_KM_S2 * 1e3
        return PoweredModel.of(self.forces, thrust_n, self.isp_s, "surface")

    def brake(self, times: Floats, states: Floats, *, dense: bool = False) -> BatchResult:
        """Propagate gravity turns from J2000 states (n, 6) until they slow to the touchdown speed.

        The surface is ignored, so a turn may end above or below it. The result's states include the mass.
        """
        model = self.model
        spin = lunar_spin_rad_s(self.forces, times)
        return propagate_batch(
            model,
            powered_states(states, self.mass_kg, spin),
            model.burn_time_s(MAX_BURNT_FRACTION * self.mass_kg),
            start_times=times,
            events=[touchdown_speed_event(spin)],
            dense=dense,
            impacts=False,
            tolerance=FINE_TOLERANCE,
            workers=1,
        )

    def turn_table(self, perilune_height_km: float, site_radius_km: float, tdb_s: float) -> Floats:
        """Tabulate the gravity turn against the approach's eccentricity, for a point-mass Moon.

        Each approach is a conic whose perilune is `perilune_height_km` above `site_radius_km`. Its
        turn is the one with the earliest ignition that ends at the site's radius.

        Returns (n, 4): the eccentricity, the time from ignition to the conic's perilune in s, the
        true anomaly of touchdown in rad, and the Δv in km/s. An eccentricity with no such turn has
        no row.
        """
        e = _ECCENTRICITIES[:, None]
        p = (site_radius_km + perilune_height_km) * (1.0 + e)
        conics = np.arange(len(e))
        spherical = replace(self, forces=replace(self.forces, degree=0))
        earliest = -_EARLIEST_IGNITION * np.arccos(-1.0 / np.maximum(e, 1.0))
        anomalies = earliest * np.linspace(1.0, 0.0, _FIRST_GRID_POINTS) ** 2
        for _ in range(_GRID_PASSES):
            cos, sin, zero = np.cos(anomalies), np.sin(anomalies), 0.0 * anomalies
            radius = p / (1.0 + e * cos)
            speed_scale = np.sqrt(GM_MOON_KM3_S2 / p)
            position = [radius * cos, zero, radius * sin]
            velocity = [-speed_scale * sin, zero, speed_scale * (e + cos)]
            states = np.stack(position + velocity, axis=-1)
            turns = spherical.brake(np.full(zero.size, tdb_s), states.reshape(-1, 6))
            ends = turns.states.reshape(*zero.shape, -1)
            too_low = norm(ends[..., :3]) <= site_radius_km
            first = np.maximum(np.argmax(too_low, axis=1), 1)
            ignition = anomalies[conics, first]
            too_early = anomalies[conics, first - 1]
            anomalies = np.linspace(too_early, ignition, _LATER_GRID_POINTS, axis=1)
        ends = ends[conics, first]
        lead_s = Conics.of(states[conics, first]).seconds(ignition, 0.0 * ignition)
        dv_km_s = self.isp_s * STANDARD_GRAVITY_M_S2 * np.log(self.mass_kg / ends[:, MASS]) / 1e3
        rows = np.column_stack([e, lead_s, np.arctan2(ends[:, 2], ends[:, 0]), dv_km_s])
        return rows[too_low[conics, first] & ~too_low[:, 0]]


def propellant_kg(lander: LanderSettings, dv_m_s: Any) -> Any:
    """The propellant for a Δv, or for an array of them, by the rocket equation."""
    return lander.mass_kg * -np.expm1(-dv_m_s / (lander.isp_s * STANDARD_GRAVITY_M_S2))


def lunar_spin_rad_s(model: EphemerisModel, times: Floats) -> Floats:
    """The Moon's angular velocity (3,) in J2000, at the first of these times."""
    matrix, rate = frames.axes("moon-me", times[:1], model.ephemeris)
    return 0.5 * cross(matrix[0], rate[0]).sum(axis=0)


def touchdown_speed_event(spin: Floats, direction: int = -1) -> GroundSpeed:
    """The event that stops a propagation when the surface-relative speed is that of touchdown."""
    x, y, z = spin
    return GroundSpeed(TOUCHDOWN_M_S / 1e3, (x, y, z), direction, stop_at=1)


def moon_fixed_states(model: EphemerisModel, times: Floats, states: Floats) -> Floats:
    """J2000 states transformed to the Mean Earth frame."""
    return frames.from_j2000(states[..., :6], "moon-me", times, model.ephemeris)


def latitude_longitude_deg(
    model: EphemerisModel, times: Floats, directions: Floats
) -> tuple[Floats, Floats]:
    """The Mean Earth latitudes and east longitudes of J2000 directions (n, 3)."""
    fixed = rotate(frames.axes("moon-me", times, model.ephemeris)[0], directions)
    longitude, latitude = to_yaw_pitch(fixed)
    return latitude, longitude
