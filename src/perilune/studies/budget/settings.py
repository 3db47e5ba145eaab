"""Settings of `budget`: the spacecraft, and the phases of its mission.

A phase is one part of the mission, such as a transfer or a period of station-keeping. Each kind of phase
has its own class of settings. Each `idle` method yields the names of settings that have no effect in the
run, with the reason.
"""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from perilune.errors import InputError
from perilune.estimation.settings import TrackingSchedule
from perilune.operations.settings import MOST_REVOLUTIONS, ControlRules, ErrorModel, Navigation
from perilune.runs.settings import EpochText, Idle, Numbers, Seed, Settings, listed, setting_key
from perilune.studies.common.settings import BaselineChoice, ForceSettings
from perilune.studies.disposal.settings import DisposePlanSettings
from perilune.studies.transfer.settings import Floor, Homebound, Outbound, RouteChoice

# A key such as `phase_2_days` names one setting of one phase. The phases are counted from 1.
_PHASE_SETTING = re.compile(r"phase_(\d+)_(\w+)")
# A transfer phase may set these tracking settings for itself.
_OWN_TRACKING = ("passes_per_week", "cutoff_hours")
_MOST_MASS_KG = 1e8  # twenty times the lift-off mass of the largest launchers
_MOST_ISP_S = 1e5  # ten times the specific impulse of an ion engine
# Tracking for 144 of the week's 168 hours, with a late data cut-off, as is usual in critical operations.
_INTENSIVE_TRACKING = {"passes_per_week": 24.0, "pass_hours": 6.0, "cutoff_hours": 3.0}
# The LQR controller follows a shift of the perilune times cheaply only if its horizon reaches past the
# end of the shift. Its default horizon does so by this many revolutions.
_HORIZON_PAST_RAMP_REVS = 4
_LONGEST_HORIZON_REVS = 20  # the upper limit of --horizon-perilunes


class _Phase(Settings):
    """The settings that every kind of phase has."""

    name: str | None = Field(
        default=None, description="Name of the phase in the results.  [default: its kind]"
    )
    isp_s: float | None = Field(
        default=None,
        ge=10,
        le=_MOST_ISP_S,
        description="Specific impulse during this phase, in s.  [default: the mission's isp_s]",
    )
    mass_change_kg: float = Field(
        default=0.0,
        ge=-_MOST_MASS_KG,
        le=_MOST_MASS_KG,
        description="Change of mass at the start of the phase, in kg. It is negative for cargo that is "
        "delivered.",
    )


class _GuidedPhase(Floor, RouteChoice, _Phase):
    """A phase with a transfer, which has trajectory correction maneuvers (TCMs)."""

    corrections_days: Annotated[tuple[float, ...], BeforeValidator(listed)] | None = Field(
        default=None,
        description="Times of the trajectory correction maneuvers (TCMs), in days after the start of the "
        "transfer or, if negative, before its end.  [default: scheduled automatically]",
    )
    passes_per_week: float | None = Field(
        default=None,
        gt=0,
        le=168,
        description="Tracking passes per week during the transfer.  [default: 24; on a "
        "ballistic route, 24 until the first maneuver and the mission's passes_per_week after it]",
    )
    cutoff_hours: float | None = Field(
        default=None,
        ge=0,
        le=96,
        description="Tracking data cut-off before each maneuver of the transfer, in hours.  "
        "[default: 3; on a ballistic route, 3 for the first maneuver and the mission's "
        "cutoff_hours for later ones]",
    )

    def _tracking(self, routine: TrackingSchedule, after_launch: bool = False) -> TrackingSchedule:
        """The transfer's tracking schedule, from the mission's routine one and the phase's settings.

        By default, tracking is almost continuous on a transfer of a few days, and just after any launch.
        """
        usual = _INTENSIVE_TRACKING if after_launch or self.route != "ballistic" else {}
        own = {key: getattr(self, key) for key in self._altered(_OWN_TRACKING)}
        return routine.changed(**usual | own, pass_placement="even")


class TransferPhase(_GuidedPhase, Outbound):
    """The transfer from translunar injection (TLI) to the orbit, and its clean-up maneuvers."""

    kind: Literal["transfer"]
    injection_error_km: float = Field(
        default=3.0,
        ge=0,
        le=1000,
        description="Position error of the translunar injection, in km, 3σ per axis.",
    )
    injection_error_m_s: float = Field(
        default=3.0,
        ge=0,
        le=1000,
        description="Velocity error of the translunar injection, in m/s, 3σ per axis.",
    )
    cleanup_days: Numbers = Field(
        default=(1.5, 4.0),
        description="Times of the clean-up maneuvers, in days after insertion into the orbit.",
    )

    @model_validator(mode="after")
    def _cleans_up_in_time(self) -> Self:
        if not all(0.01 <= days <= 100.0 for days in self.cleanup_days):
            raise ValueError(
                "each of cleanup_days must be from 0.01 to 100 days after the orbit insertion"
            )
        return self


