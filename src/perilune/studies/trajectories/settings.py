"""Settings of `propagate` and `inspect`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from perilune.runs.settings import EpochText, File, Settings
from perilune.studies.common.settings import ForceSettings


class _Flight(Settings):
    state: tuple[float, float, float, float, float, float] | None = Field(
        default=None,
        description="X Y Z in km and VX VY VZ in km/s.  [default: on the default baseline]",
    )
    from_file: File | None = Field(
        default=None,
        alias="from",
        description="Start from an OPM, OEM, SPK, Horizons table or baseline.",
    )
    body: int | None = Field(default=None, description="NAIF number, if the SPK holds several.")
    epoch: EpochText | None = Field(
        default=None,
        description="Of the state, such as '2026-03-01T00:00 TDB'.  [default: the file's start]",
    )
    days: float = Field(default=6.5, description="How long to fly; negative for backwards.")
    center: Literal["moon", "earth"] | None = Field(
        default=None, description="Of the state and the results.  [default: the file's, or moon]"
    )
    frame: Literal[
        "j2000", "earth-moon-rotating", "sun-barycenter-rotating", "moon-pa", "moon-me"
    ] = Field(default="j2000", description="Of the given and the final state.")
    tolerance: float = Field(
        default=1e-12, ge=1e-15, le=1e-3, description="Relative error per step."
    )


class PropagateSettings(ForceSettings, _Flight):
    @model_validator(mode="after")
    def _has_one_start(self) -> Self:
        if self.state and self.from_file:
            raise ValueError("there are two starts; give --state or --from, not both")
        if self.state and not self.epoch:
            raise ValueError("the state has no epoch; add one, like --epoch '2026-03-01T00:00 TDB'")
        return self


class InspectSettings(Settings):
    file: File = Field(description="An OEM, OPM, SPK, Horizons table, CSV or baseline.")
    body: int | None = Field(default=None, description="NAIF number, if the SPK holds several.")
