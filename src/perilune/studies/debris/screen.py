"""Close approaches of an object to the baseline, and the probability of a collision."""

import math
from typing import Any

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.formats.sampling import time_scales
from perilune.orbits.baseline import Baseline
from perilune.propagation.roots import rising_zeros
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Columns, Progress, Result, table
from perilune.runs.statistics import share_interval
from perilune.runs.study import study
from perilune.studies.common.reference import chosen_baseline, data_used, force_model
from perilune.studies.debris.approaches import close_approaches, closing_at_end_km, shared_times
from perilune.studies.debris.cdm import screen_message
from perilune.studies.debris.objects import Debris, load_debris
from perilune.studies.debris.probability import Encounter, carry_covariance, count_collisions
from perilune.studies.debris.settings import ScreenSettings

_HARD_BODY_M = 50.0
_LINEAR_SHARE = 0.05  # of the distance to the Moon; larger errors no longer stay Gaussian


@study(ScreenSettings)
def screen(
    settings: ScreenSettings,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Screen a debris file against the baseline, or assess a conjunction message."""
    if settings.cdm:
        return screen_message(settings)
    baseline = chosen_baseline(settings, baseline)
    model, gateway = force_model(settings, baseline.model), baseline.trajectory
    debris = load_debris(settings, model, baseline)
    every = close_approaches(gateway, debris.trajectory)
    near, rows, warnings = every.within(settings.within_km), [], list[str]()
    for number, time in enumerate(near.tdb_s.tolist()):
        if progress:
            progress("Assessing approaches", number / len(near.tdb_s))
        row = {
            "epoch": str(Epoch(time)),
            "miss_km": near.miss_km[number],
            "speed_m_s": near.speed_m_s[number],
        }
        rows.append(row | _risk(settings, gateway, model, debris, time, warnings))

    times = np.union1d(shared_times(gateway, debris.trajectory), every.tdb_s)
    ranges = norm((debris.trajectory.states(times) - gateway.states(times))[:, :3])
    if (last_km := closing_at_end_km(gateway, debris.trajectory)) < settings.within_km:
        warnings.append(
            f"The screening ends with the object at {last_km:.4g} km and still closing; "
            "that approach is not in the probability."
        )
    chances = [row["collision_probability"] for row in rows]
    if None in chances:
        warnings.append(
            "The file has no covariance, so there is no probability; give --debris-error-km."
        )
    summary = {
        "object": debris.name,
        "start_epoch": str(Epoch(times[0])),
        "stop_epoch": str(Epoch(times[-1])),
        "close_approaches": len(rows),
        "closest_km": every.miss_km.min(initial=last_km),
        "hard_body_m": settings.hard_body_m or _HARD_BODY_M,
        "collision_probability": None if None in chances else _any_of(chances),
        "approaches": rows,
    }
    columns = {
        "approaches": _approach_table(rows, (near.tdb_s - times[0]) / DAY_S),
        "range": table(days=(times - times[0]) / DAY_S, range_km=ranges),
    }
    return Result(
        "screen", settings, summary, columns, {}, data_used(model, baseline), tuple(warnings)
    )


def _any_of(chances: list[float]) -> float:
    """As if the approaches were independent; exact to rounding for tiny chances too."""
    return 1.0 if 1.0 in chances else 0.0 - math.expm1(sum(math.log1p(-p) for p in chances))


def _isotropic(error_km: float, error_cm_s: float) -> Floats:
    return np.diag(np.repeat([error_km / 3.0, error_cm_s * 1e-5 / 3.0], 3) ** 2)


def _debris_covariance(settings: ScreenSettings, debris: Debris, time: float) -> Floats | None:
    """The flags' errors, or else the file's covariance nearest in time, carried to the approach."""
    if settings.debris_error_km is not None:
        return _isotropic(settings.debris_error_km, settings.debris_error_cm_s)
    path = debris.trajectory
    known = [
        c
        for c in debris.covariances()
        if path.start.plus(seconds=-1e-3) <= c.epoch <= path.stop.plus(seconds=1e-3)
    ]
    if not known:
        return None
    nearest = min(known, key=lambda covariance: abs(covariance.epoch.tdb_s - time))
    return carry_covariance(nearest.matrix, path, debris.model, nearest.epoch.tdb_s, time)


def _risk(
    settings: ScreenSettings,
    gateway: Trajectory,
    model: EphemerisModel,
    debris: Debris,
    time: float,
    warnings: list[str],
) -> dict[str, Any]:
    theirs = _debris_covariance(settings, debris, time)
    ours = _isotropic(settings.nav_km, settings.nav_cm_s)
    if theirs is None:
        return {"collision_probability": None}
    state, radius_km = gateway.states(time), (settings.hard_body_m or _HARD_BODY_M) / 1e3
    encounter = Encounter(debris.trajectory.states(time) - state, ours + theirs, radius_km)
    sigma_km = math.sqrt(np.linalg.eigvalsh(encounter.covariance[:3, :3])[-1])
    if sigma_km > _LINEAR_SHARE * norm(state[:3]):
        warnings.append(
            f"At {Epoch(time)} the error is {sigma_km:.3g} km (1σ), too large to stay Gaussian."
        )
    short = encounter.is_short(float(time_scales(state, np.array(time), model.ephemeris)))
    if settings.method == "2d" or (short and settings.method == "auto"):
        if not short:
            warnings.append(
                f"The approach at {Epoch(time)} is too slow for the 2D integral to hold."
            )
        return {"collision_probability": encounter.probability_2d(), "method": "2d"}
    window = _window(
        gateway, debris.trajectory, time, math.inf if not short else 3.0 * encounter.half_duration_s
    )
    generator = np.random.default_rng([settings.seed, int(abs(time))])
    objects = [(gateway, model, ours), (debris.trajectory, debris.model, theirs)]
    hits = count_collisions(objects, window, radius_km, settings.samples, generator)
    return {
        "collision_probability": hits / settings.samples,
        "collision_probability_ci95": share_interval(hits, settings.samples),
        "method": "monte-carlo",
    }


def _window(
    first: Trajectory, second: Trajectory, time: float, reach_s: float
) -> tuple[float, float, float]:
    """The stretch that belongs to one approach: no further than the maxima of range on either side."""

    def closing(times: Floats) -> Floats:
        apart = second.states(times) - first.states(times)
        return -dot(apart[..., :3], apart[..., 3:])

    grid = shared_times(first, second)
    edges = np.concatenate([grid[:1], rising_zeros(closing, grid), grid[-1:]])
    return (
        max(edges[edges <= time].max(), time - reach_s),
        time,
        min(edges[edges >= time].min(), time + reach_s),
    )


def _approach_table(rows: list[dict[str, Any]], days: Floats) -> Columns:
    def numbers(key: str) -> Floats:
        return np.array([row[key] for row in rows], dtype=float)

    ends = [row.get("collision_probability_ci95", [math.nan] * 2) for row in rows]
    intervals = np.reshape(ends, (-1, 2))
    return table(
        epoch=np.array([row["epoch"] for row in rows], dtype=str),
        days=days,
        **{key: numbers(key) for key in ("miss_km", "speed_m_s", "collision_probability")},
        probability_low=intervals[:, 0],
        probability_high=intervals[:, 1],
        method=np.array([row.get("method", "") for row in rows], dtype=str),
    )
