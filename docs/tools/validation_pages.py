"""The pages that list each paper's checks, from the run folder of `perilune validate`."""

import json
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

from arithmetic import pinned_environment
from worked_examples import ROOT

_VERDICTS = {"defaults": "Agrees", "inferred": "Agrees, *inferred*", "differs": "**Differs**"}


def run_validation(run_folder: Path) -> None:
    """Run `perilune validate` into a new folder, and exit with its status if a check fails."""
    shutil.rmtree(run_folder, ignore_errors=True)
    words = [sys.executable, "-m", "perilune", "validate", "--out", str(run_folder)]
    if status := subprocess.run(words, env=pinned_environment()).returncode:
        sys.exit(status)


def checks_pages(run_folder: Path) -> dict[Path, str]:
    """The text of each paper's page of checks."""
    checks = json.loads((run_folder / "summary.json").read_text(encoding="utf-8"))["checks"]
    papers = dict.fromkeys(check["paper"].lower() for check in checks)
    return {
        ROOT / "docs" / "validation" / f"{paper}-checks.md": _page(
            paper, [check for check in checks if check["paper"].lower() == paper]
        )
        for paper in papers
    }


def _page(paper: str, checks: list[dict]) -> str:
    """A table of the checks. A remark that several of them share is given once, as a note."""
    counts = Counter(check["verdict"] for check in checks)
    notes = list(dict.fromkeys(remark for check in checks for remark in _remarks(check)))
    lines = [
        f"# Checks against the {paper} paper",
        "",
        f"Of these {len(checks)} checks, {counts['defaults']} agree at the defaults, "
        f"{counts['inferred']} agree with an inferred assumption, and {counts['differs']} differ.",
        f"They are the output of `perilune validate --paper {paper}`. [The paper's page]({paper}.md) "
        "explains the assumptions, and [Validation](../validation.md) the verdicts.",
        "",
        "| Quantity | Source | Published | Ours | Tolerance | Verdict | Notes |",
        "|---|---|---:|---:|---|---|---|",
        *(_row(check, notes) for check in checks),
        "",
        "## Notes",
        "",
        *(f"{number}. {note}" for number, note in enumerate(notes, start=1)),
    ]
    return "".join(f"{line}\n" for line in lines)


def _remarks(check: dict) -> list[str]:
    return [check[key] for key in ("explanation", "inferred", "reading") if check[key]]


def _row(check: dict, notes: list[str]) -> str:
    verdict = _VERDICTS[check["verdict"]]
    if check["expected"]:
        verdict += "; expected between {:g} and {:g}".format(*check["expected"])
    cells = [
        check["quantity"],
        check["source"],
        f"{check['published']:.4g}",
        f"{check['computed']:.4g}",
        f"{float(format(check['tolerance'], '.2g')):g} ({check['tolerance_from']})",
        verdict,
        ", ".join(str(notes.index(remark) + 1) for remark in _remarks(check)),
    ]
    return f"| {' | '.join(cells)} |"
