"""Disposal burns under errors: the maintained revolutions before them, and the burn's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, YEAR_DAYS
from perilune.errors import InputError
from perilune.operations import uncertainty
from perilune.operations.burns import kicked
from perilune.operations.excursion import NavigatedExcursion, Stop
from perilune.operations.fleet import Fleet
from perilune.operations.flight_log import FlightLog
from perilune.runs.chunks import Execution
from perilune.runs.statistics import share_interval, spread
from perilune.studies.common.flight import plan_mission, routine_settings
from perilune.studies.disposal.outcomes import FATES, Outcomes, SunModel
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.returns import Returns, watch, watch_model
from perilune.studies.disposal.settings import DisposalTrials, errors_per_axis

_LAST_ESTIMATE_DEG = 355.0


class LastEstimates(NavigatedExcursion):
    """With tracking: the times and the estimates just before each of some perilunes."""

    def __init__(self, revs: range, _: range) -> None:
        self._revs, self.found = revs, dict[int, Floats]()

    def stops(self, fleet: Fleet, revolution: int) -> list[Stop]:
        if not (navigator := self.navigator) or revolution not in self._revs:
            return []

        def note() -> None:
            self.found[revolution] = np.column_stack([fleet.tdb_s, navigator.estimate().states])

        return [(_LAST_ESTIMATE_DEG, note)]


@dataclass(frozen=True, eq=False)
class Trials:
    """Spacecraft that may burn after any of the perilunes `revs`."""

    settings: DisposalTrials
    reference: ReferenceOrbit
    seed: int
    start: int  # the perilune at which they were on the baseline
    log: FlightLog | None
    estimates: dict[int, Floats] = field(
        default_factory=dict
    )  # with tracking: times and states, by perilune

    @classmethod
    def fly(
        cls,
        settings: DisposalTrials,
        reference: ReferenceOrbit,
        revs: range,
        seed: int,
        execution: Execution,
    ) -> "Trials":
        start = max(revs[0] - settings.maintained_revs, 0)
        if reference.baseline is None or start == revs[-1]:
            return cls(settings, reference, seed, start, None)
        errors = errors_per_axis(settings).stated()
        routine = routine_settings(settings, revs=revs[-1], seed=seed, **errors)
        mission = plan_mission(routine, reference.baseline, None)
        mission = replace(
            mission,
            revolutions=range(start + 1, revs[-1] + 1),
            start_tdb_s=reference.perilunes[start],
        )
        log, chunks = mission.fly(
            settings.trials, execution, partial(LastEstimates, revs), "Maintaining the orbit"
        )
        log.require_none_lost()
        estimates = {rev: np.concatenate([c.found[rev] for c in chunks]) for rev in chunks[0].found}
        return cls(settings, reference, seed, start, log, estimates)

    @property
    def parameters(self) -> dict[str, Floats]:
        return {"cr_area_mass_m2_kg": self.log.cr_area_mass} if self.log else {}

    def at_burn_point(self, rev: int) -> tuple[Floats, Floats]:
        """Each trial's true time and state where it passes the burn's anomaly."""
        if self.log is None or rev == self.start:
            return self.reference.burn_points(np.full(self.settings.trials, rev))
        column = rev - self.start - 1
        at_perilune = self.log.perilune_tdb_s[:, column], self.log.perilune_states[:, column]
        return self.reference.coast_to_burn(*at_perilune, **self.parameters)

    def burn(self, rev: int, dv_m_s: float) -> tuple[Floats, Floats]:
        """Times and states just after the paper's burn: at each trial's true burn point."""
        times, states = self.at_burn_point(rev)
        dv = self.reference.impulses(times, states, dv_m_s)
        if not dv_m_s:
            return times, states
        return times, after_burn(self.settings, self.reference.model, self.seed, states, dv)


def navigation_errors(settings: DisposalTrials, model: SunModel, draws: Floats) -> Floats:
    """In the model's units."""
    units = np.repeat([1.0 / model.length_unit_km, model.time_unit_s / model.length_unit_km], 3)
    return uncertainty.navigation_error(errors_per_axis(settings), draws) * units


