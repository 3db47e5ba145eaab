"""What is said of any flight that ends or begins on the ground."""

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
from perilune.studies.common.ground import apart_km, relief_table, track_table
from perilune.studies.descent.ground import Site

_TRACK_S = 3300.0  # of the coast beside the turn, which is drawn over the ground


def site_summary(site: Site, path: Trajectory, tdb_s: float) -> dict[str, Any]:
    ground = path.states(tdb_s, frame="moon-me")
    latitude, longitude = latitude_longitude(ground[:3])
    return {
        "latitude_deg": latitude,
        "longitude_deg": longitude,
        "site_elevation_km": site.elevation_km,
        "miss_km": norm(ground[:3] - site.place),
        **site.sky(tdb_s),
    }


def until_the_impact(
    path: Trajectory, impact: Impact | None, summary: dict[str, Any], *never_reached: str
) -> Trajectory:
    """The path as far as it goes. After an impact, the summary's keys `never_reached` are emptied."""
    if impact is None:
        return path
    summary.update(dict.fromkeys(never_reached), impact_epoch=str(Epoch(impact.tdb_s)))
    summary["optimal"] = False
    stop = max(impact.tdb_s, path.start.tdb_s + 1e-3)
    return replace(path._within(path.start.tdb_s, stop), status=impact.status)


def sky_warnings(summary: dict[str, Any]) -> list[str]:
    return [
        f"The {body.title()} is above the horizontal, but its centre is behind the terrain, whose skyline "
        f"there is at {summary[f'{body}_horizon_deg']:.1f}°."
        for body in ("sun", "earth")
        if 0.0 < summary[f"{body}_elevation_deg"] < summary[f"{body}_horizon_deg"]
    ]


def turn_table(site: Site, arc: DenseArc, mass_kg: float) -> Columns:
    """`mass_kg` is that at ignition. Altitudes are above the sphere."""
    times = subdivide(arc.knots, max(300 // len(arc.knots), 1))
    states: Floats = arc(times)
    profile = frames.from_j2000(states[:, :6], "moon-me", times, site.ephemeris)
    return table(
        seconds=times - times[0],
        to_go_km=apart_km(profile, site.place),
        altitude_km=norm(profile[:, :3]) - MOON_RADIUS_KM,
        elevation_km=site.terrain.beneath_km(profile[:, :3]),
        speed_m_s=norm(profile[:, 3:]) * 1e3,
        mass_kg=states[:, MASS] * mass_kg / states[0, MASS],
    )


def ground_tables(site: Site, path: Trajectory, arc: DenseArc) -> dict[str, Columns]:
    first, last = arc.knots[[0, -1]]
    times = np.linspace(first - _TRACK_S, last + _TRACK_S, 6000)
    times = np.unique(np.clip(times, path.start.tdb_s, path.stop.tdb_s))
    track = {
        **track_table(path, site.terrain, times),
        "powered": (times >= first) & (times <= last),
    }
    return {"track": track, "relief": relief_table(site.terrain)}
