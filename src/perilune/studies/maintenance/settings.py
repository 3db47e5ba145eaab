"""Settings of `maintain`, `burn` and `rephase`."""

from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from perilune.operations.settings import ControlRules
from perilune.runs.settings import EpochText, File, Folder, Idle, Settings
from perilune.studies.common.settings import BaselineChoice, FlightSettings, ForceSettings


class MaintainSettings(FlightSettings):
    pass


class _Fix(Settings):
    from_file: File = Field(
        alias="from", description="The navigation state: an OPM, or any trajectory."
    )
    epoch: EpochText | None = Field(
        default=None, description="Where in a trajectory.  [default: its start]"
    )
    now: bool = Field(
        default=False, description="Burn at that epoch, not at the next burn anomaly."
    )
    phase_plan: Folder | None = Field(
        default=None, description="A run folder of 'rephase', whose plan is being followed."
    )
    shift_hours: float = Field(
        default=0.0, ge=-100, le=100, description="Or a shift of phase that is being held."
    )
    damp: bool = Field(default=False, description="Also target y.  [default: as the plan has it]")


class BurnSettings(ForceSettings, ControlRules, BaselineChoice, _Fix):
    def _may_burn_early(self) -> bool:
        return not self.phase_plan

    def _least_horizon(self) -> int:
        return 14 if self.phase_plan else super()._least_horizon()

    @model_validator(mode="after")
    def _has_one_phase(self) -> Self:
        if self.phase_plan:
            self.refuse_changes(["shift_hours"], "the --phase-plan has the shift")
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.now:
            yield ["burn_anomaly_deg"], "the burn is --now"


class _Shift(Settings):
    shift_hours: float = Field(
        default=10.0, description="How much later the perilunes are to be; negative for earlier."
    )
    over_revs: int = Field(
        default=10, ge=1, description="Revolutions over which the phase changes."
    )
    start_rev: int = Field(default=15, ge=0, description="Revolutions before the change begins.")
    hold_revs: int = Field(default=20, ge=0, description="Revolutions at the new phase.")
    one_way: bool = Field(default=False, description="Stay at the new phase.")
    damp: bool = Field(
        default=False, description="Also target y in three burns after the last change."
    )
    damp_after_revs: int = Field(
        default=5, ge=0, description="Revolutions until then, in which the phase catches up."
    )
    second_baseline: bool | None = Field(
        default=None,
        description="Take the new phase's targets from a baseline built there.  [default: beyond 12 h]",
    )
    sunlit_within_revs: int = Field(
        default=0,
        ge=0,
        le=200,
        description="Delay the start by up to this, to stay out of the Earth's shadow.",
    )


class RephaseSettings(MaintainSettings, _Shift):
    def _may_burn_early(self) -> bool:
        return False

    def _least_horizon(self) -> int:
        return min(self.over_revs + 4, 20)

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.one_way:
            yield ["hold_revs"], "the shift is --one-way"
