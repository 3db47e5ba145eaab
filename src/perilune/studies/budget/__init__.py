"""The Δv and propellant budget of a whole mission, from launch to disposal or Earth entry."""

from perilune.runs.command import Command

COMMANDS = {
    "budget": Command(
        help="Estimate the Δv and propellant of a whole mission, by Monte Carlo simulation.",
        title="Δv budget",
        study="budget:budget",
        figures="figures:draw",
        headlines=("total_dv_m_s.p99", "propellant_kg.p99", "failed_fraction"),
        details=(
            "A mission is a sequence of phases, such as a transfer from the Earth, station-keeping and "
            "disposal. The command designs each phase, and then simulates every trial through all of "
            "them in closed loop, with injection, navigation and burn execution errors. The transfers "
            "include trajectory correction maneuvers (TCMs). It reports the planned (deterministic) Δv, "
            "the 99th percentiles of the Δv and the propellant, for each phase and for the whole "
            "mission, and the trials that fail. To give a phase its own settings, use a --study file "
            "with a [[phases]] table for each phase."
        ),
        example=(
            'perilune budget --phases "maintain,avoid,transfer home" --start 2028-01-01 '
            "--mass-kg 25000 --isp-s 315"
        ),
        main_settings=("baseline", "navigation", "nav_km", "nav_cm_s", "controller"),
    ),
}
ANSWERS = {
    "budget": (
        "The mission needs {total_dv_m_s[p99]} m/s of Δv and {propellant_kg[p99]} kg of propellant at "
        "the 99th percentile, and {failed_fraction:%} of {trials} trials fail.",
    ),
}
