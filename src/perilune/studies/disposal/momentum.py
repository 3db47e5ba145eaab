"""The momentum integral of disposals and of their reference, from the burn until after departure."""

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.constants import DAY_S
from perilune.operations.departure import half_square
from perilune.propagation.batch import propagate_batch
from perilune.runs.result import Columns, stack_tables, table
from perilune.studies.disposal.outcomes import FATES, TOLERANCE, Outcomes
from perilune.studies.disposal.reference_orbit import ReferenceOrbit

_STEP_DAYS = 0.125
_AFTER_DAYS = 5.0
_FIRST = 50


def momentum_table(
    reference: ReferenceOrbit, times: Floats, states: Floats, outcomes: Outcomes, drawn: Ints
) -> Columns:
    """Of the first fifty cases and those `drawn`, given their states just after the burn."""
    model, day = reference.model, DAY_S / reference.model.time_unit_s
    cases = np.union1d(np.arange(min(_FIRST, len(times))), drawn)
    spans = np.minimum(outcomes.days_to_depart[cases] + _AFTER_DAYS, reference.settings.days)
    flown = propagate_batch(
        model,
        states[cases],
        spans * day,
        start_times=times[cases],
        dense=True,
        tolerance=TOLERANCE,
    )
    parts = []
    for row, case in enumerate(cases):
        days = np.arange(0.0, flown.elapsed[row] / day, _STEP_DAYS)
        at = times[case] + days * day
        own, beside = (half_square(model, at, p(at)) for p in (flown.arc(row), reference.states))
        parts.append(
            table(
                case=case,
                fate=FATES[outcomes.fate[case]],
                days=days,
                departed=days >= outcomes.days_to_depart[case],
                momentum_integral=own - own[:1],
                reference_momentum_integral=beside - beside[:1],
            )
        )
    return stack_tables(parts)
