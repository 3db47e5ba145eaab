"""The `burn` study: plan the next station-keeping burn from a real navigation state.

The burn keeps the spacecraft near the baseline (the reference trajectory), whose perilunes are numbered
from 0. The targets are the perilune times and states that the controller aims for. They are the
baseline's, unless a change of phase has shifted them in time. A burn opportunity is a point of the orbit
at which burns are made, and `fix` is the navigation state before its coast to that point.
"""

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
from perilune.operations.strategy import burn_anomalies_deg, rules_for_orbit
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
from perilune.studies.common.reference import chosen_baseline, data_used, resolve_with_forces
from perilune.studies.common.spacecraft import covariances_of, next_perilune
from perilune.studies.common.unused_input import has_covariance, warn_of_later_states
from perilune.studies.maintenance.phasing import PhasePlan, starting_at
from perilune.studies.maintenance.settings import BurnSettings, RephaseSettings

# A burn above this gets a warning, since routine burns on the 9:2 NRHO stay under 0.2 m/s.
_FAR_ABOVE_ROUTINE_M_S = 0.5
# The planned burn is checked by a propagation. That check runs this far past a target time, so that it
# includes a late perilune.
_PAST_TARGET_PERIODS = 0.25
# A perilune further than this from its target time belongs to another revolution.
_TIME_WINDOW_PERIODS = 0.4
# The check is integrated more accurately than the targeting, so its error in x velocity may exceed the
# targeting tolerance by this factor without a warning.
_TOLERANCE_ALLOWANCE = 1.1
_JUST_MISSED_PERIODS = 0.9  # A longer coast to the burn means that an opportunity has just passed.
_LONGEST_COAST_PERIODS = 1.2  # A state on the orbit reaches every anomaly within this time.
# A state this near to a burn opportunity is at it, and must not coast to the next one.
_SAME_ANOMALY_DEG = 1e-3
_SAME_TIME_S = 1.0


