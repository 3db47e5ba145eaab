"""How far a file is from its trajectory, for a tool that interpolates its rows as the file declares."""

import numpy as np

from perilune.arrays import Floats, norm
from perilune.formats.interpolation import Method
from perilune.formats.sampling import MOST_ROWS, Layout, Stretch, misses_km, sample
from perilune.propagation.trajectory import Trajectory

ACCEPTABLE_KM = 0.1

_SEARCHED_STEPS = 16  # those with the largest errors are searched closely for their peaks
_SEARCH_FRACTIONS = np.linspace(0.0, 1.0, 41)[1:-1]
_ROUND_STEPS_S = [
    *(3600 * hours for hours in (24, 12, 6, 4, 3, 2, 1)),
    *(60 * minutes for minutes in (30, 20, 15, 10, 5, 4, 3, 2, 1)),
    *(30, 20, 15, 10, 5, 2, 1),
]


def largest_error_km(
    trajectory: Trajectory,
    stretches: list[Stretch],
    tables: list[tuple[Floats, Floats]],
    method: Method,
) -> float:
    """The largest distance between the interpolated rows and the trajectory."""
    errors = []
    for stretch, (times, states) in zip(stretches, tables, strict=True):
        # An epoch is a double, so no reader places a row more exactly than this.
        rounding_km = norm(states[:, 3:]).max() * np.spacing(abs(times[-1]))
        errors.append(_between_rows_km(stretch, times, states, method) + rounding_km)
    return float(max(*errors, _left_out_km(trajectory, stretches, tables, method)))


def sufficient_step_s(
    trajectory: Trajectory, stretches: list[Stretch], layout: Layout, error_km: float
) -> float | None:
    """A round step, shorter than the layout's, that was tried and found acceptable."""
    step_s, method = layout.step_s, layout.method
    if step_s is None or method is None:
        return None
    duration_s = trajectory.stop.seconds_since(trajectory.start)
    while True:
        # The error falls at best as the step to the power of the degree plus one.
        hoped_s = step_s * (ACCEPTABLE_KM / error_km) ** (1.0 / (method.degree + 1))
        step_s = next((step for step in _ROUND_STEPS_S if step < min(hoped_s, step_s)), None)
        if step_s is None or duration_s > MOST_ROWS * step_s:
            return None
        tables = sample(stretches, layout._replace(step_s=step_s))
        error_km = largest_error_km(trajectory, stretches, tables, method)
        if error_km <= ACCEPTABLE_KM:
            return step_s


def _between_rows_km(stretch: Stretch, times: Floats, states: Floats, method: Method) -> float:
    """The integrator's own knots are probed too, since a long step may pass over a perilune."""
    polynomials = method.through(times, states)
    probes = np.concatenate([(times[1:] + times[:-1]) / 2.0, stretch.knots])
    misses = misses_km(polynomials, probes, stretch(probes))

    bounds = np.union1d(times, stretch.knots)
    worst = probes[np.argsort(misses)[-_SEARCHED_STEPS:]]
    around = np.searchsorted(bounds, worst)[:, None] + np.arange(-2, 2)
    steps = np.unique(np.clip(np.append(around, [0, len(bounds)]), 0, len(bounds) - 2))
    closer = (bounds[steps, None] + np.diff(bounds)[steps, None] * _SEARCH_FRACTIONS).ravel()
    return float(max(misses.max(), misses_km(polynomials, closer, stretch(closer)).max()))


def _left_out_km(
    trajectory: Trajectory,
    stretches: list[Stretch],
    tables: list[tuple[Floats, Floats]],
    method: Method,
) -> float:
    """The error in the trajectory's segments that were too short to be segments of the file."""
    written = {id(stretch.segment) for stretch in stretches}
    starts, worst = np.array([stretch.knots[0] for stretch in stretches]), 0.0
    for segment in trajectory.segments:
        if id(segment) not in written:
            ends = segment.knots[[0, -1]]
            number = max(int(np.searchsorted(starts, ends[0], side="right")) - 1, 0)
            true_states = trajectory.states(ends, *stretches[number].basis)
            misses = misses_km(method.through(*tables[number]), ends, true_states)
            worst = max(worst, float(misses.max()))
    return worst