class ReturnPhase(_GuidedPhase, Homebound):
    """Station-keeping until the departure, and the return to the Earth's entry interface."""

    kind: Literal["transfer home"]
    depart: EpochText | None = Field(  # type: ignore[assignment]
        default=None,
        description="Earliest epoch of departure from the orbit.  "
        "[default: 3 hours after the phase starts]",
    )
    window_days: float = Field(
        default=8.0,
        ge=0,
        le=800,
        description="Length of the departure window, in days from the earliest departure.",
    )
    corridor_deg: float = Field(
        default=0.2,
        gt=0,
        description="Half-width of the entry corridor, in degrees. A trial fails if its entry flight-path "
        "angle is further than this from the target.",
    )


class MaintainPhase(_Phase):
    """Routine station-keeping."""

    kind: Literal["maintain"]
    days: float = Field(
        default=182.6,
        gt=0,
        le=7305,
        description="Duration of the phase, in days. It is rounded to whole revolutions.",
    )


class _SettlingPhase(_Phase):
    """A phase that lasts until the spacecraft has settled on its target perilune times again."""

    damp: bool | None = Field(
        default=None,
        description="Damp the oscillation of the perilune times, by also targeting the rotating-frame y "
        "position in three station-keeping burns.  [default: only if the phase needs that to settle]",
    )


class RephasePhase(_SettlingPhase):
    """A permanent shift of the perilune times."""

    kind: Literal["rephase"]
    shift_hours: float = Field(
        default=10.0,
        description="Permanent shift of the perilune times, in hours. Positive is later, and negative is "
        "earlier.",
    )
    over_revs: int = Field(
        default=10,
        ge=1,
        le=MOST_REVOLUTIONS,
        description="Number of revolutions over which the shift is made.",
    )
    settle_revs: int = Field(
        default=5,
        ge=0,
        le=MOST_REVOLUTIONS,
        description="Number of revolutions after the shift that still count as part of this phase. More "
        "are added if the spacecraft needs them to settle.",
    )


class AvoidPhase(_SettlingPhase):
    """A debris avoidance maneuver, and the recovery from it."""

    kind: Literal["avoid"]
    ta: float = Field(
        default=142.0,
        gt=0,
        lt=360,
        description="True anomaly of the avoidance maneuver, in degrees.",
    )
    miss_km: float = Field(
        default=100.0,
        ge=1e-3,
        le=10_000,
        description="Miss distance, in km: how far the maneuver must have moved the spacecraft by the time "
        "of the conjunction.",
    )
    miss_hours: float = Field(
        default=24.0,
        ge=0.1,
        le=500,
        description="Time from the avoidance maneuver to the conjunction, in hours.",
    )
    revs: int = Field(
        default=6,
        ge=2,
        le=MOST_REVOLUTIONS,
        description="Number of revolutions in the phase, including that of the maneuver. More are added if "
        "the recovery needs them.",
    )


class DisposePhase(_Phase):
    """Station-keeping until a disposal burn, which sends the spacecraft to heliocentric space."""

    kind: Literal["dispose"]
    window_days: float = Field(
        default=35.0,
        gt=0,
        le=1000,
        description="Length of the window in which the disposal burn is chosen, in days.",
    )
    dv: Numbers = Field(
        default=DisposePlanSettings.model_fields["dv"].default,
        description="Candidate sizes of the disposal burn, in m/s.",
    )
    confidence: float = Field(
        default=0.99,
        ge=0.5,
        le=0.999,
        description="Probability of escape that the chosen disposal burn must reach.",
    )
    ta: float = Field(
        default=0.0, ge=0, lt=360, description="True anomaly of the disposal burn, in degrees."
    )
    yaw_deg: float = Field(
        default=0.0,
        ge=-180,
        le=360,
        description="Yaw of the disposal burn from V towards N, in degrees. The VNB axes are those of the "
        "velocity in the Earth-Moon rotating frame.",
    )
    pitch_deg: float = Field(
        default=0.0,
        ge=-90,
        le=90,
        description="Pitch of the disposal burn towards B, in degrees. The VNB axes are those of the "
        "velocity in the Earth-Moon rotating frame.",
    )


Phase = TransferPhase | MaintainPhase | RephasePhase | AvoidPhase | DisposePhase | ReturnPhase
KINDS: dict[str, Callable[..., Phase]] = {
    "transfer": TransferPhase,
    "maintain": MaintainPhase,
    "rephase": RephasePhase,
    "avoid": AvoidPhase,
    "dispose": DisposePhase,
    "transfer home": ReturnPhase,
}


def _parse_phases(given: Any) -> list[Phase]:
    """The phases, from a list or from kinds with commas between them.

    Each entry of a list is a table of settings that includes `kind`, or is only the name of a kind.
    """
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
        if kind == "transfer out":
            kind = "transfer"
        if kind not in KINDS:
            raise ValueError(
                f"phase {number} has the kind {values.get('kind')!r}; use one of {', '.join(KINDS)}"
            )
        try:
            phases.append(KINDS[kind](**values | {"kind": kind}))
        except InputError as error:
            raise ValueError(f"phase {number}, {kind}: {error}") from None
    return phases


