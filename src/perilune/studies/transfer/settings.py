"""Settings of the `transfer` commands."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from perilune.runs.settings import EpochText, File, Idle, Settings
from perilune.studies.common.settings import BaselineChoice, ForceSettings, OrbitChoice

MOST_RENDEZVOUS_DAYS = 40
MOST_STAND_OFF_KM = 10_000

_FLIGHT_DAYS = {"direct": (0.0, 5.5), "flyby": (0.0, 5.5), "ballistic": (90.0, 150.0)}
_SEARCHED_DAYS = {"direct": (1.0, 15.0), "flyby": (1.0, 15.0), "ballistic": (50.0, 250.0)}


class TransferForces(ForceSettings):
    earth_j2: bool | None = Field(
        default=None, description="Add the Earth's oblateness.  [default: yes]"
    )


class Floor(Settings):
    flyby_altitude_km: float = Field(
        default=100.0, ge=0, le=20_000, description="The path stays this far above the Moon."
    )


class RouteChoice(Settings):
    window_days: float = Field(
        default=30.0, ge=0, le=800, description="How much later it may be; 0 for that very epoch."
    )
    route: Literal["direct", "flyby", "ballistic"] = Field(
        default="flyby", description="One burn; a powered flyby too; or months out, nearly free."
    )
    min_days: float | None = Field(
        default=None, ge=0, description="The shortest flight.  [default: 90 if ballistic]"
    )
    max_days: float | None = Field(
        default=None, gt=0, description="The longest flight.  [default: 5.5; 150 if ballistic]"
    )

    @property
    def flight_days(self) -> tuple[float, float]:
        """A limit that is left out gives way to the other."""
        least, most = _FLIGHT_DAYS[self.route]
        if self.max_days is not None:
            most = self.max_days
        elif self.min_days is not None:
            most = max(most, min(1.2 * self.min_days, _SEARCHED_DAYS[self.route][1]))
        return min(least, 0.8 * most) if self.min_days is None else self.min_days, most

    @property
    def _longest_days(self) -> float:
        """The most that max_days may be."""
        return _SEARCHED_DAYS[self.route][1]

    @model_validator(mode="after")
    def _suits_the_route(self) -> Self:
        (least, most), (low, high) = self.flight_days, _SEARCHED_DAYS[self.route]
        if not low <= max(least, most) <= high:
            raise ValueError(
                f"a {self.route} transfer is searched for with a longest flight of {low:g} to {high:g} "
                f"days, not {max(least, most):g}; change that, or the --route"
            )
        if least > most:
            raise ValueError("min_days is above max_days; swap them")
        return self


class EarthTransferSettings(TransferForces, BaselineChoice, Floor, RouteChoice):
    pass


class Outbound(Settings):
    arrive: EpochText = Field(
        default="2027-01-01T00:00:00 TDB", description="The earliest insertion into the orbit."
    )
    parking_altitude_km: float = Field(
        default=185.0, ge=100, le=40_000, description="Of the circular parking orbit."
    )
    inclination_deg: float = Field(
        default=28.5, ge=0, le=180, description="Its inclination to the equator of date."
    )


class TransferOutSettings(EarthTransferSettings, Outbound):
    pass


class Homebound(Settings):
    depart: EpochText = Field(
        default="2027-01-01T00:00:00 TDB", description="The earliest departure from the orbit."
    )
    entry_altitude_km: float = Field(
        default=122.0, ge=50, le=1000, description="Of entry, above the equatorial radius."
    )
    flight_path_angle_deg: float = Field(
        default=-6.0, description="At entry: inertial, and negative below the horizon."
    )

    @model_validator(mode="after")
    def _descends(self) -> Self:
        if not -80.0 <= self.flight_path_angle_deg <= 0.0:
            raise ValueError(
                "an entry descends, so give a flight path angle from -80 to 0, "
                f"not {self.flight_path_angle_deg:g}"
            )
        return self


class TransferHomeSettings(EarthTransferSettings, Homebound):
    pass


class _Rendezvous(Settings):
    from_file: File = Field(alias="from", description="The vehicle: a state or a trajectory.")
    to: File | None = Field(
        default=None, description="The target: a state or a trajectory.  [default: the baseline]"
    )
    depart: EpochText | None = Field(
        default=None, description="No burn is before this.  [default: when both files have begun]"
    )
    max_days: float = Field(
        default=10.0,
        ge=0.02,
        le=MOST_RENDEZVOUS_DAYS,
        description="It arrives within this time of --depart.",
    )
    burns: int = Field(default=3, ge=2, le=3, description="The most burns.")
    stand_off_km: float = Field(
        default=0.0,
        ge=0,
        le=MOST_STAND_OFF_KM,
        description="End this far from the target, at its velocity.",
    )
    drift_days: float = Field(
        default=7.0, gt=0, le=60, description="A missed burn is watched this long past the arrival."
    )
    keep_out_km: float = Field(
        default=1.0, ge=0, description="Warn of a pass that is nearer to the target than this."
    )
    from_body: int | None = Field(default=None, description="As --body, for the vehicle's file.")


class TransferBetweenSettings(TransferForces, BaselineChoice, Floor, _Rendezvous):
    flyby_altitude_km: float = Field(
        default=100.0,
        ge=0,
        le=20_000,
        description="The path stays this far above the Moon. From below, it first climbs there.",
    )

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if self.to:
            self.refuse_changes(["baseline", *OrbitChoice.model_fields], "--to is the target")
        return self

    def idle(self) -> Iterator[Idle]:
        if not self.to:
            yield from super().idle()
