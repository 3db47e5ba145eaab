"""The user's own spacecraft or object, from its file, and its place on the baseline."""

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
from perilune.operations.flight_loop import LOST_BEYOND_PERIODS, Mission, Start
from perilune.operations.prediction import Prediction
from perilune.operations.settings import ErrorModel
from perilune.orbits.baseline import NEAR_MOON_KM, Baseline
from perilune.orbits.impact import propagate_to_impact
from perilune.propagation.single import propagate
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Exporter
from perilune.studies.common.premises import with_needed_forces
from perilune.studies.common.reference import resolve_with_forces
from perilune.studies.common.settings import ForceSettings

OUT_OF_PHASE_H = 3.0
_MOST_PERILUNES = 3  # in a little over one period; a state that has more is in a lower orbit


def open_spacecraft(
    path: Path,
    body: int | None,
    forces: ForceSettings,
    base: EphemerisModel,
    span: tuple[float, float] | None = None,
    raise_degree: bool = False,
) -> tuple[str, Contents, EphemerisModel]:
    """Its name, its file's contents, and its forces, with those that it needs over `span`.

    See `with_needed_forces`.
    """
    source = open_source(path, body)
    name = source.description.object or path.name
    contents, model = resolve_with_forces(source, forces, base)
    return name, contents, with_needed_forces(name, contents, model, forces, span, raise_degree)


def predicted(
    name: str, contents: Contents, model: EphemerisModel, stop_tdb_s: float
) -> Prediction:
    """The file's own path, or else its state flown until then, with its maneuvers.

    A path that ends before some of the file's maneuvers is propagated on through them, until then.
    """
    if (path := contents.trajectory) is None:
        return Prediction.flown(name, contents.state, stop_tdb_s, model, contents.burns)
    days = (stop_tdb_s - path.stop.tdb_s) / DAY_S
    if days * DAY_S > model.instant and (later := contents.burns_within(path.stop, days)):
        rest = propagate(path.state_at(path.stop), days, model, burns=later)
        path = replace(
            rest, segments=path.segments + rest.segments, _burns=path._burns + rest._burns
        )
    return Prediction.tabulated(name, path, model)


def covariances_of(
    contents: Contents, path: Trajectory, place: str, warnings: list[str]
) -> list[Covariance]:
    """Those that can be carried along the path. One of all zeros stands for none."""
    first, last = path.start.tdb_s, path.stop.tdb_s
    stated = [known for known in contents.covariances() if known.matrix.any()]
    inside = [known for known in stated if first - 1e-3 <= known.epoch.tdb_s <= last + 1e-3]
    if len(inside) < len(stated):
        warnings.append(
            f"{place}: {len(stated) - len(inside)} covariance(s) lie outside its states."
        )
    notes: list[str] = []
    mended = [
        Covariance(min(max(k.epoch, path.start), path.stop), repaired(k.matrix, place, notes))
        for k in inside
    ]
    warnings += notes[:1]
    return mended


def with_errors(
    prediction: Prediction, contents: Contents, errors: ErrorModel, warnings: list[str]
) -> Prediction:
    """The spacecraft's covariances, or else the flags' at its start, and the disturbances."""
    path, name = prediction.trajectory, prediction.name
    if not (known := covariances_of(contents, path, name, warnings)):
        known = [Covariance(path.start, isotropic(errors.nav_km, errors.nav_cm_s))]
        warnings.append(
            f"{name} has no covariance, so its errors are --nav-km {errors.nav_km:g} and "
            f"--nav-cm-s {errors.nav_cm_s:g} at {path.start}."
        )
    return replace(prediction, covariances=known, errors=errors)


def mission_from(mission: Mission, state: State, true_states: Floats, revolutions: int) -> Mission:
    """The same flight for trials that start about this state, wherever it is on the orbit."""
    baseline = mission.baseline
    first = next_perilune(state, mission.model, baseline, mission.targets.tdb_s)[0]
    purpose = f"flying {revolutions} from revolution {first}"
    baseline.require_revolutions(first + revolutions - 1 + mission.controller.lookahead, purpose)
    flown = range(first, first + revolutions)
    return replace(
        mission, revolutions=flown, start_tdb_s=state.epoch.tdb_s, start=Start(true_states)
    )


def in_its_own_phase(mission: Mission, state: State, warnings: list[str]) -> Mission:
    """For a study that is not about the phase: a spacecraft that is hours from the baseline stays so."""
    baseline = mission.baseline
    late_s = next_perilune(state, mission.model, baseline, baseline.perilunes.tdb_s, 0.51)[1]
    if abs(late_s) < OUT_OF_PHASE_H * HOUR_S:
        return mission
    warnings.append(
        f"The spacecraft passes perilune {late_s / HOUR_S:+.3g} h from the baseline, and is taken to "
        "hold that shift."
    )
    return replace(mission, targets=Targets.of(baseline, late_s))


def opm_export(prediction: Prediction, contents: Contents | None, identity: Identity) -> Exporter:
    """Its first state with its covariance and its burns, and the mass that its own file states."""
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
    """Its number among the target times, and how many seconds late the state reaches it."""
    baseline.require_revolutions(1, "placing the spacecraft on it")
    period_days = baseline.periods_days.mean()
    if baseline.is_nrho:
        path, impact = propagate_to_impact(state, 1.2 * period_days, model)
        times = path.perilunes.tdb_s[path.perilunes.radius_km < NEAR_MOON_KM]
        if impact and not times.size:
            raise InputError(
                f"coasting from {state.epoch}, the spacecraft {impact.description}, so it is not on "
                "the baseline; check its state"
            )
        times = times[:1] if len(times) <= _MOST_PERILUNES else np.empty(0)
    else:  # it may not stay for a whole revolution, so it is judged where it is
        now, vector = np.array([state.epoch.tdb_s]), state.to(center="moon", frame="j2000").vector
        targets = replace(Targets.of(baseline), tdb_s=due_tdb_s)
        lag_s, astray_km = targets._lag_s(now, vector[None])
        near = astray_km[0] < 0.1 * norm(vector) and due_tdb_s[0] <= now[0]
        times = due_tdb_s[due_tdb_s > now[0]][: int(near)] + lag_s
    for time in times:
        number = int(np.argmin(np.abs(due_tdb_s - time)))
        if number and abs(time - due_tdb_s[number]) <= periods * period_days * DAY_S:
            return number, time - due_tdb_s[number]
    raise InputError(
        f"the state at {state.epoch} is not on the baseline, whose perilunes it misses; "
        "check its epoch and centre, name its --baseline, or give the --shift-hours that it holds"
    )
