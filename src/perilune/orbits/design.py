"""Designs a baseline: selects a CR3BP orbit and its phase, and converges it in the ephemeris model.

A baseline is a ballistic reference trajectory of many revolutions. A `RevolutionStack` states the problem
of converging one from copies of the orbit's revolution, laid end to end. This module also goes the other
way, from a baseline to its CR3BP orbit, and shifts a baseline in phase.
"""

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
from perilune.orbits.anomalies import is_nrho
from perilune.orbits.baseline import Baseline
from perilune.orbits.correction import correct_orbit
from perilune.orbits.eclipse_avoidance import adjust_phase, sunlit_phases
from perilune.orbits.families import Family, select_match
from perilune.orbits.names import (
    DEFAULT_EPOCH,
    DEFAULT_YEARS,
    SHADOW_MARGIN_KM,
    Branch,
    Point,
    parse_resonance,
)
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.resonant_guess import is_stable, needs_propagated_guess, propagated_guess
from perilune.orbits.stacking import RevolutionStack

_log = logging.getLogger(__name__)

_NON_NRHO_YEARS = 5.0  # the default span of other orbits, which are harder to converge for long
_MAX_YEARS = 1e4  # a guard against absurd input
_MAX_REVOLUTIONS = 1e6  # a guard against absurd input
# This relative tolerance admits the rounded Earth-Moon mass ratios of other sources.
_MU_TOLERANCE = 0.01
_MIN_PERILUNE_MOON_RADII = 1.1  # leaves room for the perilune to vary in the ephemeris model
_MAX_SHIFT_VARIATION = 0.25  # the fraction of a phase shift by which it may vary along a baseline

# L2 halos with these periods seldom converge, and the error says so. They are told from other orbits
# by an apolune beyond the Moon and at least this far from its orbital plane.
_DIFFICULT_HALO_DAYS = (8.4, 11.5)
_DIFFICULT_HALO_HEIGHT_LU = 0.15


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
    """Converge a periodic orbit of the CR3BP into a ballistic trajectory in the ephemeris model.

    Revolutions of the orbit are stacked and joined by multiple shooting. For an NRHO that is
    selected by `resonance`, the phase is also chosen to avoid the Earth's shadow, which moves the
    first perilune by up to a few days. If the margin cannot be met, a warning is logged.

    Parameters
    ----------
    epoch
        The approximate epoch of the first perilune.
    years
        The span of the baseline. By default it is 15 years for an NRHO, and 5 for any other orbit.
    revolutions
        The span as a number of revolutions, instead of `years`.
    resonance
        The halo's period, as revolutions to synodic months.
    point
        The halo's libration point.
    branch
        The side of the Moon's orbital plane on which the halo has its apolune: "north" or "south".
    member
        Which halo to take if several have the resonance, counted from 1. By default it is the one
        with the lowest perilune.
    exact_epoch
        Whether to put the first perilune exactly at `epoch`, without avoiding eclipses.
    shadow_margin_km
        The distance by which a resonant NRHO should clear the Earth's penumbra.
    model
        The force model. By default it is `EphemerisModel()`.
    workers
        The number of threads. By default all cores are used.
    orbit
        Any periodic orbit of the Earth-Moon CR3BP, instead of the halo that `resonance`, `point`,
        `branch` and `member` select. Its eclipses are not avoided.
    name
        The name of the baseline of `orbit`. A halo that is selected by resonance is named after it.

    Returns
    -------
    baseline
        The trajectory, from an hour before its first perilune to an hour after its last.

    Raises
    ------
    InputError
        If no such halo exists, the orbit passes too near the Moon's surface, or the span is invalid
        or outside the model's data files.
    ComputationError
        If multiple shooting fails, or converges to another orbit.
    """
    model = model or EphemerisModel()
    cycle = 0  # the revolutions after which a resonant halo repeats its geometry with the Sun
    if orbit is None:
        cycle, months = parse_resonance(resonance)
        family = Family("halo", point, branch)
        orbit = lowest_match(family, member, resonance=resonance)
        name = f"{cycle}:{months} {family}"
    name = name or f"{orbit.period_days:.4g}-day orbit"
    require_usable_orbit(orbit, name)
    count = _revolution_count(orbit, years, revolutions)
    origin = Epoch.parse(epoch).tdb_s
    stack = RevolutionStack(
        model=model, orbit=orbit, revolutions=count, origin_tdb_s=origin, name=name, workers=workers
    )
    model.require(origin, origin + count * stack.period_s)
    _log.info("Converging %d revolutions of the %s", count, stack.name)
    with suppress(ComputationError):
        if needs_propagated_guess(stack):
            return _from_propagation(stack, exact_epoch)
        if cycle and stack.is_nrho and not exact_epoch:
            return _avoiding_eclipses(stack, cycle, shadow_margin_km)
        return stack.to_baseline(stack.converge(stack.first_guess(), exact_epoch=exact_epoch))
    try:
        return _by_fallback_methods(stack, exact_epoch)
    except ComputationError as error:
        cause = str(error).partition(";")[0]  # without its advice, which the message replaces
        raise ComputationError(_no_counterpart_message(stack, cause)) from None


