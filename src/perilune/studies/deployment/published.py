"""The checks of `perilune validate` against the deployment paper.

The paper is Davis, Zimovan-Spreen, Power and Howell, "Cubesat Deployment from a Near Rectilinear Halo
Orbit". The numbers in each check are the paper's, from the figure or table that the check names.

The host is the spacecraft that releases a cubesat, and the baseline is its reference trajectory in the
ephemeris model. The most-stretching direction is the direction of Δv that gives the largest separation from
the host after a given time, called the horizon. A green zone is a rectangle of true anomaly and Δv in which
every release of a cubesat is safe. A recontact is a return of the cubesat into the keep-out sphere around
the host.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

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
    KnownDifference,
    Tolerance,
    among_cases,
    in_range,
    proportion_tolerance,
    rounding,
    scaled_maximum,
)
from perilune.studies.common.reference import chosen_orbit, default_baseline
from perilune.studies.deployment.campaign import DeployerError, ReleaseCampaign
from perilune.studies.deployment.host import Host, stretching_vnb, times_at_anomalies
from perilune.studies.deployment.outcomes import ReleaseOutcomes
from perilune.studies.deployment.settings import DeployCheckSettings, SafetyRules


class _PublishedZone(NamedTuple):
    """A green zone of Table 1, and how our count of its slow departures differs from the paper's."""

    horizon_revs: float
    ta_deg: tuple[float, float]
    dv_m_s: tuple[float, float]
    hours: float
    known: KnownDifference | None = None


class _PublishedRelease(NamedTuple):
    """One of the Monte Carlo cases A to D of Table 2, with the range of Δv that is safe at its anomaly."""

    ta_deg: float
    horizon_revs: float
    dv_m_s: float
    safe_dv_m_s: tuple[float, float]


_RULES = SafetyRules()
_ZONE_RULES = SafetyRules(quick_days=52)  # In Fig. 20, every cubesat departs within 52 days.
_YEAR_REVS = np.arange(1, 57)  # The paper's year has 56 revolutions.

_FITTED_PERILUNE_KM = 3157.8
_FITTED_ORBIT = (
    f"The orbit has the disposal paper's perilune radius of {_FITTED_PERILUNE_KM} km, which fits these "
    "times. On our 9:2 NRHO they are 2 to 4% longer."
)
_SAME_ORBIT = f"The orbit has a perilune radius of {_FITTED_PERILUNE_KM} km, as for Fig. 1."
_ONE_DAY = Tolerance(1.0, "to a day", judged=True)
_HALF_REVOLUTION = Tolerance(0.5, '"approximately", to half a revolution', judged=True)
_CAUSE_UNKNOWN = "The cause is unknown, and other years of the baseline give as many."
_SLIGHTLY_LATE = f"They all depart within 55 days. {_CAUSE_UNKNOWN}"

_ZONES = {
    "1.5-revolution zone before apolune": _PublishedZone(
        horizon_revs=1.5,
        ta_deg=(129, 146),
        dv_m_s=(1.0, 1.3),
        hours=6.1,
        known=KnownDifference(
            2, 6, f"All of them are released at 129° with 1.3 m/s. {_CAUSE_UNKNOWN}"
        ),
    ),
    "6.5-revolution zone before apolune": _PublishedZone(
        horizon_revs=6.5, ta_deg=(129, 150), dv_m_s=(0.9, 1.2), hours=9.0
    ),
    "1.5-revolution zone after apolune": _PublishedZone(
        horizon_revs=1.5,
        ta_deg=(200, 220),
        dv_m_s=(0.8, 1.2),
        hours=18.1,
        known=KnownDifference(44, 54, _SLIGHTLY_LATE),
    ),
    "6.5-revolution zone after apolune": _PublishedZone(
        horizon_revs=6.5,
        ta_deg=(215, 240),
        dv_m_s=(0.6, 0.9),
        hours=6.9,
        known=KnownDifference(28, 36, _SLIGHTLY_LATE),
    ),
}
# Fig. 11: for each horizon, the edges of the bands of true anomaly that lead to a close approach.
_KEEP_OUT_EDGES_DEG = {1.5: (175, 195), 6.5: (154, 173, 187, 207)}
_CASES = {
    "A": _PublishedRelease(ta_deg=140, horizon_revs=1.5, dv_m_s=1.1, safe_dv_m_s=(0.9, 1.3)),
    "B": _PublishedRelease(ta_deg=140, horizon_revs=6.5, dv_m_s=1.1, safe_dv_m_s=(0.7, 1.5)),
    "C": _PublishedRelease(ta_deg=200, horizon_revs=1.5, dv_m_s=1.1, safe_dv_m_s=(0.8, 1.5)),
    "D": _PublishedRelease(ta_deg=220, horizon_revs=6.5, dv_m_s=0.8, safe_dv_m_s=(0.6, 1.1)),
}

