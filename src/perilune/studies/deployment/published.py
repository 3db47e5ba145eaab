"""Davis, Zimovan-Spreen, Power and Howell: cubesat deployment."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S
from perilune.operations.burns import sphere_directions
from perilune.orbits.families import Family
from perilune.orbits.periodic import PeriodicOrbit
from perilune.runs.chunks import Execution
from perilune.studies.common.checks import (
    EXACT,
    Check,
    Known,
    Tolerance,
    among_cases,
    in_range,
    of_largest,
    of_share,
    rounding,
)
from perilune.studies.common.reference import chosen_orbit, default_baseline
from perilune.studies.deployment.campaign import Campaign
from perilune.studies.deployment.host import Host, stretching_vnb, times_at_anomalies
from perilune.studies.deployment.outcomes import Outcomes
from perilune.studies.deployment.settings import DeployCheckSettings, SafetyRules

_RULES = SafetyRules()
_PERILUNE_KM = 3157.8
_THEIR_ORBIT = (
    f"The orbit has the disposal paper's perilune radius of {_PERILUNE_KM} km, because that fits; "
    "on our 9:2 these times are 2 to 4% longer."
)
_A_DAY = Tolerance(1.0, "to a day", judged=True)
_HALF_REV = Tolerance(0.5, '"approximately", to half a revolution', judged=True)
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
_RANGES_M_S = {"A": (0.9, 1.3), "B": (0.7, 1.5), "C": (0.8, 1.5), "D": (0.6, 1.1)}
_SIZES_M_S = np.arange(5, 16) / 10.0
_ONE_STEP = Tolerance(0.1 + 1e-9, "the paper's step in Δv")
# Fig. 21: the longest stay in days, and the width of the range that the paper gives for it.
_LONGEST_STAYS = {"A": (200.0, 10.0), "B": (72.5, 5.0), "C": (72.5, 5.0), "D": (72.5, 5.0)}
_YEAR = np.arange(1, 57)

_AS_ONE_SIGMA = (
    "The paper's errors act larger than the 3σ that it states. Read as 1σ "
    "(--magnitude-error-pct 60 --pointing-error-deg 15), they give {}."
)
_KNOWN = {
    "Greatest Δv that departs in 52 days all year, case A, m/s": Known(
        1.45, 1.55, "Ours depart within 50 days up to 1.5 m/s, the most tried. Cause unknown."
    ),
    "Least Δv that departs in 52 days all year, case C, m/s": Known(
        0.95,
        1.15,
        "From 0.8 to 1.0 m/s ours miss the 52 days by 1.2 at most, as in Table 1's zone.",
    ),
    "Greatest Δv that departs in 52 days all year, case C, m/s": Known(
        1.25, 1.35, "Ours stay up to 54 days at 1.4 m/s, and 80 at 1.5. Cause unknown."
    ),
    "Longest stay with large errors, case A, days": Known(50, 55, _AS_ONE_SIGMA.format("84 days")),
    "Longest stay with large errors, case B, days": Known(49, 54, _AS_ONE_SIGMA.format("91 days")),
    "Longest stay with large errors, case C, days": Known(50, 55, _AS_ONE_SIGMA.format("83 days")),
    "Longest stay with large errors, case D, days": Known(50, 54, _AS_ONE_SIGMA.format("74 days")),
    "Share past 60 days in the worst case": Known(0, 0.003, _AS_ONE_SIGMA.format("0.009")),
}


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    execution, orbit = Execution(**run), chosen_orbit(DeployCheckSettings())
    yield from _on_their_orbit(Family().find(perilune_radius_km=_PERILUNE_KM))
    yield from _ideal_releases(Host.periodic(orbit, _RULES.max_days), execution)
    year = _Year(orbit, execution)
    yield from _stays(year)
    yield from _zones(year)
    if not quick:
        yield from _sample_ranges(year)
        yield from _consistency(year)
        yield from _single_locations(year)
    yield from _with_errors(quick, execution)


class _Year:
    """Perfect releases from the baseline, on each of 56 revolutions."""

    def __init__(self, orbit: PeriodicOrbit, execution: Execution) -> None:
        self.baseline, self._execution = default_baseline(), execution
        revs = range(_YEAR[0], _YEAR[-1] + 1)
        model = self.baseline.model
        self.host = Host.on_baseline(self.baseline, model, orbit, revs, _RULES.max_days)

    def outcomes(self, anomalies: ArrayLike, horizon: float, sizes: ArrayLike) -> Outcomes:
        """In the order (size, anomaly, revolution)."""
        times = [self.baseline.times_at_anomaly(ta, _YEAR) for ta in np.atleast_1d(anomalies)]
        aims = _aims(self.host.orbit, anomalies, horizon)[1]
        pushes = aims[:, None] * np.reshape(sizes, (-1, 1, 1, 1))
        return self.host.outcomes(np.array(times), pushes, _RULES, self._execution)

    def ranges(
        self, ta: float, dv_m_s: float, days: float
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each release: days, the range in km then, and the days of the Gateway's perilunes."""
        times = self.baseline.times_at_anomaly(ta, _YEAR)
        states = self.host.released(times, dv_m_s * _aims(self.host.orbit, ta, 1.5)[1])
        rows = self.host.range_histories(times, states, np.full(len(times), days), _YEAR)
        for rev, start in zip(_YEAR, times, strict=True):
            mine, perilunes = rows["case"] == rev, (self.baseline.perilunes.tdb_s - start) / DAY_S
            yield rows["days"][mine], rows["range_km"][mine], perilunes


