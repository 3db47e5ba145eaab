"""Settings of the `descend` commands and of `ascend`."""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from perilune.runs.settings import EpochText, File, Idle, Numbers, Settings
from perilune.studies.common.settings import (
    BaselineChoice,
    ForceSettings,
    LifetimeCheckSettings,
    TerrainChoice,
)

# A larger survey is refused, since it is more probably a typing error than worth its run time.
_MAX_DEPARTURES = 10_000_000
# The lander may change plane, so an inclination that falls this far short of the latitude is accepted.
_INCLINATION_SLACK_DEG = 1.0
# Besides the wait, a route needs about this long for the transfer and the descent orbit.
_MIN_TRANSFER_HOURS = 3.0


class _DepartureTimes(Settings):
    epoch: EpochText = Field(
        default="2028-01-01T00:00:00 TDB",
        description="Departures are searched over the first revolution of the NRHO, from perilune "
        "to perilune, that starts at or after this epoch.",
    )
    max_days: float = Field(
        default=7.0,
        gt=0,
        le=30,
        description="Maximum flight time from the NRHO departure to arrival at the Moon, in days.",
    )


class DepartureSettings(ForceSettings, BaselineChoice, _DepartureTimes):
    """The Gateway's orbit, the lander's force model, and the limits on departure and flight time."""

    planets: bool | None = Field(
        default=True, description="Include the gravity of the planets, Mercury to Neptune."
    )
    baseline: File | None = Field(
        default=None,
        description="The Gateway's baseline (reference trajectory), as a baseline.json, OEM or "
        "SPK file.  [default: the built-in baseline if it covers --epoch; otherwise one is built "
        "from --epoch]",
    )


class LanderSettings(Settings):
    """The lander's engine and mass."""

    _heading: ClassVar[str] = "Lander"
    thrust_to_weight: float = Field(
        default=5.0,
        le=20,
        description="Ratio of the engine's full thrust to the lander's lunar weight at ignition.",
    )
    isp_s: float = Field(
        default=320.0, ge=100, description="Specific impulse of the lander's engine, in seconds."
    )
    mass_kg: float = Field(
        default=1000.0, gt=0, description="Mass of the lander before the departure burn, in kg."
    )

    @field_validator("thrust_to_weight")
    @classmethod
    def _thrust_exceeds_weight(cls, value: float) -> float:
        if value <= 1.0:
            raise ValueError(
                f"a thrust-to-weight ratio of {value:g} cannot overcome lunar gravity; "
                "give more than 1"
            )
        return value


class _DepartureGrid(Settings):
    points: int = Field(
        default=100,
        ge=1,
        description="Number of departure points, evenly spaced in time over one revolution.",
    )
    dv: Numbers = Field(
        default=tuple(range(50, 501, 50)),
        description="Magnitudes of the departure burn to try at each point, in m/s.",
    )
    directions: int = Field(
        default=92,
        ge=1,
        description="Number of burn directions to try at each point, spread evenly over the sphere.",
    )
    approach_altitude_km: float = Field(
        default=300.0,
        gt=0,
        le=1000,
        description="Altitude above the Moon, in km, to which a trajectory must descend for the "
        "survey to try a landing or an orbit insertion from it.",
    )
    stabilizing_step_m_s: float = Field(
        default=10.0,
        ge=0.1,
        description="Step of the search for the smallest perilune burn that gives a stable orbit, "
        "in m/s. An orbit is stable if its perilune altitude stays within 10%, and its inclination "
        "within 0.1°, for three revolutions.",
    )


class DescendSurveySettings(DepartureSettings, LanderSettings, _DepartureGrid):
    """Settings of `descend_survey`: the grid of departure burns, the NRHO and the lander."""

    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        if self.points * len(self.dv) * self.directions > _MAX_DEPARTURES:
            raise ValueError(
                f"the grid has more than {_MAX_DEPARTURES:,} departures; use fewer --points or "
                "--directions"
            )
        return self


