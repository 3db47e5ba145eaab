"""Settings of the `dispose` commands."""

import math
from collections.abc import Iterator
from typing import Literal, Self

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
from perilune.studies.common.settings import BaselineChoice, FixChoice, ForceSettings

MOST_TRIALS = 100_000
_MOST_DEPARTURES = 10_000_000
_LARGEST_M_S = 1000.0


def _require_small(sizes_m_s: tuple[float, ...]) -> None:
    if max(sizes_m_s) > _LARGEST_M_S:
        raise ValueError(f"dv cannot be {max(sizes_m_s):g}; give at most {_LARGEST_M_S:g} m/s")


class _Burn(Settings):
    ta: float = Field(
        default=0.0, ge=0, lt=360, description="True anomaly of the burn, past that perilune."
    )
    yaw_deg: float = Field(
        default=0.0, ge=-180, le=360, description="From the rotating velocity towards N."
    )
    pitch_deg: float = Field(default=0.0, ge=-90, le=90, description="Towards B.")
    model: Literal["ephemeris", "bicircular"] = Field(
        default="ephemeris", description="In the bicircular model there is no maintenance."
    )
    tide_about: Literal["barycenter", "moon"] = Field(
        default="barycenter",
        description="Where the bicircular Sun's tide is zero: as in the paper, or nearer the ephemeris.",
    )
    threshold: float = Field(
        default=0.1,
        ge=0.02,
        le=1,
        description="Departure: the momentum integral's difference from the baseline's.",
    )
    days: float = Field(
        default=365.0, ge=1, le=3650, description="The fate is judged this long after the burn."
    )
    escapes: Literal["any", "direct"] = Field(
        default="any", description="Which escapes count as a success."
    )


class EscapeSettings(ForceSettings, BaselineChoice, _Burn):
    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.model == "bicircular":
            yield ForceSettings.model_fields, "the model is bicircular"
        else:
            yield ["tide_about"], "the model is not bicircular"


class _Trials(Settings):
    trials: int = Field(default=500, ge=1, le=MOST_TRIALS, description="Monte Carlo trials.")
    seed: Seed = 1
    maintained_revs: int = Field(
        default=8,
        ge=0,
        le=1000,
        description="Trials start on the baseline this long before the burn; in a plan, up to twice as long.",
    )
    burn_errors: Literal["all", "execution", "none"] = Field(
        default="all",
        description="With all, the navigation error also displaces the state at the burn.",
    )
    nav_error_as: Literal["axis", "size"] = Field(
        default="axis",
        description="--nav-km and --nav-cm-s are per axis, or the size in three dimensions.",
    )
    watch_years: float = Field(
        default=0.0, ge=0, le=600, description="Follow the escapers this long, with the planets."
    )


class DisposalTrials(EscapeSettings, ControlRules, Navigation, ErrorModel, _Trials):
    @model_validator(mode="after")
    def _watches_past_the_fate(self) -> Self:
        if 0.0 < self.watch_years * YEAR_DAYS <= self.days:
            raise ValueError(
                "the watch counts from the burn, and would end before --days; raise --watch-years"
            )
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.model == "bicircular":
            between_burns = ["area_error_pct", "reflectivity_error_pct", "desaturation_cm_s"]
            names = [*ControlRules.model_fields, *between_burns, "maintained_revs", "navigation"]
            yield names, "the bicircular model has no maintenance"


def errors_per_axis(settings: DisposalTrials) -> ErrorModel:
    share = 1.0 if settings.nav_error_as == "axis" else 1.0 / math.sqrt(3.0)
    scaled = {name: share * getattr(settings, name) for name in ("nav_km", "nav_cm_s")}
    return settings.part(ErrorModel).changed(**scaled)


class _Check(Settings):
    dv: float = Field(
        default=15.0, ge=0, le=_LARGEST_M_S, description="The burn, in m/s; 0 for none."
    )
    rev: int = Field(
        default=7,
        ge=0,
        le=MOST_REVOLUTIONS,
        description="The burn is at this perilune, or --ta past it.",
    )


class DisposeCheckSettings(DisposalTrials, _Check):
    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        if self.model == "ephemeris":
            require_within_limits(self.trials, min(self.maintained_revs, self.rev))
        return self


class _Map(Settings):
    dv: Numbers = Field(default=(1.0, 15.0), description="One or more burn sizes, in m/s.")
    margin_pct: float = Field(
        default=10.0,
        ge=0,
        lt=100,
        description="A burn is good if it escapes with its size this far off too.",
    )
    first_rev: int = Field(
        default=1, ge=0, le=MOST_REVOLUTIONS, description="The first perilune with a burn."
    )
    revs: int = Field(default=50, ge=1, le=1000, description="Perilunes with a burn.")
    baselines: int = Field(
        default=1, ge=1, le=100, description="Baselines, spread evenly over half a period of phase."
    )


class DisposeMapSettings(EscapeSettings, _Map):
    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        _require_small(self.dv)
        if len(self.dv) * self.revs * self.baselines > _MOST_DEPARTURES:
            raise ValueError(
                f"that is more than {_MOST_DEPARTURES:,} departures; "
                "use fewer sizes, --revs or --baselines"
            )
        return self


class _Plan(Settings):
    after: EpochText | None = Field(
        default=None, description="The window opens.  [default: at the --from state, or perilune 8]"
    )
    window_days: float = Field(default=60.0, gt=0, le=1000, description="The window's length.")
    confidence: float = Field(
        default=0.99, ge=0.5, lt=1, description="The probability of escape to show."
    )
    dv: Numbers = Field(
        default=(0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30),
        description="The sizes tried, in m/s.",
    )


class DisposePlanSettings(DisposalTrials, _Plan, FixChoice):
    burn_errors: Literal["all", "execution", "none"] = Field(
        default="execution",
        description="With all, the navigation error also moves the spacecraft, as in the paper.",
    )

    def _of_tracking(self) -> list[str]:
        return [name for name in super()._of_tracking() if name != "cutoff_hours"]

    @model_validator(mode="after")
    def _has_small_burns(self) -> Self:
        _require_small(self.dv)
        return self

    @model_validator(mode="after")
    def _flies_a_fix_in_the_real_system(self) -> Self:
        if self.from_file:
            self.refuse_changes(["model"], "a real state needs the ephemeris model")
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.from_file:
            names = [*ControlRules.model_fields, *Navigation.model_fields, "maintained_revs"]
            yield names, "the spacecraft coasts --from its state"
