"""The probability of collision for the conjunction in a CCSDS Conjunction Data Message (CDM).

The 2D probability is the integral over the encounter plane at the message's time of closest approach
(TCA). It is checked by a Monte Carlo estimate, for which both objects are propagated from TCA.
"""

import math
from dataclasses import replace
from pathlib import Path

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
from perilune.formats.covariance_checks import check_covariance, covariance_fault, repaired
from perilune.formats.source import Covariance
from perilune.operations.covariance import about_governing_body
from perilune.operations.prediction import Prediction
from perilune.orbits.conics import semi_major_axis_km
from perilune.propagation.single import propagate
from perilune.runs.result import Result, table
from perilune.studies.common.reference import force_model
from perilune.studies.debris.approaches import (
    between,
    close_approaches,
    relative_states,
    shared_times,
)
from perilune.studies.debris.encounter_plane import Encounter
from perilune.studies.debris.probability import Assessment, PcMethod, approach_boundaries, assess
from perilune.studies.debris.sampling import INSIGNIFICANT_PROBABILITY
from perilune.studies.debris.settings import ScreenSettings

# Objects that stay within this fraction of the orbit's radius of each other move in formation. They
# can collide at any point of the orbit, not only near the message's TCA.
_FORMATION_FRACTION = 0.05
# The objects are propagated for half an orbit either side of TCA. This limit applies to very long
# or open orbits, and is nearly half a revolution of the 9:2 NRHO.
_MAX_HALF_SPAN_S = 3.0 * DAY_S


def screen_message(
    settings: ScreenSettings, path: Path, message: Conjunction, workers: int | None
) -> Result:
    """The result of `screen` for one message.

    With the method "auto", it reports the 2D probability if that is valid, and otherwise the Monte Carlo
    estimate. A message about a centre other than the Earth or the Moon gets only the 2D probability.
    """
    warnings: list[str] = []
    radius_m = settings.hard_body_m or message.hard_body_m
    if not radius_m:
        raise InputError(f"{path} states no hard-body radius; give one with --hard-body-m")
    covariances = [
        _usable_covariance(in_j2000, in_rtn, f"{path.name}, {name}", warnings)
        for in_j2000, in_rtn, name in zip(
            message.covariances, message.rtn_covariances, message.names, strict=True
        )
    ]
    message = replace(message, covariances=np.array(covariances))
    if not message.covariances[:, :3, :3].any():
        raise InputError(
            f"both position covariances in {path} are zero, so there is no probability of collision; "
            "give a CDM that has a covariance"
        )
    relative = message.states[1] - message.states[0]
    encounter = Encounter(relative, message.covariances.sum(axis=0), radius_m / 1e3)
    probability_2d = encounter.probability_2d()
    speed = float(norm(relative[3:]))
    miss_km = norm(np.cross(relative[:3], relative[3:])) / speed if speed else norm(relative[:3])

    probability, reported = probability_2d, "2d"
    interval = None
    if known_center(message.center) in ("earth", "moon"):
        method = PcMethod(
            radius_km=radius_m / 1e3,
            name=settings.method,
            max_samples=settings.samples,
            seed=settings.seed,
            workers=workers,
        )
        assessment = _propagate_and_assess(message, settings, method)
        monte_carlo = assessment.monte_carlo
        warnings += assessment.unresolved_warnings
        at_tca = min(assessment.risks, key=lambda risk: abs(risk.tdb_s - message.epoch.tdb_s))
        is_2d_valid = monte_carlo.confirms(probability_2d) and (
            at_tca.is_short or monte_carlo.high < INSIGNIFICANT_PROBABILITY
        )
        if not is_2d_valid:
            warnings.append(
                f"The 2D probability of collision ({probability_2d:.2g}) may be far off, since it "
                "assumes straight relative motion and a constant covariance during the encounter. "
                f"Monte Carlo gives {monte_carlo.value:.2g}."
            )
        if settings.method == "monte-carlo" or (settings.method == "auto" and not is_2d_valid):
            probability, reported = monte_carlo.value, "monte-carlo"
        included = monte_carlo.value if settings.method == "2d" else probability
        interval = [min(monte_carlo.low, included), max(monte_carlo.high, included)]
        if not at_tca.is_short or len(assessment.risks) > 1:
            miss_km = assessment.approaches.miss_km.min()
    else:
        warnings.append(
            f"Perilune cannot propagate orbits about {message.center}, so the 2D probability of "
            "collision is not checked by Monte Carlo."
        )
    summary = {
        "objects": " and ".join(message.names),
        "conjunction_epoch": message.epoch.iso("UTC"),
        "closest_km": miss_km,
        "speed_m_s": speed * 1e3,
        "hard_body_m": radius_m,
        "collision_probability": probability,
        "collision_probability_ci95": interval,
        "method": reported,
        "probability_2d": probability_2d,
        "stated_probability": message.stated_probability,
        "encounter_duration_s": 2.0 * encounter.half_duration_s,
    }
    in_plane_km, sigmas_km = encounter.in_plane()
    plane = table(axis=["narrow", "wide"], miss_m=in_plane_km * 1e3, sigma_m=sigmas_km * 1e3)
    return Result("screen", settings, summary, columns={"plane": plane}, warnings=tuple(warnings))


