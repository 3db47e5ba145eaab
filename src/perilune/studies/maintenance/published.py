"""Checks against the station-keeping and phase-change results of a published paper.

It is Davis, Zimovan-Spreen, Scheuerle and Howell, "Debris Avoidance and Phase Change Maneuvers in
Near Rectilinear Halo Orbits". The figures and the algorithm that the checks name are that paper's.

Each `Check` takes the quantity, its source in the paper, the published value, Perilune's value and the
tolerance. A `KnownDifference` gives the range in which Perilune's value must stay where the two are known
to differ. With `quick`, fewer trials are simulated and the slow checks are left out.
"""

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
    KnownDifference,
    Tolerance,
    in_range,
    mean_tolerance,
    rounding,
    scaled_maximum,
)
from perilune.studies.common.reference import default_baseline
from perilune.studies.maintenance.maintain import maintain
from perilune.studies.maintenance.rephase import rephase
from perilune.studies.maintenance.settings import MaintainSettings, RephaseSettings

# These notes are shown with the checks, to say how a value is compared or what had to be inferred.
_EXPECTED = "Ours is the expected maximum of 100 trials, from their mean and standard deviation."
_DAMPING = "Damping starts five revolutions after the return, a delay that was fitted to Fig. 14b."
_DESATURATION = "A desaturation's 3 cm/s is taken as 3σ on each axis, which best fits Fig. 2."

# The expected maximum of 100 samples lies this many standard deviations above their mean.
_GUMBEL_MAXIMUM_SIGMAS = 3.59  # for a Gumbel distribution, which each trial's own maximum follows
_NORMAL_MAXIMUM_SIGMAS = 2.51  # for a normal distribution


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    """The checks of the baseline and of routine station-keeping. `run` is passed to each study."""
    baseline = default_baseline()
    year = np.arange(1, 57)  # the revolutions of the first year
    orbit = "the NRHO's description"
    period = baseline.periods_days.mean()
    yield Check(
        quantity="Mean period, days",
        source=orbit,
        published=6.56,
        computed=period,
        tolerance=rounding(0.01),
    )
    eclipses = len(find_eclipses(baseline, ("earth",)))
    yield Check(
        quantity="Earth eclipses in 15 years",
        source=orbit,
        published=0,
        computed=eclipses,
        tolerance=EXACT,
    )
    ahead = baseline.perilunes.tdb_s[year + 6] - baseline.times_at_anomaly(200.0, year)
    yield Check(
        quantity="Targeting horizon, revolutions",
        source="Algorithm 1",
        published=6.2,
        computed=ahead.mean() / DAY_S / period,
        tolerance=rounding(0.1),
    )
    later = baseline.trajectory.states(baseline.times_at_anomaly(142.0, year) + DAY_S)
    anomaly = true_anomaly_deg(later, GM_MOON_KM3_S2).mean()
    yield Check(
        quantity="True anomaly one day after 142°, deg",
        source="the avoidance example",
        published=163.0,
        computed=anomaly,
        tolerance=rounding(1.0),
    )

    trials = 32 if quick else 100
    columns = maintain(MaintainSettings(trials=trials), **run).columns
    totals, rows = columns["trials"]["total_dv_m_s"], columns["revolutions"]
    yield Check(
        quantity="Mean station-keeping Δv in two years, m/s",
        source="Fig. 2",
        published=2.0,
        computed=totals.mean(),
        tolerance=mean_tolerance(0.1, totals, 100),
        inferred=_DESATURATION,
    )

    def largest(values: Floats) -> float:
        """The expected largest magnitude in 100 trials, from the largest in each of ours."""
        each = np.abs(values).reshape(trials, -1).max(axis=1)
        return float(each.mean() + _GUMBEL_MAXIMUM_SIGMAS * each.std(ddof=1))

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
    # The largest burns are rare outliers, which no distribution fitted to the rest predicts.
    others = (maintain(MaintainSettings(trials=100, seed=seed), **run) for seed in range(2, 6))
    largest_burns = np.array(
        [part["burn_m_s"].max() for part in (rows, *(r.columns["revolutions"] for r in others))]
    )
    yield Check(
        quantity="Largest station-keeping burn, m/s",
        source="Fig. 2a",
        published=0.18,
        computed=largest_burns.mean(),
        tolerance=Tolerance(
            0.005 + 1.5 * largest_burns.std(ddof=1), "rounding, 1.5σ of the paper's single run"
        ),
        reading="Ours is the mean of the largest burns of five runs of 100 trials.",
        inferred=_DESATURATION,
    )
    known = KnownDifference(
        2.22,
        2.48,
        "The paper's trials vary more than ours. It does not say how a desaturation is distributed.",
    )
    most = totals.mean() + _NORMAL_MAXIMUM_SIGMAS * totals.std(ddof=1)
    yield Check(
        quantity="Largest station-keeping Δv of a trial in two years, m/s",
        source="Fig. 2b",
        published=2.6,
        computed=most,
        tolerance=rounding(0.1),
        known=known,
        reading=_EXPECTED,
    )
    known = KnownDifference(
        32.0, 44.0, "The paper gives 50 km as a bound, and our trials stay within it."
    )
    offset_km = largest(np.column_stack([rows[f"d{axis}_km"] for axis in "xyz"]))
    yield Check(
        quantity="Largest error in perilune position, km",
        source="Fig. 2d",
        published=50.0,
        computed=offset_km,
        tolerance=rounding(10.0),
        known=known,
        reading=_EXPECTED,
    )


