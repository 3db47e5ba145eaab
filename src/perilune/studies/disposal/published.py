"""Checks against Boudad, Davis and Howell, "Disposal Trajectories from Near Rectilinear Halo Orbits".

The paper gives no epochs, so most checks compare its values with ours over several perilunes.
`docs/validation/disposal.md` explains the assumptions that we inferred.

`perilune validate` runs these checks. A disposal is one small burn that sends a spacecraft from a
libration-point orbit into heliocentric space. The spacecraft has departed once its momentum integral ∫ r·v
dt differs from the reference orbit's by a threshold. The baseline is the orbit's reference trajectory in
the ephemeris model, and its perilunes are numbered from 0. Quadrants are those of the Sun-barycentre
rotating frame, counted from the anti-Sun axis.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.dynamics.bicircular import Bicircular
from perilune.environment.constants import DAY_S
from perilune.operations.burns import with_impulse
from perilune.orbits.design import build_baseline
from perilune.runs.chunks import Execution
from perilune.studies.common.checks import (
    EXACT,
    Check,
    KnownDifference,
    Tolerance,
    among_cases,
    in_range,
    proportion_tolerance,
    rounding,
)
from perilune.studies.disposal.map import dispose_map
from perilune.studies.disposal.outcomes import CAPTURE, INDIRECT, MOON_IMPACT, DisposalOutcomes
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.settings import DisposeCheckSettings, DisposeMapSettings
from perilune.studies.disposal.trials import MaintainedTrials

# The paper's Tables 1 (error-free burns) and 2 (burns with errors), by the burn's Δv in m/s. The three
# rows are the minimum, mean and maximum days to depart. Their entries are for burns after 2, 3, 4 and 5
# revolutions.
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
_MINIMUM, _MEAN, _MAXIMUM = range(3)
_TABLE_REVS = range(2, 6)
_TABLE_TRIALS = 50  # for each entry, as in the paper
_TABLE_DAYS = 200  # This outlasts the latest departure, and the tables do not need the fate.
_TABLE_NAV_KM = 10
_MONTE_CARLO_TRIALS = 500  # as in the paper
_QUICK_MONTE_CARLO_TRIALS = 200
# This perilune lies in the middle of quadrant II, where the paper's Figure 24 has both burns escape.
_MONTE_CARLO_REV = 7
# The geometry relative to the Sun repeats after these nine perilunes of the 9:2 NRHO.
_CYCLE_REVS = np.arange(1, 10)
# A time at an unknown epoch may differ by as much as the paper's own times differ between epochs.
_EPOCH_TOLERANCE = Tolerance(
    np.ptp(_TABLE_1[15][_MEAN]) / 2.0, "Table 1's spread over epochs, at 15 m/s"
)

_ERRORS_AS_SIZE = (
    "The paper's navigation errors are taken as root sum squares of the three axes "
    "(--nav-error-as size)."
)
_TABLE_1_HIGH_THRESHOLD = (
    "The departure threshold is taken as 0.2 (--threshold 0.2). With 0.1 this burn departs a revolution "
    "sooner, as it does elsewhere in the paper."
)
_TABLE_2_THRESHOLD = (
    0.15,
    "The departure threshold is taken as 0.15 (--threshold 0.15), which is fitted to Table 2's column "
    "of 15 m/s.",
)
# The departure threshold of each column of Table 1, and the assumption that it needs.
_TABLE_1_THRESHOLDS = {
    0: (0.1, ""),
    1: (0.2, _TABLE_1_HIGH_THRESHOLD),
    5: (0.1, ""),
    10: (0.1, ""),
    15: (0.2, _TABLE_1_HIGH_THRESHOLD),
}
_ONLY_DIRECT_ESCAPES = (
    "Only direct escapes count (--escapes direct), since the paper calls those the ones of interest. "
    "With indirect ones too, as it defines an escape, too many trials escape after 1 m/s with errors "
    "of 10 km."
)
_ONE_CASE = "The paper's one case, of unknown epoch, is compared with our median of nine perilunes."

_LATE_AFTER_15_M_S = KnownDifference(
    14.0,
    14.4,
    "The paper does not state its departure threshold here. A threshold of 0.15 fits this entry, but "
    "0.2 fits its Monte Carlo runs of the same burn.",
)
_EARLY_FIRST_DEPARTURE = KnownDifference(
    31.2,
    32.1,
    "The cause is unknown. Our first departure is also a day early with errors of 1 km, as it would be "
    "with a slightly lower departure threshold.",
)
_CAPTURE_DEPARTS_LATE = KnownDifference(
    17.7,
    18.4,
    "Our earliest departure is after 17.35 days. The time is sensitive to the departure threshold: "
    "--threshold 0.08 gives 12.8 to 18.9 days.",
)
# The known differences from Tables 1 and 2, by the name of the check.
_TABLE_DIFFERENCES = {
    "Mean days to depart after 0 m/s": KnownDifference(
        77.0,
        82.0,
        "With navigation errors per axis this value agrees, but the Monte Carlo runs of 1 m/s then do "
        "not. Neither assumption fits both.",
    ),
    "Maximum days to depart after 1 m/s": KnownDifference(
        38.7,
        39.0,
        "Our trials are less dispersed before the burn. The trials of one entry span 0.3 days, and the "
        "paper's span 0.7 to 2.3 days.",
    ),
    "Minimum days to depart after 15 m/s": _LATE_AFTER_15_M_S,
    "Mean days to depart after 15 m/s": _LATE_AFTER_15_M_S,
    "Maximum days to depart after 15 m/s": _LATE_AFTER_15_M_S,
    "Minimum days to depart after 1 m/s with errors": KnownDifference(
        30.6,
        31.1,
        "A departure threshold of 0.1 gives 29.0 days, so one between 0.1 and 0.15 would fit.",
    ),
    "Mean days to depart after 10 m/s with errors": KnownDifference(
        16.0,
        20.0,
        "After a burn of 10 m/s at some perilunes, the spacecraft departs a revolution or more later. "
        "That happens at two of our four perilunes, and at one of the paper's.",
    ),
}


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    """The paper's checks, with the cheapest first. `run` holds `workers` and `progress`."""
    execution = Execution(**run)
    yield from _bicircular_checks(execution)
    yield from _error_free_checks(execution)
    yield from _sun_angle_checks(**run)
    yield from _table_checks(quick, execution)
    yield from _monte_carlo_checks(
        _QUICK_MONTE_CARLO_TRIALS if quick else _MONTE_CARLO_TRIALS, execution
    )
    if not quick:
        yield from _second_baseline_checks(execution)
        yield from _appendix_checks(execution)


