"""Settings of the `capture` commands."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from perilune.environment.constants import MOON_RADIUS_KM
from perilune.runs.settings import EpochText, File, Folder, Idle, Settings
from perilune.studies.common.settings import ForceSettings, LifetimeQuote

ENGINE = ("thrust_mn", "isp_s")
MOST_REAIM_DAYS = 60.0


class _Scenario(Settings):
    _heading: ClassVar[str] = "Spacecraft and science orbit"
    thrust_mn: float = Field(
        default=0.9, ge=1e-3, le=1000, description="The engine's thrust, in mN."
    )
    isp_s: float = Field(default=2500.0, ge=100, le=1e6, description="Its specific impulse.")
    final_mass_kg: float = Field(
        default=13.5, ge=0.01, le=1e6, description="On reaching the science orbit."
    )
    propellant_kg: float = Field(
        default=1.5, gt=0, description="The most that the capture may use."
    )
    semi_major_axis_km: float = Field(default=4287.0, le=8000, description="Of the science orbit.")
    eccentricity: float = Field(default=0.5714, ge=0, lt=1, description="Of the science orbit.")
    inclination_deg: float = Field(default=89.0, ge=1, le=179, description="Of the science orbit.")
    perilune_argument_deg: float = Field(
        default=0.0, ge=-180, le=360, description="Of the science orbit."
    )
    equator: Literal["earth", "moon"] = Field(
        default="earth",
        description="Of the elements: the Earth's J2000 one, as in the paper, or the Moon's.",
    )
    section_km: float = Field(
        default=80_000.0,
        ge=70_000,
        le=100_000,
        description="The section's distance beyond the Moon.",
    )
    apogee_test: bool = Field(
        default=True,
        description="Keep only arrivals with an apogee in the 50 days before ignition.",
    )

    @model_validator(mode="after")
    def _clears_the_surface(self) -> Self:
        if self.semi_major_axis_km * (1.0 - self.eccentricity) <= MOON_RADIUS_KM:
            raise ValueError(
                "the science orbit's perilune is under the surface; raise a or lower e"
            )
        return self


class _Grid(Settings):
    _heading: ClassVar[str] = "Map"
    epoch: EpochText = Field(
        default="GMATMJD 28610 TAI", description="The first time of reaching the science orbit."
    )
    epochs: int = Field(default=21, ge=1, description="How many such times, a day apart.")
    nodes: int = Field(default=18, ge=1, description="Ascending nodes, evenly spaced.")
    anomalies: int = Field(default=18, ge=1, description="True anomalies, evenly spaced.")

    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        if self.epochs * self.nodes * self.anomalies > 1_000_000:
            raise ValueError(
                "that is more than 1,000,000 spirals; use fewer epochs, nodes or anomalies"
            )
        return self


class CaptureMapSettings(_Scenario, _Grid):
    pass


class _Spiral(Settings):
    epoch: EpochText = Field(
        default="GMATMJD 28610 TAI", description="The time of reaching the science orbit."
    )
    node_deg: float = Field(default=180.0, ge=0, le=360, description="That orbit's ascending node.")
    ta: float = Field(
        default=40.0, ge=0, le=360, description="The true anomaly on reaching it, in degrees."
    )
    days: float = Field(default=180.0, ge=0.01, le=3650, description="How long to fly backwards.")
    coast: bool = Field(default=False, description="Leave the engine off.")


class CaptureSpiralSettings(_Scenario, _Spiral):
    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.coast:
            yield [*ENGINE, "propellant_kg", "section_km", "apogee_test"], "the engine is off"


class _Arrival(Settings):
    arrival: File | None = Field(
        default=None, description="An OPM, or a trajectory such as an OEM."
    )
    state: tuple[float, float, float, float, float, float] | None = Field(
        default=None,
        description="Or the arrival as Moon-centred J2000 X Y Z in km, VX VY VZ in km/s.",
    )
    state_epoch: EpochText | None = Field(default=None, description="Of that state.")
    body: int | None = Field(default=None, description="NAIF number, if the SPK holds several.")
    map: Folder | None = Field(
        default=None, description="A run folder of 'capture map'.  [default: make the map]"
    )

    @property
    def has_arrival(self) -> bool:
        return bool(self.arrival or self.state)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.arrival and self.state:
            raise ValueError("there are two arrivals; give --arrival or --state, not both")
        if bool(self.state) != bool(self.state_epoch):
            raise ValueError("--state and --state-epoch belong together; give both")
        return self


class ArrivalSettings(CaptureMapSettings, _Arrival):
    """With `map`, what is not given is the map's own."""

    def stated(self) -> dict[str, Any]:
        left_open = self._left_to_files() - self.model_fields_set
        return {key: value for key, value in super().stated().items() if key not in left_open}

    def _left_to_files(self) -> set[str]:
        return set(CaptureMapSettings.model_fields if self.map else ())


