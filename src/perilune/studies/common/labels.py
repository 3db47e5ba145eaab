"""Labels of the summary keys and table columns that several topics share."""

from perilune.runs.labels import Label

LABELS: dict[str, Label | str] = {
    "final_state": Label(unit="km, km/s"),
    "first_state": Label(unit="km, km/s"),
    "gateway_miss_km": "Rendezvous miss distance",  # the orbit may be the user's own
    "hours": Label(unit="past perilune"),
    "max_position_error_km": Label(unit="km, per axis"),
    "period": Label(unit="nondimensional"),
    "stable": Label(unit="for three revolutions"),
    "state": Label(unit="nondimensional"),
}
