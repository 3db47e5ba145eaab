"""Low-thrust capture into a lunar orbit, for a spacecraft that arrives through the Earth-Moon L2 neck.

The neck is the opening of the zero-velocity surface at L2. The method and the defaults follow Folta,
Bosanac, Cox and Howell, "The Lunar IceCube Mission Challenge", who call that neck the "L2 gateway".
It has nothing to do with the Gateway station.

This file declares the `capture` commands. `ANSWERS` holds the templates of the sentence that states each
command's result.
"""

from perilune.runs.command import Command

GROUPS = {"capture": "Design a low-thrust capture into lunar orbit, arriving through L2."}
COMMANDS = {
    "capture map": Command(
        help="Map the arrival states near L2 from which low thrust reaches a lunar science orbit.",
        title="Map of capture trajectories",
        study="map:capture_map",
        figures="figures:draw_map",
        headlines=("crossings", "flight_days", "jacobi"),
        details="Propagates a grid of spirals backwards from the science orbit, with the thrust "
        "against the velocity and point-mass gravity. Each apse at which the Jacobi constant is "
        "below that of L2 is tried as the ignition point, by coasting backwards from that apse. If "
        "the coast crosses a Poincaré section just outside L2, the state at the crossing is an "
        "arrival that leads to capture. The table 'crossings' gives each arrival's epoch, state, "
        "mass and flight time.",
        example="perilune capture map --epochs 3 --out map",
    ),
    "capture spiral": Command(
        help="Propagate one low-thrust spiral backwards from a lunar science orbit.",
        title="Backward spiral",
        study="spiral:capture_spiral",
        figures="figures:draw_spiral",
        headlines=("flight_days", "propellant_kg", "crossings", "start.semi_major_axis_km"),
        details="Propagates backwards from one point of the science orbit, with the thrust against "
        "the velocity and point-mass gravity, until --days have passed, the spiral meets the Moon, "
        "or the spiral has used all of --propellant-kg. Reports the history of the orbital elements, and "
        "the arrival states near L2 that 'perilune capture map' would list for this spiral.",
        example="perilune capture spiral --node-deg 180 --ta 40 --days 120 --out spiral",
    ),
    "capture match": Command(
        help="Estimate whether low thrust can capture a given arrival into a lunar science orbit.",
        title="Capture feasibility",
        study="match:capture_match",
        figures="figures:draw_match",
        headlines=("capture_fraction", "join_gap_m_s", "nearest.score"),
        details="Searches for steering that brings the arrival near a spiral which ends in the "
        "science orbit. The command then rates a capture as likely, doubtful or unlikely, by the "
        "velocity mismatch that remains. The ratings were calibrated on a set of test arrivals. "
        "Only 'perilune capture correct' proves a capture. The command also lists the arrival "
        "states of 'perilune capture map' that are nearest to yours.",
        example="perilune capture match --arrival arrival.opm --map map --reaim-days 10",
    ),
    "capture correct": Command(
        help="Design the thrust schedule that takes an arrival into a lunar science orbit.",
        title="Corrected capture",
        study="correct:capture_correct",
        figures="figures:draw_capture",
        headlines=("propellant_kg", "velocity_change_m_s", "share_corrected"),
        details="Finds an initial guess by a beam search over thrust directions, corrects it by "
        "multiple shooting, and then reduces the propellant. Without an arrival, it instead shifts "
        "a trajectory of the capture map in time by --shift-days, and corrects that. Reports the "
        "propellant and the final orbit, and writes the schedule, the initial state and the "
        "trajectory. Gravity is that of point masses, unless --degree or the force model recorded in "
        "the --arrival file adds lunar harmonics.",
        example="perilune capture correct --arrival arrival.opm --reaim-days 10 --degree 8 "
        "--out plan",
    ),
    "capture fly": Command(
        help="Propagate a capture's thrust schedule, both on time and with a late ignition.",
        title="Propagated capture",
        study="fly:capture_fly",
        figures="figures:draw_capture",
        headlines=("propellant_kg", "late.semi_major_axis_km", "late.inclination_deg"),
        details="Propagates an arrival under a thrust schedule, open loop, and checks whether it "
        "ends in the science orbit. A second propagation tests a late ignition: it omits the thrust "
        "of the first days (--late-days), and keeps the later burns unchanged. Without --arrival and "
        "--schedule, it propagates one of the trajectories that 'perilune capture map' finds.",
        example="perilune capture fly --arrival plan/arrival.opm --schedule plan/schedule.csv "
        "--degree 8",
        main_settings=("degree",),
    ),
}
ANSWERS = {
    "capture map": (
        "{spirals} spirals give {crossings} arrival states near L2, which reach the science orbit "
        "in {flight_days[min]} to {flight_days[max]} days.",
    ),
    "capture spiral": (
        "Propagated back {flight_days} days from the science orbit, the spiral uses "
        "{propellant_kg} kg of propellant.",
    ),
    "capture match": (
        "A capture is {outlook}: {capture_fraction:%} of similar test arrivals were captured.",
        "A capture is {outlook}, since it needs about {propellant_kg} kg of propellant.",
    ),
    "capture correct": (
        "{in_science_orbit:?}The spacecraft reaches the science orbit in {flight_days} days, on "
        "{propellant_kg} kg of propellant.",
    ),
    "capture fly": (
        "{in_science_orbit:?}The schedule reaches the science orbit in {flight_days} days, on "
        "{propellant_kg} kg of propellant.",
        "The schedule does not reach the science orbit.",
    ),
}