class _Arc(Settings):
    arc: int | None = Field(
        default=None,
        ge=0,
        description="A row of the map to start from.  [default: a typical one, or a search]",
    )


class _Mass(Settings):
    arrival_mass_kg: float | None = Field(
        default=None, gt=0, description="[default: the OPM's, or what leaves about --final-mass-kg]"
    )


class Rules(Settings):
    _heading: ClassVar[str] = "Rules on the thrust"
    reaim_days: float = Field(
        default=0.0,
        ge=0,
        le=MOST_REAIM_DAYS,
        description="The engine may also run this long before the crossing.",
    )
    max_turn_deg: float | None = Field(
        default=None, ge=10, le=180, description="The most that the thrust turns between burns."
    )
    coast_first_perilune: bool = Field(
        default=False, description="No thrust from the crossing until after the first perilune."
    )
    thrust_in_shadow: bool = Field(default=True, description="The engine runs in eclipses too.")

    @property
    def lean(self) -> float:
        """The sine of an angle from braking, within which any two directions keep the limit on turns."""
        return math.sin(math.radians(0.45 * self.max_turn_deg)) if self.max_turn_deg else math.inf


class CaptureMatchSettings(ArrivalSettings, Rules, _Mass):
    pass


class PathSettings(ForceSettings, LifetimeQuote, ArrivalSettings, _Mass, _Arc):
    degree: int | None = Field(
        default=None, ge=0, le=1200, description="Degree and order of lunar gravity.  [default: 0]"
    )
    cr_area_mass: float | None = Field(
        default=None,
        ge=0,
        description="Reflectivity × area / mass, in m²/kg.  [default: the OPM's, or 0]",
    )

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if not self.degree:
            yield ["gravity_file", "orientation_file"], "the --degree is 0"
        if not (self.cr_area_mass or self.arrival):
            yield ["shadow"], "the --cr-area-mass is 0"


class _Shift(Settings):
    shift_days: float = Field(
        default=2.0,
        ge=-3650,
        le=7300,
        description="Without an arrival: how much later the arc crosses.",
    )


class CaptureCorrectSettings(PathSettings, Rules, _Shift):
    @model_validator(mode="after")
    def _has_one_goal(self) -> Self:
        if self.has_arrival:
            self.refuse_changes(["shift_days"], "the arrival has its own epoch")
        if self.arc is not None or not self.has_arrival:
            self.refuse_changes(
                Rules.model_fields, "a map's arc is moved, with no search from an arrival"
            )
        return self


class _Schedule(Settings):
    schedule: File | None = Field(
        default=None, description="The burns, as 'capture correct' writes them."
    )
    late_days: float = Field(
        default=2.0, gt=0, le=100, description="The delay of the ignition that is compared."
    )


class CaptureFlySettings(PathSettings, _Schedule):
    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if self.has_arrival != bool(self.schedule):
            raise ValueError(
                "an arrival and a --schedule belong together; give both, or neither to fly a map arc"
            )
        if self.schedule:
            self.refuse_changes(["arc", *_Grid.model_fields], "the schedule is given")
        return self

    def _left_to_files(self) -> set[str]:
        return super()._left_to_files() | set(ENGINE if self.schedule else ())
