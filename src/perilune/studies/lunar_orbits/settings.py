"""Settings of `lifetime` and `coverage`."""

import math
from collections.abc import Iterator
from typing import ClassVar, Self

from pydantic import Field, model_validator

from perilune.runs.settings import Angles, EpochText, File, Files, Idle, Numbers, Settings
from perilune.studies.common.settings import BaselineChoice, ForceSettings, TerrainChoice

_MOST_MAP_ORBITS = 100_000
_FARTHEST_KM = 10_000_000  # far beyond any orbit about the Moon


class _Elements(Settings):
    _heading: ClassVar[str] = "Elements"
    altitude_km: float = Field(default=100.0, description="Of the perilune, above 1737.4 km.")
    apolune_altitude_km: float | None = Field(
        default=None, le=_FARTHEST_KM, description="[default: a circle]"
    )
    semi_major_axis_km: float | None = Field(
        default=None, gt=0, le=_FARTHEST_KM, description="Or this, in place of both."
    )
    eccentricity: float = Field(default=0.0, ge=0, description="With the semi-major axis.")
    inclination_deg: float = Field(default=90.0, ge=0, le=180, description="To the Moon's equator.")
    node_deg: float = Field(
        default=0.0, description="The ascending node's east longitude, at the epoch."
    )
    perilune_argument_deg: float = Field(default=0.0, description="270 is over the south pole.")
    ta: float = Field(default=0.0, description="The true anomaly, in degrees.")

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if self.semi_major_axis_km:
            self.refuse_changes(
                ["altitude_km", "apolune_altitude_km"], "the semi-major axis gives the size"
            )
        else:
            self.refuse_changes(["eccentricity"], "there is no --semi-major-axis-km")
        if self.eccentricity >= 1.0:
            raise ValueError(
                f"an eccentricity of {self.eccentricity:g} escapes at once; give one under 1"
            )
        if self.apolune_altitude_km is not None and self.apolune_altitude_km < self.altitude_km:
            raise ValueError(
                "the apolune is below the perilune, whose height is --altitude-km; swap them"
            )
        return self


class _Life(Settings):
    from_file: File | None = Field(
        default=None, alias="from", description="A state or a trajectory, in place of elements."
    )
    body: int | None = Field(
        default=None,
        description="If the file holds several: the NAIF number in an SPK, else 1, 2, ...",
    )
    epoch: EpochText | None = Field(
        default=None, description="[default: 2028-01-01 TDB; a file's last state]"
    )
    days: float = Field(default=365.25, ge=0.1, le=7305, description="How long to watch.")
    frozen: bool = Field(
        default=False, description="Also find the nearest frozen orbit of this size and tilt."
    )
    min_altitude_km: float | None = Field(
        default=None, gt=0, description="Also cost keeping the orbit above this."
    )
    max_altitude_km: float | None = Field(default=None, gt=0, description="And below this.")


class _Map(Settings):
    _heading: ClassVar[str] = "Map"
    map: bool = Field(default=False, description="Also map the lifetimes of circular orbits.")
    map_altitudes_km: Numbers = Field(default=(50.0, 100.0, 150.0), description="Of the map.")
    map_inclinations_deg: Angles = Field(
        default=tuple(range(5, 181, 10)), description="Of the map."
    )
    map_nodes_deg: Angles = Field(default=(0.0, 90.0), description="Of the map.")


class _LowForces(ForceSettings):
    degree: int | None = Field(
        default=None,
        ge=0,
        le=1200,
        description="Degree and order of lunar gravity.  [default: what is enough]",
    )


class LifetimeSettings(_LowForces, TerrainChoice, _Map, _Elements, _Life):
    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.from_file:
            self.refuse_changes(_Elements.model_fields, "the file is the orbit")
        if self.max_altitude_km and not self.min_altitude_km:
            raise ValueError("a band needs its floor too; give --min-altitude-km")
        if (self.min_altitude_km or 0.0) >= (self.max_altitude_km or math.inf):
            raise ValueError("--min-altitude-km is not below --max-altitude-km; swap them")
        if not all(0.0 <= tilt <= 180.0 for tilt in self.map_inclinations_deg):
            raise ValueError("an inclination lies from 0 to 180; change --map-inclinations-deg")
        grids = self.map_altitudes_km, self.map_inclinations_deg, self.map_nodes_deg
        if (orbits := math.prod(map(len, grids))) > _MOST_MAP_ORBITS:
            raise ValueError(
                f"the map has {orbits:,} orbits, and the limit is {_MOST_MAP_ORBITS:,}; "
                "give fewer altitudes, inclinations or nodes"
            )
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if not self.map:
            yield _Map.model_fields, "there is no --map"
        if not self.from_file:
            yield ["body"], "there is no --from"


class _View(Settings):
    from_file: Files | None = Field(
        default=None, alias="from", description="States or trajectories.  [default: the baseline]"
    )
    epoch: EpochText | None = Field(
        default=None, description="The start.  [default: when all have begun]"
    )
    days: float | None = Field(
        default=None,
        ge=0.01,
        le=750,
        description="The span.  [default: 27.3, or until a trajectory ends]",
    )
    lat: Angles = Field(default=(-90.0,), description="Of each site, in degrees.")
    lon: Angles = Field(default=(0.0,), description="Of each site, east.")
    sites: File | None = Field(
        default=None,
        description="A CSV of surface sites, in place of --lat and --lon: name, latitude_deg, "
        "longitude_deg, and optionally min_elevation_deg and the antenna's height_m above the ground.",
    )
    min_elevation_deg: float = Field(
        default=5.0,
        ge=0,
        lt=90,
        description="Elevation mask of the map, and of each site that states none.",
    )
    in_view: int = Field(default=1, ge=1, description="How many spacecraft a site needs at once.")


class _ViewForces(ForceSettings):
    degree: int | None = Field(
        default=None,
        ge=0,
        le=1200,
        description="Degree and order of lunar gravity.  [default: suits each orbit]",
    )


class CoverageSettings(_ViewForces, TerrainChoice, BaselineChoice, _View):
    @model_validator(mode="after")
    def _has_sites(self) -> Self:
        if len({len(self.lat), len(self.lon)} - {1}) > 1:
            raise ValueError(
                f"there are {len(self.lat)} latitudes and {len(self.lon)} longitudes; pair them"
            )
        if max(map(abs, self.lat)) > 90.0:
            raise ValueError(
                "a latitude lies from -90 to 90; check that --lat and --lon are not swapped"
            )
        if self.sites:
            self.refuse_changes(["lat", "lon"], "--sites lists the sites")
        if self.from_file:
            self.refuse_changes(
                set(BaselineChoice.model_fields) - {"body"}, "the files are the spacecraft"
            )
        return self
