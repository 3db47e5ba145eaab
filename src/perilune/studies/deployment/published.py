"""Davis, Zimovan-Spreen, Power and Howell: cubesat deployment."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats
from perilune.operations.burns import sphere_directions
from perilune.orbits.families import Family
from perilune.orbits.periodic import PeriodicOrbit
from perilune.runs.chunks import Execution
from perilune.studies.common.checks import EXACT, Check, Known, Tolerance, in_range, rounding
from perilune.studies.common.reference import chosen_orbit, default_baseline
from perilune.studies.deployment.campaign import Campaign
from perilune.studies.deployment.host import Host, stretching_vnb, times_at_anomalies
from perilune.studies.deployment.outcomes import Outcomes
from perilune.studies.deployment.settings import DeployCheckSettings, SafetyRules

_RULES = SafetyRules()
_PERILUNE_KM = 3157.8
_THEIR_ORBIT = (
    f"The CR3BP orbit has a perilune radius of {_PERILUNE_KM} km, as in the same group's disposal "
    "paper. That gives all four windows of Table 1 too; on our 9:2 they are 2 to 4% longer."
)
_A_DAY = Tolerance(1.0, "to a day")
_HALF_REV = Tolerance(0.5, '"approximately", to half a revolution')
_LATE = "Not found; other years of the baseline give as many."
_BARELY = f"They leave within 55 days. {_LATE}"

# Table 1: the horizon, anomalies, sizes and hours of each zone, and how its late releases differ.
_ZONES = {
    "outbound 1.5": (
        1.5,
        (129, 146),
        (1.0, 1.3),
        6.1,
        Known(2, 6, f"All are at 129° and 1.3 m/s. {_LATE}"),
    ),
    "outbound 6.5": (6.5, (129, 150), (0.9, 1.2), 9.0, None),
    "inbound 1.5": (1.5, (200, 220), (0.8, 1.2), 18.1, Known(44, 54, _BARELY)),
    "inbound 6.5": (6.5, (215, 240), (0.6, 0.9), 6.9, Known(28, 36, _BARELY)),
}
_DIP_EDGES_DEG = {1.5: (175, 195), 6.5: (154, 173, 187, 207)}
# Table 2: anomaly, horizon and Δv.
_CASES = {"A": (140, 1.5, 1.1), "B": (140, 6.5, 1.1), "C": (200, 1.5, 1.1), "D": (220, 6.5, 0.8)}


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    execution, orbit = Execution(**run), Family().find(perilune_radius_km=_PERILUNE_KM)
    yield from _windows(orbit)
    yield from _ideal_releases(Host.periodic(orbit, _RULES.max_days), execution)
    yield from _a_year_of_releases(execution)
    yield from _with_errors(quick, execution)


def _aims(orbit: PeriodicOrbit, anomalies_deg: ArrayLike, horizon: float) -> tuple[Floats, Floats]:
    times = times_at_anomalies(orbit, np.atleast_1d(anomalies_deg))
    return times, stretching_vnb(orbit, times, np.array(horizon))


def _windows(orbit: PeriodicOrbit) -> Iterator[Check]:
    def hours(first: float, last: float) -> float:
        return float(
            np.ptp(orbit.anomalies(times_at_anomalies(orbit, np.array([first, last])))["hours"])
        )

    found = orbit.anomalies(times_at_anomalies(orbit, np.array([120.0])))["hours"][0]
    yield Check(
        "Hours from perilune to 120°", "Fig. 1", 3.2, found, rounding(0.1), reading=_THEIR_ORBIT
    )
    for name, (_, span, _, published, _) in _ZONES.items():
        yield Check(f"Hours in the {name} zone", "Table 1", published, hours(*span), rounding(0.1))


def _ideal_releases(host: Host, execution: Execution) -> Iterator[Check]:
    orbit = host.orbit
    times, aim = _aims(orbit, 140.0, 1.5)
    days = host.outcomes(times, 1.2 * aim, _RULES, execution).days[0]
    yield Check("Days to depart from 140° at 1.2 m/s, CR3BP", "Fig. 2", 43.0, days, _A_DAY)

    for ta, peak_km, dip_km in ((200, 120.0, 60.0), (220, 30.0, 20.0)):
        times, aim = _aims(orbit, ta, 1.5)
        states = host.released(times, aim)
        ranges = host.range_histories(times, states, np.array([2.0]), np.array([0]))["range_km"]
        top = np.argmax(np.diff(ranges) < 0.0)
        for what, published, found in (
            ("First peak", peak_km, ranges[top]),
            ("First dip", dip_km, ranges[top:].min()),
        ):
            yield Check(
                f"{what} of range from {ta}°, km", "Fig. 22a", published, found, rounding(10.0)
            )

    fine = np.arange(165.0, 180.0, 0.1)
    jump = np.linalg.norm(np.diff(_aims(orbit, fine, 6.5)[1], axis=0), axis=1).argmax()
    flip = fine[jump : jump + 2].mean()
    yield Check(
        "Anomaly where the 6.5 direction flips, deg", "Fig. 10b", 173.0, flip, rounding(1.0)
    )

    anomalies, misses = np.arange(120.0, 241.0), []
    for horizon, published_edges in _DIP_EDGES_DEG.items():
        dips = host.outcomes(*_aims(orbit, anomalies, horizon), _RULES, execution).dips(_RULES)
        edges = anomalies[np.flatnonzero(np.diff(dips))] + 0.5
        alike = len(edges) == len(published_edges)
        misses.append(np.abs(edges - published_edges).max() if alike else np.inf)
    yield Check(
        "Largest miss of the six edges of the keep-out bands, deg",
        "Fig. 11",
        0.0,
        max(misses),
        Tolerance(5.0, "the paper's step in anomaly"),
        reading="A close approach is a dip under 5000 km; the paper gives no figure.",
    )

    time = times_at_anomalies(orbit, np.array([150.0]))
    fan = host.outcomes(time, sphere_directions(100), _RULES.changed(threshold=0.1), execution)
    early = float(np.mean(fan.recontact_days[fan.recontact] < 3.0 * orbit.period_days))
    over = Tolerance(0.1, '"over 90%"')
    yield Check("Share of recontacts within 3 revolutions", "Fig. 7a", 1.0, early, over)
    yield Check(
        "Revolutions to the quickest departure",
        "Fig. 8",
        6.5,
        fan.days.min() / orbit.period_days,
        _HALF_REV,
        reading="With 0.1, the lower of the paper's two thresholds; 0.2 gives 7.2.",
    )


def _a_year_of_releases(execution: Execution) -> Iterator[Check]:
    """Perfect releases from the baseline, on each of 56 revolutions."""
    baseline, orbit, revs = default_baseline(), chosen_orbit(DeployCheckSettings()), range(1, 57)
    host = Host.on_baseline(baseline, baseline.model, orbit, revs, _RULES.max_days)

    def fly(anomalies: ArrayLike, horizon: float, sizes: ArrayLike) -> Outcomes:
        times = [baseline.times_at_anomaly(ta, np.array(revs)) for ta in np.atleast_1d(anomalies)]
        pushes = _aims(orbit, anomalies, horizon)[1][:, None] * np.reshape(sizes, (-1, 1, 1, 1))
        return host.outcomes(np.array(times), pushes, _RULES, execution)

    days = float(np.median(fly(140.0, 1.5, 1.2).days))
    yield Check("Median days to depart from 140° at 1.2 m/s", "Fig. 2", 43.0, days, _A_DAY)
    for ta, figure, published, tolerance in (
        (136, "14b", 46.0, _A_DAY),
        (170, "14a", 94.0, Tolerance(orbit.period_days, "a revolution, on another baseline")),
    ):
        days = fly(ta, 1.5, 1.1).days[:20].max()
        yield Check(f"Longest stay from {ta}°, days", f"Fig. {figure}", published, days, tolerance)

    recontacts = 0
    for name, (horizon, (first, last), (least, most), _, known) in _ZONES.items():
        anomalies = np.append(np.arange(first, last, 5.0), last)
        flown = fly(anomalies, horizon, np.arange(least, most + 0.05, 0.1))
        recontacts += flown.recontact.sum()
        late = int(np.sum(flown.slow(_RULES.changed(quick_days=52))))
        quantity = f"Of {len(flown.days)} releases in the {name} zone, those past 52 days"
        yield Check(quantity, "Table 1, Fig. 20", 0, late, EXACT, known)
    yield Check("Recontacts in the four zones", "Fig. 20", 0, recontacts, EXACT)


def _with_errors(quick: bool, execution: Execution) -> Iterator[Check]:
    """All cases are released from the same maintained Gateways."""
    shared = Campaign.plan(DeployCheckSettings(trials=8 if quick else 100), None, execution, True)
    for name, (ta, horizon, dv) in _CASES.items():
        settings = shared.settings.changed(ta=ta, horizon_revs=horizon, dv=dv)
        case = replace(
            shared, settings=settings, direction_vnb=_aims(shared.orbit, ta, horizon)[1][0]
        )
        (small,) = case.fly([(6.67, 1.67)], execution)
        unsafe = int(np.sum(~small.safe(settings)))
        yield Check(f"Unsafe releases, case {name}", "Table 2, small errors", 0, unsafe, EXACT)
    if quick:
        return
    (large,) = case.fly([(20.0, 5.0)], execution)
    yield Check("Recontacts with large errors, case D", "Fig. 21", 0, large.recontact.sum(), EXACT)
    why = (
        "Read as 1σ (--magnitude-error-pct 60 --pointing-error-deg 15), they give 71 days, "
        'with 1% past 60 days against the paper\'s "up to 5%".'
    )
    yield in_range(
        "Longest stay with large errors, case D, days",
        "Fig. 21",
        (70, 75),
        large.days.max(),
        Known(50.0, 54.0, why),
        "20% and 5° are 3σ, as the paper says.",
    )
