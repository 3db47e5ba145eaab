"""Settings of `screen` and `avoid`."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from perilune.operations.settings import ErrorModel
from perilune.runs.settings import EpochText, File, Files, Seed, Settings
from perilune.studies.common.settings import (
    BaselineChoice,
    ForceSettings,
    SpacecraftFileChoice,
    StationKeepingSettings,
)

# This is the tolerance on the miss distance of 100 km in Davis et al., "Debris Avoidance and Phase Change
# Maneuvers in Near Rectilinear Halo Orbits".
_DEFAULT_TOLERANCE_KM = 5.0
# A miss distance under 100 km keeps the same relative tolerance.
_MAX_TOLERANCE_FRACTION = 0.05


class _SecondarySettings(SpacecraftFileChoice):
    _heading: ClassVar[str] = "The secondary object"
    debris_body: int | None = Field(
        default=None,
        description="Which object to read from a --debris file that holds several: its NAIF ID in "
        "an SPK, or otherwise its position in the file (1, 2, ...).",
    )
    debris_days: float = Field(
        default=60.0,
        gt=0,
        le=36_525,
        description="Days to propagate the secondary object, if its file holds a single state.",
    )
    debris_cr_area_mass: float | None = Field(
        default=None,
        ge=0,
        le=1000,
        description="The secondary object's Cr·A/m for solar radiation pressure, in m²/kg.  "
        "[default: the value in its file; otherwise the spacecraft's value, or 0 for a CDM]",
    )
    hard_body_m: float | None = Field(
        default=None,
        gt=0,
        le=1e6,
        description="Combined hard-body radius of the two objects, in m. A smaller separation "
        "counts as a collision.  [default: 50, or for a CDM the radius in its HBR comment line]",
    )
    debris_error_km: float | None = Field(
        default=None,
        ge=0,
        le=1e6,
        description="Position uncertainty of the secondary object at each close approach, in km, 3σ "
        "per axis.  [default: propagate its file's covariance]",
    )
    debris_error_cm_s: float = Field(
        default=0.0,
        ge=0,
        le=1e6,
        description="Velocity uncertainty of the secondary object at each close approach, in cm/s, "
        "3σ per axis. It needs --debris-error-km.",
    )

    @model_validator(mode="after")
    def _velocity_error_needs_position_error(self) -> Self:
        if self.debris_error_km is None:
            self.refuse_changes(("debris_error_cm_s",), "it needs --debris-error-km")
        return self


class _ScreeningSettings(Settings):
    debris: Files | None = Field(
        default=None,
        description="The secondary objects to screen: OEM, SPK or OPM files, or a folder of them.",
    )
    cdm: Files | None = Field(
        default=None,
        description="CCSDS Conjunction Data Messages (CDM) to assess, or a folder of them.",
    )
    within_km: float = Field(
        default=1000.0,
        gt=0,
        description="List the approaches with a miss distance under this, in km. One with a "
        "probability of collision over 1e-12 is listed at any distance.",
    )
    method: Literal["auto", "2d", "monte-carlo"] = Field(
        default="auto",
        description="Which probability of collision to report: the 2D encounter-plane integral, "
        "or Monte Carlo. With auto, the 2D value is reported where the encounter is short and Monte "
        "Carlo confirms it, and "
        "the Monte Carlo value elsewhere.",
    )
    samples: int = Field(
        default=200_000,
        ge=1,
        le=10**9,
        description="Maximum number of Monte Carlo samples for one close approach. Importance "
        "sampling never takes more than 12,000, nor direct sampling more than 20,000, so only a "
        "limit below those numbers has an effect.",
    )
    seed: Seed = 1


class ScreenSettings(
    ForceSettings, BaselineChoice, ErrorModel, _ScreeningSettings, _SecondarySettings
):
    """Settings of `screen`. Give secondary objects as `debris`, conjunction messages as `cdm`, or both."""

    @model_validator(mode="after")
    def _has_an_object(self) -> Self:
        if self.debris is None and self.cdm is None:
            raise ValueError("there is nothing to screen; give --debris FILE or --cdm FILE")
        if self.debris is None:
            unused = (*ErrorModel.model_fields, "debris_error_km", "baseline", "from_file")
            self.refuse_changes(unused, "a CDM holds the states and covariances of both objects")
        return self


class _ManeuverSettings(Settings):
    miss_km: float = Field(
        default=100.0,
        ge=1e-3,
        le=10_000,
        description="Miss distance that the maneuver must achieve, in km.",
    )
    miss_tolerance_km: float | None = Field(
        default=None,
        gt=0,
        description="Tolerance on the miss distance, in km. With --debris, the maneuver aims this "
        "much beyond --miss-km.  [default: 5, or 5% of --miss-km if that is less]",
    )
    restoring_revs: float = Field(
        default=3.0,
        gt=0,
        le=20,
        description="Number of revolutions that defines the most-restoring direction. That is "
        "the direction in which a burn leaves the smallest deviation from the orbit after that "
        "many revolutions.",
    )
    damp: bool = Field(
        default=False,
        description="Damp the oscillation about the baseline (the reference trajectory) that "
        "the maneuver starts. To do so, the next three station-keeping burns also target the "
        "rotating-frame y position at perilune.",
    )


class _HypotheticalConjunction(Settings):
    _heading: ClassVar[str] = "A hypothetical conjunction (without --debris)"
    _paper_only: ClassVar = ("miss_aim",)
    ta: float = Field(
        default=142.0,
        ge=0,
        lt=360,
        description=(
            "True anomaly at which the maneuver is made, in degrees: 0 is perilune, "
            "and 180 is apolune."
        ),
    )
    rev: int = Field(
        default=15,
        ge=1,
        description=("Revolution of the simulation in which the maneuver is made, counted from 1."),
    )
    miss_hours: float = Field(
        default=24.0,
        ge=0.1,
        le=500,
        description="Lead time from the maneuver to the time of closest approach, in hours.",
    )
    miss_aim: Literal["center", "edge"] = Field(
        default="center",
        description="Miss distance for which the maneuver is sized: --miss-km itself (center), "
        "or just inside the nearer end of --miss-km ± --miss-tolerance-km (edge). Edge fits "
        "Figure 5 of Davis et al., 'Debris Avoidance and Phase Change Maneuvers in Near "
        "Rectilinear Halo Orbits'.",
    )
    sign: Literal["positive", "negative"] = Field(
        default="positive",
        description="Sign of the burn along the most-restoring direction, in which a burn "
        "leaves the smallest deviation from the orbit after --restoring-revs. A positive burn "
        "adds speed in the rotating frame, which lowers the Jacobi constant.",
    )


class _RealConjunction(Settings):
    _heading: ClassVar[str] = "A real conjunction (with --debris)"
    debris: File | None = Field(
        default=None, description="The secondary object to avoid, as an OEM, SPK or OPM file."
    )
    notice_hours: float = Field(
        default=72.0,
        ge=1,
        le=500,
        description="Longest lead time that the search tries, in hours from the maneuver to the "
        "time of closest approach.",
    )
    after: EpochText | None = Field(
        default=None,
        description="Earliest epoch at which the maneuver is allowed.  [default: the first epoch that "
        "both trajectories cover]",
    )
    direction: Literal["optimal", "restoring"] = Field(
        default="optimal",
        description="Burn directions to search for the least sum of maneuver and recovery Δv. "
        "With optimal, all are searched. With restoring, only the direction that leaves the "
        "smallest deviation from the orbit after --restoring-revs is tried, with both signs.",
    )
    max_probability: float | None = Field(
        default=None,
        ge=1e-14,
        lt=1,
        description="Largest acceptable probability of collision. If it is left out, only the miss "
        "distance is constrained.",
    )
    shift_hours: float = Field(
        default=0.0,
        ge=-100,
        le=100,
        description="Hours by which the --from spacecraft deliberately passes perilune later "
        "than the baseline (the reference trajectory); negative if earlier. Station-keeping after "
        "the maneuver keeps this offset.",
    )


class AvoidSettings(
    StationKeepingSettings,
    _SecondarySettings,
    _RealConjunction,
    _HypotheticalConjunction,
    _ManeuverSettings,
):
    """Settings of `avoid`. With `debris`, the maneuver is optimised for that object; without it, `ta`,
    `rev`, `miss_hours` and `sign` describe a maneuver for a hypothetical conjunction.
    """

    def _may_burn_early(self) -> bool:
        """False, so the predictive controller burns at the default true anomaly, not just after apolune."""
        return False

    @property
    def tolerance_km(self) -> float:
        """The tolerance on the miss distance in km: `miss_tolerance_km`, or its default."""
        default_km = min(_DEFAULT_TOLERANCE_KM, _MAX_TOLERANCE_FRACTION * self.miss_km)
        return self.miss_tolerance_km or default_km

    @model_validator(mode="after")
    def _ignores_nothing(self) -> Self:
        if self.debris:
            self.refuse_changes(
                ("ta", "rev", "miss_hours", "sign", "miss_aim"),
                "with --debris the maneuver is optimised for that object",
            )
        else:
            unused = [*_RealConjunction.model_fields, *_SecondarySettings.model_fields]
            unused.remove("direction")
            self.refuse_changes(unused, "it needs --debris")
        if not self.from_file:
            self.refuse_changes(["shift_hours"], "it needs --from")
        if self.tolerance_km >= self.miss_km:
            raise ValueError(
                "the tolerance must be smaller than the miss distance; lower --miss-tolerance-km"
            )
        return self
