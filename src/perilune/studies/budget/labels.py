"""How this topic's summary keys and table columns are shown."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

LABELS: dict[str, Label | str] = COMMON_LABELS | {}
