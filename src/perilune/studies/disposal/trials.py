"""The Monte Carlo trials of a disposal: station-keeping, the errors of the burn, and statistics.

A disposal is one small burn that sends a spacecraft from a libration-point orbit into heliocentric space.
The baseline is the orbit's reference trajectory in the ephemeris model, and its perilunes are numbered from
0. The model's units are TDB seconds, km and km/s in the ephemeris model, and are nondimensional in the
bicircular one.
"""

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
from perilune.operations.burns import with_impulse
from perilune.operations.excursion import NavigatedExcursion, Stop
from perilune.operations.fleet import Fleet
from perilune.operations.simulation_log import SimulationLog
from perilune.runs.chunks import Execution
from perilune.runs.statistics import share_interval, spread
from perilune.studies.common.station_keeping import plan_mission, routine_settings
from perilune.studies.disposal.outcomes import FATES, DisposalOutcomes, SunModel
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.returns import Returns, find_returns, long_term_model
from perilune.studies.disposal.settings import DisposalTrialSettings, errors_per_axis

# The filter's estimate is recorded at this true anomaly, which is just before the burn's perilune.
_LAST_ESTIMATE_DEG = 355.0
# A propagation of decades is slow, so small chunks keep the workers evenly loaded.
_LARGEST_RETURN_CHUNK = 32


class LastEstimates(NavigatedExcursion):
    """Records the navigation filter's estimate just before each of the perilunes `revs`.

    `found[rev]` is (trials, 7): each trial's TDB seconds, then its estimated state. It stays empty
    unless the navigation is by simulated tracking.
    """

    def __init__(self, revs: range, _: range) -> None:
        self._revs = revs
        self.found: dict[int, Floats] = {}

    def stops(self, fleet: Fleet, revolution: int) -> list[Stop]:
        """The true anomaly in this revolution at which the simulation pauses, and what it calls there."""
        navigator = self.navigator
        if not navigator or revolution not in self._revs:
            return []

        def record() -> None:
            self.found[revolution] = np.column_stack([fleet.tdb_s, navigator.estimate().states])

        return [(_LAST_ESTIMATE_DEG, record)]


@dataclass(frozen=True, eq=False)
class MaintainedTrials:
    """Trials that station-keeping has dispersed about the baseline, ready for a disposal burn."""

    settings: DisposalTrialSettings
    reference: ReferenceOrbit
    seed: int
    start_rev: int  # the perilune at which every trial was exactly on the baseline
    log: SimulationLog | None  # None if no station-keeping was simulated
    estimates: dict[int, Floats] = field(default_factory=dict)  # as in `LastEstimates.found`

    @classmethod
    def simulate(
        cls,
        settings: DisposalTrialSettings,
        reference: ReferenceOrbit,
        revs: range,
        seed: int,
        execution: Execution,
    ) -> "MaintainedTrials":
        """Simulate station-keeping for a burn at any of the perilunes `revs`.

        It starts `maintained_revs` before the first of them, or at perilune 0 if that is later.
        """
        start_rev = max(revs[0] - settings.maintained_revs, 0)
        at_start = cls(
            settings=settings, reference=reference, seed=seed, start_rev=start_rev, log=None
        )
        if reference.baseline is None or start_rev == revs[-1]:
            return at_start
        errors = errors_per_axis(settings).stated()
        routine = routine_settings(settings, revs=revs[-1], seed=seed, **errors)
        mission = replace(
            plan_mission(routine, reference.baseline, None),
            revolutions=range(start_rev + 1, revs[-1] + 1),
            start_tdb_s=reference.perilunes[start_rev],
        )
        log, chunks = mission.simulate(
            settings.trials, execution, partial(LastEstimates, revs), "Simulating station-keeping"
        )
        log.require_none_lost()
        estimates = {
            rev: np.concatenate([chunk.found[rev] for chunk in chunks]) for rev in chunks[0].found
        }
        return replace(at_start, log=log, estimates=estimates)

    @property
    def parameters(self) -> dict[str, Floats]:
        """The force-model parameters that differ between the trials, which is their true Cr·A/m."""
        return {"cr_area_mass_m2_kg": self.log.cr_area_mass} if self.log else {}

    def at_burn_point(self, rev: int) -> tuple[Floats, Floats]:
        """Each trial's true time and state at the burn's anomaly, after perilune `rev`."""
        if self.log is None or rev == self.start_rev:
            return self.reference.burn_points(np.full(self.settings.trials, rev))
        column = rev - self.start_rev - 1
        return self.reference.coast_to_burn(
            self.log.perilune_tdb_s[:, column],
            self.log.perilune_states[:, column],
            **self.parameters,
        )

    def burn(self, rev: int, dv_m_s: float) -> tuple[Floats, Floats]:
        """The times and states just after a burn that is timed and pointed from each true state.

        Boudad, Davis and Howell model the burn in this way. The errors of `burn_errors` are then applied.
        """
        times, states = self.at_burn_point(rev)
        if not dv_m_s:
            return times, states
        dv = self.reference.impulses(times, states, dv_m_s)
        return times, execute_burn(self.settings, self.reference.model, states, dv, seed=self.seed)


