"""Settings for the errors that a mission meets, and for its controller."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal

from pydantic import Field

from perilune.errors import InputError
from perilune.estimation.settings import Schedule
from perilune.runs.settings import Idle, Revolutions, Settings

MOST_REVOLUTIONS = 10_000  # of one trial
_MOST_IN_ALL = 12_000_000  # of all trials together, whose log is kept in memory
_MOST_CM_S = 1e5  # 1 km/s, which is more than it takes to leave any lunar orbit


def require_within_limits(trials: int, revolutions: int) -> None:
    if revolutions > MOST_REVOLUTIONS:
        raise InputError(
            f"a trial may have {MOST_REVOLUTIONS:,} revolutions, not {revolutions:,}; simulate a shorter time"
        )
    if trials * revolutions > _MOST_IN_ALL:
        raise InputError(
            f"that is more than {_MOST_IN_ALL:,} revolutions in all; "
            f"use fewer trials, at most --trials {_MOST_IN_ALL // revolutions}"
        )


class ErrorModel(Settings):
    """Gaussian errors with zero mean, each given as three standard deviations."""

    _heading: ClassVar[str] = "Errors"
    nav_km: float = Field(
        default=1.0, ge=0, le=1e5, description="Navigation error in position, 3σ per axis."
    )
    nav_cm_s: float = Field(
        default=1.0, ge=0, le=_MOST_CM_S, description="Navigation error in velocity, 3σ per axis."
    )
    burn_error_pct: float = Field(
        default=1.5, ge=0, le=100, description="Error in a burn's size, 3σ."
    )
    burn_error_mm_s: float = Field(
        default=1.42, ge=0, le=1e5, description="Fixed error in a burn's size, 3σ."
    )
    burn_error_deg: float = Field(
        default=1.0, ge=0, le=180, description="Error in a burn's direction, 3σ."
    )
    area_error_pct: float = Field(
        default=15.0, ge=0, le=100, description="Error in the sunlit area, 3σ, drawn once a trial."
    )
    reflectivity_error_pct: float = Field(
        default=30.0, ge=0, le=100, description="Error in reflectivity, 3σ, drawn once a trial."
    )
    desaturation_cm_s: float = Field(
        default=3.0,
        ge=0,
        le=_MOST_CM_S,
        description="Wheel desaturation at each apolune, 3σ per axis.",
    )


NO_ERRORS = dict.fromkeys(ErrorModel.model_fields, 0.0)


class _Navigation(Settings):
    _heading: ClassVar[str] = "Tracking"
    navigation: Literal["gaussian", "tracking"] = Field(
        default="gaussian",
        description="Draw each error from --nav-km and --nav-cm-s, or run a filter on simulated passes.",
    )


class Navigation(Schedule, _Navigation):
    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.navigation != "tracking":
            yield self._of_tracking(), "--navigation is not tracking"

    def _of_tracking(self) -> list[str]:
        return list(Schedule.model_fields)


SUITED = ("controller", "burns_per_rev", "min_burn_cm_s", "horizon_perilunes")


class ControlRules(Settings):
    """Which controller plans the burns, and where. The tolerances are the crossing controller's.

    The defaults are those of the 9:2. On another orbit, what is not given is chosen to suit it.
    """

    _heading: ClassVar[str] = "Maintenance"
    controller: Literal["crossing", "predictive", "regulator"] = Field(
        default="crossing",
        description="The published one; the cheaper; or one for any orbit.  [default: suits the orbit]",
    )
    burns_per_rev: int = Field(
        default=1, ge=1, le=12, description="For the regulator.  [default: suits the orbit]"
    )
    burn_anomaly_deg: float | None = Field(
        default=None,
        ge=1,
        le=359,
        description="True anomaly of the first burn.  [default: suits the orbit; 200 on the 9:2]",
    )
    min_burn_cm_s: float = Field(
        default=3.0,
        ge=0,
        le=_MOST_CM_S,
        description="A burn no larger than this is skipped.  [default: suits the orbit; 3 on the 9:2]",
    )
    horizon_perilunes: int = Field(
        default=7,
        ge=1,
        le=20,
        description="The perilune ahead that is targeted.  [default: suits the orbit; 7 on the 9:2]",
    )
    vx_tolerance_m_s: float = Field(
        default=0.45, ge=1e-6, description="Tolerance on rotating x velocity."
    )
    time_tolerance_min: float = Field(
        default=15.0, ge=1e-6, description="Tolerance on the target time."
    )
    time_weight: float = Field(
        default=0.3, ge=0, le=1, description="Share of the perilune time error that is targeted."
    )
    y_tolerance_km: float = Field(
        default=10.0, ge=1e-6, description="Tolerance on rotating y, in burns that damp."
    )

    @property
    def burn_at_deg(self) -> float:
        return self.burn_anomaly_deg or (
            183.0 if self.controller == "predictive" and self._may_burn_early() else 200.0
        )

    def _may_burn_early(self) -> bool:
        """Just after the desaturation. That needs a fix of it, and is a dear place to change the phase."""
        return getattr(self, "navigation", "gaussian") == "gaussian"

    def _may_damp(self) -> bool:
        return getattr(self, "damp", False)

    def _least_horizon(self) -> int:
        """For a regulator, which follows a change of phase cheaply only if it sees the whole of it."""
        return 3

    def _rules(self) -> "ControlRules":
        return self.part(ControlRules).changed(burn_anomaly_deg=self.burn_at_deg)

    def stated(self) -> dict[str, Any]:
        left_open = set(SUITED) - self.model_fields_set
        return {key: value for key, value in super().stated().items() if key not in left_open}

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if not self._may_damp():
            yield ["y_tolerance_km"], "no burn damps"
        elif self.controller == "predictive" and hasattr(self, "damp"):
            yield ["damp"], "the predictive controller does not damp"


class Disruptions(Settings):
    """Burns that are not made, and revolutions with a crew aboard."""

    _heading: ClassVar[str] = "Missed burns and crews"
    missed_revs: Revolutions | None = Field(
        default=None, description="Revolutions with no burn, such as 20,41-43."
    )
    missed_pct: float = Field(
        default=0.0, ge=0, le=100, description="The chance of missing any one burn."
    )
    crewed_revs: Revolutions | None = Field(
        default=None, description="Revolutions with a crew, such as 10-13,66-69."
    )
    crewed_disturbances: int = Field(
        default=6,
        ge=1,
        le=50,
        description="Further impulses in each of those, evenly spaced in time.",
    )
    crewed_disturbance_cm_s: float = Field(
        default=6.0, ge=0, le=_MOST_CM_S, description="Their size, 3σ per axis."
    )

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if not self.crewed_revs:
            yield ["crewed_disturbances", "crewed_disturbance_cm_s"], "there are no --crewed-revs"
