"""Settings of the commands `lifetime` (a lunar orbit's evolution) and `coverage` (its visibility)."""

import math
from collections.abc import Iterator
from typing import ClassVar, Self

from pydantic import Field, model_validator

from perilune.runs.settings import Angles, EpochText, File, Files, Idle, Numbers, Settings
from perilune.studies.common.settings import BaselineChoice, ForceSettings, TerrainChoice

_MAX_MAP_ORBITS = 100_000  # bounds the run time and the memory of a map
_MAX_DISTANCE_KM = 10_000_000  # far beyond any orbit about the Moon


class _ElementSettings(Settings):
    _heading: ClassVar[str] = "Initial orbit, as osculating elements"
    altitude_km: float = Field(
        default=100.0, description="Perilune altitude above the sphere of 1737.4 km, in km."
    )
    apolune_altitude_km: float | None = Field(
        default=None,
        le=_MAX_DISTANCE_KM,
        description="Apolune altitude above the sphere of 1737.4 km, in km.  "
        "[default: that of the perilune, for a circular orbit]",
    )
    semi_major_axis_km: float | None = Field(
        default=None,
        gt=0,
        le=_MAX_DISTANCE_KM,
        description="Semi-major axis, in km. Give it and --eccentricity in place of the perilune "
        "and apolune altitudes.",
    )
    eccentricity: float = Field(
        default=0.0,
        ge=0,
        description="Eccentricity of an orbit that is given by --semi-major-axis-km.",
    )
    inclination_deg: float = Field(
        default=90.0, ge=0, le=180, description="Inclination to the Moon's equator, in degrees."
    )
    node_deg: float = Field(
        default=0.0,
        description="Moon-fixed east longitude of the ascending node at the initial epoch, in degrees.",
    )
    perilune_argument_deg: float = Field(
        default=0.0,
        description="Argument of perilune, in degrees. With 270, the perilune is at the orbit's "
        "southernmost point.",
    )
    ta: float = Field(default=0.0, description="True anomaly at the initial epoch, in degrees.")

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if self.semi_major_axis_km:
            self.refuse_changes(
                ["altitude_km", "apolune_altitude_km"],
                "--semi-major-axis-km and --eccentricity set the altitudes",
            )
        else:
            self.refuse_changes(["eccentricity"], "there is no --semi-major-axis-km")
        if self.eccentricity >= 1.0:
            raise ValueError(
                f"an orbit with an eccentricity of {self.eccentricity:g} escapes at once; "
                "give an --eccentricity under 1"
            )
        if self.apolune_altitude_km is not None and self.apolune_altitude_km < self.altitude_km:
            raise ValueError(
                "--apolune-altitude-km is below the perilune altitude, --altitude-km; swap them"
            )
        return self


class _LifetimeOptions(Settings):
    from_file: File | None = Field(
        default=None,
        alias="from",
        description="File with the initial state or a trajectory, such as an OPM, OEM or SPK, in "
        "place of the orbital elements.",
    )
    body: int | None = Field(
        default=None,
        description="Which object to read from a --from file that holds several: its NAIF ID in an "
        "SPK, or else its position in the file, counted from 1.",
    )
    epoch: EpochText | None = Field(
        default=None,
        description="Initial epoch of the propagation.  "
        "[default: 2028-01-01 TDB, or that of the last state in the --from file]",
    )
    days: float = Field(
        default=365.25,
        ge=0.1,
        le=7305,
        description="Longest time for which to propagate the orbit, in days.",
    )
    frozen: bool = Field(
        default=False,
        description="Also find and propagate a frozen orbit, whose mean eccentricity and argument of "
        "perilune stay constant. It has the initial orbit's semi-major axis and inclination, and "
        "the nearest eccentricity vector.",
    )
    min_altitude_km: float | None = Field(
        default=None,
        gt=0,
        description="Lower altitude limit for station-keeping, in km. If it is given, the command "
        "also finds the Δv that keeps the orbit above it.",
    )
    max_altitude_km: float | None = Field(
        default=None,
        gt=0,
        description="Altitude below which station-keeping must keep the orbit, in km. It needs "
        "--min-altitude-km too.  [default: no upper limit]",
    )


class _LifetimeMapSettings(Settings):
    _heading: ClassVar[str] = "Lifetime map"
    map: bool = Field(
        default=False,
        description="Also map the lifetimes of circular orbits over a grid of altitudes, "
        "inclinations and nodes.",
    )
    map_altitudes_km: Numbers = Field(
        default=(50.0, 100.0, 150.0), description="Altitudes of the map's circular orbits, in km."
    )
    map_inclinations_deg: Angles = Field(
        default=tuple(range(5, 181, 10)),
        description="Inclinations of the map's orbits to the Moon's equator, in degrees.",
    )
    map_nodes_deg: Angles = Field(
        default=(0.0, 90.0),
        description="East longitudes of the ascending nodes of the map's orbits at the initial "
        "epoch, in degrees.",
    )


