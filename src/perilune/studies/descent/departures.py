"""The revolution that a lander departs from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, HOUR_S
from perilune.environment.elements import true_anomaly_deg
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import build_baseline
from perilune.studies.common.reference import chosen_baseline, data_used, force_model
from perilune.studies.common.settings import OrbitChoice
from perilune.studies.descent.settings import DepartureSettings


@dataclass(frozen=True, eq=False)
class Revolution:
    """From one perilune of a baseline to the next."""

    baseline: Baseline
    model: EphemerisModel
    opens: float
    closes: float
    longest_s: float  # of a flight to the Moon

    @classmethod
    def of(cls, settings: DepartureSettings, baseline: Baseline | None) -> "Revolution":
        """A baseline built with its perilune at the epoch, or a given one's first revolution from then."""
        if baseline is None and settings.baseline is None:
            orbit, model = settings.part(OrbitChoice).stated(), force_model(settings)
            baseline = build_baseline(
                settings.epoch, revolutions=1, exact_epoch=True, model=model, **orbit
            )
        baseline, start = chosen_baseline(settings, baseline), Epoch.parse(settings.epoch)
        times = baseline.perilunes.tdb_s
        first = int(np.searchsorted(times, start.tdb_s - 1.0))
        if first + 1 >= len(times):
            raise InputError(
                f"the baseline has no whole revolution after {start}; give an earlier --epoch"
            )
        model, longest_s = force_model(settings, baseline.model), settings.max_days * DAY_S
        model.require(times[first], times[first + 1] + longest_s + 15.0 * DAY_S)
        return cls(baseline, model, times[first], times[first + 1], longest_s)

    @property
    def data_used(self) -> dict[str, Any]:
        return data_used(self.model, self.baseline)

    def states(self, times: Floats) -> Floats:
        return self.baseline.trajectory.states(times)

    def places(self, times: Floats) -> dict[str, Floats]:
        """Where on the orbit these departures are."""
        return {
            "departure_hours": (times - self.opens) / HOUR_S,
            "departure_ta_deg": true_anomaly_deg(self.states(times), GM_MOON_KM3_S2),
        }
