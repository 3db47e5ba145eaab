"""The candidate points of a disposal burn, on the baseline or on the user's own trajectory.

The window is the span of dates in which `dispose plan` may place the disposal burn. A burn point is the
time and state at which the spacecraft passes the burn's true anomaly, once in each revolution. The baseline
is the orbit's reference trajectory in the ephemeris model, and its perilunes are numbered from 0.
"""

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
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.reference import chosen_baseline, chosen_orbit
from perilune.studies.common.spacecraft import (
    next_perilune,
    open_spacecraft,
    predicted,
    with_errors,
)
from perilune.studies.disposal.reference_orbit import ReferenceOrbit, first_perilune_tdb_s
from perilune.studies.disposal.settings import DisposePlanSettings, errors_per_axis

# By default the window opens between perilunes 7 and 8, which leaves room for the default eight
# revolutions of station-keeping before the first burn.
_DEFAULT_OPENING_PERIODS = 7.5
# Burn points are computed from this many perilunes before the window, since a burn may be up to a
# revolution after its perilune, and the periods vary.
_EARLIER_PERILUNES = 2
# The spacecraft's next perilune is matched to a perilune of the baseline within this time. Just over
# half a period accepts a spacecraft at any phase.
_LARGEST_PHASE_OFFSET_PERIODS = 0.51
# A coasting spacecraft has left the orbit once its perilune times have drifted by this much.
_LARGEST_DRIFT_PERIODS = 0.25
# On an orbit that is not an NRHO, the spacecraft has also left once it is this far off the baseline's
# path, as a fraction of its distance from the Moon.
_LARGEST_OFFSET_FRACTION = 0.1
# A burn at perilune belongs to that perilune, even if rounding puts it up to this much earlier.
_PERILUNE_ROUNDING_S = 1.0
# Burn epochs are rounded to the millisecond, so that the burn simulated is the burn printed.
_EPOCH_DECIMALS = 3


@dataclass(frozen=True, eq=False)
class BurnWindow:
    """The burn points among which a plan chooses. The last two fields are None without `--from`."""

    reference: ReferenceOrbit
    points: dict[int, tuple[float, Floats]]  # by perilune: the model's time, and the nominal state
    prediction: Prediction | None = None  # the user's spacecraft, propagated from one state
    contents: Contents | None = None  # the spacecraft's file


def burn_window(
    settings: DisposePlanSettings, baseline: Baseline | None, warnings: list[str]
) -> BurnWindow:
    """The burn points of the settings' window. `InputError` is raised if there are none."""
    if settings.from_file:
        return _spacecraft_window(settings, chosen_baseline(settings, baseline), warnings)
    start = first_perilune_tdb_s(settings, baseline)
    period_s = chosen_orbit(settings, baseline).period_days * DAY_S
    if settings.after:
        opens = Epoch.parse(settings.after).tdb_s
    else:
        opens = start + _DEFAULT_OPENING_PERIODS * period_s
    closes = opens + settings.window_days * DAY_S
    first_rev = max(math.floor((opens - start) / period_s) - _EARLIER_PERILUNES, 0)
    last_rev = max(math.ceil((closes - start) / period_s), 0)
    reference = ReferenceOrbit.build(settings, baseline, last_rev)
    revs = np.arange(first_rev, last_rev + 1)
    times, states = reference.burn_points(revs)
    tdb_s = reference.tdb_s(times)
    inside = np.flatnonzero((tdb_s >= opens) & (tdb_s <= closes))
    if not inside.size:
        raise InputError(
            f"the window that opens at {Epoch(opens)} has no burn point: the reference trajectory, "
            f"which starts at {Epoch(start)}, does not pass the burn's true anomaly (--ta) in that "
            "window; move --after or widen --window-days"
        )
    return BurnWindow(reference, {int(revs[row]): (times[row], states[row]) for row in inside})


