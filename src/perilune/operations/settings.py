"""The groups of settings that the station-keeping simulations of many commands share.

They describe the errors, the navigation, the controller, and missed burns and crewed periods.

Each `idle` method yields the names of settings that have no effect in the run, with the reason.
"""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal

from pydantic import Field

from perilune.errors import InputError
from perilune.estimation.settings import TrackingSchedule
from perilune.runs.settings import Idle, Revolutions, Settings

MOST_REVOLUTIONS = 10_000  # The limit for one trial, which is 180 years of the 9:2 NRHO.
_MOST_TOTAL_REVOLUTIONS = 12_000_000  # The log of all trials together has to fit in memory.
_LARGEST_VELOCITY_CM_S = 1e5  # This is 1 km/s, more than it takes to leave any lunar orbit.

# The Gateway's published burn location, which is about a day before perilune on the 9:2 NRHO.
_DEFAULT_BURN_ANOMALY_DEG = 200.0
# The predictive controller burns some hours after the momentum-wheel desaturation at apolune, before
# the error from that desaturation has grown.
_EARLY_BURN_ANOMALY_DEG = 183.0
# Even on a very unstable orbit, the regulator weighs a burn against those of the next revolutions.
_SHORTEST_REGULATOR_HORIZON = 3


def require_within_limits(trials: int, revolutions: int) -> None:
    """Raise `InputError` if a Monte Carlo simulation of this size is too long or too large."""
    if revolutions > MOST_REVOLUTIONS:
        raise InputError(
            f"a trial may have at most {MOST_REVOLUTIONS:,} revolutions, not {revolutions:,}; "
            "simulate a shorter time"
        )
    if trials * revolutions > _MOST_TOTAL_REVOLUTIONS:
        raise InputError(
            f"{trials:,} trials of {revolutions:,} revolutions exceed the limit of "
            f"{_MOST_TOTAL_REVOLUTIONS:,} revolutions in all; "
            f"use fewer trials, at most --trials {_MOST_TOTAL_REVOLUTIONS // revolutions}"
        )


class ErrorModel(Settings):
    """Navigation, execution and force-model errors. Each is Gaussian, with zero mean and this 3σ."""

    _heading: ClassVar[str] = "Errors"
    nav_km: float = Field(
        default=1.0, ge=0, le=1e5, description="Navigation error in position, 3σ per axis, in km."
    )
    nav_cm_s: float = Field(
        default=1.0,
        ge=0,
        le=_LARGEST_VELOCITY_CM_S,
        description="Navigation error in velocity, 3σ per axis, in cm/s.",
    )
    burn_error_pct: float = Field(
        default=1.5,
        ge=0,
        le=100,
        description="Proportional execution error in a burn's magnitude, 3σ, in percent.",
    )
    burn_error_mm_s: float = Field(
        default=1.42,
        ge=0,
        le=1e5,
        description="Fixed execution error in a burn's magnitude, 3σ, in mm/s.",
    )
    burn_error_deg: float = Field(
        default=1.0, ge=0, le=180, description="Pointing error of a burn, 3σ, in degrees."
    )
    area_error_pct: float = Field(
        default=15.0,
        ge=0,
        le=100,
        description="Error in the area exposed to solar radiation pressure, 3σ, in percent. "
        "It is constant within a trial.",
    )
    reflectivity_error_pct: float = Field(
        default=30.0,
        ge=0,
        le=100,
        description="Error in the coefficient of reflectivity Cr, 3σ, in percent. "
        "It is constant within a trial.",
    )
    desaturation_cm_s: float = Field(
        default=3.0,
        ge=0,
        le=_LARGEST_VELOCITY_CM_S,
        description="Random Δv of the momentum-wheel desaturation at each apolune, "
        "3σ per axis, in cm/s.",
    )


NO_ERRORS = dict.fromkeys(ErrorModel.model_fields, 0.0)


class _NavigationChoice(Settings):
    _heading: ClassVar[str] = "Tracking"
    navigation: Literal["gaussian", "tracking"] = Field(
        default="gaussian",
        description="Source of the navigation errors: gaussian draws them from --nav-km and "
        "--nav-cm-s; tracking runs an orbit determination filter on simulated ground passes.",
    )


class Navigation(TrackingSchedule, _NavigationChoice):
    """How each trial's state is estimated, and the tracking schedule if a filter estimates it."""

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.navigation != "tracking":
            yield self._tracking_only_settings(), "--navigation is not tracking"

    def _tracking_only_settings(self) -> list[str]:
        """The names of the settings that only `--navigation tracking` uses."""
        return list(TrackingSchedule.model_fields)


# Unless the user gives these settings, `rules_for_orbit` chooses them from the orbit.
CHOSEN_FROM_ORBIT = ("controller", "burns_per_rev", "min_burn_cm_s", "horizon_perilunes")


