"""Settings that several studies have."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from perilune.environment.constants import DAY_S, TIME_UNIT_S
from perilune.operations.settings import (
    ControlRules,
    Disruptions,
    ErrorModel,
    Navigation,
    require_within_limits,
)
from perilune.orbits.names import EAST_AND_WEST, NORTH_AND_SOUTH, POINTS, Branch, FamilyName, Point
from perilune.runs.settings import File, Idle, Seed, Settings


class ForceSettings(Settings):
    """What is left unset comes from the baseline or the input file, or else from the defaults."""

    _heading: ClassVar[str] = "Forces"
    degree: int | None = Field(
        default=None,
        ge=0,
        le=1200,
        description="Degree and order of lunar gravity.  [default: 8, or more if the orbit is low]",
    )
    cr_area_mass: float | None = Field(
        default=None,
        ge=0,
        le=1000,
        description="Reflectivity × area / mass, in m²/kg.  [default: 0.006]",
    )
    shadow: bool | None = Field(
        default=None, description="Dim radiation pressure in shadow.  [default: no]"
    )
    planets: bool | None = Field(default=None, description="Add Mercury to Neptune.  [default: no]")
    earth_j2: bool | None = Field(
        default=None, description="Add the Earth's oblateness (J2).  [default: only near the Earth]"
    )
    gravity_file: File | None = Field(
        default=None, description="SHADR, ICGEM or .cof file in place of GRGM1200A."
    )
    spk_file: File | None = Field(default=None, description="Planetary SPK in place of DE440.")
    orientation_file: File | None = Field(
        default=None, description="Lunar PCK in place of DE421's."
    )


class TerrainChoice(Settings):
    _heading: ClassVar[str] = "Ground"
    terrain: bool = Field(default=True, description="Use the real ground, and not a sphere.")
    terrain_file: File | None = Field(
        default=None, description="A finer grid than LOLA's 3.8 km: a PDS3 label, GeoTIFF or .npz."
    )

    @model_validator(mode="after")
    def _has_one_ground(self) -> Self:
        if not self.terrain:
            self.refuse_changes(["terrain_file"], "there is --no-terrain")
        return self


class LifetimeQuote(Settings):
    lifetime_days: float = Field(
        default=365.0,
        ge=0,
        le=3650,
        description="The final orbit is left alone this long; 0 to skip that.",
    )


class FamilyChoice(Settings):
    _heading: ClassVar[str] = "Orbit"
    family: FamilyName = Field(default="halo", description="The family of periodic orbits.")
    point: Point = Field(default="L2", description="Its libration point, if it has one.")
    branch: Branch = Field(
        default="south", description="The apolune's side; east or west for lpo and resonant."
    )
    ratio: str = Field(
        default="3:1", description="For resonant: revolutions about the Earth:the Moon's."
    )

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.family not in NORTH_AND_SOUTH + EAST_AND_WEST:
            yield ["branch"], "this family has no branches"
        if self.family not in POINTS:
            yield ["point"], "this family belongs to no libration point"
        if self.family != "resonant":
            yield ["ratio"], "the family is not resonant"


SELECTORS = ("period", "period_days", "jacobi", "perilune_km")


class MemberChoice(Settings):
    _heading: ClassVar[str] = "Orbit"
    period: float | None = Field(default=None, gt=0, description="Pick by nondimensional period.")
    period_days: float | None = Field(default=None, gt=0, description="Pick by period in days.")
    jacobi: float | None = Field(default=None, description="Pick by Jacobi constant.")
    perilune_km: float | None = Field(default=None, gt=0, description="Pick by perilune radius.")

    @property
    def _picked_by(self) -> list[str]:
        return [key for key in SELECTORS if getattr(self, key) is not None]

    def _selector(self, resonance: str, time_unit_s: float = TIME_UNIT_S) -> dict[str, Any]:
        """As `Family.matches` takes it."""
        return {
            "period": self.period or (self.period_days and self.period_days * DAY_S / time_unit_s),
            "jacobi": self.jacobi,
            "perilune_radius_km": self.perilune_km,
            "resonance": None if self._picked_by else resonance,
        }


class OrbitChoice(MemberChoice, FamilyChoice):
    _heading: ClassVar[str] = "Orbit"
    resonance: str = Field(default="9:2", description="Or pick by revolutions:synodic months.")
    member: int | None = Field(
        default=None,
        ge=1,
        description="Which to take, where several match.  [default: lowest perilune]",
    )

    @model_validator(mode="after")
    def _picks_once(self) -> Self:
        if len(given := self._picked_by + self._altered(["resonance"])) > 1:
            raise ValueError(f"{' and '.join(given)} exclude each other; give one of them")
        return self

    @property
    def _is_resonant_halo(self) -> bool:
        return self.family == "halo" and not self._picked_by


class BaselineChoice(OrbitChoice):
    _heading: ClassVar[str] = "Orbit"
    baseline: File | None = Field(
        default=None,
        description="A baseline.json, OEM or SPK, in place of that orbit from 2025-12-29.",
    )
    body: int | None = Field(
        default=None,
        description="If its file holds several: the NAIF number in an SPK, else 1, 2, ...",
    )

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.baseline:
            yield OrbitChoice.model_fields, "the baseline is the orbit"
        elif not getattr(self, "from_file", None):
            yield ["body"], "there is no --baseline"


class _Size(Settings):
    trials: int = Field(default=100, ge=1, le=100_000, description="Monte Carlo trials.")
    revs: int = Field(
        default=112, ge=1, le=10_000, description="Revolutions to fly; 112 are two years."
    )
    seed: Seed = 1


class FlightSettings(
    ForceSettings, ControlRules, Disruptions, Navigation, ErrorModel, BaselineChoice, _Size
):
    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        require_within_limits(self.trials, self.revs)
        return self


class FixChoice(Settings):
    from_file: File | None = Field(
        default=None,
        alias="from",
        description="The real spacecraft: a navigation state, or a predicted trajectory.",
    )
