"""Reads the user's own spacecraft from a file, predicts it, and finds its phase on the baseline.

The baseline is the reference trajectory, whose perilunes are numbered from 0. A spacecraft's phase is how
much later than the baseline it passes perilune. A `Mission` defines a station-keeping simulation, and its
targets are the perilune times and states that the controller aims for. A `Prediction` is a nominal
trajectory with its burns and its uncertainty.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.identity import Identity
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats.covariance_checks import repaired
from perilune.formats.files import open_source
from perilune.formats.opm_writer import write_state
from perilune.formats.source import Contents, Covariance
from perilune.operations.control import Targets
from perilune.operations.covariance import isotropic
from perilune.operations.prediction import Prediction
from perilune.operations.settings import ErrorModel
from perilune.operations.simulation import LOST_BEYOND_PERIODS, InitialConditions, Mission
from perilune.orbits.baseline import NEAR_MOON_KM, Baseline
from perilune.orbits.impact import propagate_to_impact
from perilune.propagation.single import propagate
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Exporter
from perilune.studies.common.needed_forces import with_needed_forces
from perilune.studies.common.reference import resolve_with_forces
from perilune.studies.common.settings import ForceSettings

# A spacecraft this far from the baseline's perilune times is taken to hold a deliberate phase shift.
# A lower limit would mistake ordinary station-keeping errors for one.
OUT_OF_PHASE_H = 3.0
_ANY_PHASE_PERIODS = 0.51  # just over half a period, so that every phase matches some perilune
_SEARCH_PERIODS = 1.2  # a coast of a little over one period is sure to include a perilune
_MOST_PERILUNES = 3  # a state with more perilunes than this in that coast is in a lower orbit
# On an orbit that is not an NRHO, a state counts as on the baseline if its offset from the baseline is
# below this fraction of its distance from the Moon.
_ON_BASELINE_FRACTION = 0.1
_EPOCH_ROUNDING_S = 1e-3  # allows for the rounding of a covariance's epoch in a file


def open_spacecraft(
    path: Path,
    body: int | None,
    forces: ForceSettings,
    base: EphemerisModel,
    span: tuple[float, float] | None = None,
    raise_degree: bool = False,
) -> tuple[str, Contents, EphemerisModel]:
    """Read a spacecraft's file, and return its name, the file's contents and its force model.

    The model includes the forces that the spacecraft needs over `span`, in TDB seconds, as
    `with_needed_forces` chooses them.
    """
    source = open_source(path, body)
    name = source.description.object or path.name
    contents, model = resolve_with_forces(source, forces, base)
    return name, contents, with_needed_forces(name, contents, model, forces, span, raise_degree)


def predicted(
    name: str, contents: Contents, model: EphemerisModel, stop_tdb_s: float
) -> Prediction:
    """The trajectory in a file, or else its state propagated to `stop_tdb_s` with its maneuvers.

    If the file lists maneuvers after its trajectory ends, the trajectory is extended through them to
    `stop_tdb_s`.
    """
    if (path := contents.trajectory) is None:
        return Prediction.propagated(name, contents.state, stop_tdb_s, model, contents.burns)
    days = (stop_tdb_s - path.stop.tdb_s) / DAY_S
    if days * DAY_S > model.instant and (later := contents.burns_within(path.stop, days)):
        rest = propagate(path.state_at(path.stop), days, model, burns=later)
        path = replace(
            rest, segments=path.segments + rest.segments, _burns=path._burns + rest._burns
        )
    return Prediction.tabulated(name, path, model)


def covariances_of(
    contents: Contents, path: Trajectory, source: str, warnings: list[str]
) -> list[Covariance]:
    """The file's covariances that lie within the span of `path`, repaired where necessary.

    A covariance of all zeros is a placeholder, and is skipped. Any warnings are appended to
    `warnings`, and open with `source`, the name of the file or the object.
    """
    first, last = path.start.tdb_s - _EPOCH_ROUNDING_S, path.stop.tdb_s + _EPOCH_ROUNDING_S
    stated = [known for known in contents.covariances() if known.matrix.any()]
    inside = [known for known in stated if first <= known.epoch.tdb_s <= last]
    if len(inside) < len(stated):
        warnings.append(
            f"{source}: {len(stated) - len(inside)} covariance(s) lie outside the time span of the "
            "trajectory, and are not used."
        )
    notes: list[str] = []
    usable = [
        Covariance(min(max(k.epoch, path.start), path.stop), repaired(k.matrix, source, notes))
        for k in inside
    ]
    warnings += notes[:1]
    return usable


def with_errors(
    prediction: Prediction, contents: Contents, errors: ErrorModel, warnings: list[str]
) -> Prediction:
    """The prediction with the file's covariances, and with the error model that makes them grow.

    If the file has no covariance, --nav-km and --nav-cm-s give one at the start of the prediction.
    """
    path, name = prediction.trajectory, prediction.name
    if not (known := covariances_of(contents, path, name, warnings)):
        known = [Covariance(path.start, isotropic(errors.nav_km, errors.nav_cm_s))]
        warnings.append(
            f"{name} has no covariance, so its 3σ errors are taken to be --nav-km {errors.nav_km:g} and "
            f"--nav-cm-s {errors.nav_cm_s:g} at {path.start}."
        )
    return replace(prediction, covariances=known, errors=errors)


def mission_from(mission: Mission, state: State, true_states: Floats, revolutions: int) -> Mission:
    """The station-keeping simulation, restarted at the epoch of `state` anywhere along the orbit.

    `true_states`, (trials, 6), are the trials' initial states, which are dispersed about `state`.
    They are in Moon-centred J2000, km and km/s.
    """
    baseline = mission.baseline
    first = next_perilune(state, mission.model, baseline, mission.targets.tdb_s)[0]
    purpose = f"simulating {revolutions} revolutions from revolution {first}"
    baseline.require_revolutions(first + revolutions - 1 + mission.controller.lookahead, purpose)
    return replace(
        mission,
        revolutions=range(first, first + revolutions),
        start_tdb_s=state.epoch.tdb_s,
        start=InitialConditions(true_states),
    )


def with_spacecraft_phase(mission: Mission, state: State, warnings: list[str]) -> Mission:
    """The simulation with its targets shifted to the spacecraft's phase, if `OUT_OF_PHASE_H` or more off.

    A study that is not about phasing then does not pay for a return to the baseline's phase.
    """
    baseline = mission.baseline
    _, late_s = next_perilune(
        state, mission.model, baseline, baseline.perilunes.tdb_s, periods=_ANY_PHASE_PERIODS
    )
    if abs(late_s) < OUT_OF_PHASE_H * HOUR_S:
        return mission
    warnings.append(
        f"The spacecraft passes perilune {late_s / HOUR_S:+.3g} h from the baseline's perilune "
        "time. The simulated station-keeping keeps that offset, and does not remove it."
    )
    return replace(mission, targets=Targets.of(baseline, late_s))


def opm_export(prediction: Prediction, contents: Contents | None, identity: Identity) -> Exporter:
    """An exporter of an OPM with the prediction's first state, covariance, burns and stated mass."""
    start = prediction.trajectory.start.tdb_s
    return partial(
        write_state,
        prediction.state_before_burns(start),
        name=identity.name,
        object_id=identity.object_id,
        covariance=prediction.covariance_at(start).matrix,
        burns=prediction.burns,
        mass_kg=contents.mass_at(prediction.trajectory.start) if contents else None,
        cr_area_mass_m2_kg=prediction.model.cr_area_mass_m2_kg,
        model=prediction.model,
    )


