"""Checks `avoid` against the published results of the avoidance paper.

The paper is Davis, Zimovan-Spreen, Scheuerle and Howell, "Debris Avoidance and Phase Change Maneuvers
in Near Rectilinear Halo Orbits". Figure and table numbers refer to it.

The recovery is the extra station-keeping after the maneuver. It is damped if its first three burns also
target the rotating-frame y position at perilune. A `KnownDifference` gives the range in which Perilune's
value is expected where it does not match the paper's, and the reason.
"""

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
    KnownDifference,
    Tolerance,
    in_range,
    mean_tolerance,
    rounding,
    scaled_maximum,
)
from perilune.studies.debris.avoid import avoid
from perilune.studies.debris.settings import AvoidSettings

_Simulate = Callable[..., Result]

_EDGE = (
    "The miss distance is corrected only to the edge of its 5 km tolerance (--miss-aim edge), which "
    "fits this figure."
)
_HORIZON = "The paper gives no horizon for the most-restoring direction; three revolutions fit Figs. 4 and 5."

# The first guess of Δv in m/s, by the miss distance in km and the lead time in hours.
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
# The smallest and largest maneuver plus recovery Δv in m/s over all true anomalies, by the lead time
# in hours and by whether the recovery is damped.
_FIGURE_11 = {
    (24, True): (1.3, 4.1),
    (24, False): (0.5, 3.0),
    (36, True): (0.6, 2.2),
    (36, False): (0.5, 1.5),
}
# The true anomalies of the maneuver. The paper names the first, the last, 142°, 180°, 199° and 210°.
# With a lead time of 12 hours its results stop at 210°.
_ANOMALIES_DEG = (100, 120, 142, 160, 180, 199, 210, 240, 270, 293)
# The sweeps have 72 cases, so each gets few trials. The extreme cases are rerun with the paper's 100.
_SWEEP_TRIALS = 16
_RANGE_OF_100_SIGMAS = 5.02  # This is the expected range of 100 draws from a normal distribution.

_Y_MET = (
    "In Perilune, y at perilune is often already within its 10 km tolerance, and damping then adds "
    "nothing to a burn."
)
_UNDAMPED = (
    "The paper's recovery costs more. Its most-restoring direction may have a shorter horizon: "
    "--restoring-revs 1 gives 2.4 m/s at 24 h and 1.6 m/s at 36 h, both at 160°."
)
_COSTS_LESS = "Recovery and damping both cost less in Perilune"
_KNOWN = {
    "Extra Δv of damping, for a maneuver at 199°, m/s": KnownDifference(
        -0.1, 0.3, f"{_Y_MET} With --y-tolerance-km 3 it costs 1.2 m/s."
    ),
    "Smallest maneuver plus recovery Δv, 24 h lead, damped, m/s": KnownDifference(
        0.6, 0.85, f"{_Y_MET} With --y-tolerance-km 3 it is 1.2 m/s."
    ),
    "Largest maneuver plus recovery Δv, 24 h lead, damped, m/s": KnownDifference(
        2.25, 2.65, f"{_COSTS_LESS}; --y-tolerance-km 3 gives only 2.7 m/s."
    ),
    "Smallest maneuver plus recovery Δv, 24 h lead, undamped, m/s": KnownDifference(
        0.65, 0.85, "The maneuver alone is 0.50 m/s; the recovery adds the rest."
    ),
    "Largest maneuver plus recovery Δv, 24 h lead, undamped, m/s": KnownDifference(
        1.55, 1.85, _UNDAMPED
    ),
    "Largest maneuver plus recovery Δv, 36 h lead, damped, m/s": KnownDifference(
        1.3, 1.7, f"{_COSTS_LESS}; --y-tolerance-km 3 gives only 1.7 m/s."
    ),
    "Largest maneuver plus recovery Δv, 36 h lead, undamped, m/s": KnownDifference(
        1.15, 1.35, _UNDAMPED
    ),
}


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    """Every check, or with `quick` those of Figs. 4 and 5. `run` is passed to each call of `avoid`."""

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
    """Check the maneuver's Δv in Figs. 4 and 5, and the drift that follows it in Fig. 4."""
    found = simulate(8, ta=150, revs=17).summary
    yield Check(
        quantity="Avoidance Δv at a true anomaly of 150°, m/s",
        source="Fig. 4",
        published=1.2,
        computed=found["initial_dv_m_s"],
        tolerance=rounding(0.1),
    )
    about = Tolerance(160.0, '"approximately", read as 20%', judged=True)
    quantity = "Largest drift in the 22 days after the maneuver at 150°, km"
    yield Check(
        quantity=quantity,
        source="Fig. 4",
        published=800.0,
        computed=found["max_drift_km"],
        tolerance=about,
        inferred=_HORIZON,
    )
    size = simulate(8, revs=17, miss_aim="edge").summary["initial_dv_m_s"]
    yield Check(
        quantity="Avoidance Δv at a true anomaly of 142°, m/s",
        source="Fig. 5",
        published=1.2,
        computed=size,
        tolerance=rounding(0.1),
        inferred=_EDGE,
    )


