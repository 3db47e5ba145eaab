"""Settings of the `dispose` commands.

A disposal is one small burn that sends a spacecraft from a libration-point orbit into heliocentric space.
Each private class is a group of settings, and the `Dispose` classes combine the groups for each command. An
`idle` method yields the settings that have no effect, given the others, with the reason.
"""

import math
from collections.abc import Iterator
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from perilune.environment.constants import YEAR_DAYS
from perilune.operations.settings import (
    MOST_REVOLUTIONS,
    ControlRules,
    ErrorModel,
    Navigation,
    require_within_limits,
)
from perilune.runs.settings import EpochText, Idle, Numbers, Seed, Settings
from perilune.studies.common.settings import BaselineChoice, ForceSettings, SpacecraftFileChoice

# These two limits refuse a run that is too large to finish or to fit in memory.
MOST_TRIALS = 100_000
_MOST_MAP_BURNS = 10_000_000
_LARGEST_BURN_M_S = 1000.0  # This is more than it takes to leave any lunar orbit.

_BURN_ERRORS_HELP = (
    "Which errors the disposal burn has. With execution, it has magnitude and pointing errors. With "
    "all, the navigation error is also added to the true state at the burn. With none, the burn is "
    "error-free."
)


def _require_burns_within_limit(sizes_m_s: tuple[float, ...]) -> None:
    if max(sizes_m_s) > _LARGEST_BURN_M_S:
        raise ValueError(f"dv cannot be {max(sizes_m_s):g}; give at most {_LARGEST_BURN_M_S:g} m/s")


class _BurnAndEscapeRules(Settings):
    ta: float = Field(
        default=0.0,
        ge=0,
        lt=360,
        description="True anomaly of the disposal burn, in degrees; 0 is at perilune. On an orbit that "
        "is not an NRHO, it is 360 times the fraction of the period since perilune.",
    )
    yaw_deg: float = Field(
        default=0.0,
        ge=-180,
        le=360,
        description="Yaw of the burn from the velocity V towards the orbit normal N, in degrees. V "
        "and N are those of the motion about the Moon in the Earth-Moon rotating frame.",
    )
    pitch_deg: float = Field(
        default=0.0,
        ge=-90,
        le=90,
        description="Pitch of the burn towards the binormal B = V × N, in degrees. The velocity V "
        "and the orbit normal N are those of the motion about the Moon in the Earth-Moon rotating "
        "frame.",
    )
    model: Literal["ephemeris", "bicircular"] = Field(
        default="ephemeris",
        description="Dynamical model: the full ephemeris model, or the bicircular restricted four-body "
        "problem, in which no station-keeping is simulated.",
    )
    tide_about: Literal["barycenter", "moon"] = Field(
        default="barycenter",
        description="Point at which the Sun's tidal acceleration is zero in the bicircular model: "
        "barycenter is the usual model, and moon agrees better with the ephemeris near the Moon.",
    )
    threshold: float = Field(
        default=0.1,
        ge=0.02,
        le=1,
        description="Departure threshold, nondimensional. The spacecraft has departed the orbit once "
        "its momentum integral ∫ r·v dt differs from the reference trajectory's by this much. Here r "
        "is the position from the Earth-Moon barycentre, in Earth-Moon distances. The threshold sets "
        "the reported time to depart, but not whether the spacecraft escapes.",
    )
    days: float = Field(
        default=365.0,
        ge=1,
        le=3650,
        description="Days for which the spacecraft is propagated after the burn. It must escape "
        "within this time.",
    )
    escapes: Literal["any", "direct"] = Field(
        default="any",
        description="Which escapes count as a success: any, or only direct ones. A direct escape "
        "goes from the Moon to heliocentric space without passing an apoapsis about the Earth-Moon "
        "barycentre.",
    )


class EscapeSettings(ForceSettings, BaselineChoice, _BurnAndEscapeRules):
    """What all `dispose` commands share: the orbit, the forces, the burn and the rules of an escape."""

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.model == "bicircular":
            yield ForceSettings.model_fields, "the model is bicircular"
        else:
            yield ["tide_about"], "the model is not bicircular"


class _DisposalMonteCarlo(Settings):
    _paper_only: ClassVar = ("nav_error_as",)
    trials: int = Field(
        default=500, ge=1, le=MOST_TRIALS, description="Number of Monte Carlo trials."
    )
    seed: Seed = 1
    maintained_revs: int = Field(
        default=8,
        ge=0,
        le=1000,
        description="Revolutions of station-keeping simulated before the disposal burn, to disperse "
        "the trials. There are fewer if the burn is near the reference trajectory's start, and up to "
        "twice as many in 'dispose plan'. Give 0 to start each trial on the reference trajectory at "
        "the burn's perilune.",
    )
    burn_errors: Literal["all", "execution", "none"] = Field(
        default="all", description=_BURN_ERRORS_HELP
    )
    nav_error_as: Literal["axis", "size"] = Field(
        default="axis",
        description="Meaning of --nav-km and --nav-cm-s: axis is the 3σ per axis, and size is the "
        "root sum square of the three axes, so that each axis has 1/√3 of it.",
    )
    watch_years: float = Field(
        default=0.0,
        ge=0,
        le=600,
        description="Years after the burn for which escaped trials are propagated, with the planets' "
        "gravity, to find any return to the Earth-Moon vicinity. Give 0 to skip this check.",
    )


