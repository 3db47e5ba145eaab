"""Settings of the `descend` commands."""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from perilune.runs.settings import EpochText, File, Idle, Numbers, Settings
from perilune.studies.common.settings import (
    BaselineChoice,
    ForceSettings,
    LifetimeQuote,
    TerrainChoice,
)


class _Departure(Settings):
    epoch: EpochText = Field(
        default="2028-01-01T00:00:00 TDB",
        description="Departures span the first revolution that starts at or after this.",
    )
    max_days: float = Field(default=7.0, gt=0, le=30, description="The longest flight to the Moon.")


class DepartureSettings(ForceSettings, BaselineChoice, _Departure):
    planets: bool | None = Field(default=True, description="Add Mercury to Neptune.")
    baseline: File | None = Field(
        default=None,
        description="A baseline.json, OEM or SPK.  [default: that of 'perilune baseline --epoch']",
    )


class LanderSettings(Settings):
    _heading: ClassVar[str] = "Lander"
    thrust_to_weight: float = Field(
        default=5.0, le=20, description="At ignition, in lunar gravity."
    )
    isp_s: float = Field(
        default=320.0, ge=100, description="The landing engine's specific impulse."
    )
    mass_kg: float = Field(default=1000.0, gt=0, description="The lander's, before it departs.")

    @field_validator("thrust_to_weight")
    @classmethod
    def _can_stop(cls, value: float) -> float:
        if value <= 1.0:
            raise ValueError(
                f"a thrust-to-weight of {value:g} cannot stop a fall; give more than 1"
            )
        return value


class _Grid(Settings):
    points: int = Field(default=100, ge=1, description="Departure points, evenly spaced in time.")
    dv: Numbers = Field(
        default=tuple(range(50, 501, 50)), description="Sizes of the departure burn, in m/s."
    )
    directions: int = Field(default=92, ge=1, description="Its directions, spread over the sphere.")
    approach_altitude_km: float = Field(
        default=300.0, gt=0, le=1000, description="Approaches below this are kept."
    )
    stabilizing_step_m_s: float = Field(
        default=10.0, ge=0.1, description="The step in which stabilising burns are tried."
    )


class DescendSurveySettings(DepartureSettings, LanderSettings, _Grid):
    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        if self.points * len(self.dv) * self.directions > 10_000_000:
            raise ValueError(
                "that is more than 10,000,000 departures; use fewer points or directions"
            )
        return self


class _Place(Settings):
    lat: float = Field(default=-89.5, ge=-90, le=90, description="Mean Earth latitude, in degrees.")
    lon: float = Field(default=130.0, ge=-180, le=360, description="East longitude, in degrees.")


class _Parking(Settings):
    _heading: ClassVar[str] = "Low orbit"
    altitude_km: float = Field(
        default=100.0, ge=30, le=1000, description="Of the low orbit; 30 or more."
    )
    inclination_deg: float | None = Field(
        default=None, ge=0, le=180, description="Of the low orbit.  [default: the cheapest]"
    )
    wait_hours: float = Field(
        default=0.0, ge=0, le=168, description="The least time in the low orbit."
    )
    clearance_km: float = Field(
        default=5.0,
        ge=0,
        le=20,
        description="Its lower perilune is raised to clear the ground by this.",
    )


class SurfaceSettings(DepartureSettings, TerrainChoice, LanderSettings, _Parking, _Place):
    perilune_altitude_km: float | None = Field(
        default=None,
        ge=-1000,
        description="Above the site, if the engine fails to light.  [default: what clears the ground]",
    )

    @model_validator(mode="after")
    def _can_be_flown(self) -> Self:
        tilt = self.inclination_deg
        if tilt is not None and min(tilt, 180.0 - tilt) < abs(self.lat) - 1.0:
            raise ValueError(
                f"an orbit inclined {tilt:g}° never passes over latitude {self.lat:g}°; give an "
                f"--inclination-deg from {abs(self.lat):g} to {180.0 - abs(self.lat):g}, or none"
            )
        if self.wait_hours and self.wait_hours + 3.0 > 24.0 * self.max_days:
            raise ValueError("--wait-hours leaves no time for the transfer; allow more --max-days")
        return self


