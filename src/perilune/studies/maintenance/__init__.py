"""What does it cost to keep the orbit, or to change its phase? After Davis, Zimovan-Spreen, Scheuerle
and Howell, "Debris Avoidance and Phase Change Maneuvers in Near Rectilinear Halo Orbits"."""

from perilune.runs.command import Command

COMMANDS = {
    "maintain": Command(
        "Estimate the cost of keeping the orbit, by Monte Carlo.",
        "Orbit maintenance",
        "maintain:maintain",
        ".common.figures.flight:draw",
        ("total_dv_m_s", "max_burn_m_s", "max_phase_error_h", "lost_trials"),
    ),
    "burn": Command(
        "Plan the next maintenance burn from a navigation state.",
        "Maintenance burn",
        "burn:burn",
        ".common.figures.trajectory:draw",
        ("dv_m_s",),
    ),
    "rephase": Command(
        "Shift the orbit's phase, hold it and return.",
        "Phase change",
        "rephase:rephase",
        ".common.figures.flight:draw",
        ("total_dv_m_s", "achieved_shift_h", "max_burn_m_s", "lost_trials"),
    ),
}
