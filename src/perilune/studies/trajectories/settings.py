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
    """Which object of a file to read, and the conventions that a table does not state itself."""

    _heading: ClassVar[str] = "Reading the file"
    body: int | None = Field(
        default=None,
        description="Object to read if the file holds several: its NAIF ID in an SPK, or otherwise its "
        "number in the file, from 1.",
    )
    input_center: Literal[_Center, "ssb"] | None = Field(
        default=None,
        description="Origin of the states in an input table that does not state one. ssb is the solar "
        "system barycentre.",
    )
    input_frame: Literal[_Frame, "ecliptic"] | None = Field(
        default=None,
        description="Reference frame of the input file's states. It overrides the frame that a text "
        "file states.",
    )
    input_time_scale: Literal["UTC", "TAI", "TT", "TDB", "GPS", "UT1"] | None = Field(
        default=None,
        description="Time scale of the epochs in an input table that does not state one.",
    )
    input_units: Literal["km", "m", "au"] | None = Field(
        default=None,
        description="Units of an input table that does not state them: km and km/s, m and m/s, or au "
        "and au/day.",
    )

    @property
    def of_table(self) -> tuple[str | None, ...]:
        """The input's centre, frame, time scale and units, in the order that `Stated` takes them."""
        return self.input_center, self.input_frame, self.input_time_scale, self.input_units


class _InitialStateAndSpan(Settings):
    state: tuple[float, float, float, float, float, float] | None = Field(
        default=None,
        description="Initial position X Y Z in km and velocity VX VY VZ in km/s, about --center "
        "and in the axes of --frame. It needs --epoch.  [default: a state on the default "
        "baseline, the 9:2 near-rectilinear halo orbit]",
    )
    from_file: File | None = Field(
        default=None,
        alias="from",
        description="File that gives the initial state: a state or a trajectory, in any format that "
        "Perilune reads.",
    )
    epoch: EpochText | None = Field(
        default=None,
        description="Epoch of the initial state, such as '2026-03-01T00:00 TDB'.  "
        "[default: the start of the file or the baseline]",
    )
    days: float = Field(
        default=6.5, description="Time to propagate, in days. A negative time propagates backwards."
    )
    center: Literal["moon", "earth"] | None = Field(
        default=None,
        description="Origin of --state, of the final state and of the exported files.  "
        "[default: earth for an Earth-centred file or an Earth frame, and otherwise moon]",
    )
    frame: _Frame = Field(
        default="j2000", description="Reference frame of --state and of the final state."
    )
    tolerance: float = Field(
        default=1e-12,
        ge=1e-15,
        le=1e-3,
        description="Error allowed in each integration step, relative to the speed and to the distance "
        "from the nearer of the Earth and the Moon.",
    )


class PropagateSettings(TerrainChoice, ForceSettings, InputChoice, _InitialStateAndSpan):
    """Settings of `perilune propagate`: the initial state, the time span, the forces and the terrain."""

    @model_validator(mode="after")
    def _has_one_start(self) -> Self:
        if self.state and self.from_file:
            raise ValueError("two initial states are given; give --state or --from, not both")
        if self.state and not self.epoch:
            raise ValueError("the state has no epoch; add one, like --epoch '2026-03-01T00:00 TDB'")
        return self


class _InputFile(Settings):
    file: File = Field(
        description="The file to read: a state or a trajectory, in any format that Perilune reads."
    )


class InspectSettings(InputChoice, _InputFile):
    """Settings of `perilune inspect`: the file, and how to read it."""


class _OutputFile(_InputFile):
    to: File = Field(
        description="The file to write. Its extension sets the format: .oem, .ocm, .opm, .bsp (SPK), "
        ".csv, .e (STK) or .czml."
    )
    center: _Center | None = Field(
        default=None,
        description="Origin of the states in the output file.  [default: that of the input; earth for "
        "CZML and the Earth's frames; moon for the Moon's frames]",
    )
    frame: _Frame = Field(
        default="j2000", description="Reference frame of the states in the output file."
    )
    step_s: float | None = Field(
        default=None,
        ge=1e-3,
        description="Time between the output file's states, in seconds.  "
        "[default: a varying step that follows the motion]",
    )
    interpolation: Literal["hermite", "lagrange"] | None = Field(
        default=None,
        description="Interpolation method that the output file declares. With lagrange, an OEM is "
        "written in UTC, so that GMAT can read it.  [default: hermite]",
    )
    epoch: EpochText | None = Field(
        default=None,
        description="Epoch of the one state that is written to an .opm file.  "
        "[default: the start of the input]",
    )
    name: str | None = Field(
        default=None,
        description="Name of the object in the output file.  [default: its name in the input]",
    )


class ConvertSettings(InputChoice, _OutputFile):
    """Settings of `perilune convert`: the input file, and the format and coordinates of the output."""

    @model_validator(mode="after")
    def _ignores_nothing(self) -> Self:
        if self.to.suffix.lower() == ".opm":
            self.refuse_changes(
                ("step_s", "interpolation", "frame"), "an OPM holds one inertial state"
            )
        else:
            self.refuse_changes(["epoch"], "a whole trajectory is written")
        return self
