"""The terrain model that the settings select, and tables of a ground track over it."""

import numpy as np

from perilune.arrays import Floats, cross, dot, norm
from perilune.environment.constants import MOON_RADIUS_KM
from perilune.environment.terrain import Terrain, latitude_longitude, lola
from perilune.formats.terrain_files import read_terrain
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Columns, table
from perilune.studies.common.settings import TerrainChoice

_RELIEF_STEP_DEG = 1.5  # enough for a map of the whole Moon, and small enough for a run folder


def chosen_terrain(choice: TerrainChoice) -> Terrain:
    """The user's elevation model, the built-in LOLA grid, or a sphere."""
    if choice.terrain_file:
        return read_terrain(choice.terrain_file)
    return lola() if choice.terrain else Terrain()


def impact_terrain(choice: TerrainChoice) -> Terrain | None:
    """The terrain for an impact check, or None for the built-in LOLA grid.

    Given None, the check loads that grid only if the trajectory comes low enough to need it.
    """
    return None if choice.terrain and not choice.terrain_file else chosen_terrain(choice)


def ground_distance_km(first: Floats, second: Floats) -> Floats:
    """The great-circle distance, on the mean lunar sphere, between the points below two positions.

    The positions, (..., 3) or states (..., 6), are Moon-centred and in the same body-fixed axes.
    """
    a, b = first[..., :3], second[..., :3]
    return MOON_RADIUS_KM * np.arctan2(norm(cross(a, b)), dot(a, b))


def track_table(path: Trajectory, terrain: Terrain, times: Floats) -> Columns:
    """The ground track in the Moon's mean-Earth frame, with heights above the mean lunar sphere."""
    positions = path.states(times, frame="moon-me")[:, :3]
    latitude, longitude = latitude_longitude(positions)
    return table(
        tdb_s=times,
        track_km=np.append(0.0, np.cumsum(ground_distance_km(positions[1:], positions[:-1]))),
        latitude_deg=latitude,
        longitude_deg=longitude,
        altitude_km=norm(positions) - MOON_RADIUS_KM,
        elevation_km=terrain.elevation_km(latitude, longitude),
    )


def relief_table(terrain: Terrain) -> Columns:
    """The elevation of the whole Moon at the centres of a coarse grid, for drawing a map."""
    step = _RELIEF_STEP_DEG
    latitude, longitude = np.meshgrid(
        np.arange(-90.0 + step / 2.0, 90.0, step), np.arange(-180.0 + step / 2.0, 180.0, step)
    )
    heights = np.round(terrain.elevation_km(latitude, longitude), 2)
    return table(latitude_deg=latitude, longitude_deg=longitude, elevation_km=heights)
