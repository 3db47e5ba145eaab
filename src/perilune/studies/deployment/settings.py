"""Settings of the `deploy` commands."""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from perilune.operations.settings import MOST_REVOLUTIONS, ControlRules, ErrorModel
from perilune.runs.settings import Idle, Seed, Settings
from perilune.studies.common.settings import BaselineChoice, FixChoice, ForceSettings

MOST_TRIALS = 100_000
_MOST_CASES = 5_000_000


class SafetyRules(Settings):
    """When a released object has departed, and whether it did so safely."""

    _heading: ClassVar[str] = "What is safe"
    threshold: float = Field(
        default=0.2,
        ge=0.06,
        le=1,
        description="Size of the momentum integral that marks departure.",
    )
    keep_out_km: float = Field(
        default=100.0,
        gt=0,
        description="Radius of the keep-out sphere, after the first half revolution.",
    )
    early_pass_km: float = Field(
        default=2.0, ge=0, description="Until then, a minimum of range under this is not safe."
    )
    dip_km: float = Field(
        default=5000.0,
        ge=0,
        description="A minimum of range at perilune under this is a dip, and not safe.",
    )
    quick_days: float = Field(
        default=60.0, gt=0, description="A later departure is slow, and not safe."
    )
    max_days: float = Field(
        default=200.0, gt=0, le=2000, description="How long to wait for departure."
    )


class CubesatForces(ForceSettings):
    _heading: ClassVar[str] = "Forces"
    cubesat_cr_area_mass: float | None = Field(
        default=None,
        ge=0,
        le=10,
        description="The cubesat's own, in m²/kg.  [default: the Gateway's]",
    )


class Release(Settings):
    ta: float = Field(
        default=140.0, ge=0, lt=360, description="True anomaly of the release, in degrees."
    )
    dv: float = Field(default=1.1, gt=0, le=100, description="The deployer's Δv, in m/s.")


class _Aim(Release):
    direction: Literal["stretching", "restoring", "velocity"] = Field(
        default="stretching", description="Most stretching, most restoring, or along the velocity."
    )
    horizon_revs: float = Field(
        default=1.5, gt=0, le=20, description="Of the first two directions."
    )
    vnb: tuple[float, float, float] | None = Field(
        default=None, description="Or a direction as V, N and B."
    )
    yaw_deg: float | None = Field(
        default=None, ge=-180, le=360, description="Or by yaw, from V towards N,"
    )
    pitch_deg: float | None = Field(
        default=None, ge=-90, le=90, description="and pitch, towards B."
    )
    model: Literal["ephemeris", "cr3bp"] = Field(
        default="ephemeris", description="In the CR3BP the Gateway is exactly on its orbit."
    )
    first_rev: int = Field(
        default=15,
        ge=1,
        le=MOST_REVOLUTIONS,
        description="Of the first release; by the 15th the Gateway's errors have settled.",
    )
    revs: int | None = Field(
        default=None,
        ge=1,
        le=1000,
        description="Revolutions with a release.  [default: 9; 1 in the CR3BP]",
    )
    trials: int | None = Field(
        default=None,
        ge=1,
        le=MOST_TRIALS,
        description="For each.  [default: 100; 1 if nothing is random]",
    )
    seed: Seed = 1
    magnitude_error_pct: float = Field(default=0.0, ge=0, le=100, description="The deployer's, 3σ.")
    pointing_error_deg: float = Field(default=0.0, ge=0, le=180, description="The deployer's, 3σ.")
    watch_days: float = Field(
        default=0.0,
        ge=0,
        le=3000,
        description="Keep watching this long after departure for a return.",
    )


