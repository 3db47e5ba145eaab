"""Davis, Zimovan-Spreen, Scheuerle and Howell: avoidance."""

from collections.abc import Iterator
from typing import Any

from perilune.runs.chunks import Execution
from perilune.studies.common.checks import Check, of_mean, rounding
from perilune.studies.common.flight import plan_mission
from perilune.studies.debris.avoid import avoid
from perilune.studies.debris.settings import AvoidSettings


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    trials = 16 if quick else 100
    totals = (
        plan_mission(AvoidSettings(), None, None).fly_routine(trials, Execution(**run)).total_m_s
    )
    recoveries = (False, 0.2, "Recovery"), (True, 1.0, "Damped recovery")
    for damp, published, name in recoveries[: 2 - quick]:
        avoided = avoid(AvoidSettings(trials=trials, damp=damp), **run)
        rises = avoided.columns["trials"]["total_dv_m_s"] - totals
        yield Check(
            f"{name} from 100 km in 24 h, m/s",
            "the avoidance example",
            published,
            rises.mean(),
            of_mean(0.1, rises, 100),
        )
    why = "The paper quotes distance over time, 1.16 m/s, which opens only 91 km here."
    yield Check(
        "That maneuver, m/s",
        "the avoidance example",
        1.2,
        avoided.summary["initial_dv_m_s"],
        rounding(0.1),
        why,
    )
