"""Checks of the survey against the published results of the descent paper.

The paper is Trofimov, Shirobokov, Tselousova and Ovchinnikov, "Transfers from near-rectilinear halo
orbits to low-perilune orbits and the Moon's surface". Each check names its section or figure.

An approach is a departure from the NRHO that descends to 300 km above the Moon. A `KnownDifference` gives
the range in which Perilune's value is expected where it does not match the paper's, and the reason.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from perilune.dynamics.cr3bp import CR3BP
from perilune.environment.constants import MOON_RADIUS_KM
from perilune.orbits.families import Family
from perilune.orbits.libration import libration_points
from perilune.runs.result import Columns, Result, rows_where
from perilune.studies.common.checks import (
    EXACT,
    Check,
    KnownDifference,
    Tolerance,
    in_range,
    rounding,
)
from perilune.studies.common.reference import built_baseline, chosen_orbit, force_model
from perilune.studies.descent.settings import DescendSurveySettings
from perilune.studies.descent.survey import LOW_PERILUNE_KM, descend_survey

# The paper says only in words which hemisphere holds the cheap sites. These are our readings of them.
_MOSTLY = Tolerance(0.25, 'we read "preferable" as at least 75%', judged=True)
_ALL = Tolerance(0.05, "we read the paper as at least 95%", judged=True)
# The paper follows each halo family only until it first meets the surface, which this limit imitates.
_MAX_APOLUNE_KM = 100_000.0
# The paper does not define "near-polar". We take it to mean within this angle of 90°.
_NEAR_POLAR_DEG = 10.0
# A quarter of the paper's 100 departure points is enough for the checks that need no extreme value.
_COARSE_POINTS = 25
# The paper's three resonant NRHOs, with the libration point of each.
_ORBITS: dict[str, Any] = {"9:2": "L2", "4:1": "L2", "11:3": "L1"}

_KNOWN = {
    "Perilune altitude of the 4:1 L2 NRHO, km": KnownDifference(
        4000,
        4025,
        "In the CR3BP the period fixes this altitude, which is outside the paper's range.",
    ),
    "Perilune altitude of the 11:3 L1 NRHO, km": KnownDifference(
        655, 680, "Two orbits have this period; we take the lower. The other is at 5766 km."
    ),
}


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    """Every check, or with `quick` those of one coarse survey. `run` is passed to each survey."""
    points = libration_points(CR3BP(mu=0.012150584460351))
    for name, x in (("L1", 0.836915131427382), ("L2", 1.155682161024677)):
        yield Check(
            quantity=f"x of {name}",
            source="Section 2.1",
            published=x,
            computed=points[name][0],
            tolerance=rounding(1e-14),
        )
    result = _survey(
        DescendSurveySettings(branch="north", points=_COARSE_POINTS if quick else 100), **run
    )
    yield from _approaches(result)
    yield from _landings(result)
    yield from _orbits(result)
    for family, figure, count in ((Family(point="L1"), 5, 1), (Family(point="L2"), 6, 2)):
        intervals = sum(
            first.apolune_radius_km < _MAX_APOLUNE_KM for first, _ in family.stable_intervals()
        )
        yield Check(
            quantity=f"Stable intervals of {family.point} halos",
            source=f"Fig. {figure}",
            published=count,
            computed=intervals,
            tolerance=EXACT,
            inferred=f"Halos count up to an apolune radius of {_MAX_APOLUNE_KM:,.0f} km.",
        )
    if quick:
        return
    # A coarser grid than the paper's may have no perilune near the limit.
    highest_km = _having(result, "landing_dv_m_s")["perilune_altitude_km"].max(initial=-np.inf)
    yield Check(
        quantity="Highest perilune that lands, km",
        source="Section 4.2",
        published=17.0,
        computed=highest_km,
        tolerance=rounding(1.0),
    )
    south = _survey(DescendSurveySettings(points=_COARSE_POINTS), **run)
    share = float(np.mean(_cheapest(south, "landing_dv_m_s")["latitude_deg"] > 0.0))
    yield Check(
        quantity="Northern share of cheap sites, southern 9:2",
        source="Fig. 16b",
        published=1.0,
        computed=share,
        tolerance=_ALL,
    )
    l1 = DescendSurveySettings(resonance="11:3", point="L1", branch="north", points=_COARSE_POINTS)
    share = float(np.mean(_cheapest(_survey(l1, **run), "landing_dv_m_s")["longitude_deg"] < 0.0))
    yield Check(
        quantity="Western share of cheap sites, northern 11:3",
        source="Fig. 18a",
        published=1.0,
        computed=share,
        tolerance=_MOSTLY,
    )
    yield from _perilunes()
    yield _cheapest_departures(run)


def _survey(settings: DescendSurveySettings, **run: Any) -> Result:
    """A survey from the paper's orbit, which starts at a perilune on its date of 2028-01-01."""
    orbit = built_baseline(
        settings, epoch=settings.epoch, revolutions=1, exact_epoch=True, model=force_model(settings)
    )
    return descend_survey(settings, baseline=orbit, **run)


def _perilunes() -> Iterator[Check]:
    """Each resonance fixes a period, and so one point on the paper's curves of period and perilune."""
    # The paper gives "about 1500-3000 km", which is 2250 ± 750 km, rounded to 500 km.
    about = Tolerance(750.0 + 250.0, "the paper's range, plus its rounding")
    for resonance, point in _ORBITS.items():
        orbit = chosen_orbit(DescendSurveySettings(resonance=resonance, point=point))
        quantity = f"Perilune altitude of the {resonance} {point} NRHO, km"
        altitude_km = orbit.perilune_radius_km - MOON_RADIUS_KM
        source = "Fig. 4, Section 2.4"
        yield Check(
            quantity=quantity,
            source=source,
            published=2250.0,
            computed=altitude_km,
            tolerance=about,
            known=_KNOWN.get(quantity),
        )


