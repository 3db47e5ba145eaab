"""When a lander may depart from its orbit, and when it may arrive."""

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


@dataclass(frozen=True, eq=False)
class Revolution:
    """The departures lie between `opens` and `closes`: at first, one perilune and the next."""

    baseline: Baseline
    model: EphemerisModel
    opens: float
    closes: float
    longest_s: float  # of a flight to the Moon
    period_s: float
    arrivals: Floats  # (spans, 2): the arrival lies in one of them
    built: bool  # for the epoch, and so may be propagated back to it

    @classmethod
    def of(
        cls, settings: DepartureSettings, baseline: Baseline | None, days: float = 0.0
    ) -> "Revolution":
        """The first revolution that starts at or after the epoch. The study may need `days` more."""
        built = baseline is None and settings.baseline is None
        baseline = gateway(settings, baseline, days)
        times, start = baseline.perilunes.tdb_s, Epoch.parse(settings.epoch)
        first = int(np.searchsorted(times, start.tdb_s - 1.0))
        if first + 1 >= len(times):
            raise InputError(
                f"the baseline has no whole revolution after {start}; give an earlier --epoch"
            )
        model, longest_s = force_model(settings, baseline.model), settings.max_days * DAY_S
        model.require(times[first], times[first + 1] + longest_s + (15.0 + days) * DAY_S)
        opens, closes, ever = times[first], times[first + 1], np.array([[-math.inf, math.inf]])
        return cls(baseline, model, opens, closes, longest_s, closes - opens, ever, built)

    def window(self, epoch: Epoch, days: float) -> tuple[float, float]:
        """So many days from the epoch, or from the start of a given baseline if that is later."""
        start = epoch.tdb_s
        if not self.built:
            start = max(start, self.baseline.trajectory.start.tdb_s)
        return start, start + days * DAY_S

    def arriving(self, start: float, spans: Floats) -> "Revolution":
        """With every departure from `start` on that can arrive in one of these spans."""
        last = self.baseline.trajectory.stop
        opens, closes = max(start, spans[0, 0] - self.longest_s), min(spans[-1, 1], last.tdb_s)
        if opens >= closes:
            raise InputError(
                f"the baseline ends at {last}, too long before this site has those elevations; "
                "give a longer --baseline"
            )
        if closes < spans[-1, 1]:
            warn(f"The baseline ends at {last}, so no later departure in the window was searched")
        return replace(self, opens=opens, closes=closes, arrivals=spans)

    def nearest_arrivals(self, times: Floats) -> Floats:
        """For each time, the span of arrivals that holds it or is nearest to it."""
        between = (self.arrivals[:-1, 1] + self.arrivals[1:, 0]) / 2.0
        return self.arrivals[np.searchsorted(between, times)]

    def excess_s(self, departures: Floats, arrivals: Floats) -> Floats:
        """By how much these flights are too long or miss the spans of arrival; zero if they do not."""
        first, last = self.nearest_arrivals(arrivals).T
        excesses = [first - arrivals, arrivals - last, arrivals - departures - self.longest_s]
        return np.max(excesses, axis=0, initial=0.0)

    @cached_property
    def path(self) -> Trajectory:
        return gateway_path(self.baseline, self.opens - DAY_S, self.closes + DAY_S, self.built)

    @property
    def data_used(self) -> dict[str, Any]:
        return data_used(self.model, self.baseline)

    def states(self, times: Floats) -> Floats:
        return self.path.states(times)

    def places(self, times: Floats) -> dict[str, Floats]:
        """Where on the orbit these departures are."""
        passes = self.baseline.perilunes.tdb_s
        last = passes[
            np.maximum(np.searchsorted(passes, np.minimum(times, self.closes - 1.0) + 0.5) - 1, 0)
        ]
        return {
            "departure_hours": (times - last) / HOUR_S,
            "departure_ta_deg": self.baseline._anomalies_deg(times, self.states(times)),
        }
