"""The revolution that a lander departs from."""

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
from perilune.orbits.baseline import Baseline
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.reference import data_used, force_model
from perilune.studies.descent.gateway import gateway
from perilune.studies.descent.settings import DepartureSettings


@dataclass(frozen=True, eq=False)
class Revolution:
    """The departures lie between `opens` and `closes`: at first, one perilune and the next."""

    baseline: Baseline
    model: EphemerisModel
    opens: float
    closes: float
    longest_s: float  # of a flight to the Moon
    arrivals: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def of(
        cls, settings: DepartureSettings, baseline: Baseline | None, days: float = 0.0
    ) -> "Revolution":
        """The first revolution that starts at or after the epoch. The study may need `days` more."""
        baseline = gateway(settings, baseline, days)
        times, start = baseline.perilunes.tdb_s, Epoch.parse(settings.epoch)
        first = int(np.searchsorted(times, start.tdb_s - 1.0))
        if first + 1 >= len(times):
            raise InputError(
                f"the baseline has no whole revolution after {start}; give an earlier --epoch"
            )
        model, longest_s = force_model(settings, baseline.model), settings.max_days * DAY_S
        model.require(times[first], times[first + 1] + longest_s + (15.0 + days) * DAY_S)
        return cls(baseline, model, times[first], times[first + 1], longest_s)

    def arriving(self, first: float, last: float) -> "Revolution":
        """With the departures that can arrive between these times; two revolutions of them at most."""
        opens, period = max(self.opens, first - self.longest_s), self.closes - self.opens
        closes = min(max(first, opens) + period, last, self.baseline.trajectory.stop.tdb_s)
        return replace(self, opens=opens, closes=closes, arrivals=(first, last))

    @cached_property
    def path(self) -> Trajectory:
        return self.baseline.trajectory._within(self.opens - DAY_S, self.closes + DAY_S)

    @property
    def data_used(self) -> dict[str, Any]:
        return data_used(self.model, self.baseline)

    def states(self, times: Floats) -> Floats:
        return self.baseline.trajectory.states(times)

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