# The paper's grid of releases.
_TA_STEP_DEG = 5.0
_DV_STEP_M_S = 0.1
_DV_GRID_M_S = np.arange(5, 16) / 10.0
_ONE_DV_STEP = Tolerance(_DV_STEP_M_S + 1e-9, "the paper's step in Δv")  # with room for rounding

# The paper's Monte Carlo analysis.
_SMALL_ERRORS = DeployerError(magnitude_pct=6.67, pointing_deg=1.67)
_LARGE_ERRORS = DeployerError(magnitude_pct=20.0, pointing_deg=5.0)
_PAPER_TRIALS = 100
_PAPER_RELEASES = 900
_QUICK_TRIALS = 8  # The quick checks trade the size of the sample for time.
# Fig. 21: the longest time to depart in days, and the width of the range that the paper gives for it.
_SLOWEST_DEPARTURES = {"A": (200.0, 10.0), "B": (72.5, 5.0), "C": (72.5, 5.0), "D": (72.5, 5.0)}

# The first peak of range is near 6.4 days and the second near 13, so this time separates them.
_FIRST_PEAK_WITHIN_DAYS = 9.0
_AT_PERILUNE_DAYS = 0.1  # A minimum of range this near the host's perilune passage belongs to it.

_AS_ONE_SIGMA = (
    "The paper's results suggest larger errors than the 3σ values that it states. With those values taken "
    "as 1σ (--magnitude-error-pct 60 --pointing-error-deg 15), Perilune gives {}."
)
_KNOWN_DV_LIMITS = {
    ("Largest", "A"): KnownDifference(
        1.45,
        1.55,
        "Our cubesats depart within 50 days up to 1.5 m/s, the largest Δv tried. The cause is unknown.",
    ),
    ("Smallest", "C"): KnownDifference(
        0.95,
        1.15,
        "From 0.8 to 1.0 m/s, our cubesats exceed the 52 days by at most 1.2 days, as in Table 1's zone.",
    ),
    ("Largest", "C"): KnownDifference(
        1.25,
        1.35,
        "Our cubesats take up to 54 days at 1.4 m/s, and 80 days at 1.5 m/s. The cause is unknown.",
    ),
}
_KNOWN_SLOWEST_DEPARTURES = {
    "A": KnownDifference(50, 55, _AS_ONE_SIGMA.format("84 days")),
    "B": KnownDifference(49, 54, _AS_ONE_SIGMA.format("91 days")),
    "C": KnownDifference(50, 55, _AS_ONE_SIGMA.format("83 days")),
    "D": KnownDifference(50, 54, _AS_ONE_SIGMA.format("74 days")),
}


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    """All checks against the paper, or the cheaper ones if `quick`. `run` has `workers` and `progress`."""
    execution = Execution(**run)
    orbit = chosen_orbit(DeployCheckSettings())
    yield from _geometry_checks(Family().find(perilune_radius_km=_FITTED_PERILUNE_KM))
    yield from _cr3bp_checks(Host.periodic(orbit, _RULES.max_days), execution)
    year = _YearOfReleases(orbit, execution)
    yield from _departure_time_checks(year)
    yield from _zone_checks(year)
    if not quick:
        yield from _range_history_checks(year)
        yield from _consistency_checks(year)
        yield from _dv_range_checks(year)
    yield from _monte_carlo_checks(quick, execution)