class _MissionOutline(Settings):
    phases: Annotated[tuple[Phase, ...], BeforeValidator(_parse_phases)] = Field(
        default="transfer,maintain,dispose",
        validate_default=True,
        description="Phases of the mission, in order, with commas between them. The kinds are "
        "transfer (from the Earth), maintain (station-keeping), rephase, avoid (debris), dispose "
        "and transfer home. A --study file can give each phase its own settings. The study.toml "
        "that each run writes shows their names.",
    )
    start: EpochText | None = Field(
        default=None,
        description="Start of a mission that has no transfer from the Earth. The spacecraft "
        "starts on the baseline (the reference trajectory), at the first perilune from this epoch "
        "on.  [default: the baseline's first perilune]",
    )
    trials: int = Field(default=500, ge=1, le=100_000, description="Number of Monte Carlo trials.")
    seed: Seed = 1
    mass_kg: float = Field(
        default=10_000.0,
        ge=1e-3,
        le=_MOST_MASS_KG,
        description="Wet mass of the spacecraft at the start of the mission, in kg.",
    )
    isp_s: float = Field(
        default=300.0, ge=10, le=_MOST_ISP_S, description="Specific impulse of the engine, in s."
    )
    propellant_kg: float | None = Field(
        default=None,
        gt=0,
        description="Propellant on board, in kg. A trial that needs more fails.  [default: no limit]",
    )


class BudgetSettings(
    ForceSettings, ControlRules, Navigation, ErrorModel, BaselineChoice, _MissionOutline
):
    """Settings of `budget`: the spacecraft, the phases of its mission, and the errors that it meets.

    Each entry of `phases` is a kind, such as "maintain", or a dict of `kind` and that phase's settings.
    """

    earth_j2: bool | None = Field(default=True, description="Include the Earth's oblateness (J2).")

    @model_validator(mode="before")
    @classmethod
    def _into_phases(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Move a key such as `phase_2_days` into the second phase as `days`, so it can be swept."""
        values = dict(values)
        for found in filter(None, map(_PHASE_SETTING.fullmatch, list(values))):
            given = values.get("phases", cls.model_fields["phases"].default)
            phases = [phase.model_dump(exclude_unset=True) for phase in _parse_phases(given)]
            if not 1 <= int(found[1]) <= len(phases):
                raise ValueError(f"there is no phase {found[1]}; use 1 to {len(phases)}")
            phases[int(found[1]) - 1][found[2]] = values.pop(found[0])
            values["phases"] = phases
        return values

    def _checked(self, key: str, value: Any) -> Any:
        if found := _PHASE_SETTING.fullmatch(key):
            return self.changed(**{key: value}).phases[int(found[1]) - 1].stated()[found[2]]
        for number, phase in enumerate(self.phases, start=1):
            if key in phase.names() and key not in self.names():
                raise InputError(f"{key} is a phase's setting; write phase_{number}_{key}")
        return super()._checked(key, value)

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        for number, phase in enumerate(self.phases, start=1):
            if isinstance(phase, _GuidedPhase) and self.navigation != "tracking":
                yield (
                    [f"phase_{number}_{name}" for name in phase._altered(_OWN_TRACKING)],
                    "--navigation is not tracking",
                )

    def _altered(self, names: Iterable[str]) -> list[str]:
        altered = super()._altered
        return [name for name in names if _PHASE_SETTING.fullmatch(name) or altered([name])]

    def _may_burn_early(self) -> bool:
        return False

    def _may_damp(self) -> bool:
        return any(isinstance(p, _SettlingPhase) and p.damp is not False for p in self.phases)

    def _least_horizon(self) -> int:
        ramps = [
            phase.over_revs + _HORIZON_PAST_RAMP_REVS
            for phase in self.phases
            if isinstance(phase, RephasePhase)
        ]
        return min(max([super()._least_horizon(), *ramps]), _LONGEST_HORIZON_REVS)

    @model_validator(mode="after")
    def _is_feasible(self) -> Self:
        kinds = [phase.kind for phase in self.phases]
        if "transfer" in kinds[1:]:
            raise ValueError("a transfer from the Earth can only be the first phase; move it there")
        if ended := {"dispose", "transfer home"} & set(kinds[:-1]):
            raise ValueError(f"{ended.pop()} ends the mission; make it the last phase")
        if kinds[0] == "transfer":
            self.refuse_changes(
                ["start"], "the `arrive` setting of the transfer phase sets the mission's dates"
            )
        if (self.propellant_kg or 0.0) >= self.mass_kg:
            raise ValueError(
                "propellant_kg must be less than mass_kg, which includes it; raise mass_kg"
            )
        dry_kg = self.mass_kg - (self.propellant_kg or 0.0)
        for number, change_kg in enumerate(accumulate(p.mass_change_kg for p in self.phases), 1):
            if dry_kg + change_kg <= 0.0:
                raise ValueError(
                    f"the mass_change_kg of phase {number} removes the whole of the spacecraft's "
                    f"dry mass, which starts at {dry_kg:g} kg; raise mass_kg"
                )
        return self
