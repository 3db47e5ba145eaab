"""Whether a trajectory stays where the default force model holds, and what to do if it does not.

The defaults suit an orbit that keeps far from the Earth and some 1,000 km above the Moon. A force
that the user has not set is either turned on, or named with the size of its effect.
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

_NEAR_EARTH_KM = 200_000.0  # within this radius, J2 moves a passing spacecraft by 100 m and more
_LOW_ALTITUDE_KM = 1000.0  # above this, the harmonics beyond degree 8 move it by less than that
_NOTICED_KM = 0.1
_USUAL_DAYS = 10.0  # over which a state's forces are judged, if a study has no span of its own
_LONGEST_COMPARISON_S = 3.0 * DAY_S  # bounds the cost of propagating at degree 100
_MOST_COMPARISONS = 8  # coasts, the closest ones first; they share one set of lanes
_COMPARISON_TOLERANCE = 1e-10


class _Need(NamedTuple):
    """A force that a trajectory needs and its model lacks."""

    change: dict[str, Any]  # the fields of the model that supply it
    force: str  # as the subject of a sentence
    flag: str  # that turns it on
    opposite_flag: str
    reason: str  # the predicate of a sentence about the trajectory
    times: Floats  # at which the force acts, with the closest pass first


def with_needed_forces(
    name: str,
    contents: Contents,
    model: EphemerisModel,
    settings: ForceSettings,
    span: tuple[float, float] | None = None,
    raise_degree: bool = False,
) -> EphemerisModel:
    """The model with the forces that a file's object needs over a span of TDB seconds.

    Without a span, that is the file's whole trajectory, or ten days from its one state.

    The Earth's J2 costs little, so it is turned on. A higher degree can slow a study fifty-fold, so
    it is turned on only with `raise_degree`. The forces that a file records are left as they are.
    Whatever stays off gets a warning with the size of its effect.
    """
    try:
        path = _expected_path(contents, model, span)
    except PeriluneError:  # the study's own propagation will report it
        return model
    for need in _needs(path, model, settings):
        if contents.records_model or ("degree" in need.change and not raise_degree):
            if sentence := _omission(name, path, model, need):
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
        _omission("the trajectory", path, model, need) for need in _needs(path, model, settings)
    )
    return [f"{sentence}." for sentence in sentences if sentence]


def _expected_path(
    contents: Contents, model: EphemerisModel, span: tuple[float, float] | None
) -> Trajectory:
    """The file's trajectory within the span, or its state propagated to both ends of the span."""
    if path := contents.trajectory:
        overlaps = span and span[0] < path.stop.tdb_s and span[1] > path.start.tdb_s
        return path._within(*span) if span and overlaps else path
    epoch, segments = contents.state.epoch, list[Segment]()
    start, stop = span or (epoch.tdb_s, epoch.tdb_s + _USUAL_DAYS * DAY_S)
    if (days := (start - epoch.tdb_s) / DAY_S) < -1.0 / DAY_S:
        burns = contents.burns_within(epoch, days)
        segments += propagate(contents.state, days, model, burns=burns).segments
    if (days := (stop - epoch.tdb_s) / DAY_S) > 1.0 / DAY_S or not segments:
        burns = contents.burns_within(epoch, days)
        segments += propagate(contents.state, days, model, burns=burns).segments
    return Trajectory(tuple(segments), model.ephemeris)


def _needs(path: Trajectory, model: EphemerisModel, settings: ForceSettings) -> list[_Need]:
    times = np.union1d(path.times(), path.perilunes.tdb_s)
    radii_km = norm(path.states(times))
    needs = []
    if settings.earth_j2 is None and not model.earth_j2:
        distances_km = norm(path.states(times, center="earth"))
        if distances_km.min() < _NEAR_EARTH_KM:
            altitude_km = distances_km.min() - EARTH_RADIUS_KM
            needs.append(
                _Need(
                    {"earth_j2": True},
                    "The Earth's J2",
                    "--earth-j2",
                    "--no-earth-j2",
                    _nearness(altitude_km, "Earth"),
                    _closest_first(times, distances_km, _NEAR_EARTH_KM),
                )
            )
    low_km = MOON_RADIUS_KM + _LOW_ALTITUDE_KM
    if settings.degree is None and radii_km.min() < low_km:
        degree = available_degree(model, needed_degree(float(radii_km.min())))
        if degree > model.degree:
            altitude_km = radii_km.min() - MOON_RADIUS_KM
            needs.append(
                _Need(
                    {"degree": degree},
                    f"Lunar gravity of degree {model.degree + 1} to {degree}",
                    f"--degree {degree}",
                    f"--degree {model.degree}",
                    _nearness(altitude_km, "Moon"),
                    _closest_first(times, radii_km, low_km),
                )
            )
    return needs


def _nearness(altitude_km: float, body: str) -> str:
    nearness = f"comes within {altitude_km:,.0f} km of" if altitude_km >= 1.0 else "reaches"
    return f"{nearness} the {body}'s surface"


def _closest_first(times: Floats, distances_km: Floats, within_km: float) -> Floats:
    order = np.argsort(distances_km, kind="stable")
    return times[order[distances_km[order] < within_km]]


def _omission(name: str, path: Trajectory, model: EphemerisModel, need: _Need) -> str | None:
    """The warning for a force that stays off, unless its effect is too small to notice."""
    effect_km, days = _effect(path, model, need)
    if effect_km < _NOTICED_KM:
        return None
    return (
        f"{need.force} is left out, although {name} {need.reason}. It would move the position by "
        f"about {effect_km:,.{max(1 - math.floor(math.log10(effect_km)), 0)}f} km in a coast of "
        f"{days:.2g} days; {need.flag} includes it"
    )


def _effect(path: Trajectory, model: EphemerisModel, need: _Need) -> tuple[float, float]:
    """The largest distance between coasts with and without the force, and that coast's days.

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
        flown = propagate_batch(
            forces,
            path.states(starts),
            seconds,
            start_times=starts,
            impacts=impacts,
            tolerance=_COMPARISON_TOLERANCE,
            workers=1,
        )
        return flown.states, flown.elapsed

    # A powered segment, taken as a coast, may end on the surface.
    without, seconds = coast(model, stops - starts, impacts=True)
    with_force, _ = coast(replace(model, **need.change), seconds, impacts=False)
    apart_km = np.nan_to_num(norm(with_force - without))
    worst = int(np.argmax(apart_km))
    return float(apart_km[worst]), float(seconds[worst] / DAY_S)
