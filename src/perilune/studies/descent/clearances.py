"""How a landing or an ascent clears the ground: coasting, under power, and if the engine fails."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.orbits.clearance import Lowest, lowest_pass
from perilune.orbits.conics import Conics
from perilune.orbits.impact import Impact, first_impact
from perilune.propagation.batch import propagate_batch
from perilune.propagation.roots import refine_zeros
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.ground import apart_km
from perilune.studies.descent.ground import Site

NEAR_SITE_KM = 5.0
TURN_MARGIN_KM = 0.5  # by which a turn should clear the ground, unless it is near the site

_GRAZING_KM = 0.005  # a turn that ends on the ground may be this far under a pixel's slope


@dataclass(frozen=True)
class Clearances:
    coasting: Lowest
    turning: Lowest  # away from the site
    near_site: Lowest
    unlit: Lowest
    impact: Impact | None  # the first, anywhere along the path

    @classmethod
    def of(
        cls, path: Trajectory, site: Site, model: EphemerisModel, sign: int, unlit_s: float
    ) -> "Clearances":
        """The turn is the path's last segment if `sign` is 1, and its first if -1.

        From the turn's upper end, the coast without any further burn is watched for `unlit_s`.
        """
        top, bottom = path.segments[-1 if sign > 0 else 0].knots[[0, -1]][::sign]

        def beyond_km(times: Floats) -> Floats:
            return apart_km(path.states(times, frame="moon-me"), site.place) - NEAR_SITE_KM

        near = np.nan_to_num(refine_zeros(beyond_km, np.array([top]), np.array([bottom])), nan=top)[
            0
        ]
        state = path.states(top)
        if Conics.of(state[None]).perilune_altitude_km[0] < -30.0:  # too deep for the harmonics
            model = replace(model, degree=0)
        flown = propagate_batch(model, state, unlit_s, start_times=top, dense=True, impacts=False)
        spans = [(-sign * np.inf, top), (top, near), (near, bottom)]
        coasting, turning, near_site = (lowest_pass(path, site.terrain, *sorted(s)) for s in spans)
        unlit = lowest_pass(Trajectory((flown.arc(0),), model.ephemeris), site.terrain)
        away = path._within(*sorted((-sign * np.inf, near)))
        impacts = [first_impact(away, site.terrain)]
        if near_site.clearance_km < -_GRAZING_KM:
            impacts.append(
                Impact("moon", near_site.tdb_s, near_site.latitude_deg, near_site.longitude_deg)
            )
        impact = min(filter(None, impacts), key=lambda each: each.tdb_s, default=None)
        return cls(coasting, turning, near_site, unlit, impact)

    @property
    def roomy(self) -> bool:
        return not self.impact and self.turning.clearance_km >= TURN_MARGIN_KM

    def summary(self) -> dict[str, Any]:
        return {
            "min_clearance_km": self.coasting.clearance_km,
            "turn_clearance_km": self.turning.clearance_km,
            "flyby_clearance_km": self.unlit.clearance_km,
        }

    def warnings(self) -> list[str]:
        warnings = []
        if not (self.impact or self.roomy):
            metres = 1e3 * self.turning.clearance_km
            warnings.append(
                f"The turn clears the ground by only {metres:.0f} m, at {self.turning.place}."
            )
        if self.unlit.clearance_km < 0.0:
            warnings.append(
                f"A failed ignition is a crash: the coast is under the ground at {self.unlit.place}."
            )
        return warnings
