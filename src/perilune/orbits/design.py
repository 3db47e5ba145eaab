"""Design a baseline: choose a resonant NRHO and its phase, and converge it."""

import logging
import math
from dataclasses import replace

import numpy as np

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, MOON_RADIUS_KM, TIME_UNIT_S, YEAR_DAYS
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.orbits.baseline import NEAR_MOON_KM, Baseline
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
from perilune.orbits.stacking import Stack

_log = logging.getLogger(__name__)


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
) -> Baseline:
    """Converge a resonant NRHO into a continuous ephemeris trajectory, 15 years long by default.

    The first perilune is put within a few days of `epoch`, and the phase is steered so that the
    Earth's penumbra stays `shadow_margin_km` away. With `exact_epoch` it is at `epoch` instead,
    whatever the eclipses. Where several halos have the resonance, the one with the lowest
    perilune is taken unless `member` picks another.
    """
    model, family = model or EphemerisModel(), Family("halo", point, branch)
    orbit = resonant_orbit(resonance, point, branch, member)
    count = _revolution_count(orbit, years, revolutions)
    cycle, months = parse_resonance(resonance)
    origin = Epoch.parse(epoch).tdb_s
    stack = Stack(model, orbit, count, origin, f"{cycle}:{months} {family}", workers)
    model.require(origin, origin + count * stack.period_s)
    _log.info("Converging %d revolutions of the %s", count, stack.name)
    if exact_epoch:
        return stack.finish(stack.converge(stack.first_guess(), exact_epoch=True))
    return _sunlit(stack, cycle, shadow_margin_km)


def resonant_orbit(
    resonance: str, point: Point, branch: Branch, member: int | None = None
) -> PeriodicOrbit:
    """The NRHO with this resonance; of several, the lowest unless `member` picks another."""
    family = Family("halo", point, branch)
    found = family.matches(resonance=resonance)
    orbit = (
        min(found, key=lambda o: o.perilune_radius_km) if member is None else pick(found, member)
    )
    if orbit.perilune_radius_km > NEAR_MOON_KM / 1.5:
        raise InputError(
            f"the {resonance} {family} has its perilune at {orbit.perilune_radius_km:.0f} km and "
            "is no NRHO; choose a resonance with one under 20,000 km, such as 9:2 or 4:1"
        )
    if orbit.perilune_radius_km < 1.1 * MOON_RADIUS_KM:
        raise InputError(
            f"the {resonance} {family} has its perilune at {orbit.perilune_radius_km:.0f} km and would "
            "hit the Moon; choose a resonance with a higher one, such as 9:2"
        )
    return orbit


def parent_orbit(baseline: Baseline) -> PeriodicOrbit:
    """The CR3BP halo that a baseline, built here or not, follows."""
    baseline.require_revolutions(1, "telling which orbit it is")
    times = baseline.perilunes.tdb_s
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


def shifted_baseline(baseline: Baseline, seconds: float, revolutions: int) -> Baseline:
    """The same orbit with its perilunes that much later on average, numbered alike."""
    orbit, times = parent_orbit(baseline), baseline.perilunes.tdb_s[: revolutions + 1]
    origin = np.mean(times - np.arange(len(times)) * orbit.period * TIME_UNIT_S) + seconds
    stack = Stack(baseline.model, orbit, revolutions, float(origin), baseline.name)
    return stack.finish(stack.converge(stack.first_guess()))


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


def _revolution_count(orbit: PeriodicOrbit, years: float | None, revolutions: int | None) -> int:
    if revolutions is None:
        years = DEFAULT_YEARS if years is None else years
        if not 0.0 < years < 1e4:
            raise InputError(f"the baseline needs a positive number of years, not {years}")
        return math.ceil(years * YEAR_DAYS / orbit.period_days)
    if years is not None:
        raise InputError("give the baseline's length in years or in revolutions, not both")
    if not 1 <= revolutions < 1e6:
        raise InputError(f"the baseline needs at least one revolution, not {revolutions}")
    return int(revolutions)
