"""How the summary keys and table columns of `orbit`, `family` and `baseline` are shown."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

_ROTATING_STATE = "nondimensional, rotating"

LABELS: dict[str, Label | str] = COMMON_LABELS | {
    # orbit and family
    "family": Label("Family", values={"corrected": "user-supplied"}),
    "mu": "Mass ratio μ",
    "state": Label("Initial state", unit=_ROTATING_STATE, decimals=12),
    "state_moved": Label("Largest correction to the state", unit="nondimensional", digits=2),
    "period_moved": Label("Correction to the period", unit="nondimensional", digits=2),
    "period": Label("Period", unit="nondimensional"),
    "family: period": Label("Period", unit="nondimensional", digits=6),
    "jacobi": "Jacobi constant",
    "family: jacobi": Label("Jacobi constant", digits=6),
    "stability_index": Label("Stability index", unit="1 is stable"),
    "eigenvalues": "Monodromy eigenvalues",
    "clears_surface": "Stays above the Moon's surface",
    "point": "Requested point",
    "point.ta_deg": "True anomaly",
    "point.ea_deg": "Eccentric anomaly",
    "point.hours": Label("Time past perilune", unit="h"),
    "point.state": Label("State", unit=_ROTATING_STATE, decimals=12),
    "members": "Orbits computed",
    "member": "Orbit number",
    "ends_where": Label(
        "The family ends because",
        values={
            "it comes back to its start": "it closes on itself",
            "it falls into the x-y plane": "it joins a planar family",
            "the corrector stalls": "the differential corrector no longer converges",
        },
    ),
    "stable_intervals": Label("Linearly stable intervals", absent="no orbit is linearly stable"),
    "stable": Label("Linearly stable", unit=""),
    "time": Label("Time", unit="nondimensional"),
    "arc": "Trajectory number",
    **{axis: Label(axis, unit="nondimensional") for axis in ("x", "y", "z", "vx", "vy", "vz")},
    # baseline
    "closest_to_moon_km": "Least distance from the Moon's centre",
    "max_gap_m": Label("Largest position jump between arcs", decimals=2),
    "max_gap_mm_s": Label("Largest velocity jump between arcs", decimals=3),
    "earth_shadow_clearance_km": Label(
        "Least clearance of the Earth's penumbra", absent="no pass within 100,000 km"
    ),
}
