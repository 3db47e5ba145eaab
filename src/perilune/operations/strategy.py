"""The default station-keeping strategy for an orbit, chosen from how unstable the orbit is.

A strategy is the controller, its horizon, the anomalies of the burns and the minimum burn.

The orbit is given as a baseline, which is its reference trajectory in the ephemeris model. The horizon is
how many perilunes ahead a burn targets, and a burn no larger than the minimum is skipped. The regulator
is the linear-quadratic controller, which works on any orbit. The crossing and predictive controllers work
only on an NRHO.

An anomaly is the osculating true anomaly about the Moon on an NRHO. On any other orbit it is 360° times
the fraction of the period since perilune.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from perilune.arrays import norm
from perilune.errors import InputError
from perilune.operations.settings import CHOSEN_FROM_ORBIT, ControlRules
from perilune.orbits.baseline import Baseline, times_at_phase_angle
from perilune.propagation.batch import propagate_batch

# The Gateway's published strategy is kept for the L2 NRHOs with periods between these.
_GATEWAY_LIKE_PERIOD_DAYS = (5.5, 6.9)
_PERILUNES_TO_CLASSIFY = 30  # A few months of apolunes show on which side of the Moon they lie.
_CROSSING_SETTINGS = ("vx_tolerance_m_s", "time_tolerance_min", "time_weight", "y_tolerance_km")

# The growth of errors is measured between this many apolunes, to average over the Sun's direction.
_APOLUNES_FOR_GROWTH = 13
_GROWTH_TOLERANCE = 1e-9  # The growth only selects defaults, so it needs no tighter integration.
# This floor on the logarithm of the growth per revolution keeps a stable orbit's horizon finite.
_LEAST_GROWTH_RATE = 0.1
_LONGEST_HORIZON = 7  # No default horizon for station-keeping exceeds the Gateway's.

# The regulator burns often enough that an error grows by about this factor between burns.
_GROWTH_BETWEEN_BURNS = 4.0
_LONGEST_GAP_DAYS = 16.0  # Even a stable orbit drifts, and gets a burn about this often.
# The number of burns that an orbit needs is rounded up, unless its fractional part is at most this.
_BURN_COUNT_ALLOWANCE = 0.2
_MOST_BURNS_PER_REV = 12  # This is the limit of `--burns-per-rev`.
# The regulator's horizon spans the revolutions in which an error grows by e to this power. The
# burns beyond that hardly affect the present one.
_LOG_GROWTH_OVER_HORIZON = 9.0
# A skipped burn returns larger at the next opportunity. The minimum burn is the one that would
# grow to this size, within a range whose top is the Gateway's minimum.
_GROWN_SKIPPED_BURN_CM_S = 6.0
_MIN_BURN_RANGE_CM_S = (1.5, 3.0)
# On an orbit that is no NRHO, one burn comes this soon after the momentum-wheel desaturation at apolune,
# before the error from that desaturation has grown.
_AFTER_DESATURATION_DEG = 15.0
# Several burns on an NRHO span these true anomalies, outside which the spacecraft is fast and near
# the Moon.
_FIRST_NRHO_BURN_DEG = 160.0
_LAST_NRHO_BURN_DEG = 205.0
_PERILUNE_MARGIN_DEG = 0.5  # This keeps each burn clearly inside its own revolution.

# A burn near the Moon is sensitive to errors in timing. It is moved out to this distance, or to this
# fraction of the greatest distance that it can reach, whichever is less.
_CLOSE_PASS_KM = 30_000.0
_FRACTION_OF_FARTHEST = 0.8
# A burn moves by at most this angle divided by the number of burns. That is a third of their spacing, so
# the burns keep their order.
_LARGEST_MOVE_DEG = 120.0
# These are the moves that are tried, as fractions of the largest move. The smallest come first.
_TRIAL_MOVES = np.array([0.0, -0.33, 0.33, -0.67, 0.67, -1.0, 1.0])

# The crossing and predictive controllers target the perilune at which an error has grown by this factor.
_GROWTH_TO_TARGET = 100.0
# Where errors grow by this much in a revolution, those controllers can target only a near perilune.
_STRONGLY_UNSTABLE_GROWTH = 4.0
_STRONGLY_UNSTABLE_HORIZON = 2


@lru_cache(maxsize=4)
def growth(baseline: Baseline) -> float:
    """The factor by which the fastest-growing error grows in a revolution; at least 1.

    It is exp(λ T), for the largest finite-time Lyapunov exponent λ and the period T. One error vector
    is carried through the state transition matrices of the baseline's first dozen revolutions, as in
    power iteration, and a straight line is fitted to the logarithm of its size.
    """
    revolutions = np.arange(1, min(baseline.revolutions, _APOLUNES_FOR_GROWTH) + 1)
    apolunes = baseline.times_at_anomaly(baseline._apolune_deg, revolutions)
    # Each revolution is cut in three, so that a very unstable orbit stays on its baseline.
    times = np.linspace(apolunes[:-1], apolunes[1:], 3, endpoint=False, axis=1).ravel()
    stms = propagate_batch(
        baseline.model,
        baseline.trajectory.states(times),
        np.diff(np.append(times, apolunes[-1])),
        start_times=times,
        stm=True,
        tolerance=_GROWTH_TOLERANCE,
    ).stm
    error = np.array([1.0, 1.0, 1.0, 1e-5, 1e-5, 1e-5])  # Its size counts 1 cm/s as 1 km.
    log_sizes = []
    for stm in stms:
        error = stm @ error
        log_sizes.append(math.log(np.hypot(norm(error), 1e5 * norm(error[3:]))))
    # The first third of the revolutions is left out, while the unstable mode comes to dominate.
    at_apolunes = log_sizes[2::3][len(log_sizes) // 9 :]
    if len(at_apolunes) <= 1:
        return 1.0
    return max(math.exp(np.polyfit(np.arange(len(at_apolunes)), at_apolunes, 1)[0]), 1.0)


def _is_gateway_like(baseline: Baseline) -> bool:
    """Whether a baseline is an L2 NRHO with a period near the Gateway's."""
    if not baseline.is_nrho or baseline.revolutions < 2:
        return baseline.is_nrho
    perilunes = baseline.perilunes.tdb_s[:_PERILUNES_TO_CLASSIFY]
    apolune_x_km = baseline.trajectory.states(
        (perilunes[1:] + perilunes[:-1]) / 2.0, frame="earth-moon-rotating"
    )[:, 0]
    shortest, longest = _GATEWAY_LIKE_PERIOD_DAYS
    return bool(apolune_x_km.min() > 0.0 and shortest < baseline.periods_days.mean() < longest)


