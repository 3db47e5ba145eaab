"""The burn points that a disposal plan chooses among: the baseline's, or the real spacecraft's."""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats.source import Contents
from perilune.operations.control import Targets
from perilune.operations.prediction import Prediction
from perilune.orbits.baseline import NEAR_MOON_KM, Baseline
from perilune.orbits.impact import until_impact
from perilune.studies.common.reference import chosen_baseline, chosen_orbit
from perilune.studies.common.spacecraft import (
    next_perilune,
    open_spacecraft,
    predicted,
    with_errors,
)
from perilune.studies.disposal.reference_orbit import ReferenceOrbit, first_perilune_tdb_s
from perilune.studies.disposal.settings import DisposePlanSettings, errors_per_axis


@dataclass(frozen=True, eq=False)
class Window:
    reference: ReferenceOrbit
    points: dict[int, tuple[float, Floats]]  # by perilune: the model's time, and the nominal state
    prediction: Prediction | None = None  # of the real spacecraft, flown from one state
    contents: Contents | None = None


def plan_window(
    settings: DisposePlanSettings, baseline: Baseline | None, warnings: list[str]
) -> Window:
    if settings.from_file:
        return _of_the_spacecraft(settings, chosen_baseline(settings, baseline), warnings)
    first = first_perilune_tdb_s(settings, baseline)
    period_s = chosen_orbit(settings, baseline).period_days * DAY_S
    opens = Epoch.parse(settings.after).tdb_s if settings.after else first + 7.5 * period_s
    closes = opens + settings.window_days * DAY_S
    last = max(math.ceil((closes - first) / period_s), 0)
    reference = ReferenceOrbit.build(settings, baseline, last)
    near = np.arange(max(math.floor((opens - first) / period_s) - 2, 0), last + 1)
    times, states = reference.burn_points(near)
    inside = np.flatnonzero((reference.tdb_s(times) >= opens) & (reference.tdb_s(times) <= closes))
    if not inside.size:
        raise InputError(
            f"the baseline, which starts at {Epoch(first)}, has no burn point in the window from "
            f"{Epoch(opens)}; move --after or widen --window-days"
        )
    return Window(reference, {int(near[row]): (times[row], states[row]) for row in inside})


def _of_the_spacecraft(
    settings: DisposePlanSettings, baseline: Baseline, warnings: list[str]
) -> Window:
    assert settings.from_file is not None
    body = None if settings.baseline else settings.body
    name, contents, model = open_spacecraft(settings.from_file, body, settings, baseline.model)
    opens = max(Epoch.parse(settings.after or contents.state.epoch), contents.state.epoch).tdb_s
    closes = opens + settings.window_days * DAY_S
    ours = with_errors(
        predicted(name, contents, model, closes), contents, errors_per_axis(settings), warnings
    )
    if contents.trajectory is not None:
        # The prediction makes the stated maneuvers, and the impulses that the rows show.
        breaks = contents.breaks_beyond(ours.burns)
        ignitions = [each.start_tdb_s for each in breaks if each.kind == "burn"]
        if missed := [time for time in ignitions if opens <= time < closes]:
            warnings.append(
                f"{settings.from_file} has {len(missed)} maneuver(s) from {Epoch(missed[0])} on, which "
                "are not made, since only its rows show them; --after opens the window later."
            )
        ours = ours.flown_again(
            min(opens, ours.trajectory.stop.tdb_s), closes
        )  # as an OPM can state it
    (path, impact), due = until_impact(ours.trajectory), baseline.perilunes.tdb_s
    if impact:
        warnings.append(f"Without a disposal, {name} {impact.description}; the window ends there.")
    fix = path.state_at(path.start)
    first, late_s = next_perilune(fix, model, baseline, due, 0.51)
    passes = path.perilunes.tdb_s[path.perilunes.radius_km < NEAR_MOON_KM]
    if not baseline.is_nrho:
        passes = due[(due > path.start.tdb_s) & (due < path.stop.tdb_s)]
        lag_s, off_km = Targets.of(baseline)._lag_s(passes, path.states(passes))
        passes = (passes + lag_s)[
            np.logical_and.accumulate(off_km < 0.1 * norm(path.states(passes)[:, :3]))
        ]
    astray = np.abs(passes - late_s - due[np.minimum(first + np.arange(len(passes)), len(due) - 1)])
    leaves = passes[astray > 0.25 * baseline.periods_days.mean() * DAY_S].min(initial=closes)
    leaves = min(leaves, passes.max(initial=opens) + baseline.periods_days.max() * DAY_S)
    times = baseline._anomaly_crossings(path, settings.ta)
    times = times[(times > opens) & (times < leaves)]
    if not times.size:
        raise InputError(
            f"coasting from {fix.epoch}, the spacecraft has no burn point on the orbit in the window from "
            f"{Epoch(opens)}; give a later state, or widen --window-days"
        )
    revs = first - 1 + np.searchsorted(passes, times + 1.0)
    reference = replace(ReferenceOrbit.build(settings, baseline, int(revs[-1]) + 1), model=model)
    points = {
        int(rev): (time, path.states(time)) for rev, time in zip(revs, times.round(3), strict=True)
    }
    return Window(reference, points, ours, contents)
