"""Converts the maneuver lines of an OCM to `Burn` objects, and checks them against its trajectory."""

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
from perilune.formats.maneuver_terms import initial_mass_kg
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

# A `Burn` has constant thrust, so a constant acceleration is modelled in slices that each use no more than
# this fraction of the mass. The centroid of a slice's Δv is then late by at most 1/6,000 of its length.
_MAX_SLICE_MASS_FRACTION = 2e-3
# A smaller fraction of propellant is treated as a constant mass, since the logarithmic mean nears 0/0.
_NEGLIGIBLE_MASS_FRACTION = 1e-8
# The thrust, acceleration and Δv of one line may differ by this fraction. Rounded values differ by less.
_CONSISTENCY_TOLERANCE = 0.02
# A trajectory includes a burn if its velocity departs from a coast by this fraction of the burn's Δv. A
# low value leaves room for execution errors and for the coast's simplified force model.
_MIN_OBSERVED_DV_FRACTION = 0.2


def with_burns(
    contents: Contents,
    lines: Sequence[ManeuverLine],
    mass_tdb_s: float,
    center_at: Callable[[float], Center],
) -> Contents:
    """The contents with the lines added as burns, and with the mass restated at the first state.

    The given mass is that at `mass_tdb_s`. `center_at(tdb_s)` is the central body that defines the local
    axes of a burn at that time.
    """
    path = contents.trajectory
    mass_kg = contents.mass_kg
    lines = [_as_impulse(line) if _is_impulse(line, path) else line for line in lines]
    lines = _with_rounding_gaps_closed(lines)
    initial_kg = mass_kg and initial_mass_kg([line.loss for line in lines], mass_kg, mass_tdb_s)
    burns = tuple(
        burn if burn.axes == "j2000" else replace(burn, center=center_at(burn.epoch.tdb_s))
        for burn in _burns(lines, initial_kg)
    )
    contents = replace(contents, burns=burns)
    if initial_kg:
        earlier = contents.only(contents.state).burns
        initial_kg *= mass_ratio_between(earlier, -math.inf, contents.state.epoch.tdb_s)
    if path:
        ahead = contents.burns_within(path.start, math.inf)
        within_span = parts_of(ahead, path.start.tdb_s, path.stop.tdb_s - SAME_EPOCH_S)
        _warn_if_missing_from_trajectory(path, within_span, str(lines[0].keys.path))
        path = replace(path, _burns=tuple(within_span))
    return replace(contents, trajectory=path, mass_kg=initial_kg)


def _is_impulse(line: ManeuverLine, path: Trajectory | None) -> bool:
    """A line that gives only a Δv is an impulse, unless the trajectory shows no velocity jump there."""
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


def _with_rounding_gaps_closed(lines: list[ManeuverLine]) -> list[ManeuverLine]:
    """The lines, with each cutoff moved onto an ignition that differs from it only by rounding."""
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
    """One burn for each impulse, and the burns of each interval in which the same lines thrust together.

    `mass_kg` is the mass before all the lines, or None if it is not known.
    """
    starting_at = defaultdict[float, list[ManeuverLine]](list)
    for line in lines:
        starting_at[line.start_tdb_s].append(line)
    boundaries = sorted({*starting_at, *(line.stop_tdb_s for line in lines)})
    thrusting: list[ManeuverLine] = []
    maneuver_numbers = _maneuver_numbers(lines)
    for start, stop in pairwise([*boundaries, math.inf]):
        for line in starting_at[start]:
            if line.duration_s:
                thrusting.append(line)
                continue
            ratio = _mass_ratio(line, line.propellant_kg, mass_kg)
            mass_kg = mass_kg and mass_kg * ratio
            dv = line.frame.rotated(np.zeros(3) if line.dv_m_s is None else line.dv_m_s, start)
            maneuver = frozenset([maneuver_numbers[line]])
            yield Burn(Epoch(start), dv, line.axes, mass_ratio=ratio, _maneuvers=maneuver)
        thrusting = [line for line in thrusting if line.stop_tdb_s > start]
        if thrusting and stop - start > SAME_EPOCH_S:
            for burn in _finite_burns(thrusting, start, stop, mass_kg):
                mass_kg = mass_kg and mass_kg * burn.mass_ratio
                yield replace(
                    burn, _maneuvers=frozenset(maneuver_numbers[line] for line in thrusting)
                )


