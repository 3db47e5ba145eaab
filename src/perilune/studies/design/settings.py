"""Settings of `orbit`, `family` and `baseline`."""

from typing import ClassVar, Self

from pydantic import Field, model_validator

from perilune.environment import constants
from perilune.orbits import names
from perilune.runs.settings import EpochText, Settings
from perilune.studies.common.settings import FamilyChoice, ForceSettings, MemberChoice, OrbitChoice

MOST_REVOLUTIONS = 10_000


class _System(Settings):
    _heading: ClassVar[str] = "The two bodies"
    mu: float = Field(
        default=constants.EARTH_MOON_MU,
        gt=0,
        le=0.5,
        description="The smaller body's share of the mass.",
    )
    length_unit_km: float = Field(
        default=constants.LENGTH_UNIT_KM, gt=0, description="The distance between the two bodies."
    )
    time_unit_s: float = Field(
        default=constants.TIME_UNIT_S, gt=0, description="The time in which they turn one radian."
    )
    moon_radius_km: float = Field(
        default=constants.MOON_RADIUS_KM, gt=0, description="Of the smaller body."
    )
    earth_radius_km: float = Field(
        default=constants.EARTH_RADIUS_KM, gt=0, description="Of the larger body."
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


class FamilySettings(_System, FamilyChoice):
    pass


class _OwnState(Settings):
    _heading: ClassVar[str] = "Orbit"
    state: tuple[float, float, float, float, float, float] | None = Field(
        default=None, description="Or correct this nondimensional barycentric state, with a period."
    )

    @model_validator(mode="after")
    def _has_a_period(self) -> Self:
        if self.state:
            if getattr(self, "_picked_by", None) not in (["period"], ["period_days"]):
                raise ValueError("a --state needs its period; give --period or --period-days")
            self.refuse_changes([*FamilyChoice.model_fields, "member"], "the --state is the orbit")
        return self


class _Choice(_OwnState, MemberChoice):
    resonance: str | None = Field(
        default=None, description="Pick by revolutions:synodic months.  [default: 9:2]"
    )
    member: int | None = Field(
        default=None, ge=1, description="Which to take, where several match."
    )
    ta: float | None = Field(
        default=None, description="Also give the point at this true anomaly, in degrees."
    )
    ea: float | None = Field(
        default=None, description="Or the point at this eccentric anomaly, in degrees."
    )
    hours: float | None = Field(default=None, description="Or the point this long after perilune.")
    manifolds: bool = Field(
        default=False, description="Also fly the stable and unstable manifolds."
    )


class OrbitSettings(FamilySettings, _Choice):
    @model_validator(mode="after")
    def _is_not_overdetermined(self) -> Self:
        for keys in (
            ("period", "period_days", "jacobi", "perilune_km", "resonance"),
            ("ta", "ea", "hours"),
        ):
            given = [key for key in keys if getattr(self, key) is not None]
            if len(given) > 1:
                raise ValueError(f"{' and '.join(given)} exclude each other; give one of them")
        return self


class _Reference(Settings):
    epoch: EpochText = Field(
        default=names.DEFAULT_EPOCH, description="The first perilune is near this."
    )
    exact_epoch: bool = Field(
        default=False,
        description="Put the first perilune at the epoch itself, whatever the eclipses.",
    )
    years: float | None = Field(
        default=None, gt=0, description="Length in years.  [default: 15 for an NRHO, else 5]"
    )
    revs: int | None = Field(
        default=None, ge=1, le=MOST_REVOLUTIONS, description="Or length in revolutions."
    )
    shadow_margin_km: float = Field(
        default=names.SHADOW_MARGIN_KM,
        ge=0,
        description="Clearance from the Earth's penumbra to steer for.",
    )


class BaselineSettings(ForceSettings, _Reference, _OwnState, OrbitChoice):
    pass
