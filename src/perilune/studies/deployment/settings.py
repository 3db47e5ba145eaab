"""Settings of the `deploy` commands.

The commands study the release of a passive cubesat from a host spacecraft. Each private class is a group of
settings, and the `Deploy` classes combine the groups for each command. The paper that the comments cite is
Davis, Zimovan-Spreen, Power and Howell, "Cubesat Deployment from a Near Rectilinear Halo Orbit".
"""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from perilune.operations.settings import MOST_REVOLUTIONS, ControlRules, ErrorModel
from perilune.runs.settings import Idle, Seed, Settings
from perilune.studies.common.settings import BaselineChoice, ForceSettings, SpacecraftFileChoice

# These two limits bound the time and the memory of a run.
MAX_TRIALS = 100_000
_MAX_RELEASES = 5_000_000

# The paper's Monte Carlo analysis has 100 trials on each of 9 consecutive revolutions.
DEFAULT_TRIALS = 100
DEFAULT_REVS = 9

# The paper chose 1.5 revolutions to avoid early recontacts, and 6.5 for a fast departure.
PAPER_HORIZONS_REVS = (1.5, 6.5)

_TA_HELP = (
    "True anomaly of the release, in degrees; 180 is apolune. On an orbit that is not an NRHO, it is "
    "360 times the fraction of the period since perilune."
)
_DV_HELP = "Δv that the deployer gives the cubesat, in m/s."
_HORIZONS_HELP = (
    "Two times after release, in revolutions. For each, the command finds the "
    "most-stretching direction: that of the Δv which gives the largest separation from the "
    "host at that time."
)
_MAX_DAYS_HELP = "Longest time for which a cubesat is propagated if it does not depart, in days."
_CR3BP_HOST = "in the CR3BP the host follows its periodic orbit exactly"


class SafetyRules(Settings):
    """The criteria for a cubesat's departure from the orbit, and for a safe release."""

    _heading: ClassVar[str] = "Safety criteria"
    threshold: float = Field(
        default=0.2,
        ge=0.06,
        le=1,
        description="Magnitude of the momentum integral at which a cubesat counts as departed from "
        "the orbit. The integral is ∫ r·v dt since release, where r is the position from the "
        "Earth-Moon barycentre in Earth-Moon distances, and v is its rate.",
    )
    keep_out_km: float = Field(
        default=100.0,
        gt=0,
        description="Radius of the keep-out sphere around the host, in km. A closest approach inside it, "
        "later than half a revolution after release, is a recontact and is unsafe.",
    )
    early_pass_km: float = Field(
        default=2.0,
        ge=0,
        description="Smallest safe distance of a closest approach to the host in the first half "
        "revolution after release, in km. Give 0 to accept any.",
    )
    dip_km: float = Field(
        default=5000.0,
        ge=0,
        description="Smallest safe distance of a closest approach to the host near perilune, in km. "
        "The range normally peaks at perilune, so a minimum there signals a risk of conjunction. "
        "The first half revolution after release is exempt. Give 0 to accept any distance.",
    )
    quick_days: float = Field(
        default=60.0,
        gt=0,
        description="Time limit for the cubesat to depart from the host's orbit, in days after "
        "release. A slower departure makes the release unsafe.",
    )
    max_days: float = Field(default=200.0, gt=0, le=2000, description=_MAX_DAYS_HELP)


class CubesatForces(ForceSettings):
    """The force model, in which the cubesat may have another area-to-mass ratio than its host."""

    _heading: ClassVar[str] = "Forces"
    cubesat_cr_area_mass: float | None = Field(
        default=None,
        ge=0,
        le=10,
        description="The cubesat's Cr·A/m for solar radiation pressure, in m²/kg.  [default: the host "
        "spacecraft's]",
    )


class Release(Settings):
    """Where on the orbit a cubesat is released, and with what Δv."""

    ta: float = Field(default=140.0, ge=0, lt=360, description=_TA_HELP)
    dv: float = Field(default=1.1, gt=0, le=100, description=_DV_HELP)


