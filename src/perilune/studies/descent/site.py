"""The cheapest direct landing on a site, flown to touchdown."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, cross, dot, norm
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM, STANDARD_GRAVITY_M_S2
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError, InputError
from perilune.operations.burns import from_yaw_pitch
from perilune.orbits.baseline import Baseline
from perilune.orbits.conics import Conics
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Segment, Trajectory
from perilune.runs.result import Progress, Result, table
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.descent.departures import Revolution
from perilune.studies.descent.gravity_turn import gravity_turns, highest_perilune_km
from perilune.studies.descent.landing import Lander, latitude_longitude_deg, over_ground
from perilune.studies.descent.results import departure_summary, transfer_tables
from perilune.studies.descent.settings import DescendSiteSettings
from perilune.studies.descent.site_targeting import SiteAim, SiteFlight
from perilune.studies.descent.survey import propellant_kg
from perilune.studies.descent.transfer import Transfers

_DEAR_M_S = 1000.0
_ESCAPE_M_S = 1e3 * math.sqrt(2.0 * GM_MOON_KM3_S2 / MOON_RADIUS_KM)


@study(DescendSiteSettings)
def descend_site(
    settings: DescendSiteSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Optimise the departure on a table of flown gravity turns, then correct it in the full model."""
    settings = settings or DescendSiteSettings()
    # A lander that gets lighter stops in less height, so Equation 8 takes its mean acceleration.
    burnt = _ESCAPE_M_S / (settings.isp_s * STANDARD_GRAVITY_M_S2)
    highest = highest_perilune_km(settings.thrust_to_weight * burnt / -math.expm1(-burnt))
    perilune_altitude_km = (
        highest / 2.0 if settings.perilune_altitude_km is None else settings.perilune_altitude_km
    )
    if perilune_altitude_km >= highest:
        raise InputError(
            f"no gravity turn lands from a perilune above {highest:.3g} km at this thrust; "
            "lower --perilune-altitude-km"
        )
    revolution = Revolution.of(settings, baseline)
    lander = Lander(revolution.model, settings.mass_kg, settings.thrust_to_weight, settings.isp_s)
    aim = SiteAim.of(
        revolution, from_yaw_pitch(settings.lon, settings.lat), perilune_altitude_km, lander
    )
    transfers = Transfers(revolution, aim, max(perilune_altitude_km, 0.0) + 50.0)
    plan, others, costs = transfers.cheapest(aim.guesses(), "the site")
    flight = SiteFlight(transfers, aim, lander, plan[0])
    unknowns = flight.correct(plan[1:])  # at a given thrust-to-weight, the mass plays no part
    plan = np.append(plan[0], unknowns[:3])
    mass_kg = settings.mass_kg - propellant_kg(settings, norm(plan[1:]) * 1e3)
    flight = replace(flight, lander=replace(lander, mass_kg=mass_kg))
    coast, landing = flight.fly(unknowns[None], land=True)
    if landing.status[0] != Status.MOON_IMPACT:
        raise ComputationError(
            "the flown landing stops short of the surface; try a lower --perilune-altitude-km"
        )

    model = revolution.model
    ground = over_ground(revolution.model, landing.times, landing.states)[0]
    ignition = over_ground(model, coast.times, coast.states)[0]
    landing_m_s = settings.isp_s * STANDARD_GRAVITY_M_S2 * math.log(mass_kg / landing.states[0, 6])
    conic = Conics.of(transfers.arrive(plan[None])[1])
    turn = gravity_turns(conic.parameter, conic.eccentricity, settings.thrust_to_weight)
    latitude, longitude = latitude_longitude_deg(model, landing.times, landing.states[:, :3])
    departure = departure_summary(transfers, plan, landing.times[0])
    summary = {
        **departure,
        "total_dv_m_s": departure["departure_dv_m_s"] + landing_m_s,
        "propellant_kg": settings.mass_kg - landing.states[0, 6],
        "perilune_altitude_km": conic.perilune_altitude_km[0],
        "touchdown_epoch": str(Epoch(landing.times[0])),
        "latitude_deg": latitude[0],
        "longitude_deg": longitude[0],
        "miss_km": norm(ground[:3] - MOON_RADIUS_KM * aim.site),
        "touchdown_speed_m_s": norm(ground[3:]) * 1e3,
        "flown": _turn(
            landing_m_s,
            landing.elapsed[0],
            norm(ignition[:3]) - MOON_RADIUS_KM,
            _apart_km(ignition, ground),
        ),
        "analytic": _turn(
            turn.dv_m_s[0], turn.duration_s[0], turn.ignition_altitude_km[0], turn.downrange_km[0]
        ),
    }
    powered = landing.arc(0)
    profile = over_ground(model, powered.knots, powered(powered.knots))
    segments: list[Segment] = [coast.arc(0), powered.motion()]
    columns = {
        **transfer_tables(transfers, others, costs, segments),
        "descent": table(
            seconds=powered.knots - powered.knots[0],
            to_go_km=_apart_km(profile, ground),
            altitude_km=norm(profile[:, :3]) - MOON_RADIUS_KM,
            speed_m_s=norm(profile[:, 3:]) * 1e3,
            mass_kg=powered(powered.knots)[:, 6],
        ),
    }
    exports = tables.trajectory_exports(
        "descent",
        lambda: Trajectory(tuple(segments), model.ephemeris),
        name="LANDER",
        endings=["oem"],
    )
    warnings = []
    if perilune_altitude_km <= 0.0:
        warnings.append("The perilune is under the surface: a failed ignition is a crash.")
    elif departure["departure_dv_m_s"] > _DEAR_M_S:
        warnings.append(
            "A fly-by over this site needs a large departure. A negative --perilune-altitude-km may cost "
            "far less, but a failed ignition is then a crash."
        )
    return Result(
        "descend site", settings, summary, columns, exports, revolution.data_used, tuple(warnings)
    )


def _turn(
    dv_m_s: float, seconds: float, ignition_altitude_km: Any, downrange_km: Any
) -> dict[str, float]:
    return {
        "landing_dv_m_s": dv_m_s,
        "descent_minutes": seconds / 60.0,
        "ignition_altitude_km": ignition_altitude_km,
        "downrange_km": downrange_km,
    }


def _apart_km(first: Floats, second: Floats) -> Floats:
    a, b = first[..., :3], second[..., :3]
    return MOON_RADIUS_KM * np.arctan2(norm(cross(a, b)), dot(a, b))
