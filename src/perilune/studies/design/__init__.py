"""Declares the orbit design commands: `orbit`, `family` and `baseline`.

The first two find periodic orbits of the circular restricted three-body problem. The third converges one
in the ephemeris model, to give a long reference trajectory without maneuvers: a *baseline*.
"""

from perilune.runs.command import Command

COMMANDS = {
    "orbit": Command(
        help="Find one periodic orbit of the circular restricted three-body problem.",
        title="Periodic orbit",
        study="periodic:run_orbit",
        figures="figures:draw_orbit",
        headlines=("period_days", "jacobi", "stability_index", "perilune_radius_km"),
        details=(
            "Traces a family by pseudo-arclength continuation, and solves for the member that has "
            "the given period, Jacobi constant, perilune radius or resonance. With --state it "
            "corrects your own approximate orbit by multiple shooting instead. It reports the "
            "initial state, period, perilune and apolune radii, and stability. States are "
            "nondimensional, in the barycentric rotating frame. The default is the Gateway's "
            "orbit, the 9:2 southern L2 near-rectilinear halo orbit (NRHO)."
        ),
        example="perilune orbit --family lyapunov --point L1 --jacobi 3.1 --manifolds",
        main_settings=(
            *("family", "point", "branch", "ratio"),
            *("period", "period_days", "jacobi", "perilune_km"),
        ),
    ),
    "family": Command(
        help="Trace a family of periodic orbits, and find where it is stable.",
        title="Family of periodic orbits",
        study="periodic:run_family",
        figures="figures:draw_family",
        headlines=("members",),
        details=(
            "Traces a family of the circular restricted three-body problem by pseudo-arclength "
            "continuation, from a small first orbit or a bifurcation to the family's end. It "
            "reports the ranges of period, Jacobi constant, perilune radius and stability index, "
            "and the intervals in which the orbits are linearly stable. The table of members holds "
            "each orbit's nondimensional initial state, in the barycentric rotating frame."
        ),
        example="perilune family --family halo --point L1 --branch north",
        main_settings=("family", "point", "branch", "ratio"),
    ),
    "baseline": Command(
        help="Design a long ballistic reference trajectory in the ephemeris model.",
        title="Baseline",
        study="baseline:run_baseline",
        figures=".common.figures.trajectory:draw",
        headlines=(
            "perilune_radius_km",
            "period_days",
            "earth_eclipses",
            "longest_moon_eclipse_min",
        ),
        details=(
            "Stacks revolutions of a periodic orbit of the three-body problem, and joins them by "
            "multiple shooting into one trajectory without maneuvers: the baseline. A "
            "near-rectilinear halo orbit (NRHO) that is selected by --resonance is also phased to "
            "avoid the Earth's shadow. The command reports the perilune radii, periods and "
            "eclipses. It writes baseline.json, which other commands take as --baseline, and the "
            "same trajectory as OEM, SPK and CSV files."
        ),
        example="perilune baseline --resonance 9:2 --epoch 2028-01-01 --years 2 --out nrho",
        main_settings=(
            *("family", "point", "branch", "ratio"),
            *("period", "period_days", "jacobi", "perilune_km", "resonance", "member"),
            *("degree", "cr_area_mass"),
        ),
    ),
}
# For each command, templates of the sentence that opens its summary. The first that can be filled is
# used.
ANSWERS = {
    "orbit": (
        "This {family} orbit has a period of {period_days} days, a perilune radius of "
        "{perilune_radius_km} km and a stability index of {stability_index}.",
    ),
    "family": (
        "The {family} orbits have periods of {period_days[min]} to {period_days[max]} days. "
        "The family ends because {ends_where}.",
    ),
    "baseline": (
        "The reference trajectory ({orbit}) completes {revolutions} revolutions without a maneuver, "
        "with {earth_eclipses} eclipse(s) by the Earth and {moon_eclipses} by the Moon.",
    ),
}
