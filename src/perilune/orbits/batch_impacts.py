"""A batch whose cases end on the lunar terrain, so that no event is counted after an impact."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from perilune.arrays import Bools, Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.model import Model
from perilune.orbits.impact import batch_impact_times, terrain_event
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Event
from perilune.propagation.result import BatchResult, Hits
from perilune.propagation.status import Status


def propagate_batch_to_impact(
    model: Model,
    states: Floats,
    durations: Floats | float,
    *,
    start_times: Floats | float,
    events: Sequence[Event] = (),
    survivors_only: bool = False,
    **options: Any,
) -> BatchResult:
    """As `propagate_batch`, with a case that meets the terrain ending there, as a lunar impact.

    The idealised models do not orient the Moon, so in them the surface is its mean sphere.
    `survivors_only` saves the search on cases that reach the mean sphere anyway, for a caller that
    needs to know only which cases hit, and not when.
    """

    def fly(durations: Floats | float, events: Sequence[Event]) -> BatchResult:
        return propagate_batch(
            model, states, durations, start_times=start_times, events=events, **options
        )

    if not isinstance(model, EphemerisModel):
        return fly(durations, events)
    flown = fly(durations, [*events, terrain_event()])
    searched = (flown.status != Status.MOON_IMPACT.value) | (not survivors_only)
    passes = _hits_where(flown.hits, searched[flown.hits.case])
    impact_times = batch_impact_times(model, replace(flown, hits=passes), len(events))
    # Over a basin the impact lies a moment after the integrator's stop on the mean sphere.
    early = (flown.times - impact_times) * np.sign(flown.elapsed) > 0.0
    if not early.any():
        return replace(flown, hits=_hits_where(flown.hits, flown.hits.event < len(events)))
    elapsed = flown.elapsed + np.where(early, impact_times - flown.times, 0.0)
    status = np.where(early, Status.MOON_IMPACT.value, flown.status)
    stopped_by = np.where(early, -1, flown.stopped_by)
    if options.get("dense") or options.get("stm"):
        again = fly(np.where(early, elapsed, durations), events)
        return replace(again, status=status, stopped_by=stopped_by)
    times, hits = np.where(early, impact_times, flown.times), flown.hits
    after = early[hits.case] & ((hits.times - times[hits.case]) * elapsed[hits.case] > 0.0)
    at_impact = fly(np.where(early, elapsed, 0.0), events).states
    return replace(
        flown,
        times=times,
        elapsed=elapsed,
        states=np.where(early[:, None], at_impact, flown.states),
        hits=_hits_where(hits, (hits.event < len(events)) & ~after),
        status=status,
        stopped_by=stopped_by,
    )


def _hits_where(hits: Hits, kept: Bools) -> Hits:
    return Hits(*(getattr(hits, field.name)[kept] for field in fields(hits)))
