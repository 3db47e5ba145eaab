"""Settings of `propagate`, `inspect` and `convert`."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from perilune.runs.settings import EpochText, File, Settings
from perilune.studies.common.settings import ForceSettings, TerrainChoice

_Frame = Literal[
    "j2000",
    "earth-moon-rotating",
    "sun-barycenter-rotating",
    "moon-pa",
    "moon-me",
    "itrf",
    "tod",
    "mod",
    "teme",
]
_Center = Literal["moon", "earth", "barycenter", "sun"]


class InputChoice(Settings):
    """Which object of a file, and what a table does not state itself."""

    _heading: ClassVar[str] = "Reading the file"
    body: int | None = Field(
        default=None,
        description="If the file holds several: the NAIF number in an SPK, else 1, 2, ...",
    )
    input_center: Literal[_Center, "ssb"] | None = Field(
        default=None, description="Of a table that does not state it."
    )
    input_frame: Literal[_Frame, "ecliptic"] | None = Field(
        default=None,
        description="Reference frame of the file's states. It overrides the one that a text file states.",
    )
    input_time_scale: Literal["UTC", "TAI", "TT", "TDB", "GPS", "UT1"] | None = Field(
        default=None, description="Likewise."
    )
    input_units: Literal["km", "m", "au"] | None = Field(
        default=None, description="Likewise: km and km/s, m and m/s, or au and au/day."
    )

    @property
    def of_table(self) -> tuple[str | None, ...]:
        return self.input_center, self.input_frame, self.input_time_scale, self.input_units


class _Flight(Settings):
    state: tuple[float, float, float, float, float, float] | None = Field(
        default=None,
        description="X Y Z in km and VX VY VZ in km/s.  [default: on the default baseline]",
    )
    from_file: File | None = Field(
        default=None,
        alias="from",
        description="Start from a state or a trajectory, in any format.",
    )
    epoch: EpochText | None = Field(
        default=None,
        description="Of the state, such as '2026-03-01T00:00 TDB'.  [default: the file's start]",
    )
    days: float = Field(default=6.5, description="How long to fly; negative for backwards.")
    center: Literal["moon", "earth"] | None = Field(
        default=None,
        description="Of the state and the results.  [default: the file's, or moon; "
        "earth in one of the Earth's frames]",
    )
    frame: _Frame = Field(default="j2000", description="Of the given and the final state.")
    tolerance: float = Field(
        default=1e-12, ge=1e-15, le=1e-3, description="Relative error per step."
    )


class PropagateSettings(TerrainChoice, ForceSettings, InputChoice, _Flight):
    @model_validator(mode="after")
    def _has_one_start(self) -> Self:
        if self.state and self.from_file:
            raise ValueError("there are two starts; give --state or --from, not both")
        if self.state and not self.epoch:
            raise ValueError("the state has no epoch; add one, like --epoch '2026-03-01T00:00 TDB'")
        return self


class _Named(Settings):
    file: File = Field(description="A state or a trajectory, in any format.")


class InspectSettings(InputChoice, _Named):
    pass


class _Target(_Named):
    to: File = Field(description="The file to write: .oem, .ocm, .bsp, .csv, .e, .czml or .opm.")
    center: _Center | None = Field(
        default=None,
        description="Of the new file.  [default: the old one's; earth for CZML and "
        "the Earth's frames]",
    )
    frame: _Frame = Field(default="j2000", description="Of the new file.")
    step_s: float | None = Field(
        default=None,
        ge=1e-3,
        description="Seconds between the new file's rows.  [default: as the motion needs]",
    )
    interpolation: Literal["hermite", "lagrange"] | None = Field(
        default=None,
        description="The interpolation that the new file declares. With lagrange, an OEM is written "
        "as GMAT reads it, in UTC.  [default: hermite]",
    )
    epoch: EpochText | None = Field(
        default=None, description="Of an OPM's state.  [default: the start]"
    )
    name: str | None = Field(default=None, description="Of the object.  [default: the old file's]")


class ConvertSettings(InputChoice, _Target):
    @model_validator(mode="after")
    def _ignores_nothing(self) -> Self:
        if self.to.suffix.lower() == ".opm":
            self.refuse_changes(
                ("step_s", "interpolation", "frame"), "an OPM holds one inertial state"
            )
        else:
            self.refuse_changes(["epoch"], "a whole trajectory is written")
        return self