class _SiteCoordinates(Settings):
    lat: float = Field(
        default=-89.5,
        ge=-90,
        le=90,
        description="Latitude of the site in the Moon's Mean Earth frame, in degrees.",
    )
    lon: float = Field(
        default=130.0,
        ge=-180,
        le=360,
        description="East longitude of the site in the Moon's Mean Earth frame, in degrees.",
    )


class _ParkingOrbit(Settings):
    _heading: ClassVar[str] = "Low parking orbit"
    altitude_km: float = Field(
        default=100.0,
        ge=30,
        le=1000,
        description="Altitude of the circular parking orbit, in km, from 30 to 1,000.",
    )
    inclination_deg: float | None = Field(
        default=None,
        ge=0,
        le=180,
        description="Inclination of the parking orbit to the lunar equator, in degrees.  "
        "[default: that of least Δv]",
    )
    wait_hours: float = Field(
        default=0.0,
        ge=0,
        le=168,
        description="Minimum time in the parking orbit, in hours. The lander loiters longer if that "
        "saves Δv.",
    )
    clearance_km: float = Field(
        default=5.0,
        ge=0,
        le=20,
        description="Minimum height above the terrain while coasting, in km. The perilune of "
        "the ellipse between the parking orbit and the powered descent or ascent is raised to "
        "keep this clearance.",
    )


class SurfaceSettings(
    DepartureSettings, TerrainChoice, LanderSettings, _ParkingOrbit, _SiteCoordinates
):
    """The settings that a landing and an ascent share."""

    perilune_altitude_km: float | None = Field(
        default=None,
        ge=-1000,
        description="Height of the final approach's perilune, in km above the site. The lander "
        "would coast through this perilune if its engine failed to ignite. A negative height "
        "gives a steep direct approach.  [default: chosen to clear the terrain]",
    )

    @model_validator(mode="after")
    def _parking_orbit_is_usable(self) -> Self:
        inclination = self.inclination_deg
        if inclination is not None:
            highest_latitude = min(inclination, 180.0 - inclination)
            if highest_latitude < abs(self.lat) - _INCLINATION_SLACK_DEG:
                raise ValueError(
                    f"an orbit inclined {inclination:g}° never passes over latitude {self.lat:g}°; "
                    f"give an --inclination-deg from {abs(self.lat):g} to "
                    f"{180.0 - abs(self.lat):g}, or leave it out"
                )
        if self.wait_hours and self.wait_hours + _MIN_TRANSFER_HOURS > 24.0 * self.max_days:
            raise ValueError("--wait-hours leaves no time for the transfer; allow more --max-days")
        return self


def _elevation_limit(default: float, bound: str, body: str) -> float:
    return Field(
        default=default,
        ge=-90,
        le=90,
        description=f"{bound} elevation of the {body} above the site's horizontal at touchdown, in "
        "degrees.",
    )


class _RouteAndLighting(Settings):
    via: Literal["direct", "low-orbit"] = Field(
        default="direct",
        description="Land directly from the transfer trajectory, or through a low circular parking "
        "orbit.",
    )
    min_sun_elevation_deg: float = _elevation_limit(-90.0, "Minimum", "Sun")
    max_sun_elevation_deg: float = _elevation_limit(90.0, "Maximum", "Sun")
    sun: Literal["any", "rising", "setting"] = Field(
        default="any",
        description="Require the Sun to be rising (local morning) or setting at touchdown.",
    )
    min_earth_elevation_deg: float = _elevation_limit(-90.0, "Minimum", "Earth")
    max_earth_elevation_deg: float = _elevation_limit(90.0, "Maximum", "Earth")
    window_days: float = Field(
        default=60.0,
        gt=0,
        le=400,
        description="Length of the window in which to search for a touchdown, in days from "
        "--epoch. It applies only if the lighting or the Earth's elevation at touchdown is "
        "constrained. Otherwise the search covers departures in one revolution of the NRHO.",
    )

    @property
    def sky_limits(self) -> dict[str, tuple[float, float]]:
        """The minimum and maximum elevation, in degrees, of each body that is constrained.

        The keys are "sun" and "earth". A Sun that must be rising or setting counts as constrained.
        """
        limits = {
            "sun": (self.min_sun_elevation_deg, self.max_sun_elevation_deg),
            "earth": (self.min_earth_elevation_deg, self.max_earth_elevation_deg),
        }
        return {
            body: ends
            for body, ends in limits.items()
            if ends != (-90.0, 90.0) or (body == "sun" and self.sun != "any")
        }

    @model_validator(mode="after")
    def _elevation_limits_are_ordered(self) -> Self:
        for body, (low, high) in self.sky_limits.items():
            if low >= high:
                raise ValueError(
                    f"min_{body}_elevation_deg must lie below max_{body}_elevation_deg"
                )
        return self


