"""Checks whether the default force model is adequate for a trajectory.

The defaults suit an orbit that stays far from the Earth and some 1,000 km above the Moon. Nearer the
Earth a trajectory needs J2, and nearer the Moon it needs a higher degree of lunar gravity. If the user
has not set such a force, it is either turned on, or named in a warning with the size of its effect.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, EARTH_RADIUS_KM, MOON_RADIUS_KM
from perilune.errors import PeriluneError
from perilune.formats.source import Contents
from perilune.notices import warn
from perilune.orbits.lifetime import available_degree, needed_degree
from perilune.propagation.batch import propagate_batch
from perilune.propagation.single import propagate
from perilune.propagation.trajectory import Segment, Trajectory
from perilune.studies.common.settings import ForceSettings

# A trajectory that comes within this distance of the Earth's centre is taken to need J2.
_NEAR_EARTH_KM = 200_000.0
# Only a trajectory that comes below this lunar altitude is checked for the gravity degree that it needs.
_LOW_ALTITUDE_KM = 1000.0
_LOWEST_HARMONIC = 2  # The harmonics of degree 1 vanish about the centre of mass.
_NEGLIGIBLE_EFFECT_KM = 0.1  # an omitted force with a smaller effect draws no warning
_DEFAULT_SPAN_DAYS = 10.0  # how far a single state is propagated, if the study gives no span
_LONGEST_COMPARISON_S = 3.0 * DAY_S  # this bounds the cost of propagating at a high degree
# A force's effect is measured on at most this many coasts, the closest to the body first.
_MOST_COMPARISONS = 8
# The integrator's error at this tolerance must be far below `_NEGLIGIBLE_EFFECT_KM`.
_COMPARISON_TOLERANCE = 1e-10


class _MissingForce(NamedTuple):
    """A force that a trajectory needs and its model lacks."""

    change: dict[str, Any]  # the fields of `EphemerisModel` that add the force
    force: str  # its name, as the subject of a sentence
    flag: str  # the flag that turns it on
    opposite_flag: str  # the flag that keeps it off
    reason: str  # why the trajectory needs it, such as "comes within 60 km of the Moon's surface"
    times: Floats  # the TDB seconds at which it matters, in order of distance from the body


def with_needed_forces(
    name: str,
    contents: Contents,
    model: EphemerisModel,
    settings: ForceSettings,
    span: tuple[float, float] | None = None,
    raise_degree: bool = False,
) -> EphemerisModel:
    """The model, with the forces added that a file's object needs over a span of TDB seconds.

    The default span is the file's whole trajectory, or ten days from its one state.

    The Earth's J2 costs little, so it is turned on. A higher gravity degree can slow a study greatly, so
    it is turned on only with `raise_degree`. The forces that a file records are left as they are.
    A needed force that stays off gets a warning with the size of its effect.
    """
    try:
        path = _expected_path(contents, model, span)
    except PeriluneError:  # the study's own propagation will report it
        return model
    for need in _missing_forces(path, model, settings):
        if contents.records_model or ("degree" in need.change and not raise_degree):
            if sentence := _omission_warning(name, path, model, need):
                warn(sentence)
        else:
            model = replace(model, **need.change)
            warn(
                f"{need.force} is turned on, since {name} {need.reason}; "
                f"{need.opposite_flag} turns it off"
            )
    return model


def omitted_force_warnings(
    path: Trajectory, model: EphemerisModel, settings: ForceSettings
) -> list[str]:
    """A warning for each force that the user has not set and that would move this trajectory."""
    sentences = (
        _omission_warning("the trajectory", path, model, need)
        for need in _missing_forces(path, model, settings)
    )
    return [f"{sentence}." for sentence in sentences if sentence]


def _expected_path(
    contents: Contents, model: EphemerisModel, span: tuple[float, float] | None
) -> Trajectory:
    """The file's trajectory within the span, or its state propagated to both ends of the span."""
    if path := contents.trajectory:
        overlaps = span and span[0] < path.stop.tdb_s and span[1] > path.start.tdb_s
        return path._within(*span) if span and overlaps else path
    epoch = contents.state.epoch
    segments: list[Segment] = []
    start, stop = span or (epoch.tdb_s, epoch.tdb_s + _DEFAULT_SPAN_DAYS * DAY_S)
    if (days := (start - epoch.tdb_s) / DAY_S) < -1.0 / DAY_S:
        burns = contents.burns_within(epoch, days)
        segments += propagate(contents.state, days, model, burns=burns).segments
    if (days := (stop - epoch.tdb_s) / DAY_S) > 1.0 / DAY_S or not segments:
        burns = contents.burns_within(epoch, days)
        segments += propagate(contents.state, days, model, burns=burns).segments
    return Trajectory(tuple(segments), model.ephemeris)