def _with_settings(reference: ReferenceOrbit, **changes: Any) -> ReferenceOrbit:
    return replace(reference, settings=reference.settings.changed(**changes))


def _error_free_outcomes(
    reference: ReferenceOrbit, dv_m_s: float, execution: Execution, revs: Ints = _CYCLE_REVS
) -> DisposalOutcomes:
    """The outcomes of an error-free burn at each of the perilunes `revs`."""
    times, states = reference.burn_points(revs)
    after = with_impulse(states, reference.impulses(times, states, dv_m_s))
    return reference.outcomes(times, after, execution)


def _bicircular_checks(execution: Execution) -> Iterator[Check]:
    settings = DisposeCheckSettings(model="bicircular", days=80)
    reference = ReferenceOrbit.build(settings, None, _CYCLE_REVS[-1])
    day = DAY_S / reference.model.time_unit_s
    period_days = (reference.perilunes[9] - reference.perilunes[0]) / 9.0 / day

    def median_days(dv_m_s: float) -> float:
        return float(np.median(_error_free_outcomes(reference, dv_m_s, execution).days_to_depart))

    for dv, revolutions, source in ((1, 4, "Figure 9"), (7, 2, "Figure 11")):
        yield Check(
            f"Whole revolutions before departure, {dv} m/s, bicircular",
            source,
            published=revolutions,
            computed=median_days(dv) // period_days,
            tolerance=EXACT,
            reading=_ONE_CASE,
        )
    for dv, days, source in ((10, 12.08, "Figure 28"), (15, 5.76, "Figure 30")):
        yield Check(
            f"Days to depart after {dv} m/s, bicircular",
            source,
            published=days,
            computed=median_days(dv),
            tolerance=_EPOCH_TOLERANCE,
            reading=_ONE_CASE,
        )
    yield Check(
        "Synodic month, bicircular (days)",
        "the baseline",
        published=29.4873,
        computed=math.tau / (1.0 - Bicircular().sun_rate) / day,
        tolerance=rounding(1e-4),
    )