def after_burn(
    settings: DisposalTrials,
    model: SunModel,
    seed: int,
    states: Floats,
    dv: Floats,
    numbers: Sequence[int] = (),  # of the trials, if they are not 0, 1, 2, ...
) -> Floats:
    """Each trial's state after its commanded burn, with the errors that the settings choose."""
    if settings.burn_errors == "none":
        return kicked(states, dv)
    draws = uncertainty.normal_draws(seed, numbers or range(len(states)), "disposal", 2, 6)
    km_s = model.time_unit_s / model.length_unit_km
    if settings.burn_errors == "all":
        states = states + navigation_errors(settings, model, draws[:, 0])
    return kicked(states, uncertainty.executed(settings, dv / km_s, draws[:, 1]) * km_s)


def outcome_summary(outcomes: Outcomes) -> dict[str, Any]:
    escaped = outcomes.escaped
    return {
        "fates": {name: np.sum(outcomes.fate == code) for code, name in enumerate(FATES)},
        "escape_fraction": escaped.mean(),
        "escape_fraction_ci95": share_interval(int(escaped.sum()), len(escaped)),
        "entered_earth_vicinity": outcomes.near_earth.sum(),
        "days_to_depart": spread(outcomes.days_to_depart),
        "days_to_escape": spread(outcomes.days_to_escape[escaped]),
        "portals": {f"L{number}": np.sum(outcomes.portal == number) for number in (1, 2)},
    }


def outcome_columns(outcomes: Outcomes) -> dict[str, Any]:
    return {
        "fate": np.array(FATES)[outcomes.fate],
        "departed": outcomes.departed,
        "days_to_depart": outcomes.days_to_depart,
        "days_to_escape": outcomes.days_to_escape,
        "portal": np.array(["", "L1", "L2"])[outcomes.portal],
        "apoapses": outcomes.apoapses,
        "entered_earth_vicinity": outcomes.near_earth,
    }


def outcome_warnings(outcomes: Outcomes) -> tuple[str, ...]:
    if outcomes.departed.all():
        return ()
    count = f"{np.sum(~outcomes.departed)} of {len(outcomes.fate)}"
    return (
        f"{count} never departed; they count in the days to depart with the time that they flew.",
    )


def check_watch(settings: DisposalTrials, reference: ReferenceOrbit, last_rev: int) -> None:
    """Refuse a watch that cannot be kept, before any work is done."""
    if not settings.watch_years:
        return
    if not isinstance(reference.model, EphemerisModel):
        raise InputError("watching for returns needs the planets; use --model ephemeris")
    watch_model(reference.model).require(
        reference.perilunes[last_rev + 1] + settings.watch_years * YEAR_DAYS * DAY_S
    )


def watch_escapers(
    settings: DisposalTrials,
    reference: ReferenceOrbit,
    times: Floats,
    outcomes: Outcomes,
    execution: Execution,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The summary's entries and the trials' columns for returns; empty unless a watch is asked for."""
    model, gone = reference.model, np.flatnonzero(outcomes.escaped)
    if not (settings.watch_years and isinstance(model, EphemerisModel)):
        return {}, {}

    def work(numbers: Ints) -> Returns:
        rows = gone[numbers]
        return watch(
            model,
            times[rows],
            outcomes.end_times[rows],
            outcomes.end_states[rows],
            settings.watch_years,
        )

    parts = execution.map_rows("Watching for returns", work, len(gone), 32)
    returns = Returns.join(parts or [work(gone)])
    back, years, closest = np.isfinite(returns.years_to_return), *np.full((2, len(times)), np.nan)
    years[gone], closest[gone[back]] = returns.years_to_return, returns.closest_km[back]
    summary = {
        "returns": back.sum(),
        "return_fraction": back.mean() if gone.size else None,
        "return_fraction_ci95": share_interval(int(back.sum()), len(back)),
        "years_to_return": spread(returns.years_to_return[back]),
        "closest_return_km": returns.closest_km.min(initial=np.inf),
        "later_impacts": returns.impact.sum(),
    }
    return summary, {"years_to_return": years, "closest_return_km": closest}
