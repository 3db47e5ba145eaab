"""How near a vehicle comes to its target, as planned and if a burn is missed."""

from typing import Any

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.operations.burns import kicked
from perilune.orbits.impact import propagate_to_impact
from perilune.propagation.batch import propagate_batch
from perilune.propagation.roots import rising_zeros
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Columns, stack_tables, table
from perilune.targeting.solution import Solution


def ranges(path: Trajectory, target: Trajectory) -> tuple[Floats, Floats]:
    """Times and distances, with every closest approach and both ends of the span that they share."""

    def receding(times: Floats) -> Floats:
        apart = path.states(times) - target.states(times)
        return dot(apart[..., :3], apart[..., 3:])

    first, last = max(path.start, target.start).tdb_s, min(path.stop, target.stop).tdb_s
    times = np.unique(np.clip(np.append(path.times(2), target.times(2)), first, last))
    times = np.union1d(times, rising_zeros(receding, times))
    return times, norm((path.states(times) - target.states(times))[:, :3])


def _drift(start: State, days: float, model: EphemerisModel) -> Trajectory:
    """The coast as far as its first impact, on the terrain or the Earth."""
    try:
        return propagate_to_impact(start, days, model)[0]
    except InputError:  # a failed attempt may burn under the ground
        instant = propagate_batch(
            model, start.vector, 1.0, start_times=start.epoch.tdb_s, dense=True, impacts=False
        )
        return Trajectory((instant.arc(0),), model.ephemeris, Status.MOON_IMPACT)


def drifts(
    flight: Solution, names: list[str], target: Trajectory, model: EphemerisModel, stop_tdb_s: float
) -> tuple[list[dict[str, Any]], Columns]:
    """With no burn made from each one on, and last with all of them made: records, and the ranges."""
    path, records, histories = flight.trajectory, [], []
    starts = [
        State(burn.epoch, kicked(path.states(burn.epoch.tdb_s), -np.array(burn.dv_m_s) / 1e3))
        for burn in flight.burns
    ]
    for name, start in zip([*names, "none"], [*starts, flight.states[-1]], strict=True):
        drift = _drift(start, max(stop_tdb_s - start.epoch.tdb_s, 1.0) / DAY_S, model)
        times, km = ranges(drift, target)
        records.append(
            {
                "missed": name,
                "min_range_km": km.min(),
                "epoch": str(Epoch(times[km.argmin()])),
                "impact": drift.status != Status.COMPLETED,
            }
        )
        histories.append(table(missed=name, days=(times - path.start.tdb_s) / DAY_S, range_km=km))
    times, km = ranges(path._within(path.start.tdb_s, flight.states[-1].epoch.tdb_s), target)
    planned = table(missed="planned", days=(times - path.start.tdb_s) / DAY_S, range_km=km)
    return records, stack_tables([planned, *histories])
