"""Settings of `maintain`, `burn` and `rephase`."""

from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from perilune.operations.settings import ControlRules, Disruptions, ErrorModel
from perilune.runs.settings import EpochText, File, Idle, Seed, Settings
from perilune.studies.settings.shared import BaselineChoice, ForceSettings

_MOST_REVOLUTIONS = 12_000_000


class _Size(Settings):
    trials: int = Field(default=100, ge=1, le=100_000, description="Monte Carlo trials.")
    revs: int = Field(
        default=112, ge=1, le=10_000, description="Revolutions to fly; 112 are two years."
    )
    seed: Seed = 1


class MaintainSettings(ForceSettings, ControlRules, Disruptions, ErrorModel, BaselineChoice, _Size):
    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        if self.trials * self.revs > _MOST_REVOLUTIONS:
            raise ValueError(
                f"that is more than {_MOST_REVOLUTIONS:,} revolutions in all; use fewer trials"
            )
        return self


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


class BurnSettings(ForceSettings, ControlRules, BaselineChoice, _Fix):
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
        default=False, description="Also target y in the three burns after the last change."
    )
    second_baseline: bool = Field(
        default=False, description="Take the new phase's targets from a baseline built there."
    )


class RephaseSettings(MaintainSettings, _Shift):
    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.one_way:
            yield ["hold_revs"], "the shift is --one-way"
