"""Settings of `screen` and `avoid`."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from perilune.operations.settings import ErrorModel
from perilune.runs.settings import EpochText, File, Files, Seed, Settings
from perilune.studies.common.settings import (
    BaselineChoice,
    FixChoice,
    FlightSettings,
    ForceSettings,
)


class DebrisChoice(FixChoice):
    _heading: ClassVar[str] = "The other object"
    debris_body: int | None = Field(
        default=None,
        description="If its file holds several: the NAIF number in an SPK, else 1, 2, ...",
    )
    debris_days: float = Field(
        default=60.0, gt=0, le=36_525, description="How long an OPM's state is flown."
    )
    debris_cr_area_mass: float | None = Field(
        default=None,
        ge=0,
        le=1000,
        description="The object's, in m²/kg.  [default: the OPM's, or the Gateway's]",
    )


class DebrisErrors(DebrisChoice):
    _heading: ClassVar[str] = "The other object"
    hard_body_m: float | None = Field(
        default=None,
        gt=0,
        le=1e6,
        description="The two objects' combined radius.  [default: the CDM's, or 50]",
    )
    debris_error_km: float | None = Field(
        default=None,
        ge=0,
        le=1e6,
        description="The object's at each approach, 3σ per axis.  [default: the file's]",
    )
    debris_error_cm_s: float = Field(
        default=0.0, ge=0, le=1e6, description="Its velocity error, with that flag."
    )

    @model_validator(mode="after")
    def _has_whole_errors(self) -> Self:
        if self.debris_error_km is None:
            self.refuse_changes(("debris_error_cm_s",), "it needs --debris-error-km")
        return self


class _Screening(Settings):
    debris: Files | None = Field(
        default=None, description="One or more objects, as OEM, SPK or OPM files, or their folder."
    )
    cdm: Files | None = Field(
        default=None, description="One or more conjunction messages, or their folder."
    )
    within_km: float = Field(
        default=1000.0, gt=0, description="Approaches closer than this are listed."
    )
    method: Literal["auto", "2d", "monte-carlo"] = Field(
        default="auto", description="Auto takes the 2D integral where flown samples confirm it."
    )
    samples: int = Field(
        default=200_000, ge=1, le=10**9, description="The most that are flown for one approach."
    )
    seed: Seed = 1


class ScreenSettings(ForceSettings, BaselineChoice, ErrorModel, _Screening, DebrisErrors):
    @model_validator(mode="after")
    def _has_an_object(self) -> Self:
        if self.debris is None and self.cdm is None:
            raise ValueError("screening needs an object; give --debris FILE or --cdm FILE")
        if self.debris is None:
            errors = (*ErrorModel.model_fields, "debris_error_km", "baseline", "from_file")
            self.refuse_changes(errors, "a CDM brings its own states and errors")
        return self


class _Avoidance(Settings):
    ta: float = Field(
        default=142.0, ge=0, lt=360, description="True anomaly of the maneuver, in degrees."
    )
    rev: int = Field(default=15, ge=1, description="The revolution in which it is made.")
    miss_km: float = Field(default=100.0, ge=1e-3, le=10_000, description="The distance to open.")
    miss_hours: float = Field(
        default=24.0, ge=0.1, le=500, description="From maneuver to conjunction."
    )
    miss_tolerance_km: float | None = Field(
        default=None, gt=0, description="Of the corrector.  [default: 5, or 5% of a smaller miss]"
    )
    miss_aim: Literal["center", "edge"] = Field(
        default="center", description="Of that tolerance: where a corrected miss ends up."
    )
    restoring_revs: float = Field(
        default=3.0, gt=0, le=20, description="Horizon of the most-restoring direction."
    )
    sign: Literal["positive", "negative"] = Field(
        default="positive", description="Positive lowers the Jacobi constant."
    )
    damp: bool = Field(
        default=False, description="Also target y in the first three recovery burns."
    )


class _Object(Settings):
    debris: File | None = Field(default=None, description="The object, as an OEM, SPK or OPM.")
    notice_hours: float = Field(
        default=72.0, ge=1, le=500, description="With --debris: the longest lead time to try."
    )
    after: EpochText | None = Field(
        default=None, description="No maneuver before this.  [default: the later file's start]"
    )
    direction: Literal["optimal", "restoring"] = Field(
        default="optimal", description="The cheapest with its recovery, or the paper's."
    )
    max_probability: float | None = Field(
        default=None,
        ge=1e-14,
        lt=1,
        description="Also keep the probability of collision under this.",
    )
    shift_hours: float = Field(
        default=0.0, ge=-100, le=100, description="With --from: the shift of phase that it holds."
    )


class AvoidSettings(FlightSettings, DebrisErrors, _Object, _Avoidance):
    def _may_burn_early(self) -> bool:
        return False

    """With `debris`, the object decides `ta`, `rev`, `miss_hours` and `sign`."""

    @property
    def tolerance_km(self) -> float:
        return self.miss_tolerance_km or min(5.0, 0.05 * self.miss_km)

    @model_validator(mode="after")
    def _ignores_nothing(self) -> Self:
        if self.debris:
            self.refuse_changes(
                ("ta", "rev", "miss_hours", "sign", "miss_aim"), "the object decides that"
            )
        else:
            idle = [name for kind in (_Object, DebrisErrors) for name in kind.model_fields]
            self.refuse_changes([name for name in idle if name != "direction"], "it needs --debris")
        if not self.from_file:
            self.refuse_changes(["shift_hours"], "it needs --from")
        if self.tolerance_km >= self.miss_km:
            raise ValueError(
                "the tolerance is as large as the miss distance; lower --miss-tolerance-km"
            )
        return self