def _missing_forces(
    path: Trajectory, model: EphemerisModel, settings: ForceSettings
) -> list[_MissingForce]:
    """The forces that the trajectory needs, among those that the user has not set."""
    times = np.union1d(path.times(), path.perilunes.tdb_s)
    radii_km = norm(path.states(times))
    needs = []
    if settings.earth_j2 is None and not model.earth_j2:
        distances_km = norm(path.states(times, center="earth"))
        if distances_km.min() < _NEAR_EARTH_KM:
            altitude_km = distances_km.min() - EARTH_RADIUS_KM
            needs.append(
                _MissingForce(
                    change={"earth_j2": True},
                    force="The Earth's J2",
                    flag="--earth-j2",
                    opposite_flag="--no-earth-j2",
                    reason=_approach_text(altitude_km, "Earth"),
                    times=_closest_first(times, distances_km, _NEAR_EARTH_KM),
                )
            )
    low_km = MOON_RADIUS_KM + _LOW_ALTITUDE_KM
    if settings.degree is None and radii_km.min() < low_km:
        degree = available_degree(model, needed_degree(float(radii_km.min())))
        if degree > model.degree:
            altitude_km = radii_km.min() - MOON_RADIUS_KM
            first_missing = max(model.degree + 1, _LOWEST_HARMONIC)
            needs.append(
                _MissingForce(
                    change={"degree": degree},
                    force=f"Lunar gravity of degree {first_missing} to {degree}",
                    flag=f"--degree {degree}",
                    opposite_flag=f"--degree {model.degree}",
                    reason=_approach_text(altitude_km, "Moon"),
                    times=_closest_first(times, radii_km, low_km),
                )
            )
    return needs


def _approach_text(altitude_km: float, body: str) -> str:
    nearness = f"comes within {altitude_km:,.0f} km of" if altitude_km >= 1.0 else "reaches"
    return f"{nearness} the {body}'s surface"


def _closest_first(times: Floats, distances_km: Floats, within_km: float) -> Floats:
    """The times at which the distance is below `within_km`, in order of that distance."""
    order = np.argsort(distances_km, kind="stable")
    return times[order[distances_km[order] < within_km]]


def _omission_warning(
    name: str, path: Trajectory, model: EphemerisModel, need: _MissingForce
) -> str | None:
    """The warning for a force that stays off, unless its effect is too small to notice."""
    effect_km, days = _effect(path, model, need)
    if effect_km < _NEGLIGIBLE_EFFECT_KM:
        return None
    decimals = max(1 - math.floor(math.log10(effect_km)), 0)  # for two significant digits or more
    return (
        f"{need.force} is left out, although {name} {need.reason}. It would move the position by "
        f"about {effect_km:,.{decimals}f} km over a coast of "
        f"{days:.2g} days from such an approach; {need.flag} includes it"
    )


def _effect(path: Trajectory, model: EphemerisModel, need: _MissingForce) -> tuple[float, float]:
    """The largest position difference in km that the force makes in a coast, and that coast's days.

    Each coast starts where one of the trajectory's segments comes near the body, and lasts to the
    end of that segment, but for three days at most.
    """
    spans = []
    for segment in path.segments:
        inside = (need.times >= segment.knots[0]) & (need.times < segment.knots[-1])
        if inside.any():
            closest = need.times[inside][0]
            start = need.times[inside & (need.times > closest - _LONGEST_COMPARISON_S / 2.0)].min()
            stop = min(segment.knots[-1], start + _LONGEST_COMPARISON_S)
            spans.append((int(np.argmax(inside)), start, stop))
    if not spans:
        return 0.0, 0.0
    _, starts, stops = np.array(sorted(spans)[:_MOST_COMPARISONS]).T

    def coast(forces: EphemerisModel, seconds: Floats, impacts: bool) -> tuple[Floats, Floats]:
        batch = propagate_batch(
            forces,
            path.states(starts),
            seconds,
            start_times=starts,
            impacts=impacts,
            tolerance=_COMPARISON_TOLERANCE,
            workers=1,
        )
        return batch.states, batch.elapsed

    # A powered segment, taken as a coast, may end on the surface.
    without, seconds = coast(model, stops - starts, impacts=True)
    with_force, _ = coast(replace(model, **need.change), seconds, impacts=False)
    differences_km = np.nan_to_num(norm(with_force - without))
    worst = int(np.argmax(differences_km))
    return float(differences_km[worst]), float(seconds[worst] / DAY_S)