def _first_guesses(simulate: _Simulate) -> Check:
    """Check Table 1, with a tolerance so wide that the corrector leaves each first guess unchanged."""
    no_burn_errors = {"rev": 1, "revs": 3, "burn_error_pct": 0, "burn_error_mm_s": 0}
    differences = []
    for (km, hours), published in _TABLE_1.items():
        found = simulate(
            1, miss_km=km, miss_hours=hours, miss_tolerance_km=km / 2, **no_burn_errors
        ).summary
        differences.append(abs(found["initial_dv_m_s"] - published))
    quantity = "Largest difference from the 11 first guesses of Δv, m/s"
    return Check(
        quantity=quantity,
        source="Table 1",
        published=0.0,
        computed=np.max(differences),
        tolerance=rounding(0.1),
    )


def _recovery(quick: bool, simulate: _Simulate) -> Iterator[Check]:
    """Check the station-keeping after the maneuver at 142°: undamped in Fig. 5, and damped in Fig. 6."""
    trials = 32 if quick else 100

    def since_the_maneuver(result: Result, column: str) -> Floats:
        """A column as an array (trial, revolution), from the maneuver's revolution onwards."""
        rows = result.columns["revolutions"]
        return rows[column][rows["revolution"] >= 15].reshape(trials, -1)

    undamped = simulate(trials)
    recovery = undamped.columns["trials"]["recovery_dv_m_s"]
    tolerance = mean_tolerance(0.1, recovery, 100)
    yield Check(
        quantity="Recovery Δv after the maneuver at 142°, m/s",
        source="Fig. 5b",
        published=0.2,
        computed=recovery.mean(),
        tolerance=tolerance,
        inferred=_HORIZON,
    )
    why = KnownDifference(
        0.055,
        0.09,
        "--restoring-revs 2 gives 0.24 m/s, but also three times the paper's recovery Δv.",
    )
    first = since_the_maneuver(undamped, "burn_m_s")[:, 0].mean()
    yield Check(
        quantity="First station-keeping burn of the recovery, m/s",
        source="Fig. 5a",
        published=0.25,
        computed=first,
        tolerance=rounding(0.05),
        known=why,
    )
    if quick:
        return
    offsets = np.abs(since_the_maneuver(undamped, "dz_km")).max(axis=1)
    yield Check(
        "Largest z error at perilune during the recovery, km",
        "Fig. 5d",
        85.0,
        *scaled_maximum(10.0, offsets, 100),
        inferred=f'{_HORIZON} "Over 80" is read as 80 to 90, the next round figure.',
    )

    damped = simulate(trials, damp=True)
    recovery = damped.columns["trials"]["recovery_dv_m_s"]
    yield Check(
        quantity="Recovery Δv with damping, m/s",
        source="Fig. 6b",
        published=1.0,
        computed=recovery.mean(),
        tolerance=mean_tolerance(0.1, recovery, 100),
    )
    burns = since_the_maneuver(damped, "burn_m_s")[:, :3]
    largest, tolerance = scaled_maximum(0.1, burns.max(axis=1), 100)
    yield Check(
        quantity="Largest of the three damping burns, m/s",
        source="Fig. 6a",
        published=0.9,
        computed=largest,
        tolerance=tolerance,
    )
    which = burns.max(axis=0).argmax() + 1
    why = KnownDifference(3, 3, f"{_Y_MET} With --y-tolerance-km 3 the second is the largest.")
    yield Check(
        quantity="Which of the three damping burns is the largest",
        source="Fig. 6a",
        published=2,
        computed=which,
        tolerance=EXACT,
        known=why,
    )


