"""The probability of a collision, from a conjunction message."""

import math

import numpy as np

from perilune.arrays import norm
from perilune.environment.constants import GM_EARTH_KM3_S2, GM_MOON_KM3_S2
from perilune.errors import InputError
from perilune.formats.cdm import read_cdm
from perilune.runs.result import Result, table
from perilune.studies.debris.probability import Encounter
from perilune.studies.debris.settings import ScreenSettings


def screen_message(settings: ScreenSettings) -> Result:
    assert settings.cdm is not None
    message = read_cdm(settings.cdm)
    radius_m = settings.hard_body_m or message.hard_body_m
    if not radius_m:
        raise InputError(f"{settings.cdm} states no hard-body radius; give one with --hard-body-m")
    if settings.method == "monte-carlo":
        raise InputError(
            "a CDM gets the 2D integral only; for Monte Carlo give the object with --debris"
        )
    relative = message.states[1] - message.states[0]
    encounter = Encounter(relative, message.covariances.sum(axis=0), radius_m / 1e3)
    gm = GM_MOON_KM3_S2 if message.center == "MOON" else GM_EARTH_KM3_S2
    time_scale_s = math.sqrt(norm(message.states[0, :3]) ** 3 / gm)
    summary = {
        "objects": " and ".join(message.names),
        "conjunction_epoch": message.epoch.iso("UTC"),
        "closest_km": norm(np.cross(relative[:3], relative[3:])) / norm(relative[3:]),
        "speed_m_s": norm(relative[3:]) * 1e3,
        "hard_body_m": radius_m,
        "collision_probability": encounter.probability_2d(),
        "method": "2d",
        "stated_probability": message.stated_probability,
        "encounter_duration_s": 2.0 * encounter.half_duration_s,
    }
    slow = "The motion is not straight and certain over this encounter: the 2D integral may be far off."
    miss, sigma = encounter.in_plane()
    plane = table(axis=["narrow", "wide"], miss_m=miss * 1e3, sigma_m=sigma * 1e3)
    return Result(
        "screen",
        settings,
        summary,
        {"plane": plane},
        warnings=() if encounter.is_short(time_scale_s) else (slow,),
    )