def _error_free_checks(execution: Execution) -> Iterator[Check]:
    reference = ReferenceOrbit.build(DisposeCheckSettings(days=120), None, _CYCLE_REVS[-1])

    def median_days(anomaly_deg: float) -> float:
        outcomes = _error_free_outcomes(_with_settings(reference, ta=anomaly_deg), 1, execution)
        return float(np.median(outcomes.days_to_depart))

    yield in_range(
        "Days to depart after 1 m/s at perilune",
        "Figure 16",
        published=(30, 32),
        computed=median_days(0),
    )
    backwards = _error_free_outcomes(_with_settings(reference, yaw_deg=180), 15, execution)
    yield Check(
        "Fraction of anti-velocity burns of 15 m/s that hit the Moon",
        "Figure 22a",
        published=1.0,
        computed=np.mean(backwards.fate == MOON_IMPACT),
        tolerance=EXACT,
        reading="The paper's one case is compared with each of nine perilunes.",
    )
    anomalies_deg = range(0, 360, 5)
    yield in_range(
        "True anomaly of the burn of 1 m/s that departs latest (deg)",
        "Figure 16",
        published=(160, 180),
        computed=anomalies_deg[np.argmax([median_days(anomaly) for anomaly in anomalies_deg])],
        inferred='"Just prior to apolune" is taken as the last 20° before it.',
    )


def _sun_angle_checks(**run: Any) -> Iterator[Check]:
    """Whether every burn escapes in the sectors of the Sun-barycentre frame that the paper names."""
    burns = dispose_map(DisposeMapSettings(margin_pct=0), **run).columns["burns"]
    angles_deg = burns["angle_deg"] % 180.0  # Opposite sectors are taken together.
    for dv, middle_deg, half_width_deg, where, source in (
        (1, 135, 15, "in the middle of quadrant II or IV", "Figure 24a"),
        (15, 90, 60, "away from the Sun-Earth line", "Figure 24b"),
    ):
        inside = (burns["dv_m_s"] == dv) & (np.abs(angles_deg - middle_deg) <= half_width_deg)
        yield Check(
            f"Escape fraction of error-free burns of {dv} m/s {where}",
            source,
            published=1.0,
            computed=burns["good"][inside].mean(),
            tolerance=EXACT,
            inferred=f"Of 50 perilunes, we take those within {half_width_deg}° of {middle_deg}° or "
            f"{middle_deg + 180}° from the anti-Sun axis.",
        )


def _maintained_trials(
    nav_km: float, revs: range, count: int, execution: Execution
) -> MaintainedTrials:
    """Trials with the paper's station-keeping: burns at apolune, and 1 cm/s of error for each km."""
    settings = DisposeCheckSettings(
        trials=count, nav_km=nav_km, nav_cm_s=nav_km, nav_error_as="size", burn_anomaly_deg=180
    )
    reference = ReferenceOrbit.build(settings, None, revs[-1])
    return MaintainedTrials.simulate(settings, reference, revs, settings.seed, execution)


