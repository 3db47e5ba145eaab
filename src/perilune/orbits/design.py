"""Design a baseline: choose an orbit and its phase, and converge it."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.dynamics.cr3bp import CR3BP
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import (
    DAY_S,
    HOUR_S,
    LENGTH_UNIT_KM,
    MOON_RADIUS_KM,
    SPEED_UNIT_KM_S,
    TIME_UNIT_S,
    YEAR_DAYS,
)
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError, InputError
from perilune.notices import warn
from perilune.orbits.baseline import Baseline
from perilune.orbits.correction import correct_orbit
from perilune.orbits.eclipse_avoidance import steer, sunlit_phases
from perilune.orbits.families import Family, pick
from perilune.orbits.names import (
    DEFAULT_EPOCH,
    DEFAULT_YEARS,
    SHADOW_MARGIN_KM,
    Branch,
    Point,
    parse_resonance,
)
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.places import is_nrho
from perilune.orbits.resonant_guess import is_stable, propagated_guess, wanders_in_phase
from perilune.orbits.stacking import Stack

_log = logging.getLogger(__name__)
_OTHER_YEARS = 5.0
_UNEVEN_SHIFT = 0.25  # the share of a phase shift by which it may vary along a baseline


def build_baseline(
    epoch: Epoch | str = DEFAULT_EPOCH,
    *,
    years: float | None = None,
    revolutions: int | None = None,
    resonance: str = "9:2",
    point: Point = "L2",
    branch: Branch = "south",
    member: int | None = None,
    exact_epoch: bool = False,
    shadow_margin_km: float = SHADOW_MARGIN_KM,
    model: EphemerisModel | None = None,
    workers: int | None = None,
    orbit: PeriodicOrbit | None = None,
    name: str | None = None,
) -> Baseline:
    """Converge a resonant halo, or any `orbit`, into a continuous ephemeris trajectory.

    It lasts 15 years by default if it is an NRHO, and else 5. What follows holds for a resonant NRHO;
    any other orbit starts near `epoch`, and is not steered.

    The first perilune is put within a few days of `epoch`, and the phase is steered so that the
    Earth's penumbra stays `shadow_margin_km` away. With `exact_epoch` it is at `epoch` instead,
    whatever the eclipses. Where several halos have the resonance, the one with the lowest
    perilune is taken unless `member` picks another.
    """
    model, cycle = model or EphemerisModel(), 0
    if orbit is None:
        (cycle, months), family = parse_resonance(resonance), Family("halo", point, branch)
        orbit, name = lowest(family, member, resonance=resonance), f"{cycle}:{months} {family}"
    name = name or f"{orbit.period_days:.4g}-day orbit"
    require_flyable(orbit, name)
    count, origin = _revolution_count(orbit, years, revolutions), Epoch.parse(epoch).tdb_s
    stack = Stack(model, orbit, count, origin, name, workers)
    model.require(origin, origin + count * stack.period_s)
    _log.info("Converging %d revolutions of the %s", count, stack.name)
    with suppress(ComputationError):
        if wanders_in_phase(stack):
            return _from_propagation(stack, exact_epoch)
        if cycle and stack.nrho and not exact_epoch:
            return _sunlit(stack, cycle, shadow_margin_km)
        return stack.finish(stack.converge(stack.first_guess(), exact_epoch=exact_epoch))
    try:
        return _converged_with_care(stack, exact_epoch)
    except ComputationError as error:
        raise ComputationError(_no_counterpart(stack, str(error).partition(";")[0])) from None


def _converged_with_care(stack: Stack, exact_epoch: bool) -> Baseline:
    """By damped steps; and if the orbit is stable and those fail, from a propagated first guess."""
    _log.info("Converging it again, in cautious steps")
    try:
        return stack.finish(
            stack.converge(stack.first_guess(), exact_epoch=exact_epoch, cautious=True)
        )
    except ComputationError:
        if not is_stable(stack) or wanders_in_phase(stack):  # which has been propagated already
            raise
    _log.info("Converging it from one long propagation, since it is stable")
    return _from_propagation(stack, exact_epoch)


def _from_propagation(stack: Stack, exact_epoch: bool) -> Baseline:
    stack = replace(stack, spare_revolutions=0)
    return stack.finish(stack.converge(propagated_guess(stack), exact_epoch=exact_epoch))


def _no_counterpart(stack: Stack, cause: str) -> str:
    far = stack.orbit.states(stack.orbit.perilune_time + stack.orbit.period / 2.0)
    hard = far[0] > 1.0 and abs(far[2]) > 0.15 and 8.4 < stack.orbit.period_days < 11.5
    return (
        f"no counterpart of the {stack.name} was found in the ephemeris model for {stack.revolutions} "
        f"revolutions ({cause}); "
        + "L2 halos of about 8.6 to 11 days are known to have few, so " * bool(hard)
        + "try fewer revolutions, another epoch or another period"
    )


def lowest(family: Family, member: int | None, **selector: Any) -> PeriodicOrbit:
    """Of several matches, the one with the lowest perilune, unless `member` picks another."""
    found = family.matches(**selector)
    return (
        pick(found, member)
        if member
        else min(family._near_side(found), key=lambda o: o.perilune_radius_km)
    )


def require_flyable(orbit: PeriodicOrbit, name: str) -> None:
    if abs(orbit.model.mu / EphemerisModel.mu - 1.0) > 0.01:
        raise InputError(
            f"the {name} is of another pair of bodies; use the Earth's and the Moon's mu"
        )
    if orbit.perilune_radius_km < 1.1 * MOON_RADIUS_KM:
        raise InputError(
            f"the {name} has its perilune at {orbit.perilune_radius_km:.0f} km and would "
            "hit the Moon; choose one with a higher perilune, such as the 9:2 halo"
        )


def parent_orbit(baseline: Baseline) -> PeriodicOrbit:
    """The CR3BP orbit that a baseline, built here or not, follows."""
    baseline.require_revolutions(1, "telling which orbit it is")
    times = baseline.perilunes.tdb_s
    if not baseline.is_nrho:
        if baseline._recognised:
            return baseline._recognised.orbit
        return baseline._parent or _mean_orbit(baseline)
    apolune = baseline.trajectory.states((times[1:] + times[:-1]) / 2, frame="earth-moon-rotating")
    x, _, z = apolune.mean(axis=0)[:3]
    family = Family("halo", "L2" if x > 0.0 else "L1", "north" if z > 0.0 else "south")
    period = np.polyfit(np.arange(len(times)), times - times[0], 1)[0] / TIME_UNIT_S
    radius_km = baseline.perilunes.radius_km.mean()
    try:
        found = family.matches(period=period)
    except InputError:
        raise InputError(
            "the baseline is not a halo orbit; use one from 'perilune baseline'"
        ) from None
    return min(found, key=lambda orbit: abs(orbit.perilune_radius_km - radius_km))


def _mean_orbit(baseline: Baseline) -> PeriodicOrbit:
    times = baseline.perilunes.tdb_s
    middles = (times[1:] + times[:-1]) / 2.0
    x, _, z, _, vy, _ = baseline.trajectory.states(middles, frame="earth-moon-rotating").mean(
        axis=0
    )
    state = [
        1.0 - CR3BP().mu + x / LENGTH_UNIT_KM,
        0.0,
        z / LENGTH_UNIT_KM,
        0.0,
        vy / SPEED_UNIT_KM_S,
        0.0,
    ]
    try:
        return correct_orbit(state, float(np.diff(times).mean()) / TIME_UNIT_S)
    except ComputationError:
        raise InputError(
            "the baseline follows no periodic orbit; use one from 'perilune baseline'"
        ) from None


def shifted_baseline(baseline: Baseline, seconds: float, revolutions: int) -> Baseline:
    """The same orbit with its perilunes that much later on average, numbered alike."""
    orbit, times = parent_orbit(baseline), baseline.perilunes.tdb_s[: revolutions + 1]
    origin = np.mean(times - np.arange(len(times)) * orbit.period * TIME_UNIT_S) + seconds
    stack = Stack(baseline.model, orbit, revolutions, float(origin), baseline.name)
    if stack.nrho or len(times) <= revolutions:
        return stack.finish(stack.converge(stack.first_guess()))

    def error_s(shifted: Baseline) -> float:
        return float(np.abs(shifted.perilunes.tdb_s - times - seconds).max())

    found, allowed_s = [], _UNEVEN_SHIFT * abs(seconds)
    with suppress(ComputationError):
        found.append(stack.finish(stack.converge(stack.first_guess())))
    if not found or error_s(found[0]) > allowed_s:
        with suppress(ComputationError):
            found.append(_shifted_copy(baseline, stack, seconds))
    if not found:
        raise ComputationError(
            f"no ballistic trajectory stays {seconds / HOUR_S:+.3g} h from the {baseline.name} for "
            f"{revolutions} revolutions; ask for a smaller shift or fewer revolutions"
        )
    best = min(found, key=error_s)
    if error_s(best) > max(allowed_s, HOUR_S):
        shifts_h = (best.perilunes.tdb_s - times) / HOUR_S
        warn(
            f"No ballistic trajectory keeps a steady shift of {seconds / HOUR_S:+.3g} h from this "
            f"baseline. The one that is used is {shifts_h.min():+.3g} to {shifts_h.max():+.3g} h "
            "from it; over fewer revolutions it is steadier"
        )
    return best


def _shifted_copy(baseline: Baseline, stack: Stack, seconds: float) -> Baseline:
    """Converged from the baseline's own revolutions, since near a resonance they are uneven."""
    stack = replace(stack, spare_revolutions=0)
    points = stack.guess_along(baseline.trajectory, baseline.perilunes.tdb_s)
    points[:, 6] += seconds / TIME_UNIT_S
    return stack.finish(stack.converge(points, cautious=True))