def _by_fallback_methods(stack: RevolutionStack, exact_epoch: bool) -> Baseline:
    """Converge with Levenberg-Marquardt damping, or else, if stable, from a propagated guess."""
    _log.info("Trying again with Levenberg-Marquardt damping")
    try:
        points = stack.converge(stack.first_guess(), exact_epoch=exact_epoch, damped=True)
        return stack.to_baseline(points)
    except ComputationError:
        # An orbit that is known to need a propagated guess has been tried with one already.
        if not is_stable(stack) or needs_propagated_guess(stack):
            raise
    _log.info("Trying again from one long propagation, since the orbit is stable")
    return _from_propagation(stack, exact_epoch)


def _from_propagation(stack: RevolutionStack, exact_epoch: bool) -> Baseline:
    """Converge from one long propagation as the first guess, with no extra revolutions at the ends."""
    stack = replace(stack, max_padding=0)
    return stack.to_baseline(stack.converge(propagated_guess(stack), exact_epoch=exact_epoch))


def _no_counterpart_message(stack: RevolutionStack, cause: str) -> str:
    orbit = stack.orbit
    x, _, z = orbit.states(orbit.perilune_time + orbit.period / 2.0)[:3]
    shortest, longest = _DIFFICULT_HALO_DAYS
    advice = "try fewer revolutions, another epoch or another period"
    if x > 1.0 and abs(z) > _DIFFICULT_HALO_HEIGHT_LU and shortest < orbit.period_days < longest:
        advice = f"L2 halos of about 8.6 to 11 days seldom converge, so {advice}"
    return (
        f"no counterpart of the {stack.name} was found in the ephemeris model for "
        f"{stack.revolutions} revolutions ({cause}); {advice}"
    )


def lowest_match(family: Family, member: int | None, **selector: Any) -> PeriodicOrbit:
    """The orbit of a family that has a given property, such as a resonance.

    `selector` gives the property, as for `Family.matches`. Of several matches, the one with the lowest
    perilune is returned, unless `member` numbers another, counting from 1.
    """
    found = family.matches(**selector)
    if member:
        return select_match(found, member)
    return min(family._preferred(found), key=lambda orbit: orbit.perilune_radius_km)


def require_usable_orbit(orbit: PeriodicOrbit, name: str) -> None:
    """Raise `InputError` unless an orbit is of the Earth-Moon system and clears the Moon."""
    if abs(orbit.model.mu / EphemerisModel.mu - 1.0) > _MU_TOLERANCE:
        raise InputError(
            f"the {name} belongs to a system with mu = {orbit.model.mu:g}; compute it with the "
            "mass ratio of the Earth and the Moon"
        )
    if orbit.perilune_radius_km < _MIN_PERILUNE_MOON_RADII * MOON_RADIUS_KM:
        raise InputError(
            f"the {name} has a perilune radius of {orbit.perilune_radius_km:.0f} km and would "
            "hit the Moon; choose an orbit with a higher perilune, such as the 9:2 halo"
        )


def parent_orbit(baseline: Baseline) -> PeriodicOrbit:
    """The CR3BP orbit that a designed or an imported baseline follows.

    For an NRHO it is the halo that has the baseline's mean period and the nearest perilune radius.
    """
    baseline.require_revolutions(1, "identifying its periodic orbit")
    times = baseline.perilunes.tdb_s
    if not baseline.is_nrho:
        if baseline._recognised:
            return baseline._recognised.orbit
        return baseline._parent or _mean_orbit(baseline)
    apolunes = baseline.trajectory.states((times[1:] + times[:-1]) / 2, frame="earth-moon-rotating")
    x, _, z = apolunes.mean(axis=0)[:3]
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
    """The periodic orbit near the mean mid-revolution state, taken as a perpendicular crossing."""
    times = baseline.perilunes.tdb_s
    midpoints = (times[1:] + times[:-1]) / 2.0
    states = baseline.trajectory.states(midpoints, frame="earth-moon-rotating")
    x, _, z, _, vy, _ = states.mean(axis=0)
    position = [1.0 - CR3BP().mu + x / LENGTH_UNIT_KM, 0.0, z / LENGTH_UNIT_KM]
    velocity = [0.0, vy / SPEED_UNIT_KM_S, 0.0]
    try:
        return correct_orbit(position + velocity, float(np.diff(times).mean()) / TIME_UNIT_S)
    except ComputationError:
        raise InputError(
            "the baseline follows no periodic orbit; use one from 'perilune baseline'"
        ) from None


