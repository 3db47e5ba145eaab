"""The state at any time between a table's rows, whatever lies between them.

The file's own polynomial serves a step if its window holds no break, and it agrees with a flight
from the row before. Any other step is that flight, bent to meet the next row: two rows cannot ring.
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
from perilune.formats.breaks import Findings, Steps, find_breaks
from perilune.formats.interpolation import Interpolator
from perilune.propagation.batch import propagate_batch
from perilune.propagation.status import Status

_BLOCK = 10_000  # rows that are worked on at once, to bound the memory
_AGREES_KM, _AGREES_KM_S = 5e-5, 1e-7
_MOST_STEPS = 5000


@dataclass(frozen=True, eq=False)
class Coasts:
    """A table in its file's centre and frame, and flights from its rows in Moon-centred J2000."""

    polynomial: Interpolator
    basis: tuple[Center, Frame]
    model: EphemerisModel

    def to_moon(self, states: Floats, times: Floats) -> Floats:
        return frames.convert(states, times, self.basis, ("moon", "j2000"), self.model.ephemeris)

    def rows(self, numbers: Ints) -> Floats:
        return self.to_moon(self.polynomial.states[numbers], self.polynomial.times[numbers])

    def fly(self, rows: Ints, until: Floats) -> Floats:
        return self.onwards(self.rows(rows), self.polynomial.times[rows], until)

    def onwards(self, states: Floats, times: Floats, until: Floats) -> Floats:
        return coast(self.model, states, times, until)


def coast(model: EphemerisModel, states: Floats, times: Floats, until: Floats) -> Floats:
    """NaN where a flight fails. A table of the Moon itself has none."""
    inside = norm(states[:, :3]) < 0.5 * constants.MOON_RADIUS_KM
    flown = propagate_batch(
        model,
        np.where(inside[:, None], np.nan, states),
        until - times,
        start_times=times,
        impacts=False,
        max_steps=_MOST_STEPS,
        workers=None if len(times) > 2000 else 1,
    )
    return np.where((flown.status == Status.COMPLETED.value)[:, None], flown.states, np.nan)


def coast_model(ephemeris: Ephemeris, start_tdb_s: float, stop_tdb_s: float) -> EphemerisModel:
    """With the Moon's figure, if its orientation is known over that time."""
    first, last = (model := _forces(ephemeris, 8)).time_span()
    return model if first <= start_tdb_s and stop_tdb_s <= last else _forces(ephemeris, 0)


