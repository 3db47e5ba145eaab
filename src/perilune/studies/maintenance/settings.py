"""Settings of `maintain`, `burn` and `rephase`."""

from collections.abc import Iterator

from pydantic import Field

from perilune.operations.settings import ControlRules
from perilune.runs.settings import EpochText, File, Idle, Settings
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
