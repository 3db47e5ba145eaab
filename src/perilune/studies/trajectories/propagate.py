"""Fly one state, and say where it goes."""

import math

from perilune.arrays import norm
from perilune.dynamics.ephemeris_model import EphemerisModel, LoneModel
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
from perilune.studies.common.left_out import warn_of_covariance
from perilune.studies.common.premises import with_needed_forces
from perilune.studies.common.reference import (
    data_used,
    default_baseline,
    force_model,
    resolve_with_forces,
)
from perilune.studies.trajectories.settings import PropagateSettings


@study(PropagateSettings)
def run_propagation(
    settings: PropagateSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    contents, model = _start(settings)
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
        LoneModel.of(model),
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
        **_against_file(path, contents.trajectory if settings.from_file else None, final),
    }
    mass_kg = contents.mass_at(start.epoch)
    if burns and mass_kg:
        ratio = math.prod(burn.mass_ratio for burn in path._burns)
        summary["final_mass_kg"] = mass_kg * ratio if settings.days > 0 else mass_kg / ratio
        mass_kg = max(mass_kg, summary["final_mass_kg"])  # before the first burn
    warnings = []
    if impact:
        warnings.append(f"The trajectory {impact.description}, and ends there.")
    filed = contents.trajectory if settings.from_file and settings.epoch else None
    earlier = first_impact(filed, impact_terrain(settings)) if filed else None
    if earlier and earlier.tdb_s < start.epoch.tdb_s:
        warnings.append(f"The file's trajectory {earlier.description}, before this start.")
    skipped = maneuver_count(contents.burns) - maneuver_count(burns)
    if skipped and not contents.trajectory:
        verb = "made" if settings.days > 0 else "undone"
        warnings.append(
            f"{skipped} maneuver(s) of the file lie outside the flight and were not {verb}."
        )
    warnings += _missed_breaks(contents, path) + _missed_impulses(contents, path)
    if settings.from_file:
        warn_of_covariance(settings.from_file, contents, "only the state is propagated")
    columns = tables.trajectory_tables(path, eclipses)
    endings = tables.WITH_MANEUVERS if path._burns else tables.ENDINGS
    exports = tables.trajectory_exports(
        "trajectory", lambda: path, center, contents.identity, endings, model=model, mass_kg=mass_kg
    )
    return Result(
        "propagate", settings, summary, columns, exports, data_used(model), tuple(warnings)
    )


def _start(settings: PropagateSettings) -> tuple[Contents, EphemerisModel]:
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
    """The state before any impulse at the start, from which the same burns lead forwards again."""
    vector = path.states(path.start.tdb_s)
    for burn in reversed(path._burns):
        if not burn.duration_s and abs(burn.epoch.seconds_since(path.start)) < SAME_EPOCH_S:
            vector = before_impulse(burn, vector, path.ephemeris)
    return State(path.start, vector)


def _missed_breaks(contents: Contents, flown: Trajectory) -> list[str]:
    start, stop = flown.start.tdb_s, flown.stop.tdb_s
    unstated = contents.breaks_beyond(contents.burns)
    met = [each for each in unstated if each.stop_tdb_s > start and each.start_tdb_s < stop]
    if not met:
        return []
    return [
        f"The file has {len(met)} burn(s) or update(s) during this flight, of up to "
        f"{max(each.dv_m_s for each in met):.3g} m/s and {max(each.jump_km for each in met):.3g} km, "
        "which a coast does not make; 'perilune inspect' lists them."
    ]


def _missed_impulses(contents: Contents, flown: Trajectory) -> list[str]:
    """A state at an impulse's epoch already holds it."""
    start, stop = flown.start.tdb_s + SAME_EPOCH_S, flown.stop.tdb_s + SAME_EPOCH_S
    met = [jump for jump in contents.unlisted_impulses() if start < jump.epoch.tdb_s <= stop]
    if not met:
        return []
    return [
        f"The file's velocity jumps {len(met)} time(s) in this span, by up to "
        f"{max(math.hypot(*jump.dv_m_s) for jump in met):.3g} m/s, and a coast does not follow that; "
        "to make those impulses, convert the file to an .ocm and propagate from that."
    ]


def _against_file(flown: Trajectory, filed: Trajectory | None, final: State) -> dict[str, float]:
    if (
        filed is None
        or not filed.start.tdb_s - 1e-3 <= final.epoch.tdb_s <= filed.stop.tdb_s + 1e-3
    ):
        return {}
    apart = flown.states(final.epoch.tdb_s) - filed.states(final.epoch.tdb_s)
    return {"distance_from_file_km": float(norm(apart[:3]))}
