"""How far a file is from its trajectory, for a tool that interpolates its rows as the file declares."""

import numpy as np

from perilune.arrays import Floats, norm
from perilune.formats.interpolation import AS_OREKIT_READS, HERMITE, Method
from perilune.formats.sampling import MOST_ROWS, Layout, Stretch, Tables, misses_km, sample
from perilune.notices import warn
from perilune.propagation.trajectory import Trajectory

ACCEPTABLE_KM = 0.1

_TDB_RATE_OFFSET = 3.4e-10  # the most by which its rate differs from that of atomic time
_SEARCHED_STEPS = 16  # those with the largest errors are searched closely for their peaks
_SEARCH_FRACTIONS = np.linspace(0.0, 1.0, 41)[1:-1]
_ROUND_STEPS_S = [
    *(3600 * hours for hours in (24, 12, 6, 4, 3, 2, 1)),
    *(60 * minutes for minutes in (30, 20, 15, 10, 5, 4, 3, 2, 1)),
    *(30, 20, 15, 10, 5, 2, 1),
]


def judged_error_km(
    trajectory: Trajectory, stretches: list[Stretch], tables: Tables, layout: Layout, file_name: str
) -> float:
    """The error under the declared interpolation. Over 100 m, a warning names a step that would do."""
    errors = _errors_km(trajectory, stretches, tables, layout)
    declared, *_ = errors
    if errors[declared] > ACCEPTABLE_KM:
        finding = (
            f"A tool that interpolates {file_name} as the file declares ({declared}) is up to "
            f"{errors[declared]:.3g} km from the trajectory"
        )
    elif max(errors.values()) > ACCEPTABLE_KM:
        finding = (
            f"Orekit, which interpolates {file_name} with wider polynomials than the file declares, is "
            f"up to {max(errors.values()):.3g} km from the trajectory"
        )
    else:
        return errors[declared]
    if layout.step_s is None:
        remedy = "the trajectory jumps within one of its segments, which no step can follow"
    elif step_s := _sufficient_step_s(trajectory, stretches, layout, errors[declared]):
        remedy = (
            f"a step of {step_s:g} s keeps it within {ACCEPTABLE_KM * 1e3:g} m, and without a step the "
            "rows follow the motion"
        )
    else:
        remedy = "no even step would do, so leave the step out, and the rows will follow the motion"
    warn(f"{finding}; {remedy}")
    return errors[declared]


def _errors_km(
    trajectory: Trajectory, stretches: list[Stretch], tables: Tables, layout: Layout
) -> dict[Method, float]:
    """Under the declared interpolation, then under Orekit's if the rows were not fitted to it."""
    methods = [layout.method or HERMITE]
    if layout.is_ccsds and layout.step_s:
        methods.append(AS_OREKIT_READS)
    errors = {}
    for method in methods:
        within = (
            _between_rows_km(stretch, *table, method) + _timing_km(*table, layout.time_scale)
            for stretch, table in zip(stretches, tables, strict=True)
        )
        errors[method] = max(*within, _left_out_km(trajectory, stretches, tables, method))
    return errors


def _sufficient_step_s(
    trajectory: Trajectory, stretches: list[Stretch], layout: Layout, error_km: float
) -> float | None:
    """A round step, shorter than the layout's, that was tried and found acceptable."""
    duration_s = trajectory.stop.seconds_since(trajectory.start)
    while layout.step_s and layout.method:
        # The error falls at best as the step to the power of the degree plus one.
        shrinking = min(ACCEPTABLE_KM / error_km, 1.0) ** (1.0 / (layout.method.degree + 1))
        step_s = next((step for step in _ROUND_STEPS_S if step < shrinking * layout.step_s), None)
        if step_s is None or duration_s > MOST_ROWS * step_s:
            break
        layout = layout._replace(step_s=step_s)
        error_km, *others = _errors_km(
            trajectory, stretches, sample(stretches, layout), layout
        ).values()
        if max([error_km, *others]) <= ACCEPTABLE_KM:
            return step_s
    return None


def _timing_km(times: Floats, states: Floats, time_scale: str) -> float:
    """An epoch is a double, and velocities are per second of TDB whatever the file's time scale."""
    drift = 0.0 if time_scale == "TDB" else _TDB_RATE_OFFSET
    slips_s = np.spacing(np.abs(times[1:])) + drift * np.diff(times) / 4.0
    return float(np.max(norm(states[1:, 3:]) * slips_s))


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
    tables: Tables,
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
