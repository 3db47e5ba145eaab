"""Settings of the `transfer` commands."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from perilune.runs.settings import EpochText, File, Idle, Settings
from perilune.studies.common.settings import BaselineChoice, ForceSettings, OrbitChoice

# The floor is a transfer's minimum lunar altitude. The default is the usual altitude of a powered flyby.
DEFAULT_FLOOR_KM = 100.0
MAX_RENDEZVOUS_DAYS = 40  # the fixed number of samples would be too sparse over a longer time
MAX_STAND_OFF_KM = 10_000  # farther away, the vehicle is no longer near its target

# The default minimum and maximum flight time of each route.
_DEFAULT_FLIGHT_DAYS = {"direct": (0.0, 5.5), "flyby": (0.0, 5.5), "ballistic": (90.0, 150.0)}
# Each route accepts a --max-days within this range.
_MAX_DAYS_RANGE = {"direct": (1.0, 15.0), "flyby": (1.0, 15.0), "ballistic": (50.0, 250.0)}
# If only one limit on the flight time is given, the other moves to leave a range to search.
_MAX_OVER_MIN_DAYS = 1.2
_MIN_OVER_MAX_DAYS = 0.8


class TransferForces(ForceSettings):
    earth_j2: bool | None = Field(
        default=None, description="Include the Earth's oblateness (J2).  [default: yes]"
    )


class Floor(Settings):
    flyby_altitude_km: float = Field(
        default=DEFAULT_FLOOR_KM,
        ge=0,
        le=20_000,
        description="Minimum altitude of the whole transfer above the Moon's mean radius, in km.",
    )


class RouteChoice(Settings):
    window_days: float = Field(
        default=30.0,
        ge=0,
        le=800,
        description="Length of the window, in days, in which the spacecraft may arrive in the "
        "lunar orbit (transfer out) or depart from it (transfer home). Give 0 to do so exactly at "
        "the window's start.",
    )
    route: Literal["direct", "flyby", "ballistic"] = Field(
        default="flyby",
        description="Type of transfer: direct has one burn near the Moon, to enter or leave the "
        "lunar orbit; flyby adds a powered lunar flyby; ballistic is a low-energy transfer that "
        "takes months.",
    )
    min_days: float | None = Field(
        default=None,
        ge=0,
        description="Minimum flight time, in days.  [default: 0; 90 if ballistic]",
    )
    max_days: float | None = Field(
        default=None,
        gt=0,
        description="Maximum flight time, in days.  [default: 5.5; 150 if ballistic]",
    )

    @property
    def flight_days(self) -> tuple[float, float]:
        """The minimum and the maximum flight time. A default is moved to suit a limit that is given."""
        min_days, max_days = _DEFAULT_FLIGHT_DAYS[self.route]
        if self.max_days is not None:
            max_days = self.max_days
        elif self.min_days is not None:
            max_days = max(
                max_days, min(_MAX_OVER_MIN_DAYS * self.min_days, _MAX_DAYS_RANGE[self.route][1])
            )
        if self.min_days is not None:
            return self.min_days, max_days
        return min(min_days, _MIN_OVER_MAX_DAYS * max_days), max_days

    @property
    def _longest_days(self) -> float:
        """The largest value that `max_days` may have on this route."""
        return _MAX_DAYS_RANGE[self.route][1]

    @model_validator(mode="after")
    def _suits_the_route(self) -> Self:
        min_days, max_days = self.flight_days
        low, high = _MAX_DAYS_RANGE[self.route]
        if not low <= max(min_days, max_days) <= high:
            raise ValueError(
                f"the maximum flight time of a {self.route} transfer must be {low:g} to {high:g} days, "
                f"not {max(min_days, max_days):g}; change the flight time, or the --route"
            )
        if min_days > max_days:
            raise ValueError("min_days is above max_days; swap them")
        return self


class EarthTransferSettings(TransferForces, BaselineChoice, Floor, RouteChoice):
    """What a transfer from the Earth and an Earth return share."""


class Outbound(Settings):
    arrive: EpochText = Field(
        default="2027-01-01T00:00:00 TDB",
        description="Earliest epoch of the insertion into the destination orbit at the Moon.",
    )
    parking_altitude_km: float = Field(
        default=185.0,
        ge=100,
        le=40_000,
        description="Altitude of the circular parking orbit above the Earth's equatorial radius, in km.",
    )
    inclination_deg: float = Field(
        default=28.5,
        ge=0,
        le=180,
        description="Inclination of the parking orbit to the Earth's mean equator of date, in degrees.",
    )


class TransferOutSettings(EarthTransferSettings, Outbound):
    """Settings of `transfer_out`: the arrival window, the route and the Earth parking orbit."""


class Homebound(Settings):
    depart: EpochText = Field(
        default="2027-01-01T00:00:00 TDB",
        description="Earliest epoch of the departure from the orbit at the Moon.",
    )
    entry_altitude_km: float = Field(
        default=122.0,
        ge=50,
        le=1000,
        description="Altitude of the entry interface above the Earth's equatorial radius, in km.",
    )
    flight_path_angle_deg: float = Field(
        default=-6.0,
        description="Inertial flight path angle at entry, in degrees, from -80 to 0. It is negative below"
        " the horizontal.",
    )

    @model_validator(mode="after")
    def _descends(self) -> Self:
        if not -80.0 <= self.flight_path_angle_deg <= 0.0:
            raise ValueError(
                "an entry descends, so give a flight path angle from -80 to 0 degrees, "
                f"not {self.flight_path_angle_deg:g}"
            )
        return self


class TransferHomeSettings(EarthTransferSettings, Homebound):
    """Settings of `transfer_home`: the departure window, the route and the entry conditions."""


class _RendezvousChoice(Settings):
    from_file: File = Field(
        alias="from",
        description="File with the state or the trajectory of the vehicle that maneuvers.",
    )
    to: File | None = Field(
        default=None,
        description="File with the state or the trajectory of the target.  [default: the "
        "baseline (reference trajectory) of the selected orbit]",
    )
    depart: EpochText | None = Field(
        default=None,
        description="Earliest epoch of the first burn.  [default: the later of the two files' first "
        "epochs]",
    )
    max_days: float = Field(
        default=10.0,
        ge=0.02,
        le=MAX_RENDEZVOUS_DAYS,
        description="Maximum time from --depart to the arrival, in days.",
    )
    burns: int = Field(default=3, ge=2, le=3, description="Maximum number of burns: 2 or 3.")
    stand_off_km: float = Field(
        default=0.0,
        ge=0,
        le=MAX_STAND_OFF_KM,
        description="Distance from the target at which the vehicle arrives and matches its velocity, in "
        "km. Give 0 to arrive at the target itself.",
    )
    drift_days: float = Field(
        default=7.0,
        gt=0,
        le=60,
        description="Span of the passive safety check, in days after the planned arrival. Until "
        "then, the coast that would follow each missed burn is searched for close approaches to "
        "the target.",
    )
    keep_out_km: float = Field(
        default=1.0,
        ge=0,
        description="Radius of the keep-out sphere about the target, in km. A warning is given "
        "if the vehicle would coast into it after a missed burn, or from the stand-off point. "
        "Give 0 for no warning.",
    )
    from_body: int | None = Field(
        default=None,
        description="Object to read if the --from file holds several: its NAIF ID in an SPK, or "
        "otherwise its position in the file, counted from 1.",
    )


class TransferBetweenSettings(TransferForces, BaselineChoice, Floor, _RendezvousChoice):
    """Settings of `transfer_between`: the vehicle, the target, the time limit and the safety checks."""

    flyby_altitude_km: float = Field(
        default=DEFAULT_FLOOR_KM,
        ge=0,
        le=20_000,
        description="Minimum altitude of the transfer above the Moon's mean radius, in km. A vehicle that"
        " starts lower first climbs to it.",
    )

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if self.to:
            self.refuse_changes(["baseline", *OrbitChoice.model_fields], "--to is the target")
        return self

    def idle(self) -> Iterator[Idle]:
        if not self.to:
            yield from super().idle()