def _maneuver_numbers(lines: list[ManeuverLine]) -> dict[ManeuverLine, int]:
    """The number of each line's maneuver. Lines of one MAN_ID share it while they thrust without a pause."""

    def same_id(a: Block, b: Block) -> bool:
        return a is b or a.get("MAN_ID") == b.get("MAN_ID") != ""

    maneuver_numbers: dict[ManeuverLine, int] = {}
    thrusting: list[ManeuverLine] = []
    for number, line in enumerate(sorted(lines, key=lambda line: line.start_tdb_s)):
        maneuver_numbers[line] = number
        if line.duration_s:
            thrusting = [t for t in thrusting if line.start_tdb_s < t.stop_tdb_s + SAME_EPOCH_S]
            continued = (maneuver_numbers[t] for t in thrusting if same_id(t.keys, line.keys))
            maneuver_numbers[line] = next(continued, number)
            thrusting.append(line)
    return maneuver_numbers


def _finite_burns(
    lines: list[ManeuverLine], start: float, stop: float, mass_kg: float | None
) -> Iterator[Burn]:
    """The burns that model the sum of lines which all thrust from `start` to `stop`, in TDB seconds.

    The interval is sliced if a line holds its acceleration while the mass falls, or if its frame rotates.
    A slice with thrust F has Δv = F Δt / m̄, where m̄ = (m₀ - m₁) / ln(m₀ / m₁) is the logarithmic mean
    of its initial and final mass. This is the rocket equation.
    """
    propellant_kg = sum(line.propellant_kg * (stop - start) / line.duration_s for line in lines)
    propellant_fraction = 1.0 - _mass_ratio(lines[0], propellant_kg, mass_kg)
    holds_acceleration = any(
        each.thrust_n is None and each.acceleration_m_s2 is not None for each in lines
    )
    slices = (
        max(math.ceil(propellant_fraction / _MAX_SLICE_MASS_FRACTION), 1)
        if holds_acceleration
        else 1
    )
    slices = max(slices, *(line.frame.parts(start, stop - start) for line in lines))
    for number, (a, b) in enumerate(pairwise(np.linspace(start, stop, slices + 1).tolist())):
        # These three masses are fractions of the mass at `start`.
        before, after = (1.0 - propellant_fraction * done / slices for done in (number, number + 1))
        mean = before
        if propellant_fraction > _NEGLIGIBLE_MASS_FRACTION:
            mean = (before - after) / math.log(before / after)
        accelerations = (
            _mean_acceleration(line, mass_kg and mass_kg * mean, b - a) for line in lines
        )
        rotated = [
            line.frame.rotated(acceleration, (a + b) / 2.0)
            for line, acceleration in zip(lines, accelerations, strict=True)
        ]
        x, y, z = (np.sum(rotated, axis=0) * (b - a)).tolist()
        yield Burn(Epoch(a), (x, y, z), lines[0].axes, duration_s=b - a, mass_ratio=after / before)


def _mean_acceleration(line: ManeuverLine, mass_kg: float | None, seconds: float) -> Floats:
    """A line's mean acceleration in m/s², from its thrust, or else its acceleration, or else its Δv.

    If `seconds` is the line's whole duration, a warning names any of the others that disagrees.
    """
    forms = {
        "thrust": line.thrust_n / mass_kg if mass_kg and line.thrust_n is not None else None,
        "acceleration": line.acceleration_m_s2,
        "velocity increment": None if line.dv_m_s is None else line.dv_m_s / line.duration_s,
    }
    given = [(name, form) for name, form in forms.items() if form is not None]
    if not given:
        return np.zeros(3)
    used, acceleration = given[0]
    is_whole = seconds > line.duration_s - SAME_EPOCH_S
    for name, other in given[1:]:
        if is_whole and norm(other - acceleration) > _CONSISTENCY_TOLERANCE * norm(acceleration):
            warn(
                f"{line.keys.place('')}: in this maneuver block the {name} disagrees with the "
                f"{used}; the {used} is used"
            )
    return acceleration


def _mass_ratio(line: ManeuverLine, propellant_kg: float, mass_kg: float | None) -> float:
    if mass_kg and propellant_kg >= mass_kg:
        raise InputError(
            f"{line.place}: this maneuver uses more than the whole mass; correct it or WET_MASS"
        )
    return 1.0 - propellant_kg / mass_kg if mass_kg else 1.0


def _warn_if_missing_from_trajectory(path: Trajectory, burns: list[Burn], file: str) -> None:
    """Warn of listed burns that the file's states do not include.

    A coast is propagated across each burn, from the row before it to the row after it. If the velocities
    then nearly agree, the rows lack the burn.
    """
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
    observed_m_s = norm((coasts.states - path.states(stops))[:, 3:]) * 1e3
    stated_m_s = norm(np.array([burn.dv_m_s for burn in burns]))
    if (missing := np.flatnonzero(observed_m_s < _MIN_OBSERVED_DV_FRACTION * stated_m_s)).size:
        count = maneuver_count(burns[at] for at in missing)
        warn(
            f"{file}: the trajectory does not show the Δv of {count} of the file's maneuvers, "
            f"first at {burns[missing[0]].epoch}, so a propagation that includes those "
            "maneuvers will depart from the file's trajectory"
        )