class _Landing(Settings):
    via: Literal["direct", "low-orbit"] = Field(
        default="direct", description="Land from the approach itself, or through a low orbit."
    )
    min_sun_elevation_deg: float = Field(default=-90.0, ge=-90, le=90, description="At touchdown.")
    max_sun_elevation_deg: float = Field(default=90.0, ge=-90, le=90, description="At touchdown.")
    sun: Literal["any", "rising", "setting"] = Field(
        default="any", description="At touchdown: in the morning, or in the evening."
    )
    min_earth_elevation_deg: float = Field(
        default=-90.0, ge=-90, le=90, description="At touchdown."
    )
    max_earth_elevation_deg: float = Field(default=90.0, ge=-90, le=90, description="At touchdown.")
    window_days: float = Field(
        default=60.0,
        gt=0,
        le=400,
        description="With such limits, the cheapest touchdown within this long of --epoch is taken.",
    )

    @property
    def sky_limits(self) -> dict[str, tuple[float, float]]:
        limits = {
            "sun": (self.min_sun_elevation_deg, self.max_sun_elevation_deg),
            "earth": (self.min_earth_elevation_deg, self.max_earth_elevation_deg),
        }
        timed = {"sun"} if self.sun != "any" else set()
        return {
            body: ends for body, ends in limits.items() if ends != (-90.0, 90.0) or body in timed
        }

    @model_validator(mode="after")
    def _has_room_in_the_sky(self) -> Self:
        for body, (low, high) in self.sky_limits.items():
            if low >= high:
                raise ValueError(
                    f"min_{body}_elevation_deg must lie below max_{body}_elevation_deg"
                )
        return self


class DescendSiteSettings(SurfaceSettings, _Landing):
    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.via == "direct":
            yield (
                _Parking.model_fields,
                "the landing is direct, but for the cost quoted through a low orbit",
            )
        if not self.sky_limits:
            yield ["window_days"], "no elevation is limited"


class _Stay(Settings):
    landed: EpochText | None = Field(
        default=None, description="The stay's start.  [default: --epoch]"
    )
    stay_days: float = Field(default=6.5, ge=0, le=400, description="From then to lift-off.")
    max_stay_days: float = Field(
        default=14.0, ge=0, le=400, description="Stays up to this long are compared; 0 for none."
    )
    abort_days: float = Field(
        default=1.0, ge=0.2, le=30, description="Each is also costed with this time limit."
    )


class AscendSettings(SurfaceSettings, _Stay):
    epoch: EpochText = Field(
        default="2028-01-01T00:00:00 TDB",
        description="Outside the default baseline's years, the Gateway starts here.",
    )
    max_days: float = Field(
        default=7.0, ge=0.15, le=30, description="From lift-off to the Gateway."
    )
    thrust_to_weight: float = Field(
        default=5.0, le=20, description="At lift-off, in lunar gravity."
    )
    isp_s: float = Field(default=320.0, ge=100, description="The engine's specific impulse.")
    mass_kg: float = Field(default=1000.0, gt=0, description="At lift-off.")
    perilune_altitude_km: float | None = Field(
        default=None,
        gt=0,
        description="Of burnout, above the site.  [default: what clears the ground]",
    )


class _LowOrbit(Settings):
    altitude_km: float = Field(
        default=100.0, ge=5, le=1000, description="Of the perilune; 5 or more."
    )
    inclination_deg: float = Field(
        default=90.0, ge=0, le=180, description="To the Mean Earth equator."
    )
    insertion: Literal["circular", "stable"] = Field(
        default="circular", description="Brake to a circle, or only until the orbit is stable."
    )


class DescendOrbitSettings(DepartureSettings, TerrainChoice, LifetimeQuote, _LowOrbit):
    pass