def navigation_errors(settings: DisposalTrialSettings, model: SunModel, draws: Floats) -> Floats:
    """State errors (n, 6) in the model's units, from standard normal draws (n, 6)."""
    units = np.repeat([1.0 / model.length_unit_km, model.time_unit_s / model.length_unit_km], 3)
    return uncertainty.navigation_error(errors_per_axis(settings), draws) * units


def execute_burn(
    settings: DisposalTrialSettings,
    model: SunModel,
    states: Floats,
    dv: Floats,
    *,
    seed: int,
    trial_numbers: Sequence[int] = (),
) -> Floats:
    """The states (n, 6) after the commanded impulses (n, 3), with the errors of `burn_errors`.

    Both are in the model's units. `trial_numbers` select each row's random draws, and are 0, 1, 2, ...
    by default.
    """
    if settings.burn_errors == "none":
        return with_impulse(states, dv)
    draws = uncertainty.normal_draws(seed, trial_numbers or range(len(states)), "disposal", 2, 6)
    km_s = model.time_unit_s / model.length_unit_km  # 1 km/s in the model's units
    if settings.burn_errors == "all":
        states = states + navigation_errors(settings, model, draws[:, 0])
    return with_impulse(states, uncertainty.executed(settings, dv / km_s, draws[:, 1]) * km_s)


def outcome_summary(outcomes: DisposalOutcomes) -> dict[str, Any]:
    """The summary's statistics of the fates, and of the times to depart and to escape."""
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


def outcome_columns(outcomes: DisposalOutcomes) -> dict[str, Any]:
    """The outcomes as columns of the table `trials` or `burns`."""
    return {
        "fate": np.array(FATES)[outcomes.fate],
        "departed": outcomes.departed,
        "days_to_depart": outcomes.days_to_depart,
        "days_to_escape": outcomes.days_to_escape,
        "portal": np.array(["", "L1", "L2"])[outcomes.portal],
        "apoapses": outcomes.apoapses,
        "entered_earth_vicinity": outcomes.near_earth,
    }


def departure_warnings(outcomes: DisposalOutcomes) -> tuple[str, ...]:
    if outcomes.departed.all():
        return ()
    return (
        f"{np.sum(~outcomes.departed)} of {len(outcomes.fate)} trajectories never departed the orbit. "
        "Their time to depart is given as the time propagated, which ends at --days or at an impact.",
    )


def require_model_for_returns(
    settings: DisposalTrialSettings, reference: ReferenceOrbit, last_rev: int
) -> None:
    """Raise `InputError` before any work is done, if the model cannot cover `watch_years`."""
    if not settings.watch_years:
        return
    if not isinstance(reference.model, EphemerisModel):
        raise InputError(
            "following an escaped module for --watch-years needs the planets, which the bicircular "
            "model lacks; use --model ephemeris"
        )
    long_term_model(reference.model).require(
        reference.perilunes[last_rev + 1] + settings.watch_years * YEAR_DAYS * DAY_S
    )


def return_statistics(
    settings: DisposalTrialSettings,
    reference: ReferenceOrbit,
    burn_times: Floats,
    outcomes: DisposalOutcomes,
    execution: Execution,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Propagate the escaped trials for `watch_years`, and describe their returns.

    A return is a re-entry into the sphere of about 1.5 million km around the Earth-Moon barycentre.
    Returns entries for the summary and columns for the table `trials`. Both are empty if `watch_years`
    is 0.
    """
    model = reference.model
    if not (settings.watch_years and isinstance(model, EphemerisModel)):
        return {}, {}
    escaped = np.flatnonzero(outcomes.escaped)

    def returns_of(indices: Ints) -> Returns:
        rows = escaped[indices]
        return find_returns(
            model,
            outcomes.end_times[rows],
            outcomes.end_states[rows],
            burn_tdb_s=burn_times[rows],
            years=settings.watch_years,
        )

    parts = execution.map_rows(
        "Searching for returns", returns_of, len(escaped), _LARGEST_RETURN_CHUNK
    )
    returns = Returns.join(parts or [returns_of(escaped)])  # With no escapes, the record is empty.
    returned = np.isfinite(returns.years_to_return)
    years, closest_km = np.full((2, len(burn_times)), np.nan)
    years[escaped] = returns.years_to_return
    closest_km[escaped[returned]] = returns.closest_km[returned]
    summary = {
        "returns": returned.sum(),
        "return_fraction": returned.mean() if escaped.size else None,
        "return_fraction_ci95": share_interval(int(returned.sum()), len(returned)),
        "years_to_return": spread(returns.years_to_return[returned]),
        "closest_return_km": returns.closest_km.min(initial=np.inf),
        "later_impacts": returns.impact.sum(),
    }
    return summary, {"years_to_return": years, "closest_return_km": closest_km}
