"""Groups of settings that several commands share: the forces, the terrain and the orbit.

Each `idle` method yields the names of settings that have no effect in the run, with the reason.
"""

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
    """The force model, beyond the point-mass gravity of the Moon, the Earth and the Sun.

    A setting that is left unset takes the value that the baseline or the input file records, or else
    its default.
    """

    _heading: ClassVar[str] = "Forces"
    degree: int | None = Field(
        default=None,
        ge=0,
        le=1200,
        description="Degree and order of the lunar gravity field. Give 0 for a point mass.  "
        "[default: 8, or more if the orbit is low]",
    )
    cr_area_mass: float | None = Field(
        default=None,
        ge=0,
        le=1000,
        description="Cr·A/m for solar radiation pressure: reflectivity coefficient × area / mass, in "
        "m²/kg. Give 0 for no radiation pressure.  [default: 0.006]",
    )
    shadow: bool | None = Field(
        default=None,
        description="Reduce solar radiation pressure in the shadows of the Earth and the Moon.  "
        "[default: no]",
    )
    planets: bool | None = Field(
        default=None,
        description="Include the point-mass gravity of the planets, from Mercury to Neptune.  "
        "[default: no]",
    )
    earth_j2: bool | None = Field(
        default=None,
        description="Include the Earth's oblateness (J2).  [default: only near the Earth]",
    )
    gravity_file: File | None = Field(
        default=None,
        description="Lunar gravity field to use instead of GRGM1200A: a SHADR, ICGEM or .cof file.",
    )
    spk_file: File | None = Field(
        default=None, description="Planetary ephemeris to use instead of DE440: a SPICE SPK file."
    )
    orientation_file: File | None = Field(
        default=None,
        description="Lunar orientation to use instead of DE421's: a binary SPICE PCK file.",
    )


class TerrainChoice(Settings):
    """The model of the lunar surface."""

    _heading: ClassVar[str] = "Terrain"
    terrain: bool = Field(
        default=True,
        description="Model the lunar surface with its topography. With --no-terrain it is a sphere.",
    )
    terrain_file: File | None = Field(
        default=None,
        description="Lunar elevation model, as a PDS3 label, GeoTIFF or .npz file. Outside the "
        "area that the file covers, the built-in LOLA grid with a spacing of 3.8 km is used.",
    )

    @model_validator(mode="after")
    def _has_one_surface_model(self) -> Self:
        if not self.terrain:
            self.refuse_changes(["terrain_file"], "--no-terrain makes the Moon a sphere")
        return self


class LifetimeCheckSettings(Settings):
    """The lifetime check of a study that ends in a lunar orbit."""

    lifetime_days: float = Field(
        default=365.0,
        ge=0,
        le=3650,
        description="Days for which the final orbit is propagated without maneuvers, to estimate its "
        "lifetime. Give 0 to skip this check.",
    )


class FamilyChoice(Settings):
    """A family of periodic orbits of the circular restricted three-body problem (CR3BP)."""

    _heading: ClassVar[str] = "Orbit"
    family: FamilyName = Field(
        default="halo",
        description="Family of three-body periodic orbits. NRHOs belong to halo; dro, dpo and lpo are "
        "distant retrograde, distant prograde and low prograde orbits; short and long are the "
        "short- and long-period orbits about L4 and L5.",
    )
    point: Point = Field(
        default="L2", description="Libration point of the orbit's family, if the family has one."
    )
    branch: Branch = Field(
        default="south",
        description="Branch of the orbit's family. For halo, butterfly and dragonfly it is north or "
        "south, the side of the apolune. For lpo and resonant it is east (their default) or west.",
    )
    ratio: str = Field(
        default="3:1",
        description="Resonance p:q of --family resonant: the spacecraft makes p revolutions about the "
        "Earth while the Moon makes q.",
    )

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.family not in NORTH_AND_SOUTH + EAST_AND_WEST:
            yield ["branch"], "this family has no branches"
        if self.family not in POINTS:
            yield ["point"], "this family belongs to no libration point"
        if self.family != "resonant":
            yield ["ratio"], "the family is not resonant"


