"""Formats the summary of a `budget` run as a table of Δv and propellant, for a design review."""

from typing import Any

from perilune.runs.markdown import markdown_text

WHOLE_MISSION = "Whole mission"  # the name of the last row
_HEADINGS = (
    "Phase",
    "Start ({scale})",
    "Days",
    "Planned Δv (m/s)",
    "Statistical Δv, 99% (m/s)",
    "Mean Δv (m/s)",
    "Δv, 99% (m/s)",
    "Propellant, 99% (kg)",
    "Failed trials",
)
_ONE_DECIMAL_FROM_M_S = 100.0  # in a budget this large, a second decimal is only sampling noise
_KEYS = (
    "planned_dv_m_s",
    "statistical_p99_dv_m_s",
    "mean_dv_m_s",
    "p99_dv_m_s",
    "p99_propellant_kg",
)


def rows(summary: dict[str, Any]) -> list[tuple[str, ...]]:
    """The table as text: a row of headings, a row for each phase, and one for the whole mission."""
    phases, total = summary["phases"], summary["total_dv_m_s"]
    figures = (
        summary["planned_dv_m_s"],
        summary["statistical_dv_m_s"]["p99"],
        total["mean"],
        total["p99"],
        summary["propellant_kg"]["p99"],
    )
    whole = {
        "name": WHOLE_MISSION,
        "start_epoch": phases[0]["start_epoch"],
        **{key: sum(phase[key] for phase in phases) for key in ("days", "failed")},
        **dict(zip(_KEYS, figures, strict=True)),
    }
    scale = phases[0]["start_epoch"].split()[-1]
    decimals = 2 if total["p99"] < _ONE_DECIMAL_FROM_M_S else 1
    return [
        tuple(heading.format(scale=scale) for heading in _HEADINGS),
        *(
            (
                row["name"],
                row["start_epoch"][:10],
                f"{row['days']:.1f}",
                *(f"{row[key]:.{decimals}f}" for key in _KEYS),
                str(row["failed"]),
            )
            for row in [*phases, whole]
        ),
    ]


def markdown(summary: dict[str, Any], warnings: tuple[str, ...]) -> str:
    """The text of `budget.md`: the table, a note on its statistics, and the run's warnings."""
    headings, *body = (" | ".join(map(markdown_text, row)) for row in rows(summary))
    lines = [headings, " | ".join(["---"] * 2 + ["---:"] * (len(_HEADINGS) - 2)), *body]
    note = (
        f"The statistics are from {summary['trials']} Monte Carlo trials. The last row gives percentiles "
        "of the trials' totals, which are not the sums of the phases' percentiles."
    )
    return "".join(f"| {line} |\n" for line in lines) + "".join(
        f"\n{markdown_text(each)}\n" for each in (note, *warnings)
    )
