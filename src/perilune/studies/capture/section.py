"""The Poincaré section beyond L2, and the three-body geometry of an approach through it.

The section is the plane x = `section_km` of the Moon-centred Earth-Moon rotating frame. A spacecraft
can pass from there to the Moon only while its Jacobi constant is below that of L2, so that the
zero-velocity surface has an open neck at L2.
"""

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.cr3bp import CR3BP
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import GM_EARTH_KM3_S2, GM_MOON_KM3_S2, LENGTH_UNIT_KM
from perilune.orbits.libration import libration_points, zero_velocity_curves
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis, PlaneCrossing
from perilune.propagation.roots import rising_zeros
from perilune.propagation.trajectory import Trajectory

SECTION_RADIUS_KM = 100_000.0  # a crossing farther from the x axis does not pass through the neck
FLYBY_RADIUS_KM = 50_000.0  # a closest approach farther out is a loop about L2, not a lunar flyby
# A trajectory is sampled this often in each integrator step, so as not to miss a brief crossing or flyby.
SAMPLES_PER_STEP = 4

# A figure's Jacobi constant is this far from that of L1 or L2, to show a neck clearly open or closed.
_JACOBI_OFFSET = 0.02

# The CR3BP states that `first_perilunes` seeds on the section. Their numbers trade the density of
# its figure against run time.
_SEED_HALF_WIDTH = 0.16  # in y and z, nondimensional: 61,500 km
_SEED_POSITIONS = 33  # in each of y and z
_SEED_MAX_ANGLE_RAD = 1.2  # of the velocity from the -x axis, in yaw and in pitch
_SEED_ANGLES = 9  # in each of yaw and pitch
_SEED_DURATION = 6.0  # nondimensional: 26 days to reach a perilune
_SEED_TOLERANCE = 1e-9  # of the integrator; ample for a figure


def libration_jacobi(point: str) -> float:
    """The CR3BP's Jacobi constant at a libration point. The neck there is open below this value."""
    return float(CR3BP().jacobi(np.append(libration_points()[point], np.zeros(3))))


def jacobi(model: EphemerisModel, times: Floats, states: Floats) -> Floats:
    """The osculating Jacobi constant of Moon-centred J2000 states, (..., 6), in the ephemeris model.

    Each rotating state is made nondimensional with the instantaneous Earth-Moon distance L, and with
    the speed √((GM_Earth + GM_Moon) / L). The result varies along a coast, since L does.
    """
    length = model.earth_moon_distance(times)[..., None]
    speed = np.sqrt((GM_EARTH_KM3_S2 + GM_MOON_KM3_S2) / length)
    rotating = model.rotating_view(times, states[..., :6])[0]
    position = rotating[..., :3] / length + np.array([1.0 - model.mu, 0.0, 0.0])
    return CR3BP().jacobi(np.concatenate([position, rotating[..., 3:] / speed], axis=-1))


def entry_tdb_s(path: Trajectory, section_km: float) -> float | None:
    """The epoch at which a trajectory enters through the section, or None if it never does.

    Of several inbound crossings, it is the last before the trajectory comes within `FLYBY_RADIUS_KM`
    of the Moon. If it never comes so near, it is the first.
    """

    def distance_inside_km(times: Floats) -> Floats:
        return section_km - path.states(times, frame="earth-moon-rotating")[..., 0]

    grid = path.times(SAMPLES_PER_STEP)
    times = rising_zeros(distance_inside_km, grid)
    off_axis_km = np.hypot(*path.states(times, frame="earth-moon-rotating")[:, 1:3].T)
    times = times[off_axis_km < SECTION_RADIUS_KM]
    if not times.size:
        return None
    near = grid[(grid > times[0]) & (norm(path.states(grid)[:, :3]) < FLYBY_RADIUS_KM)]
    return float(times[times < near[0]][-1] if near.size else times[0])


def closing_zero_velocity_curves(first_jacobi: float) -> dict[float, list[Floats]]:
    """Moon-centred zero-velocity curves in km, each (n, 2), by their Jacobi constant.

    After `first_jacobi` come three constants: with both necks open, with L2 closed, and with L1 and
    L2 closed.
    """
    at_l2, at_l1 = libration_jacobi("L2"), libration_jacobi("L1")
    closing = (at_l2 - _JACOBI_OFFSET, (at_l2 + at_l1) / 2.0, at_l1 + _JACOBI_OFFSET)
    return {
        constant: [moon_centred_km(curve) for curve in zero_velocity_curves(constant)]
        for constant in (first_jacobi, *closing)
    }


def moon_centred_km(positions: Floats) -> Floats:
    """The Moon-centred x and y, in km, of nondimensional barycentric positions of the CR3BP."""
    return (positions[..., :2] - [1.0 - CR3BP().mu, 0.0]) * LENGTH_UNIT_KM


def first_perilunes(jacobi_constant: float, section_km: float) -> Floats:
    """The first perilunes of CR3BP trajectories that enter through the section.

    A grid of positions and inbound directions is seeded on the section, with the speed that gives the
    Jacobi constant. Returns Moon-centred rotating positions in km, (n, 3).
    """
    model = CR3BP()
    offsets = np.linspace(-_SEED_HALF_WIDTH, _SEED_HALF_WIDTH, _SEED_POSITIONS)
    angles = np.linspace(-_SEED_MAX_ANGLE_RAD, _SEED_MAX_ANGLE_RAD, _SEED_ANGLES)
    y, z, yaw, pitch = (grid.ravel() for grid in np.meshgrid(offsets, offsets, angles, angles))
    states = np.zeros((len(y), 6))
    states[:, 0], states[:, 1], states[:, 2] = 1.0 - model.mu + section_km / LENGTH_UNIT_KM, y, z
    speed_squared = model.jacobi(states) - jacobi_constant
    heading = np.column_stack(
        [-np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), np.sin(pitch)]
    )
    states[:, 3:] = heading * np.sqrt(np.maximum(speed_squared, 0.0))[:, None]
    perilune = Periapsis(FLYBY_RADIUS_KM / LENGTH_UNIT_KM, stop_at=1)
    leaves_again = PlaneCrossing((1.0, 0.0, 0.0), section_km / LENGTH_UNIT_KM, 1, stop_at=1)
    ends = propagate_batch(
        model,
        states[speed_squared > 0.0],
        _SEED_DURATION,
        events=[perilune, leaves_again],
        tolerance=_SEED_TOLERANCE,
    )
    rotating = model.rotating_view(ends.times, ends.states)[0]
    return rotating[ends.stopped_by == 0, :3] * LENGTH_UNIT_KM