@dataclass(frozen=True, eq=False)
class StateTable:
    coasts: Coasts
    steps: Steps
    found: Findings
    flown: Bools  # the steps that the polynomial does not serve

    @classmethod
    def of(
        cls, polynomial: Interpolator, basis: tuple[Center, Frame], ephemeris: Ephemeris
    ) -> "StateTable":
        """Of rows at increasing times."""
        times, count = polynomial.times, len(polynomial.times) - 1
        coasts = Coasts(polynomial, basis, coast_model(ephemeris, times[0], times[-1]))
        # These are differences and estimates, so half the digits are plenty.
        half: Any = np.float32
        (dv, bulge), facts = np.empty((2, count, 3), half), np.empty((5, count), half)
        for rows in np.array_split(np.arange(count), count // _BLOCK + 1):
            dv[rows], bulge[rows], facts[:, rows] = _survey(coasts, rows)
        steps, (off_km, off_km_s, *motion) = Steps(np.diff(times).astype(half), dv, bulge), facts
        found = find_breaks(steps, times, motion[0], motion[1], motion[2], coasts.fly)

        h, wobble = steps.seconds, np.nan_to_num(np.fmin(*steps.wobble_km()))
        differs = off_km + off_km_s * h / 4.0 > _AGREES_KM + 2.0 * wobble
        differs |= off_km_s > _AGREES_KM_S + 6.0 * wobble / h
        opens, size = polynomial.windows(np.arange(count))
        broken = np.append(0, np.cumsum(found.broken))
        crosses = broken[opens + size - 1] > broken[opens]
        return cls(coasts, steps, found, (differs | crosses) & np.isfinite(off_km))

    def between(self, first: int, last: int, times: Floats) -> Floats:
        """Moon-centred J2000 states from these rows and those between; outside them, by coasting."""
        if len(times) > 5 * _BLOCK:
            blocks = np.array_split(times, len(times) // (5 * _BLOCK) + 1)
            return np.concatenate([self.between(first, last, block) for block in blocks])
        coasts, known = self.coasts, self.coasts.polynomial.times
        row = np.clip(np.searchsorted(known, times, side="right") - 1, first, last)
        step, on_row = np.minimum(row, len(self.flown) - 1), times == known[row]
        beyond = (times < known[first]) | (times > known[last])
        flown = (beyond | self.flown[step]) & ~on_row
        states, plain = coasts.polynomial.states[row], ~flown & ~on_row
        states[plain] = coasts.polynomial(times[plain])
        states = coasts.to_moon(states, np.where(flown, known[row], times))
        if flown.any():
            states[flown] = coasts.onwards(states[flown], known[row[flown]], times[flown])
            bent = flown & ~beyond
            states[bent] += self._bend(step[bent], times[bent] - known[row[bent]])
        return states

    def _bend(self, step: Ints, seconds: Floats) -> Floats:
        """Noise in the positions is kept out of the velocity, where a short step would magnify it."""
        h, dv, bulge = self.steps.seconds[step, None], self.steps.dv[step], self.steps.bulge[step]
        s = seconds[:, None] / h
        place = dv * h * s**2 / 2.0 + bulge * s**2 * (3.0 - 2.0 * s)
        pace = dv * s + bulge * self.found.bends[step, None] * 6.0 * s * (1.0 - s) / h
        return np.hstack([place, pace])


@cache
def _forces(ephemeris: Ephemeris, degree: int) -> EphemerisModel:
    spk, orientation = ephemeris.named
    return EphemerisModel(degree=degree, earth_j2=True, spk_file=spk, orientation_file=orientation)


def _survey(coasts: Coasts, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Each step's Δv and bulge; how far the polynomial is off at its middle; and its `_motion`."""
    numbers = np.append(rows, rows[-1] + 1)
    times, states = coasts.polynomial.times[numbers], coasts.rows(numbers)
    h = np.diff(times)[:, None]
    middles = times[:-1] + h[:, 0] / 2.0
    halfway = coasts.onwards(states[:-1], times[:-1], middles)
    miss = states[1:] - coasts.onwards(halfway, middles, times[1:])
    dv, bulge = miss[:, 3:], miss[:, :3] - miss[:, 3:] * h / 2.0
    off = coasts.to_moon(coasts.polynomial(middles), middles) - halfway
    off -= np.hstack([dv * h / 8.0 + bulge / 2.0, dv / 2.0])
    facts = [norm(off[:, :3]), norm(off[:, 3:]), *_motion(states, times, coasts.model.ephemeris)]
    return np.nan_to_num(dv), np.nan_to_num(bulge), np.array(facts)


def _motion(states: Floats, times: Floats, ephemeris: Ephemeris) -> Floats:
    """In each step: the most speed and gravity, and the part of that which a body's figure may give."""
    about_earth, found = states - frames.center_state("earth", times, ephemeris), []
    for about, gm, radius, figure in (
        (states, constants.GM_MOON_KM3_S2, constants.MOON_RADIUS_KM, 1.5e-3),
        (about_earth, constants.GM_EARTH_KM3_S2, constants.EARTH_RADIUS_KM, 3e-3),
    ):
        r, rising = norm(about[:, :3]), dot(about[:, :3], about[:, 3:]) > 0.0
        least = np.minimum(r[1:], r[:-1])
        if (
            passing := rising[1:] & ~rising[:-1] & (np.diff(times) ** 2 * gm > 0.1 * least**3)
        ).any():
            least[passing] = _periapsis_km(about[:-1][passing], gm)
        pull, speed = gm / np.maximum(least, radius) ** 2, norm(about[:, 3:])
        found.append([speed[1:], pull, figure * pull * (radius / np.maximum(least, radius)) ** 2])
    return np.max(found, axis=0)


def _periapsis_km(states: Floats, gm: float) -> Floats:
    parameter = norm(np.cross(states[:, :3], states[:, 3:])) ** 2 / gm
    inverse_axis = 2.0 / norm(states[:, :3]) - dot(states[:, 3:], states[:, 3:]) / gm
    return parameter / (1.0 + np.sqrt(np.abs(1.0 - parameter * inverse_axis)))
