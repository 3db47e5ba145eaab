"""Davis, Zimovan-Spreen, Scheuerle and Howell: avoidance."""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.runs.result import Result
from perilune.studies.common.checks import (
    EXACT,
    Check,
    Known,
    Tolerance,
    in_range,
    of_largest,
    of_mean,
    rounding,
)
from perilune.studies.debris.avoid import avoid
from perilune.studies.debris.settings import AvoidSettings

_Simulate = Callable[..., Result]

_EDGE = "The corrector stops at the edge of its 5 km (--miss-aim edge), which fits this figure."
_HORIZON = "The paper gives no horizon for the direction; three revolutions fit Figs. 4 and 5."

# Δv in m/s, by the miss distance in km and the miss time in hours.
_TABLE_1 = {
    (25, 24): 0.3,
    (50, 24): 0.6,
    (75, 24): 0.9,
    (100, 24): 1.2,
    (150, 24): 1.7,
    (200, 24): 2.3,
    (100, 12): 2.3,
    (100, 18): 1.5,
    (100, 30): 0.9,
    (100, 36): 0.8,
    (100, 48): 0.6,
}
# The least and greatest total cost in m/s, by the miss time in hours and whether it is damped.
_FIGURE_11 = {
    (24, True): (1.3, 4.1),
    (24, False): (0.5, 3.0),
    (36, True): (0.6, 2.2),
    (36, False): (0.5, 1.5),
}
# The paper names the two ends, 142°, 180°, 199° and 210°. With 12 hours it stops at 210°.
_ANOMALIES_DEG = (100, 120, 142, 160, 180, 199, 210, 240, 270, 293)
_SWEEP_TRIALS = 16  # for each of 72 cases; the extreme ones are run again with the paper's 100

_Y_MET = "Here y is often within its 10 km already, and a burn then needs no damping."
_UNDAMPED = (
    "The paper's recovery costs more. Its horizon may be shorter: --restoring-revs 1 gives "
    "2.4 at 24 h and 1.6 at 36 h, both at 160°."
)
_KNOWN = {
    "Cost of damping at 199°, m/s": Known(
        -0.1, 0.3, f"{_Y_MET} With --y-tolerance-km 3 it costs 1.2."
    ),
    "Least total cost, 24 h, damped, m/s": Known(
        0.6, 0.85, f"{_Y_MET} With --y-tolerance-km 3 it is 1.2."
    ),
    "Greatest total cost, 24 h, damped, m/s": Known(
        2.25, 2.65, "Recovery and damping both cost less here; --y-tolerance-km 3 gives only 2.7."
    ),
    "Least total cost, 24 h, undamped, m/s": Known(
        0.65, 0.85, "The maneuver alone is 0.50; recovery adds the rest."
    ),
    "Greatest total cost, 24 h, undamped, m/s": Known(1.55, 1.85, _UNDAMPED),
    "Greatest total cost, 36 h, damped, m/s": Known(
        1.3, 1.7, "Recovery and damping both cost less here; --y-tolerance-km 3 gives only 1.7."
    ),
    "Greatest total cost, 36 h, undamped, m/s": Known(1.15, 1.35, _UNDAMPED),
}


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    def simulate(trials: int, **changes: Any) -> Result:
        return avoid(AvoidSettings(trials=trials, **changes), **run)

    yield from _maneuvers(simulate)
    yield from _recovery(quick, simulate)
    if quick:
        return
    yield _first_guesses(simulate)
    yield from _by_location(simulate)
    yield from _by_revolution(simulate)


def _maneuvers(simulate: _Simulate) -> Iterator[Check]:
    found = simulate(8, ta=150, revs=17).summary
    yield Check("Maneuver at 150°, m/s", "Fig. 4", 1.2, found["initial_dv_m_s"], rounding(0.1))
    about = Tolerance(160.0, '"approximately", to a fifth', judged=True)
    quantity = "Its largest drift in 22 days, km"
    yield Check(quantity, "Fig. 4", 800.0, found["max_drift_km"], about, inferred=_HORIZON)
    size = simulate(8, revs=17, miss_aim="edge").summary["initial_dv_m_s"]
    yield Check("Maneuver at 142°, m/s", "Fig. 5", 1.2, size, rounding(0.1), inferred=_EDGE)


def _first_guesses(simulate: _Simulate) -> Check:
    """The tolerance is so wide that the corrector leaves each first guess as it is."""
    bare = {"rev": 1, "revs": 3, "burn_error_pct": 0, "burn_error_mm_s": 0}
    misses = []
    for (km, hours), published in _TABLE_1.items():
        found = simulate(1, miss_km=km, miss_hours=hours, miss_tolerance_km=km / 2, **bare).summary
        misses.append(abs(found["initial_dv_m_s"] - published))
    quantity = "Largest miss of the 11 first guesses, m/s"
    return Check(quantity, "Table 1", 0.0, np.max(misses), rounding(0.1))


