"""Settings of the commands `orbit`, `family` and `baseline` (a reference trajectory's design)."""

from typing import ClassVar, Self

from pydantic import Field, model_validator

from perilune.environment import constants
from perilune.orbits import names
from perilune.runs.settings import EpochText, Settings
from perilune.studies.common.settings import FamilyChoice, ForceSettings, MemberChoice, OrbitChoice

MAX_REVOLUTIONS = 10_000  # bounds the memory and the run time of one baseline


class _ThreeBodySystem(Settings):
    _heading: ClassVar[str] = "Three-body system"
    mu: float = Field(
        default=constants.EARTH_MOON_MU,
        gt=0,
        le=0.5,
        description="Mass ratio: the smaller body's mass over the total mass of the two.",
    )
    length_unit_km: float = Field(
        default=constants.LENGTH_UNIT_KM,
        gt=0,
        description="Distance between the two bodies, which is the unit of length, in km.",
    )
    time_unit_s: float = Field(
        default=constants.TIME_UNIT_S,
        gt=0,
        description="Unit of time, in seconds: the orbital period of the two bodies over 2π.",
    )
    moon_radius_km: float = Field(
        default=constants.MOON_RADIUS_KM, gt=0, description="Radius of the smaller body, in km."
    )
    earth_radius_km: float = Field(
        default=constants.EARTH_RADIUS_KM, gt=0, description="Radius of the larger body, in km."
    )

    @model_validator(mode="after")
    def _has_separate_bodies(self) -> Self:
        if self.moon_radius_km + self.earth_radius_km >= self.length_unit_km:
            raise ValueError(
                f"bodies with radii of {self.earth_radius_km:g} and {self.moon_radius_km:g} km "
                f"overlap at a distance of {self.length_unit_km:g} km; raise --length-unit-km, or "
                "lower --earth-radius-km and --moon-radius-km"
            )
        return self


class FamilySettings(_ThreeBodySystem, FamilyChoice):
    """Settings of the `family` study: a family of periodic orbits, and its three-body system."""


class _ApproximateOrbit(Settings):
    _heading: ClassVar[str] = "Orbit"
    state: tuple[float, float, float, float, float, float] | None = Field(
        default=None,
        description="Approximate state x y z vx vy vz to correct into a periodic orbit, instead of "
        "selecting from a family. It is nondimensional, in the barycentric rotating frame, and needs "
        "--period or --period-days.",
    )

    @model_validator(mode="after")
    def _has_a_period(self) -> Self:
        if self.state:
            # `_picked_by` lists the settings that were given to select a member of a family.
            if getattr(self, "_picked_by", None) not in (["period"], ["period_days"]):
                raise ValueError("a --state needs its period; give --period or --period-days")
            self.refuse_changes([*FamilyChoice.model_fields, "member"], "--state defines the orbit")
        return self


class _OrbitRequest(_ApproximateOrbit, MemberChoice):
    resonance: str | None = Field(
        default=None,
        description="Select the orbit by its synodic resonance: 9:2 is 9 revolutions in 2 synodic "
        "months.  [default: 9:2]",
    )
    member: int | None = Field(
        default=None,
        ge=1,
        description="Which orbit to take if several match, counted from 1. Without it, the command "
        "lists them.",
    )
    ta: float | None = Field(
        default=None,
        description="Also report the state at this osculating true anomaly, in degrees.",
    )
    ea: float | None = Field(
        default=None,
        description="Also report the state at this eccentric anomaly, in degrees. Kepler's "
        "equation converts the anomaly to a time since perilune, for an ellipse with the orbit's "
        "period and its perilune and apolune radii.",
    )
    hours: float | None = Field(
        default=None, description="Also report the state this many hours after perilune."
    )
    manifolds: bool = Field(
        default=False,
        description="Also propagate trajectories on the stable and unstable manifolds.",
    )


class OrbitSettings(FamilySettings, _OrbitRequest):
    """Settings of the `orbit` study: a family and one property that selects its member, or a state."""

    @model_validator(mode="after")
    def _is_not_overdetermined(self) -> Self:
        for keys in (
            ("period", "period_days", "jacobi", "perilune_km", "resonance"),
            ("ta", "ea", "hours"),
        ):
            given = [f"--{key.replace('_', '-')}" for key in keys if getattr(self, key) is not None]
            if len(given) > 1:
                raise ValueError(f"{' and '.join(given)} exclude each other; give one of them")
        return self


class _BaselineTiming(Settings):
    epoch: EpochText = Field(
        default=names.DEFAULT_EPOCH,
        description="Approximate epoch of the first perilune, which may move by a few days to avoid "
        "eclipses.",
    )
    exact_epoch: bool = Field(
        default=False,
        description="Put the first perilune exactly at --epoch, without avoiding eclipses.",
    )
    years: float | None = Field(
        default=None,
        gt=0,
        description="Span of the baseline, in years.  [default: 15 for an NRHO, else 5]",
    )
    revs: int | None = Field(
        default=None,
        ge=1,
        le=MAX_REVOLUTIONS,
        description="Span of the baseline in revolutions, instead of --years.",
    )
    shadow_margin_km: float = Field(
        default=names.SHADOW_MARGIN_KM,
        ge=0,
        description="Distance by which to clear the Earth's penumbra, in km. It applies only to an "
        "NRHO that is selected by --resonance.",
    )


class BaselineSettings(ForceSettings, _BaselineTiming, _ApproximateOrbit, OrbitChoice):
    """Settings of the `baseline` study: the orbit, its epoch and span, and the force model."""
