"""The probability of a collision, from a conjunction message."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S
from perilune.environment.frames import Center
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats.ccsds_terms import known_center
from perilune.formats.cdm import Conjunction
from perilune.formats.covariance_checks import check_covariance, fault_of, repaired
from perilune.formats.source import Covariance
from perilune.operations.covariance import about_governing_body
from perilune.operations.prediction import Prediction
from perilune.orbits.conics import semi_major_axis_km
from perilune.propagation.single import propagate
from perilune.runs.result import Result, table
from perilune.studies.common.reference import force_model
from perilune.studies.debris.approaches import between, close_approaches, shared_times
from perilune.studies.debris.encounter_plane import Encounter
from perilune.studies.debris.probability import Assessment, Method, assess, partings
from perilune.studies.debris.settings import ScreenSettings

_TOGETHER = 0.05  # of the distance to the body
_LONGEST_S = 3.0 * DAY_S  # on each side of the closest approach


def screen_message(
    settings: ScreenSettings, path: Path, message: Conjunction, workers: int | None
) -> Result:
    warnings: list[str] = []
    radius_m = settings.hard_body_m or message.hard_body_m
    if not radius_m:
        raise InputError(f"{path} states no hard-body radius; give one with --hard-body-m")
    covariances = [
        _usable(matrix, stated, f"{path.name}, {name}", warnings)
        for matrix, stated, name in zip(
            message.covariances, message.rtn_covariances, message.names, strict=True
        )
    ]
    message = replace(message, covariances=np.array(covariances))
    if not message.covariances[:, :3, :3].any():
        raise InputError(f"{path} has only zeros for its covariances; give a message with errors")
    relative = message.states[1] - message.states[0]
    encounter = Encounter(relative, message.covariances.sum(axis=0), radius_m / 1e3)
    planar, speed = encounter.probability_2d(), float(norm(relative[3:]))
    across = norm(np.cross(relative[:3], relative[3:])) / speed if speed else norm(relative[:3])
    found: dict[str, Any] = {
        "collision_probability": planar,
        "collision_probability_ci95": None,
        "method": "2d",
    }
    if known_center(message.center) in ("earth", "moon"):
        method = Method(radius_m / 1e3, settings.method, settings.samples, settings.seed, workers)
        assessment = _flown(message, settings, method)
        flown = assessment.flown
        warnings += assessment.unresolved
        sampled = settings.method == "monte-carlo"
        own = min(assessment.risks, key=lambda risk: abs(risk.tdb_s - message.epoch.tdb_s))
        if not (flown.confirms(planar) and (own.short or flown.high < 1e-15)):
            sampled = settings.method != "2d"
            warnings.append(
                "The motion is not straight and certain over this encounter, so the 2D integral "
                f"({planar:.2g}) may be far off; flown samples give {flown.value:.2g}."
            )
        if sampled:
            found |= {"collision_probability": flown.value, "method": "monte-carlo"}
        held = flown.value if settings.method == "2d" else found["collision_probability"]
        found["collision_probability_ci95"] = [min(flown.low, held), max(flown.high, held)]
        if not own.short or len(assessment.risks) > 1:
            across = assessment.approaches.miss_km.min()
    else:
        warnings.append(
            f"Motion about {message.center} cannot be flown here, so the 2D integral is not checked."
        )
    summary = {
        "objects": " and ".join(message.names),
        "conjunction_epoch": message.epoch.iso("UTC"),
        "closest_km": across,
        "speed_m_s": speed * 1e3,
        "hard_body_m": radius_m,
        **found,
        "probability_2d": planar,
        "stated_probability": message.stated_probability,
        "encounter_duration_s": 2.0 * encounter.half_duration_s,
    }
    miss, sigma = encounter.in_plane()
    plane = table(axis=["narrow", "wide"], miss_m=miss * 1e3, sigma_m=sigma * 1e3)
    return Result("screen", settings, summary, {"plane": plane}, warnings=tuple(warnings))


def _usable(covariance: Floats, stated: Floats, place: str, warnings: list[str]) -> Floats:
    """Many messages, the standard's own samples among them, have unsound terms for the velocity."""
    check_covariance(stated[:3, :3], place)
    if not (fault_of(stated) or fault_of(covariance)):
        return repaired(covariance, place, warnings)
    position = repaired(covariance[:3, :3], place, warnings)
    warnings.append(
        f"{place}: the covariance's velocity terms are far from positive definite and were left "
        "out, which matters if the encounter is slow."
    )
    return np.pad(position, (0, 3))


def _flown(message: Conjunction, settings: ScreenSettings, method: Method) -> Assessment:
    """Half an orbit each way for objects that fly together; otherwise the one pass."""
    model = force_model(settings, EphemerisModel(cr_area_mass_m2_kg=0.0))
    time = message.epoch.tdb_s
    center: Center = "moon" if known_center(message.center) == "moon" else "earth"
    model.require(time - _LONGEST_S, time + _LONGEST_S)
    states = message.states + frames.center_state(center, time, model.ephemeris)
    orbit, gm = about_governing_body(states[0], time, model.ephemeris)
    axis_km = float(semi_major_axis_km(orbit, gm))
    days = min(math.pi * math.sqrt(abs(axis_km) ** 3 / gm), _LONGEST_S) / DAY_S
    both = []
    flags = settings.cr_area_mass, settings.debris_cr_area_mass
    areas = [
        own if flag is None else flag
        for own, flag in zip(message.cr_area_mass_m2_kg, flags, strict=True)
    ]
    for name, vector, matrix, area in zip(
        message.names, states, message.covariances, areas, strict=True
    ):
        model = replace(model, cr_area_mass_m2_kg=area)
        before, after = (propagate(State(message.epoch, vector), d, model) for d in (-days, days))
        path = replace(after, segments=before.segments + after.segments)
        both.append(Prediction(name, path, model, [Covariance(message.epoch, matrix)]))
    ours, theirs = both
    grid = shared_times(ours.trajectory, theirs.trajectory)
    apart = norm((theirs.trajectory.states(grid) - ours.trajectory.states(grid))[:, :3])
    if apart.max() > _TOGETHER * norm(orbit[:3]):
        found = close_approaches(ours.trajectory, theirs.trajectory)
        edges = np.array(partings(ours, theirs, found, grid))
        last = min(int(np.searchsorted(edges, time, "right")), len(edges) - 1)
        grid = between(grid, edges[last - 1], edges[last])
    return assess(ours, theirs, method, grid)