class DescendSiteSettings(SurfaceSettings, _RouteAndLighting):
    """Settings of `descend_site`: the site, the route, the lighting at touchdown and the lander."""

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.via == "direct":
            yield (
                _ParkingOrbit.model_fields,
                "a direct landing has no parking orbit (only a warning's estimate for "
                "--via low-orbit uses it)",
            )
        if not self.sky_limits:
            yield ["window_days"], "neither the Sun nor the Earth is constrained at touchdown"


class _SurfaceStay(Settings):
    landed: EpochText | None = Field(
        default=None, description="Epoch at which the surface stay begins.  [default: --epoch]"
    )
    stay_days: float = Field(
        default=6.5, ge=0, le=400, description="Time on the surface before lift-off, in days."
    )
    max_stay_days: float = Field(
        default=14.0,
        ge=0,
        le=400,
        description="Longest surface stay, in days, in the table of the return Δv against the "
        "length of the stay. Give 0 to skip that table.",
    )
    abort_days: float = Field(
        default=1.0,
        ge=0.2,
        le=30,
        description="Maximum flight time of an abort (a fast return to the Gateway), in days. "
        "For each length of surface stay, the Δv is tabulated under this limit as well as under "
        "--max-days.",
    )


class AscendSettings(SurfaceSettings, _SurfaceStay):
    """Settings of `ascend`: the site, the surface stay, the parking orbit and the ascent vehicle."""

    epoch: EpochText = Field(
        default="2028-01-01T00:00:00 TDB",
        description="Epoch of the landing, unless --landed is given. If the built-in baseline "
        "(the Gateway's reference trajectory) does not cover this epoch, a new baseline is built "
        "that starts near it.",
    )
    max_days: float = Field(
        default=7.0,
        ge=0.15,
        le=30,
        description="Maximum flight time from lift-off to the rendezvous, in days.",
    )
    thrust_to_weight: float = Field(
        default=5.0,
        le=20,
        description="Ratio of the engine's full thrust to the lander's lunar weight at lift-off.",
    )
    isp_s: float = Field(
        default=320.0, ge=100, description="Specific impulse of the ascent engine, in seconds."
    )
    mass_kg: float = Field(
        default=1000.0, gt=0, description="Mass of the lander at lift-off, in kg."
    )
    perilune_altitude_km: float | None = Field(
        default=None,
        gt=0,
        description="Height of the ascent's burnout, in km above the site. Burnout is at the "
        "perilune of the ellipse that leads to the parking orbit.  [default: chosen to clear the "
        "terrain]",
    )


class _FinalOrbit(Settings):
    altitude_km: float = Field(
        default=100.0,
        ge=5,
        le=1000,
        description="Perilune altitude of the final orbit, in km, from 5 to 1,000.",
    )
    inclination_deg: float = Field(
        default=90.0,
        ge=0,
        le=180,
        description="Inclination of the final orbit to the lunar (Mean Earth) equator, in degrees.",
    )
    insertion: Literal["circular", "stable"] = Field(
        default="circular",
        description="Brake into a circular orbit, or only into an ellipse that is stable: its "
        "perilune altitude stays within 10%, and its inclination within 0.1°, for three revolutions.",
    )


class DescendOrbitSettings(DepartureSettings, TerrainChoice, LifetimeCheckSettings, _FinalOrbit):
    """Settings of `descend_orbit`: the low lunar orbit to reach, and the NRHO to depart from."""
