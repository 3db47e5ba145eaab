"""The terrain that settings stand for, and a path's track over it."""

import numpy as np

from perilune.arrays import Floats, cross, dot, norm
from perilune.environment.constants import MOON_RADIUS_KM
from perilune.environment.terrain import Terrain, latitude_longitude, lola
from perilune.formats.terrain_files import read_terrain
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Columns, table
from perilune.studies.common.settings import TerrainChoice


def chosen_terrain(choice: TerrainChoice) -> Terrain:
    if choice.terrain_file:
        return read_terrain(choice.terrain_file)
    return lola() if choice.terrain else Terrain()


def impact_terrain(choice: TerrainChoice) -> Terrain | None:
    """For the impact check, to which None is LOLA's grid, loaded only if a trajectory comes low."""
    return None if choice.terrain and not choice.terrain_file else chosen_terrain(choice)


def apart_km(first: Floats, second: Floats) -> Floats:
    """Along the sphere, between the points beneath two positions."""
    a, b = first[..., :3], second[..., :3]
    return MOON_RADIUS_KM * np.arctan2(norm(cross(a, b)), dot(a, b))


def track_table(path: Trajectory, terrain: Terrain, times: Floats) -> Columns:
    """Altitudes and elevations are above the sphere."""
    places = path.states(times, frame="moon-me")[:, :3]
    latitude, longitude = latitude_longitude(places)
    return table(
        tdb_s=times,
        track_km=np.append(0.0, np.cumsum(apart_km(places[1:], places[:-1]))),
        latitude_deg=latitude,
        longitude_deg=longitude,
        altitude_km=norm(places) - MOON_RADIUS_KM,
        elevation_km=terrain.elevation_km(latitude, longitude),
    )


def relief_table(terrain: Terrain) -> Columns:
    """The whole Moon, coarsely, for a map."""
    latitude, longitude = np.meshgrid(np.arange(-89.25, 90.0, 1.5), np.arange(-179.25, 180.0, 1.5))
    heights = np.round(terrain.elevation_km(latitude, longitude), 2)
    return table(latitude_deg=latitude, longitude_deg=longitude, elevation_km=heights)