class _LifetimeForces(ForceSettings):
    degree: int | None = Field(
        default=None,
        ge=0,
        le=1200,
        description="Degree and order of the lunar gravity field.  [default: from 20 for a high "
        "perilune to 100 for a low one; then raised, to at most 225, until the result agrees "
        "with that of two thirds of the degree]",
    )


class LifetimeSettings(
    _LifetimeForces, TerrainChoice, _LifetimeMapSettings, _ElementSettings, _LifetimeOptions
):
    """Settings of `lifetime`: the initial orbit, the time span, and the force model.

    They also ask for a frozen orbit, station-keeping within an altitude band, or a map of lifetimes.
    """

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.from_file:
            self.refuse_changes(_ElementSettings.model_fields, "the --from file gives the orbit")
        if self.max_altitude_km and not self.min_altitude_km:
            raise ValueError(
                "an altitude band needs both its limits; give --min-altitude-km with --max-altitude-km"
            )
        if (self.min_altitude_km or 0.0) >= (self.max_altitude_km or math.inf):
            raise ValueError("--min-altitude-km is not below --max-altitude-km; swap them")
        if not all(0.0 <= inclination <= 180.0 for inclination in self.map_inclinations_deg):
            raise ValueError(
                "an inclination must be from 0° to 180°; change --map-inclinations-deg"
            )
        grids = self.map_altitudes_km, self.map_inclinations_deg, self.map_nodes_deg
        if (orbits := math.prod(map(len, grids))) > _MAX_MAP_ORBITS:
            raise ValueError(
                f"the map has {orbits:,} orbits, and the limit is {_MAX_MAP_ORBITS:,}; "
                "give fewer altitudes, inclinations or nodes"
            )
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if not self.map:
            yield _LifetimeMapSettings.model_fields, "there is no --map"
        if not self.from_file:
            yield ["body"], "there is no --from"


class _CoverageOptions(Settings):
    from_file: Files | None = Field(
        default=None,
        alias="from",
        description="One file for each spacecraft, with its state or its trajectory, such as an OPM, "
        "OEM or SPK.  [default: one spacecraft on the baseline (reference trajectory)]",
    )
    epoch: EpochText | None = Field(
        default=None,
        description="Start of the analysis.  "
        "[default: the first epoch at which every spacecraft's state is known]",
    )
    days: float | None = Field(
        default=None,
        ge=0.01,
        le=750,
        description="Length of the analysis, in days.  "
        "[default: a sidereal month of 27.3 days, or less if a trajectory ends sooner]",
    )
    lat: Angles = Field(
        default=(-90.0,), description="Latitude of each site on the Moon, in degrees."
    )
    lon: Angles = Field(
        default=(0.0,), description="East longitude of each site on the Moon, in degrees."
    )
    sites: File | None = Field(
        default=None,
        description="CSV file of sites on the Moon, in place of --lat and --lon. Its columns are name, "
        "latitude_deg, longitude_deg, and optionally min_elevation_deg and height_m (the antenna's "
        "height above the ground).",
    )
    min_elevation_deg: float = Field(
        default=5.0,
        ge=0,
        lt=90,
        description="Elevation mask, in degrees: a lower spacecraft is not visible. It applies to "
        "the coverage map, and to each site that has no mask of its own in --sites.",
    )
    in_view: int = Field(
        default=1,
        ge=1,
        description="Number of spacecraft that must be visible at once for a site to be covered.",
    )


class _CoverageForces(ForceSettings):
    degree: int | None = Field(
        default=None,
        ge=0,
        le=1200,
        description="Degree and order of the lunar gravity field, for propagating a --from file that "
        "holds a single state.  [default: the degree that the file records; otherwise 8, or up "
        "to 100 for a low orbit]",
    )


class CoverageSettings(_CoverageForces, TerrainChoice, BaselineChoice, _CoverageOptions):
    """Settings of `coverage`: the spacecraft, the surface sites and their masks, and the time span."""

    @model_validator(mode="after")
    def _has_sites(self) -> Self:
        if len({len(self.lat), len(self.lon)} - {1}) > 1:
            raise ValueError(
                f"--lat has {len(self.lat)} values and --lon has {len(self.lon)}; "
                "give one of each for every site"
            )
        if max(map(abs, self.lat)) > 90.0:
            raise ValueError(
                "a latitude must be from -90° to 90°; check that --lat and --lon are not swapped"
            )
        if self.sites:
            self.refuse_changes(["lat", "lon"], "--sites lists the sites")
        if self.from_file:
            self.refuse_changes(
                set(BaselineChoice.model_fields) - {"body"},
                "the --from files give the spacecraft's orbits",
            )
        return self
