"""The start at which a change of phase stays furthest from the Earth's shadow."""

from collections.abc import Callable

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment import frames
from perilune.operations.flight_log import FlightLog
from perilune.operations.flight_loop import Mission
from perilune.orbits.baseline import Baseline
from perilune.orbits.eclipses import clearance_km, closest_passes
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, table
from perilune.studies.maintenance.phasing import PhasePlan, starting_at
from perilune.studies.maintenance.settings import RephaseSettings

_FLOWN = 8  # of the starts that look best
_MARGIN_KM = 2000.0  # what half an hour of phase moves a spacecraft against the shadow
_FAR_KM = 50_000.0


def sunlit_start(
    settings: RephaseSettings,
    baseline: Baseline,
    mission_of: Callable[[RephaseSettings], Mission],
    execution: Execution,
) -> tuple[int, Columns]:
    """The earliest that keeps the margin, or else the best; and the table of all starts.

    Each is judged on the baseline moved in time, and the best are flown without errors.
    """
    starts = settings.start_rev + np.arange(settings.sunlit_within_revs + 1)
    guessed = np.array(
        [_guessed_km(baseline, starting_at(settings, int(start))) for start in starts]
    )
    chosen = np.sort(np.argsort(-np.minimum(guessed, 2.0 * _MARGIN_KM), kind="stable")[:_FLOWN])

    def fly(rows: Ints) -> float:
        delayed = starting_at(settings, int(starts[chosen[rows[0]]]))
        mission, plan = mission_of(delayed).without_errors(), PhasePlan.of(delayed)
        return _flown_km(mission.fly(1, Execution(1), lambda _: plan)[0], mission)

    flown = np.full(len(starts), np.nan)
    flown[chosen] = execution.map_rows("Comparing starts", fly, len(chosen), largest=1)
    # One flight's phase wanders by chance, so a start is only as good as the lesser of the two.
    best = chosen[np.argmax(np.minimum(np.minimum(flown, guessed)[chosen], _MARGIN_KM))]
    return int(starts[best]), table(
        start_rev=starts, guessed_clearance_km=guessed, clearance_km=flown
    )


def _guessed_km(baseline: Baseline, settings: RephaseSettings) -> float:
    path, plan = baseline.trajectory, PhasePlan.of(settings)
    perilunes, times = baseline.perilunes.tdb_s[: settings.revs + 1], path.times(8)
    times = times[(times >= perilunes[settings.start_rev]) & (times <= perilunes[-1])]
    later: Floats = times + plan.shift_s * np.interp(
        times, perilunes, plan.share(np.arange(len(perilunes)))
    )
    rotating = path.states(times, frame="earth-moon-rotating")
    places = frames.to_j2000(rotating, "earth-moon-rotating", later, path.ephemeris)[:, :3]
    return float(clearance_km("earth", "penumbra", places, later, path.ephemeris).min())


def _flown_km(log: FlightLog, mission: Mission) -> float:
    if log.lost[0]:
        return -_FAR_KM
    passes = closest_passes(log.trajectory(0, mission.model, split=False), "earth", _FAR_KM)[1]
    return float(passes.min(initial=_FAR_KM))