def _trial_outcomes(
    trials: MaintainedTrials, rev: int, dv_m_s: float, execution: Execution, **changes: Any
) -> DisposalOutcomes:
    """The outcomes of these trials' burns, with changes to the settings that act from the burn on."""
    trials = replace(trials, settings=trials.settings.changed(**changes))
    times, states = trials.burn(rev, dv_m_s)
    return _with_settings(trials.reference, **changes).outcomes(times, states, execution)


def _table_checks(quick: bool, execution: Execution) -> Iterator[Check]:
    """Tables 1 and 2. Our epochs are not the paper's, so our mean of four entries must lie among its four."""
    trials = _maintained_trials(_TABLE_NAV_KM, _TABLE_REVS, _TABLE_TRIALS, execution)

    def our_column(dv_m_s: float, threshold: float, burn_errors: str) -> Floats:
        """The minimum, mean and maximum days to depart, (3, 4), as in the paper's tables."""
        changes = {"threshold": threshold, "burn_errors": burn_errors, "days": _TABLE_DAYS}
        days = np.array(
            [
                _trial_outcomes(trials, rev, dv_m_s, execution, **changes).days_to_depart
                for rev in _TABLE_REVS
            ]
        )
        return np.array([days.min(axis=1), days.mean(axis=1), days.max(axis=1)])

    for source, table, burn_errors, suffix in (
        ("Table 1", _TABLE_1, "none", ""),
        ("Table 2", _TABLE_2, "all", " with errors"),
    ):
        for dv, theirs in table.items():
            threshold, assumption = _TABLE_2_THRESHOLD if suffix else _TABLE_1_THRESHOLDS[dv]
            ours = our_column(dv, threshold, burn_errors)
            for row in (_MEAN,) if quick else (_MINIMUM, _MEAN, _MAXIMUM):
                statistic = ("Minimum", "Mean", "Maximum")[row]
                quantity = f"{statistic} days to depart after {dv} m/s{suffix}"
                yield replace(
                    _row_check(quantity, source, theirs[row], ours[row], is_bimodal=dv == 10),
                    known=_TABLE_DIFFERENCES.get(quantity),
                    inferred=f"{assumption} {_ERRORS_AS_SIZE}".strip(),
                )


def _row_check(
    quantity: str, source: str, theirs: tuple[float, ...], ours: Floats, *, is_bimodal: bool
) -> Check:
    """Compare our four entries of one row of a table with the paper's four.

    The time to depart falls by whole revolutions as the Δv grows. At a Δv near such a step the entries
    are bimodal, so their median is compared instead of their mean.
    """
    if not is_bimodal:
        return in_range(
            quantity, source, published=(min(theirs), max(theirs)), computed=ours.mean()
        )
    return in_range(
        quantity,
        source,
        published=(min(theirs[1:]), max(theirs[1:])),
        computed=float(np.median(ours)),
        reading="Our value is the median of four perilunes. The published range leaves out the burn "
        "after 2 revolutions, which departs later than the other three.",
    )


def _second_baseline_checks(execution: Execution) -> Iterator[Check]:
    """Error-free burns at 63 perilunes of a baseline of May 2023, which is not phased to avoid eclipses."""
    settings = DisposeCheckSettings(days=60)
    revs = np.arange(1, 64)
    second = build_baseline(epoch="2023-05-15", revolutions=76, exact_epoch=True)
    days = {}
    for name, baseline in (("default", None), ("second", second)):
        reference = ReferenceOrbit.build(settings, baseline, revs[-1])
        outcomes = [_error_free_outcomes(reference, dv, execution, revs) for dv in (1, 7, 5, 15)]
        days[name] = np.array([each.days_to_depart for each in outcomes])
    changes = np.abs(np.median(days["default"], axis=1) - np.median(days["second"], axis=1))
    yield Check(
        "Largest change in median days to depart on a second baseline",
        "Figure 18b",
        published=0.0,
        computed=changes.max(),
        tolerance=_EPOCH_TOLERANCE,
        reading="We compare burns of 1, 5, 7 and 15 m/s. Of its six values of Δv, the paper's text names "
        "only 1 and 7 m/s.",
    )
    varies = np.ptp(days["second"][:2], axis=1) > second.periods_days.mean()
    yield Check(
        "Trends reproduced, of two: the time to depart varies with the epoch at 7 m/s, and not at 1 m/s",
        "Figure 18b",
        published=2,
        computed=np.sum(varies == [False, True]),
        tolerance=EXACT,
        inferred="The time to depart is taken to vary if its range exceeds one revolution.",
    )


