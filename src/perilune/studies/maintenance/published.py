"""Davis, Zimovan-Spreen, Scheuerle and Howell: maintenance and phase changes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2
from perilune.environment.elements import true_anomaly_deg
from perilune.orbits.eclipses import find_eclipses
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
from perilune.studies.common.reference import default_baseline
from perilune.studies.maintenance.maintain import maintain
from perilune.studies.maintenance.rephase import rephase
from perilune.studies.maintenance.settings import MaintainSettings, RephaseSettings

_EXPECTED = "Ours is the largest to expect of 100 trials, from their mean and scatter."
_DAMPING = "Damping starts five revolutions after the last change, which was fitted to Fig. 14b."
_DESATURATION = "A desaturation's 3 cm/s is 3σ on each axis, the reading that best fits Fig. 2."


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    baseline, year, orbit = default_baseline(), np.arange(1, 57), "the NRHO's description"
    period = baseline.periods_days.mean()
    yield Check("Mean period, days", orbit, 6.56, period, rounding(0.01))
    eclipses = len(find_eclipses(baseline, ("earth",)))
    yield Check("Earth eclipses in 15 years", orbit, 0, eclipses, EXACT)
    ahead = baseline.perilunes.tdb_s[year + 6] - baseline.times_at_anomaly(200.0, year)
    yield Check(
        "Targeting horizon, revolutions",
        "Algorithm 1",
        6.2,
        ahead.mean() / DAY_S / period,
        rounding(0.1),
    )
    later = baseline.trajectory.states(baseline.times_at_anomaly(142.0, year) + DAY_S)
    anomaly = true_anomaly_deg(later, GM_MOON_KM3_S2).mean()
    yield Check(
        "Anomaly a day after 142°, deg", "the avoidance example", 163.0, anomaly, rounding(1.0)
    )

    trials = 32 if quick else 100
    flown = maintain(MaintainSettings(trials=trials), **run).columns
    totals, rows = flown["trials"]["total_dv_m_s"], flown["revolutions"]
    yield Check(
        "Mean Δv in two years, m/s",
        "Fig. 2",
        2.0,
        totals.mean(),
        of_mean(0.1, totals, 100),
        inferred=_DESATURATION,
    )

    def largest(values: Floats) -> float:
        """Of 100 trials. Each trial's own largest follows Gumbel's law."""
        each = np.abs(values).reshape(trials, -1).max(axis=1)
        return float(each.mean() + 3.59 * each.std(ddof=1))

    delay_h = largest(rows["perilune_delay_h"])
    yield in_range(
        "Largest error in perilune time, h",
        "Fig. 2c",
        (0.75, 1.0),
        delay_h,
        None,
        _EXPECTED,
        _DESATURATION,
    )
    if quick:
        return
    # The largest burns are a rare kind of their own, so no law fitted to the rest foretells them.
    others = (maintain(MaintainSettings(trials=100, seed=seed), **run) for seed in range(2, 6))
    tops = np.array(
        [part["burn_m_s"].max() for part in (rows, *(r.columns["revolutions"] for r in others))]
    )
    yield Check(
        "Largest burn, m/s",
        "Fig. 2a",
        0.18,
        tops.mean(),
        Tolerance(0.005 + 1.5 * tops.std(ddof=1), "rounding, 1.5σ of their one draw"),
        reading="Ours is the mean of the largest in five runs of 100 trials.",
        inferred=_DESATURATION,
    )
    why = Known(
        2.22, 2.48, "Their trials scatter more; they do not say how a desaturation is distributed."
    )
    most = totals.mean() + 2.51 * totals.std(ddof=1)
    yield Check("Largest Δv in two years, m/s", "Fig. 2b", 2.6, most, rounding(0.1), why, _EXPECTED)
    why = Known(32.0, 44.0, "The paper gives it as a bound, which ours keep.")
    offset_km = largest(np.column_stack([rows[f"d{axis}_km"] for axis in "xyz"]))
    yield Check(
        "Largest error in perilune position, km",
        "Fig. 2d",
        50.0,
        offset_km,
        rounding(10.0),
        why,
        _EXPECTED,
    )


def rephasing_checks(quick: bool, **run: Any) -> Iterator[Check]:
    def flown(trials: int, **changes: Any) -> tuple[Floats, Result]:
        result = rephase(RephaseSettings(trials=trials, **changes), **run)
        return result.columns["trials"]["total_dv_m_s"], result

    costs, plain = flown(32 if quick else 64)
    found = plain.summary
    why = Known(6.55, 7.0, "The epoch: starting on revolutions 11 to 19 gives 6.4 to 7.2.")
    yield Check("Shift of 10 h and back, m/s", "Fig. 13b", 6.4, costs.mean(), rounding(0.1), why)
    yield in_range("Shift achieved, h", "Fig. 13c", (9.0, 11.0), found["achieved_shift_h"])
    yield in_range(
        "Shift left after the return, h", "Fig. 13c", (-1.0, 1.0), found["final_shift_h"]
    )
    if quick:
        return
    largest, tolerance = of_largest(0.05, _largest_burns_m_s(plain), 100)
    over = '"Over 0.45" is 0.45 to 0.5, the next round figure.'
    yield Check(
        "Largest burn of that shift, m/s", "Fig. 13a", 0.475, largest, tolerance, inferred=over
    )
    costs, damped = flown(64, damp=True)
    yield Check(
        "Damped shift of 10 h and back, m/s",
        "Fig. 14b",
        8.3,
        costs.mean(),
        of_mean(0.1, costs, 100),
        inferred=_DAMPING,
    )
    largest, tolerance = of_largest(1.0, _largest_burns_m_s(damped), 100)
    yield Check("Its largest burn, m/s", "Fig. 14a", 3.0, largest, tolerance, inferred=_DAMPING)
    fast, slow = (flown(32, damp=True, over_revs=revs)[0] for revs in (5, 28))
    yield from _by_rate([fast, costs, slow])
    longer = {"start_rev": 40, "hold_revs": 50, "revs": 280}
    costs = flown(32, **longer)[0]
    yield Check(
        "The same shift in five years, m/s",
        "Fig. 15b",
        10.9,
        costs.mean(),
        of_mean(0.1, costs, 100),
    )
    why = Known(
        11.3,
        12.5,
        "Damping costs as much here as there, but saves less afterwards; the cause is not found.",
    )
    costs = flown(32, damp=True, **longer)[0]
    yield Check("That, damped, m/s", "Fig. 15a", 10.7, costs.mean(), rounding(0.1), why)
    costs = flown(32, shift_hours=1, over_revs=28, damp=True)[0]
    yield Check(
        "Shift of 1 h over 28 revolutions, m/s",
        "Fig. 17",
        2.0,
        costs.mean(),
        of_mean(0.1, costs, 100),
    )
    why = Known(11.3, 13.2, "The cause is not found.")
    costs = flown(32, shift_hours=28, over_revs=28, damp=True, second_baseline=False)[0]
    yield in_range(
        "Shift of 28 h over 28 revolutions, m/s", "Fig. 17", (9.5, 10.0), costs.mean(), why
    )


def _largest_burns_m_s(result: Result) -> Floats:
    """Each trial's."""
    burns = result.columns["revolutions"]["burn_m_s"]
    return np.nanmax(burns.reshape(len(result.columns["trials"]["trial"]), -1), axis=1)


def _by_rate(costs: list[Floats]) -> Iterator[Check]:
    """Of the trials of ever slower shifts. The paper's text gives only the trends."""
    means = np.array([each.mean() for each in costs])
    scatters = np.array([each.std(ddof=1) for each in costs])
    for what, values in (("mean", means), ("scatter", scatters)):
        quantity = f"Falls in the cost's {what} from 5 to 10 to 28 revolutions of shift"
        yield Check(quantity, "Fig. 16", 2, int(np.sum(np.diff(values) < 0.0)), EXACT)
    cheap = int(np.sum(means <= 2.0))
    yield Check("Of those shifts, the ones that cost no more than none", "Fig. 16", 0, cheap, EXACT)