class DisposalTrialSettings(
    EscapeSettings, ControlRules, Navigation, ErrorModel, _DisposalMonteCarlo
):
    """What the two Monte Carlo commands, `dispose check` and `dispose plan`, share."""

    @model_validator(mode="after")
    def _return_check_outlasts_days(self) -> Self:
        if 0.0 < self.watch_years * YEAR_DAYS <= self.days:
            raise ValueError(
                "the search for returns (--watch-years) must be longer than --days, since both start "
                "at the burn; raise --watch-years"
            )
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.model == "bicircular":
            disturbances = ["area_error_pct", "reflectivity_error_pct", "desaturation_cm_s"]
            names = [*ControlRules.model_fields, *disturbances, "maintained_revs", "navigation"]
            yield names, "the bicircular model has no station-keeping"


def errors_per_axis(settings: DisposalTrialSettings) -> ErrorModel:
    """The error model, with the navigation errors per axis whatever `nav_error_as` is."""
    scale = 1.0 if settings.nav_error_as == "axis" else 1.0 / math.sqrt(3.0)
    scaled = {name: scale * getattr(settings, name) for name in ("nav_km", "nav_cm_s")}
    return settings.part(ErrorModel).changed(**scaled)


class _CheckedBurn(Settings):
    dv: float = Field(
        default=15.0,
        ge=0,
        le=_LARGEST_BURN_M_S,
        description="Δv of the disposal burn, in m/s. Give 0 to stop station-keeping without a burn.",
    )
    rev: int = Field(
        default=7,
        ge=0,
        le=MOST_REVOLUTIONS,
        description="Perilune of the disposal burn, counted from 0 at the start of the reference "
        "trajectory. With --ta, the burn comes that far after this perilune.",
    )


class DisposeCheckSettings(DisposalTrialSettings, _CheckedBurn):
    """Settings of `dispose_check`: one disposal burn, and the errors of its Monte Carlo simulation."""

    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        if self.model == "ephemeris":
            require_within_limits(self.trials, min(self.maintained_revs, self.rev))
        return self


class _BurnGrid(Settings):
    dv: Numbers = Field(
        default=(1.0, 15.0), description="One or more values of the disposal burn's Δv, in m/s."
    )
    margin_pct: float = Field(
        default=10.0,
        ge=0,
        lt=100,
        description="Δv margin, in percent. The map marks the burns that still escape when their Δv "
        "is off by this margin. With 10, it tries errors of ±5% and ±10%.",
    )
    first_rev: int = Field(
        default=1,
        ge=0,
        le=MOST_REVOLUTIONS,
        description="Number of the first perilune at which a burn is tried, counted from 0 at the "
        "start of the reference trajectory.",
    )
    revs: int = Field(
        default=50,
        ge=1,
        le=1000,
        description="Number of consecutive perilunes at which a burn is tried.",
    )
    baselines: int = Field(
        default=1,
        ge=1,
        le=100,
        description="Number of reference trajectories to map, with their perilune times staggered "
        "evenly over half an orbital period. The perilunes of one resonant orbit fall at only a few "
        "Sun angles, and the staggered copies fill the gaps.",
    )


class DisposeMapSettings(EscapeSettings, _BurnGrid):
    """Settings of `dispose_map`: the grid of error-free burns, by perilune and Δv."""

    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        _require_burns_within_limit(self.dv)
        if len(self.dv) * self.revs * self.baselines > _MOST_MAP_BURNS:
            raise ValueError(
                f"the map would have more than {_MOST_MAP_BURNS:,} burns; "
                "give fewer values of --dv, or lower --revs or --baselines"
            )
        return self


class _BurnSearch(Settings):
    after: EpochText | None = Field(
        default=None,
        description="Epoch at which the window for the disposal burn opens.  [default: the epoch of "
        "the --from state, or else 7.5 revolutions after the reference trajectory's first perilune]",
    )
    window_days: float = Field(
        default=60.0,
        gt=0,
        le=1000,
        description="Length of the window for the disposal burn, in days.",
    )
    confidence: float = Field(
        default=0.99,
        ge=0.5,
        lt=1,
        description="Required probability of escape, which the lower end of the Monte Carlo's 95% "
        "confidence interval must reach. A higher probability needs more --trials: 0.99 needs at "
        "least 368.",
    )
    dv: Numbers = Field(
        default=(0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30),
        description="Candidate values of the disposal burn's Δv, in m/s.",
    )


class DisposePlanSettings(DisposalTrialSettings, _BurnSearch, SpacecraftFileChoice):
    """Settings of `dispose_plan`: the window, the candidate Δv, and the required probability of escape."""

    burn_errors: Literal["all", "execution", "none"] = Field(
        default="execution", description=_BURN_ERRORS_HELP
    )

    def _tracking_only_settings(self) -> list[str]:
        # The data cut-off also dates the Gaussian estimate from which the burn is planned.
        return [name for name in super()._tracking_only_settings() if name != "cutoff_hours"]

    @model_validator(mode="after")
    def _has_burns_within_limit(self) -> Self:
        _require_burns_within_limit(self.dv)
        return self

    @model_validator(mode="after")
    def _uses_the_ephemeris_for_a_file(self) -> Self:
        if self.from_file:
            self.refuse_changes(["model"], "a state given with --from needs the ephemeris model")
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.from_file:
            names = [*ControlRules.model_fields, *Navigation.model_fields, "maintained_revs"]
            yield names, "the --from spacecraft coasts to the burn without station-keeping"
