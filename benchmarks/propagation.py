"""Batch propagation on one core, beside heyoka and SciPy.

Each peer runs at the loosest power of ten that keeps its error under 5 cm.
Perilune is then tightened until its error is no larger than that peer's.
"""

import time
from functools import partial

import numpy as np
import peers

import perilune

ALLOWED_M = 0.05
CASES = 1024


def seconds_per_case(fly, states, repeats=5):
    timings = []
    for _ in range(repeats):
        begin = time.perf_counter()
        fly(states)
        timings.append((time.perf_counter() - begin) / len(states))
    return min(timings)


def in_turns(*jobs, rounds=7):
    """The best time of each (fly, states). Taking turns spreads a busy machine's noise over all."""
    return np.min([[seconds_per_case(*job, 1) for job in jobs] for _ in range(rounds)], axis=0)


def compare(title, model, start, state, duration, metres, rivals):
    states = state * np.random.default_rng(1).normal(1.0, 1e-3, (CASES, 6))

    def ours(tolerance, workers=1, stm=False):
        options = {"start_times": start, "tolerance": tolerance, "workers": workers, "stm": stm}
        return lambda cases: perilune.propagate_batch(model, cases, duration, **options).states

    exact = ours(1e-15)(states[:16])

    def first_within(allowed_m, build, tolerances):
        for tolerance in tolerances:
            fly = build(tolerance)
            error_m = np.linalg.norm((fly(states[:16]) - exact)[:, :3], axis=1).max() * metres
            if error_m <= allowed_m:
                return fly, error_m
        raise SystemExit(f"no tolerance brought the error under {allowed_m} m")

    print(f"\n{title}")
    for name, build, count, stm in rivals:
        theirs, their_error = first_within(ALLOWED_M, build, 10.0 ** -np.arange(9, 16))
        fly, error = first_within(
            their_error, partial(ours, stm=stm), 10.0 ** -np.arange(8, 14.1, 0.125)
        )
        slow, fast = in_turns((theirs, states[:count]), (fly, states))
        print(
            f"  {name:20}{slow * 1e6:10.1f} µs at {their_error * 1e3:4.1f} mm;"
            f"  Perilune {fast * 1e6:5.1f} µs at {error * 1e3:4.1f} mm;  ratio {slow / fast:.1f}"
        )
    many = np.tile(states, (8, 1))
    one, two, stm = in_turns(*((ours(1e-10, *o), many) for o in ((1,), (2,), (1, True))))
    print(
        f"  Two threads give {one / two:.2f} times one; the whole STM costs {stm / one:.1f} times"
    )


def main():
    baseline, orbit = perilune.default_baseline(), perilune.Family().find(resonance="9:2")
    model, start, week = baseline.model, baseline.perilunes.tdb_s[3:5].mean().round(), 7 * 86400.0
    for title, *problem, in_heyoka, in_scipy in (
        (
            "One week on the NRHO: DE440, 8x8 gravity, radiation pressure",
            *(model, start, baseline.trajectory.states(start), week, 1e3),
            partial(peers.heyoka_full, model, start, week),
            partial(peers.scipy_full, model, start, week),
        ),
        (
            "One revolution of the NRHO in the CR3BP",
            *(orbit.model, 0.0, orbit.state, orbit.period, orbit.model.length_unit_km * 1e3),
            partial(peers.heyoka_cr3bp, orbit.model.mu, orbit.period),
            partial(peers.scipy_cr3bp, orbit.model.mu, orbit.period),
        ),
    ):
        rivals = [
            (f"heyoka, batch of {n}", partial(in_heyoka, batch=n), CASES, False) for n in (4, 8, 16)
        ]
        if isinstance(problem[0], perilune.EphemerisModel):
            rivals.append(("heyoka, with the STM", partial(in_heyoka, batch=4, stm=True), 64, True))
        compare(title, *problem, [*rivals, ("SciPy DOP853", in_scipy, 2, False)])


if __name__ == "__main__":
    main()
