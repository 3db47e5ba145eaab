"""Fly one state, and say where it goes."""

from perilune.arrays import norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.state import State
from perilune.formats.files import open_source, state_of
from perilune.formats.source import Contents
from perilune.orbits.eclipses import find_eclipses
from perilune.propagation.single import propagate
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Progress, Result
from perilune.studies.common import tables
from perilune.studies.common.reference import data_used, default_baseline, force_model
from perilune.studies.trajectories.settings import PropagateSettings


def run_propagation(
    settings: PropagateSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    contents = _start(settings, force_model(settings))
    model = force_model(settings, contents.model)
    start = state_of(contents, settings.epoch)
    burns = contents.burns_within(start.epoch, settings.days)
    path = propagate(start, settings.days, model, burns=burns, tolerance=settings.tolerance)

    center = settings.center or ("earth" if start.center == "earth" else "moon")
    final = path.state_at(path.stop if settings.days > 0 else path.start, center, settings.frame)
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
        "burns": len(path.segments) - 1 + sum(burn.epoch == start.epoch for burn in burns),
        "perilunes": len(path.perilunes),
        **tables.eclipse_summary(eclipses),
        **_against_file(path, contents.trajectory if settings.from_file else None, final),
    }
    warnings = []
    if path.status != Status.COMPLETED:
        warnings.append(f"The trajectory {path.status.message} at {final.epoch}, and ends there.")
    if skipped := len(contents.burns) - len(burns):
        warnings.append(
            f"{skipped} maneuver(s) of the file lie outside the flight and were not made."
        )
    columns = tables.trajectory_tables(path, eclipses)
    exports = tables.trajectory_exports("trajectory", lambda: path, center, "SPACECRAFT")
    return Result(
        "propagate", settings, summary, columns, exports, data_used(model), tuple(warnings)
    )


def _start(settings: PropagateSettings, model: EphemerisModel) -> Contents:
    if settings.from_file:
        return open_source(settings.from_file, settings.body).resolve(model.ephemeris)
    if settings.state and settings.epoch:
        return Contents(
            State(settings.epoch, settings.state, settings.center or "moon", settings.frame)
        )
    path = default_baseline().trajectory
    return Contents(path.state_at(path.start), path)


def _against_file(flown: Trajectory, filed: Trajectory | None, final: State) -> dict[str, float]:
    if (
        filed is None
        or not filed.start.tdb_s - 1e-3 <= final.epoch.tdb_s <= filed.stop.tdb_s + 1e-3
    ):
        return {}
    apart = flown.states(final.epoch.tdb_s) - filed.states(final.epoch.tdb_s)
    return {"distance_from_file_km": float(norm(apart[:3]))}
