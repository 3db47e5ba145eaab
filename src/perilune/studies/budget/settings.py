"""Settings of `budget`: the spacecraft, and its phases."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from perilune.errors import InputError
from perilune.estimation.settings import Schedule
from perilune.operations.settings import MOST_REVOLUTIONS, ControlRules, ErrorModel, Navigation
from perilune.runs.settings import EpochText, Idle, Numbers, Seed, Settings, listed, setting_key
from perilune.studies.common.settings import BaselineChoice, ForceSettings
from perilune.studies.disposal.settings import DisposePlanSettings
from perilune.studies.transfer.settings import Floor, Homebound, Outbound, RouteChoice

_OF_PHASE = re.compile(r"phase_(\d+)_(\w+)")
_OWN_TRACKING = ("passes_per_week", "cutoff_hours")
_MOST_MASS_KG = 1e8  # twenty of the largest launchers
_MOST_ISP_S = 1e5  # ten times an ion engine's


class _Phase(Settings):
    name: str | None = Field(default=None, description="In the table.  [default: its kind]")
    isp_s: float | None = Field(
        default=None, ge=10, le=_MOST_ISP_S, description="[default: the spacecraft's]"
    )
    mass_change_kg: float = Field(
        default=0.0,
        ge=-_MOST_MASS_KG,
        le=_MOST_MASS_KG,
        description="At its start, such as cargo that is left.",
    )


class _Transfer(Floor, RouteChoice, _Phase):
    corrections_days: Annotated[tuple[float, ...], BeforeValidator(listed)] | None = Field(
        default=None,
        description="After its start or, if negative, before its end.  [default: chosen]",
    )
    passes_per_week: float | None = Field(
        default=None,
        gt=0,
        le=168,
        description="On the way.  [default: 24 if it is quick, else the mission's]",
    )
    cutoff_hours: float | None = Field(
        default=None, ge=0, le=96, description="Likewise.  [default: 3 if it is quick]"
    )

    def _tracking(self, routine: Schedule, after_launch: bool = False) -> Schedule:
        """Tracking is almost continuous on a transfer of a few days, and just after any launch."""
        quick = (
            {"passes_per_week": 24.0, "pass_hours": 6.0, "cutoff_hours": 3.0}
            if after_launch or self.route != "ballistic"
            else {}
        )
        own = {key: getattr(self, key) for key in self._altered(_OWN_TRACKING)}
        return routine.changed(**quick | own, pass_placement="even")


class TransferPhase(_Transfer, Outbound):
    kind: Literal["transfer"]
    injection_error_km: float = Field(default=3.0, ge=0, le=1000, description="3σ per axis.")
    injection_error_m_s: float = Field(default=3.0, ge=0, le=1000, description="3σ per axis.")
    cleanup_days: Numbers = Field(
        default=(1.5, 4.0), description="Corrections after the insertion."
    )

    @model_validator(mode="after")
    def _cleans_up_in_time(self) -> Self:
        if not all(0.01 <= days <= 100.0 for days in self.cleanup_days):
            raise ValueError("cleanup_days count from the insertion; give days from 0.01 to 100")
        return self


class HomePhase(_Transfer, Homebound):
    kind: Literal["transfer home"]
    depart: EpochText | None = Field(default=None, description="The earliest.  [default: at once]")  # type: ignore[assignment]
    window_days: float = Field(
        default=8.0, ge=0, le=800, description="How much later it may leave."
    )
    corridor_deg: float = Field(
        default=0.2, gt=0, description="An entry further off its angle fails."
    )


class MaintainPhase(_Phase):
    kind: Literal["maintain"]
    days: float = Field(default=182.6, gt=0, le=7305, description="Rounded to whole revolutions.")


class _Settling(_Phase):
    damp: bool | None = Field(
        default=None,
        description="Also target y in three burns.  [default: if it needs that to settle]",
    )


class RephasePhase(_Settling):
    kind: Literal["rephase"]
    shift_hours: float = Field(default=10.0, description="Later, for good; negative for earlier.")
    over_revs: int = Field(
        default=10,
        ge=1,
        le=MOST_REVOLUTIONS,
        description="Revolutions over which the phase changes.",
    )
    settle_revs: int = Field(
        default=5,
        ge=0,
        le=MOST_REVOLUTIONS,
        description="Further ones that count with it; more if it needs them.",
    )


class AvoidPhase(_Settling):
    kind: Literal["avoid"]
    ta: float = Field(default=142.0, gt=0, lt=360, description="True anomaly of the maneuver.")
    miss_km: float = Field(default=100.0, ge=1e-3, le=10_000, description="The distance to open.")
    miss_hours: float = Field(
        default=24.0, ge=0.1, le=500, description="From maneuver to conjunction."
    )
    revs: int = Field(
        default=6,
        ge=2,
        le=MOST_REVOLUTIONS,
        description="Revolutions that count with it; more if the recovery needs them.",
    )


class DisposePhase(_Phase):
    kind: Literal["dispose"]
    window_days: float = Field(
        default=35.0, gt=0, le=1000, description="It may wait this long for a good burn."
    )
    dv: Numbers = Field(
        default=DisposePlanSettings.model_fields["dv"].default,
        description="The sizes tried, in m/s.",
    )
    confidence: float = Field(
        default=0.99, ge=0.5, le=0.999, description="Of escape, in choosing the burn."
    )
    ta: float = Field(default=0.0, ge=0, lt=360, description="True anomaly of the burn.")
    yaw_deg: float = Field(
        default=0.0, ge=-180, le=360, description="From the rotating velocity towards N."
    )
    pitch_deg: float = Field(default=0.0, ge=-90, le=90, description="Towards B.")


Phase = TransferPhase | MaintainPhase | RephasePhase | AvoidPhase | DisposePhase | HomePhase
KINDS: dict[str, Callable[..., Phase]] = {
    "transfer": TransferPhase,
    "maintain": MaintainPhase,
    "rephase": RephasePhase,
    "avoid": AvoidPhase,
    "dispose": DisposePhase,
    "transfer home": HomePhase,
}


def _phases(given: Any) -> list[Phase]:
    """Each is a table of settings with its kind, or else only a kind."""
    entries = given.split(",") if isinstance(given, str) else given
    if not isinstance(entries, list | tuple) or not entries:
        raise ValueError(
            'a mission needs phases; write [[phases]] above each, with a line like kind = "maintain"'
        )
    phases = []
    for number, entry in enumerate(entries, start=1):
        entry = entry.stated() if isinstance(entry, _Phase) else entry
        values = (
            {setting_key(k): v for k, v in entry.items()}
            if isinstance(entry, dict)
            else {"kind": entry}
        )
        if "kind" not in values:
            misspelt = difflib.get_close_matches("kind", list(values), n=1)
            misspelt = misspelt or [key for key in values if key.lower() == "kind"]
            fix = (
                f"write kind in place of {misspelt[0]!r}"
                if misspelt
                else 'add a line like kind = "maintain"'
            )
            raise ValueError(f"phase {number} has no kind; {fix}")
        kind = " ".join(str(values.get("kind")).lower().replace("-", " ").replace("_", " ").split())
        if (kind := {"transfer out": "transfer"}.get(kind, kind)) not in KINDS:
            raise ValueError(
                f"phase {number} has the kind {values.get('kind')!r}; use one of {', '.join(KINDS)}"
            )
        try:
            phases.append(KINDS[kind](**values | {"kind": kind}))
        except InputError as error:
            raise ValueError(f"phase {number}, {kind}: {error}") from None
    return phases


class _Mission(Settings):
    phases: Annotated[tuple[Phase, ...], BeforeValidator(_phases)] = Field(
        default="transfer,maintain,dispose",
        validate_default=True,
        description=f"In order, from {', '.join(KINDS)}. A study file gives each its own settings, "
        "which any run's study.toml lists.",
    )
    start: EpochText | None = Field(
        default=None,
        description="Without a transfer, it is on the baseline from the next perilune.",
    )
    trials: int = Field(default=500, ge=1, le=100_000, description="Monte Carlo trials.")
    seed: Seed = 1
    mass_kg: float = Field(
        default=10_000.0,
        ge=1e-3,
        le=_MOST_MASS_KG,
        description="At the start, with the propellant.",
    )
    isp_s: float = Field(
        default=300.0, ge=10, le=_MOST_ISP_S, description="The engine's specific impulse."
    )
    propellant_kg: float | None = Field(
        default=None, gt=0, description="Aboard; a trial that needs more fails."
    )


class BudgetSettings(ForceSettings, ControlRules, Navigation, ErrorModel, BaselineChoice, _Mission):
    earth_j2: bool | None = Field(default=True, description="Add the Earth's oblateness.")

    @model_validator(mode="before")
    @classmethod
    def _into_phases(cls, values: dict[str, Any]) -> dict[str, Any]:
        """`phase_2_days` is the `days` of the second phase, so that it can be swept."""
        values = dict(values)
        for found in filter(None, map(_OF_PHASE.fullmatch, list(values))):
            given = values.get("phases", cls.model_fields["phases"].default)
            phases = [phase.model_dump(exclude_unset=True) for phase in _phases(given)]
            if not 1 <= int(found[1]) <= len(phases):
                raise ValueError(f"there is no phase {found[1]}; use 1 to {len(phases)}")
            phases[int(found[1]) - 1][found[2]] = values.pop(found[0])
            values["phases"] = phases
        return values

    def _checked(self, key: str, value: Any) -> Any:
        if found := _OF_PHASE.fullmatch(key):
            return self.changed(**{key: value}).phases[int(found[1]) - 1].stated()[found[2]]
        for number, phase in enumerate(self.phases, start=1):
            if key in phase.names() and key not in self.names():
                raise InputError(f"{key} is a phase's setting; write phase_{number}_{key}")
        return super()._checked(key, value)

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        for number, phase in enumerate(self.phases, start=1):
            if isinstance(phase, _Transfer) and self.navigation != "tracking":
                yield (
                    [f"phase_{number}_{name}" for name in phase._altered(_OWN_TRACKING)],
                    "navigation is not tracking",
                )

    def _altered(self, names: Iterable[str]) -> list[str]:
        altered = super()._altered
        return [name for name in names if _OF_PHASE.fullmatch(name) or altered([name])]

    def _may_burn_early(self) -> bool:
        return False

    def _may_damp(self) -> bool:
        return any(isinstance(p, _Settling) and p.damp is not False for p in self.phases)

    def _least_horizon(self) -> int:
        ramps = [phase.over_revs + 4 for phase in self.phases if isinstance(phase, RephasePhase)]
        return min(max([super()._least_horizon(), *ramps]), 20)

    @model_validator(mode="after")
    def _can_be_flown(self) -> Self:
        kinds = [phase.kind for phase in self.phases]
        if "transfer" in kinds[1:]:
            raise ValueError("a transfer from the Earth can only be the first phase; move it there")
        if ended := {"dispose", "transfer home"} & set(kinds[:-1]):
            raise ValueError(f"{ended.pop()} ends the mission; make it the last phase")
        if kinds[0] == "transfer":
            self.refuse_changes(["start"], "the transfer has its own arrive")
        if (self.propellant_kg or 0.0) >= self.mass_kg:
            raise ValueError("the propellant is part of the mass, and must be less; raise mass_kg")
        dry_kg = self.mass_kg - (self.propellant_kg or 0.0)
        for number, change_kg in enumerate(accumulate(p.mass_change_kg for p in self.phases), 1):
            if dry_kg + change_kg <= 0.0:
                raise ValueError(
                    f"the mass_change_kg of phase {number} leaves no spacecraft, whose dry mass is "
                    f"{dry_kg:g} kg; raise mass_kg"
                )
        return self
