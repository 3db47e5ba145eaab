"""The names under which people see a summary's keys and a table's columns.

A key, such as "total_dv_m_s", is part of the public interface and never changes, but its label may. By
default the label is the key in words, followed by the unit that ends the key. A topic (a subpackage of
`studies`) overrides the default in the `LABELS` of its `labels.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from importlib.util import find_spec

# The first suffix that matches is taken, so a longer one comes before a shorter one that ends it.
_UNIT_OF_SUFFIX = {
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
    "_hours": "h",
    "_min": "min",
    "_minutes": "min",
    "_kg": "kg",
    "_days": "days",
    "_deg": "deg",
    "_pct": "%",
    "_s": "s",
}
_SPELLING_OF_WORD = {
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
# Users paste these values into other programs, so they are printed almost in full.
_PASTED_KEY_ENDINGS = ("state", "jacobi", "mu", "period")
PASTED_DIGITS = 12
DEFAULT_DIGITS = 4


@dataclass(frozen=True)
class Label:
    """How one key is shown. Whatever is left out follows from the key.

    Attributes
    ----------
    text
        The name of the quantity, without its unit.
    unit
        What is shown in brackets after the name. By default it is the unit that ends the key.
    absent
        What is shown in place of None or of an empty list, such as "no impact within
        {flown_days} days". Braces name keys of the summary, or of the group that holds this key.
        Of several such texts, the first that `SummaryFormatter` can fill is shown.
    optional
        Whether the row is left out of the summary when its value is None or empty.
    digits
        The number of significant digits.
    decimals
        The most decimal places, for a value that may be mere rounding error, such as 2e-14 deg.
    percent
        Whether the value is a fraction that is shown as a percentage. By default this holds for a
        key that ends in "fraction".
    values
        The words that are shown in place of particular text values.
    """

    text: str = ""
    unit: str | None = None
    absent: str | tuple[str, ...] = ""
    optional: bool = False
    digits: int | None = None
    decimals: int | None = None
    percent: bool | None = None
    values: Mapping[str, str] = field(default_factory=dict)

    @property
    def heading(self) -> str:
        """The name with its unit, such as "Total Δv (m/s)"."""
        return f"{self.text} ({self.unit})" if self.unit else self.text


@dataclass(frozen=True)
class Labels:
    """The labels of one command.

    An entry's key is "total_dv_m_s", or "upkeep.burns" within one group of the summary. Either form
    may follow a command's name and a colon, as in "deploy map: safe", to hold for that command alone.
    An entry's value is a `Label`, or only its text.
    """

    entries: Mapping[str, Label | str] = field(default_factory=dict)
    command: str = ""

    def of(self, path: str) -> Label:
        """The complete label of a key, or of a dotted path of keys."""
        if path.endswith(".p99"):
            quantity = self.of(path.removesuffix(".p99"))
            return replace(quantity, text=f"{quantity.text}, 99th percentile")
        key = path.rpartition(".")[2]
        candidates = (f"{self.command}: {path}", path, f"{self.command}: {key}", key)
        entry = next((self.entries[name] for name in candidates if name in self.entries), Label())
        return _completed(Label(entry) if isinstance(entry, str) else entry, key)

    def heading(self, path: str) -> str:
        """The heading of a table's column, which names the groups of a dotted path too."""
        own = self.of(path).heading
        group = path.removesuffix(".p99").rpartition(".")[0]
        return f"{self.of(group).text}: {own}" if group else own


def labels_for(settings_class: type, command: str) -> Labels:
    """The labels of the topic whose package declares a settings class, or one of its bases."""
    for base in settings_class.__mro__:
        package = base.__module__.rpartition(".")[0]
        if package.startswith("perilune.studies.") and find_spec(f"{package}.labels"):
            return Labels(import_module(f"{package}.labels").LABELS, command)
    return Labels()


def _completed(label: Label, key: str) -> Label:
    """The label with each part that it leaves out derived from the key."""
    suffix = next((suffix for suffix in _UNIT_OF_SUFFIX if key.endswith(suffix)), "")
    words = " ".join(
        _SPELLING_OF_WORD.get(word, word) for word in key.removesuffix(suffix).split("_")
    )
    usual_digits = PASTED_DIGITS if key.endswith(_PASTED_KEY_ENDINGS) else DEFAULT_DIGITS
    percent = key.endswith("fraction") if label.percent is None else label.percent
    return replace(
        label,
        text=label.text or words[:1].upper() + words[1:],
        unit=_UNIT_OF_SUFFIX.get(suffix, "") if label.unit is None else label.unit,
        digits=label.digits or usual_digits,
        percent=percent,
    )