def _usable_covariance(
    in_j2000: Floats, in_rtn: Floats, source: str, warnings: list[str]
) -> Floats:
    """The J2000 covariance (6, 6), repaired if need be. Invalid velocity terms are set to zero.

    Many messages, including the standard's own examples, have velocity terms that make the matrix
    far from positive definite. An invalid position block raises `InputError`.
    """
    check_covariance(in_rtn[:3, :3], source)
    if not (covariance_fault(in_rtn) or covariance_fault(in_j2000)):
        return repaired(in_j2000, source, warnings)
    position = repaired(in_j2000[:3, :3], source, warnings)
    warnings.append(
        f"{source}: the covariance's velocity terms make it far from positive definite, so they were "
        "set to zero. That affects the probability of collision only in a slow encounter."
    )
    return np.pad(position, (0, 3))


def _propagate_and_assess(
    message: Conjunction, settings: ScreenSettings, method: PcMethod
) -> Assessment:
    """Propagate both objects half an orbit either side of TCA, and assess the conjunction.

    For objects in formation that whole span counts. Otherwise only the approach around TCA does.
    """
    model = force_model(settings, EphemerisModel(cr_area_mass_m2_kg=0.0))
    tca = message.epoch.tdb_s
    center: Center = "moon" if known_center(message.center) == "moon" else "earth"
    model.require(tca - _MAX_HALF_SPAN_S, tca + _MAX_HALF_SPAN_S)
    states = message.states + frames.center_state(center, tca, model.ephemeris)
    orbit, gm = about_governing_body(states[0], tca, model.ephemeris)
    axis_km = float(semi_major_axis_km(orbit, gm))
    half_span_days = min(math.pi * math.sqrt(abs(axis_km) ** 3 / gm), _MAX_HALF_SPAN_S) / DAY_S

    def prediction(index: int, cr_area_mass: float | None) -> Prediction:
        if cr_area_mass is None:
            cr_area_mass = message.cr_area_mass_m2_kg[index]
        forces = replace(model, cr_area_mass_m2_kg=cr_area_mass)
        state = State(message.epoch, states[index])
        before = propagate(state, -half_span_days, forces)
        after = propagate(state, half_span_days, forces)
        return Prediction(
            name=message.names[index],
            trajectory=replace(after, segments=before.segments + after.segments),
            model=forces,
            covariances=[Covariance(message.epoch, message.covariances[index])],
        )

    primary = prediction(0, settings.cr_area_mass)
    secondary = prediction(1, settings.debris_cr_area_mass)
    times = shared_times(primary.trajectory, secondary.trajectory)
    ranges_km = norm(relative_states(primary.trajectory, secondary.trajectory, times)[:, :3])
    if ranges_km.max() > _FORMATION_FRACTION * norm(orbit[:3]):
        approaches = close_approaches(primary.trajectory, secondary.trajectory)
        edges = np.array(approach_boundaries(primary, secondary, approaches, times))
        after_tca = min(int(np.searchsorted(edges, tca, "right")), len(edges) - 1)
        times = between(times, edges[after_tca - 1], edges[after_tca])
    return assess(primary, secondary, method, times)
