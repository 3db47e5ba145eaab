"""Interpolates a table of states, including one that has burns, position jumps or sparse rows.

A polynomial through several rows oscillates if a break lies among them. The file's own polynomial is
therefore used for a step only if its window holds no break, and if it agrees with a propagation from
the step's first row. In any other step, the state is that propagation plus a cubic correction that makes
it meet the next row. `breaks` defines a step's length h, velocity defect δv and excess position defect e.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import constants, frames
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.frames import Center, Frame
from perilune.formats.breaks import StepClasses, StepDefects, find_breaks
from perilune.formats.interpolation import Interpolator
from perilune.propagation.batch import propagate_batch
from perilune.propagation.status import Status

_BLOCK_STEPS = 10_000  # whose defects are computed at once, to bound the memory
_BLOCK_TIMES = 50_000  # that are interpolated at once, to bound the memory

# At the middle of a step, the polynomial must match the corrected propagation this well. Tighter
# tolerances would propagate more steps, which is slower, and would rely more on our force model.
_POLYNOMIAL_TOLERANCE_KM = 5e-5
_POLYNOMIAL_TOLERANCE_KM_S = 1e-7

_GRAVITY_DEGREE = 8  # enough for the Moon's largest terms, and cheap enough to propagate every row
_MAX_INTEGRATOR_STEPS = 5000  # between two rows; this bounds the time that a nonsensical row takes
_MAX_SERIAL_ROWS = 2000  # fewer rows do not repay the start of parallel workers
_MIN_MOON_RADII = 0.5  # a row nearer the centre belongs to the Moon itself, and is not propagated

# The non-spherical part of gravity at the surface, as a fraction of the whole. It falls as 1 / r².
# Another tool may have used any gravity field, so all of that part is allowed as an error.
_MOON_NONSPHERICAL_FRACTION = 1.5e-3
_EARTH_NONSPHERICAL_FRACTION = 3e-3
# A step whose (n h)² is greater, for the local mean motion n, may hide a periapsis well below its rows.
_LONG_STEP_RAD2 = 0.1


@dataclass(frozen=True, eq=False)
class RowPropagator:
    """A table's rows, in the centre and frame `basis`, and coasts from them in Moon-centred J2000."""

    polynomial: Interpolator
    basis: tuple[Center, Frame]
    model: EphemerisModel

    def to_moon_j2000(self, states: Floats, times: Floats) -> Floats:
        return frames.convert(states, times, self.basis, ("moon", "j2000"), self.model.ephemeris)

    def row_states(self, rows: Ints) -> Floats:
        return self.to_moon_j2000(self.polynomial.states[rows], self.polynomial.times[rows])

    def propagate(self, rows: Ints, until: Floats) -> Floats:
        return coast(self.model, self.row_states(rows), self.polynomial.times[rows], until)


def coast(model: EphemerisModel, states: Floats, times: Floats, until: Floats) -> Floats:
    """Propagate Moon-centred J2000 states (n, 6) from the TDB `times` (n,) to `until` (n,).

    Impacts are ignored. A state is NaN if its propagation fails, or starts deep inside the Moon.
    """
    inside = norm(states[:, :3]) < _MIN_MOON_RADII * constants.MOON_RADIUS_KM
    batch = propagate_batch(
        model,
        np.where(inside[:, None], np.nan, states),
        until - times,
        start_times=times,
        impacts=False,
        max_steps=_MAX_INTEGRATOR_STEPS,
        workers=None if len(times) > _MAX_SERIAL_ROWS else 1,
    )
    return np.where((batch.status == Status.COMPLETED.value)[:, None], batch.states, np.nan)


def coast_model(ephemeris: Ephemeris, start_tdb_s: float, stop_tdb_s: float) -> EphemerisModel:
    """The force model for a table's rows. It has lunar harmonics if the kernels cover the span."""
    model = _force_model(ephemeris, _GRAVITY_DEGREE)
    first, last = model.time_span()
    return model if first <= start_tdb_s and stop_tdb_s <= last else _force_model(ephemeris, 0)