class DeployCheckSettings(
    CubesatForces, ControlRules, ErrorModel, BaselineChoice, FixChoice, SafetyRules, _Aim
):
    @model_validator(mode="after")
    def _has_one_direction(self) -> Self:
        if self.vnb is not None and (self.yaw_deg, self.pitch_deg) != (None, None):
            raise ValueError("there are two directions; give --vnb, or --yaw-deg and --pitch-deg")
        if self.vnb is not None and not any(self.vnb):
            raise ValueError("the direction 0 0 0 points nowhere; give another --vnb")
        if (self.vnb, self.yaw_deg, self.pitch_deg) != (None, None, None):
            self.refuse_changes(["direction"], "the direction is given by its components")
        if self.from_file:
            self.refuse_changes(["model"], "a real state needs the ephemeris model")
        if (self.trials or 1) * (self.revs or 9) > _MOST_CASES:
            raise ValueError(
                f"that is more than {_MOST_CASES:,} releases; use fewer trials or revolutions"
            )
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.model == "cr3bp":
            for kind in (CubesatForces, ControlRules, ErrorModel):
                yield kind.model_fields, "in the CR3BP the Gateway is exactly on its orbit"
        if self.from_file:
            yield ["first_rev"], "releases begin at the first chance --from the state"
        if self.direction == "velocity" or (self.vnb, self.yaw_deg, self.pitch_deg) != (None,) * 3:
            yield ["horizon_revs"], "this direction has no horizon"


class _Goal(Settings):
    confidence: float = Field(
        default=0.99, ge=0.5, lt=1, description="The probability with which a release must be safe."
    )


class DeployToleranceSettings(DeployCheckSettings, _Goal):
    """The deployer's two errors, if given, set only their ratio; by default it is 4% to 1°."""


class _Search(Settings):
    horizons: tuple[float, float] = Field(
        default=(1.5, 6.5), description="Of the two most-stretching directions, in revolutions."
    )
    dv_min: float = Field(default=0.5, gt=0, description="The smallest Δv tried, in m/s.")
    dv_max: float = Field(default=1.5, gt=0, le=100, description="The largest.")
    dv_step: float = Field(default=0.1, gt=0, description="The step between them.")
    step_deg: float = Field(default=1.0, ge=0.1, le=30, description="The step in true anomaly.")
    perilune_keep_out_deg: float = Field(
        default=120.0, ge=1, lt=180, description="No release within this true anomaly of perilune."
    )
    first_rev: int = Field(
        default=1, ge=1, le=MOST_REVOLUTIONS, description="The first revolution searched."
    )
    revs: int = Field(default=56, ge=1, le=1000, description="Revolutions searched; 56 are a year.")


class DeployZonesSettings(CubesatForces, BaselineChoice, FixChoice, SafetyRules, _Search):
    quick_days: float = Field(
        default=52.0, gt=0, description="A green release departs within this."
    )
    max_days: float = Field(
        default=100.0, gt=0, le=2000, description="How long to wait for departure."
    )

    @model_validator(mode="after")
    def _has_a_grid(self) -> Self:
        if self.dv_max < self.dv_min:
            raise ValueError("dv_max is below dv_min; swap them")
        sizes = (self.dv_max - self.dv_min) / self.dv_step + 1
        if (
            2 * sizes * (360 - 2 * self.perilune_keep_out_deg) / self.step_deg * self.revs
            > _MOST_CASES
        ):
            raise ValueError(f"that is more than {_MOST_CASES:,} releases; use larger steps")
        return self


class _Grid(Release):
    dv: float = Field(default=1.0, gt=0, le=100, description="The deployer's Δv, in m/s.")
    step_deg: float = Field(
        default=2.0, ge=0.25, le=45, description="The step in yaw and in pitch."
    )
    model: Literal["cr3bp", "ephemeris"] = Field(
        default="cr3bp", description="The dynamical model."
    )
    rev: int = Field(
        default=1,
        ge=1,
        le=MOST_REVOLUTIONS,
        description="The baseline's revolution, in the ephemeris model.",
    )


class DeployMapSettings(CubesatForces, BaselineChoice, SafetyRules, _Grid):
    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.model == "cr3bp":
            yield [*CubesatForces.model_fields, "rev"], "the model is the CR3BP"


class _Fan(Release):
    ta: float = Field(
        default=150.0, ge=0, lt=360, description="True anomaly of the release, in degrees."
    )
    dv: float = Field(default=1.0, gt=0, le=100, description="The deployer's Δv, in m/s.")
    directions: int = Field(
        default=100, ge=2, le=100_000, description="How many, spread over the sphere."
    )
    horizons: tuple[float, float] = Field(
        default=(1.5, 6.5), description="Of the two most-stretching directions, in revolutions."
    )


class DeployDirectionsSettings(BaselineChoice, SafetyRules, _Fan):
    pass
