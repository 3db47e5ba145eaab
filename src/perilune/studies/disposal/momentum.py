"""The history of the momentum integral, from a disposal burn until shortly after the departure.

The integral is ∫ r·v dt, with r the nondimensional position from the Earth-Moon barycentre. It stays
bounded on the orbit, and grows once the spacecraft departs.
"""

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.constants import DAY_S
from perilune.operations.departure import half_squared_distance
from perilune.propagation.batch import propagate_batch
from perilune.runs.result import Columns, stack_tables, table
from perilune.studies.disposal.outcomes import FATES, TOLERANCE, DisposalOutcomes
from perilune.studies.disposal.reference_orbit import ReferenceOrbit

_STEP_DAYS = 0.125  # This gives about fifty points a revolution on the 9:2 NRHO.
_DAYS_AFTER_DEPARTURE = 5.0  # The history continues this long, to show the integral diverging.
FIRST_TRIALS = (
    50  # The table holds this many trials, as does Figure 15 of Boudad, Davis and Howell.
)


def momentum_table(
    reference: ReferenceOrbit,
    times: Floats,
    states: Floats,
    outcomes: DisposalOutcomes,
    other_cases: Ints,
) -> Columns:
    """The momentum integrals of the first trials and of `other_cases`, each beside the reference's.

    `times`, (n,), and `states`, (n, 6), are those of all trials just after their burns, in the units of
    `reference.model`. `other_cases` are the row numbers of further trials to include.
    """
    model = reference.model
    day = DAY_S / model.time_unit_s
    cases = np.union1d(np.arange(min(FIRST_TRIALS, len(times))), other_cases)
    spans_days = np.minimum(
        outcomes.days_to_depart[cases] + _DAYS_AFTER_DEPARTURE, reference.settings.days
    )
    coasts = propagate_batch(
        model,
        states[cases],
        spans_days * day,
        start_times=times[cases],
        dense=True,
        tolerance=TOLERANCE,
    )
    parts = []
    for row, case in enumerate(cases):
        days = np.arange(0.0, coasts.elapsed[row] / day, _STEP_DAYS)
        sample_times = times[case] + days * day
        # The integral is the change in |r|² / 2.
        of_trial = half_squared_distance(model, sample_times, coasts.arc(row)(sample_times))
        of_reference = half_squared_distance(model, sample_times, reference.states(sample_times))
        parts.append(
            table(
                case=case,
                fate=FATES[outcomes.fate[case]],
                days=days,
                departed=days >= outcomes.days_to_depart[case],
                momentum_integral=of_trial - of_trial[:1],
                reference_momentum_integral=of_reference - of_reference[:1],
            )
        )
    return stack_tables(parts)