def next_perilune(
    state: State,
    model: EphemerisModel,
    baseline: Baseline,
    due_tdb_s: Floats,
    periods: float = LOST_BEYOND_PERIODS,
) -> tuple[int, float]:
    """The number of the spacecraft's next perilune, and its delay in seconds behind the target time.

    `due_tdb_s` are the target perilune times. An `InputError` is raised unless the spacecraft's next
    perilune comes within `periods` orbital periods of one of those times.
    """
    baseline.require_revolutions(1, "placing the spacecraft on it")
    period_days = baseline.periods_days.mean()
    if baseline.is_nrho:
        path, impact = propagate_to_impact(state, _SEARCH_PERIODS * period_days, model)
        times = path.perilunes.tdb_s[path.perilunes.radius_km < NEAR_MOON_KM]
        if impact and not times.size:
            raise InputError(
                f"coasting from {state.epoch}, the spacecraft {impact.description}, so it is not on "
                "the baseline; check its state"
            )
        times = times[:1] if len(times) <= _MOST_PERILUNES else np.empty(0)
    else:
        # Another orbit may be too unstable to coast for a revolution, so the delay is measured now.
        now = np.array([state.epoch.tdb_s])
        vector = state.to(center="moon", frame="j2000").vector
        targets = replace(Targets.of(baseline), tdb_s=due_tdb_s)
        lag_s, offset_km = targets._lag_s(now, vector[None])
        near = offset_km[0] < _ON_BASELINE_FRACTION * norm(vector) and due_tdb_s[0] <= now[0]
        times = due_tdb_s[due_tdb_s > now[0]][: int(near)] + lag_s
    for time in times:
        number = int(np.argmin(np.abs(due_tdb_s - time)))
        if number and abs(time - due_tdb_s[number]) <= periods * period_days * DAY_S:
            return number, time - due_tdb_s[number]
    raise InputError(
        f"the state at {state.epoch} is not on the baseline, since it reaches no perilune near a "
        "time that station-keeping aims for; check its epoch and centre, give the spacecraft's "
        "reference trajectory as --baseline, or give a deliberate offset of its perilune times as "
        "--shift-hours"
    )
