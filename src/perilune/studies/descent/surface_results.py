"""The summary entries, warnings and tables that a landing and an ascent share."""

from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.thrust import MASS
from perilune.environment import frames
from perilune.environment.constants import MOON_RADIUS_KM
from perilune.environment.epoch import Epoch
from perilune.environment.terrain import latitude_longitude
from perilune.orbits.impact import Impact
from perilune.propagation.dense import DenseArc
from perilune.propagation.roots import subdivide
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Columns, table
from perilune.studies.common.ground import ground_distance_km, relief_table, track_table
from perilune.studies.descent.ground import LandingSite

# The ground track includes this much of the coast next to the gravity turn: about half a low revolution.
_TRACK_COAST_S = 3300.0
# The ground track is sampled at this many times, which puts its points about 2 km apart.
_TRACK_POINTS = 6000
# The table of the gravity turn has about this many rows, enough for a smooth plot.
_PROFILE_ROWS = 300
# A trajectory that is cut at an impact keeps at least this duration, so that it can be exported.
_MIN_DURATION_S = 1e-3


def site_summary(site: LandingSite, path: Trajectory, tdb_s: float) -> dict[str, Any]:
    """Where the lander is at touchdown or lift-off, and where the Sun and the Earth then are."""
    position_km = path.states(tdb_s, frame="moon-me")[:3]
    latitude, longitude = latitude_longitude(position_km)
    return {
        "latitude_deg": latitude,
        "longitude_deg": longitude,
        "site_elevation_km": site.elevation_km,
        "miss_km": norm(position_km - site.position_km),
        **site.sky_summary(tdb_s),
    }


def end_at_impact(
    path: Trajectory, impact: Impact | None, summary: dict[str, Any], *never_reached: str
) -> Trajectory:
    """The trajectory, cut at its impact if it has one.

    An impact is also recorded in `summary`, where the keys listed in `never_reached` become None.
    """
    if impact is None:
        return path
    summary.update(dict.fromkeys(never_reached), impact_epoch=str(Epoch(impact.tdb_s)))
    summary["optimal"] = False
    stop = max(impact.tdb_s, path.start.tdb_s + _MIN_DURATION_S)
    return replace(path._within(path.start.tdb_s, stop), status=impact.status)


def terrain_mask_warnings(summary: dict[str, Any]) -> list[str]:
    """A warning for the Sun and for the Earth, if it is above the horizontal but behind terrain."""
    return [
        f"At touchdown the {body.title()} is above the horizontal, but terrain hides its centre: the "
        f"terrain mask in that direction is {summary[f'{body}_horizon_deg']:.1f}°."
        for body in ("sun", "earth")
        if 0.0 < summary[f"{body}_elevation_deg"] < summary[f"{body}_horizon_deg"]
    ]


def turn_profile(site: LandingSite, turn: DenseArc, ignition_mass_kg: float) -> Columns:
    """The gravity turn as a table. Altitudes and terrain heights are above the Moon's mean radius."""
    times = subdivide(turn.knots, max(_PROFILE_ROWS // len(turn.knots), 1))
    states: Floats = turn(times)
    fixed = frames.from_j2000(states[:, :6], "moon-me", times, site.ephemeris)
    return table(
        seconds=times - times[0],
        to_go_km=ground_distance_km(fixed, site.position_km),
        altitude_km=norm(fixed[:, :3]) - MOON_RADIUS_KM,
        elevation_km=site.terrain.elevation_below_km(fixed[:, :3]),
        speed_m_s=norm(fixed[:, 3:]) * 1e3,
        mass_kg=states[:, MASS] * ignition_mass_kg / states[0, MASS],
    )


def ground_tables(site: LandingSite, path: Trajectory, turn: DenseArc) -> dict[str, Columns]:
    """The ground track of the gravity turn and the coast next to it, and a coarse map of the Moon."""
    ignition, cutoff = turn.knots[[0, -1]]
    times = np.linspace(ignition - _TRACK_COAST_S, cutoff + _TRACK_COAST_S, _TRACK_POINTS)
    times = np.unique(np.clip(times, path.start.tdb_s, path.stop.tdb_s))
    track = {
        **track_table(path, site.terrain, times),
        "powered": (times >= ignition) & (times <= cutoff),
    }
    return {"track": track, "relief": relief_table(site.terrain)}