def _recovery(quick: bool, simulate: _Simulate) -> Iterator[Check]:
    trials = 32 if quick else 100

    def since_the_maneuver(result: Result, column: str) -> Floats:
        """(trial, revolution), from the maneuver's own revolution on."""
        rows = result.columns["revolutions"]
        return rows[column][rows["revolution"] >= 15].reshape(trials, -1)

    plain = simulate(trials)
    rises = plain.columns["trials"]["recovery_dv_m_s"]
    tolerance = of_mean(0.1, rises, 100)
    yield Check("Recovery from it, m/s", "Fig. 5b", 0.2, rises.mean(), tolerance, inferred=_HORIZON)
    why = Known(
        0.055,
        0.09,
        "A horizon of two revolutions gives 0.24, but then thrice the paper's recovery.",
    )
    first = since_the_maneuver(plain, "burn_m_s")[:, 0].mean()
    yield Check("The first burn after it, m/s", "Fig. 5a", 0.25, first, rounding(0.05), why)
    if quick:
        return
    offsets = np.abs(since_the_maneuver(plain, "dz_km")).max(axis=1)
    yield Check(
        "Largest error in perilune Z after it, km",
        "Fig. 5d",
        85.0,
        *of_largest(10.0, offsets, 100),
        inferred=f'{_HORIZON} "Over 80" is 80 to 90, the next round figure.',
    )

    damped = simulate(trials, damp=True)
    rises = damped.columns["trials"]["recovery_dv_m_s"]
    yield Check("Damped recovery, m/s", "Fig. 6b", 1.0, rises.mean(), of_mean(0.1, rises, 100))
    burns = since_the_maneuver(damped, "burn_m_s")[:, :3]
    largest, tolerance = of_largest(0.1, burns.max(axis=1), 100)
    yield Check("Largest of its three burns, m/s", "Fig. 6a", 0.9, largest, tolerance)
    which = burns.max(axis=0).argmax() + 1
    why = Known(3, 3, f"{_Y_MET} With --y-tolerance-km 3 the second is the largest.")
    yield Check("Which of the three that is", "Fig. 6a", 2, which, EXACT, why)


def _by_location(simulate: _Simulate) -> Iterator[Check]:
    """Each case has the same trials, so two cases are compared trial by trial."""
    recovery, total, lost = {}, {}, 0
    for case in product((12, 24, 36), (True, False), _ANOMALIES_DEG):
        hours, damp, ta = case
        if hours > 12 or ta <= 210:
            rows = simulate(_SWEEP_TRIALS, miss_hours=hours, damp=damp, ta=ta).columns["trials"]
            recovery[case] = rows["recovery_dv_m_s"]
            total[case] = rows["recovery_dv_m_s"] + rows["initial_dv_m_s"]
            lost += rows["lost"].sum()
    yield Check("Trials lost where the paper recovers", "Fig. 7", 0, lost, EXACT)
    yield from _trends(recovery)

    extra = recovery[24, True, 199] - recovery[24, False, 199]
    quantity = "Cost of damping at 199°, m/s"
    yield Check(quantity, "Fig. 8", 2.0, extra.mean(), rounding(0.5), _KNOWN.get(quantity))

    for (hours, damp), ends in _FIGURE_11.items():
        ranked = sorted(_ANOMALIES_DEG, key=lambda ta: total[hours, damp, ta].mean())
        for name, published, ta in zip(
            ("Least", "Greatest"), ends, (ranked[0], ranked[-1]), strict=True
        ):
            rows = simulate(100, miss_hours=hours, damp=damp, ta=ta).columns["trials"]
            ours = rows["recovery_dv_m_s"] + rows["initial_dv_m_s"]
            quantity = f"{name} total cost, {hours} h, {'damped' if damp else 'undamped'}, m/s"
            yield Check(
                quantity,
                "Fig. 11a" if damp else "Fig. 11b",
                published,
                ours.mean(),
                of_mean(0.1, ours, 100),
                _KNOWN.get(quantity),
                f"Ours is at {ta}°.",
            )


def _trends(recovery: dict[tuple[int, bool, int], Floats]) -> Iterator[Check]:
    shared = [ta for ta in _ANOMALIES_DEG if ta <= 210]
    means = [
        [np.mean([recovery[hours, damp, ta] for ta in shared]) for hours in (12, 24, 36)]
        for damp in (True, False)
    ]
    yield Check(
        "Falls in the cost of recovery from 12 to 24 to 36 h, damped and not",
        "Fig. 7",
        4,
        int(np.sum(np.diff(means) < 0.0)),
        EXACT,
        reading="Each cost is the mean over 100° to 210°.",
    )

    def cheaper_than_apolune(hours: int, damp: bool, ta: int) -> bool:
        saving = recovery[hours, damp, 180] - recovery[hours, damp, ta]
        return bool(saving.mean() > of_mean(0.0, saving, 100).size)

    exceptions = sum(
        any(cheaper_than_apolune(hours, damp, ta) for ta in (160, 199))
        for hours, damp in product((12, 24, 36), (True, False))
    )
    yield Check(
        "Of the six curves, those with no local minimum at 180°",
        "Fig. 7",
        0,
        exceptions,
        EXACT,
        reading="That is where 160° or 199° is cheaper by 3 standard errors.",
    )


def _by_revolution(simulate: _Simulate) -> Iterator[Check]:
    """The paper does not say which 18 revolutions; ours start at that of its example."""

    def totals(trials: int, rev: int) -> Floats:
        return simulate(trials, rev=rev).columns["trials"]["total_dv_m_s"]

    revs = range(15, 33)
    costs = np.array([totals(_SWEEP_TRIALS, rev) for rev in revs])
    means = costs.mean(axis=1)
    widest = totals(100, revs[means.argmax()]) - totals(100, revs[means.argmin()])
    quantity = "Range of the mean cost over 18 revolutions, m/s"
    yield Check(quantity, "Fig. 10", 0.4, widest.mean(), of_mean(0.1, widest, 100))
    yield in_range(
        "Range of the cost over 100 trials, m/s",
        "Fig. 10",
        (1.0, 1.8),
        5.02 * math.sqrt(costs.var(axis=1, ddof=1).mean()),
        reading="Ours is 5.02σ, the range to expect of 100 normal draws.",
    )