class _YearOfReleases:
    """Error-free releases from the baseline, on each of its first 56 revolutions."""

    def __init__(self, orbit: PeriodicOrbit, execution: Execution) -> None:
        self.baseline = default_baseline()
        self._execution = execution
        revs = range(_YEAR_REVS[0], _YEAR_REVS[-1] + 1)
        model = self.baseline.model
        self.host = Host.on_baseline(self.baseline, model, orbit, revs, _RULES.max_days)

    def outcomes(
        self, ta_deg: ArrayLike, horizon_revs: float, dv_m_s: ArrayLike
    ) -> ReleaseOutcomes:
        """The outcomes of most-stretching releases, flattened from (Δv, anomaly, revolution)."""
        times = [self.baseline.times_at_anomaly(ta, _YEAR_REVS) for ta in np.atleast_1d(ta_deg)]
        _, directions = _times_and_directions(self.host.orbit, ta_deg, horizon_revs)
        dv_vnb_m_s = directions[:, None] * np.reshape(dv_m_s, (-1, 1, 1, 1))
        return self.host.outcomes(np.array(times), dv_vnb_m_s, _RULES, self._execution)

    def range_histories(
        self, ta_deg: float, dv_m_s: float, days: float
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each release: the sample times, the range in km at them, and the host's perilune times.

        Times are in days after the release, which is along the most-stretching direction for 1.5
        revolutions.
        """
        times = self.baseline.times_at_anomaly(ta_deg, _YEAR_REVS)
        _, direction = _times_and_directions(self.host.orbit, ta_deg, 1.5)
        states = self.host.released(times, dv_m_s * direction)
        rows = self.host.range_histories(times, states, np.full(len(times), days), _YEAR_REVS)
        for rev, release_time in zip(_YEAR_REVS, times, strict=True):
            of_rev = rows["case"] == rev
            perilune_days = (self.baseline.perilunes.tdb_s - release_time) / DAY_S
            yield rows["days"][of_rev], rows["range_km"][of_rev], perilune_days


def _times_and_directions(
    orbit: PeriodicOrbit, ta_deg: ArrayLike, horizon_revs: float
) -> tuple[Floats, Floats]:
    """The CR3BP times (n,) of true anomalies, and the most-stretching VNB directions (n, 3) there."""
    times = times_at_anomalies(orbit, np.atleast_1d(ta_deg))
    return times, stretching_vnb(orbit, times, np.array(horizon_revs))


def _geometry_checks(orbit: PeriodicOrbit) -> Iterator[Check]:
    """Times between true anomalies, and the reversal of a direction, on the orbit that fits the paper."""

    def hours_past_perilune(*ta_deg: float) -> Floats:
        return orbit.anomalies(times_at_anomalies(orbit, np.array(ta_deg)))["hours"]

    yield Check(
        "Time from perilune to a true anomaly of 120°, h",
        "Fig. 1",
        published=3.2,
        computed=hours_past_perilune(120.0)[0],
        tolerance=rounding(0.1),
        inferred=_FITTED_ORBIT,
    )
    for name, zone in _ZONES.items():
        yield Check(
            f"Duration of the {name}, h",
            "Table 1",
            published=zone.hours,
            computed=float(np.ptp(hours_past_perilune(*zone.ta_deg))),
            tolerance=rounding(0.1),
            inferred=_SAME_ORBIT,
        )

    anomalies = np.arange(165.0, 180.0, 0.1)
    _, directions = _times_and_directions(orbit, anomalies, 6.5)
    jump = np.linalg.norm(np.diff(directions, axis=0), axis=1).argmax()
    yield Check(
        "True anomaly at which the 6.5-revolution stretching direction changes sign, deg",
        "Fig. 10b",
        published=173.0,
        computed=anomalies[jump : jump + 2].mean(),
        tolerance=rounding(1.0),
        inferred=f"{_SAME_ORBIT} Our 9:2 NRHO gives 172.1°.",
    )


def _cr3bp_checks(host: Host, execution: Execution) -> Iterator[Check]:
    """Error-free releases in the CR3BP. Their Δv is 1 m/s unless another is given."""
    orbit = host.orbit
    times, direction = _times_and_directions(orbit, 140.0, 1.5)
    yield Check(
        "Time to depart after a release of 1.2 m/s at 140°, in the CR3BP, days",
        "Fig. 2",
        published=43.0,
        computed=host.outcomes(times, 1.2 * direction, _RULES, execution).days[0],
        tolerance=_ONE_DAY,
    )

    for ta, maximum_km, minimum_km in ((200, 120.0, 60.0), (220, 30.0, 20.0)):
        times, direction = _times_and_directions(orbit, ta, 1.5)
        states = host.released(times, direction)
        history = host.range_histories(
            times, states, days=np.array([2.0]), case_numbers=np.array([0])
        )
        ranges = history["range_km"]
        peak = np.argmax(np.diff(ranges) < 0.0)
        for extremum, published, computed in (
            ("maximum", maximum_km, ranges[peak]),
            ("minimum", minimum_km, ranges[peak:].min()),
        ):
            yield Check(
                f"First {extremum} of range after a release at {ta}°, km",
                "Fig. 22a",
                published=published,
                computed=computed,
                tolerance=rounding(10.0),
            )

    anomalies = np.arange(120.0, 241.0)
    differences = []
    for horizon, published_edges in _KEEP_OUT_EDGES_DEG.items():
        times, directions = _times_and_directions(orbit, anomalies, horizon)
        close = host.outcomes(times, directions, _RULES, execution).close_at_perilune(_RULES)
        edges = anomalies[np.flatnonzero(np.diff(close))] + 0.5
        same_count = len(edges) == len(published_edges)
        differences.append(np.abs(edges - published_edges).max() if same_count else np.inf)
    yield Check(
        "Largest difference in the six edges of the keep-out bands of true anomaly, deg",
        "Fig. 11",
        published=0.0,
        computed=max(differences),
        tolerance=Tolerance(_TA_STEP_DEG, "the paper's step in true anomaly"),
        inferred="A close approach at perilune is taken to be one within 5000 km. The paper gives no "
        "distance.",
    )

    time = times_at_anomalies(orbit, np.array([150.0]))
    directions = sphere_directions(100)
    outcomes = host.outcomes(time, directions, _RULES, execution)
    recontact_days = outcomes.recontact_days[outcomes.recontact]
    yield Check(
        "Fraction of the recontacts that occur within 3 revolutions",
        "Fig. 7a",
        published=1.0,
        computed=float(np.mean(recontact_days < 3.0 * orbit.period_days)),
        tolerance=Tolerance(0.1, '"over 90%"'),
    )
    outcomes = host.outcomes(time, directions, _RULES.changed(threshold=0.1), execution)
    yield Check(
        "Shortest time to depart over all directions, revolutions",
        "Fig. 8",
        published=6.5,
        computed=outcomes.days.min() / orbit.period_days,
        tolerance=_HALF_REVOLUTION,
        inferred="The momentum integral's threshold is 0.1, the lower of the paper's two. With 0.2, the "
        "time is 7.2 revolutions.",
    )


def _departure_time_checks(year: _YearOfReleases) -> Iterator[Check]:
    yield Check(
        "Median time to depart after a release of 1.2 m/s at 140°, days",
        "Fig. 2",
        published=43.0,
        computed=float(np.median(year.outcomes(140.0, horizon_revs=1.5, dv_m_s=1.2).days)),
        tolerance=_ONE_DAY,
    )
    one_revolution = Tolerance(
        year.host.orbit.period_days, "a revolution, on another baseline", judged=True
    )
    for ta, source, published, tolerance in (
        (136, "Fig. 14b", 46.0, _ONE_DAY),
        (170, "Fig. 14a", 94.0, one_revolution),
    ):
        yield Check(
            f"Longest time to depart after a release at {ta}°, over 20 revolutions, days",
            source,
            published=published,
            computed=year.outcomes(ta, horizon_revs=1.5, dv_m_s=1.1).days[:20].max(),
            tolerance=tolerance,
        )


def _zone_checks(year: _YearOfReleases) -> Iterator[Check]:
    """The paper's four green zones, propagated on its own grid."""
    recontacts = 0
    for name, zone in _ZONES.items():
        first_deg, last_deg = zone.ta_deg
        lowest_m_s, highest_m_s = zone.dv_m_s
        outcomes = year.outcomes(
            np.append(np.arange(first_deg, last_deg, _TA_STEP_DEG), last_deg),
            horizon_revs=zone.horizon_revs,
            dv_m_s=np.arange(lowest_m_s, highest_m_s + _DV_STEP_M_S / 2, _DV_STEP_M_S),
        )
        recontacts += outcomes.recontact.sum()
        yield Check(
            f"Departures later than 52 days, of {len(outcomes.days)} releases in the {name}",
            "Table 1, Fig. 20",
            published=0,
            computed=int(np.sum(outcomes.slow(_ZONE_RULES))),
            tolerance=EXACT,
            known=zone.known,
        )
    yield Check(
        "Recontacts in the four zones", "Fig. 20", published=0, computed=recontacts, tolerance=EXACT
    )


def _range_history_checks(year: _YearOfReleases) -> Iterator[Check]:
    """The three releases of Fig. 2. The paper does not name their direction, so ours is the default."""
    peak_days, trough_km = [], []
    for days, ranges, _ in year.range_histories(140.0, dv_m_s=1.2, days=12.0):
        peak = np.argmax(np.where(days < _FIRST_PEAK_WITHIN_DAYS, ranges, 0.0))
        peak_days.append(days[peak])
        trough_km.append(ranges[peak:].min())
    yield among_cases(
        "Time to the first maximum of range after a release at 140°, days",
        "Fig. 2",
        published=6.4,
        last_digit=0.1,
        ours=np.array(peak_days),
    )
    yield among_cases(
        "Minimum of range that follows the first maximum after a release at 140°, km",
        "Fig. 2",
        published=2000.0,
        last_digit=1000.0,
        ours=np.array(trough_km),
    )
    yield among_cases(
        "Time to depart after a release at 160°, days",
        "Fig. 2",
        published=110.0,
        last_digit=10.0,
        ours=year.outcomes(160.0, horizon_revs=1.5, dv_m_s=1.2).days,
        known=KnownDifference(
            56, 62, "Our cubesats also depart slowly, in 51 to 95 days. Such a time is chaotic."
        ),
    )

    approach_days = []
    for days, ranges, perilune_days in year.range_histories(175.0, dv_m_s=1.2, days=45.0):
        minima = 1 + np.flatnonzero(np.diff(np.sign(np.diff(ranges))) > 0.0)
        days_from_perilune = np.abs(days[minima, None] - perilune_days).min(axis=1)
        at_perilune = minima[days_from_perilune < _AT_PERILUNE_DAYS]
        if at_perilune.size:
            approach_days.append(days[at_perilune[ranges[at_perilune].argmin()]])
    yield among_cases(
        "Time to the closest approach at perilune after a release at 175°, days",
        "Fig. 2",
        published=30.0,
        last_digit=5.0,
        ours=np.array(approach_days),
    )


def _consistency_checks(year: _YearOfReleases) -> Iterator[Check]:
    """Whether the time to depart is consistent from one revolution to the next."""
    days = year.outcomes([136.0, 170.0, 262.0], horizon_revs=1.5, dv_m_s=1.1).days.reshape(3, -1)
    inconsistent = np.ptp(days, axis=1) > year.host.orbit.period_days
    yield Check(
        "Release points whose time to depart is as in the paper: consistent at 136°, not at 170° or 262°",
        "Fig. 15",
        published=3,
        computed=np.sum(inconsistent == [False, True, True]),
        tolerance=EXACT,
        inferred="The time to depart is taken to be inconsistent if it varies by more than one period "
        "over the year.",
    )
    yield in_range(
        "Shortest time to depart after a release at 262°, days",
        "Fig. 15b",
        published=(35.0, 40.0),
        computed=days[2].min(),
        inferred='The paper\'s "dipping below 40" is taken to mean 35 to 40 days.',
    )


def _dv_range_checks(year: _YearOfReleases) -> Iterator[Check]:
    """The unbroken range of Δv, around each case's own, with no recontact, impact or slow departure."""
    for name, case in _CASES.items():
        outcomes = year.outcomes(case.ta_deg, case.horizon_revs, _DV_GRID_M_S)
        failed = outcomes.recontact | outcomes.impact | outcomes.slow(_ZONE_RULES)
        failing = _DV_GRID_M_S[failed.reshape(len(_DV_GRID_M_S), -1).any(axis=1)]
        failing_below = failing[failing <= case.dv_m_s].max(initial=_DV_GRID_M_S[0] - _DV_STEP_M_S)
        failing_above = failing[failing >= case.dv_m_s].min(initial=_DV_GRID_M_S[-1] + _DV_STEP_M_S)
        for end, published, computed in (
            ("Smallest", case.safe_dv_m_s[0], failing_below + _DV_STEP_M_S),
            ("Largest", case.safe_dv_m_s[1], failing_above - _DV_STEP_M_S),
        ):
            yield Check(
                f"{end} Δv that departs within 52 days on all 56 revolutions, case {name}, m/s",
                "Table 2",
                published=published,
                computed=computed,
                tolerance=_ONE_DV_STEP,
                known=_KNOWN_DV_LIMITS.get((end, name)),
            )


def _monte_carlo_checks(quick: bool, execution: Execution) -> Iterator[Check]:
    """Cases A to D with deployer errors. They share one simulation of the Gateway's station-keeping."""
    shared = ReleaseCampaign.plan(
        DeployCheckSettings(trials=_QUICK_TRIALS if quick else _PAPER_TRIALS),
        baseline=None,
        execution=execution,
        has_deployer_errors=True,
    )
    errors = [_SMALL_ERRORS] if quick else [_SMALL_ERRORS, _LARGE_ERRORS]
    with_large_errors = {}
    for name, case in _CASES.items():
        settings = shared.settings.changed(
            ta=case.ta_deg, horizon_revs=case.horizon_revs, dv=case.dv_m_s
        )
        _, directions = _times_and_directions(shared.orbit, case.ta_deg, case.horizon_revs)
        campaign = replace(shared, settings=settings, direction_vnb=directions[0])
        runs = campaign.simulate(errors, execution)
        with_large_errors[name] = runs[-1]
        yield Check(
            f"Unsafe releases with small errors, case {name}",
            "Table 2, small errors",
            published=0,
            computed=int(np.sum(~runs[0].safe(settings))),
            tolerance=EXACT,
        )
    if not quick:
        yield from _large_error_checks(with_large_errors)


def _large_error_checks(cases: dict[str, ReleaseOutcomes]) -> Iterator[Check]:
    yield Check(
        "Recontacts with large errors, cases A to D",
        "Fig. 21",
        published=0,
        computed=sum(outcomes.recontact.sum() for outcomes in cases.values()),
        tolerance=EXACT,
    )
    for name, (published, width) in _SLOWEST_DEPARTURES.items():
        longest, tolerance = scaled_maximum(width, cases[name].days, _PAPER_RELEASES)
        yield Check(
            f"Longest time to depart with large errors, case {name}, days",
            "Fig. 21",
            published=published,
            computed=longest,
            tolerance=tolerance,
            known=_KNOWN_SLOWEST_DEPARTURES[name],
        )
    fraction = max(float(np.mean(outcomes.days > 60.0)) for outcomes in cases.values())
    yield Check(
        "Fraction of departures later than 60 days with large errors, in the worst of cases A to D",
        "Fig. 21",
        published=0.05,
        computed=fraction,
        tolerance=proportion_tolerance(0.05, fraction, _PAPER_RELEASES, _PAPER_RELEASES),
        known=KnownDifference(0, 0.003, _AS_ONE_SIGMA.format("0.009")),
    )
