"""Settings of the `capture` commands.

The science orbit is the lunar orbit in which a capture ends. An arrival is a spacecraft's approach to the
Moon, before any capture thrust. The capture map lists the states near L2 from which a coast and then an
anti-velocity spiral reach the science orbit. Each private class is a group of settings, and the public
classes combine those groups for each command.
"""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from perilune.environment.constants import MOON_RADIUS_KM
from perilune.runs.settings import EpochText, File, Folder, Idle, Settings
from perilune.studies.common.settings import ForceSettings, LifetimeCheckSettings

ENGINE = ("thrust_mn", "isp_s")  # the settings that describe the engine
MAX_REAIM_DAYS = 60.0  # each two days before the crossing add a stage to the search
_MAX_SPIRALS = 1_000_000  # a larger map is so slow that it is more likely a typing mistake
# Two directions in a cone differ by at most twice its half angle. A half angle of this share of the
# limit on turns therefore keeps that limit, with a margin of 10%.
_CONE_SHARE_OF_MAX_TURN = 0.45


class _SpacecraftAndOrbit(Settings):
    _heading: ClassVar[str] = "Spacecraft and science orbit"
    thrust_mn: float = Field(
        default=0.9, ge=1e-3, le=1000, description="Thrust of the engine, in mN."
    )
    isp_s: float = Field(
        default=2500.0, ge=100, le=1e6, description="Specific impulse of the engine, in seconds."
    )
    final_mass_kg: float = Field(
        default=13.5,
        ge=0.01,
        le=1e6,
        description="Mass of the spacecraft on reaching the science orbit, in kg.",
    )
    propellant_kg: float = Field(
        default=1.5, gt=0, description="Propellant that is available for the capture, in kg."
    )
    semi_major_axis_km: float = Field(
        default=4287.0,
        le=8000,
        description="Semi-major axis of the science orbit, which is the lunar orbit that the "
        "capture ends in, in km.",
    )
    eccentricity: float = Field(
        default=0.5714, ge=0, lt=1, description="Eccentricity of the science orbit."
    )
    inclination_deg: float = Field(
        default=89.0,
        ge=1,
        le=179,
        description="Inclination of the science orbit to the plane that --equator names, in degrees.",
    )
    perilune_argument_deg: float = Field(
        default=0.0,
        ge=-180,
        le=360,
        description="Argument of perilune of the science orbit, in degrees.",
    )
    equator: Literal["earth", "moon"] = Field(
        default="earth",
        description="Reference plane of the science orbit's elements: the Earth's J2000 equator, or "
        "the Moon's equator. Give moon for an orbit over the Moon's poles.",
    )
    section_km: float = Field(
        default=80_000.0,
        ge=70_000,
        le=100_000,
        description="Distance beyond the Moon of the Poincaré section on which arrivals are compared, "
        "in km. The section is a plane normal to the Earth-Moon line, just outside L2.",
    )
    apogee_test: bool = Field(
        default=True,
        description="Keep a trajectory in the capture map only if it comes from a high Earth orbit. "
        "In the 50 days before the thrust starts, it must have an apogee that is both beyond the "
        "Moon's orbit and over 150,000 km from the Moon.",
    )

    @model_validator(mode="after")
    def _clears_the_surface(self) -> Self:
        if self.semi_major_axis_km * (1.0 - self.eccentricity) <= MOON_RADIUS_KM:
            raise ValueError(
                "the science orbit's perilune is under the surface; "
                "raise --semi-major-axis-km or lower --eccentricity"
            )
        return self


class _MapGrid(Settings):
    _heading: ClassVar[str] = "Grid of the capture map"
    epoch: EpochText = Field(
        default="GMATMJD 28610 TAI",
        description="First epoch at which the map's spirals reach the science orbit. The default, a "
        "GMAT modified Julian date, is 2019-05-06 12:00 TAI.",
    )
    epochs: int = Field(
        default=21,
        ge=1,
        description="Number of epochs, one day apart, at which the map's spirals reach the science "
        "orbit.",
    )
    nodes: int = Field(
        default=18,
        ge=1,
        description="Number of values of the science orbit's ascending node in the map, evenly "
        "spaced over 360°.",
    )
    anomalies: int = Field(
        default=18,
        ge=1,
        description="Number of evenly spaced true anomalies at which the map's spirals reach the "
        "science orbit.",
    )

    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        if self.epochs * self.nodes * self.anomalies > _MAX_SPIRALS:
            raise ValueError(
                f"the map would have more than {_MAX_SPIRALS:,} spirals; "
                "give fewer --epochs, --nodes or --anomalies"
            )
        return self


