"""How the summary keys and table columns of `validate`, the comparison with papers, are shown."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

LABELS: dict[str, Label | str] = COMMON_LABELS | {
    "agree_at_defaults": "Checks that agree with the default settings",
    "agree_with_inferred_reading": "Checks that agree with an inferred assumption",
    "differ": "Checks that differ",
    "agree": "Checks that agree, in all",
    "failed": "Unexpected results",
    "source": "Where the paper gives it",
    "tolerance_from": "Basis of the tolerance",
    "passed": "Agrees",
    "explanation": "Known cause of the difference",
    "reading": "What is compared",
    "inferred": "What was inferred",
    "verdict": Label(
        values={
            "defaults": "agrees at the defaults",
            "inferred": "agrees with an inferred assumption",
        }
    ),
    "expected_low": Label("Known difference: lowest expected value", absent="does not differ"),
    "expected_high": Label("Known difference: highest expected value", absent="does not differ"),
}
