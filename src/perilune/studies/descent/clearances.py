"""The terrain clearance of a landing or an ascent: coasting, under power, and after a missed burn.

The powered part is a gravity turn, between the surface and a coast from or to the NRHO.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.orbits.clearance import TerrainClearance, lowest_pass
from perilune.orbits.conics import Conics
from perilune.orbits.impact import Impact, first_impact
from perilune.propagation.batch import propagate_batch
from perilune.propagation.roots import refine_zeros
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.ground import ground_distance_km
from perilune.studies.descent.ground import LandingSite

# Within this ground distance of the site a gravity turn is necessarily low, so it needs no margin.
NEAR_SITE_KM = 5.0
# Farther from the site, a gravity turn should clear the terrain by this much.
TURN_MARGIN_KM = 0.5

# A turn that ends on sloping terrain may dip this far below it, and that is not counted as an impact.
_GRAZING_KM = 0.005
# Spherical harmonics diverge deep inside the Moon, so a coast with a lower perilune omits them.
_MIN_HARMONICS_ALTITUDE_KM = -30.0


@dataclass(frozen=True)
class Clearances:
    """The lowest point above the terrain of each part of a trajectory."""

    sign: int  # 1 for a landing, and -1 for an ascent
    coasting: TerrainClearance
    powered: TerrainClearance  # in the gravity turn, beyond `NEAR_SITE_KM` of the site
    # This is on the coast that follows if the landing burn, or an ascent's circularisation, is missed.
    missed_burn: TerrainClearance
    impact: Impact | None  # the first one on the nominal trajectory

    @classmethod
    def of(
        cls, path: Trajectory, site: LandingSite, model: EphemerisModel, sign: int, coast_s: float
    ) -> "Clearances":
        """The clearances of a landing, whose last segment is the turn, or an ascent, whose first is.

        `sign` is 1 for a landing and -1 for an ascent. For a missed burn, the state at the turn's upper
        end is propagated for `coast_s` with no burn.
        """
        turn = path.segments[-1 if sign > 0 else 0]
        top_tdb_s, surface_tdb_s = turn.knots[[0, -1]][::sign]
        nrho_end = -sign * np.inf

        def beyond_site_km(times: Floats) -> Floats:
            return (
                ground_distance_km(path.states(times, frame="moon-me"), site.position_km)
                - NEAR_SITE_KM
            )

        def lowest_between(*epochs: float) -> TerrainClearance:
            return lowest_pass(path, site.terrain, *sorted(epochs))

        crossing = refine_zeros(beyond_site_km, np.array([top_tdb_s]), np.array([surface_tdb_s]))
        near_tdb_s = np.nan_to_num(crossing, nan=top_tdb_s)[0]

        top_state = path.states(top_tdb_s)
        if Conics.of(top_state[None]).perilune_altitude_km[0] < _MIN_HARMONICS_ALTITUDE_KM:
            model = replace(model, degree=0)
        coast = propagate_batch(
            model, top_state, coast_s, start_times=top_tdb_s, dense=True, impacts=False
        )

        impacts = [first_impact(path._within(*sorted((nrho_end, near_tdb_s))), site.terrain)]
        near_site = lowest_between(near_tdb_s, surface_tdb_s)
        if near_site.clearance_km < -_GRAZING_KM:
            impacts.append(
                Impact("moon", near_site.tdb_s, near_site.latitude_deg, near_site.longitude_deg)
            )
        return cls(
            sign=sign,
            coasting=lowest_between(nrho_end, top_tdb_s),
            powered=lowest_between(top_tdb_s, near_tdb_s),
            missed_burn=lowest_pass(Trajectory((coast.arc(0),), model.ephemeris), site.terrain),
            impact=min(filter(None, impacts), key=lambda impact: impact.tdb_s, default=None),
        )

    @property
    def has_margin(self) -> bool:
        """Whether there is no impact, and the gravity turn clears the terrain by its margin."""
        return not self.impact and self.powered.clearance_km >= TURN_MARGIN_KM

    def summary(self) -> dict[str, Any]:
        return {
            "min_clearance_km": self.coasting.clearance_km,
            "turn_clearance_km": self.powered.clearance_km,
            "flyby_clearance_km": self.missed_burn.clearance_km,
        }

    def warnings(self) -> list[str]:
        phase = "descent" if self.sign > 0 else "ascent"
        burn = "landing" if self.sign > 0 else "circularisation"
        warnings = []
        if not (self.impact or self.has_margin):
            warnings.append(
                f"The powered {phase} clears the terrain by only "
                f"{1e3 * self.powered.clearance_km:.0f} m, at {self.powered.coordinates_text}."
            )
        if self.missed_burn.clearance_km < 0.0:
            warnings.append(
                f"If the engine fails to ignite for the {burn} burn, the lander crashes: its coast "
                f"passes below the terrain at {self.missed_burn.coordinates_text}."
            )
        return warnings
