"""The one baseline that an orbit and an epoch stand for, whatever the study and its length."""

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


def gateway(settings: DepartureSettings, given: Baseline | None, days: float) -> Baseline:
    """The given or the named baseline, or else the usual one of the epoch; see `baseline_of_epoch`.

    The force flags describe the lander, and do not move it. If it cannot be built, or does not last
    for `days` after the epoch, one of the length needed is built, with a warning.
    """
    if given is not None or settings.baseline is not None:
        return chosen_baseline(settings, given)
    epoch = Epoch.parse(settings.epoch)
    model = EphemerisModel(spk_file=settings.spk_file, orientation_file=settings.orientation_file)
    model.require(epoch.tdb_s, epoch.plus(days=days).tdb_s)
    try:
        usual = baseline_of_epoch(settings, model, epoch)
        if usual.trajectory.stop.seconds_since(epoch) >= days * DAY_S:
            return usual
        cause = "is too short for this run"
    except ComputationError:
        cause = "does not converge"
    revolutions = math.ceil(days / period_days(settings)) + _SPARE_REVOLUTIONS
    baseline = built_baseline(settings, epoch=epoch, revolutions=revolutions, model=model)
    warn(
        f"The usual baseline of this epoch {cause}, so one of {revolutions} revolutions is used, "
        "which differs from it; give runs that belong together one --baseline"
    )
    return baseline


def gateway_path(baseline: Baseline, start: float, stop: float, extend: bool) -> Trajectory:
    """The baseline between two epochs. With `extend`, it is propagated back to an earlier `start`."""
    path = baseline.trajectory
    if not extend or start >= path.start.tdb_s - 1.0:
        return path._within(start, stop)
    days = (start - path.start.tdb_s) / DAY_S
    before = propagate(path.state_at(path.start), days, baseline.model)
    return replace(path, segments=(*before.segments, *path.segments))._within(start, stop)
