"""Station-keeping and phase changes: what they cost, and the next burn of a real spacecraft.

The methods follow Davis, Zimovan-Spreen, Scheuerle and Howell, "Debris Avoidance and Phase Change
Maneuvers in Near Rectilinear Halo Orbits", which calls station-keeping "orbit maintenance".
"""

from perilune.runs.command import Command

COMMANDS = {
    "maintain": Command(
        help="Estimate the station-keeping Δv of an orbit by Monte Carlo simulation.",
        title="Station-keeping",
        study="maintain:maintain",
        figures=".common.figures.station_keeping:draw",
        headlines=("total_dv_m_s", "max_burn_m_s", "max_phase_error_h", "lost_trials"),
        details="Each trial follows a baseline (a reference trajectory) in the ephemeris model, "
        "with random errors in navigation, burn execution, solar radiation pressure and wheel "
        "desaturation. A controller plans each station-keeping (orbit maintenance) burn from the "
        "estimated state. The defaults are the Gateway's 9:2 near rectilinear halo orbit (NRHO) and "
        "its published x-axis crossing control. The command reports the distribution of the total "
        "Δv, the largest errors at perilune, and the trials that are lost by impact or by leaving "
        "the orbit.",
        example="perilune maintain --trials 100 --revs 112 --controller predictive",
        main_settings=(
            "baseline",
            "family",
            "period_days",
            "resonance",
            "controller",
            "burn_anomaly_deg",
            "min_burn_cm_s",
            "horizon_perilunes",
            "navigation",
            "nav_km",
            "nav_cm_s",
            "burn_error_pct",
            "desaturation_cm_s",
            "missed_pct",
            "crewed_revs",
        ),
    ),
    "burn": Command(
        help="Plan the next station-keeping burn from a navigation state.",
        title="Station-keeping burn",
        study="burn:burn",
        figures=".common.figures.trajectory:draw",
        headlines=("dv_m_s",),
        details="The state is propagated to the next burn opportunity, where the controller of "
        "'perilune maintain' plans one impulsive burn that targets the baseline (the reference "
        "trajectory). The command reports the burn, and the errors at the targeted perilune with "
        "and without it. It writes the state and the burn to maneuver.opm, a CCSDS Orbit Parameter "
        "Message (OPM).",
        example="perilune burn --from fix.opm --baseline baseline.json --out next-burn",
        main_settings=(
            "baseline",
            "controller",
            "burn_anomaly_deg",
            "min_burn_cm_s",
            "horizon_perilunes",
            "cr_area_mass",
        ),
    ),
    "rephase": Command(
        help="Estimate the Δv to pass perilune earlier or later, and then to return to the baseline.",
        title="Phase change",
        study="rephase:rephase",
        figures=".common.figures.station_keeping:draw",
        headlines=("total_dv_m_s", "achieved_shift_h", "max_burn_m_s", "lost_trials"),
        details="No dedicated maneuver is made. Instead, the station-keeping controller is given "
        "shifted perilune times to target. Their offset from the baseline (the reference "
        "trajectory) grows in equal steps, stays constant for some revolutions, and returns to "
        "zero. This runs in the Monte Carlo simulation of 'perilune maintain'. The command "
        "reports the total Δv including routine station-keeping, the shift achieved, and the "
        "eclipses by the Earth that the trials meet.",
        example="perilune rephase --shift-hours 10 --over-revs 10 --hold-revs 20 --trials 100",
        main_settings=("baseline", "controller", "navigation", "nav_km", "nav_cm_s"),
    ),
}
ANSWERS = {
    "maintain": (
        "The mean cost is {annual_dv_m_s:3} m/s a year, and {lost_trials} of "
        "{trials} trials are lost.",
    ),
    "burn": (
        "{burn_needed:?}Burn {dv_m_s} m/s at {burn_epoch}.",
        "{burn_needed:-}No burn is needed at {burn_epoch}.",
    ),
    "rephase": (
        "The perilune times shift by {achieved_shift_h:3} h, for a mean of {total_dv_m_s[mean]:3} "
        "m/s including all station-keeping, and {lost_trials} of {trials} trials are lost.",
        "{lost_trials} of {trials} trials are lost.",
    ),
}
