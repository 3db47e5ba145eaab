"""Disposal of a spacecraft from a libration-point orbit into heliocentric space.

The method is that of Boudad, Davis and Howell, "Disposal Trajectories from Near Rectilinear Halo
Orbits": one small burn starts a departure along the orbit's unstable manifold, and the Sun's tide then
decides whether the spacecraft escapes.

This file declares the `dispose` commands. `ANSWERS` holds the templates of the sentence that states each
command's result.
"""

from perilune.runs.command import Command

GROUPS = {"dispose": "Dispose of a spacecraft by sending it into heliocentric space."}
COMMANDS = {
    "dispose check": Command(
        help="Estimate the probability that one disposal burn leads to an escape.",
        title="Disposal",
        study="check:dispose_check",
        figures="figures:draw_check",
        headlines=("days_to_depart", "escape_fraction"),
        details="This is a Monte Carlo simulation. Each trial does station-keeping along the baseline "
        "(the reference trajectory), makes the burn with navigation and execution errors, and coasts "
        "for --days. A trial escapes if it goes beyond 1.5 million km from the Earth-Moon "
        "barycentre, stays there, and never comes nearer the Earth than Earth-Moon L1 (326,400 km). "
        "The command reports the fate of each trial, the fraction that escapes, and the times to "
        "depart the orbit and to escape.",
        example="perilune dispose check --dv 15 --rev 7 --trials 500 --nav-km 10 --nav-cm-s 10",
        main_settings=("nav_km", "nav_cm_s", "baseline", "earth_j2"),
    ),
    "dispose map": Command(
        help="Map which disposal burns escape, by the burn's epoch and Δv.",
        title="Disposal map",
        study="map:dispose_map",
        figures="figures:draw_map",
        headlines=("escape_fraction", "days_to_depart"),
        details="The command applies an error-free burn of each Δv at each of a series of perilunes of "
        "the baseline (the reference trajectory), and propagates it for --days. A burn escapes if the "
        "spacecraft goes beyond 1.5 million km from the Earth-Moon barycentre, stays there, and "
        "never comes nearer the Earth than Earth-Moon L1 (326,400 km). The command reports the fate "
        "of each burn, and lists the perilunes at which a slightly smaller or larger burn escapes "
        "too.",
        example="perilune dispose map --dv 1,15 --revs 63",
        main_settings=("baseline", "earth_j2"),
    ),
    "dispose plan": Command(
        help="Find the smallest disposal burn in a window that escapes with a required probability.",
        title="Disposal plan",
        study="plan:dispose_plan",
        figures="figures:draw_plan",
        headlines=("dv_m_s", "escape_fraction"),
        details="At each perilune in the window, the command simulates burns of increasing Δv with "
        "navigation and execution errors. It accepts a burn if the whole 95% confidence interval of "
        "its probability of escape lies above --confidence, in two independent Monte Carlo samples. It "
        "ranks the accepted burns by Δv, and writes the smallest as OPM, OEM and OCM files. The trials "
        "start on the baseline (the reference trajectory), or from your own state with --from.",
        example="perilune dispose plan --after 2026-06-01 --window-days 30 --confidence 0.99",
        main_settings=("nav_km", "nav_cm_s", "baseline"),
    ),
}
ANSWERS = {
    "dispose check": (
        "{escape_fraction:%} of {trials} trials escape after the burn at {burn_epoch}.",
    ),
    "dispose map": ("{escape_fraction:%} of {burns} error-free burns lead to an escape.",),
    "dispose plan": (
        "Burn {dv_m_s} m/s at {burn_epoch}: {escape_fraction:%} of {trials} trials then escape.",
    ),
}
