"""The search for a starting revolution that keeps a change of phase out of the Earth's shadow.

A change of phase shifts the perilune times from those of the baseline (the reference trajectory), and so
can move the spacecraft into a shadow that the baseline avoids. A start is the revolution after which the
shift begins. Its clearance is the least distance from the Earth's penumbra, in km, which is negative in
an eclipse.
"""

from collections.abc import Callable

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment import frames
from perilune.operations.simulation import Mission
from perilune.operations.simulation_log import SimulationLog
from perilune.orbits.baseline import Baseline
from perilune.orbits.eclipses import clearance_km, closest_passes
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, table
from perilune.studies.maintenance.phasing import PhasePlan, starting_at
from perilune.studies.maintenance.settings import RephaseSettings

_SIMULATED_STARTS = 8  # A simulation is costly, so only this many of the best starts get one.
# A start with this clearance is good enough. The margin allows for the errors in phase of real trials.
_MARGIN_KM = 2000.0
# Estimated clearances above this count as equal, so that the earliest of those starts are simulated.
_AMPLE_KM = 2.0 * _MARGIN_KM
_FAR_KM = 50_000.0  # Passes further than this from the penumbra are not searched for.
# The baseline is sampled this often in each integration step, so that no close pass is missed.
_SAMPLES_PER_STEP = 8


def sunlit_start(
    settings: RephaseSettings,
    baseline: Baseline,
    mission_of: Callable[[RephaseSettings], Mission],
    execution: Execution,
) -> tuple[int, Columns]:
    """The chosen starting revolution, and a table of the clearances of all the starts considered.

    The choice is the earliest simulated start that clears the penumbra by `_MARGIN_KM`, or else the one
    with the most clearance. Each start's clearance is first estimated on the baseline moved in time. The
    most promising starts are then simulated without errors, in the simulation that `mission_of` sets up.
    """
    starts = settings.start_rev + np.arange(settings.sunlit_within_revs + 1)
    estimated_km = np.array(
        [_estimated_clearance_km(baseline, starting_at(settings, int(start))) for start in starts]
    )
    chosen = np.sort(
        np.argsort(-np.minimum(estimated_km, _AMPLE_KM), kind="stable")[:_SIMULATED_STARTS]
    )

    def simulate(rows: Ints) -> float:
        delayed = starting_at(settings, int(starts[chosen[rows[0]]]))
        mission, plan = mission_of(delayed).without_errors(), PhasePlan.of(delayed)
        return _simulated_clearance_km(
            mission.simulate(1, Execution(1), lambda _: plan)[0], mission
        )

    simulated_km = np.full(len(starts), np.nan)
    simulated_km[chosen] = execution.map_rows("Comparing starts", simulate, len(chosen), largest=1)
    # The controller tolerates small errors in phase, so one simulation may clear the shadow by luck. The
    # smaller of the simulated and the estimated clearance therefore counts.
    best = chosen[np.argmax(np.minimum(np.minimum(simulated_km, estimated_km)[chosen], _MARGIN_KM))]
    return int(starts[best]), table(
        start_rev=starts, guessed_clearance_km=estimated_km, clearance_km=simulated_km
    )


def _estimated_clearance_km(baseline: Baseline, settings: RephaseSettings) -> float:
    """The least clearance from the penumbra, of the baseline's rotating path at the planned times."""
    path, plan = baseline.trajectory, PhasePlan.of(settings)
    perilunes, times = baseline.perilunes.tdb_s[: settings.revs + 1], path.times(_SAMPLES_PER_STEP)
    times = times[(times >= perilunes[settings.start_rev]) & (times <= perilunes[-1])]
    shifted_times: Floats = times + plan.shift_s * np.interp(
        times, perilunes, plan.share(np.arange(len(perilunes)))
    )
    rotating = path.states(times, frame="earth-moon-rotating")
    positions = frames.to_j2000(rotating, "earth-moon-rotating", shifted_times, path.ephemeris)[
        :, :3
    ]
    return float(clearance_km("earth", "penumbra", positions, shifted_times, path.ephemeris).min())


def _simulated_clearance_km(log: SimulationLog, mission: Mission) -> float:
    """The least clearance from the penumbra of one simulated trial. A lost trial ranks last."""
    if log.lost[0]:
        return -_FAR_KM
    clearances_km = closest_passes(log.trajectory(0, mission.model, split=False), "earth", _FAR_KM)[
        1
    ]
    return float(clearances_km.min(initial=_FAR_KM))
