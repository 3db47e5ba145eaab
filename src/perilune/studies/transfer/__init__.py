"""Transfers from the Earth, back to it, and between two trajectories, found without an initial guess."""

from perilune.runs.command import Command

GROUPS = {"transfer": "Find a transfer from the Earth, an Earth return, or a rendezvous."}
COMMANDS = {
    "transfer out": Command(
        help="Find the cheapest transfer from an Earth parking orbit to the baseline.",
        title="Transfer from the Earth",
        study="earth:transfer_out",
        figures="figures:draw",
        headlines=("total_dv_m_s", "injection_dv_m_s", "flight_days"),
        details=(
            "The baseline is the reference trajectory of the destination orbit, by default the "
            "Gateway's NRHO. The command searches the arrival window for initial guesses, and "
            "optimises them by multiple shooting with impulsive burns. It minimises the Δv after "
            "the translunar injection (TLI), with the launch time and the parking orbit's "
            "ascending node free. It reports the TLI, the burns, the eclipses, and the least Δv "
            "for each revolution of the orbit within the window. It also exports the trajectory."
        ),
        example="perilune transfer out --arrive 2027-03-01 --window-days 7",
        main_settings=("baseline", "degree"),
    ),
    "transfer home": Command(
        help="Find the cheapest Earth return from the baseline to atmospheric entry.",
        title="Transfer to the Earth",
        study="earth:transfer_home",
        figures="figures:draw",
        headlines=("total_dv_m_s", "flight_days", "entry_speed_km_s"),
        details=(
            "The baseline is the reference trajectory of the departure orbit, by default the "
            "Gateway's NRHO. The command searches the departure window for initial guesses, and "
            "optimises them by multiple shooting with impulsive burns. The altitude and the "
            "flight path angle of the entry are constrained, and its location and heading are "
            "free. It reports the burns, the entry conditions, the eclipses, and the least Δv for "
            "each revolution of the orbit within the window. It also exports the trajectory."
        ),
        example="perilune transfer home --depart 2027-04-01 --window-days 7",
        main_settings=("baseline", "degree"),
    ),
    "transfer between": Command(
        help="Find the cheapest rendezvous with a trajectory or the baseline.",
        title="Rendezvous",
        study="between:transfer_between",
        figures="figures:draw",
        headlines=("total_dv_m_s", "flight_days", "min_missed_burn_range_km"),
        details=(
            "The vehicle matches the target's position and velocity with up to three impulses, "
            "whose epochs are free within the time limit. Without --to, the target is the "
            "baseline, which by default is the reference trajectory of the Gateway's NRHO. The "
            "command searches for initial guesses and optimises them by multiple shooting. It "
            "reports the burns, and the closest approach to the target if each burn is missed "
            "(passive safety), and exports the trajectory."
        ),
        example=(
            "perilune transfer between --from vehicle.opm --to gateway.oem --max-days 10 "
            "--stand-off-km 5"
        ),
        main_settings=("baseline", "body", "degree"),
    ),
}
ANSWERS = {
    "transfer out": (
        "The cheapest transfer costs {total_dv_m_s} m/s after a translunar injection of "
        "{injection_dv_m_s} m/s, and arrives at {arrival_epoch} after {flight_days} days.",
    ),
    "transfer home": (
        "The cheapest return costs {total_dv_m_s} m/s, departs at {departure_epoch} and takes "
        "{flight_days} days.",
    ),
    "transfer between": (
        "The cheapest rendezvous costs {total_dv_m_s} m/s and takes {flight_days} days.",
    ),
}
