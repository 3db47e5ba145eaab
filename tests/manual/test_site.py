"""The site builds, and the operator's week can be followed."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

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


def test_an_operator_s_week(summary):
    page = (ROOT / "docs" / "operations.md").read_text(encoding="utf-8")
    for line in re.findall(r"^perilune (.*)", page, re.MULTILINE):
        if line.startswith("screen"):  # an object that will pass 2 km away, two days after the burn
            ours = perilune.read_state("maneuver/maneuver.opm")
            there = perilune.propagate(ours, 2).state_at(ours.epoch.plus(days=2))
            back = perilune.propagate(
                perilune.State(there.epoch, there.vector + np.array([2, 0, 0, 0, 0.05, 0])), -1.9
            )
            Path("catalogue").mkdir()
            perilune.write_trajectory(
                perilune.propagate(back.state_at(back.start), 4), "catalogue/object.oem"
            )
            line += " --debris-error-km 3"
        found = summary(
            *shlex.split(line),
            *["--debris-error-km", 3, "--trials", 4, "--revs", 8] * line.startswith("avoid"),
        )
        assert not line.startswith("screen") or found["closest_km"] < 20
    assert found["safe"]