def _spacecraft_window(
    settings: DisposePlanSettings, baseline: Baseline, warnings: list[str]
) -> BurnWindow:
    """The burn points of the `--from` spacecraft, which coasts without station-keeping.

    The window ends early if the spacecraft leaves the orbit or has an impact.
    """
    assert settings.from_file is not None
    body = None if settings.baseline else settings.body
    name, contents, model = open_spacecraft(settings.from_file, body, settings, baseline.model)
    opens = max(Epoch.parse(settings.after or contents.state.epoch), contents.state.epoch).tdb_s
    closes = opens + settings.window_days * DAY_S
    prediction = with_errors(
        predicted(name, contents, model, closes), contents, errors_per_axis(settings), warnings
    )
    if contents.trajectory is not None:
        # The prediction applies the maneuvers that the file lists, and the impulses that its states
        # show. It cannot reproduce a finite burn that the file does not list.
        breaks = contents.breaks_beyond(prediction.burns)
        ignitions = [each.start_tdb_s for each in breaks if each.kind == "burn"]
        if omitted := [time for time in ignitions if opens <= time < closes]:
            warnings.append(
                f"The states in {settings.from_file} show {len(omitted)} maneuver(s) from "
                f"{Epoch(omitted[0])} onwards. They are finite burns that the file does not list, so "
                "the disposal plan leaves them out. Use --after to open the window after the last one."
            )
        # The plan starts from a single state, so that the exported OPM reproduces it.
        prediction = prediction.repropagated(min(opens, prediction.trajectory.stop.tdb_s), closes)
    path, impact = until_impact(prediction.trajectory)
    if impact:
        warnings.append(
            f"Without a disposal burn, {name} {impact.description}, so the window ends there."
        )

    initial = path.state_at(path.start)
    baseline_perilunes = baseline.perilunes.tdb_s
    next_rev, delay_s = next_perilune(
        initial, model, baseline, baseline_perilunes, _LARGEST_PHASE_OFFSET_PERIODS
    )
    perilunes = _perilune_times(path, baseline)
    matching = np.minimum(next_rev + np.arange(len(perilunes)), len(baseline_perilunes) - 1)
    drift_s = np.abs(perilunes - delay_s - baseline_perilunes[matching])
    has_drifted = drift_s > _LARGEST_DRIFT_PERIODS * baseline.periods_days.mean() * DAY_S
    # The spacecraft has left the orbit at its first drifted perilune, or a period after its last one.
    leaves = min(
        perilunes[has_drifted].min(initial=closes),
        perilunes.max(initial=opens) + baseline.periods_days.max() * DAY_S,
    )
    times = baseline._anomaly_crossings(path, settings.ta)
    times = times[(times > opens) & (times < leaves)]
    if not times.size:
        raise InputError(
            f"the window that opens at {Epoch(opens)} has no burn point: coasting from "
            f"{initial.epoch}, the spacecraft does not reach the burn's true anomaly (--ta) before it "
            "leaves the orbit or the window closes; give a later state, or widen --window-days"
        )
    revs = next_rev - 1 + np.searchsorted(perilunes, times + _PERILUNE_ROUNDING_S)
    reference = replace(ReferenceOrbit.build(settings, baseline, int(revs[-1]) + 1), model=model)
    points = {
        int(rev): (time, path.states(time))
        for rev, time in zip(revs, times.round(_EPOCH_DECIMALS), strict=True)
    }
    return BurnWindow(reference=reference, points=points, prediction=prediction, contents=contents)


def _perilune_times(path: Trajectory, baseline: Baseline) -> Floats:
    """The TDB seconds of the spacecraft's perilunes, while it stays near the baseline.

    On an orbit that is not an NRHO, they are the times at which it passes the baseline's perilunes.
    """
    if baseline.is_nrho:
        return path.perilunes.tdb_s[path.perilunes.radius_km < NEAR_MOON_KM]
    times = baseline.perilunes.tdb_s
    times = times[(times > path.start.tdb_s) & (times < path.stop.tdb_s)]
    states = path.states(times)
    lag_s, offset_km = Targets.of(baseline)._lag_s(times, states)
    is_near = offset_km < _LARGEST_OFFSET_FRACTION * norm(states[:, :3])
    return (times + lag_s)[np.logical_and.accumulate(is_near)]
