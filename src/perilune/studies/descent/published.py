"""Trofimov, Shirobokov, Tselousova and Ovchinnikov: descent."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from perilune.studies.common.checks import Check, Tolerance, in_range
from perilune.studies.descent.settings import DescendSurveySettings
from perilune.studies.descent.survey import descend_survey


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    result = descend_survey(
        DescendSurveySettings(branch="north", points=25 if quick else 100), **run
    )
    found, rows = result.summary, result.columns["approaches"]
    yield in_range(
        "Share of departures that approach", "Section 4", (0.05, 0.10), found["approach_fraction"]
    )
    speeds = np.hypot(rows["along_track_km_s"], rows["radial_km_s"])
    yield Check(
        "Speed at 300 km, km/s",
        "Fig. 9",
        2.19,
        speeds.mean(),
        Tolerance(speeds.std(), '"about", to their scatter'),
    )
    yield in_range(
        "Mean time of descent, min", "Section 4", (5.0, 6.0), found["descent_minutes"]["mean"]
    )
    yield Check(
        "Longest downrange, km",
        "Section 4",
        350.0,
        found["downrange_km"]["max"],
        Tolerance(25.0, "rounding to 50"),
    )
    lands = np.isfinite(rows["landing_dv_m_s"])
    cheap = lands & (rows["total_dv_m_s"] <= np.quantile(rows["total_dv_m_s"][lands], 0.1))
    yield in_range(
        "Median latitude of the cheapest tenth of sites, deg",
        "Fig. 16a: southern",
        (-90, 0),
        np.median(rows["latitude_deg"][cheap]),
    )
    yield in_range(
        "Their median longitude, deg",
        "Fig. 16a: eastern",
        (0, 180),
        np.median(rows["longitude_deg"][cheap]),
    )
    why = "Not found. By the paper's stated test they are stable here, also with gravity of degree 50."
    share = found["low_stable_orbits"] / found["stable_orbits"]
    yield Check(
        "Share of stable orbits below 100 km",
        "Figs. 21 to 26",
        0.0,
        share,
        Tolerance(0.05, '"almost none"'),
        why,
    )
