"""Transfers between an NRHO and a lunar landing site or a low lunar orbit, in both directions.

The survey and the direct landing follow Trofimov, Shirobokov, Tselousova and Ovchinnikov, "Transfers
from near-rectilinear halo orbits to low-perilune orbits and the Moon's surface".
"""

from perilune.runs.command import Command

GROUPS = {"descend": "Transfer from an NRHO to a landing site or a low lunar orbit."}
COMMANDS = {
    "descend survey": Command(
        help="Map the landing sites and low orbits that one burn from an NRHO can reach.",
        title="Descent survey",
        study="survey:descend_survey",
        figures="figures:draw_survey",
        headlines=("approach_fraction", "landings", "stable_orbits"),
        details=(
            "Propagates a grid of departure burns from one revolution of a near-rectilinear halo "
            "orbit (NRHO), and keeps the trajectories that approach the Moon. Such a trajectory "
            "counts as a landing if an analytic gravity turn, with the thrust opposite the "
            "velocity, brings the lander to rest on a spherical Moon. For each of the others, the "
            "command finds the smallest burn at perilune that gives a stable orbit: one whose "
            "perilune altitude stays within 10%, and inclination within 0.1°, for three "
            "revolutions. Reports each site or orbit with its Δv."
        ),
        example="perilune descend survey --points 25 --branch north",
        main_settings=("resonance", "branch", "baseline"),
    ),
    "descend site": Command(
        help="Find the landing of least Δv from an NRHO to a given site.",
        title="Landing",
        study="site:descend_site",
        figures="figures:draw_transfer",
        headlines=("total_dv_m_s", "departure_dv_m_s", "flight_days"),
        details=(
            "Optimises the epochs and impulsive burns from a near-rectilinear halo orbit (NRHO) to "
            "the site, either directly or through a circular parking orbit. The powered descent is "
            "a gravity turn, with constant thrust opposite the velocity, propagated to touchdown "
            "over the lunar terrain. Reports the Δv, the propellant, the clearance above the "
            "terrain, and the elevations of the Sun and the Earth at touchdown."
        ),
        example="perilune descend site --lat -89.5 --lon 130 --via low-orbit --max-days 0.5",
        main_settings=("baseline", "degree", "terrain_file"),
    ),
    "descend orbit": Command(
        help="Find the transfer of least Δv from an NRHO to a low lunar orbit.",
        title="Transfer to a low lunar orbit",
        study="orbit:descend_orbit",
        figures="figures:draw_transfer",
        headlines=("total_dv_m_s", "departure_dv_m_s", "flight_days"),
        details=(
            "Minimises the sum of two impulsive burns: the departure from a near-rectilinear halo "
            "orbit (NRHO), and the insertion at perilune into an orbit of the given altitude and "
            "inclination. Reports both burns, the clearance above the terrain, and the lifetime of "
            "the final orbit without station-keeping."
        ),
        example="perilune descend orbit --altitude-km 100 --inclination-deg 90",
        main_settings=("baseline", "degree"),
    ),
    "ascend": Command(
        help="Find the return of least Δv from a lunar site to the Gateway.",
        title="Ascent",
        study="ascend:ascend",
        figures="figures:draw_transfer",
        headlines=("total_dv_m_s", "transfer_dv_m_s", "flight_days"),
        details=(
            "The lander lifts off at the end of its surface stay, climbs on a gravity turn with "
            "constant thrust, enters a circular parking orbit, and transfers to a rendezvous with "
            "the Gateway in its near-rectilinear halo orbit (NRHO). The launch azimuth and the "
            "impulsive burns are optimised. Reports the Δv, the propellant and the clearance "
            "above the terrain. A table gives the Δv of the return, and of an abort (a return "
            "within --abort-days), after surface stays of other lengths."
        ),
        example="perilune ascend --lat -89.5 --lon 130 --landed 2028-01-07 --stay-days 6.5",
        main_settings=("baseline", "degree", "terrain_file"),
    ),
}
ANSWERS = {
    "descend survey": (
        "Of {departures} departure burns, {landings} lead to a direct landing and {stable_orbits} "
        "to a stable lunar orbit.",
    ),
    "descend site": (
        "The landing costs {total_dv_m_s} m/s, and touches down at {touchdown_epoch} after "
        "{flight_days} days.",
    ),
    "descend orbit": (
        "The orbit costs {total_dv_m_s} m/s to reach, and lasts about {lifetime_days} days without "
        "station-keeping.",
        "The orbit costs {total_dv_m_s} m/s to reach, in {flight_days} days.",
    ),
    "ascend": (
        "The return costs {total_dv_m_s} m/s, and arrives {flight_days} days after lift-off.",
    ),
}
