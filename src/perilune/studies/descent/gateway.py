"""Chooses the Gateway's baseline, so that descents and ascents at one epoch all use the same one.

A baseline is a reference trajectory of many revolutions on the NRHO, in the ephemeris model.
"""

import math
from dataclasses import replace

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError
from perilune.notices import warn
from perilune.orbits.baseline import Baseline
from perilune.propagation.single import propagate
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.reference import (
    baseline_of_epoch,
    built_baseline,
    chosen_baseline,
    period_days,
)
from perilune.studies.descent.settings import DepartureSettings

# The first perilune lies up to half a revolution from the epoch, and a search needs a whole one.
_SPARE_REVOLUTIONS = 2
# A baseline is not extended backwards by less than this, which is only the rounding of an epoch.
_MIN_EXTENSION_S = 1.0


def gateway(settings: DepartureSettings, given: Baseline | None, days: float) -> Baseline:
    """The baseline passed in or named in the settings, or else the standard one for the epoch.

    The standard baseline is that of `baseline_of_epoch`. It uses the default force model, since the
    force settings describe the lander. If it does not converge, or ends less than `days` after the
    epoch, a baseline of just the length needed is built instead, with a warning.
    """
    if given is not None or settings.baseline is not None:
        return chosen_baseline(settings, given)
    epoch = Epoch.parse(settings.epoch)
    model = EphemerisModel(spk_file=settings.spk_file, orientation_file=settings.orientation_file)
    model.require(epoch.tdb_s, epoch.plus(days=days).tdb_s)
    try:
        standard = baseline_of_epoch(settings, model, epoch)
        if standard.trajectory.stop.seconds_since(epoch) >= days * DAY_S:
            return standard
        cause = "is too short for this run"
    except ComputationError:
        cause = "does not converge"
    revolutions = math.ceil(days / period_days(settings)) + _SPARE_REVOLUTIONS
    baseline = built_baseline(settings, epoch=epoch, revolutions=revolutions, model=model)
    warn(
        f"The Gateway's default baseline (reference trajectory) for this epoch {cause}, so a "
        f"different one of {revolutions} revolutions was built; give the same --baseline file to "
        "runs that must use the same Gateway trajectory"
    )
    return baseline


def gateway_path(baseline: Baseline, start: float, stop: float, extend: bool) -> Trajectory:
    """The baseline from `start` to `stop`, in TDB seconds.

    With `extend`, the baseline is propagated backwards if it begins after `start`.
    """
    path = baseline.trajectory
    if not extend or start >= path.start.tdb_s - _MIN_EXTENSION_S:
        return path._within(start, stop)
    days = (start - path.start.tdb_s) / DAY_S
    before = propagate(path.state_at(path.start), days, baseline.model)
    return replace(path, segments=(*before.segments, *path.segments))._within(start, stop)
