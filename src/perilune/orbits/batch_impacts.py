"""Propagates a batch whose cases end on the lunar terrain, with no event counted after an impact.

A case is one trajectory of the batch, and a hit is one occurrence of an event, not an impact.
"""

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
    """Like `propagate_batch`, but a case that meets the terrain ends there, as a lunar impact.

    The CR3BP and bicircular models do not orient the Moon, so their surface is its mean sphere.
    `survivors_only` skips the terrain search for the cases that reach the mean sphere anyway. It
    suits a caller that needs to know only which cases hit, and not when.
    """

    def propagate(durations: Floats | float, events: Sequence[Event]) -> BatchResult:
        return propagate_batch(
            model, states, durations, start_times=start_times, events=events, **options
        )

    if not isinstance(model, EphemerisModel):
        return propagate(durations, events)
    batch = propagate(durations, [*events, terrain_event()])
    searched = (batch.status != Status.MOON_IMPACT.value) | (not survivors_only)
    passes = _hits_where(batch.hits, searched[batch.hits.case])
    impact_times = batch_impact_times(model, replace(batch, hits=passes), len(events))
    # A case is cut short only if its impact precedes the integrator's stop. Over a basin the impact comes
    # a moment after the stop on the mean sphere, and the case is left as it is.
    cut_short = (batch.times - impact_times) * np.sign(batch.elapsed) > 0.0
    if not cut_short.any():
        return replace(batch, hits=_hits_where(batch.hits, batch.hits.event < len(events)))
    elapsed = batch.elapsed + np.where(cut_short, impact_times - batch.times, 0.0)
    status = np.where(cut_short, Status.MOON_IMPACT.value, batch.status)
    stopped_by = np.where(cut_short, -1, batch.stopped_by)
    if options.get("dense") or options.get("stm"):  # these outputs must end at the impact too
        repeated = propagate(np.where(cut_short, elapsed, durations), events)
        return replace(repeated, status=status, stopped_by=stopped_by)
    times = np.where(cut_short, impact_times, batch.times)
    hits = batch.hits
    after = cut_short[hits.case] & ((hits.times - times[hits.case]) * elapsed[hits.case] > 0.0)
    at_impact = propagate(np.where(cut_short, elapsed, 0.0), events).states
    return replace(
        batch,
        times=times,
        elapsed=elapsed,
        states=np.where(cut_short[:, None], at_impact, batch.states),
        hits=_hits_where(hits, (hits.event < len(events)) & ~after),
        status=status,
        stopped_by=stopped_by,
    )


def _hits_where(hits: Hits, kept: Bools) -> Hits:
    return Hits(*(getattr(hits, field.name)[kept] for field in fields(hits)))
