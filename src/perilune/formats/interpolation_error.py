"""Measures the position error of a tool that interpolates an exported file as the file declares."""

import numpy as np

from perilune.arrays import Floats, norm
from perilune.formats.interpolation import AS_OREKIT_READS, HERMITE, Method
from perilune.formats.sampling import (
    MAX_ROWS,
    ExportSegment,
    Layout,
    Tables,
    position_errors_km,
    sample,
)
from perilune.notices import warn
from perilune.propagation.trajectory import Trajectory

# A larger interpolation error raises a warning. The adaptive step stays far below it, so the warning
# mostly concerns a step that the user chose.
ACCEPTABLE_KM = 0.1

_TDB_RATE_OFFSET = (
    3.4e-10  # The largest relative difference between the rates of TDB and atomic time.
)
# The peak error is searched for around this many of the worst probes. More would take longer.
_SEARCHED_PROBES = 16
_SEARCH_FRACTIONS = np.linspace(0.0, 1.0, 41)[1:-1]  # Where that search evaluates each interval.
# The steps that a warning may suggest, longest first.
_ROUND_STEPS_S = [
    *(3600 * hours for hours in (24, 12, 6, 4, 3, 2, 1)),
    *(60 * minutes for minutes in (30, 20, 15, 10, 5, 4, 3, 2, 1)),
    *(30, 20, 15, 10, 5, 2, 1),
]


def checked_error_km(
    trajectory: Trajectory,
    segments: list[ExportSegment],
    tables: Tables,
    layout: Layout,
    file_name: str,
) -> float:
    """The largest position error under the declared interpolation.

    If that error, or the error of Orekit's interpolation, exceeds `ACCEPTABLE_KM`, a warning suggests a step.
    """
    errors = _errors_km(trajectory, segments, tables, layout)
    declared, *_ = errors
    if errors[declared] > ACCEPTABLE_KM:
        finding = (
            f"A tool that interpolates {file_name} as the file declares ({declared}) is up to "
            f"{errors[declared]:.3g} km from the trajectory"
        )
    elif max(errors.values()) > ACCEPTABLE_KM:
        finding = (
            f"Orekit, which interpolates {file_name} with a higher degree than the file declares, is "
            f"up to {max(errors.values()):.3g} km from the trajectory"
        )
    else:
        return errors[declared]
    if layout.step_s is None:
        remedy = "the trajectory is discontinuous within a segment, so no shorter step would help"
    elif step_s := _sufficient_step_s(trajectory, segments, layout, errors[declared]):
        remedy = (
            f"a step of {step_s:g} s keeps it within {ACCEPTABLE_KM * 1e3:g} m, or leave the step out "
            "to get an adaptive one"
        )
    else:
        remedy = "no fixed step is short enough, so leave the step out to get an adaptive one"
    warn(f"{finding}; {remedy}")
    return errors[declared]


def _errors_km(
    trajectory: Trajectory, segments: list[ExportSegment], tables: Tables, layout: Layout
) -> dict[Method, float]:
    """The largest error under each method: first the declared one, then Orekit's where that applies.

    Orekit's applies to a CCSDS file with a fixed step. An adaptive step has already been fitted to it.
    """
    methods = [layout.method or HERMITE]
    if layout.is_ccsds and layout.step_s:
        methods.append(AS_OREKIT_READS)
    errors = {}
    for method in methods:
        within = (
            _error_between_rows_km(segment, *table, method)
            + _timing_error_km(*table, layout.time_scale)
            for segment, table in zip(segments, tables, strict=True)
        )
        errors[method] = max(
            *within, _error_in_omitted_segments_km(trajectory, segments, tables, method)
        )
    return errors


def _sufficient_step_s(
    trajectory: Trajectory, segments: list[ExportSegment], layout: Layout, error_km: float
) -> float | None:
    """A shorter, round step whose error has been measured and is acceptable, or None if there is none."""
    duration_s = trajectory.stop.seconds_since(trajectory.start)
    while layout.step_s and layout.method:
        # The error falls no faster than step ** (degree + 1), so longer steps need not be tried.
        step_ratio = min(ACCEPTABLE_KM / error_km, 1.0) ** (1.0 / (layout.method.degree + 1))
        step_s = next((step for step in _ROUND_STEPS_S if step < step_ratio * layout.step_s), None)
        if step_s is None or duration_s > MAX_ROWS * step_s:
            break
        layout = layout._replace(step_s=step_s)
        error_km, *others = _errors_km(
            trajectory, segments, sample(segments, layout), layout
        ).values()
        if max([error_km, *others]) <= ACCEPTABLE_KM:
            return step_s
    return None


def _timing_error_km(times: Floats, states: Floats, time_scale: str) -> float:
    """The position error that comes from a reader's measure of time.

    An epoch is rounded to double precision. Also, the velocities are per second of TDB, whereas a file in
    another time scale is interpolated in atomic seconds.
    """
    drift = 0.0 if time_scale == "TDB" else _TDB_RATE_OFFSET
    time_errors_s = np.spacing(np.abs(times[1:])) + drift * np.diff(times) / 4.0
    return float(np.max(norm(states[1:, 3:]) * time_errors_s))


def _error_between_rows_km(
    segment: ExportSegment, times: Floats, states: Floats, method: Method
) -> float:
    """The largest interpolation error in a segment, by a coarse search and then a fine one.

    The coarse search probes the middle of every step, and also the integrator's own knots, since a long
    step may pass over a perilune. The fine search covers the worst probes' surroundings and the two ends.
    """
    polynomials = method.through(times, states)
    probes = np.concatenate([(times[1:] + times[:-1]) / 2.0, segment.knots])
    errors_km = position_errors_km(polynomials, probes, segment(probes))

    bounds = np.union1d(times, segment.knots)
    worst = probes[np.argsort(errors_km)[-_SEARCHED_PROBES:]]
    around = np.searchsorted(bounds, worst)[:, None] + np.arange(-2, 2)
    steps = np.unique(np.clip(np.append(around, [0, len(bounds)]), 0, len(bounds) - 2))
    closer = (bounds[steps, None] + np.diff(bounds)[steps, None] * _SEARCH_FRACTIONS).ravel()
    return float(
        max(errors_km.max(), position_errors_km(polynomials, closer, segment(closer)).max())
    )


def _error_in_omitted_segments_km(
    trajectory: Trajectory,
    segments: list[ExportSegment],
    tables: Tables,
    method: Method,
) -> float:
    """The largest error within those segments of the trajectory that were too short to be written."""
    written = {id(each.original) for each in segments}
    starts = np.array([each.knots[0] for each in segments])
    worst = 0.0
    for segment in trajectory.segments:
        if id(segment) not in written:
            ends = segment.knots[[0, -1]]
            number = max(int(np.searchsorted(starts, ends[0], side="right")) - 1, 0)
            true_states = trajectory.states(ends, *segments[number].basis)
            errors_km = position_errors_km(method.through(*tables[number]), ends, true_states)
            worst = max(worst, float(errors_km.max()))
    return worst