def _aims(orbit: PeriodicOrbit, anomalies_deg: ArrayLike, horizon: float) -> tuple[Floats, Floats]:
    times = times_at_anomalies(orbit, np.atleast_1d(anomalies_deg))
    return times, stretching_vnb(orbit, times, np.array(horizon))


def _on_their_orbit(orbit: PeriodicOrbit) -> Iterator[Check]:
    def hours(first: float, last: float) -> float:
        return float(
            np.ptp(orbit.anomalies(times_at_anomalies(orbit, np.array([first, last])))["hours"])
        )

    found = orbit.anomalies(times_at_anomalies(orbit, np.array([120.0])))["hours"][0]
    yield Check(
        "Hours from perilune to 120°", "Fig. 1", 3.2, found, rounding(0.1), inferred=_THEIR_ORBIT
    )
    for name, (_, span, _, published, _) in _ZONES.items():
        quantity, orbit_as = f"Hours in the {name} zone", "On the same orbit as Fig. 1."
        yield Check(quantity, "Table 1", published, hours(*span), rounding(0.1), inferred=orbit_as)

    fine = np.arange(165.0, 180.0, 0.1)
    jump = np.linalg.norm(np.diff(_aims(orbit, fine, 6.5)[1], axis=0), axis=1).argmax()
    yield Check(
        "Anomaly where the 6.5 direction flips, deg",
        "Fig. 10b",
        173.0,
        fine[jump : jump + 2].mean(),
        rounding(1.0),
        inferred="On the same orbit as Fig. 1; our 9:2 gives 172.1.",
    )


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
        inferred="A close approach is a dip under 5000 km; the paper gives no figure.",
    )

    time = times_at_anomalies(orbit, np.array([150.0]))
    fan = host.outcomes(time, sphere_directions(100), _RULES, execution)
    early = float(np.mean(fan.recontact_days[fan.recontact] < 3.0 * orbit.period_days))
    over = Tolerance(0.1, '"over 90%"')
    yield Check("Share of recontacts within 3 revolutions", "Fig. 7a", 1.0, early, over)
    fan = host.outcomes(time, sphere_directions(100), _RULES.changed(threshold=0.1), execution)
    yield Check(
        "Revolutions to the quickest departure",
        "Fig. 8",
        6.5,
        fan.days.min() / orbit.period_days,
        _HALF_REV,
        inferred="With 0.1, the lower of the paper's two thresholds; 0.2 gives 7.2.",
    )


def _stays(year: _Year) -> Iterator[Check]:
    orbit = year.host.orbit
    days = float(np.median(year.outcomes(140.0, 1.5, 1.2).days))
    yield Check("Median days to depart from 140° at 1.2 m/s", "Fig. 2", 43.0, days, _A_DAY)
    for ta, figure, published, tolerance in (
        (136, "14b", 46.0, _A_DAY),
        (
            170,
            "14a",
            94.0,
            Tolerance(orbit.period_days, "a revolution, on another baseline", judged=True),
        ),
    ):
        days = year.outcomes(ta, 1.5, 1.1).days[:20].max()
        yield Check(f"Longest stay from {ta}°, days", f"Fig. {figure}", published, days, tolerance)


def _zones(year: _Year) -> Iterator[Check]:
    recontacts = 0
    for name, (horizon, (first, last), (least, most), _, known) in _ZONES.items():
        anomalies = np.append(np.arange(first, last, 5.0), last)
        flown = year.outcomes(anomalies, horizon, np.arange(least, most + 0.05, 0.1))
        recontacts += flown.recontact.sum()
        late = int(np.sum(flown.slow(_RULES.changed(quick_days=52))))
        quantity = f"Of {len(flown.days)} releases in the {name} zone, those past 52 days"
        yield Check(quantity, "Table 1, Fig. 20", 0, late, EXACT, known)
    yield Check("Recontacts in the four zones", "Fig. 20", 0, recontacts, EXACT)


