"""The section beyond L2 that an arrival crosses, and the Jacobi constant in the real system."""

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

SECTION_RADIUS_KM = 100_000.0  # the same plane, far from the x axis, is no gateway
FLY_BY_KM = 50_000.0  # a minimum of the distance farther out is a loop about L2


def gate_jacobi(point: str) -> float:
    """The gateway at this libration point is open below this Jacobi constant."""
    return float(CR3BP().jacobi(np.append(libration_points()[point], np.zeros(3))))


def jacobi(model: EphemerisModel, times: Floats, states: Floats) -> Floats:
    """In the units of a circular system as wide as the real one is at that moment."""
    length = model.earth_moon_distance(times)[..., None]
    speed = np.sqrt((GM_EARTH_KM3_S2 + GM_MOON_KM3_S2) / length)
    seen = model.rotating_view(times, states[..., :6])[0]
    place = seen[..., :3] / length + np.array([1.0 - model.mu, 0.0, 0.0])
    return CR3BP().jacobi(np.concatenate([place, seen[..., 3:] / speed], axis=-1))


def entry_tdb_s(path: Trajectory, section_km: float) -> float | None:
    """The last inbound crossing before the path comes near the Moon; None if there is no crossing."""

    def inside(times: Floats) -> Floats:
        return section_km - path.states(times, frame="earth-moon-rotating")[..., 0]

    grid = path.times(4)
    times = rising_zeros(inside, grid)
    times = times[
        np.hypot(*path.states(times, frame="earth-moon-rotating")[:, 1:3].T) < SECTION_RADIUS_KM
    ]
    if not times.size:
        return None
    near = grid[(grid > times[0]) & (norm(path.states(grid)[:, :3]) < FLY_BY_KM)]
    return float(times[times < near[0]][-1] if near.size else times[0])


def closing_gates(first: float) -> dict[float, list[Floats]]:
    """Zero-velocity curves about the Moon, in km: at `first`, then as L2 and L1 shut."""
    low, high = gate_jacobi("L2"), gate_jacobi("L1")
    return {
        constant: [about_moon_km(curve) for curve in zero_velocity_curves(constant)]
        for constant in (first, low - 0.02, (low + high) / 2.0, high + 0.02)
    }


def about_moon_km(places: Floats) -> Floats:
    """The x and y of the CR3BP's positions."""
    return (places[..., :2] - [1.0 - CR3BP().mu, 0.0]) * LENGTH_UNIT_KM


def first_perilunes(constant: float, section_km: float) -> Floats:
    """Where the CR3BP's flow in through the section first passes the Moon: rotating km, about it."""
    model, across, slant = CR3BP(), np.linspace(-0.16, 0.16, 33), np.linspace(-1.2, 1.2, 9)
    y, z, yaw, pitch = (grid.ravel() for grid in np.meshgrid(across, across, slant, slant))
    states = np.zeros((len(y), 6))
    states[:, 0], states[:, 1], states[:, 2] = 1.0 - model.mu + section_km / LENGTH_UNIT_KM, y, z
    square = model.jacobi(states) - constant
    heading = np.column_stack(
        [-np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), np.sin(pitch)]
    )
    states[:, 3:] = heading * np.sqrt(np.maximum(square, 0.0))[:, None]
    events = [
        Periapsis(FLY_BY_KM / LENGTH_UNIT_KM, stop_at=1),
        PlaneCrossing((1.0, 0.0, 0.0), section_km / LENGTH_UNIT_KM, 1, stop_at=1),
    ]
    flown = propagate_batch(model, states[square > 0.0], 6.0, events=events, tolerance=1e-9)
    return (
        model.rotating_view(flown.times, flown.states)[0][flown.stopped_by == 0, :3]
        * LENGTH_UNIT_KM
    )