class _SimulatedRelease(Release):
    """The direction of a release, the deployer's errors, and the size of the Monte Carlo sample."""

    direction: Literal["stretching", "restoring", "velocity"] = Field(
        default="stretching",
        description="Direction of the release: stretching gives the largest separation from the host "
        "after --horizon-revs, restoring gives the smallest, and velocity is along the velocity in the "
        "Earth-Moon rotating frame.",
    )
    horizon_revs: float = Field(
        default=1.5,
        gt=0,
        le=20,
        description="Time after release at which the stretching direction maximises the separation, and "
        "the restoring direction minimises it, in revolutions.",
    )
    vnb: tuple[float, float, float] | None = Field(
        default=None,
        description="Direction of the release as a vector of any length, in place of --direction. Its "
        "components are along the velocity (V), orbit normal (N) and binormal (B) of the motion about "
        "the Moon in the Earth-Moon rotating frame.",
    )
    yaw_deg: float | None = Field(
        default=None,
        ge=-180,
        le=360,
        description="Yaw of the release, in place of --direction: the angle from the velocity V "
        "towards the orbit normal N, in degrees. V and N are those of the motion about the Moon "
        "in the Earth-Moon rotating frame. The yaw is 0 if only --pitch-deg is given.",
    )
    pitch_deg: float | None = Field(
        default=None,
        ge=-90,
        le=90,
        description="Pitch of the release, in place of --direction: the angle out of the plane of "
        "the velocity V and the orbit normal N, towards B = V × N, in degrees. V and N are those "
        "of the motion about the Moon in the Earth-Moon rotating frame. The pitch is 0 if only "
        "--yaw-deg is given.",
    )
    model: Literal["ephemeris", "cr3bp"] = Field(
        default="ephemeris",
        description="Dynamical model. In ephemeris, the host's station-keeping is simulated with its "
        "errors. In cr3bp, the circular restricted three-body problem, the host follows its periodic "
        "orbit exactly.",
    )
    first_rev: int = Field(
        default=15,
        ge=1,
        le=MOST_REVOLUTIONS,
        description="Revolution of the baseline (reference trajectory) on which the first cubesat is "
        "released. Station-keeping is simulated from revolution 1, and by the 15th the host's "
        "dispersion about the baseline is steady. In the CR3BP all revolutions are alike, so the "
        "number is only a label.",
    )
    revs: int | None = Field(
        default=None,
        ge=1,
        le=1000,
        description="Number of consecutive revolutions on which each trial releases a cubesat.  "
        "[default: 9; 1 in the CR3BP]",
    )
    trials: int | None = Field(
        default=None,
        ge=1,
        le=MAX_TRIALS,
        description="Number of Monte Carlo trials, each of which makes --revs releases.  [default: 100; "
        "1 in the CR3BP without deployer errors]",
    )
    seed: Seed = 1
    magnitude_error_pct: float = Field(
        default=0.0,
        ge=0,
        le=100,
        description="Error in the magnitude of the deployer's Δv, 3σ, in percent.",
    )
    pointing_error_deg: float = Field(
        default=0.0,
        ge=0,
        le=180,
        description="Pointing error of the deployer: the angle between "
        "the commanded and the actual Δv, 3σ, in degrees.",
    )
    watch_days: float = Field(
        default=0.0,
        ge=0,
        le=3000,
        description="Days for which a cubesat is propagated further after its departure. A return into "
        "the keep-out sphere in that time is unsafe. Give 0 to stop at departure.",
    )


class DeployCheckSettings(
    CubesatForces,
    ControlRules,
    ErrorModel,
    BaselineChoice,
    SpacecraftFileChoice,
    SafetyRules,
    _SimulatedRelease,
):
    """Settings of `deploy_check`: the release, the deployer's errors and the safety criteria, with the
    host spacecraft's orbit, station-keeping and errors.
    """

    @property
    def _direction_is_explicit(self) -> bool:
        return (self.vnb, self.yaw_deg, self.pitch_deg) != (None, None, None)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.vnb is not None and (self.yaw_deg, self.pitch_deg) != (None, None):
            raise ValueError(
                "two directions of release are given; give either --vnb, or --yaw-deg and --pitch-deg"
            )
        if self.vnb is not None and not any(self.vnb):
            raise ValueError("the zero vector has no direction; give --vnb a nonzero component")
        if self._direction_is_explicit:
            self.refuse_changes(["direction"], "--vnb, --yaw-deg or --pitch-deg sets the direction")
        if self.from_file:
            self.refuse_changes(["model"], "a state given with --from needs the ephemeris model")
        if (self.trials or 1) * (self.revs or DEFAULT_REVS) > _MAX_RELEASES:
            raise ValueError(
                f"the simulation would have more than {_MAX_RELEASES:,} releases; lower --trials or "
                "--revs"
            )
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.model == "cr3bp":
            for group in (CubesatForces, ControlRules, ErrorModel):
                yield group.model_fields, _CR3BP_HOST
        if self.from_file:
            yield ["first_rev"], "releases begin at the first opportunity after the --from state"
        if self.direction == "velocity" or self._direction_is_explicit:
            yield ["horizon_revs"], "only the stretching and restoring directions have a horizon"


class _ToleranceSearch(Settings):
    """The goal of the search for the largest tolerated error."""

    confidence: float = Field(
        default=0.99,
        ge=0.5,
        lt=1,
        description="Required probability that a release is safe. The lower end of the 95% confidence "
        "interval of the fraction of safe releases must reach it.",
    )


