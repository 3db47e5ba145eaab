"""Settings of `track` and `fit`."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from perilune.estimation.settings import Conventions, OtherNoise, RadioNoise, Schedule
from perilune.runs.settings import EpochText, File, Files, Idle, Seed, Settings
from perilune.studies.common.settings import BaselineChoice, ForceSettings

DATA = ("range", "range-rate", "doppler", "frequency", "angles")


class _Track(Settings):
    from_file: File | None = Field(
        default=None,
        alias="from",
        description="A trajectory, or a state to fly.  [default: the baseline]",
    )
    epoch: EpochText | None = Field(
        default=None, description="Of the start.  [default: the file's]"
    )
    days: float | None = Field(
        default=None, ge=0.01, le=800, description="How long.  [default: 14, or to the file's end]"
    )
    data: str = Field(
        default="range,range-rate", description=f"With commas, some of {', '.join(DATA)}."
    )
    count_s: float = Field(
        default=60.0, gt=0, le=3600, description="Over which doppler is integrated."
    )
    carrier_mhz: float = Field(default=2250.0, ge=10, description="Of a one-way frequency.")
    noise: bool = Field(default=True, description="Add noise and biases to the data written.")
    prior_km: float = Field(
        default=10.0, gt=0, le=1e4, description="Error of the first position, 1σ per axis."
    )
    prior_cm_s: float = Field(default=10.0, gt=0, le=1e5, description="Likewise of the velocity.")
    desaturation_cm_s: float = Field(
        default=0.0, ge=0, description="Allowed for at each apolune, 3σ per axis."
    )
    process_noise_mm_s: float = Field(
        default=0.0,
        ge=0,
        le=1e6,
        description="Allowed for: the velocity's random walk in an hour.",
    )
    seed: Seed = 1


class TrackSettings(ForceSettings, BaselineChoice, Conventions, OtherNoise, Schedule, _Track):
    @property
    def kinds(self) -> list[str]:
        return [word.strip() for word in self.data.split(",")]

    @model_validator(mode="after")
    def _knows_the_data(self) -> Self:
        if not set(self.kinds) <= set(DATA) or {"range-rate", "doppler"} <= set(self.kinds):
            raise ValueError(
                f"--data takes some of {', '.join(DATA)}, but not both range-rate and doppler"
            )
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.pass_placement != "cutoff":
            yield ["cutoff_hours"], "no pass is placed by it"
        for kind, names in (
            ("doppler", ["count_s"]),
            ("frequency", ["carrier_mhz", "one_way_sigma_mm_s"]),
            ("angles", ["angles", "angle_sigma_arcsec"]),
        ):
            if kind not in self.kinds:
                yield names, f"--data has no {kind}"


class _Fit(Settings):
    tracking: Files | None = Field(
        default=None, description="TDMs, or one trajectory file.  [default: a simulated week]"
    )
    guess: File | None = Field(
        default=None,
        description="A state or a trajectory near the truth; an OPM's burns are announced ones.",
    )
    use_prior: bool = Field(
        default=False, description="Believe the guess as far as its covariance says."
    )
    method: Literal["auto", "batch", "filter"] = Field(
        default="auto",
        description="Least squares, or a smoother with process noise; auto lets the data choose.",
    )
    process_noise_mm_s: float | None = Field(
        default=None,
        gt=0,
        description="The velocity's random walk in an hour.  [default: the likeliest]",
    )
    max_burns: int = Field(default=6, ge=0, le=30, description="Unannounced ones to look for.")
    cr_area_mass_sigma: float = Field(
        default=0.02, ge=0, description="Beforehand, in m²/kg; 0 holds Cr·A/m fixed."
    )
    frequency_offsets: Literal["station", "pass"] = Field(
        default="station", description="Solve for one in each."
    )
    frequency_drift: bool = Field(
        default=False, description="Solve for a steady drift of each too."
    )
    row_sigma_km: float = Field(
        default=0.1, ge=1e-5, description="Of a trajectory file's positions."
    )


class FitSettings(ForceSettings, Conventions, OtherNoise, RadioNoise, _Fit):
    @model_validator(mode="after")
    def _ignores_nothing(self) -> Self:
        if self.method == "batch":
            self.refuse_changes(["process_noise_mm_s"], "a batch fit has no process noise")
        if not self.tracking:
            self.refuse_changes(["guess", "use_prior", "stations"], "there is no --tracking")
        return self
