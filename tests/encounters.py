"""Drawn encounters with the baseline, and what brute force says of them.

The oracle flies plain samples to plain times. It uses no dense output, event or sensitivity.
"""

from dataclasses import dataclass

import numpy as np

import perilune
from perilune import Epoch, State

DAY = 86400.0


def random_direction(generator):
    vector = generator.normal(size=3)
    return vector / np.linalg.norm(vector)


def object_before(baseline, when, offset_km, velocity_km_s, days_before):
    """The state of an object that is this far from the baseline at `when`; None if it hits the Moon."""
    there = State(
        Epoch(when), baseline.trajectory.states(when) + np.append(offset_km, velocity_km_s)
    )
    if not days_before:
        return there
    flown = perilune.propagate(there, -days_before, baseline.model)
    return None if flown.status else flown.state_at(flown.start)


def crossing_object(baseline, path, offset_km, speed_m_s, hours=60.0, days_before=4.0, **options):
    """An OPM of an object that passes the baseline, `hours` after its fourth perilune."""
    when = Epoch(baseline.perilunes.tdb_s[3] + hours * 3600)
    there = State(
        when,
        baseline.trajectory.states(when.tdb_s) + np.array([offset_km, 0, 0, 0, 0, speed_m_s / 1e3]),
    )
    flown = perilune.propagate(there, -days_before)
    perilune.write_state(flown.state_at(flown.start), path, **options)
    return when


@dataclass
class Drawn:
    ours: State
    theirs: State
    days: float
    when: float
    speed_km_s: float


def draw(baseline, generator, miss_km, place, longest_days=3.0):
    """At any anomaly and from 0.1 m/s to 2 km/s, with the approach at the start, the end or within."""
    while True:
        when = baseline.times_at_anomaly(generator.uniform(1, 359), generator.integers(2, 12, 1))[0]
        speed, along = 10 ** generator.uniform(-4, np.log10(2)), random_direction(generator)
        across = np.cross(along, random_direction(generator))
        before, after = generator.uniform(0.3, longest_days, 2) * (place != "start", place != "end")
        offset = miss_km * across / np.linalg.norm(across)
        theirs = object_before(baseline, round(when, 3), offset, speed * along, before)
        if theirs and not perilune.propagate(theirs, before + after, baseline.model).status:
            return Drawn(
                baseline.trajectory.state_at(theirs.epoch), theirs, before + after, when, speed
            )


def least_ranges(model, ours, theirs, start, times):
    """Between pairs of states at `start`, over the span of `times`, which must resolve the motion."""
    both, count = np.vstack([ours, theirs]), len(ours)

    def propagate(states, since, until):
        return perilune.propagate_batch(
            model, states, until - since, start_times=since, impacts=False
        ).states

    least, now, last = np.full(count, np.inf), start, None
    for time in times:
        both, now = propagate(both, now, time), time
        apart = both[count:] - both[:count]
        least = np.minimum(least, np.linalg.norm(apart[:, :3], axis=1))
        closing = np.sum(apart[:, :3] * apart[:, 3:], axis=1) < 0
        if last and (rows := np.flatnonzero(last[2] & ~closing)).size:
            low, high = np.full(len(rows), last[0]), np.full(len(rows), time)
            pairs, at = last[1][np.append(rows, rows + count)], low.copy()
            for step in range(12):
                moved = pairs[len(rows) :] - pairs[: len(rows)]
                least[rows] = np.minimum(least[rows], np.linalg.norm(moved[:, :3], axis=1))
                rate = np.sum(moved[:, :3] * moved[:, 3:], axis=1)
                low, high = np.where(rate < 0, at, low), np.where(rate < 0, high, at)
                guess = at - rate / np.sum(moved[:, 3:] ** 2, axis=1)
                guess = np.where(
                    (guess >= low) & (guess <= high) & (step % 4 < 3), guess, (low + high) / 2
                )
                if np.max(np.abs(guess - at) * np.linalg.norm(moved[:, 3:], axis=1)) < 1e-5:
                    break
                pairs, at = propagate(pairs, np.tile(at, 2), np.tile(guess, 2)), guess
        last = time, both, closing
    return least


def resolving_times(model, states, start, stop, every=1):
    times = np.concatenate(
        [perilune.propagate(s, (stop - s.epoch.tdb_s) / DAY, model).times() for s in states]
    )
    inner = np.unique(times[(times > start) & (times < stop)])[::every]
    return np.concatenate([[start], inner, [stop]])


def grazing_state(tdb_s, altitude_km, speed_km_s):
    """A J2000 perilune this far above the mean sphere, over the highest ground (10 km, at 5° N, 201° E)."""
    latitude, longitude = np.radians([5.4, 201.4])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    up = np.append(np.cos(latitude) * np.array([east[1], -east[0]]), np.sin(latitude))
    fixed = np.append((1737.4 + altitude_km) * up, speed_km_s * east)
    return State(Epoch(tdb_s), fixed, frame="moon-me").to(frame="j2000").vector
