"""A summary as rows of text, for the terminal, the page and a notebook alike."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_UNITS = {
    "_m2_kg": "m²/kg",
    "_km2_s2": "km²/s²",
    "_km_s": "km/s",
    "_mm_s": "mm/s",
    "_cm_s": "cm/s",
    "_m_s": "m/s",
    "_hz": "Hz",
    "_km": "km",
    "_m": "m",
    "_h": "h",
    "_min": "min",
    "_minutes": "min",
    "_kg": "kg",
    "_days": "days",
    "_deg": "deg",
    "_pct": "%",
    "_s": "s",
}
_WORDS = {
    "dv": "Δv",
    "ta": "true anomaly",
    "ea": "eccentric anomaly",
    "vnb": "VNB",
    "utc": "UTC",
    "tdb": "TDB",
    "naif": "NAIF",
    "id": "ID",
    "earth": "Earth",
    "moon": "Moon",
    "jacobi": "Jacobi",
    "j2": "J2",
    "j2000": "J2000",
    "c3": "C3",
    "kkt": "KKT",
    "nees": "NEES",
    "p99": "99%",
}
_SHOWN_AS = {"gateway_miss_km": "rendezvous_miss_km"}  # since the orbit may be the user's own
_PRECISE = ("state", "jacobi", "mu", "period")  # keys whose values are pasted elsewhere
_NOTES = {
    "final_state": "km, km/s",
    "first_state": "km, km/s",
    "state": "nondimensional",
    "stable": "for three revolutions",
    "hours": "past perilune",
    "period": "nondimensional",
    "max_position_error_km": "km, per axis",
}
_TABLES = ("sweep", "checks")  # shown as tables of their own
_MOST_LISTED = 12


def label(key: str) -> str:
    """ "total_dv_m_s" becomes "Total Δv (m/s)"."""
    key = _SHOWN_AS.get(key, key)
    if key.endswith(".p99"):
        return f"{label(key.removesuffix('.p99'))}, 99%"
    suffix = next((suffix for suffix in _UNITS if key.endswith(suffix)), "")
    words = " ".join(_WORDS.get(word, word) for word in re.split("[_.]", key.removesuffix(suffix)))
    unit = _NOTES.get(key) or _UNITS.get(suffix)
    return words[0].upper() + words[1:] + (f" ({unit})" if unit else "")


def value_text(value: Any, digits: int = 5) -> str:
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {value_text(item, digits)}" for key, item in value.items())
    if isinstance(value, list):
        between = ", " if any(isinstance(item, str) and " " in item for item in value) else " "
        return between.join(value_text(item, digits) for item in value) or "none"
    return "".join(c if c.isprintable() else " " for c in str(value))


def summary_rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Pairs of a label and a value. A row that goes on from the last has an empty label."""
    for key, value in summary.items():
        name = label(key)
        if key in _TABLES:
            continue
        if isinstance(value, Mapping) and "mean_ci95" in value:
            yield name, value_text({k: value[k] for k in ("min", "mean", "max")}, 4)
            yield (
                "  percentiles",
                ", ".join(
                    f"{int(k[1:])}%: {value_text(v, 4)}"
                    for k, v in value.items()
                    if k[1:].isdigit()
                ),
            )
            yield "  95% interval of the mean", _interval(value["mean_ci95"])
            if "p99_ci95" in value:
                yield "  and of the 99th percentile", _interval(value["p99_ci95"])
        elif isinstance(value, Mapping) and "min" not in value:
            yield name, ""
            yield from ((f"  {inner}", text) for inner, text in summary_rows(value))
        elif key == "eigenvalues":
            yield name, ", ".join(f"{a:.5g}" + (f"{b:+.5g}i" if b else "") for a, b in value)
        elif key.endswith("_ci95"):
            yield "  95% interval", _interval(value)
        elif is_records(value):
            for number, item in enumerate(value[:_MOST_LISTED]):
                yield "" if number else name, "; ".join(map(_phrase, item.items()))
            if len(value) > _MOST_LISTED:
                yield "", f"and {len(value) - _MOST_LISTED} more"
        else:
            yield name, value_text(value, 12 if key.endswith(_PRECISE) else 5)


def _interval(ends: list[Any] | None) -> str:
    if ends and ends[0] is not None and ends[1] is None:
        return f"{value_text(ends[0], 4)} or more"
    return "none" if not ends or None in ends else " to ".join(value_text(end, 4) for end in ends)


def is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Mapping)


def record_rows(records: list[Mapping[str, Any]]) -> list[tuple[str, ...]]:
    """The first records as a table, under a row of names and a row of units."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    names, brackets, units = zip(*(_heading(key).partition(" (") for key in keys), strict=True)
    rows = [tuple(_cell(key, record.get(key)) for key in keys) for record in records[:_MOST_LISTED]]
    if (more := len(records) - _MOST_LISTED) > 0:
        rows.append((f"and {more} more", *[""] * (len(keys) - 1)))
    return [names, *[tuple(f"({unit}" if unit else "" for unit in units)] * any(brackets), *rows]


def _heading(key: str) -> str:
    return "95% interval" if key.endswith("_ci95") else label(key)


def _cell(key: str, value: Any) -> str:
    is_pair = isinstance(value, list) and len(value) == 2 and not key.endswith("revolutions")
    return _interval(value) if is_pair else value_text(value)


def _phrase(item: tuple[str, Any]) -> str:
    name = _heading(item[0])
    return f"{name if name[0] == 'Δ' else name[0].lower() + name[1:]} {_cell(*item)}"
