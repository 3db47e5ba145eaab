"""A list of sites on the Moon's surface, and its CSV file."""

from dataclasses import dataclass

from perilune.errors import InputError
from perilune.formats.listing import (
    LATITUDE,
    LONGITUDE,
    TO_DEG,
    TO_M,
    Column,
    check_on_globe,
    name_column,
    read_listing,
)
from perilune.formats.titles import frame_statements
from perilune.storage import PathLike

_TALLEST_MAST_M = 200.0  # a greater height is taken to be the ground's elevation, given by mistake
_COLUMNS = (
    name_column("site"),
    LATITUDE,
    LONGITUDE,
    Column("height_m", ("height", "antenna_height", "mast_height"), units=TO_M, required=False),
    Column(
        "min_elevation_deg",
        ("min_elevation", "minimum_elevation", "elevation_mask", "mask"),
        "angle",
        TO_DEG,
        required=False,
    ),
)


@dataclass(frozen=True)
class SurfaceSite:
    """In the Moon's mean-Earth axes, with east longitude."""

    name: str
    latitude_deg: float
    longitude_deg: float
    min_elevation_deg: float
    height_m: float = 0.0  # of the antenna above the ground


def read_sites(path: PathLike, min_elevation_deg: float) -> list[SurfaceSite]:
    """`min_elevation_deg` is for the sites that state none."""
    sites: dict[str, SurfaceSite] = {}
    for entry in read_listing(path, "sites", _COLUMNS, basis=frame_statements(["moon-me"])):
        site = SurfaceSite(**{"min_elevation_deg": min_elevation_deg, **entry.values})
        if site.name.casefold() in ("", "earth", *sites):
            raise InputError(f"{entry.place}: give each site a name of its own, other than Earth")
        check_on_globe(entry)
        if fault := _fault(site):
            raise InputError(f"{entry.place}: {fault}")
        sites[site.name.casefold()] = site
    return list(sites.values())


def _fault(site: SurfaceSite) -> str | None:
    if not 0.0 <= site.min_elevation_deg < 90.0:
        return f"the elevation mask is {site.min_elevation_deg:g}°; give one from 0° to below 90°"
    if not 0.0 <= site.height_m <= _TALLEST_MAST_M:
        return (
            f"the height is {site.height_m:g} m, but is the antenna's above the ground, from 0 to "
            f"{_TALLEST_MAST_M:g} m; remove a column of the ground's elevation, which the terrain gives"
        )
    return None
