"""Settings of `orbit`, `family` and `baseline`."""

from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from perilune.environment import constants
from perilune.orbits import names
from perilune.runs.settings import EpochText, Idle, Settings
from perilune.studies.common.settings import ForceSettings, OrbitChoice


class FamilySettings(Settings):
    family: names.FamilyName = Field(default="halo", description="The family of periodic orbits.")
    point: names.Point = Field(default="L2", description="For halo, Lyapunov and vertical orbits.")
    branch: names.Branch = Field(default="south", description="For halo and butterfly orbits.")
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

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.family not in ("halo", "butterfly"):
            yield ["branch"], "this family has no branches"
        if self.family == "dro":
            yield ["point"], "this family belongs to no libration point"


class _Choice(Settings):
    period: float | None = Field(default=None, gt=0, description="Pick by nondimensional period.")
    period_days: float | None = Field(default=None, gt=0, description="Pick by period in days.")
    jacobi: float | None = Field(default=None, description="Pick by Jacobi constant.")
    perilune_km: float | None = Field(default=None, gt=0, description="Pick by perilune radius.")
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
    years: float | None = Field(default=None, gt=0, description="Length in years.  [default: 15]")
    revs: int | None = Field(default=None, ge=1, description="Or length in revolutions.")
    member: int | None = Field(
        default=None,
        ge=1,
        description="Which to take, where several match.  [default: lowest perilune]",
    )
    shadow_margin_km: float = Field(
        default=names.SHADOW_MARGIN_KM,
        ge=0,
        description="Clearance from the Earth's penumbra to steer for.",
    )


class BaselineSettings(ForceSettings, _Reference, OrbitChoice):
    pass
