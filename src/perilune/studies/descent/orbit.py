"""The cheapest transfer to a low orbit of given altitude and inclination."""

import math
from functools import partial

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.environment import frames
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.orbits.baseline import Baseline
from perilune.orbits.conics import Conics, semi_major_axis_km
from perilune.propagation.batch import propagate_batch
from perilune.propagation.roots import negative_spans
from perilune.propagation.trajectory import Segment, Trajectory
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.descent import low_orbits
from perilune.studies.descent.departures import Revolution
from perilune.studies.descent.landing import over_ground
from perilune.studies.descent.results import departure_summary, transfer_tables
from perilune.studies.descent.settings import DescendOrbitSettings
from perilune.studies.descent.transfer import Transfers, departure_times, plans_from

_STEP_M_S = 2.0
_FLATTEST_DEG = 0.02  # at 0 and 180 the inclination has a corner, which no gradient leads into


@study(DescendOrbitSettings)
def descend_orbit(
    settings: DescendOrbitSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Minimise the departure plus the insertion."""
    settings = settings or DescendOrbitSettings()
    revolution, radius_km = Revolution.of(settings, baseline), MOON_RADIUS_KM + settings.altitude_km
    if radius_km >= revolution.baseline.perilunes.radius_km.min():
        raise InputError("the NRHO itself comes as low as that; lower --altitude-km")
    model = revolution.model
    tilt_deg = float(np.clip(settings.inclination_deg, _FLATTEST_DEG, 180.0 - _FLATTEST_DEG))
    transfers = Transfers(revolution, partial(_target, revolution, radius_km, tilt_deg), 0.0)
    plan, others, costs = transfers.cheapest(_guesses(revolution, radius_km, tilt_deg), "the orbit")
    if settings.insertion == "stable":
        plan, others, costs = _cheapest_stable(transfers, np.vstack([plan, others]))
    times, states = transfers.arrive(plan[None])
    circular = low_orbits.circularising_m_s(states)
    stable = low_orbits.stabilising_m_s(model, times, states, _STEP_M_S)
    insertion = circular if settings.insertion == "circular" else stable
    inserted, starts = low_orbits.braked(states, insertion), transfers.times(plan[None])
    axis_km = semi_major_axis_km(inserted)[0]
    durations = [
        times[0] - starts[0],
        low_orbits.REVOLUTIONS * math.tau * math.sqrt(axis_km**3 / GM_MOON_KM3_S2),
    ]
    both = np.vstack([transfers.departed(plan[None]), inserted])
    flown = propagate_batch(
        model, both, durations, start_times=[starts[0], times[0]], dense=True, tolerance=1e-12
    )
    departure = departure_summary(transfers, plan, times[0])
    summary = {
        **departure,
        "insertion_epoch": str(Epoch(times[0])),
        "insertion_dv_m_s": insertion[0],
        "total_dv_m_s": departure["departure_dv_m_s"] + insertion[0],
        "perilune_altitude_km": norm(states[0, :3]) - MOON_RADIUS_KM,
        "apolune_altitude_km": 2.0 * axis_km - radius_km - MOON_RADIUS_KM,
        "inclination_deg": low_orbits.inclination_deg(model, times, states)[0],
        "stable": low_orbits.is_stable(model, times, inserted)[0],
        "circularizing_dv_m_s": circular[0],
        "stabilizing_dv_m_s": stable[0],
    }
    segments: list[Segment] = [flown.arc(0), flown.arc(1)]
    columns = transfer_tables(transfers, others, costs, segments)
    exports = tables.trajectory_exports(
        "descent",
        lambda: Trajectory(tuple(segments), model.ephemeris),
        name="LANDER",
        endings=["oem"],
    )
    unstable = (
        "Within three revolutions the perilune altitude moves by 10%, or the inclination by 0.1°."
    )
    return Result(
        "descend orbit",
        settings,
        summary,
        columns,
        exports,
        revolution.data_used,
        (unstable,) * (not summary["stable"]),
    )


def _cheapest_stable(transfers: Transfers, plans: Floats) -> tuple[Floats, Floats, Floats]:
    """As `Transfers.cheapest`, among these plans. The stabilising burn jumps, so no gradient helps."""
    burns = low_orbits.stabilising_m_s(
        transfers.revolution.model, *transfers.arrive(plans), _STEP_M_S
    )
    costs = norm(plans[:, 1:]) + burns / 1e3
    if not (stable := np.isfinite(costs)).any():
        raise InputError(
            "no burn makes that orbit stable; raise --altitude-km, or use --insertion circular"
        )
    return plans[np.nanargmin(costs)], plans[stable], costs[stable]


def _target(
    revolution: Revolution, radius_km: float, tilt_deg: float, times: Floats, states: Floats
) -> tuple[Floats, Floats]:
    conics = Conics.of(states)
    energy = GM_MOON_KM3_S2 * (conics.eccentricity**2 - 1.0) / conics.parameter
    speed = np.sqrt(np.maximum(energy + 2.0 * GM_MOON_KM3_S2 / radius_km, 0.0))
    # The root of the radius goes like the angular momentum, in which a burn is nearly linear.
    low = np.sqrt((conics.perilune_altitude_km + MOON_RADIUS_KM) / radius_km) - 1.0
    tilt = np.radians(low_orbits.inclination_deg(revolution.model, times, states) - tilt_deg)
    return speed - math.sqrt(GM_MOON_KM3_S2 / radius_km), np.column_stack([low, tilt])


def _guesses(revolution: Revolution, radius_km: float, tilt_deg: float) -> Floats:
    """From each point, both planes nearest the inclination, with the radial speed as it is or none."""
    times = departure_times(revolution)

    def north_km(at: Floats) -> Floats:
        return over_ground(revolution.model, at, revolution.states(at))[..., 2]

    nodes = negative_spans(north_km, times, north_km(times))  # the only ways into a flat orbit
    grids = np.meshgrid(np.union1d(times, nodes), [1.0, -1.0], [1.0, 0.0])
    times, side, kept = (grid.ravel() for grid in grids)
    states = revolution.states(times)
    out, radius = unit(states[:, :3]), norm(states[:, :3])
    across = cross(frames.axes("moon-me", times, revolution.model.ephemeris)[0][:, 2], out)
    east = np.clip(math.cos(math.radians(tilt_deg)) / norm(across), -1.0, 1.0)[:, None]
    heading = east * unit(across) + side[:, None] * np.sqrt(1.0 - east**2) * cross(
        out, unit(across)
    )
    radial = kept * dot(out, states[:, 3:])
    level = (radial**2 + 2.0 * GM_MOON_KM3_S2 * (1.0 / radius_km - 1.0 / radius)) / (
        (radius / radius_km) ** 2 - 1.0
    )
    return plans_from(revolution, times, radial[:, None] * out + np.sqrt(level)[:, None] * heading)
