"""Finds the impulses in a trajectory, and converts burns to J2000 axes, for writing maneuver files."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, norm, unit
from perilune.environment import frames
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.propagation.burn import SAME_EPOCH_S, Burn, along_axes, parts_of
from perilune.propagation.impulse import before_impulse
from perilune.propagation.trajectory import Trajectory

# Two segments meet at an impulse if the velocity jumps by more than the first of these, and the position
# by less than the second. A smaller jump in velocity may be rounding, and a larger jump in position is
# an update of the orbit rather than a burn.
_MIN_IMPULSE_KM_S = 1e-6
SAME_POSITION_KM = 0.05

# A finite burn in VNB or RTN axes is converted to parts with fixed J2000 directions. The thrust may
# turn this far in one part. Less is more accurate, with more parts.
_MAX_TURN_RAD = 5e-3
# The turn is measured on a grid of this many times, which also limits the parts.
_TURN_SAMPLES = 2001


def impulses_between_segments(path: Trajectory) -> list[Burn]:
    """An impulse in J2000 axes wherever two segments meet at the same position but different velocities."""
    burns = []
    for before, after in pairwise(path.segments):
        jump = after(after.knots[:1])[0] - before(before.knots[-1:])[0]
        if norm(jump[3:]) > _MIN_IMPULSE_KM_S and norm(jump[:3]) < SAME_POSITION_KM:
            x, y, z = (jump[3:] * 1e3).tolist()
            burns.append(Burn(Epoch(after.knots[0]), (x, y, z)))
    return burns


def restated_about(center: Center, burns: Sequence[Burn], path: Trajectory | None) -> list[Burn]:
    """The burns in order of time, in axes that a maneuver file centred on `center` can state.

    A burn in the inertial VNB or RTN axes of another centre is converted to J2000, using the states of
    `path`. If `path` does not cover such a burn, an `InputError` is raised.
    """
    restated: list[Burn] = []
    later: list[Burn] = []  # The impulses that follow this one at the same epoch.
    for burn in sorted(burns, key=lambda burn: burn.epoch)[::-1]:
        later = [each for each in later if each.epoch == burn.epoch]
        if burn.axes == "j2000" or burn.center == center:
            restated.append(burn)
        elif path is None or not _is_within(burn, path):
            raise InputError(
                f"the maneuver at {burn.epoch} is in inertial VNB or RTN axes about the "
                f"{burn.center}, and converting those axes needs a trajectory at that epoch, which "
                "is missing; keep that centre"
            )
        elif burn.duration_s:
            restated += reversed(list(_inertial_parts(burn, path)))
        else:
            restated.append(_inertial_impulse(burn, later, path))
        later += [] if burn.duration_s else [burn]
    return restated[::-1]


def _is_within(burn: Burn, path: Trajectory) -> bool:
    cutoff = burn.epoch.tdb_s + burn.duration_s
    last = path.stop.tdb_s + SAME_EPOCH_S
    return path.start.tdb_s - SAME_EPOCH_S < burn.epoch.tdb_s and cutoff < last


def _inertial_impulse(burn: Burn, later: list[Burn], path: Trajectory) -> Burn:
    """The impulse in J2000 axes.

    Its own axes are those of the state before it. Except at its end, the trajectory gives the state
    after the impulse and the `later` ones at the same epoch, so those are undone first.
    """
    time = burn.epoch.tdb_s
    if time > path.stop.tdb_s - SAME_EPOCH_S:
        state = path.states(time)
    else:
        state = path.states(time + SAME_EPOCH_S)
        for each in [*later, burn]:
            state = before_impulse(each, state, path.ephemeris)
    x, y, z = _in_j2000(burn, state, time, path).tolist()
    return replace(burn, dv_m_s=(x, y, z), axes="j2000")


def _inertial_parts(burn: Burn, path: Trajectory) -> Iterator[Burn]:
    """Cut a finite burn into short parts, each with the J2000 direction at its midpoint."""
    times = burn.epoch.tdb_s + np.linspace(0.0, burn.duration_s, _TURN_SAMPLES)
    middles = (times[1:] + times[:-1]) / 2.0
    directions = _in_j2000(burn, path.states(middles), middles, path)
    turned = np.cumsum(norm(np.diff(unit(directions), axis=0))) if any(burn.dv_m_s) else np.zeros(1)
    cuts = times[1 + np.flatnonzero(np.diff(turned // _MAX_TURN_RAD, prepend=0.0))]
    for span in pairwise([-math.inf, *cuts.tolist(), math.inf]):
        for part in parts_of([burn], *span):
            middle = part.epoch.tdb_s + part.duration_s / 2.0
            x, y, z = _in_j2000(part, path.states(middle), middle, path).tolist()
            yield replace(part, dv_m_s=(x, y, z), axes="j2000")


def _in_j2000(burn: Burn, states: Floats, tdb_s: Floats | float, path: Trajectory) -> Floats:
    return along_axes(burn, states - frames.center_state(burn.center, tdb_s, path.ephemeris))
