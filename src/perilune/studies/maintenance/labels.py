"""The display labels of the summary keys and table columns of `maintain`, `burn` and `rephase`.

A key such as "burn: perilune_delay_h" applies only to the study before the colon.
"""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

_NOT_REACHED = "the perilune is not reached"

LABELS: dict[str, Label | str] = COMMON_LABELS | {
    "total_dv_m_s": "Total Δv per trial",
    "cumulative_dv_m_s": "Δv so far",
    "converged": "Targeting met its tolerances",
    "horizon_perilunes": Label("Targeting horizon used", unit="perilunes"),
    "perilune_delay_h": "Perilune delay from the baseline",
    # burn
    "controller": COMMON_LABELS["upkeep.controller"],
    "burn_needed": Label(absent="unknown, since targeting did not converge"),
    "ta_deg": Label("Anomaly at the burn", unit="deg from perilune"),
    "dv_m_s": Label("Δv magnitude"),
    "dv_j2000_m_s": "Δv in J2000",
    "dv_rotating_vnb_m_s": "Δv in Moon-centred rotating VNB",
    "next_perilune": "Number of the next perilune on the baseline",
    "burn: perilune_delay_h": Label(
        "Delay of the next perilune without the burn", digits=3, decimals=4
    ),
    "planned_shift_h": Label("Planned phase shift at the next perilune", decimals=4),
    "damped": "Also targets the y position, for damping",
    "target_perilune": "Number of the targeted perilune",
    "predicted_miss": Label("Errors at the targeted perilune, with the burn", absent=_NOT_REACHED),
    "miss_without_burn": Label(
        "Errors at the targeted perilune, without the burn", absent=_NOT_REACHED
    ),
    "vx_m_s": Label("Rotating-frame x velocity", digits=3, decimals=4),
    "delay_min": Label("Delay", digits=3, decimals=3),
    "predicted_miss.y_km": Label("Rotating-frame y", digits=3, decimals=3),
    "miss_without_burn.y_km": Label("Rotating-frame y", digits=3, decimals=3),
    # rephase
    "start_rev": "Revolutions before the shift begins",
    "achieved_shift_h": Label(
        "Mean perilune delay at the new phase", digits=3, absent="no trial reached the new phase"
    ),
    "final_shift_h": Label(
        "Mean perilune delay at the end of the plan",
        digits=3,
        absent="no trial reached the end of the plan",
    ),
    "rephase: max_phase_error_h": Label(
        "Largest error from the planned perilune time",
        digits=3,
        decimals=4,
        absent="no trial reached a perilune",
    ),
    "trials_with_earth_eclipses": "Trials that enter the Earth's shadow",
    "rephase: earth_eclipses": "Most eclipses by the Earth in one trial",
    "longest_earth_eclipse_min": Label("Longest eclipse by the Earth", digits=3),
    "shift_h": "Planned shift",
    "guessed_clearance_km": "Penumbra clearance of the time-shifted baseline",
    "clearance_km": Label("Penumbra clearance without errors", absent="not simulated"),
}
