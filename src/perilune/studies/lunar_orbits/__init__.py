"""Orbits about the Moon: lifetime, frozen orbits, station-keeping, and coverage of surface sites."""

from perilune.runs.command import Command

COMMANDS = {
    "lifetime": Command(
        help="Find a lunar orbit's lifetime, a nearby frozen orbit, or its station-keeping cost.",
        title="Orbit lifetime",
        study="lifetime:lifetime",
        figures="figures:draw_lifetime",
        headlines=("lifetime_days", "lowest_altitude_km", "upkeep.annual_dv_m_s"),
        details=(
            "Propagates an orbit about the Moon, with no maneuvers, until it hits the terrain, escapes, "
            "or reaches the end of --days. A second propagation with a lower degree of lunar gravity "
            "checks that the degree is high enough. The command reports the lifetime and the history "
            "of the altitudes and elements. Give the orbit as osculating elements, referred to the "
            "Moon's equator, or as a file. Altitudes are above the sphere of 1737.4 km."
        ),
        example="perilune lifetime --altitude-km 100 --inclination-deg 11 --days 90 --out low",
        main_settings=("degree",),
    ),
    "coverage": Command(
        help="Find when spacecraft are visible from sites on the Moon, and from the Earth.",
        title="Coverage",
        study="coverage:coverage",
        figures="figures:draw_coverage",
        headlines=("coverage_fraction", "longest_gap_h", "earth_fraction"),
        details=(
            "Finds the passes of one or more spacecraft above each site's elevation mask and local "
            "terrain, and the times at which the Moon hides them from the Earth. It reports the "
            "fraction of the time for which each site is covered, its longest gap, and how often a "
            "spacecraft can relay between the site and the Earth. It also maps the coverage of the "
            "whole Moon. Without --from, the spacecraft follows the baseline (the reference "
            "trajectory), which is by default the Gateway's Near Rectilinear Halo Orbit."
        ),
        example="perilune coverage --lat -90,-45 --lon 0,130 --out visibility",
        main_settings=("baseline", "terrain", "terrain_file"),
    ),
}
# For each command, templates of the sentence that opens its summary. The first that can be filled is
# used.
ANSWERS = {
    "lifetime": (
        "Without station-keeping, the orbit ends in an {fate} after {lifetime_days} days.",
        "Without station-keeping, the orbit lasts the whole {flown_days} days, at altitudes from "
        "{lowest_altitude_km} to {highest_altitude_km} km.",
    ),
    "coverage": (
        "The worst site is covered for {coverage_fraction:%} of the time, and the longest gap at any "
        "site is {longest_gap_h:3} hours.",
    ),
}
