"""The next maintenance burn, from a real navigation state."""

from functools import partial

import numpy as np

from perilune.arrays import norm
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, HOUR_S
from perilune.environment.elements import true_anomaly_deg
from perilune.errors import InputError
from perilune.formats.files import open_source, state_of
from perilune.formats.opm_writer import write_state
from perilune.operations.burns import to_vnb
from perilune.operations.control import BurnRequest, Targets
from perilune.operations.controllers import named_controller
from perilune.operations.mission import LOST_BEYOND_PERIODS
from perilune.operations.settings import ControlRules
from perilune.orbits.baseline import NEAR_MOON_KM, Baseline
from perilune.orbits.eclipses import find_eclipses
from perilune.propagation.events import TrueAnomaly
from perilune.propagation.single import Burn, propagate
from perilune.runs.result import Progress, Result
from perilune.studies import tables
from perilune.studies.reference import chosen_baseline, data_used, force_model
from perilune.studies.settings.maintenance import BurnSettings


def burn(
    settings: BurnSettings,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Coast to the next burn anomaly, unless `now`, and ask the controller. The forces are the baseline's."""
    baseline, rules = chosen_baseline(settings, baseline), settings.part(ControlRules)
    model = force_model(settings, baseline.model)
    controller = named_controller(rules)
    due = baseline.perilunes.tdb_s
    baseline.require_revolutions(rules.horizon_perilunes, "targeting")
    contents = open_source(settings.from_file).resolve(model.ephemeris)
    period_days = baseline.periods_days.mean()
    state = state_of(contents, settings.epoch).to(
        center="moon", frame="j2000", ephemeris=model.ephemeris
    )
    if (
        not settings.now
        and abs(true_anomaly_deg(state.vector, GM_MOON_KM3_S2) - rules.burn_at_deg) > 1e-3
    ):
        coast = propagate(
            state, 1.2 * period_days, model, events=[TrueAnomaly(rules.burn_at_deg, stop_at=1)]
        )
        state = coast.state_at(coast.stop)
    time, passes = state.epoch.tdb_s, propagate(state, 1.2 * period_days, model).perilunes
    passes_tdb_s = passes.tdb_s[passes.radius_km < NEAR_MOON_KM]
    number = int(np.argmin(np.abs(due - passes_tdb_s[0]))) if passes_tdb_s.size else 0
    if (
        not number
        or abs(late_s := passes_tdb_s[0] - due[number]) > LOST_BEYOND_PERIODS * period_days * DAY_S
    ):
        raise InputError(
            f"the state at {state.epoch} is not on the baseline, whose perilunes it misses; "
            "check its epoch and centre, or name its --baseline"
        )
    baseline.require_revolutions(number + controller.lookahead, "targeting from this epoch")

    no = np.zeros(1, dtype=bool)
    plan = controller.plan(
        BurnRequest(
            number,
            np.zeros(1, dtype=int),
            np.array([time]),
            state.vector[None],
            model,
            Targets.of(baseline),
            no,
            no,
        )
    )
    made = norm(plan.dv_km_s[0]) > rules.min_burn_cm_s * 1e-5
    x, y, z = dv_m_s = np.where(made, plan.dv_km_s[0] * 1e3, 0.0)
    burns = [Burn(state.epoch, (x, y, z))] * bool(made)
    summary = {
        "controller": rules.controller,
        "burn_needed": made,
        "burn_epoch": str(state.epoch),
        "ta_deg": true_anomaly_deg(state.vector, GM_MOON_KM3_S2),
        "dv_m_s": norm(dv_m_s),
        "dv_j2000_m_s": dv_m_s,
        "dv_vnb_m_s": to_vnb(model, np.array(time), state.vector, dv_m_s),
        "next_perilune": number,
        "perilune_delay_h": late_s / HOUR_S,
        "converged": plan.converged[0],
        "horizon_perilunes": plan.horizon[0],
    }
    days = (due[number + controller.lookahead] - time) / DAY_S + 0.25 * period_days
    path = propagate(state, days, model, burns=burns)
    columns = tables.trajectory_tables(path, find_eclipses(path))
    exports = {"maneuver.opm": partial(write_state, state, burns=burns, mass_kg=contents.mass_kg)}
    warnings = ("The file's own maneuvers were not made; give a state from after them.",) * bool(
        contents.burns
    )
    failure = (
        None
        if plan.converged[0]
        else "targeting did not converge; do not fly this, but check the state or lower --horizon-perilunes"
    )
    return Result(
        "burn",
        settings,
        summary,
        columns,
        exports,
        data_used(model, baseline),
        warnings,
        failure=failure,
    )
