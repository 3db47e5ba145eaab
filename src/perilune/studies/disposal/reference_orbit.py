"""The orbit from which a disposal starts, in either model, and the points and directions of its burns.

A disposal is one small burn that sends a spacecraft from a libration-point orbit into heliocentric space.
The two models are the ephemeris model and the bicircular restricted four-body problem. The baseline is the
orbit's reference trajectory in the ephemeris model, and its perilunes are numbered from 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.dynamics.bicircular import Bicircular
from perilune.environment.constants import DAY_S, SYNODIC_MONTH_DAYS
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError, InputError
from perilune.operations.burns import from_vnb, from_yaw_pitch
from perilune.orbits.anomalies import is_nrho
from perilune.orbits.baseline import Baseline, times_at_phase_angle
from perilune.orbits.bicircular import bicircular_nrho
from perilune.orbits.design import shifted_baseline
from perilune.orbits.eclipse_avoidance import sunlit_phases
from perilune.orbits.names import DEFAULT_EPOCH, parse_resonance
from perilune.propagation.batch import propagate_batch
from perilune.propagation.companion import Companions, track
from perilune.propagation.events import TrueAnomaly
from perilune.runs.chunks import Execution
from perilune.studies.common.reference import (
    chosen_baseline,
    chosen_orbit,
    data_used,
    departing_orbit,
    force_model,
)
from perilune.studies.disposal.outcomes import (
    EARTH_VICINITY_KM,
    DisposalOutcomes,
    SunModel,
    propagate_disposals,
)
from perilune.studies.disposal.settings import EscapeSettings

# A burn at a smaller true anomaly is made at perilune itself, since a search that starts at perilune
# could miss so early an event.
AT_PERILUNE_DEG = 0.01
# The reference outlasts the last coast by this much, since the burn may be up to a revolution after
# its perilune, and the periods vary.
_SPARE_REVOLUTIONS = 2
# A trial that is still on the orbit passes every true anomaly well within this time.
_LONGEST_COAST_PERIODS = 1.5
# The Earth's vicinity is a sphere that an escape must not enter. Its radius is at most this fraction of
# the orbit's least distance from the Earth, so that a spacecraft on the orbit stays outside it.
_VICINITY_FRACTION = 0.95
# Larger chunks spend less time in Python, and smaller ones share the work more evenly among workers.
_LARGEST_CHUNK = 512


@dataclass(frozen=True, eq=False)
class ReferenceOrbit:
    """The baseline in the ephemeris model, or the NRHO converged in the bicircular model.

    Times and states are in the model's own units: TDB seconds past J2000, km and km/s in the ephemeris
    model, and nondimensional in the bicircular one. `tdb_s` converts the times to epochs.
    """

    settings: EscapeSettings
    model: SunModel
    states: Callable[[Floats], Floats]  # the orbit's states (n, 6) at times (n,)
    perilunes: Floats  # their times, indexed by perilune number
    companions: Companions  # the orbit as the propagator reads it, for the momentum integral
    baseline: Baseline | None  # None in the bicircular model
    origin_tdb_s: float = 0.0  # the epoch of the model's time zero

    @classmethod
    def build(
        cls,
        settings: EscapeSettings,
        baseline: Baseline | None,
        last_rev: int,
        shift_periods: float = 0.0,
    ) -> "ReferenceOrbit":
        """The orbit that the settings choose, long enough to follow a burn at perilune `last_rev`.

        Its perilunes are delayed by `shift_periods` orbital periods.
        """
        orbit = departing_orbit(settings, baseline)
        revolutions = last_rev + math.ceil(settings.days / orbit.period_days) + _SPARE_REVOLUTIONS
        shift_s = shift_periods * orbit.period_days * DAY_S
        if settings.model == "bicircular":
            if not is_nrho(orbit):
                raise InputError(
                    "the bicircular model supports only the NRHOs; use --model ephemeris for this orbit"
                )
            origin = first_perilune_tdb_s(settings, baseline) + shift_s
            bicircular = replace(Bicircular.at_epoch(Epoch(origin)), tide_about=settings.tide_about)
            # This model's synodic month is an hour shorter than the real one. The period is scaled
            # with it, which preserves the orbit's resonance.
            period = orbit.period_days / SYNODIC_MONTH_DAYS * math.tau / (1.0 - bicircular.sun_rate)
            arc, perilunes = bicircular_nrho(bicircular, orbit, revolutions, period)
            return cls(
                settings=settings,
                model=bicircular,
                states=arc,
                perilunes=perilunes,
                companions=Companions.of([track(arc, arc.knots)]),
                baseline=None,
                origin_tdb_s=origin,
            )
        baseline = chosen_baseline(settings, baseline, revolutions)
        baseline.require_revolutions(
            revolutions, f"following a burn at perilune {last_rev} for {settings.days:g} days"
        )
        if shift_periods:
            baseline = shifted_baseline(baseline, shift_s, revolutions)
        path = baseline.trajectory
        perilunes = baseline.perilunes.tdb_s
        model = force_model(settings, baseline.model)
        model.require(perilunes[0], perilunes[revolutions])
        knots = path.times()
        return cls(
            settings=settings,
            model=model,
            states=path.states,
            perilunes=perilunes,
            companions=Companions.of([track(path.states, knots[knots <= perilunes[revolutions]])]),
            baseline=baseline,
        )

    @property
    def is_nrho(self) -> bool:
        return self.baseline is None or self.baseline.is_nrho

    @property
    def first_period(self) -> float:
        """The time from perilune 0 to perilune 1."""
        return float(self.perilunes[1] - self.perilunes[0])

    @cached_property
    def earth_vicinity_km(self) -> float:
        """The radius of the Earth's vicinity, which is reduced if the orbit itself comes that close."""
        if self.is_nrho or self.baseline is None:
            return EARTH_VICINITY_KM
        path = self.baseline.trajectory
        closest_km = float(norm(path.states(path.times(), "earth")).min())
        return min(EARTH_VICINITY_KM, _VICINITY_FRACTION * closest_km)

    @property
    def data_used(self) -> dict[str, Any]:
        if isinstance(self.model, Bicircular):
            return {"model": "bicircular", "time_zero": str(Epoch(self.origin_tdb_s))}
        return data_used(self.model, self.baseline)

    def tdb_s(self, times: Floats) -> Floats:
        """The model's times as TDB seconds past J2000."""
        return self.origin_tdb_s + times * self.model.time_unit_s

    def burn_points(self, revs: Ints) -> tuple[Floats, Floats]:
        """The times (n,) and states (n, 6) at the burn's anomaly, after these perilunes of the orbit."""
        return self.coast_to_burn(self.perilunes[revs], self.states(self.perilunes[revs]))

    def coast_to_burn(
        self, times: Floats, states: Floats, **parameters: Floats
    ) -> tuple[Floats, Floats]:
        """Propagate states from perilune to the burn's anomaly, and return the times and states there.

        On an NRHO the anomaly is the osculating true anomaly. On any other orbit it is 360° times the
        fraction of the reference's revolution that has passed.
        """
        if not self.is_nrho:
            next_perilunes = np.abs(times[:, None] - self.perilunes).argmin(axis=1) + 1
            durations = (
                times_at_phase_angle(self.perilunes, self.settings.ta, next_perilunes) - times
            )
            coasts = propagate_batch(
                self.model, states, durations, start_times=times, parameters=parameters
            )
            return coasts.times, coasts.states
        if self.settings.ta < AT_PERILUNE_DEG:
            return times, states
        coasts = propagate_batch(
            self.model,
            states,
            _LONGEST_COAST_PERIODS * self.first_period,
            start_times=times,
            events=[TrueAnomaly(self.settings.ta, stop_at=1)],
            parameters=parameters,
        )
        if np.any(coasts.stopped_by < 0):
            raise ComputationError(
                "a trial leaves the orbit before it reaches the burn's true anomaly; "
                "reduce the errors, such as --nav-km and --nav-cm-s"
            )
        return coasts.times, coasts.states

    def impulses(self, times: Floats, states: Floats, dv_m_s: Floats | float) -> Floats:
        """Δv vectors (n, 3) of these magnitudes, in the model's axes and units.

        The settings' yaw and pitch give their direction, in each state's rotating-frame VNB axes.
        """
        direction = from_yaw_pitch(self.settings.yaw_deg, self.settings.pitch_deg)
        return from_vnb(self.model, times, states, np.asarray(dv_m_s)[..., None] * direction)

    def outcomes(
        self, times: Floats, states: Floats, execution: Execution, **parameters: Floats
    ) -> DisposalOutcomes:
        """Propagate states from just after their burns, in parallel, and classify their fates."""
        settings = self.settings

        def propagate_rows(rows: Ints) -> DisposalOutcomes:
            return propagate_disposals(
                self.model,
                times[rows],
                states[rows],
                reference=self.companions,
                threshold=settings.threshold,
                days=settings.days,
                direct_only=settings.escapes == "direct",
                earth_vicinity_km=self.earth_vicinity_km,
                parameters={name: values[rows] for name, values in parameters.items()},
            )

        return DisposalOutcomes.join(
            execution.map_rows("Propagating disposals", propagate_rows, len(times), _LARGEST_CHUNK)
        )


def first_perilune_tdb_s(settings: EscapeSettings, baseline: Baseline | None) -> float:
    """The epoch of the baseline's perilune 0.

    For the default baseline of a resonant NRHO, this is the eclipse-free phase from which that baseline
    is designed, which spares building it.
    """
    if (
        baseline
        or settings.baseline
        or not (settings._is_resonant_halo and is_nrho(chosen_orbit(settings)))
    ):
        return float(chosen_baseline(settings, baseline).perilunes.tdb_s[0])
    revolutions_per_cycle, _ = parse_resonance(settings.resonance)
    return sunlit_phases(Epoch.parse(DEFAULT_EPOCH).tdb_s, revolutions_per_cycle)[0]