def _sample_ranges(year: _Year) -> Iterator[Check]:
    """The paper does not name these releases' direction; ours is the default one."""
    peaks, troughs, dips = [], [], []
    for days, ranges, _ in year.ranges(140.0, 1.2, 12.0):
        top = np.argmax(np.where(days < 9.0, ranges, 0.0))
        peaks.append(days[top])
        troughs.append(ranges[top:].min())
    yield among_cases("Days to the first peak from 140°", "Fig. 2", 6.4, 0.1, np.array(peaks))
    yield among_cases("Least range after it, km", "Fig. 2", 2000.0, 1000.0, np.array(troughs))
    stays = year.outcomes(160.0, 1.5, 1.2).days
    why = Known(56, 62, "Ours linger too, for 51 to 95 days; the length of such a stay is chaotic.")
    yield among_cases("Days to depart from 160°", "Fig. 2", 110.0, 10.0, stays, why)

    for days, ranges, perilunes in year.ranges(175.0, 1.2, 45.0):
        minima = 1 + np.flatnonzero(np.diff(np.sign(np.diff(ranges))) > 0.0)
        at_perilune = minima[np.abs(days[minima, None] - perilunes).min(axis=1) < 0.1]
        if at_perilune.size:
            dips.append(days[at_perilune[ranges[at_perilune].argmin()]])
    quantity = "Days to the deepest dip at perilune from 175°"
    yield among_cases(quantity, "Fig. 2", 30.0, 5.0, np.array(dips))


def _consistency(year: _Year) -> Iterator[Check]:
    days = year.outcomes([136.0, 170.0, 262.0], 1.5, 1.1).days.reshape(3, -1)
    varies = np.ptp(days, axis=1) > year.host.orbit.period_days
    yield Check(
        "Of 136° (steady), 170° and 262° (unsteady), those that are so",
        "Fig. 15",
        3,
        np.sum(varies == [False, True, True]),
        EXACT,
        inferred="Days to depart are unsteady if they span more than a revolution.",
    )
    yield in_range(
        "Quickest departure from 262°, days",
        "Fig. 15b",
        (35.0, 40.0),
        days[2].min(),
        inferred='"Dipping below 40" is 35 to 40.',
    )


def _single_locations(year: _Year) -> Iterator[Check]:
    """The unbroken run of sizes about each case's own that meets the test of Fig. 20."""
    for name, (ta, horizon, dv) in _CASES.items():
        flown = year.outcomes(ta, horizon, _SIZES_M_S)
        failed = flown.recontact | flown.impact | flown.slow(_RULES.changed(quick_days=52))
        bad = _SIZES_M_S[failed.reshape(len(_SIZES_M_S), -1).any(axis=1)]
        least = bad[bad <= dv].max(initial=_SIZES_M_S[0] - 0.1) + 0.1
        most = bad[bad >= dv].min(initial=_SIZES_M_S[-1] + 0.1) - 0.1
        for end, published, ours in zip(
            ("Least", "Greatest"), _RANGES_M_S[name], (least, most), strict=True
        ):
            quantity = f"{end} Δv that departs in 52 days all year, case {name}, m/s"
            yield Check(quantity, "Table 2", published, ours, _ONE_STEP, _KNOWN.get(quantity))


def _with_errors(quick: bool, execution: Execution) -> Iterator[Check]:
    """All cases are released from the same maintained Gateways."""
    shared = Campaign.plan(DeployCheckSettings(trials=8 if quick else 100), None, execution, True)
    errors, large = [(6.67, 1.67)] if quick else [(6.67, 1.67), (20.0, 5.0)], {}
    for name, (ta, horizon, dv) in _CASES.items():
        settings = shared.settings.changed(ta=ta, horizon_revs=horizon, dv=dv)
        case = replace(
            shared, settings=settings, direction_vnb=_aims(shared.orbit, ta, horizon)[1][0]
        )
        flown = case.fly(errors, execution)
        unsafe, large[name] = int(np.sum(~flown[0].safe(settings))), flown[-1]
        yield Check(f"Unsafe releases, case {name}", "Table 2, small errors", 0, unsafe, EXACT)
    if not quick:
        yield from _large_errors(large)


def _large_errors(cases: dict[str, Outcomes]) -> Iterator[Check]:
    recontacts = sum(flown.recontact.sum() for flown in cases.values())
    yield Check("Recontacts with large errors, cases A to D", "Fig. 21", 0, recontacts, EXACT)
    for name, (published, width) in _LONGEST_STAYS.items():
        quantity = f"Longest stay with large errors, case {name}, days"
        longest, tolerance = of_largest(width, cases[name].days, 900)
        yield Check(quantity, "Fig. 21", published, longest, tolerance, _KNOWN.get(quantity))
    share = max(float(np.mean(flown.days > 60.0)) for flown in cases.values())
    quantity, tolerance = "Share past 60 days in the worst case", of_share(0.05, share, 900, 900)
    yield Check(quantity, "Fig. 21", 0.05, share, tolerance, _KNOWN.get(quantity))