def _cheapest_departures(run: dict[str, Any]) -> Check:
    """Check Figs. 10 to 15: the least departure burn that gives a near-polar approach from each NRHO."""
    least = []
    for (resonance, point), branch in product(_ORBITS.items(), ("north", "south")):
        orbit = {"resonance": resonance, "point": point, "branch": branch}
        settings = DescendSurveySettings(points=_COARSE_POINTS, dv=(50, 100, 150), **orbit)
        rows = _survey(settings, **run).columns["approaches"]
        polar = np.abs(rows["inclination_deg"] - 90.0) <= _NEAR_POLAR_DEG
        least.append(rows["departure_dv_m_s"][polar].min(initial=np.inf))
    return in_range(
        "Least departure burn to a near-polar approach, worst of six NRHOs, m/s",
        "Figs. 10 to 15",
        (50.0, 100.0),
        max(least),
        reading="Burns are tried in the paper's steps of 50 m/s.",
        inferred=f"Near-polar is within {_NEAR_POLAR_DEG:g}°.",
    )


def _approaches(result: Result) -> Iterator[Check]:
    summary = result.summary
    yield in_range(
        "Share of departures that approach",
        "Section 4.1",
        (0.05, 0.10),
        summary["approach_fraction"],
        inferred="We propagate for 7 days; the paper states no limit.",
    )
    yield Check(
        quantity="Mean speed at 300 km, km/s",
        source="Fig. 9",
        published=2.19,
        computed=summary["approach_speed_km_s"]["mean"],
        tolerance=Tolerance(
            0.031, "escape speed less the speed of a fall from apolune", judged=True
        ),
    )


def _landings(result: Result) -> Iterator[Check]:
    rows = _having(result, "landing_dv_m_s")
    minutes = result.summary["descent_minutes"]["mean"]
    longest_km = result.summary["downrange_km"]["max"]
    yield in_range("Mean time of descent, min", "Fig. 19", (5.0, 6.0), minutes)
    yield Check(
        quantity="Longest downrange, km",
        source="Fig. 19",
        published=350.0,
        computed=longest_km,
        tolerance=rounding(50.0),
    )
    parabola = result.columns["parabola"]
    ideal = np.interp(
        rows["perilune_altitude_km"],
        parabola["perilune_altitude_km"],
        parabola["ignition_altitude_km"],
    )
    yield Check(
        quantity="Median ratio of ignition altitude to that of Eq. 9",
        source="Fig. 20",
        published=1.0,
        computed=float(np.median(rows["ignition_altitude_km"] / ideal)),
        tolerance=Tolerance(0.1, "Eq. 9 neglects terms of order altitude/radius", judged=True),
    )
    cheap = _cheapest(result, "landing_dv_m_s")
    reading = "Cheap sites are the tenth with the least total Δv."
    south = float(np.mean(cheap["latitude_deg"] < 0.0))
    east = float(np.mean(cheap["longitude_deg"] > 0.0))
    yield Check(
        quantity="Southern share of cheap sites",
        source="Fig. 16a",
        published=1.0,
        computed=south,
        tolerance=_ALL,
        reading=reading,
    )
    yield Check(
        quantity="Eastern share of cheap sites",
        source="Fig. 16a",
        published=1.0,
        computed=east,
        tolerance=_MOSTLY,
    )


def _orbits(result: Result) -> Iterator[Check]:
    rows = _having(result, "stabilizing_dv_m_s")
    altitude = rows["perilune_altitude_km"]
    advised = (np.abs(altitude - 175.0) <= 25.0) & (rows["departure_dv_m_s"] <= 100.0)
    yield Check(
        quantity="Least stabilising burn at 150 to 200 km, m/s",
        source="Section 5",
        published=100.0,
        computed=rows["stabilizing_dv_m_s"][advised].min(initial=np.inf),
        tolerance=rounding(50.0),
    )
    from_polar_deg = np.abs(_cheapest(result, "stabilizing_dv_m_s")["inclination_deg"] - 90.0)
    yield Check(
        quantity="Mean angle of cheap orbits from polar, deg",
        source="Fig. 21",
        published=0.0,
        computed=from_polar_deg.mean(),
        tolerance=Tolerance(_NEAR_POLAR_DEG, '"near-polar"', judged=True),
    )
    why = (
        "The paper's lack of such orbits does not follow from its stated stability test, which "
        "rejects hardly any orbit, whether the Moon is spherical or has gravity of degree 50."
    )
    yield Check(
        quantity="Share of stable orbits below 100 km",
        source="Figs. 21 to 26",
        published=0.0,
        computed=float(np.mean(altitude < LOW_PERILUNE_KM)),
        tolerance=Tolerance(0.05, '"almost none"', judged=True),
        known=KnownDifference(0.25, 0.31, why),
    )


def _having(result: Result, burn: str) -> Columns:
    """The approaches that have a value in the column `burn`: the landings, or the stable orbits."""
    rows = result.columns["approaches"]
    return rows_where(rows, np.isfinite(rows[burn]))


def _cheapest(result: Result, burn: str) -> Columns:
    """Of the approaches that have a value in the column `burn`, the tenth with the least total Δv."""
    rows = _having(result, burn)
    order = np.argsort(rows["total_dv_m_s"])
    return rows_where(rows, order[: len(order) // 10])
