"""The next maintenance burn, from a real navigation state."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, HOUR_S
from perilune.environment.elements import true_anomaly_deg
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats.files import open_source, state_of
from perilune.formats.opm_writer import write_state
from perilune.formats.source import Contents
from perilune.operations.burns import to_vnb
from perilune.operations.control import BurnRequest, Targets
from perilune.operations.controllers import named_controller
from perilune.operations.prediction import Prediction
from perilune.operations.settings import ErrorModel
from perilune.operations.upkeep import burn_places, suited_rules
from perilune.orbits.baseline import NEAR_MOON_KM, Baseline
from perilune.orbits.eclipses import find_eclipses
from perilune.orbits.impact import first_impact, until_impact
from perilune.propagation.burn import Burn
from perilune.propagation.events import TrueAnomaly
from perilune.propagation.single import propagate
from perilune.propagation.trajectory import Trajectory
from perilune.runs.folder import read_one_run
from perilune.runs.result import Exporter, Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.left_out import has_covariance, warn_of_later_states
from perilune.studies.common.reference import chosen_baseline, data_used, resolve_with_forces
from perilune.studies.common.spacecraft import covariances_of, next_perilune
from perilune.studies.maintenance.phasing import PhasePlan, starting_at
from perilune.studies.maintenance.settings import BurnSettings, RephaseSettings

_FAR_ABOVE_ROUTINE_M_S = 0.5


@study(BurnSettings)
def burn(
    settings: BurnSettings,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Coast to the next burn anomaly, unless `now`, and ask the controller.

    The forces are the baseline's, with the file's Cr A/m if it states one.
    """
    baseline = chosen_baseline(settings, baseline)
    baseline.require_revolutions(1, "targeting")
    rules = suited_rules(settings, baseline)
    baseline.require_revolutions(rules.horizon_perilunes, "targeting")
    controller, period_days = named_controller(rules), baseline.periods_days.mean()
    source = open_source(settings.from_file, None if settings.baseline else settings.body)
    contents, model = resolve_with_forces(source, settings, baseline.model)
    fix = state_of(contents, settings.epoch).to(
        center="moon", frame="j2000", ephemeris=model.ephemeris
    )
    if not settings.epoch:
        warn_of_later_states(settings.from_file, contents, "--epoch picks another")

    targets, damped, warnings = _phase(settings, baseline, controller.lookahead)
    places = burn_places(rules, baseline)
    state = fix if settings.now else _at_next_place(fix, places, model, baseline, targets)
    number, late_s = next_perilune(state, model, baseline, targets.tdb_s)
    if number + controller.lookahead >= len(targets.tdb_s) and settings.phase_plan:
        raise InputError("the phase plan ends too soon after this state; run it with more --revs")
    baseline.require_revolutions(number + controller.lookahead, "targeting from this epoch")
    time, no = state.epoch.tdb_s, np.zeros(1, dtype=bool)
    only_trial = np.zeros(1, dtype=int), np.array([time]), state.vector[None]
    damp = np.array([(settings.damp or number in damped) and rules.controller == "crossing"])
    plan = controller.plan(BurnRequest(number, *only_trial, model, targets, no, damp))
    needed = norm(plan.dv_km_s[0]) > rules.min_burn_cm_s * 1e-5
    x, y, z = dv_m_s = np.where(needed, plan.dv_km_s[0] * 1e3, 0.0)
    burns = [Burn(state.epoch, (x, y, z))] if needed else []

    summary = {
        "controller": rules.controller,
        "burn_needed": needed if plan.converged[0] else None,
        "burn_epoch": str(state.epoch),
        "ta_deg": baseline._anomalies_deg(np.array(time), state.vector),
        "dv_m_s": norm(dv_m_s),
        "dv_j2000_m_s": dv_m_s,
        "dv_rotating_vnb_m_s": to_vnb(model, np.array(time), state.vector, dv_m_s),
        "next_perilune": number,
        "perilune_delay_h": late_s / HOUR_S,
        "converged": plan.converged[0],
        "horizon_perilunes": plan.horizon[0],
    }
    # The regulator counts on its later burns, so only the next perilune is this one's doing.
    reach = 0 if rules.controller == "regulator" else controller.lookahead
    days = (targets.tdb_s[number + reach] - time) / DAY_S + 0.25 * period_days
    path, impact = until_impact(propagate(state, days, model, burns=burns))
    aimed = number + min(max(int(plan.horizon[0]), 1) - 1, reach)
    coast = until_impact(propagate(state, days, model))[0] if burns else path
    summary |= {
        "planned_shift_h": (targets.tdb_s[number] - baseline.perilunes.tdb_s[number]) / HOUR_S,
        "damped": damp[0],
        "target_perilune": aimed,
        "predicted_miss": (miss := _misses(path, targets, aimed)),
        "miss_without_burn": _misses(coast, targets, aimed),
    }
    columns, used = tables.trajectory_tables(path, find_eclipses(path)), data_used(model, baseline)
    if not plan.converged[0]:
        failure = (
            "targeting did not converge, so no maneuver is written; "
            "check the state, or lower --horizon-perilunes"
        )
        return Result("burn", settings, summary, columns, {}, used, failure=failure)

    if impact and impact.tdb_s < targets.tdb_s[aimed] + 0.25 * period_days * DAY_S:
        failure = (
            f"with this plan the spacecraft would {impact.description}, so no maneuver is written; "
            "check the state and the baseline"
        )
        return Result("burn", settings, summary, columns, {}, used, failure=failure)

    if impact:
        warnings.append(f"With no later burn, the spacecraft would {impact.description}.")
    if norm(dv_m_s) > _FAR_ABOVE_ROUTINE_M_S:
        warnings.append(
            f"This burn of {norm(dv_m_s):.3g} m/s is far above routine ones, which stay under 0.2 m/s, and "
            f"the next perilune is {late_s / HOUR_S:+.3g} h from its target. "
            + (
                "A change of phase can need that much; compare the plan's own burns."
                if settings.phase_plan or settings.shift_hours
                else "Check the state; for a planned change of phase, give --phase-plan or --shift-hours."
            )
        )
    if (
        burns
        and rules.controller == "crossing"
        and not abs(miss["vx_m_s"]) < 1.1 * rules.vx_tolerance_m_s
    ):
        warnings.append(
            f"Flown again, this burn misses the x velocity at perilune {aimed} by {miss['vx_m_s']:.3g} m/s, "
            f"beyond the tolerance of {rules.vx_tolerance_m_s:g}."
        )
    if contents.burns_within(fix.epoch, math.inf):
        warnings.append("The file's own maneuvers were not made; give a state from after them.")
    if (coast_days := state.epoch.seconds_since(fix.epoch) / DAY_S) > 0.9 * period_days:
        warnings.append(
            "The state is just past the burn point, "
            f"so this burn is {coast_days:.1f} days away; --now may cost less."
        )
    if plan.horizon[0] < rules.horizon_perilunes:
        warnings.append(
            f"This burn holds the orbit for only {plan.horizon[0]} of {rules.horizon_perilunes} perilunes; "
            "compare --now and the other --controller before you fly it."
        )
    export: Exporter = partial(
        write_state,
        state,
        name=contents.identity.name,
        object_id=contents.object_id,
        covariance=_carried(contents, fix, state, model, warnings),
        burns=burns,
        mass_kg=contents.mass_at(fix.epoch),
        cr_area_mass_m2_kg=model.cr_area_mass_m2_kg,
        model=model,
    )
    return Result(
        "burn", settings, summary, columns, {"maneuver.opm": export}, used, tuple(warnings)
    )


