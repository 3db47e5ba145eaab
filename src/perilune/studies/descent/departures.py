"""The window in which a lander may depart from the NRHO, and the limits on its arrival.

The lander departs from the baseline, which is the Gateway's reference trajectory on the NRHO.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.notices import warn
from perilune.orbits.baseline import Baseline
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.reference import data_used, force_model
from perilune.studies.descent.gateway import gateway, gateway_path
from perilune.studies.descent.settings import DepartureSettings

# A perilune this little before the epoch still starts the window, since epochs are typed rounded.
_EPOCH_SLACK_S = 1.0
# The ephemeris must last this long after the latest arrival, for the check of an orbit's stability.
_EPHEMERIS_MARGIN_DAYS = 15.0


@dataclass(frozen=True, eq=False)
class DepartureWindow:
    """The limits on a transfer's epochs, with the orbit that it departs from. Epochs are TDB seconds."""

    baseline: Baseline
    model: EphemerisModel  # the forces on the lander
    opens: float  # the earliest departure
    closes: float  # the latest departure
    max_flight_s: float
    period_s: float  # of the NRHO
    arrival_spans: Floats  # (spans, 2): the arrival must lie in one of these intervals
    extendable: (
        bool  # whether the user gave no baseline, so that it may be propagated before its start
    )

    @classmethod
    def of(
        cls, settings: DepartureSettings, baseline: Baseline | None, extra_days: float = 0.0
    ) -> "DepartureWindow":
        """The first revolution, perilune to perilune, that starts at or after the settings' epoch.

        `extra_days` is how long after the epoch the baseline must last, if the window will be widened.
        """
        extendable = baseline is None and settings.baseline is None
        baseline = gateway(settings, baseline, extra_days)
        perilunes = baseline.perilunes.tdb_s
        start = Epoch.parse(settings.epoch)
        first = int(np.searchsorted(perilunes, start.tdb_s - _EPOCH_SLACK_S))
        if first + 1 >= len(perilunes):
            raise InputError(
                f"the baseline has no whole revolution after {start}; give an earlier --epoch"
            )
        opens, closes = perilunes[first], perilunes[first + 1]
        max_flight_s = settings.max_days * DAY_S
        model = force_model(settings, baseline.model)
        model.require(opens, closes + max_flight_s + (_EPHEMERIS_MARGIN_DAYS + extra_days) * DAY_S)
        return cls(
            baseline=baseline,
            model=model,
            opens=opens,
            closes=closes,
            max_flight_s=max_flight_s,
            period_s=closes - opens,
            arrival_spans=np.array([[-math.inf, math.inf]]),
            extendable=extendable,
        )

    def search_span(self, epoch: Epoch, days: float) -> tuple[float, float]:
        """The interval of `days` from the epoch, or from the start of a user's baseline if later."""
        start = epoch.tdb_s
        if not self.extendable:
            start = max(start, self.baseline.trajectory.start.tdb_s)
        return start, start + days * DAY_S

    def for_arrivals(self, start: float, spans: Floats) -> "DepartureWindow":
        """The window of all departures from `start` on that can arrive in one of these intervals."""
        baseline_end = self.baseline.trajectory.stop
        opens = max(start, spans[0, 0] - self.max_flight_s)
        closes = min(spans[-1, 1], baseline_end.tdb_s)
        if opens >= closes:
            raise InputError(
                f"the baseline ends at {baseline_end}, and the site first has the requested Sun "
                "and Earth elevations more than --max-days after that; give a longer --baseline"
            )
        if closes < spans[-1, 1]:
            warn(
                f"The baseline ends at {baseline_end}, so no later departure within --window-days "
                "was searched"
            )
        return replace(self, opens=opens, closes=closes, arrival_spans=spans)

    def nearest_arrival_spans(self, times: Floats) -> Floats:
        """For each time, the arrival interval that contains it or is nearest to it: (n, 2)."""
        midpoints = (self.arrival_spans[:-1, 1] + self.arrival_spans[1:, 0]) / 2.0
        return self.arrival_spans[np.searchsorted(midpoints, times)]

    def violation_s(self, departures: Floats, arrivals: Floats) -> Floats:
        """By how long each transfer exceeds the flight time or misses the arrival intervals, or 0."""
        first, last = self.nearest_arrival_spans(arrivals).T
        violations = [first - arrivals, arrivals - last, arrivals - departures - self.max_flight_s]
        return np.max(violations, axis=0, initial=0.0)

    @cached_property
    def nrho(self) -> Trajectory:
        """The baseline over the window, with a day to spare at each end."""
        return gateway_path(self.baseline, self.opens - DAY_S, self.closes + DAY_S, self.extendable)

    @property
    def data_used(self) -> dict[str, Any]:
        return data_used(self.model, self.baseline)

    def states(self, times: Floats) -> Floats:
        """Moon-centred J2000 states on the NRHO, in km and km/s."""
        return self.nrho.states(times)

    def phases(self, times: Floats) -> dict[str, Floats]:
        """The hours since perilune and the true anomaly of these departures, as table columns."""
        perilunes = self.baseline.perilunes.tdb_s
        # A departure at the opening perilune is at 0 h, and one at the closing perilune at a period.
        inside = np.minimum(times, self.closes - _EPOCH_SLACK_S) + _EPOCH_SLACK_S / 2.0
        previous = perilunes[np.maximum(np.searchsorted(perilunes, inside) - 1, 0)]
        return {
            "departure_hours": (times - previous) / HOUR_S,
            "departure_ta_deg": self.baseline._anomalies_deg(times, self.states(times)),
        }