def _appendix_checks(execution: Execution) -> Iterator[Check]:
    """The appendix's cases have no epochs, so we try 36 Sun angles: nine perilunes of four phasings."""
    settings = DisposeCheckSettings(model="bicircular")
    references = [
        ReferenceOrbit.build(settings, None, _CYCLE_REVS[-1], shift_periods=k / 8.0)
        for k in range(4)
    ]
    after_10_m_s, after_7_m_s = (
        DisposalOutcomes.join([_error_free_outcomes(each, dv, execution) for each in references])
        for dv in (10, 7)
    )
    yield among_cases(
        "Days to an indirect escape after 10 m/s",
        "Figure 28",
        published=165.07,
        last_digit=0.01,
        ours=after_10_m_s.days_to_escape[after_10_m_s.fate == INDIRECT],
    )
    yield among_cases(
        "Days to depart for a capture after 7 m/s",
        "Figure 29",
        published=16.78,
        last_digit=0.01,
        ours=after_7_m_s.days_to_depart[after_7_m_s.fate == CAPTURE],
        known=_CAPTURE_DEPARTS_LATE,
    )


def _monte_carlo_checks(count: int, execution: Execution) -> Iterator[Check]:
    """The escape fractions and times to depart that the text gives with Figures 25 and 26."""
    source = "the Monte Carlo runs"
    revs = range(_MONTE_CARLO_REV, _MONTE_CARLO_REV + 1)
    assumptions = f"The departure threshold is taken as 0.2 (--threshold 0.2). {_ERRORS_AS_SIZE}"

    def simulate(trials: MaintainedTrials, dv_m_s: int) -> DisposalOutcomes:
        return _trial_outcomes(trials, revs[0], dv_m_s, execution, threshold=0.2, escapes="direct")

    def fraction_check(case: str, published: float, outcomes: DisposalOutcomes) -> Check:
        ours = outcomes.escaped.mean()
        return Check(
            f"Escape fraction, {case}",
            source,
            published=published,
            computed=ours,
            tolerance=proportion_tolerance(published, ours, count, _MONTE_CARLO_TRIALS),
            inferred=f"{_ERRORS_AS_SIZE} {_ONLY_DIRECT_ESCAPES}",
        )

    def median_check(
        case: str, published: tuple[float, float], outcomes: DisposalOutcomes
    ) -> Check:
        return in_range(
            f"Median days to depart, {case}",
            source,
            published=published,
            computed=float(np.median(outcomes.days_to_depart)),
            inferred=assumptions,
        )

    case = "1 m/s, navigation errors of 1 km"
    outcomes = simulate(_maintained_trials(1, revs, count, execution), 1)
    yield fraction_check(case, 495 / 500, outcomes)
    yield median_check(case, (38.7, 40.0), outcomes)

    trials = _maintained_trials(10, revs, count, execution)
    case = "15 m/s, navigation errors of 10 km"
    outcomes = simulate(trials, 15)
    yield fraction_check(case, 1.0, outcomes)
    yield median_check(case, (13.5, 14.8), outcomes)

    case = "1 m/s, navigation errors of 10 km"
    outcomes = simulate(trials, 1)
    yield fraction_check(case, 127 / 500, outcomes)
    yield Check(
        f"Minimum days to depart, {case}",
        source,
        published=32.9,
        computed=outcomes.days_to_depart.min(),
        tolerance=_EPOCH_TOLERANCE,
        known=_EARLY_FIRST_DEPARTURE,
        inferred=assumptions,
    )