def rephasing_checks(quick: bool, **run: Any) -> Iterator[Check]:
    """The checks of phase changes. `run` is passed to each study."""

    def simulate(trials: int, **changes: Any) -> tuple[Floats, Result]:
        result = rephase(RephaseSettings(trials=trials, **changes), **run)
        return result.columns["trials"]["total_dv_m_s"], result

    costs, plain = simulate(32 if quick else 64)
    found = plain.summary
    known = KnownDifference(
        6.55,
        7.0,
        "The cost depends on the epoch: starting on revolutions 11 to 19 gives 6.4 to 7.2 m/s.",
    )
    yield Check(
        quantity="Shift of 10 h and back, mean Δv, m/s",
        source="Fig. 13b",
        published=6.4,
        computed=costs.mean(),
        tolerance=rounding(0.1),
        known=known,
    )
    yield in_range("Shift achieved, h", "Fig. 13c", (9.0, 11.0), found["achieved_shift_h"])
    yield in_range(
        "Shift left after the return, h", "Fig. 13c", (-1.0, 1.0), found["final_shift_h"]
    )
    if quick:
        return
    largest, tolerance = scaled_maximum(0.05, _largest_burns_m_s(plain), 100)
    over = 'The paper says "over 0.45", which is taken as 0.45 to 0.5, the next round figure.'
    yield Check(
        quantity="Largest burn of the 10 h shift, m/s",
        source="Fig. 13a",
        published=0.475,
        computed=largest,
        tolerance=tolerance,
        inferred=over,
    )
    costs, damped = simulate(64, damp=True)
    yield Check(
        quantity="Damped shift of 10 h and back, mean Δv, m/s",
        source="Fig. 14b",
        published=8.3,
        computed=costs.mean(),
        tolerance=mean_tolerance(0.1, costs, 100),
        inferred=_DAMPING,
    )
    largest, tolerance = scaled_maximum(1.0, _largest_burns_m_s(damped), 100)
    yield Check(
        quantity="Largest burn of the damped 10 h shift, m/s",
        source="Fig. 14a",
        published=3.0,
        computed=largest,
        tolerance=tolerance,
        inferred=_DAMPING,
    )
    fast, slow = (simulate(32, damp=True, over_revs=revs)[0] for revs in (5, 28))
    yield from _by_rate([fast, costs, slow])
    longer = {"start_rev": 40, "hold_revs": 50, "revs": 280}
    costs = simulate(32, **longer)[0]
    yield Check(
        quantity="Shift of 10 h and back in five years, mean Δv, m/s",
        source="Fig. 15b",
        published=10.9,
        computed=costs.mean(),
        tolerance=mean_tolerance(0.1, costs, 100),
    )
    known = KnownDifference(
        11.3,
        12.5,
        "Damping costs as much as in the paper, but saves less afterwards. The cause is unknown.",
    )
    costs = simulate(32, damp=True, **longer)[0]
    yield Check(
        quantity="Damped shift of 10 h and back in five years, mean Δv, m/s",
        source="Fig. 15a",
        published=10.7,
        computed=costs.mean(),
        tolerance=rounding(0.1),
        known=known,
    )
    costs = simulate(32, shift_hours=1, over_revs=28, damp=True)[0]
    yield Check(
        quantity="Shift of 1 h over 28 revolutions, mean Δv, m/s",
        source="Fig. 17",
        published=2.0,
        computed=costs.mean(),
        tolerance=mean_tolerance(0.1, costs, 100),
    )
    known = KnownDifference(11.3, 13.2, "The cause is unknown.")
    costs = simulate(32, shift_hours=28, over_revs=28, damp=True, second_baseline=False)[0]
    yield in_range(
        "Shift of 28 h over 28 revolutions, mean Δv, m/s",
        "Fig. 17",
        (9.5, 10.0),
        costs.mean(),
        known,
    )


def _largest_burns_m_s(result: Result) -> Floats:
    """The largest burn of each trial."""
    burns = result.columns["revolutions"]["burn_m_s"]
    return np.nanmax(burns.reshape(len(result.columns["trials"]["trial"]), -1), axis=1)


def _by_rate(costs: list[Floats]) -> Iterator[Check]:
    """Checks of the trends, which are all that the paper's text gives, as a shift is made slower.

    `costs` holds the trials' total Δv for shifts over 5, 10 and 28 revolutions.
    """
    means = np.array([each.mean() for each in costs])
    scatters = np.array([each.std(ddof=1) for each in costs])
    for what, values in (("mean", means), ("standard deviation", scatters)):
        quantity = (
            f"Decreases in the {what} of the Δv, as a shift takes 5, 10 and then 28 revolutions"
        )
        yield Check(
            quantity=quantity,
            source="Fig. 16",
            published=2,
            computed=int(np.sum(np.diff(values) < 0.0)),
            tolerance=EXACT,
        )
    cheap = int(np.sum(means <= 2.0))
    yield Check(
        quantity="Shifts over 5, 10 or 28 revolutions that cost no more than routine station-keeping",
        source="Fig. 16",
        published=0,
        computed=cheap,
        tolerance=EXACT,
    )