@study(BurnSettings)
def burn(
    settings: BurnSettings,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Plan the next station-keeping burn from a navigation state.

    The state coasts to the next burn anomaly, unless `settings.now`, and the controller plans one
    impulsive burn there. The forces are the baseline's, with the file's Cr·A/m if it states one.

    Parameters
    ----------
    settings
        The file with the state, the baseline, the controller, and any phase shift being followed.
    baseline
        A reference trajectory to use in place of the one that the settings name.
    workers
        Not used. Every study accepts this argument.
    progress
        Not used. Every study accepts this argument.

    Returns
    -------
    Result
        The summary has `burn_needed`, `burn_epoch`, the magnitude `dv_m_s`, the components
        `dv_j2000_m_s` and `dv_rotating_vnb_m_s`, and the errors at the targeted perilune with the
        burn (`predicted_miss`) and without it (`miss_without_burn`). The tables `path`, `perilunes`
        and `eclipses` describe the trajectory after the burn. The export `maneuver.opm` holds the
        state and the burn. If targeting does not converge, or the spacecraft would hit the Moon or
        the Earth by the targeted perilune, `failure` says so and there is no export.

    Raises
    ------
    InputError
        If the file cannot be read, the state is not near the baseline or has an impact before the
        burn, the baseline or the phase plan ends too soon, or the plan is for another baseline.
    """
    baseline = chosen_baseline(settings, baseline)
    baseline.require_revolutions(1, "targeting")
    rules = rules_for_orbit(settings, baseline)
    baseline.require_revolutions(rules.horizon_perilunes, "targeting")
    controller = named_controller(rules)
    period_days = baseline.periods_days.mean()
    source = open_source(settings.from_file, None if settings.baseline else settings.body)
    contents, model = resolve_with_forces(source, settings, baseline.model)
    fix = state_of(contents, settings.epoch).to(
        center="moon", frame="j2000", ephemeris=model.ephemeris
    )
    if not settings.epoch:
        warn_of_later_states(settings.from_file, contents, "--epoch picks another")

    targets, damped_revs, warnings = _phase_targets(settings, baseline, controller.lookahead)
    anomalies_deg = burn_anomalies_deg(rules, baseline)
    state = (
        fix if settings.now else _at_next_opportunity(fix, anomalies_deg, model, baseline, targets)
    )
    number, delay_s = next_perilune(state, model, baseline, targets.tdb_s)
    if number + controller.lookahead >= len(targets.tdb_s) and settings.phase_plan:
        raise InputError(
            "the rephase run of --phase-plan ends before the perilune that this burn targets; "
            "run 'perilune rephase' again with a larger --revs"
        )
    baseline.require_revolutions(number + controller.lookahead, "targeting from this epoch")
    time = state.epoch.tdb_s
    damp = np.array([(settings.damp or number in damped_revs) and rules.controller == "crossing"])
    plan = controller.plan(
        BurnRequest(
            revolution=number,
            trials=np.zeros(1, dtype=int),
            tdb_s=np.array([time]),
            states=state.vector[None],
            model=model,
            targets=targets,
            insist=np.zeros(1, dtype=bool),
            damp=damp,
        )
    )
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
        "perilune_delay_h": delay_s / HOUR_S,
        "converged": plan.converged[0],
        "horizon_perilunes": plan.horizon[0],
    }
    # The regulator relies on its later burns, so its burn is judged at the next perilune only.
    perilunes_checked = 0 if rules.controller == "regulator" else controller.lookahead
    days = (
        targets.tdb_s[number + perilunes_checked] - time
    ) / DAY_S + _PAST_TARGET_PERIODS * period_days
    path, impact = until_impact(propagate(state, days, model, burns=burns))
    targeted = number + min(max(int(plan.horizon[0]), 1) - 1, perilunes_checked)
    coast = until_impact(propagate(state, days, model))[0] if burns else path
    miss = _perilune_errors(path, targets, targeted)
    summary |= {
        "planned_shift_h": (targets.tdb_s[number] - baseline.perilunes.tdb_s[number]) / HOUR_S,
        "damped": damp[0],
        "target_perilune": targeted,
        "predicted_miss": miss,
        "miss_without_burn": _perilune_errors(coast, targets, targeted),
    }
    columns = tables.trajectory_tables(path, find_eclipses(path))
    used = data_used(model, baseline)
    if not plan.converged[0]:
        failure = (
            "targeting did not converge, so no maneuver is written; "
            "check the state, or lower --horizon-perilunes"
        )
        return Result(
            "burn", settings, summary, columns, exports={}, data_used=used, failure=failure
        )

    if (
        impact
        and impact.tdb_s < targets.tdb_s[targeted] + _PAST_TARGET_PERIODS * period_days * DAY_S
    ):
        failure = (
            f"with the planned burn the spacecraft would {impact.description}, so no maneuver is "
            "written; check the state and the baseline"
        )
        return Result(
            "burn", settings, summary, columns, exports={}, data_used=used, failure=failure
        )

    if impact:
        warnings.append(f"With no later burn, the spacecraft would {impact.description}.")
    if norm(dv_m_s) > _FAR_ABOVE_ROUTINE_M_S:
        warnings.append(
            f"This burn of {norm(dv_m_s):.3g} m/s is far above routine station-keeping burns, "
            "which stay under 0.2 m/s on the 9:2 NRHO. Without it, the next perilune is "
            f"{delay_s / HOUR_S:+.3g} h from its target time. "
            + (
                "A change of phase can need that much; compare with the burns of 'perilune rephase'."
                if settings.phase_plan or settings.shift_hours
                else "Check the state; for a planned change of phase, give --phase-plan or --shift-hours."
            )
        )
    if (
        burns
        and rules.controller == "crossing"
        and not abs(miss["vx_m_s"]) < _TOLERANCE_ALLOWANCE * rules.vx_tolerance_m_s
    ):
        warnings.append(
            f"In a more accurate propagation, this burn misses the rotating-frame x velocity at "
            f"perilune {targeted} by {miss['vx_m_s']:.3g} m/s, beyond the tolerance of "
            f"{rules.vx_tolerance_m_s:g} m/s."
        )
    if contents.burns_within(fix.epoch, math.inf):
        warnings.append(
            "The maneuvers in the --from file were not applied; give a state from after them."
        )
    coast_days = state.epoch.seconds_since(fix.epoch) / DAY_S
    if coast_days > _JUST_MISSED_PERIODS * period_days:
        warnings.append(
            "The state is just past the point of the orbit at which burns are made, so the next "
            f"burn is {coast_days:.1f} days away; --now may cost less."
        )
    if plan.horizon[0] < rules.horizon_perilunes:
        warnings.append(
            f"Targeting converged only {plan.horizon[0]} perilune(s) ahead, instead of "
            f"{rules.horizon_perilunes}; compare with --now and with another --controller before "
            "you use this burn."
        )
    export: Exporter = partial(
        write_state,
        state,
        name=contents.identity.name,
        object_id=contents.object_id,
        covariance=_covariance_at_burn(contents, fix, state, model, warnings),
        burns=burns,
        mass_kg=contents.mass_at(fix.epoch),
        cr_area_mass_m2_kg=model.cr_area_mass_m2_kg,
        model=model,
    )
    return Result(
        "burn",
        settings,
        summary,
        columns,
        exports={"maneuver.opm": export},
        data_used=used,
        warnings=tuple(warnings),
    )


def _covariance_at_burn(
    contents: Contents, fix: State, state: State, model: EphemerisModel, warnings: list[str]
) -> Floats | None:
    """The file's covariance propagated to the burn, so that the OPM can be screened for conjunctions.

    The covariance, (6, 6) in km and km/s, grows by the default disturbances. The result is None if the
    file has no usable covariance, and a warning is appended if the file has one that cannot be used.
    """
    coast = Prediction.propagated("", fix, state.epoch.tdb_s + 1.0, model, ())
    try:
        known = covariances_of(contents, coast.trajectory, "the state", [])
    except InputError as error:
        warnings.append(f"The file maneuver.opm has no covariance, since {error}.")
        return None
    if not known and has_covariance(contents):
        warnings.append(
            "The --from file has no covariance between the state's epoch and the burn, "
            "so maneuver.opm has none."
        )
    uncertain = replace(coast, covariances=known, errors=ErrorModel())
    return uncertain.covariance_at(state.epoch.tdb_s).matrix if known else None


def _phase_targets(
    settings: BurnSettings, baseline: Baseline, lookahead: int
) -> tuple[Targets, range, list[str]]:
    """The targets at the planned phase, the revolutions whose burns damp, and any warnings."""
    if not settings.phase_plan:
        return Targets.of(baseline, settings.shift_hours * HOUR_S), range(0), []
    run, plan_settings = read_one_run(
        settings.phase_plan, "rephase", RephaseSettings, "--phase-plan"
    )
    plan_baseline = run.data_used["baseline"]
    if plan_baseline != data_used(baseline.model, baseline)["baseline"]:
        raise InputError(
            f"the rephase run of --phase-plan used another baseline ({plan_baseline}); give that "
            "one as --baseline"
        )
    plan_settings = starting_at(
        plan_settings, run.summary.get("start_rev", plan_settings.start_rev)
    )
    plan = PhasePlan.of(plan_settings)
    notes = [
        f"The rephase run of --phase-plan had a warning: {warning}" for warning in run.warnings[:1]
    ]
    return plan.targets_on(baseline, plan_settings, lookahead), plan.damped, notes


def _perilune_errors(path: Trajectory, targets: Targets, number: int) -> dict[str, float]:
    """A path's errors in rotating vx, time and rotating y at a perilune; NaN if it is not reached."""
    perilunes = path.perilunes
    target_time = targets.tdb_s[number]
    window_s = _TIME_WINDOW_PERIODS * (target_time - targets.tdb_s[number - 1])
    on_time = np.abs(perilunes.tdb_s - target_time) < window_s
    time = perilunes.tdb_s[on_time & (perilunes.radius_km < NEAR_MOON_KM)][:1]
    if targets._baseline and not targets._baseline.is_nrho and target_time < path.stop.tdb_s:
        # On such an orbit, the passage of a reference point stands for the perilune.
        passage = (
            target_time + targets._lag_s(np.array([target_time]), path.states([target_time]))[0]
        )
        time = passage[(path.start.tdb_s <= passage) & (passage <= path.stop.tdb_s)]
    if not time.size:
        return dict.fromkeys(("vx_m_s", "delay_min", "y_km"), np.nan)
    errors = path.states(time, frame="earth-moon-rotating") - targets.rotating_states[number]
    return {
        "vx_m_s": errors[0, 3] * 1e3,
        "delay_min": (time[0] - target_time) / 60.0,
        "y_km": errors[0, 1],
    }


def _at_next_opportunity(
    state: State,
    anomalies_deg: list[float],
    model: EphemerisModel,
    baseline: Baseline,
    targets: Targets,
) -> State:
    """The state after a coast to the next burn anomaly, or the same state if it is at one."""
    if baseline.is_nrho:
        anomaly_deg = true_anomaly_deg(state.vector, GM_MOON_KM3_S2)
        if np.abs(anomaly_deg - np.array(anomalies_deg)).min() <= _SAME_ANOMALY_DEG:
            return state
        events = [TrueAnomaly(degrees, stop_at=1) for degrees in anomalies_deg]
        return _end_of(
            propagate(
                state, _LONGEST_COAST_PERIODS * baseline.periods_days.mean(), model, events=events
            )
        )
    revolutions = np.arange(1, len(targets.tdb_s))
    waits = np.ravel([targets._times(at, revolutions) for at in anomalies_deg]) - state.epoch.tdb_s
    wait_s = waits[waits > -_SAME_TIME_S].min(initial=np.inf)
    if not _SAME_TIME_S < wait_s < np.diff(targets.tdb_s).max():
        return state
    return _end_of(propagate(state, wait_s / DAY_S, model))


def _end_of(coast: Trajectory) -> State:
    """The last state of a coast to the burn. `InputError` is raised if the coast has an impact."""
    if impact := first_impact(coast):
        raise InputError(
            f"the spacecraft would {impact.description}, before its next burn opportunity; "
            "check the state, or give --now to burn at once"
        )
    return coast.state_at(coast.stop)
