"""The direct landing: one burn on the NRHO, then a gravity turn at full thrust from the approach.

For each of several perilune heights, the departure is optimised with a table of gravity turns. The best
optima are then corrected with the propagated turn, and checked against the terrain. A landing has a safe
flyby if the lander would miss the terrain when its engine fails to ignite.

A plan is the optimiser's candidate trajectory: the epoch, and the states before and after any burn, at
each of its nodes. Here node 0 is the departure, and node 1 is a point of the approach shortly before
perilune.
"""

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
from perilune.studies.descent.departures import DepartureWindow
from perilune.studies.descent.gravity_turn import highest_perilune_km
from perilune.studies.descent.ground import LandingSite
from perilune.studies.descent.lander import DESCENT, Lander
from perilune.studies.descent.settings import DescendSiteSettings
from perilune.studies.descent.site_targeting import ApproachTarget, LandingCorrector
from perilune.studies.descent.transfer import DepartureSearch
from perilune.targeting.optimiser import OptimisedPlans

_ESCAPE_M_S = 1e3 * math.sqrt(2.0 * GM_MOON_KM3_S2 / MOON_RADIUS_KM)
# The perilune heights that are tried first, as fractions of the highest that has a gravity turn. They
# are above the site, so that a failed ignition can leave the lander on a flyby.
_FLYBY_HEIGHT_FRACTIONS = (0.5, 0.7)
# These heights are tried next. They are below the site, so the approach is steeper and clears mountains
# more easily, but has no flyby.
_STEEP_HEIGHTS_KM = (-10.0, -30.0, -100.0)
# A landing with a safe flyby is preferred if it costs at most this much more, about 0.5% of the total.
_NO_FLYBY_PENALTY_M_S = 12.0
# The flyby is checked for this long after the failed ignition, which takes it well past perilune.
_FLYBY_S = 3600.0
# For each perilune height, this many optima may be propagated, in case terrain blocks the cheapest.
_MAX_PROPAGATED = 3
# A landing that could save less than this is not worth searching for.
_MIN_SAVING_M_S = 1.0
# This is roughly the time from the point where the approach is targeted to touchdown.
_TIME_TO_TOUCHDOWN_S = 400.0
# If the corrected touchdown breaks a time limit, the limit is tightened by the violation plus this
# margin, and the departure is optimised again, up to this many times in all.
_RETIMING_MARGIN_S = 60.0
_MAX_RETIMINGS = 4


@dataclass(frozen=True, eq=False)
class DirectLanding:
    """A direct landing, propagated from the departure burn to touchdown."""

    target: ApproachTarget  # the site, and the perilune height of the approach
    plan: OptimisedPlans  # the optimum from which the landing was corrected
    dv_km_s: Floats  # the corrected departure burn, in J2000
    approach: Conics  # the osculating conic shortly before perilune
    coast: DenseArc  # from departure to ignition
    turn: DenseArc  # the powered descent, as states with mass
    alternatives: OptimisedPlans  # transfers at other departure epochs

    @property
    def coasts(self) -> Trajectory:
        return Trajectory((self.coast,), self.target.site.ephemeris)

    @cached_property
    def path(self) -> Trajectory:
        return Trajectory((self.coast, self.turn.motion()), self.target.site.ephemeris)

    @cached_property
    def clearances(self) -> Clearances:
        target = self.target
        return Clearances.of(self.path, target.site, target.window.model, DESCENT, _FLYBY_S)

    @property
    def score_m_s(self) -> float:
        """The plan's Δv, with a penalty if a failed ignition would end in a crash."""
        crashes = self.clearances.missed_burn.clearance_km < 0.0
        return float(self.plan.cost_m_s[0]) + _NO_FLYBY_PENALTY_M_S * crashes

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """A sort key that prefers no impact, then the margin above the terrain, then a low score."""
        return self.clearances.impact is not None, not self.clearances.has_margin, self.score_m_s


def direct_landing(
    settings: DescendSiteSettings, window: DepartureWindow, site: LandingSite, workers: int | None
) -> DirectLanding:
    """The best direct landing by `DirectLanding.rank`.

    Perilune heights are tried in turn, until a landing that clears the terrain costs about as little
    as the cheapest would if there were no terrain.
    """
    heights_km = _perilune_heights_km(settings)
    lander = Lander(
        forces=window.model,
        mass_kg=settings.mass_kg,
        thrust_to_weight=settings.thrust_to_weight,
        isp_s=settings.isp_s,
    )
    landings: list[DirectLanding] = []
    errors: list[PeriluneError] = []
    ideal_m_s = math.inf  # the least Δv so far, ignoring the terrain
    for height_km in heights_km:
        # A steep approach has no flyby, so it cannot avoid that penalty.
        good_enough_m_s = ideal_m_s + _MIN_SAVING_M_S + _NO_FLYBY_PENALTY_M_S * (height_km < 0.0)
        if _best_clear_score_m_s(landings) <= good_enough_m_s < math.inf:
            break
        try:
            target = ApproachTarget.of(window, site, height_km, lander)
            search = _approach_search(target, workers)
            plans, alternatives = search.run(*target.guesses())
            if not len(plans):
                raise search.unreachable("the site")
        except InputError as error:
            errors.append(error)
            continue
        ideal_m_s = min(ideal_m_s, plans.cost_m_s[0])
        for row, cost_m_s in enumerate(plans.cost_m_s[:_MAX_PROPAGATED]):
            if cost_m_s < _best_clear_score_m_s(landings) - _MIN_SAVING_M_S:
                try:
                    plan = plans.take([row])
                    landings.append(_corrected(target, lander, search, plan, alternatives))
                except ComputationError as error:
                    errors.append(error)
    if not landings:
        raise errors[0]
    return min(landings, key=lambda landing: landing.rank)


