"""The site builds, and the operator's week can be followed."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import perilune
from perilune.studies.catalogue import COMMANDS, PHASES

ROOT = Path(__file__).parents[2]


def test_the_site_builds_with_every_command_and_name_and_loads_nothing_from_elsewhere(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, check=True)
    index = (tmp_path / "search" / "search_index.json").read_text(encoding="utf-8")
    assert all(f'"title":"{name}"' in index for name in [*COMMANDS, *perilune.__all__])
    for page in tmp_path.rglob("*.html"):
        assert not re.search(
            r'<(script|link|img)[^>]*(src|href)="https?:', page.read_text(encoding="utf-8")
        )


def test_every_command_is_listed_under_a_phase():
    listed = [word for words in PHASES.values() for word in words]
    assert sorted(listed) == sorted({name.split()[0] for name in COMMANDS} | {"report"})


@pytest.mark.slow
def test_an_operator_s_week(summary):
    page = (ROOT / "docs" / "operations.md").read_text(encoding="utf-8")
    runpy.run_path(str(ROOT / "examples" / "operators_week.py"))
    found = {}
    for line in re.findall(r"^(?:\$ )?perilune (.*)", page, re.MULTILINE):
        words = shlex.split(line)
        few_trials = ["--trials", 4, "--revs", 8] if words[0] == "avoid" else []
        found[words[0]] = summary(*words, *few_trials)
    assert len(found["fit"]["maneuvers"]) == 1
    assert found["burn"]["burn_needed"]
    assert found["screen"]["closest_km"] < 20
    assert found["screen"]["collision_probability"] > 1e-6
    assert found["avoid"]["safe"]