def _carried(
    contents: Contents, fix: State, state: State, model: EphemerisModel, warnings: list[str]
) -> Floats | None:
    """The fix's covariance at the burn, with the usual disturbances, so that the OPM can be screened."""
    coast = Prediction.flown("", fix, state.epoch.tdb_s + 1.0, model, ())
    try:
        known = covariances_of(contents, coast.trajectory, "the state", [])
    except InputError as error:
        warnings.append(f"The maneuver's file has no covariance, since {error}.")
        return None
    if not known and has_covariance(contents):
        warnings.append(
            "The file has no covariance between this state and the burn, so the maneuver's has none."
        )
    uncertain = replace(coast, covariances=known, errors=ErrorModel())
    return uncertain.covariance_at(state.epoch.tdb_s).matrix if known else None


def _phase(
    settings: BurnSettings, baseline: Baseline, lookahead: int
) -> tuple[Targets, range, list[str]]:
    """The targets, the revolutions in which a plan damps, and doubts about it."""
    if not settings.phase_plan:
        return Targets.of(baseline, settings.shift_hours * HOUR_S), range(0), []
    run, made = read_one_run(settings.phase_plan, "rephase", RephaseSettings, "--phase-plan")
    if (theirs := run.data_used["baseline"]) != data_used(baseline.model, baseline)["baseline"]:
        raise InputError(f"the phase plan was made on another baseline ({theirs}); name that one")
    made = starting_at(made, run.summary.get("start_rev", made.start_rev))
    plan = PhasePlan.of(made)
    notes = [f"The plan's own run had a warning: {warning}" for warning in run.warnings[:1]]
    return plan.targets_on(baseline, made, lookahead), plan.damped, notes