def _perilune_heights_km(settings: DescendSiteSettings) -> list[float]:
    """The heights of the approach's perilune above the site, in the order in which to try them."""
    # The analytic limit assumes a constant acceleration, so it is given the mean acceleration of a
    # lander that gets lighter while it brakes from the escape speed.
    log_mass_ratio = _ESCAPE_M_S / (settings.isp_s * STANDARD_GRAVITY_M_S2)
    mean_ratio = settings.thrust_to_weight * log_mass_ratio / -math.expm1(-log_mass_ratio)
    highest_km = highest_perilune_km(mean_ratio)
    given_km = settings.perilune_altitude_km
    if given_km is None:
        return [*(share * highest_km for share in _FLYBY_HEIGHT_FRACTIONS), *_STEEP_HEIGHTS_KM]
    if given_km >= highest_km:
        raise InputError(
            f"no gravity turn at full thrust lands from a perilune more than {highest_km:.3g} km "
            "above the site; lower --perilune-altitude-km"
        )
    return [given_km]


def _best_clear_score_m_s(landings: list[DirectLanding]) -> float:
    """The lowest score among the landings that clear the terrain with margin."""
    scores = (landing.score_m_s for landing in landings if landing.clearances.has_margin)
    return min(scores, default=math.inf)


def _approach_search(target: ApproachTarget, workers: int | None) -> DepartureSearch:
    """The search for the approach, with its time limits moved earlier to allow for the landing."""
    first, last = target.window.arrival_spans.T
    earliest = first - _TIME_TO_TOUCHDOWN_S / 2.0
    latest = np.maximum(last - _TIME_TO_TOUCHDOWN_S, first)
    window = replace(
        target.window,
        arrival_spans=np.column_stack([earliest, latest]),
        max_flight_s=target.window.max_flight_s - _TIME_TO_TOUCHDOWN_S,
    )
    return DepartureSearch(
        window=window,
        arrival=target.node,
        stop_altitude_km=target.interface_altitude_km,
        workers=workers,
        fully_constrained=True,
    )


def _corrected(
    target: ApproachTarget,
    lander: Lander,
    search: DepartureSearch,
    plan: OptimisedPlans,
    alternatives: OptimisedPlans,
) -> DirectLanding:
    """Converge one optimum, which uses tabulated turns, and correct it with the propagated turn.

    The correction moves the touchdown by minutes, so it is repeated if a time limit is then broken.
    """
    window = target.window
    first, last = window.nearest_arrival_spans(plan.times[:, 1])[0]
    for _ in range(_MAX_RETIMINGS):
        plan = search.polished(plan)
        if not len(plan):
            break
        corrector = LandingCorrector(target, lander, plan)
        unknowns = corrector.correct()[None]
        coast, turn = corrector.propagate(unknowns, dense=True)
        if turn.stopped_by[0] != 0:
            raise ComputationError(
                "in the propagated powered descent, the lander does not come to rest; try a "
                "lower --perilune-altitude-km"
            )
        touchdown = turn.times[0]
        flight_s = touchdown - corrector.departure_tdb_s
        violations_s = np.array(
            [first - touchdown, touchdown - last, flight_s - window.max_flight_s]
        )
        if violations_s.max() <= 0.0:
            return DirectLanding(
                target=target,
                plan=plan,
                dv_km_s=unknowns[0, :3],
                approach=corrector.approach(unknowns)[1],
                coast=coast.arc(0),
                turn=turn.arc(0),
                alternatives=alternatives,
            )
        shifts_s = np.where(violations_s > 0.0, violations_s + _RETIMING_MARGIN_S, -np.inf)
        delay_s, advance_s, shortening_s = shifts_s
        arrival = plan.times[:, 1]
        plan = plan.with_epoch_bounds(
            1,
            np.maximum(plan.earliest[:, 1], arrival + delay_s),
            np.minimum(plan.latest[:, 1], arrival - advance_s),
        ).with_flight_time(0.0, np.minimum(plan.flight_s[:, 1], plan.duration_s - shortening_s))
    raise ComputationError(
        "after differential correction, the touchdown is outside the times allowed; allow more "
        "--max-days, or widen the limits on the Sun's and the Earth's elevations"
    )