class ControlRules(Settings):
    """Which controller plans the station-keeping burns, where it burns, and to what tolerances.

    The defaults are those of the Gateway's 9:2 NRHO. On another orbit, the settings that are not
    given are chosen from how unstable that orbit is.
    """

    _heading: ClassVar[str] = "Station-keeping"
    controller: Literal["crossing", "predictive", "regulator"] = Field(
        default="crossing",
        description="Station-keeping controller: crossing is the Gateway's published x-axis "
        "crossing control, predictive uses less Δv on an NRHO, and regulator is a linear-quadratic "
        "regulator (LQR) for any orbit.  "
        "[default: crossing on L2 NRHOs of 5.5 to 6.9 days, otherwise regulator]",
    )
    burns_per_rev: int = Field(
        default=1,
        ge=1,
        le=12,
        description="Station-keeping burn opportunities per revolution. More than one needs the "
        "regulator.  [default: chosen from the orbit; 1 on the 9:2 NRHO]",
    )
    burn_anomaly_deg: float | None = Field(
        default=None,
        ge=1,
        le=359,
        description="True anomaly of a revolution's first station-keeping burn, in degrees. On an "
        "orbit that is not an NRHO, it is 360 times the fraction of the period since perilune.  "
        "[default: chosen from the orbit and the controller; 200 for crossing]",
    )
    min_burn_cm_s: float = Field(
        default=3.0,
        ge=0,
        le=_LARGEST_VELOCITY_CM_S,
        description="Minimum station-keeping burn, in cm/s. A planned burn no larger than this is "
        "skipped.  [default: chosen from the orbit; 3 on the 9:2 NRHO]",
    )
    horizon_perilunes: int = Field(
        default=7,
        ge=1,
        le=20,
        description="Targeting horizon of a station-keeping burn, in perilunes ahead; 1 is the "
        "next perilune.  [default: chosen from the orbit; 7 on the 9:2 NRHO]",
    )
    vx_tolerance_m_s: float = Field(
        default=0.45,
        ge=1e-6,
        description="Crossing controller's tolerance on the rotating-frame x velocity at the "
        "targeted perilune, in m/s.",
    )
    time_tolerance_min: float = Field(
        default=15.0,
        ge=1e-6,
        description="Crossing controller's tolerance on --time-weight times the error in "
        "perilune time, in minutes. The defaults thus accept an error of 15 / 0.3 = 50 minutes.",
    )
    time_weight: float = Field(
        default=0.3,
        ge=0,
        le=1,
        description="Fraction of the error in perilune time that each iteration of the crossing "
        "controller removes. Give 0 to leave the perilune times uncontrolled.",
    )
    y_tolerance_km: float = Field(
        default=10.0,
        ge=1e-6,
        description="Crossing controller's tolerance on the rotating-frame y position at the "
        "targeted perilune, in km. Only damping burns target y, to reduce the oscillation about "
        "the reference trajectory after a maneuver or a change of phase.",
    )

    @property
    def burn_at_deg(self) -> float:
        """The anomaly of a revolution's first burn: the one given, or the controller's default."""
        if self.burn_anomaly_deg:
            return self.burn_anomaly_deg
        if self.controller == "predictive" and self._may_burn_early():
            return _EARLY_BURN_ANOMALY_DEG
        return _DEFAULT_BURN_ANOMALY_DEG

    def _may_burn_early(self) -> bool:
        """Whether the predictive controller may burn soon after the desaturation at apolune.

        An early burn needs a state estimate that already shows the desaturation, which a filter with a
        data cut-off does not give. A study that changes the phase overrides this method to forbid early
        burns, since the phase costs more to steer from near apolune.
        """
        return getattr(self, "navigation", "gaussian") == "gaussian"

    def _may_damp(self) -> bool:
        """Whether any burn of the study may also target y, to damp the oscillation."""
        return getattr(self, "damp", False)

    def _least_horizon(self) -> int:
        """The shortest default horizon of the regulator, in perilunes.

        A study that changes the phase lengthens the horizon, since the regulator follows such a change
        cheaply only if the whole change lies within its horizon.
        """
        return _SHORTEST_REGULATOR_HORIZON

    def _rules(self) -> "ControlRules":
        """Only the station-keeping settings of a study, with the burn anomaly filled in."""
        return self.part(ControlRules).changed(burn_anomaly_deg=self.burn_at_deg)

    def stated(self) -> dict[str, Any]:
        left_to_orbit = set(CHOSEN_FROM_ORBIT) - self.model_fields_set
        return {key: value for key, value in super().stated().items() if key not in left_to_orbit}

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if not self._may_damp():
            yield ["y_tolerance_km"], "only damping burns target y, and this run has none"
        elif self.controller != "crossing" and hasattr(self, "damp"):
            yield ["damp"], "only the crossing controller makes damping burns"


class Disruptions(Settings):
    """Station-keeping burns that are missed, and extra disturbances while a crew is aboard."""

    _heading: ClassVar[str] = "Missed burns and crewed periods"
    missed_revs: Revolutions | None = Field(
        default=None,
        description="Revolutions whose station-keeping burns are missed, such as 20,41-43.",
    )
    missed_pct: float = Field(
        default=0.0,
        ge=0,
        le=100,
        description="Probability that a revolution's station-keeping burns are missed, in percent.",
    )
    crewed_revs: Revolutions | None = Field(
        default=None,
        description="Revolutions in which a crew adds random disturbances, such as 10-13,66-69.",
    )
    crewed_disturbances: int = Field(
        default=6,
        ge=1,
        le=50,
        description="Number of random impulses in each crewed revolution, evenly spaced in time.",
    )
    crewed_disturbance_cm_s: float = Field(
        default=6.0,
        ge=0,
        le=_LARGEST_VELOCITY_CM_S,
        description="Δv of each random impulse in a crewed revolution, 3σ per axis, in cm/s.",
    )

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if not self.crewed_revs:
            yield ["crewed_disturbances", "crewed_disturbance_cm_s"], "there are no --crewed-revs"