def _by_location(simulate: _Simulate) -> Iterator[Check]:
    """Check Figs. 7, 8 and 11. All cases share their random errors, so they compare trial by trial."""
    recovery, total, lost = {}, {}, 0
    for case in product((12, 24, 36), (True, False), _ANOMALIES_DEG):
        hours, damp, ta = case
        if hours > 12 or ta <= 210:
            rows = simulate(_SWEEP_TRIALS, miss_hours=hours, damp=damp, ta=ta).columns["trials"]
            recovery[case] = rows["recovery_dv_m_s"]
            total[case] = rows["recovery_dv_m_s"] + rows["initial_dv_m_s"]
            lost += rows["lost"].sum()
    yield Check(
        quantity="Trials lost where the paper recovers",
        source="Fig. 7",
        published=0,
        computed=lost,
        tolerance=EXACT,
    )
    yield from _trends(recovery)

    extra = recovery[24, True, 199] - recovery[24, False, 199]
    quantity = "Extra Δv of damping, for a maneuver at 199°, m/s"
    yield Check(
        quantity=quantity,
        source="Fig. 8",
        published=2.0,
        computed=extra.mean(),
        tolerance=rounding(0.5),
        known=_KNOWN.get(quantity),
    )

    for (hours, damp), ends in _FIGURE_11.items():
        ranked = sorted(_ANOMALIES_DEG, key=lambda ta: total[hours, damp, ta].mean())
        for name, published, ta in zip(
            ("Smallest", "Largest"), ends, (ranked[0], ranked[-1]), strict=True
        ):
            rows = simulate(100, miss_hours=hours, damp=damp, ta=ta).columns["trials"]
            ours = rows["recovery_dv_m_s"] + rows["initial_dv_m_s"]
            damping = "damped" if damp else "undamped"
            quantity = f"{name} maneuver plus recovery Δv, {hours} h lead, {damping}, m/s"
            yield Check(
                quantity=quantity,
                source="Fig. 11a" if damp else "Fig. 11b",
                published=published,
                computed=ours.mean(),
                tolerance=mean_tolerance(0.1, ours, 100),
                known=_KNOWN.get(quantity),
                reading=f"Ours is at a true anomaly of {ta}°.",
            )


def _trends(recovery: dict[tuple[int, bool, int], Floats]) -> Iterator[Check]:
    """Check the trends of Fig. 7, from each trial's recovery Δv by (lead hours, damped, true anomaly)."""
    shared = [ta for ta in _ANOMALIES_DEG if ta <= 210]
    means = [
        [np.mean([recovery[hours, damp, ta] for ta in shared]) for hours in (12, 24, 36)]
        for damp in (True, False)
    ]
    yield Check(
        quantity="Steps of lead time (12 to 24 to 36 h, damped and undamped) that lower the recovery Δv",
        source="Fig. 7",
        published=4,
        computed=int(np.sum(np.diff(means) < 0.0)),
        tolerance=EXACT,
        reading="Each Δv is the mean over true anomalies of 100° to 210°.",
    )

    def cheaper_than_apolune(hours: int, damp: bool, ta: int) -> bool:
        saving = recovery[hours, damp, 180] - recovery[hours, damp, ta]
        return bool(saving.mean() > mean_tolerance(0.0, saving, 100).size)

    exceptions = sum(
        any(cheaper_than_apolune(hours, damp, ta) for ta in (160, 199))
        for hours, damp in product((12, 24, 36), (True, False))
    )
    yield Check(
        quantity="Curves of recovery Δv, out of six, with no local minimum at 180°",
        source="Fig. 7",
        published=0,
        computed=exceptions,
        tolerance=EXACT,
        reading="A curve counts if 160° or 199° is cheaper by 3 standard errors.",
    )


def _by_revolution(simulate: _Simulate) -> Iterator[Check]:
    """Check Fig. 10. The paper does not name its 18 revolutions, so ours start at its example's."""

    def totals(trials: int, rev: int) -> Floats:
        return simulate(trials, rev=rev).columns["trials"]["total_dv_m_s"]

    revs = range(15, 33)
    costs = np.array([totals(_SWEEP_TRIALS, rev) for rev in revs])
    means = costs.mean(axis=1)
    widest = totals(100, revs[means.argmax()]) - totals(100, revs[means.argmin()])
    quantity = (
        "Range of the mean station-keeping Δv over 18 choices of the maneuver's revolution, m/s"
    )
    yield Check(
        quantity=quantity,
        source="Fig. 10",
        published=0.4,
        computed=widest.mean(),
        tolerance=mean_tolerance(0.1, widest, 100),
    )
    yield in_range(
        "Range of the station-keeping Δv over 100 trials, m/s",
        "Fig. 10",
        (1.0, 1.8),
        _RANGE_OF_100_SIGMAS * math.sqrt(costs.var(axis=1, ddof=1).mean()),
        reading="Ours is 5.02σ, the range to expect of 100 normal draws.",
    )