class DeployToleranceSettings(DeployCheckSettings, _ToleranceSearch):
    """Settings of `deploy_tolerance`: those of `deploy_check`, and the required probability of safety.

    The deployer's two errors set only their ratio, which by default is 4% to 1°.
    """

    trials: int | None = Field(
        default=None,
        ge=1,
        le=MAX_TRIALS,
        description="Number of Monte Carlo trials at each error level, each of which makes --revs "
        "releases.  [default: 100; 900 in the CR3BP]",
    )
    magnitude_error_pct: float = Field(
        default=0.0,
        ge=0,
        le=100,
        description="Error in the magnitude of the deployer's Δv, 3σ, in percent. The search scales "
        "this error and --pointing-error-deg together, so only their ratio matters. If both are "
        "0, the ratio is 4% to 1°.",
    )
    pointing_error_deg: float = Field(
        default=0.0,
        ge=0,
        le=180,
        description="Pointing error of the deployer, 3σ, in degrees. The search scales this error "
        "and --magnitude-error-pct together, so only their ratio matters. If only one of them is "
        "0, the search varies the other alone. If both are 0, the ratio is 4% to 1°.",
    )


class _ZoneGrid(Settings):
    """The releases that the search for green zones propagates."""

    horizons: tuple[float, float] = Field(default=PAPER_HORIZONS_REVS, description=_HORIZONS_HELP)
    dv_min: float = Field(default=0.5, gt=0, description="Smallest release Δv of the grid, in m/s.")
    dv_max: float = Field(
        default=1.5, gt=0, le=100, description="Largest release Δv of the grid, in m/s."
    )
    dv_step: float = Field(default=0.1, gt=0, description="Step of the grid in Δv, in m/s.")
    step_deg: float = Field(
        default=1.0, ge=0.1, le=30, description="Step of the grid in true anomaly, in degrees."
    )
    perilune_keep_out_deg: float = Field(
        default=120.0,
        ge=1,
        lt=180,
        description="Half-width of the arc about perilune in which no release is considered, in "
        "degrees of true anomaly. With 120, the search covers 120° to 240°.",
    )
    first_rev: int = Field(
        default=1,
        ge=1,
        le=MOST_REVOLUTIONS,
        description="First revolution of the baseline (reference trajectory) on which cubesats are "
        "released, counted from 1.",
    )
    revs: int = Field(
        default=56,
        ge=1,
        le=1000,
        description="Number of consecutive revolutions on which a release must be safe. On the 9:2 "
        "NRHO, 56 are a year.",
    )


class DeployZonesSettings(
    CubesatForces, BaselineChoice, SpacecraftFileChoice, SafetyRules, _ZoneGrid
):
    """Settings of `deploy_zones`: the grid of releases, the safety criteria, and the host's orbit."""

    quick_days: float = Field(
        default=52.0,
        gt=0,
        description="Time limit for the cubesat to depart from the host's orbit, in days after "
        "release. A slower departure makes the release unsafe.",
    )
    max_days: float = Field(default=100.0, gt=0, le=2000, description=_MAX_DAYS_HELP)

    @model_validator(mode="after")
    def _has_a_grid(self) -> Self:
        if self.dv_max < self.dv_min:
            raise ValueError("--dv-max is below --dv-min; raise --dv-max or lower --dv-min")
        magnitudes = (self.dv_max - self.dv_min) / self.dv_step + 1
        span_deg = 360 - 2 * self.perilune_keep_out_deg
        if len(self.horizons) * magnitudes * span_deg / self.step_deg * self.revs > _MAX_RELEASES:
            raise ValueError(
                f"the grid has more than {_MAX_RELEASES:,} releases; use larger steps (--dv-step, "
                "--step-deg) or fewer --revs"
            )
        return self


class _YawPitchGrid(Release):
    """The releases of a recontact map."""

    dv: float = Field(default=1.0, gt=0, le=100, description=_DV_HELP)
    step_deg: float = Field(
        default=2.0, ge=0.25, le=45, description="Step of the map in yaw and in pitch, in degrees."
    )
    model: Literal["cr3bp", "ephemeris"] = Field(
        default="cr3bp",
        description="Dynamical model: the circular restricted three-body problem (CR3BP), or the "
        "ephemeris model, in which the host follows its baseline (reference trajectory) exactly.",
    )
    rev: int = Field(
        default=1,
        ge=1,
        le=MOST_REVOLUTIONS,
        description="Revolution of the baseline (reference trajectory) on which the cubesat is "
        "released, counted from 1. It applies only with --model ephemeris.",
    )


class DeployMapSettings(CubesatForces, BaselineChoice, SafetyRules, _YawPitchGrid):
    """Settings of `deploy_map`: the release, the grid of directions, the safety criteria and the orbit."""

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.model == "cr3bp":
            yield [*CubesatForces.model_fields, "rev"], "the model is the CR3BP"


class _DirectionSample(Release):
    """The releases in all directions with which the most-stretching directions are compared."""

    ta: float = Field(default=150.0, ge=0, lt=360, description=_TA_HELP)
    dv: float = Field(default=1.0, gt=0, le=100, description=_DV_HELP)
    directions: int = Field(
        default=100,
        ge=2,
        le=100_000,
        description="Number of release directions to propagate, spread evenly over the sphere.",
    )
    horizons: tuple[float, float] = Field(default=PAPER_HORIZONS_REVS, description=_HORIZONS_HELP)


class DeployDirectionsSettings(BaselineChoice, SafetyRules, _DirectionSample):
    """Settings of `deploy_directions`: the release, the horizons, the safety criteria and the orbit."""