def rules_for_orbit(settings: ControlRules, baseline: Baseline) -> ControlRules:
    """A study's station-keeping settings, with those that were not given chosen from the orbit."""
    given = {
        name: getattr(settings, name)
        for name in CHOSEN_FROM_ORBIT
        if name in settings.model_fields_set
    }
    rules = settings._rules()
    gateway_like = _is_gateway_like(baseline)
    prefers_crossing = gateway_like or settings._altered(_CROSSING_SETTINGS)
    controller = given.get(
        "controller", "crossing" if prefers_crossing and rules.burns_per_rev == 1 else "regulator"
    )
    if controller != "regulator" and not (baseline.is_nrho and rules.burns_per_rev == 1):
        raise InputError(
            f"the {controller} controller works only on an NRHO, with one burn per revolution; "
            "use --controller regulator"
        )
    if gateway_like and controller != "regulator":
        return rules
    if controller == "regulator":
        chosen = _regulator_defaults(settings, baseline, given.get("burns_per_rev"))
    else:
        chosen = {"horizon_perilunes": _targeting_horizon(baseline)}
    return rules.changed(**{"controller": controller} | chosen | given)


def _regulator_defaults(
    settings: ControlRules, baseline: Baseline, burns_per_rev: int | None
) -> dict[str, Any]:
    """The regulator's settings for an orbit. `burns_per_rev` is None unless the user gave it."""
    rate = math.log(growth(baseline))
    if burns_per_rev is None:
        period_days = float(baseline.periods_days.mean())
        needed = max(rate / math.log(_GROWTH_BETWEEN_BURNS), period_days / _LONGEST_GAP_DAYS)
        burns_per_rev = min(max(math.ceil(needed - _BURN_COUNT_ALLOWANCE), 1), _MOST_BURNS_PER_REV)
    horizon = math.ceil(_LOG_GROWTH_OVER_HORIZON / max(rate, _LEAST_GROWTH_RATE))
    min_burn_cm_s = _GROWN_SKIPPED_BURN_CM_S / math.exp(rate / burns_per_rev)
    chosen: dict[str, Any] = {
        "burns_per_rev": burns_per_rev,
        "horizon_perilunes": max(min(horizon, _LONGEST_HORIZON), settings._least_horizon()),
        "min_burn_cm_s": round(float(np.clip(min_burn_cm_s, *_MIN_BURN_RANGE_CM_S)), 1),
    }
    if settings.burn_anomaly_deg:
        return chosen
    if not baseline.is_nrho:
        first_deg = (baseline._apolune_deg + _AFTER_DESATURATION_DEG) % (360.0 / burns_per_rev)
        chosen["burn_anomaly_deg"] = float(np.clip(first_deg, 1.0, 359.0))
    elif burns_per_rev > 1:
        chosen["burn_anomaly_deg"] = _FIRST_NRHO_BURN_DEG
    return chosen


