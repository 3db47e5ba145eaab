"""The passive safety of a rendezvous: the range to the target, as planned and after a missed burn.

The target is the spacecraft that is met. A drift is the coast that follows if the vehicle makes no more
burns.
"""

from typing import Any

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.operations.burns import with_impulse
from perilune.orbits.impact import propagate_to_impact
from perilune.propagation.batch import propagate_batch
from perilune.propagation.roots import rising_zeros
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Columns, stack_tables, table
from perilune.targeting.solution import Solution


def _range_history(path: Trajectory, target: Trajectory) -> tuple[Floats, Floats]:
    """Epochs and ranges in km over the span that both trajectories share, with every closest approach."""

    def range_times_rate(times: Floats) -> Floats:
        relative = path.states(times) - target.states(times)
        return dot(relative[..., :3], relative[..., 3:])

    first, last = max(path.start, target.start).tdb_s, min(path.stop, target.stop).tdb_s
    times = np.unique(np.clip(np.append(path.times(2), target.times(2)), first, last))
    times = np.union1d(times, rising_zeros(range_times_rate, times))
    return times, norm((path.states(times) - target.states(times))[:, :3])


def _drift(start: State, days: float, model: EphemerisModel) -> Trajectory:
    """The coast from this state, which stops at an impact on the lunar terrain or the Earth."""
    try:
        return propagate_to_impact(start, days, model)[0]
    except InputError:  # A failed attempt may have a burn below the surface.
        instant = propagate_batch(
            model, start.vector, 1.0, start_times=start.epoch.tdb_s, dense=True, impacts=False
        )
        return Trajectory((instant.arc(0),), model.ephemeris, Status.MOON_IMPACT)


def missed_burn_drifts(
    solution: Solution,
    names: list[str],
    target: Trajectory,
    model: EphemerisModel,
    stop_tdb_s: float,
) -> tuple[list[dict[str, Any]], Columns]:
    """The free drift from each burn if it and all later ones are missed, and then from the arrival.

    `names` are the burns' names. Returns a record of the closest approach of each drift, and a table of
    the range against time. In their column `missed`, "none" is the drift after the arrival, and
    "planned" is the transfer itself.
    """
    path = solution.trajectory
    records, histories = [], []
    starts = [
        State(burn.epoch, with_impulse(path.states(burn.epoch.tdb_s), -np.array(burn.dv_m_s) / 1e3))
        for burn in solution.burns
    ]
    for name, start in zip([*names, "none"], [*starts, solution.states[-1]], strict=True):
        drift = _drift(start, max(stop_tdb_s - start.epoch.tdb_s, 1.0) / DAY_S, model)
        times, km = _range_history(drift, target)
        records.append(
            {
                "missed": name,
                "min_range_km": km.min(),
                "epoch": str(Epoch(times[km.argmin()])),
                "impact": drift.status != Status.COMPLETED,
            }
        )
        histories.append(table(missed=name, days=(times - path.start.tdb_s) / DAY_S, range_km=km))
    times, km = _range_history(
        path._within(path.start.tdb_s, solution.states[-1].epoch.tdb_s), target
    )
    planned = table(missed="planned", days=(times - path.start.tdb_s) / DAY_S, range_km=km)
    return records, stack_tables([planned, *histories])
