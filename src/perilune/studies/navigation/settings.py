"""Settings of the `track` command, which simulates tracking, and of `fit`, which determines an orbit."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from perilune.estimation.settings import (
    Conventions,
    OneWayAndAngleNoise,
    RadioNoise,
    TrackingSchedule,
)
from perilune.runs.settings import EpochText, File, Files, Idle, Seed, Settings
from perilune.studies.common.settings import BaselineChoice, ForceSettings

DATA_TYPES = ("range", "range-rate", "doppler", "frequency", "angles")


class _TrackOptions(Settings):
    from_file: File | None = Field(
        default=None,
        alias="from",
        description="File with the trajectory to track, or with a state to propagate.  "
        "[default: the baseline (reference trajectory) of the selected orbit]",
    )
    epoch: EpochText | None = Field(
        default=None,
        description="Epoch at which the tracking starts.  [default: the start of the trajectory]",
    )
    days: float | None = Field(
        default=None,
        ge=0.01,
        le=800,
        description="Length of the tracked span, in days.  "
        "[default: 14, or less if the trajectory ends sooner]",
    )
    data: str = Field(
        default="range,range-rate",
        description="Measurement types to simulate, separated by commas: range, range-rate "
        "(two-way, instantaneous), doppler (two-way, integrated), frequency (one-way, as "
        "received), angles (right ascension and declination).",
    )
    count_s: float = Field(
        default=60.0,
        gt=0,
        le=3600,
        description="Count interval of integrated Doppler, in seconds, for --data doppler.",
    )
    carrier_mhz: float = Field(
        default=2250.0,
        ge=10,
        description="Carrier frequency of the one-way downlink, in MHz, for --data frequency.",
    )
    noise: bool = Field(
        default=True,
        description="Add random noise and biases to the simulated measurements. The covariance is "
        "the same without them.",
    )
    prior_km: float = Field(
        default=10.0,
        gt=0,
        le=1e4,
        description="A priori 1σ of the initial position per axis, in km. The error of the "
        "simulated initial guess, guess.opm, is drawn with this σ.",
    )
    prior_cm_s: float = Field(
        default=10.0,
        gt=0,
        le=1e5,
        description="A priori 1σ of the initial velocity per axis, in cm/s. The error of the "
        "simulated initial guess, guess.opm, is drawn with this σ.",
    )
    desaturation_cm_s: float = Field(
        default=0.0,
        ge=0,
        description="Random Δv of the momentum-wheel desaturation at each apolune, 3σ per axis, "
        "in cm/s; 0 for none. It widens the covariance, but does not perturb the trajectory.",
    )
    process_noise_mm_s: float = Field(
        default=0.0,
        ge=0,
        le=1e6,
        description="Process noise, as a 1σ random walk of the velocity per axis, in mm/s per √h; 0 "
        "for none. It widens the covariance, but does not perturb the trajectory.",
    )
    seed: Seed = 1


class TrackSettings(
    ForceSettings, BaselineChoice, Conventions, OneWayAndAngleNoise, TrackingSchedule, _TrackOptions
):
    """Settings of `track`: the trajectory, the schedule of passes, the measurements and their noise."""

    @property
    def kinds(self) -> list[str]:
        """The measurement types that `data` names."""
        return [word.strip() for word in self.data.split(",")]

    @model_validator(mode="after")
    def _check_data_types(self) -> Self:
        if not set(self.kinds) <= set(DATA_TYPES) or {"range-rate", "doppler"} <= set(self.kinds):
            raise ValueError(
                f"--data takes one or more of {', '.join(DATA_TYPES)}, but not both range-rate and "
                "doppler"
            )
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.pass_placement != "cutoff":
            yield ["cutoff_hours"], "--pass-placement is not cutoff"
        for kind, names in (
            ("doppler", ["count_s"]),
            ("frequency", ["carrier_mhz", "one_way_sigma_mm_s"]),
            ("angles", ["angles", "angle_sigma_arcsec"]),
        ):
            if kind not in self.kinds:
                yield names, f"--data does not include {kind}"


class _FitOptions(Settings):
    tracking: Files | None = Field(
        default=None,
        description="TDM files of tracking data, or one trajectory file whose positions are fitted.  "
        "[default: a simulated week on the baseline orbit]",
    )
    guess: File | None = Field(
        default=None,
        description="File with the initial guess, a state or a trajectory within some tens of km of "
        "the truth. TDMs need one. The maneuvers of an OPM are taken as planned maneuvers.",
    )
    use_prior: bool = Field(
        default=False,
        description="Use the covariance in the --guess file as the a priori covariance. Otherwise "
        "the guess only starts the iteration.",
    )
    method: Literal["auto", "batch", "filter"] = Field(
        default="auto",
        description="Estimator: batch least squares, or a filter and smoother with process noise. "
        "With auto, process noise is used only if the data needs it.",
    )
    process_noise_mm_s: float | None = Field(
        default=None,
        gt=0,
        description="Process noise, as a 1σ random walk of the velocity per axis, in mm/s per √h.  "
        "[default: the maximum-likelihood level]",
    )
    max_burns: int = Field(
        default=6,
        ge=0,
        le=30,
        description="Largest number of unplanned maneuvers to detect. Give 0 to detect none.",
    )
    cr_area_mass_sigma: float = Field(
        default=0.02, ge=0, description="A priori 1σ of Cr·A/m, in m²/kg. Give 0 to hold it fixed."
    )
    frequency_offsets: Literal["station", "pass"] = Field(
        default="station",
        description="For one-way data, estimate one frequency bias per station, or one per pass "
        "(TDM segment).",
    )
    frequency_drift: bool = Field(
        default=False,
        description="For one-way data, also estimate a linear drift of each frequency bias.",
    )
    row_sigma_km: float = Field(
        default=0.1,
        ge=1e-5,
        description="Uncertainty of each fitted position, 1σ per axis, in km, when --tracking "
        "is a trajectory file.",
    )


class FitSettings(ForceSettings, Conventions, OneWayAndAngleNoise, RadioNoise, _FitOptions):
    """Settings of `fit`: the tracking data and its noise, the initial guess, and what is estimated."""

    @model_validator(mode="after")
    def _refuse_ignored_settings(self) -> Self:
        if self.method == "batch":
            self.refuse_changes(["process_noise_mm_s"], "a batch fit has no process noise")
        if not self.tracking:
            self.refuse_changes(["guess", "use_prior", "stations"], "there is no --tracking")
        return self
