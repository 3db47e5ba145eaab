"""Turns the maneuver lines of an OCM into burns, and checks them against its trajectory."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.formats.ccsds import Block
from perilune.formats.maneuver_terms import first_mass_kg
from perilune.formats.ocm_maneuvers import ManeuverLine
from perilune.formats.source import JUMP_WITHIN_S, Contents, jump_near
from perilune.notices import warn
from perilune.propagation.batch import propagate_batch
from perilune.propagation.burn import (
    SAME_EPOCH_S,
    Burn,
    maneuver_count,
    mass_ratio_between,
    parts_of,
)
from perilune.propagation.trajectory import Trajectory

# A `Burn` has constant thrust, so a constant acceleration is made in slices that each spend no more
# than this share of the mass. A slice then acts late by at most 1/6,000 of its length.
_MOST_SPENT = 2e-3
_AGREEMENT = 0.02  # between the forms of one line; rounded values differ by less
_SHOWN_SHARE = 0.2  # of a burn, by which a trajectory that holds it must differ from a coast


def with_burns(
    contents: Contents,
    lines: Sequence[ManeuverLine],
    mass_tdb_s: float,
    center_at: Callable[[float], Center],
) -> Contents:
    """The contents with their burns, and with their mass moved from `mass_tdb_s` to the first state.

    Local axes are those of the motion about `center_at` the burn's time.
    """
    path, mass_kg = contents.trajectory, contents.mass_kg
    lines = [_as_impulse(line) if _is_impulse(line, path) else line for line in lines]
    lines = _on_shared_times(lines)
    first_kg = mass_kg and first_mass_kg([line.loss for line in lines], mass_kg, mass_tdb_s)
    burns = tuple(
        burn if burn.axes == "j2000" else replace(burn, center=center_at(burn.epoch.tdb_s))
        for burn in _burns(lines, first_kg)
    )
    contents = replace(contents, burns=burns)
    if first_kg:
        earlier = contents.only(contents.state).burns
        first_kg *= mass_ratio_between(earlier, -math.inf, contents.state.epoch.tdb_s)
    if path:
        ahead = contents.burns_within(path.start, math.inf)
        held = parts_of(ahead, path.start.tdb_s, path.stop.tdb_s - SAME_EPOCH_S)
        _warn_if_not_shown(path, held, str(lines[0].keys.path))
        path = replace(path, _burns=tuple(held))
    return replace(contents, trajectory=path, mass_kg=first_kg)


def _is_impulse(line: ManeuverLine, path: Trajectory | None) -> bool:
    """A velocity increment alone is an impulse, unless the file's trajectory shows it spread out."""
    if line.duration_s < EphemerisModel.instant:
        return True
    if line.acceleration_m_s2 is not None or line.thrust_n is not None:
        return False
    middle = line.middle_tdb_s
    if path is None or not path.start.tdb_s < middle < path.stop.tdb_s:
        return True
    return jump_near(path, middle) is not None


def _as_impulse(line: ManeuverLine) -> ManeuverLine:
    """The standard puts an impulse at the middle of its duration."""
    return replace(line, start_tdb_s=line.middle_tdb_s, duration_s=0.0)


def _on_shared_times(lines: list[ManeuverLine]) -> list[ManeuverLine]:
    """The lines, with each cutoff that only rounding parts from an ignition moved on to it."""
    starts = np.unique([line.start_tdb_s for line in lines])
    moved = []
    for line in lines:
        following = starts[np.searchsorted(starts, line.stop_tdb_s - SAME_EPOCH_S) :][:1]
        if line.duration_s and following.size and following[0] < line.stop_tdb_s + SAME_EPOCH_S:
            moved.append(replace(line, duration_s=float(following[0] - line.start_tdb_s)))
        else:
            moved.append(line)
    return moved


def _burns(lines: list[ManeuverLine], mass_kg: float | None) -> Iterator[Burn]:
    """One burn for each impulse, and one for each stretch in which the same lines thrust together."""
    beginning = defaultdict[float, list[ManeuverLine]](list)
    for line in lines:
        beginning[line.start_tdb_s].append(line)
    marks = sorted({*beginning, *(line.stop_tdb_s for line in lines)})
    thrusting: list[ManeuverLine] = []
    owners = _maneuver_of_each(lines)
    for start, stop in pairwise([*marks, math.inf]):
        for line in beginning[start]:
            if line.duration_s:
                thrusting.append(line)
                continue
            ratio = _mass_ratio(line, line.spent_kg, mass_kg)
            mass_kg = mass_kg and mass_kg * ratio
            dv = line.frame.rotated(np.zeros(3) if line.dv_m_s is None else line.dv_m_s, start)
            owner = frozenset([owners[line]])
            yield Burn(Epoch(start), dv, line.axes, mass_ratio=ratio, _maneuvers=owner)
        thrusting = [line for line in thrusting if line.stop_tdb_s > start]
        if thrusting and stop - start > SAME_EPOCH_S:
            for burn in _thrust(thrusting, start, stop, mass_kg):
                mass_kg = mass_kg and mass_kg * burn.mass_ratio
                yield replace(burn, _maneuvers=frozenset(owners[line] for line in thrusting))


