"""Davis, Zimovan-Spreen, Scheuerle and Howell: avoidance."""

from collections.abc import Iterator
from typing import Any

from perilune.runs.result import Result
from perilune.studies.common.checks import Check, Known, Tolerance, of_mean, rounding
from perilune.studies.debris.avoid import avoid
from perilune.studies.debris.settings import AvoidSettings

_EDGE = "The corrector stops at the edge of its 5 km (--miss-aim edge)."
_HORIZON = "The direction's horizon, which the paper does not give, is three revolutions."


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    def flown(trials: int, **changes: Any) -> Result:
        return avoid(AvoidSettings(trials=trials, miss_aim="edge", **changes), **run)

    found = flown(8, ta=150, revs=17).summary
    tolerance = rounding(0.1)
    yield Check(
        "Maneuver at 150°, m/s", "Fig. 4", 1.2, found["initial_dv_m_s"], tolerance, reading=_EDGE
    )
    about = Tolerance(160.0, '"approximately", to a fifth')
    yield Check(
        "Its largest drift in 22 days, km",
        "Fig. 4",
        800.0,
        found["max_drift_km"],
        about,
        reading=_HORIZON,
    )

    trials = 32 if quick else 100
    plain = flown(trials)
    rises, rows = plain.columns["trials"]["recovery_dv_m_s"], plain.columns["revolutions"]
    yield Check(
        "Maneuver at 142°, m/s",
        "Fig. 5",
        1.2,
        plain.summary["initial_dv_m_s"],
        tolerance,
        reading=_EDGE,
    )
    yield Check(
        "Recovery from it, m/s",
        "Fig. 5b",
        0.2,
        rises.mean(),
        of_mean(0.1, rises, 100),
        reading=_HORIZON,
    )
    why = Known(
        0.055,
        0.09,
        "A horizon of two revolutions gives 0.24, but then thrice the paper's recovery.",
    )
    first = rows["burn_m_s"][rows["revolution"] == 15].mean()
    yield Check("The first burn after it, m/s", "Fig. 5a", 0.25, first, rounding(0.05), why)
    if quick:
        return
    rises = flown(trials, damp=True).columns["trials"]["recovery_dv_m_s"]
    yield Check("Damped recovery, m/s", "Fig. 6b", 1.0, rises.mean(), of_mean(0.1, rises, 100))

    plain, damped, least = (
        flown(32, revs=40, **changes)
        for changes in ({"ta": 199}, {"ta": 199, "damp": True}, {"ta": 210})
    )
    why = Known(
        -0.1,
        0.3,
        "Here y stays within its 10 km, with any horizon from 0.5 to 6.2 and either sign.",
    )
    extra = damped.summary["avoidance_dv_m_s"] - plain.summary["avoidance_dv_m_s"]
    yield Check("Cost of damping at 199°, m/s", "Fig. 8", 2.0, extra, rounding(0.5), why)
    why = Known(0.65, 0.9, "The maneuver alone is 0.52; recovery adds the rest.")
    cheapest = least.summary["avoidance_dv_m_s"]
    yield Check(
        "The cheapest avoidance, at 210°, m/s", "Fig. 11b", 0.5, cheapest, rounding(0.1), why
    )
