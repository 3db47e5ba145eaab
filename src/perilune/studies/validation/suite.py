"""The `validate` study: runs the checks of Perilune against five published papers on the Gateway.

A *check* compares one published value with the computed one, within a tolerance. Its verdict is
"defaults" if they agree with Perilune's default settings, "inferred" if they agree with an assumption
that had to be inferred from the paper, and otherwise "differs".
"""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.storage import write_text
from perilune.studies.capture import published as capture
from perilune.studies.common.reference import data_used
from perilune.studies.debris import published as debris
from perilune.studies.deployment import published as deployment
from perilune.studies.descent import published as descent
from perilune.studies.disposal import published as disposal
from perilune.studies.maintenance import published as maintenance
from perilune.studies.validation.settings import ValidateSettings

# For each paper, by its topic, the functions that compute its checks.
_PAPERS = {
    "Avoidance": [maintenance.checks, debris.checks, maintenance.rephasing_checks],
    "Deployment": [deployment.checks],
    "Disposal": [disposal.checks],
    "Descent": [descent.checks],
    "Capture": [capture.checks],
}
_VERDICTS = {
    "defaults": "Agrees at the defaults.",
    "inferred": "Agrees with an *inferred* assumption.",
    "differs": "**Differs.**",
}


@study(ValidateSettings)
def validate(
    settings: ValidateSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Recompute the values that the five papers publish, and compare each with the paper's.

    Parameters
    ----------
    settings
        Which checks to run. By default all of them run, which takes some minutes.
    workers
        The number of threads. By default there is one for each core.
    progress
        Called with the name of the current stage and the fraction of it that is done.

    Returns
    -------
    Result
        The summary counts the checks by verdict, and the table "checks" has a row for each.
        `failure` names any check that neither agrees with its paper nor differs by its known amount.
    """
    settings = settings or ValidateSettings()
    rows = [
        check.row(paper)
        for paper, parts in _PAPERS.items()
        if settings.paper in (None, paper.lower())
        for checks in parts
        for check in checks(settings.quick, workers=workers, progress=progress)
    ]
    verdicts = Counter(row["verdict"] for row in rows)
    failed = [row["quantity"] for row in rows if row["failed"]]
    summary = {
        "agree_at_defaults": verdicts["defaults"],
        "agree_with_inferred_reading": verdicts["inferred"],
        "differ": verdicts["differs"],
        "agree": verdicts["defaults"] + verdicts["inferred"],
        "failed": len(failed),
        "checks": rows,
    }
    bands = np.array([row["expected"] or [np.nan, np.nan] for row in rows])
    plain = {key: np.array([row[key] for row in rows]) for key in rows[0] if key != "expected"}
    columns = {"checks": plain | {"expected_low": bands[:, 0], "expected_high": bands[:, 1]}}
    failure = (
        "these checks neither agree with their papers nor differ by their known amounts: "
        f"{'; '.join(failed)}; please report it"
        if failed
        else None
    )
    return Result(
        study="validate",
        settings=settings,
        summary=summary,
        columns=columns,
        exports={"checks.md": partial(write_text, text=_markdown(rows))},
        data_used=data_used(EphemerisModel()),
        failure=failure,
    )


def _markdown(rows: list[dict[str, Any]]) -> str:
    """The checks as a Markdown table."""
    lines = [
        "| Paper | Quantity | Source | Published | Ours | Tolerance | Verdict |",
        "|---" * 7 + "|",
    ]
    for row in rows:
        verdict = "**Fails.**" if row["failed"] else _VERDICTS[row["verdict"]]
        if row["expected"]:
            verdict += " Expected between {:g} and {:g}. {}".format(
                *row["expected"], row["explanation"]
            )
        verdict = " ".join(filter(None, (verdict, row["inferred"], row["reading"])))
        numbers = (
            f"{row['published']:.4g} | {row['computed']:.4g} | "
            f"{row['tolerance']:.2g} ({row['tolerance_from']})"
        )
        lines.append(
            f"| {row['paper']} | {row['quantity']} | {row['source']} | {numbers} | {verdict} |"
        )
    return "\n".join([*lines, ""])
