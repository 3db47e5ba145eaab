"""Conjunction assessment (`screen`) and collision avoidance maneuvers (`avoid`).

The primary is the user's spacecraft, and the secondary is the other object. The avoidance method follows
Davis, Zimovan-Spreen, Scheuerle and Howell, "Debris Avoidance and Phase Change Maneuvers in Near
Rectilinear Halo Orbits", which this package calls "the paper".
"""

from perilune.runs.command import Command

COMMANDS = {
    "screen": Command(
        help="Find close approaches to the spacecraft, and their probability of collision.",
        title="Conjunction screening",
        study="screen:screen",
        figures="figures:draw_screening",
        headlines=("closest_km", "collision_probability"),
        details="Screens secondary objects (--debris) against the primary, which is your "
        "spacecraft (--from) or else the baseline (the reference trajectory). It also assesses "
        "Conjunction Data Messages (--cdm). For each close approach it reports the time of "
        "closest approach (TCA), the miss distance and the probability of collision. The 2D "
        "probability is checked by Monte Carlo in the full force model. For slow or curved "
        "encounters, the Monte Carlo value is reported instead. Several objects or messages are "
        "ranked by probability.",
        example="perilune screen --from spacecraft.opm --debris object.opm --debris-days 10 "
        "--hard-body-m 50",
        main_settings=("baseline", "nav_km", "nav_cm_s"),
    ),
    "avoid": Command(
        help="Design a collision avoidance maneuver, and find the Δv to recover from it.",
        title="Debris avoidance",
        study="avoid:avoid",
        figures="figures:draw_avoidance",
        headlines=(
            "total_dv_m_s",
            "recovery_dv_m_s",
            "avoidance_dv_m_s",
            "initial_dv_m_s",
            "targeting_failures",
            "lost_trials",
        ),
        details="With --debris, searches for the time and direction of the cheapest maneuver "
        "that keeps that secondary object beyond --miss-km, and writes it as maneuver.opm. "
        "Without --debris, sizes a maneuver for a hypothetical conjunction, in the most-restoring "
        "direction: the one that leaves the smallest deviation from the orbit some revolutions "
        "later. In both cases a Monte Carlo simulation of station-keeping gives the recovery Δv: "
        "the extra cost of returning to the baseline (the reference trajectory), compared with "
        "the same trials without the maneuver.",
        example="perilune avoid --from spacecraft.opm --debris object.opm --miss-km 100 "
        "--max-probability 1e-7",
        main_settings=("baseline",),
    ),
}
ANSWERS = {
    "screen": (
        "The smallest miss distance is {closest_km} km, and the probability of collision is "
        "{collision_probability:3}.",
        "The smallest miss distance is {closest_km} km. The probability of collision is unknown; "
        "the warnings say why.",
    ),
    "avoid": (
        "{maneuver_needed:?}{safe:?}A maneuver of {initial_dv_m_s:3} m/s at {maneuver_epoch} is safe, "
        "with a miss distance of at least {min_miss_km} km.",
        "{maneuver_needed:?}The best maneuver found, {initial_dv_m_s:3} m/s at {maneuver_epoch}, is "
        "not safe; the warnings say why.",
        "{maneuver_needed:?}A maneuver is needed, but none was designed.",
        "{maneuver_needed:-}{safe:?}No maneuver is needed; the minimum range is {least_range_km} km.",
        "{maneuver_needed:-}The minimum range in the screening span is {least_range_km} km, but the "
        "secondary object is still closing at its end, so safety is not established.",
        "The maneuver costs {initial_dv_m_s:3} m/s and the recovery {recovery_dv_m_s:2} m/s, "
        "and {lost_trials} of {trials} trials are lost.",
    ),
}
