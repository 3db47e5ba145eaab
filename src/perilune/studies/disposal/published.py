"""Boudad, Davis and Howell: disposal. The cheap checks come first."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.dynamics.bicircular import Bicircular
from perilune.environment.constants import DAY_S
from perilune.operations.burns import kicked
from perilune.orbits.design import build_baseline
from perilune.runs.chunks import Execution
from perilune.studies.common.checks import (
    EXACT,
    Check,
    Known,
    Tolerance,
    among_cases,
    in_range,
    of_share,
    rounding,
)
from perilune.studies.disposal.map import dispose_map
from perilune.studies.disposal.outcomes import CAPTURE, INDIRECT, MOON_IMPACT, Outcomes
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.settings import DisposeCheckSettings, DisposeMapSettings
from perilune.studies.disposal.trials import Trials

# The least, mean and greatest days to depart after 2, 3, 4 and 5 revolutions, by the burn in m/s.
_TABLE_1 = {
    0: ((55.6, 59.3, 56.7, 70.0), (74.7, 76.2, 72.4, 74.5), (114.2, 107.7, 102.9, 114.3)),
    1: ((39.4, 36.7, 38.3, 38.2), (40.0, 37.8, 38.8, 38.8), (40.4, 39.0, 39.0, 39.3)),
    5: ((17.3, 16.9, 18.1, 17.6), (17.4, 17.0, 18.3, 17.8), (17.5, 17.0, 18.4, 17.9)),
    10: ((22.1, 12.8, 11.9, 13.4), (22.5, 13.0, 11.9, 13.5), (23.3, 13.0, 12.1, 13.7)),
    15: ((13.5, 13.0, 12.3, 12.9), (13.6, 13.1, 12.3, 13.0), (13.8, 13.1, 12.4, 13.0)),
}
_TABLE_2 = {
    1: ((30.5, 30.6, 30.0, 29.4), (40.4, 37.5, 37.7, 37.4), (60.0, 63.3, 66.6, 64.4)),
    5: ((17.6, 17.3, 18.8, 18.1), (18.0, 17.5, 19.9, 18.4), (19.1, 17.7, 27.3, 19.4)),
    10: ((14.4, 13.0, 12.1, 13.3), (25.7, 13.8, 12.2, 14.3), (53.8, 39.9, 12.7, 31.4)),
    15: ((13.8, 13.2, 12.5, 13.1), (14.1, 13.4, 12.7, 13.3), (14.2, 13.7, 12.9, 13.5)),
}
_LEAST, _MEAN, _GREATEST = range(3)
_REVS, _CYCLE = range(2, 6), np.arange(1, 10)
_EPOCH = Tolerance(np.ptp(_TABLE_1[15][_MEAN]) / 2.0, "Table 1's spread over epochs, at 15 m/s")

_SIZE = "Navigation errors are sizes in three dimensions (--nav-error-as size)."
_HIGHER = "With --threshold 0.2: the paper has this burn leave a revolution sooner elsewhere, as 0.1 does."
_BETWEEN = "With --threshold 0.15, which is inferred from this table's column of 15 m/s."
_TABLE_1_THRESHOLDS = {
    0: (0.1, ""),
    1: (0.2, _HIGHER),
    5: (0.1, ""),
    10: (0.1, ""),
    15: (0.2, _HIGHER),
}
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
_KNOWN = {
    "Mean days to depart after 0 m/s": _UNFORCED,
    "Greatest days to depart after 1 m/s": Known(
        38.7,
        39.0,
        "Our trials scatter less before the burn: an entry spans 0.3 days, and the paper's 0.7 to 2.3.",
    ),
    "Least days to depart after 15 m/s": _LATE,
    "Mean days to depart after 15 m/s": _LATE,
    "Greatest days to depart after 15 m/s": _LATE,
    "Least days to depart after 1 m/s with errors": Known(
        30.6, 31.1, "The threshold: 0.1 gives 29.0, so one between the two fits."
    ),
    "Mean days to depart after 10 m/s with errors": Known(
        16.0,
        20.0,
        "At this size a burn leaves a revolution or more later on some perilunes: "
        "on two of our four, and on one of the paper's.",
    ),
}


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    execution = Execution(**run)
    yield from _bicircular(execution)
    yield from _perfect_burns(execution)
    yield from _phasing(**run)
    yield from _tables(quick, execution)
    yield from _monte_carlo(200 if quick else 500, execution)
    if not quick:
        yield from _second_reference(execution)
        yield from _appendix(execution)


def _with(reference: ReferenceOrbit, **changes: Any) -> ReferenceOrbit:
    return replace(reference, settings=reference.settings.changed(**changes))


def _perfect(
    reference: ReferenceOrbit, dv_m_s: float, execution: Execution, revs: Ints = _CYCLE
) -> Outcomes:
    """By default on each of the nine revolutions of the 9:2 pattern."""
    times, states = reference.burn_points(revs)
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
        inferred='"Just prior to apolune" is taken as its last 20°.',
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
            inferred=f"Within {half}° of {middle}° or {middle + 180}°, over 50 perilunes.",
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


def _tables(quick: bool, execution: Execution) -> Iterator[Check]:
    """Our epochs are not the paper's, so our mean of four entries must lie among its four."""
    fleet = _maintained(10, _REVS, 50, execution)

    def entries(dv: float, threshold: float, errors: str) -> Floats:
        """In the shape of a column of the paper's tables."""
        case = {"threshold": threshold, "burn_errors": errors, "days": 200}
        days = np.array([_flown(fleet, rev, dv, execution, **case).days_to_depart for rev in _REVS])
        return np.array([days.min(axis=1), days.mean(axis=1), days.max(axis=1)])

    for source, table, errors, suffix in (
        ("Table 1", _TABLE_1, "none", ""),
        ("Table 2", _TABLE_2, "all", " with errors"),
    ):
        for dv, theirs in table.items():
            threshold, reading = (0.15, _BETWEEN) if suffix else _TABLE_1_THRESHOLDS[dv]
            ours, inferred = entries(dv, threshold, errors), f"{reading} {_SIZE}".strip()
            for row in (_MEAN,) if quick else (_LEAST, _MEAN, _GREATEST):
                name = ("Least", "Mean", "Greatest")[row]
                quantity = f"{name} days to depart after {dv} m/s{suffix}"
                check = _entry(quantity, source, theirs[row], ours[row], dv == 10)
                yield replace(check, known=_KNOWN.get(quantity), inferred=inferred)