def _maneuver_of_each(lines: list[ManeuverLine]) -> dict[ManeuverLine, int]:
    """A number for each line, which those of one MAN_ID share while they thrust without a pause."""

    def named_alike(a: Block, b: Block) -> bool:
        return a is b or a.get("MAN_ID") == b.get("MAN_ID") != ""

    owners, thrusting = dict[ManeuverLine, int](), list[ManeuverLine]()
    for number, line in enumerate(sorted(lines, key=lambda line: line.start_tdb_s)):
        owners[line] = number
        if line.duration_s:
            thrusting = [t for t in thrusting if line.start_tdb_s < t.stop_tdb_s + SAME_EPOCH_S]
            continued = (owners[t] for t in thrusting if named_alike(t.keys, line.keys))
            owners[line] = next(continued, number)
            thrusting.append(line)
    return owners


def _thrust(
    lines: list[ManeuverLine], start: float, stop: float, mass_kg: float | None
) -> Iterator[Burn]:
    """The sum of lines that all thrust from `start` to `stop`."""
    spent_kg = sum(line.spent_kg * (stop - start) / line.duration_s for line in lines)
    share = 1.0 - _mass_ratio(lines[0], spent_kg, mass_kg)
    accelerates = any(
        each.thrust_n is None and each.acceleration_m_s2 is not None for each in lines
    )
    slices = max(math.ceil(share / _MOST_SPENT), 1) if accelerates else 1
    slices = max(slices, *(line.frame.parts(start, stop - start) for line in lines))
    for number, (a, b) in enumerate(pairwise(np.linspace(start, stop, slices + 1).tolist())):
        before, after = (1.0 - share * done / slices for done in (number, number + 1))
        # The logarithmic mean of the mass turns an impulse in N s into m/s.
        mean = (before - after) / math.log(before / after) if share > 1e-8 else before
        rates = (_mean_acceleration(line, mass_kg and mass_kg * mean, b - a) for line in lines)
        turned = [
            line.frame.rotated(rate, (a + b) / 2.0) for line, rate in zip(lines, rates, strict=True)
        ]
        x, y, z = (np.sum(turned, axis=0) * (b - a)).tolist()
        yield Burn(Epoch(a), (x, y, z), lines[0].axes, duration_s=b - a, mass_ratio=after / before)


def _mean_acceleration(line: ManeuverLine, mass_kg: float | None, seconds: float) -> Floats:
    """In m/s², from the line's thrust, or else its acceleration, or else its velocity increment."""
    forms = {
        "thrust": line.thrust_n / mass_kg if mass_kg and line.thrust_n is not None else None,
        "acceleration": line.acceleration_m_s2,
        "velocity increment": None if line.dv_m_s is None else line.dv_m_s / line.duration_s,
    }
    given = [(name, form) for name, form in forms.items() if form is not None]
    if not given:
        return np.zeros(3)
    (used, rate), is_whole = given[0], seconds > line.duration_s - SAME_EPOCH_S
    for name, other in given[1:]:
        if is_whole and norm(other - rate) > _AGREEMENT * norm(rate):
            warn(
                f"{line.keys.place('')}: in this block the {name} disagrees with the {used}, "
                "which is the one used"
            )
    return rate


def _mass_ratio(line: ManeuverLine, spent_kg: float, mass_kg: float | None) -> float:
    if mass_kg and spent_kg >= mass_kg:
        raise InputError(f"{line.place}: this spends more than the whole mass; correct it")
    return 1.0 - spent_kg / mass_kg if mass_kg else 1.0


def _warn_if_not_shown(path: Trajectory, burns: list[Burn], file: str) -> None:
    """Coasts across each burn from the row before it, to see whether the rows hold the burn."""
    if not burns:
        return
    times = path.times()
    ignitions = np.array([burn.epoch.tdb_s for burn in burns])
    cutoffs = ignitions + [burn.duration_s for burn in burns]
    before = np.maximum(np.searchsorted(times, ignitions - JUMP_WITHIN_S) - 1, 0)
    after = np.minimum(np.searchsorted(times, cutoffs + JUMP_WITHIN_S), len(times) - 1)
    starts, stops = times[before], times[after]
    model = EphemerisModel(degree=0, spk_file=path.ephemeris.spk_path)
    coasts = propagate_batch(
        model, path.states(starts), stops - starts, start_times=starts, impacts=False, workers=1
    )
    shown_m_s = norm((coasts.states - path.states(stops))[:, 3:]) * 1e3
    stated_m_s = norm(np.array([burn.dv_m_s for burn in burns]))
    if (lacking := np.flatnonzero(shown_m_s < _SHOWN_SHARE * stated_m_s)).size:
        count = maneuver_count(burns[at] for at in lacking)
        warn(
            f"{file}: the trajectory coasts through {count} of the file's maneuvers, first at "
            f"{burns[lacking[0]].epoch}, so a propagation that makes or undoes them departs from it"
        )
