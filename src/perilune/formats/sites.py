"""Reads a table of sites on the Moon's surface, for `perilune coverage --sites`."""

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

_TALLEST_MAST_M = 200.0  # a greater height is probably the ground's elevation, given by mistake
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
    """A site on the Moon, with its latitude and east longitude in the Mean Earth frame."""

    name: str
    latitude_deg: float
    longitude_deg: float
    min_elevation_deg: float
    height_m: float = 0.0  # the antenna's height above the ground


def read_sites(path: PathLike, min_elevation_deg: float) -> list[SurfaceSite]:
    """The sites in a CSV file. `min_elevation_deg` is the elevation mask of those that state none."""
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
            f"the height is {site.height_m:g} m, but it must be the antenna's height above the ground, "
            f"from 0 to {_TALLEST_MAST_M:g} m; if the column holds the ground's elevation, remove it, "
            "since the terrain model gives that"
        )
    return None
