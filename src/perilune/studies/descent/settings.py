"""Settings of the `descend` commands."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from perilune.runs.settings import EpochText, File, Numbers, Settings
from perilune.studies.common.settings import BaselineChoice, ForceSettings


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
        description="A baseline.json, OEM or SPK.  [default: that NRHO, with a perilune at --epoch]",
    )


class LanderSettings(Settings):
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


class _Site(Settings):
    lat: float = Field(default=-89.5, ge=-90, le=90, description="Mean Earth latitude, in degrees.")
    lon: float = Field(default=130.0, ge=-180, le=360, description="East longitude, in degrees.")
    perilune_altitude_km: float | None = Field(
        default=None,
        ge=-1000,
        description="The fly-by's altitude if the engine fails.  [default: half the highest that lands]",
    )


class DescendSiteSettings(DepartureSettings, LanderSettings, _Site):
    pass


class _LowOrbit(Settings):
    altitude_km: float = Field(default=100.0, ge=5, le=1000, description="Of the perilune.")
    inclination_deg: float = Field(
        default=90.0, ge=0, le=180, description="To the Mean Earth equator."
    )
    insertion: Literal["circular", "stable"] = Field(
        default="circular", description="Brake to a circle, or only until the orbit is stable."
    )


class DescendOrbitSettings(DepartureSettings, _LowOrbit):
    pass