def _misses(path: Trajectory, targets: Targets, number: int) -> dict[str, float]:
    """At the perilune nearest to that one's time; NaN if there is none."""
    passes, due = path.perilunes, targets.tdb_s[number]
    near = np.abs(passes.tdb_s - due) < 0.4 * (due - targets.tdb_s[number - 1])
    time = passes.tdb_s[near & (passes.radius_km < NEAR_MOON_KM)][:1]
    if targets._baseline and not targets._baseline.is_nrho and due < path.stop.tdb_s:
        lag_s = targets._lag_s(np.array([due]), path.states([due]))[0]
        time = (due + lag_s)[(path.start.tdb_s <= due + lag_s) & (due + lag_s <= path.stop.tdb_s)]
    off = path.states(time, frame="earth-moon-rotating") - targets.rotating_states[number]
    values = [off[0, 3] * 1e3, (time[0] - due) / 60.0, off[0, 1]] if time.size else [np.nan] * 3
    return dict(zip(("vx_m_s", "delay_min", "y_km"), values, strict=True))


def _at_next_place(
    state: State,
    places_deg: list[float],
    model: EphemerisModel,
    baseline: Baseline,
    targets: Targets,
) -> State:
    if baseline.is_nrho:
        if (
            np.abs(true_anomaly_deg(state.vector, GM_MOON_KM3_S2) - np.array(places_deg)).min()
            <= 1e-3
        ):
            return state
        events = [TrueAnomaly(degrees, stop_at=1) for degrees in places_deg]
        return _end_of(propagate(state, 1.2 * baseline.periods_days.mean(), model, events=events))
    numbers = np.arange(1, len(targets.tdb_s))
    waits = np.ravel([targets._times(at, numbers) for at in places_deg]) - state.epoch.tdb_s
    if not 1.0 < (wait_s := waits[waits > -1.0].min(initial=np.inf)) < np.diff(targets.tdb_s).max():
        return state
    return _end_of(propagate(state, wait_s / DAY_S, model))


def _end_of(coast: Trajectory) -> State:
    if impact := first_impact(coast):
        raise InputError(
            f"the spacecraft would {impact.description}, before its next burn point; "
            "check the state, or burn --now"
        )
    return coast.state_at(coast.stop)