class CaptureMapSettings(_SpacecraftAndOrbit, _MapGrid):
    """Settings of `capture_map`: the spacecraft, the science orbit and the grid of spirals."""


class _SingleSpiral(Settings):
    epoch: EpochText = Field(
        default="GMATMJD 28610 TAI",
        description="Epoch at which the spiral reaches the science orbit. The default, a GMAT "
        "modified Julian date, is 2019-05-06 12:00 TAI.",
    )
    node_deg: float = Field(
        default=180.0,
        ge=0,
        le=360,
        description="Right ascension of the science orbit's ascending node, in degrees. With "
        "--equator moon, it is measured from the ascending node of the Moon's equator on the Earth's.",
    )
    ta: float = Field(
        default=40.0,
        ge=0,
        le=360,
        description="True anomaly at which the spiral reaches the science orbit, in degrees.",
    )
    days: float = Field(
        default=180.0, ge=0.01, le=3650, description="Number of days to propagate backwards."
    )
    coast: bool = Field(
        default=False, description="Propagate the science orbit backwards with the engine off."
    )


class CaptureSpiralSettings(_SpacecraftAndOrbit, _SingleSpiral):
    """Settings of `capture_spiral`: the spacecraft, the science orbit and where the spiral ends."""

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.coast:
            yield [*ENGINE, "propellant_kg", "section_km", "apogee_test"], "the engine is off"


