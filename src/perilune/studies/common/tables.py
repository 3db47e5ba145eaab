"""Tables and exports that describe a trajectory, for every study that has one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from perilune.arrays import norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, MOON_RADIUS_KM
from perilune.environment.epoch import epoch_labels
from perilune.environment.frames import Center
from perilune.environment.identity import UNNAMED, Identity
from perilune.environment.output_scale import output_scale
from perilune.formats.interpolation import HERMITE
from perilune.formats.samples import Samples
from perilune.formats.sampling import Layout
from perilune.formats.source import Covariance
from perilune.formats.writing import format_of, tabulate
from perilune.operations.burns import to_vnb, with_impulse
from perilune.orbits.eclipses import Eclipse
from perilune.propagation.trajectory import Passages, Trajectory
from perilune.propagation.trajectory_burns import restated_about
from perilune.runs.result import Columns, Exporter, axis_columns, table
from perilune.runs.statistics import spread
from perilune.targeting.problem import TargetingProblem
from perilune.targeting.solution import Solution

_MOST_POINTS = 12_000  # bounds the size of a path's table, and so of the report that draws it
# A path with fewer integrator steps than this would look angular, so each step is subdivided.
_FEW_POINTS = _MOST_POINTS // 8
_POINTS_PER_SUBDIVIDED_STEP = 4

ENDINGS = ("oem", "bsp", "csv")  # the file extensions under which a trajectory is exported
WITH_MANEUVERS = (*ENDINGS, "ocm")  # an OCM also lists the maneuvers


def trajectory_tables(trajectory: Trajectory, eclipses: Sequence[Eclipse]) -> dict[str, Columns]:
    return {
        "path": path_table(trajectory),
        "perilunes": perilune_table(trajectory.perilunes),
        "eclipses": eclipse_table(eclipses),
    }


def path_table(
    trajectory: Trajectory, stop_tdb_s: float = np.inf, start_tdb_s: float = -np.inf
) -> Columns:
    """Positions in the Moon-centred Earth-Moon rotating frame, for drawing.

    The table covers the time from `start_tdb_s` to `stop_tdb_s`, but ends after `_MOST_POINTS` rows. Its
    `days` count from its first row.
    """
    times = trajectory.times()
    times = times[(times >= start_tdb_s) & (times <= stop_tdb_s)]
    if len(times) < _FEW_POINTS:
        times = trajectory.times(_POINTS_PER_SUBDIVIDED_STEP)
    times = times[(times >= start_tdb_s) & (times <= stop_tdb_s)][:_MOST_POINTS]
    positions = trajectory.states(times, frame="earth-moon-rotating")[:, :3]
    return table(days=(times - times[0]) / DAY_S, **axis_columns(positions, "_km"))


def perilune_table(perilunes: Passages) -> Columns:
    times = perilunes.tdb_s
    return table(
        perilune=np.arange(len(times)),
        epoch=np.array(epoch_labels(times), dtype=str),
        tdb_s=times,
        radius_km=perilunes.radius_km,
        days_since_last=np.diff(times, prepend=np.nan) / DAY_S,
    )


def perilune_summary(perilunes: Passages) -> dict[str, Any]:
    return {
        "perilune_radius_km": spread(perilunes.radius_km),
        "period_days": spread(np.diff(perilunes.tdb_s) / DAY_S),
    }


def eclipse_table(eclipses: Sequence[Eclipse]) -> Columns:
    entries = np.array([eclipse.entry.tdb_s for eclipse in eclipses])
    exits = np.array([eclipse.exit.tdb_s for eclipse in eclipses])
    return table(
        body=np.array([eclipse.body for eclipse in eclipses], dtype=str),
        shade=np.array([eclipse.shade for eclipse in eclipses], dtype=str),
        entry=np.array(epoch_labels(entries), dtype=str),
        exit=np.array(epoch_labels(exits), dtype=str),
        entry_tdb_s=entries,
        duration_min=(exits - entries) / 60.0,
    )


def eclipse_summary(eclipses: Sequence[Eclipse]) -> dict[str, Any]:
    """The number of eclipses by each body, and the longest, from penumbra entry to penumbra exit."""
    summary: dict[str, Any] = {}
    for body in ("earth", "moon"):
        minutes = [e.duration_min for e in eclipses if e.body == body and e.shade == "penumbra"]
        summary[f"{body}_eclipses"] = len(minutes)
        summary[f"longest_{body}_eclipse_min"] = max(minutes, default=0.0)
    return summary


def trajectory_exports(
    stem: str,
    trajectory: Callable[[], Trajectory],
    center: Center = "moon",
    name: Identity | str = UNNAMED,
    endings: Sequence[str] = ENDINGS,
    *,
    model: EphemerisModel | None = None,
    mass_kg: float | None = None,
    covariances: Sequence[Covariance] = (),
) -> dict[str, Exporter]:
    """Exporters of a trajectory in J2000 about `center`, by file name.

    An exporter is a function that writes one file, given its path. The names are `stem` with each of
    the `endings`.

    Each file records the force model `model`. `trajectory` is called only if a file is written.
    An OCM also holds the trajectory's burns, `mass_kg` before the first of them, and `covariances`.
    """
    trajectory = cache(trajectory)
    identity = Identity(name) if isinstance(name, str) else name

    @cache
    def samples(time_scale: str) -> Samples:
        layout = Layout(center, "j2000", HERMITE, time_scale)
        rows = tabulate(trajectory(), layout, f"{stem}.{endings[0]}")
        return replace(rows, name=identity.name, object_id=identity.object_id, model=model)

    def export(path: Path) -> None:
        rows = samples(output_scale())
        if path.suffix == ".ocm":
            burns = restated_about(center, trajectory()._burns, trajectory())
            rows = replace(rows, burns=burns, mass_kg=mass_kg, covariances=covariances)
        format_of(path, identity.naif_id).write(rows, path)

    return {f"{stem}.{ending}": export for ending in endings}


def burn_records(problem: TargetingProblem, solution: Solution) -> list[dict[str, Any]]:
    """The summary's record of each burn of a targeted trajectory.

    The VNB components are on rotating-frame axes: V is along the velocity relative to the Earth-Moon
    rotating frame, and N along the Moon-centred position crossed with that velocity.
    """
    records = []
    nodes = {state.epoch: i for i, state in enumerate(solution.states)}
    for burn in solution.burns:
        dv, times = np.array([burn.dv_m_s]), np.array([burn.epoch.tdb_s])
        before = with_impulse(solution.states[nodes[burn.epoch]].vector, -dv / 1e3)
        records.append(
            {
                "name": problem.name_of(nodes[burn.epoch]),
                "epoch": str(burn.epoch),
                "dv_m_s": norm(dv[0]),
                "dv_rotating_vnb_m_s": to_vnb(problem.model, times, before, dv)[0],
                "moon_altitude_km": norm(before[0, :3]) - MOON_RADIUS_KM,
            }
        )
    return records