def _sunlit(stack: Stack, cycle: int, margin_km: float) -> Baseline:
    """Steer the nearest phase; if it falls short of the margin, try the other and keep the better."""
    start, stop = stack.model.time_span()
    latest = stop - stack.revolutions * stack.period_s
    phases = sunlit_phases(stack.origin_tdb_s, cycle)
    phases = [t for t in phases if start + DAY_S < t < latest - DAY_S] or phases
    tried = []
    for origin in phases[:2]:
        tried.append(steer(replace(stack, origin_tdb_s=origin), margin_km))
        if tried[-1][1] >= margin_km:
            break
    baseline, clearance = max(tried, key=lambda pair: pair[1])
    if clearance < margin_km:
        outcome = f"clears it by only {clearance:.0f} km" if clearance > 0.0 else "still enters it"
        _log.warning(
            "Steered as far from the Earth's shadow as it goes, the %s %s; a shorter baseline "
            "has more room",
            stack.name,
            outcome,
        )
    return baseline


def default_years(orbit: PeriodicOrbit) -> float:
    return DEFAULT_YEARS if is_nrho(orbit) else _OTHER_YEARS


def _revolution_count(orbit: PeriodicOrbit, years: float | None, revolutions: int | None) -> int:
    if revolutions is None:
        years = default_years(orbit) if years is None else years
        if not 0.0 < years < 1e4:
            raise InputError(f"the baseline needs a positive number of years, not {years}")
        return math.ceil(years * YEAR_DAYS / orbit.period_days)
    if years is not None:
        raise InputError("give the baseline's length in years or in revolutions, not both")
    if not 1 <= revolutions < 1e6:
        raise InputError(f"the baseline needs at least one revolution, not {revolutions}")
    return int(revolutions)