@dataclass(frozen=True, eq=False)
class StateTable:
    """A table of states whose steps have been classified, and which can be interpolated."""

    propagator: RowPropagator
    defects: StepDefects
    classes: StepClasses
    propagated: Bools  # the steps in which propagation replaces the polynomial

    @classmethod
    def of(
        cls, polynomial: Interpolator, basis: tuple[Center, Frame], ephemeris: Ephemeris
    ) -> "StateTable":
        """Find the breaks among a polynomial's rows, whose times must increase."""
        times, count = polynomial.times, len(polynomial.times) - 1
        propagator = RowPropagator(polynomial, basis, coast_model(ephemeris, times[0], times[-1]))
        single: Any = np.float32  # is enough for small differences, and halves the memory
        dv, excess = np.empty((2, count, 3), single)
        measures = np.empty((5, count), single)
        for steps in np.array_split(np.arange(count), count // _BLOCK_STEPS + 1):
            dv[steps], excess[steps], measures[:, steps] = _measure_steps(propagator, steps)
        error_km, error_km_s, speeds, gravity, nonspherical = measures
        defects = StepDefects(np.diff(times).astype(single), dv, excess)
        classes = find_breaks(
            defects,
            times,
            speeds_km_s=speeds,
            gravity_km_s2=gravity,
            gravity_error_km_s2=nonspherical,
            propagate=propagator.propagate,
        )

        # Where the unmodelled force varies, the propagation is in error too, so the tolerances widen.
        h, smooth_km = defects.seconds, np.nan_to_num(np.fmin(*defects.smooth_excess_km()))
        disagrees = error_km + error_km_s * h / 4.0 > _POLYNOMIAL_TOLERANCE_KM + 2.0 * smooth_km
        disagrees |= error_km_s > _POLYNOMIAL_TOLERANCE_KM_S + 6.0 * smooth_km / h
        first_rows, window = polynomial.windows(np.arange(count))
        breaks_before = np.append(0, np.cumsum(classes.broken))
        spans_break = breaks_before[first_rows + window - 1] > breaks_before[first_rows]
        propagated = (disagrees | spans_break) & np.isfinite(error_km)
        return cls(propagator=propagator, defects=defects, classes=classes, propagated=propagated)

    def states(self, first: int, last: int, times: Floats) -> Floats:
        """Moon-centred J2000 states (n, 6) at TDB `times` (n,), from the rows `first` to `last`.

        A time outside those rows is reached by coasting from the nearer of the two.
        """
        if len(times) > _BLOCK_TIMES:
            blocks = np.array_split(times, len(times) // _BLOCK_TIMES + 1)
            return np.concatenate([self.states(first, last, block) for block in blocks])
        polynomial, model = self.propagator.polynomial, self.propagator.model
        row = np.clip(np.searchsorted(polynomial.times, times, side="right") - 1, first, last)
        row_times = polynomial.times[row]
        step = np.minimum(row, len(self.propagated) - 1)
        on_row = times == row_times
        outside = (times < polynomial.times[first]) | (times > polynomial.times[last])
        coasts = (outside | self.propagated[step]) & ~on_row
        interpolated = ~coasts & ~on_row
        states = polynomial.states[row]
        states[interpolated] = polynomial(times[interpolated])
        states = self.propagator.to_moon_j2000(states, np.where(coasts, row_times, times))
        if coasts.any():
            states[coasts] = coast(model, states[coasts], row_times[coasts], times[coasts])
            within = coasts & ~outside
            states[within] += self._correction(step[within], times[within] - row_times[within])
        return states

    def _correction(self, step: Ints, seconds: Floats) -> Floats:
        """The cubic Hermite correction (n, 6) to a coast, at `seconds` into each step.

        With s = seconds / h, it is δv h s² / 2 + e s² (3 - 2 s) in position, and the derivative of that
        in velocity. Where e is noise it is left out of the velocity, since a short step magnifies it.
        """
        h = self.defects.seconds[step, None]
        dv, excess = self.defects.dv[step], self.defects.excess[step]
        is_motion = self.classes.excess_is_motion[step, None]
        s = seconds[:, None] / h
        position = dv * h * s**2 / 2.0 + excess * s**2 * (3.0 - 2.0 * s)
        velocity = dv * s + excess * is_motion * 6.0 * s * (1.0 - s) / h
        return np.hstack([position, velocity])


@cache
def _force_model(ephemeris: Ephemeris, degree: int) -> EphemerisModel:
    spk, orientation = ephemeris.user_paths
    return EphemerisModel(degree=degree, earth_j2=True, spk_file=spk, orientation_file=orientation)


def _measure_steps(propagator: RowPropagator, steps: Ints) -> tuple[Floats, Floats, Floats]:
    """Propagate across n consecutive steps, and return δv (n, 3), e (n, 3) and five measures (5, n).

    The first two measures are the polynomial's difference from the corrected propagation at the middle
    of the step, in km and km/s. The other three are those of `_speed_and_gravity`.
    """
    model, rows = propagator.model, np.append(steps, steps[-1] + 1)
    times, states = propagator.polynomial.times[rows], propagator.row_states(rows)
    h = np.diff(times)[:, None]
    middles = times[:-1] + h[:, 0] / 2.0
    halfway = coast(model, states[:-1], times[:-1], middles)
    defect = states[1:] - coast(model, halfway, middles, times[1:])
    dv = defect[:, 3:]
    excess = defect[:, :3] - dv * h / 2.0
    error = propagator.to_moon_j2000(propagator.polynomial(middles), middles) - halfway
    error -= np.hstack([dv * h / 8.0 + excess / 2.0, dv / 2.0])  # the correction at s = 1 / 2
    motion = _speed_and_gravity(states, times, model.ephemeris)
    measures = [norm(error[:, :3]), norm(error[:, 3:]), *motion]
    return np.nan_to_num(dv), np.nan_to_num(excess), np.array(measures)


def _speed_and_gravity(states: Floats, times: Floats, ephemeris: Ephemeris) -> Floats:
    """Each step's final speed, greatest gravity, and non-spherical gravity, (3, n), in km and s.

    Each is the larger of its values for the Moon and for the Earth.
    """
    about_earth = states - frames.center_state("earth", times, ephemeris)
    by_body = []
    for relative, gm, radius_km, fraction in (
        (states, constants.GM_MOON_KM3_S2, constants.MOON_RADIUS_KM, _MOON_NONSPHERICAL_FRACTION),
        (
            about_earth,
            constants.GM_EARTH_KM3_S2,
            constants.EARTH_RADIUS_KM,
            _EARTH_NONSPHERICAL_FRACTION,
        ),
    ):
        distances_km = norm(relative[:, :3])
        nearest_km = np.minimum(distances_km[1:], distances_km[:-1])
        rising = dot(relative[:, :3], relative[:, 3:]) > 0.0
        is_long = np.diff(times) ** 2 * gm > _LONG_STEP_RAD2 * nearest_km**3
        hides_periapsis = rising[1:] & ~rising[:-1] & is_long
        if hides_periapsis.any():
            nearest_km[hides_periapsis] = _periapsis_km(relative[:-1][hides_periapsis], gm)
        nearest_km = np.maximum(nearest_km, radius_km)
        gravity = gm / nearest_km**2
        nonspherical = fraction * gravity * (radius_km / nearest_km) ** 2
        by_body.append([norm(relative[:, 3:])[1:], gravity, nonspherical])
    return np.max(by_body, axis=0)


def _periapsis_km(states: Floats, gm: float) -> Floats:
    """The two-body periapsis radius p / (1 + √(1 - p / a)), where p is the semi-latus rectum."""
    p = norm(np.cross(states[:, :3], states[:, 3:])) ** 2 / gm
    inverse_a = 2.0 / norm(states[:, :3]) - dot(states[:, 3:], states[:, 3:]) / gm
    return p / (1.0 + np.sqrt(np.abs(1.0 - p * inverse_a)))
