"""Boudad, Davis and Howell: disposal. The cheap checks come first."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.bicircular import Bicircular
from perilune.environment.constants import DAY_S
from perilune.operations.burns import kicked
from perilune.runs.chunks import Execution
from perilune.studies.common.checks import (
    EXACT,
    Check,
    Known,
    Tolerance,
    in_range,
    of_share,
    rounding,
)
from perilune.studies.disposal.map import dispose_map
from perilune.studies.disposal.outcomes import MOON_IMPACT, Outcomes
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.settings import DisposeCheckSettings, DisposeMapSettings
from perilune.studies.disposal.trials import Trials

# Mean days to depart after 2, 3, 4 and 5 revolutions, by the burn in m/s.
_TABLE_1 = {
    0: (74.7, 76.2, 72.4, 74.5),
    1: (40.0, 37.8, 38.8, 38.8),
    5: (17.4, 17.0, 18.3, 17.8),
    10: (22.5, 13.0, 11.9, 13.5),
    15: (13.6, 13.1, 12.3, 13.0),
}
_TABLE_2 = {1: (40.4, 37.5, 37.7, 37.4), 5: (18.0, 17.5, 19.9, 18.4), 10: (25.7, 13.8, 12.2, 14.3)}
_REVS, _CYCLE = range(2, 6), np.arange(1, 10)
_EPOCH = Tolerance(np.ptp(_TABLE_1[15]) / 2.0, "Table 1's spread over epochs, at 15 m/s")

_SIZE = "Navigation errors are sizes in three dimensions (--nav-error-as size)."
_HIGHER = "With --threshold 0.2: the paper has this burn leave a revolution sooner elsewhere, as 0.1 does."
_BETWEEN = "With --threshold 0.15, which is inferred from this table's column of 15 m/s."
_DIRECT = (
    "Only direct escapes count (--escapes direct), as those that the paper calls of interest. "
    "By its stated rule, too many escape after 1 m/s with errors of 10 km."
)
_ONE_CASE = "The paper's one case, of unknown epoch, against our median of nine perilunes."

_UNFORCED = Known(
    77.0,
    82.0,
    "With errors per axis this agrees, but the Monte Carlo runs of 1 m/s then do not. "
    "No one reading fits both.",
)
_LATE = Known(
    14.0,
    14.4,
    "The paper does not state this threshold. One of 0.15 fits the entry; "
    "0.2 fits its Monte Carlo runs of the same burn.",
)
_EARLY = Known(
    31.2,
    32.1,
    "Cause unknown. Our first departure is also a day early with errors of 1 km, "
    "as from a slightly lower threshold.",
)


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    execution = Execution(**run)
    yield from _bicircular(execution)
    yield from _perfect_burns(execution)
    yield from _phasing(**run)
    yield from _tables(execution)
    yield from _monte_carlo(200 if quick else 500, execution)


def _with(reference: ReferenceOrbit, **changes: Any) -> ReferenceOrbit:
    return replace(reference, settings=reference.settings.changed(**changes))


def _perfect(reference: ReferenceOrbit, dv_m_s: float, execution: Execution) -> Outcomes:
    """On each of the nine revolutions of the 9:2 pattern."""
    times, states = reference.burn_points(_CYCLE)
    after = kicked(states, reference.impulses(times, states, dv_m_s))
    return reference.outcomes(times, after, execution)


def _bicircular(execution: Execution) -> Iterator[Check]:
    settings = DisposeCheckSettings(model="bicircular", days=80)
    reference = ReferenceOrbit.build(settings, None, _CYCLE[-1])
    day = DAY_S / reference.model.time_unit_s
    period = (reference.perilunes[9] - reference.perilunes[0]) / 9.0 / day

    def days(dv_m_s: float) -> float:
        return float(np.median(_perfect(reference, dv_m_s, execution).days_to_depart))

    for dv, revs, source in ((1, 4, "Figure 9"), (7, 2, "Figure 11")):
        quantity = f"Whole revolutions before departure, {dv} m/s, bicircular"
        yield Check(quantity, source, revs, days(dv) // period, EXACT, reading=_ONE_CASE)
    for dv, published, source in ((10, 12.08, "Figure 28"), (15, 5.76, "Figure 30")):
        quantity = f"Days to depart after {dv} m/s, bicircular"
        yield Check(quantity, source, published, days(dv), _EPOCH, reading=_ONE_CASE)
    month = math.tau / (1.0 - Bicircular().sun_rate) / day
    yield Check("Synodic month, bicircular (days)", "the baseline", 29.4873, month, rounding(1e-4))


def _perfect_burns(execution: Execution) -> Iterator[Check]:
    reference = ReferenceOrbit.build(DisposeCheckSettings(days=120), None, _CYCLE[-1])
    anomalies = range(0, 360, 5)

    def days(ta: float) -> float:
        return float(np.median(_perfect(_with(reference, ta=ta), 1, execution).days_to_depart))

    yield in_range("Days to depart after 1 m/s at perilune", "Figure 16", (30, 32), days(0))
    backwards = _perfect(_with(reference, yaw_deg=180), 15, execution)
    yield Check(
        "Share of backward burns of 15 m/s that hit the Moon",
        "Figure 22a",
        1.0,
        np.mean(backwards.fate == MOON_IMPACT),
        EXACT,
        reading="The paper's one case, against each of nine perilunes.",
    )
    yield in_range(
        "True anomaly of the slowest departure, 1 m/s (deg)",
        "Figure 16",
        (160, 180),
        anomalies[np.argmax([days(ta) for ta in anomalies])],
        reading='"Just prior to apolune" is taken as its last 20°.',
    )


def _phasing(**run: Any) -> Iterator[Check]:
    settings = DisposeMapSettings(margin_pct=0)
    burns = dispose_map(settings, **run).columns["burns"]
    angle = burns["angle_deg"] % 180.0
    for dv, middle, half, where, source in (
        (1, 135, 15, "mid quadrant II or IV", "Figure 24a"),
        (15, 90, 60, "off the Sun's line", "Figure 24b"),
    ):
        inside = (burns["dv_m_s"] == dv) & (np.abs(angle - middle) <= half)
        yield Check(
            f"Share that escapes, perfect burns of {dv} m/s {where}",
            source,
            1.0,
            burns["good"][inside].mean(),
            EXACT,
            reading=f"Within {half}° of {middle}° or {middle + 180}°, over 50 perilunes.",
        )


def _maintained(nav: float, revs: range, count: int, execution: Execution) -> Trials:
    """As in the paper, maintenance burns are at apolune."""
    settings = DisposeCheckSettings(
        trials=count, nav_km=nav, nav_cm_s=nav, nav_error_as="size", burn_anomaly_deg=180
    )
    reference = ReferenceOrbit.build(settings, None, revs[-1])
    return Trials.fly(settings, reference, revs, settings.seed, execution)


def _flown(fleet: Trials, rev: int, dv: float, execution: Execution, **changes: Any) -> Outcomes:
    fleet = replace(fleet, settings=fleet.settings.changed(**changes))
    return _with(fleet.reference, **changes).outcomes(*fleet.burn(rev, dv), execution)


def _tables(execution: Execution) -> Iterator[Check]:
    fleet = _maintained(10, _REVS, 50, execution)

    def entries(dv: float, threshold: float, errors: str) -> Floats:
        case = {"threshold": threshold, "burn_errors": errors, "days": 200}
        return np.array(
            [_flown(fleet, rev, dv, execution, **case).days_to_depart.mean() for rev in _REVS]
        )

    def span(published: tuple[float, ...]) -> tuple[float, float]:
        return min(published), max(published)

    for dv, threshold, known, reading in (
        (0, 0.1, _UNFORCED, _SIZE),
        (1, 0.2, None, _HIGHER),
        (5, 0.1, None, ""),
        (15, 0.2, _LATE, _HIGHER),
    ):
        quantity, ours = f"Mean days to depart after {dv} m/s", entries(dv, threshold, "none")
        yield in_range(quantity, "Table 1", span(_TABLE_1[dv]), ours.mean(), known, reading)
    yield in_range(
        "Mean days to depart after 10 m/s, the median entry",
        "Table 1",
        span(_TABLE_1[10][1:]),
        float(np.median(entries(10, 0.1, "none"))),
        reading="The range leaves out the paper's one entry that is over a revolution later.",
    )
    for dv in (1, 5):
        quantity, ours = f"Mean days to depart after {dv} m/s with errors", entries(dv, 0.15, "all")
        yield in_range(quantity, "Table 2", span(_TABLE_2[dv]), ours.mean(), reading=_BETWEEN)
    yield Check(
        "Mean days to depart after 10 m/s with errors, the quickest entry",
        "Table 2",
        min(_TABLE_2[10]),
        entries(10, 0.15, "all").min(),
        _EPOCH,
        reading=_BETWEEN,
    )


def _monte_carlo(count: int, execution: Execution) -> Iterator[Check]:
    """On perilune 7, in the middle of quadrant II."""
    source, rev = "the Monte Carlo runs", 7
    case = {"threshold": 0.2, "escapes": "direct"}
    higher = f"With --threshold 0.2. {_SIZE}"

    def share(dv: int, nav: int, published: float, flown: Outcomes) -> Check:
        quantity, ours = f"Share that escapes, {dv} m/s, errors of {nav} km", flown.escaped.mean()
        tolerance = of_share(published, ours, count, 500)
        return Check(quantity, source, published, ours, tolerance, reading=f"{_SIZE} {_DIRECT}")

    def median(dv: int, nav: int, published: tuple[float, float], flown: Outcomes) -> Check:
        quantity = f"Median days to depart, {dv} m/s, errors of {nav} km"
        ours = float(np.median(flown.days_to_depart))
        return in_range(quantity, source, published, ours, reading=higher)

    fleet = _maintained(1, range(rev, rev + 1), count, execution)
    flown = _flown(fleet, rev, 1, execution, **case)
    yield share(1, 1, 495 / 500, flown)
    yield median(1, 1, (38.7, 40.0), flown)
    fleet = _maintained(10, range(rev, rev + 1), count, execution)
    flown = _flown(fleet, rev, 15, execution, **case)
    yield share(15, 10, 1.0, flown)
    yield median(15, 10, (13.5, 14.8), flown)
    flown = _flown(fleet, rev, 1, execution, **case)
    yield share(1, 10, 127 / 500, flown)
    yield Check(
        "Fewest days to depart, 1 m/s, errors of 10 km",
        source,
        32.9,
        flown.days_to_depart.min(),
        _EPOCH,
        _EARLY,
        higher,
    )
