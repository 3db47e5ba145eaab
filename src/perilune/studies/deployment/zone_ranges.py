"""Range histories of sample releases from each green zone, for a figure of `deploy zones`.

A green zone is a rectangle of true anomaly and Δv in which every release of a cubesat is safe. The range is
that from the cubesat to the host spacecraft that released it.
"""

import numpy as np

from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, stack_tables, table
from perilune.studies.deployment.calendar import GreenZone
from perilune.studies.deployment.host import Host
from perilune.studies.deployment.settings import SafetyRules

_MAX_HISTORIES_PER_ZONE = 28  # More would only thicken the same band in the figure.


def zone_ranges(
    host: Host, zones: list[GreenZone], revs: range, rules: SafetyRules, execution: Execution
) -> Columns:
    """A table of the range to the host, from release to departure, for a sample from each zone.

    The sample's releases are spread evenly over `revs`, and take the zone's four corners in turn.
    """
    count = min(len(revs), _MAX_HISTORIES_PER_ZONE)
    rev_index = np.linspace(0, len(revs) - 1, count).round().astype(int)
    # Each of these indices is 0 or -1, for the zone's first or last value.
    anomaly_index = -(np.arange(count) % 2)
    magnitude_index = -(np.arange(count) // 2 % 2)
    # An empty table comes first, so that the columns exist even if there is no zone.
    no_numbers = np.empty(0, int)
    parts = [table(zone=no_numbers, revolution=no_numbers, days=np.empty(0), range_km=np.empty(0))]
    for number, zone in enumerate(zones, 1):
        times = zone.baseline_tdb_s[anomaly_index, rev_index]
        dv_vnb_m_s = zone.dv_vnb_m_s[anomaly_index, magnitude_index]
        rows = host.range_histories(
            times,
            host.released(times, dv_vnb_m_s),
            days=host.outcomes(times, dv_vnb_m_s, rules, execution).days,
            case_numbers=revs.start + rev_index,
        )
        parts.append(
            table(
                zone=number, revolution=rows["case"], days=rows["days"], range_km=rows["range_km"]
            )
        )
    return stack_tables(parts)
