"""The `propagate` command: propagates one state in the ephemeris model, and summarises the result."""

import math

from perilune.arrays import norm
from perilune.dynamics.ephemeris_model import EphemerisModel, SingleCaseModel
from perilune.environment.constants import DAY_S
from perilune.environment.frames import EARTH_FRAMES
from perilune.environment.state import State
from perilune.formats.files import open_source, state_of
from perilune.formats.source import Contents, Stated
from perilune.orbits.eclipses import find_eclipses
from perilune.orbits.impact import first_impact, propagate_to_impact
from perilune.propagation.burn import SAME_EPOCH_S, maneuver_count
from perilune.propagation.impulse import before_impulse
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.ground import impact_terrain
from perilune.studies.common.needed_forces import with_needed_forces
from perilune.studies.common.reference import (
    data_used,
    default_baseline,
    force_model,
    resolve_with_forces,
)
from perilune.studies.common.unused_input import warn_of_covariance
from perilune.studies.trajectories.settings import PropagateSettings

# The final epoch may lie this far outside the file's trajectory and still be compared with it, since
# epochs are printed to the millisecond.
_EPOCH_ROUNDING_S = 1e-3


@study(PropagateSettings)
def run_propagation(
    settings: PropagateSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    """Propagate one state, with any maneuvers that its file lists, to the end of the span or an impact.

    Parameters
    ----------
    settings
        The initial state or its file, the time span, the forces and the terrain.
    workers, progress
        They are not used, but every study accepts them.

    Returns
    -------
    Result
        The summary has `status`, `final_epoch`, `final_state` and the counts of perilunes and eclipses.
        It has `distance_from_file_km` if the input file covers the final epoch. The tables are `path`,
        `perilunes` and `eclipses`.

    Raises
    ------
    InputError
        If the file cannot be read, the state is inside a body, or the ephemeris does not cover the
        span.
    ComputationError
        If the integration fails.
    """
    contents, model = _initial_contents(settings)
    start = state_of(contents, settings.epoch)
    burns = contents.burns_within(start.epoch, settings.days)
    ends = start.epoch.tdb_s, start.epoch.tdb_s + settings.days * DAY_S
    model = with_needed_forces(
        "the trajectory",
        contents.only(start),
        model,
        settings,
        (min(ends), max(ends)),
        raise_degree=True,
    )
    path, impact = propagate_to_impact(
        start,
        settings.days,
        SingleCaseModel.of(model),
        impact_terrain(settings),
        burns=burns,
        tolerance=settings.tolerance,
    )

    about_earth = start.center == "earth" or settings.frame in EARTH_FRAMES
    center = settings.center or ("earth" if about_earth else "moon")
    final = path.state_at(path.stop) if settings.days > 0 else _first_state(path)
    final = final.to(center=center, frame=settings.frame, ephemeris=model.ephemeris)
    eclipses = find_eclipses(path)
    summary = {
        "status": path.status.name.lower(),
        "start_epoch": str(start.epoch),
        "final_epoch": str(final.epoch),
        "days": final.epoch.seconds_since(start.epoch) / DAY_S,
        "center": center,
        "frame": settings.frame,
        "final_state": final.vector,
        "final_distance_km": norm(final.position_km),
        "burns": maneuver_count(path._burns),
        "perilunes": len(path.perilunes),
        **tables.eclipse_summary(eclipses),
        **_distance_from_file(path, contents.trajectory if settings.from_file else None, final),
    }
    mass_kg = contents.mass_at(start.epoch)
    if burns and mass_kg:
        ratio = math.prod(burn.mass_ratio for burn in path._burns)
        summary["final_mass_kg"] = mass_kg * ratio if settings.days > 0 else mass_kg / ratio
        mass_kg = max(
            mass_kg, summary["final_mass_kg"]
        )  # Exports need the mass before the first burn.
    warnings = []
    if impact:
        warnings.append(f"The trajectory {impact.description}, and ends there.")
    from_file = contents.trajectory if settings.from_file and settings.epoch else None
    earlier = first_impact(from_file, impact_terrain(settings)) if from_file else None
    if earlier and earlier.tdb_s < start.epoch.tdb_s:
        warnings.append(
            f"The file's trajectory {earlier.description}, before the --epoch at which this "
            "propagation starts."
        )
    skipped = maneuver_count(contents.burns) - maneuver_count(burns)
    if skipped and not contents.trajectory:
        verb = "applied" if settings.days > 0 else "undone"
        warnings.append(
            f"{skipped} maneuver(s) of the file lie outside the propagated span and were not {verb}."
        )
    warnings += _warnings_of_breaks(contents, path) + _warnings_of_impulses(contents, path)
    if settings.from_file:
        warn_of_covariance(settings.from_file, contents, "only the state is propagated")
    columns = tables.trajectory_tables(path, eclipses)
    endings = tables.WITH_MANEUVERS if path._burns else tables.ENDINGS
    exports = tables.trajectory_exports(
        "trajectory", lambda: path, center, contents.identity, endings, model=model, mass_kg=mass_kg
    )
    return Result(
        "propagate",
        settings,
        summary,
        columns=columns,
        exports=exports,
        data_used=data_used(model),
        warnings=tuple(warnings),
    )


def _initial_contents(settings: PropagateSettings) -> tuple[Contents, EphemerisModel]:
    """The input file's contents, and the force model.

    Without a file, the contents are the state in the settings or, by default, the Gateway's halo orbit.
    """
    if settings.from_file:
        source = open_source(settings.from_file, settings.body, Stated(*settings.of_table))
        return resolve_with_forces(source, settings, EphemerisModel())
    if settings.state and settings.epoch:
        center = settings.center or ("earth" if settings.frame in EARTH_FRAMES else "moon")
        state = State(settings.epoch, settings.state, center, settings.frame)
        return Contents(state), force_model(settings)
    path = default_baseline().trajectory
    return Contents(path.state_at(path.start), path), force_model(settings)


def _first_state(path: Trajectory) -> State:
    """The final state of a backward propagation, which is the trajectory's earliest.

    It is taken before any impulse at that epoch, so that the same burns lead forwards from it again.
    """
    vector = path.states(path.start.tdb_s)
    for burn in reversed(path._burns):
        if not burn.duration_s and abs(burn.epoch.seconds_since(path.start)) < SAME_EPOCH_S:
            vector = before_impulse(burn, vector, path.ephemeris)
    return State(path.start, vector)


def _warnings_of_breaks(contents: Contents, propagated: Trajectory) -> list[str]:
    """A warning if the file's rows show burns or position jumps that the propagation did not apply."""
    start, stop = propagated.start.tdb_s, propagated.stop.tdb_s
    unstated = contents.breaks_beyond(contents.burns)
    in_span = [each for each in unstated if each.stop_tdb_s > start and each.start_tdb_s < stop]
    if not in_span:
        return []
    return [
        f"The file shows {len(in_span)} unmarked burn(s) or position jump(s) in this span, of up to "
        f"{max(each.dv_m_s for each in in_span):.3g} m/s and "
        f"{max(each.jump_km for each in in_span):.3g} km. The propagation does not apply them; "
        "'perilune inspect' lists them."
    ]


def _warnings_of_impulses(contents: Contents, propagated: Trajectory) -> list[str]:
    """A warning if the file's velocity jumps between segments without a listed maneuver.

    A jump at the very start does not count, since the initial state already includes it.
    """
    start, stop = propagated.start.tdb_s + SAME_EPOCH_S, propagated.stop.tdb_s + SAME_EPOCH_S
    in_span = [jump for jump in contents.unlisted_impulses() if start < jump.epoch.tdb_s <= stop]
    if not in_span:
        return []
    return [
        f"The file's velocity jumps {len(in_span)} time(s) in this span, by up to "
        f"{max(math.hypot(*jump.dv_m_s) for jump in in_span):.3g} m/s. The propagation does not apply "
        "these impulses; to apply them, convert the file to an .ocm and propagate from that."
    ]


def _distance_from_file(
    propagated: Trajectory, from_file: Trajectory | None, final: State
) -> dict[str, float]:
    """The summary's comparison with the input file, if that file covers the final epoch."""
    if from_file is None:
        return {}
    time = final.epoch.tdb_s
    first, last = from_file.start.tdb_s, from_file.stop.tdb_s
    if not first - _EPOCH_ROUNDING_S <= time <= last + _EPOCH_ROUNDING_S:
        return {}
    difference = propagated.states(time) - from_file.states(time)
    return {"distance_from_file_km": float(norm(difference[:3]))}
