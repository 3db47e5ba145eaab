"""The figure of a ground track on a map of lunar elevation, with its altitude profile."""

import numpy as np

from perilune.report.colors import BLUE, GREY, VERMILION
from perilune.report.drawing import Plot, annotate, grid_of, panels
from perilune.runs.result import Columns, rows_where

_MOST_ALTITUDE_RANGE_KM = 130.0  # on a taller profile the terrain would look flat
_BOTTOM_MARGIN_KM = 2.0
_TOP_MARGIN_KM = 5.0


def over_the_ground(track: Columns, relief: Columns) -> Plot:
    """The figure of a ground track, from the tables of `track_table` and `relief_table`.

    `track` has the spacecraft's latitude, longitude and altitude, and the elevation below it. An optional
    `powered` column marks the burns. `relief` has the elevation on a grid over the whole Moon.
    """
    figure, (chart, profile) = panels(2, 1, height=4.0)
    image = chart.pcolormesh(
        *grid_of(relief, "longitude_deg", "latitude_deg", "elevation_km"),
        cmap="Greys_r",
        rasterized=True,
    )
    figure.colorbar(image, label="Elevation (km)")
    powered = track.get("powered", np.zeros(len(track["tdb_s"]), bool))
    for name, color, rows in (("Coast", BLUE, ~powered), ("Engine on", VERMILION, powered)):
        own = rows_where(track, rows)
        if len(own["tdb_s"]):
            # NaN breaks the line where it wraps around in longitude.
            jumps = np.flatnonzero(np.abs(np.diff(own["longitude_deg"])) > 180.0) + 1
            line = (np.insert(own[key], jumps, np.nan) for key in ("longitude_deg", "latitude_deg"))
            chart.plot(*line, color=color, linewidth=2.5, clip_on=False)
            profile.plot(own["track_km"], own["altitude_km"], color=color, label=name)
    chart.set(
        xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 45), yticks=range(-90, 91, 30)
    )
    annotate(chart, "East longitude (deg)", "Latitude (deg)")
    floor = track["elevation_km"].min() - _BOTTOM_MARGIN_KM
    profile.fill_between(
        track["track_km"], floor, track["elevation_km"], color=GREY, label="Terrain"
    )
    top = min(track["altitude_km"].max(), track["altitude_km"].min() + _MOST_ALTITUDE_RANGE_KM)
    profile.set_ylim(floor, top + _TOP_MARGIN_KM)
    annotate(
        profile, "Distance along the ground track (km)", "Height above mean radius (km)", loc="best"
    )
    caption = (
        "The ground track on a map of lunar elevation (top), and the heights of the spacecraft and of "
        "the terrain along that track (bottom)."
    )
    return Plot("ground", caption, figure)