class _ArrivalSource(Settings):
    arrival: File | None = Field(
        default=None,
        description="File of the spacecraft's approach to the Moon: a state such as an OPM, or a "
        "trajectory such as an OEM.",
    )
    state: tuple[float, float, float, float, float, float] | None = Field(
        default=None,
        description="Arrival state to use instead of an --arrival file: Moon-centred J2000 X Y Z in "
        "km, and VX VY VZ in km/s.",
    )
    state_epoch: EpochText | None = Field(
        default=None, description="Epoch of the arrival state that --state gives."
    )
    body: int | None = Field(
        default=None,
        description="NAIF ID of the spacecraft, if the --arrival file is an SPK of several objects.",
    )
    map: Folder | None = Field(
        default=None,
        description="Output folder of an earlier 'perilune capture map' run. It supplies the map, "
        "and the settings of the engine and the science orbit.  [default: compute the map if it is "
        "needed]",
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


class ArrivalSettings(CaptureMapSettings, _ArrivalSource):
    """An arrival and a capture map. A stored `map` supplies each map setting that is not given."""

    def stated(self) -> dict[str, Any]:
        # A saved study must not state a default that an input file overrides.
        from_files = self._supplied_by_files() - self.model_fields_set
        return {key: value for key, value in super().stated().items() if key not in from_files}

    def _supplied_by_files(self) -> set[str]:
        return set(CaptureMapSettings.model_fields if self.map else ())


class _MapArcChoice(Settings):
    arc: int | None = Field(
        default=None,
        ge=0,
        description="Number of the capture map's trajectory to use, from the column 'arc' of the "
        "map's crossings.csv.  [default: one with a flight time near the median, unless an arrival "
        "is given]",
    )


class _ArrivalMass(Settings):
    arrival_mass_kg: float | None = Field(
        default=None,
        gt=0,
        description="Mass of the spacecraft before the first capture burn, in kg.  "
        "[default: the arrival file's, or else an estimate from --final-mass-kg]",
    )


class ThrustConstraints(Settings):
    """Limits on when the engine may run, and on how far its direction may turn."""

    _heading: ClassVar[str] = "Constraints on the thrust"
    reaim_days: float = Field(
        default=0.0,
        ge=0,
        le=MAX_REAIM_DAYS,
        description="Days of thrust allowed for retargeting the approach, before it crosses the "
        "plane just outside L2 (--section-km). With 0, the spacecraft coasts to that plane.",
    )
    max_turn_deg: float | None = Field(
        default=None,
        ge=10,
        le=180,
        description="Largest change of thrust direction from one burn to the next, in degrees, in the "
        "velocity-normal-conormal axes of the Moon-centred inertial state.  [default: no limit]",
    )
    coast_first_perilune: bool = Field(
        default=False,
        description="Keep the engine off from the plane just outside L2 (--section-km) until after "
        "the first perilune, for example to allow orbit determination.",
    )
    thrust_in_shadow: bool = Field(
        default=True, description="Allow the engine to run during eclipses."
    )

    @property
    def steering_cone_sine(self) -> float:
        """The sine of the half angle of a cone in which any two directions keep `max_turn_deg`.

        It is infinite if there is no limit on turns.
        """
        if not self.max_turn_deg:
            return math.inf
        return math.sin(math.radians(_CONE_SHARE_OF_MAX_TURN * self.max_turn_deg))


class CaptureMatchSettings(ArrivalSettings, ThrustConstraints, _ArrivalMass):
    """Settings of `capture_match`: the arrival, the constraints on the thrust and the capture map."""


class _CapturePropagation(
    ForceSettings, LifetimeCheckSettings, ArrivalSettings, _ArrivalMass, _MapArcChoice
):
    """The settings of the commands that propagate a capture forwards, by default with point masses."""

    degree: int | None = Field(
        default=None,
        ge=0,
        le=1200,
        description="Degree and order of the lunar gravity field. Give 0 for a point mass.  "
        "[default: the arrival file's, or 0]",
    )
    cr_area_mass: float | None = Field(
        default=None,
        ge=0,
        description="Cr·A/m for solar radiation pressure: reflectivity coefficient × area / mass, in "
        "m²/kg. Give 0 for no radiation pressure.  [default: the arrival file's, or 0]",
    )

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if not self.degree:
            yield ["gravity_file", "orientation_file"], "--degree is 0"
        if not (self.cr_area_mass or self.arrival):
            yield ["shadow"], "--cr-area-mass is 0"


class _EpochShift(Settings):
    shift_days: float = Field(
        default=2.0,
        ge=-3650,
        le=7300,
        description="Days by which to delay a trajectory of the capture map, if no arrival is given. "
        "The delayed trajectory crosses the plane just outside L2 (--section-km) at the same "
        "rotating-frame position, but its velocity there may change.",
    )


class CaptureCorrectSettings(_CapturePropagation, ThrustConstraints, _EpochShift):
    """Settings of `capture_correct`: an arrival to capture, or a trajectory of the map to shift."""

    @model_validator(mode="after")
    def _has_one_goal(self) -> Self:
        if self.has_arrival:
            self.refuse_changes(["shift_days"], "the arrival has its own epoch")
        if self.arc is not None or not self.has_arrival:
            self.refuse_changes(
                ThrustConstraints.model_fields,
                "constraints on the thrust apply only to an arrival that is given without --arc",
            )
        return self


class _ScheduleSource(Settings):
    schedule: File | None = Field(
        default=None,
        description="CSV file of the burns, such as the schedule.csv that 'perilune capture correct' "
        "writes. Give the initial state too, with --arrival or --state.",
    )
    late_days: float = Field(
        default=2.0,
        gt=0,
        le=100,
        description="Delay of the first ignition, in days, in a second propagation that tests a late "
        "start. The thrust of those days is lost, and the later burns keep their epochs.",
    )


class CaptureFlySettings(_CapturePropagation, _ScheduleSource):
    """Settings of `capture_fly`: an arrival with its thrust schedule, or a trajectory of the map."""

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if self.has_arrival != bool(self.schedule):
            raise ValueError(
                "an arrival and a --schedule belong together; "
                "give both, or neither to propagate a trajectory of the capture map"
            )
        if self.schedule:
            self.refuse_changes(["arc", *_MapGrid.model_fields], "a --schedule is given")
        return self

    def _supplied_by_files(self) -> set[str]:
        return super()._supplied_by_files() | set(ENGINE if self.schedule else ())
