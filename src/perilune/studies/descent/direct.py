"""The direct landing: one burn on the NRHO, and a gravity turn at full thrust from the approach."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM, STANDARD_GRAVITY_M_S2
from perilune.errors import ComputationError, InputError, PeriluneError
from perilune.orbits.conics import Conics
from perilune.propagation.dense import DenseArc
from perilune.propagation.trajectory import Trajectory
from perilune.studies.descent.clearances import Clearances
from perilune.studies.descent.departures import Revolution
from perilune.studies.descent.gravity_turn import highest_perilune_km
from perilune.studies.descent.ground import Site
from perilune.studies.descent.landing import Lander
from perilune.studies.descent.settings import DescendSiteSettings
from perilune.studies.descent.site_targeting import SiteAim, SiteFlight
from perilune.studies.descent.transfer import Transfers
from perilune.targeting.optimiser import Solved

_ESCAPE_M_S = 1e3 * math.sqrt(2.0 * GM_MOON_KM3_S2 / MOON_RADIUS_KM)
# Perilunes that come in over the mountains, at the price of the fly-by.
_STEEP_KM = (-10.0, -30.0, -100.0)
_FLYBY_M_S = 12.0  # what a fly-by after a failed ignition may cost: half a percent
_MOST_FLOWN = 3  # transfers with one perilune, if the terrain is in the way of the first
_TURN_S = 400.0  # about the time from the judged point of the approach to touchdown


@dataclass(frozen=True, eq=False)
class DirectLanding:
    aim: SiteAim
    plan: Solved
    dv_km_s: Floats
    conic: Conics
    coast: DenseArc
    turn: DenseArc  # of powered states
    others: Solved

    @property
    def coasts(self) -> Trajectory:
        return Trajectory((self.coast,), self.aim.site.ephemeris)

    @cached_property
    def path(self) -> Trajectory:
        return Trajectory((self.coast, self.turn.motion()), self.aim.site.ephemeris)

    @cached_property
    def clearances(self) -> Clearances:
        return Clearances.of(self.path, self.aim.site, self.aim.revolution.model, 1, 3600.0)

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """The lower the better: clear of the terrain, with room under the turn, and then cheap."""
        found = self.clearances
        cost_m_s = float(self.plan.cost_m_s[0]) + _FLYBY_M_S * (found.unlit.clearance_km < 0.0)
        return found.impact is not None, not found.roomy, cost_m_s


def direct_landing(
    settings: DescendSiteSettings, revolution: Revolution, site: Site, workers: int | None
) -> DirectLanding:
    """By default the perilune is at half the highest that lands; another, if that clears the ground."""
    # A lander that gets lighter stops in less height, so Equation 8 takes its mean acceleration.
    burnt = _ESCAPE_M_S / (settings.isp_s * STANDARD_GRAVITY_M_S2)
    highest = highest_perilune_km(settings.thrust_to_weight * burnt / -math.expm1(-burnt))
    if (given := settings.perilune_altitude_km) is not None:
        if given >= highest:
            raise InputError(
                f"no gravity turn lands from a perilune more than {highest:.3g} km above the site at this "
                "thrust; lower --perilune-altitude-km"
            )
        heights_km = [given]
    else:
        heights_km = [highest / 2.0, 0.7 * highest, *_STEEP_KM]
    lander = Lander(revolution.model, settings.mass_kg, settings.thrust_to_weight, settings.isp_s)
    landings: list[DirectLanding] = []
    errors: list[PeriluneError] = []
    least_m_s = math.inf  # were it not for the terrain
    for height_km in heights_km:
        # A steep approach has no fly-by either, so it is no remedy for the lack of one.
        if _roomy_cost_m_s(landings) <= least_m_s + 1.0 + _FLYBY_M_S * (height_km < 0.0) < math.inf:
            break
        try:
            aim = SiteAim.of(revolution, site, height_km, lander)
            transfers = _transfers(aim, workers)
            plans, others = transfers.search(*aim.guesses())
            if not len(plans):
                raise transfers.unreachable("the site")
        except InputError as error:
            errors.append(error)
            continue
        least_m_s = min(least_m_s, plans.cost_m_s[0])
        for row, cost_m_s in enumerate(plans.cost_m_s[:_MOST_FLOWN]):
            if cost_m_s < _roomy_cost_m_s(landings) - 1.0:
                try:
                    landings.append(_landing(aim, lander, transfers, plans.take([row]), others))
                except ComputationError as error:
                    errors.append(error)
    if not landings:
        raise errors[0]
    return min(landings, key=lambda each: each.rank)


def _roomy_cost_m_s(landings: list[DirectLanding]) -> float:
    return min((each.rank[2] for each in landings if each.clearances.roomy), default=math.inf)


def _transfers(aim: SiteAim, workers: int | None) -> Transfers:
    """Their limits leave time for the turn."""
    revolution = aim.revolution
    first, last = revolution.arrivals.T
    inside = replace(
        revolution,
        arrivals=np.column_stack([first - _TURN_S / 2.0, np.maximum(last - _TURN_S, first)]),
        longest_s=revolution.longest_s - _TURN_S,
    )
    return Transfers(inside, aim.node, aim.floor_km, workers, determined=True)


def _landing(
    aim: SiteAim, lander: Lander, transfers: Transfers, plan: Solved, others: Solved
) -> DirectLanding:
    """The departure is optimised on a table of propagated turns, and then corrected in the full model."""
    revolution = aim.revolution
    first, last = revolution.nearest_arrivals(plan.times[:, 1])[0]
    # The correction moves the touchdown by minutes, so the limits may need more room.
    for _ in range(4):
        if not len(plan := transfers.polished(plan)):
            break
        flight = SiteFlight(aim, lander, plan)
        unknowns = flight.correct()[None]
        coast, turn = flight.fly(unknowns, dense=True)
        if turn.stopped_by[0] != 0:
            raise ComputationError(
                "the propagated landing does not come to rest; try a lower --perilune-altitude-km"
            )
        end = turn.times[0]
        beyond = np.array([first - end, end - last, end - flight.start - revolution.longest_s])
        if beyond.max() <= 0.0:
            conic = flight.approach(unknowns)[1]
            return DirectLanding(
                aim, plan, unknowns[0, :3], conic, coast.arc(0), turn.arc(0), others
            )
        early_s, late_s, long_s = np.where(beyond > 0.0, beyond + 60.0, -np.inf)
        approach = plan.times[:, 1]
        plan = plan.within(
            1,
            np.maximum(plan.earliest[:, 1], approach + early_s),
            np.minimum(plan.latest[:, 1], approach - late_s),
        ).lasting(0.0, np.minimum(plan.flight_s[:, 1], plan.duration_s - long_s))
    raise ComputationError(
        "the corrected landing does not keep its limits on time; allow more --max-days, or "
        "wider elevations"
    )
