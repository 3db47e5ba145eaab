"""Will this object hit, and how is it avoided? After Davis, Zimovan-Spreen, Scheuerle and Howell,
"Debris Avoidance and Phase Change Maneuvers in Near Rectilinear Halo Orbits"."""

from perilune.runs.command import Command

COMMANDS = {
    "screen": Command(
        "List close approaches with their collision probability, and rank objects.",
        "Screening",
        "screen:screen",
        "figures:draw_screening",
        ("closest_km", "collision_probability"),
    ),
    "avoid": Command(
        "Design a debris avoidance maneuver, and cost the recovery.",
        "Debris avoidance",
        "avoid:avoid",
        "figures:draw_avoidance",
        (
            "total_dv_m_s",
            "recovery_dv_m_s",
            "avoidance_dv_m_s",
            "initial_dv_m_s",
            "targeting_failures",
            "lost_trials",
        ),
    ),
}