def _targeting_horizon(baseline: Baseline) -> int:
    """The default horizon of the crossing and predictive controllers, on another kind of NRHO."""
    if growth(baseline) < _STRONGLY_UNSTABLE_GROWTH:
        rate = max(math.log(growth(baseline)), _LEAST_GROWTH_RATE)
        return min(1 + round(math.log(_GROWTH_TO_TARGET) / rate), _LONGEST_HORIZON)
    return _STRONGLY_UNSTABLE_HORIZON


def burn_anomalies_deg(rules: ControlRules, baseline: Baseline) -> list[float]:
    """The anomalies of a revolution's burns, in degrees and in order.

    On an NRHO they are evenly spaced in time, from the first burn to the start of the fast descent
    to perilune. On any other orbit they are evenly spaced over the revolution, and then moved away
    from close passes of the Moon.
    """
    count, first_deg = rules.burns_per_rev, rules.burn_at_deg
    if count == 1:
        return [first_deg]
    if baseline.is_nrho:
        start, stop = (
            baseline.times_at_anomaly(anomaly_deg, np.array([1]))[0]
            for anomaly_deg in (first_deg, max(_LAST_NRHO_BURN_DEG, first_deg))
        )
        later_times = np.linspace(start, stop, count)[1:]
        later_deg = baseline._anomalies_deg(later_times, baseline.trajectory.states(later_times))
        return [first_deg, *later_deg.tolist()]
    evenly_deg = (first_deg + 360.0 * np.arange(count) / count) % 360.0
    return [
        _away_from_close_pass(baseline, anomaly_deg, _LARGEST_MOVE_DEG / count)
        for anomaly_deg in np.sort(np.maximum(evenly_deg, _PERILUNE_MARGIN_DEG)).tolist()
    ]


@lru_cache(maxsize=32)
def _away_from_close_pass(baseline: Baseline, anomaly_deg: float, largest_move_deg: float) -> float:
    """The candidate nearest to `anomaly_deg` at which the baseline is far enough from the Moon to burn."""
    candidates_deg = np.clip(
        anomaly_deg + largest_move_deg * _TRIAL_MOVES,
        _PERILUNE_MARGIN_DEG,
        360.0 - _PERILUNE_MARGIN_DEG,
    )
    times = times_at_phase_angle(baseline.perilunes.tdb_s, candidates_deg, 1)
    radii_km = norm(baseline.trajectory.states(times)[:, :3])
    far_enough_km = min(_CLOSE_PASS_KM, _FRACTION_OF_FARTHEST * radii_km.max())
    return float(candidates_deg[np.argmax(np.minimum(radii_km, far_enough_km))])