def _entry(
    quantity: str, source: str, theirs: tuple[float, ...], ours: Floats, on_a_step: bool
) -> Check:
    if not on_a_step:
        return in_range(quantity, source, (min(theirs), max(theirs)), ours.mean())
    reading = "Ours is the median entry; the range leaves out the paper's late first entry."
    span = min(theirs[1:]), max(theirs[1:])
    return in_range(quantity, source, span, float(np.median(ours)), reading=reading)


def _second_reference(execution: Execution) -> Iterator[Check]:
    """Perfect burns at 63 perilunes, from a reference of May 2023 that is not phased for eclipses."""
    settings, revs = DisposeCheckSettings(days=60), np.arange(1, 64)
    second = build_baseline(epoch="2023-05-15", revolutions=76, exact_epoch=True)
    days = {}
    for name, baseline in (("default", None), ("second", second)):
        reference = ReferenceOrbit.build(settings, baseline, revs[-1])
        days[name] = np.array(
            [_perfect(reference, dv, execution, revs).days_to_depart for dv in (1, 7, 5, 15)]
        )
    apart = np.abs(np.median(days["default"], axis=1) - np.median(days["second"], axis=1))
    yield Check(
        "Largest change in median days to depart on a second reference",
        "Figure 18b",
        0.0,
        apart.max(),
        _EPOCH,
        reading="Of 1, 5, 7 and 15 m/s. The paper names only 1 and 7 of its six sizes.",
    )
    varies = np.ptp(days["second"][:2], axis=1) > second.periods_days.mean()
    yield Check(
        "Of 1 m/s (steady) and 7 m/s (unsteady), those that are so",
        "Figure 18b",
        2,
        np.sum(varies == [False, True]),
        EXACT,
        inferred="Days to depart are unsteady if they span more than a revolution.",
    )


def _appendix(execution: Execution) -> Iterator[Check]:
    """The paper gives no epochs, so nine perilunes on each of four phases go round the Sun's angle."""
    settings = DisposeCheckSettings(model="bicircular")
    references = [ReferenceOrbit.build(settings, None, _CYCLE[-1], k / 8.0) for k in range(4)]
    ten, seven = (
        Outcomes.join([_perfect(reference, dv, execution) for reference in references])
        for dv in (10, 7)
    )
    quantity, days = "Days to an indirect escape after 10 m/s", ten.days_to_escape
    yield among_cases(quantity, "Figure 28", 165.07, 0.01, days[ten.fate == INDIRECT])
    quantity, days = "Days to depart for a capture after 7 m/s", seven.days_to_depart
    why = Known(
        17.7,
        18.4,
        "Our earliest is 17.35. The time is sensitive: --threshold 0.08 gives 12.8 to 18.9.",
    )
    yield among_cases(quantity, "Figure 29", 16.78, 0.01, days[seven.fate == CAPTURE], why)


def _monte_carlo(count: int, execution: Execution) -> Iterator[Check]:
    """On perilune 7, in the middle of quadrant II."""
    source, rev = "the Monte Carlo runs", 7
    case = {"threshold": 0.2, "escapes": "direct"}
    higher = f"With --threshold 0.2. {_SIZE}"

    def share(dv: int, nav: int, published: float, flown: Outcomes) -> Check:
        quantity, ours = f"Share that escapes, {dv} m/s, errors of {nav} km", flown.escaped.mean()
        tolerance = of_share(published, ours, count, 500)
        return Check(quantity, source, published, ours, tolerance, inferred=f"{_SIZE} {_DIRECT}")

    def median(dv: int, nav: int, published: tuple[float, float], flown: Outcomes) -> Check:
        quantity = f"Median days to depart, {dv} m/s, errors of {nav} km"
        ours = float(np.median(flown.days_to_depart))
        return in_range(quantity, source, published, ours, inferred=higher)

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
        inferred=higher,
    )