# Each of these settings selects one orbit from a family, in place of its resonance.
SELECTORS = ("period", "period_days", "jacobi", "perilune_km")


class MemberChoice(Settings):
    """The property by which one orbit is selected from its family."""

    _heading: ClassVar[str] = "Orbit"
    period: float | None = Field(
        default=None,
        gt=0,
        description="Select the orbit of the family by its nondimensional period, in which the Moon's "
        "own period is 2π.",
    )
    period_days: float | None = Field(
        default=None, gt=0, description="Select the orbit of the family by its period, in days."
    )
    jacobi: float | None = Field(
        default=None, description="Select the orbit of the family by its Jacobi constant."
    )
    perilune_km: float | None = Field(
        default=None,
        gt=0,
        description="Select the orbit of the family by its perilune radius, in km from the Moon's "
        "centre.",
    )

    @property
    def _picked_by(self) -> list[str]:
        """The names of the selecting settings that were given."""
        return [key for key in SELECTORS if getattr(self, key) is not None]

    def _selector(self, resonance: str, time_unit_s: float = TIME_UNIT_S) -> dict[str, Any]:
        """The arguments of `Family.matches`. The resonance selects only if nothing else does."""
        return {
            "period": self.period or (self.period_days and self.period_days * DAY_S / time_unit_s),
            "jacobi": self.jacobi,
            "perilune_radius_km": self.perilune_km,
            "resonance": None if self._picked_by else resonance,
        }


class OrbitChoice(MemberChoice, FamilyChoice):
    """One periodic orbit, which is by default the Gateway's southern L2 9:2 NRHO."""

    _heading: ClassVar[str] = "Orbit"
    resonance: str = Field(
        default="9:2",
        description="Select the orbit of the family by its resonance p:q, which is p revolutions in q "
        "synodic months. The Gateway's NRHO is the 9:2.",
    )
    member: int | None = Field(
        default=None,
        ge=1,
        description="Which orbit to take if several of the family match the selection, counted from 1 "
        "along the family.  [default: the one with the lowest perilune]",
    )

    @model_validator(mode="after")
    def _has_one_selector(self) -> Self:
        given = self._picked_by + self._altered(["resonance"])
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} exclude each other; give one of them")
        return self

    @property
    def _is_resonant_halo(self) -> bool:
        return self.family == "halo" and not self._picked_by


class BaselineChoice(OrbitChoice):
    """The baseline, which is the reference trajectory in the ephemeris model.

    It is read from a file, or else built from the selected periodic orbit.
    """

    _heading: ClassVar[str] = "Orbit"
    baseline: File | None = Field(
        default=None,
        description="File of the baseline (the reference trajectory): a baseline.json, OEM or "
        "SPK. Without it, a baseline that starts near 2025-12-29 is built for the selected orbit.",
    )
    body: int | None = Field(
        default=None,
        description="Which object to read from a trajectory file that holds several: its NAIF ID in an "
        "SPK, or else its position in the file, counted from 1.",
    )

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.baseline:
            yield OrbitChoice.model_fields, "the --baseline file defines the orbit"
        elif not getattr(self, "from_file", None):
            yield ["body"], "no --baseline file is given"


class _MonteCarloSize(Settings):
    trials: int = Field(default=100, ge=1, le=100_000, description="Number of Monte Carlo trials.")
    revs: int = Field(
        default=112,
        ge=1,
        le=10_000,
        description="Number of revolutions to simulate. On the 9:2 NRHO, 112 take two years.",
    )
    seed: Seed = 1


class StationKeepingSettings(
    ForceSettings,
    ControlRules,
    Disruptions,
    Navigation,
    ErrorModel,
    BaselineChoice,
    _MonteCarloSize,
):
    """The settings of a Monte Carlo simulation of station-keeping along a baseline."""

    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        require_within_limits(self.trials, self.revs)
        return self


class SpacecraftFileChoice(Settings):
    """The file of an actual spacecraft, for a study that otherwise starts on the baseline."""

    from_file: File | None = Field(
        default=None,
        alias="from",
        description="File of your own spacecraft, to use instead of one on the baseline: its estimated "
        "state (such as an OPM) or its predicted trajectory (such as an OEM).",
    )