def shifted_baseline(baseline: Baseline, seconds: float, revolutions: int) -> Baseline:
    """A baseline of the same orbit whose perilunes, numbered alike, are `seconds` later on average.

    Near a resonance no ballistic trajectory keeps a steady shift. Then the steadier of two attempts
    is returned, with a warning.
    """
    orbit = parent_orbit(baseline)
    times = baseline.perilunes.tdb_s[: revolutions + 1]
    origin = np.mean(times - np.arange(len(times)) * orbit.period * TIME_UNIT_S) + seconds
    stack = RevolutionStack(
        model=baseline.model,
        orbit=orbit,
        revolutions=revolutions,
        origin_tdb_s=float(origin),
        name=baseline.name,
    )
    if stack.is_nrho or len(times) <= revolutions:
        return stack.to_baseline(stack.converge(stack.first_guess()))

    def error_s(shifted: Baseline) -> float:
        return float(np.abs(shifted.perilunes.tdb_s - times - seconds).max())

    found = []
    allowed_s = _MAX_SHIFT_VARIATION * abs(seconds)
    with suppress(ComputationError):
        found.append(stack.to_baseline(stack.converge(stack.first_guess())))
    if not found or error_s(found[0]) > allowed_s:
        with suppress(ComputationError):
            found.append(_shifted_copy(baseline, stack, seconds))
    if not found:
        raise ComputationError(
            f"no ballistic trajectory was found whose perilune times stay {seconds / HOUR_S:+.3g} "
            f"h from those of the {baseline.name} for {revolutions} revolutions; ask for a smaller "
            "shift or fewer revolutions"
        )
    best = min(found, key=error_s)
    if error_s(best) > max(allowed_s, HOUR_S):
        shifts_h = (best.perilunes.tdb_s - times) / HOUR_S
        warn(
            "No ballistic trajectory was found whose perilune times stay a steady "
            f"{seconds / HOUR_S:+.3g} h from this baseline's. In the one that is used, the phase "
            f"shift varies from {shifts_h.min():+.3g} to {shifts_h.max():+.3g} h; fewer "
            "revolutions give a steadier shift"
        )
    return best


def _shifted_copy(baseline: Baseline, stack: RevolutionStack, seconds: float) -> Baseline:
    """Converge a shift from the baseline's own revolutions, which are uneven near a resonance."""
    stack = replace(stack, max_padding=0)
    points = stack.guess_along(baseline.trajectory, baseline.perilunes.tdb_s)
    points[:, 6] += seconds / TIME_UNIT_S
    return stack.to_baseline(stack.converge(points, damped=True))


def _avoiding_eclipses(stack: RevolutionStack, cycle: int, margin_km: float) -> Baseline:
    """The baseline whose phase best clears the Earth's penumbra, with a warning if it misses the margin.

    The nearest phase that puts full Moon midway between perilunes is adjusted first. If it misses the
    margin, the next nearest is tried too. The geometry with the Sun repeats after `cycle` revolutions.
    """
    start, stop = stack.model.time_span()
    latest = stop - stack.revolutions * stack.period_s
    origins = sunlit_phases(stack.origin_tdb_s, cycle)
    origins = [t for t in origins if start + DAY_S < t < latest - DAY_S] or origins
    tried = []
    for origin in origins[:2]:
        baseline, clearance_km = adjust_phase(replace(stack, origin_tdb_s=origin), margin_km)
        tried.append((baseline, clearance_km))
        if clearance_km >= margin_km:
            break
    baseline, clearance_km = max(tried, key=lambda pair: pair[1])
    if clearance_km < margin_km:
        outcome = f"clears it by only {clearance_km:.0f} km" if clearance_km > 0.0 else "enters it"
        _log.warning(
            "No phase along the orbit was found that keeps the %s at least %.0f km from the "
            "Earth's penumbra. The best trajectory %s; a shorter baseline is easier to keep out "
            "of the shadow",
            stack.name,
            margin_km,
            outcome,
        )
    return baseline


def default_years(orbit: PeriodicOrbit) -> float:
    """The span of an orbit's baseline if none is requested."""
    return DEFAULT_YEARS if is_nrho(orbit) else _NON_NRHO_YEARS


def _revolution_count(orbit: PeriodicOrbit, years: float | None, revolutions: int | None) -> int:
    if revolutions is None:
        years = default_years(orbit) if years is None else years
        if not 0.0 < years < _MAX_YEARS:
            raise InputError(
                f"the baseline needs a positive number of years below {_MAX_YEARS:,.0f}, not {years}"
            )
        return math.ceil(years * YEAR_DAYS / orbit.period_days)
    if years is not None:
        raise InputError("give the baseline's length in years or in revolutions, not both")
    if not 1 <= revolutions < _MAX_REVOLUTIONS:
        raise InputError(
            f"the baseline needs at least one revolution and fewer than {_MAX_REVOLUTIONS:,.0f}, "
            f"not {revolutions}"
        )
    return int(revolutions)
