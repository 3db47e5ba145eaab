"""The range from the Gateway of sample releases in each green zone."""

import numpy as np

from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, stack_tables, table
from perilune.studies.deployment.calendar import Zone
from perilune.studies.deployment.host import Host
from perilune.studies.deployment.settings import SafetyRules

_MOST_DRAWN = 28  # releases of a zone; more would only thicken the same band


def zone_ranges(
    host: Host, zones: list[Zone], revs: range, rules: SafetyRules, execution: Execution
) -> Columns:
    """Until departure. The releases are spread over `revs`, and take the zone's corners in turn."""
    count = min(len(revs), _MOST_DRAWN)
    drawn, turn = np.linspace(0, len(revs) - 1, count).round().astype(int), np.arange(count)
    anomaly, size = -(turn % 2), -(turn // 2 % 2)  # each is the first or the last
    none = np.empty(0, int)
    parts = [table(zone=none, revolution=none, days=np.empty(0), range_km=np.empty(0))]
    for number, zone in enumerate(zones, 1):
        times, pushes = zone.baseline_tdb_s[anomaly, drawn], zone.pushes[anomaly, size]
        days = host.outcomes(times, pushes, rules, execution).days
        rows = host.range_histories(times, host.released(times, pushes), days, revs.start + drawn)
        parts.append(
            table(
                zone=number, revolution=rows["case"], days=rows["days"], range_km=rows["range_km"]
            )
        )
    return stack_tables(parts)
