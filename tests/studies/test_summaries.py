"""Summaries follow from their tables, also where the outcomes are mixed.

`release/test_promises.py` makes the same check on a stored study of every command.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import headlines
import numpy as np
import pytest

from perilune.arrays import Rows
from perilune.studies.catalogue import COMMANDS

# Each command with a figure that must lie strictly between two values, or the case proves little.
MIXED = [
    ("dispose map --dv 15 --revs 16", "escape_fraction", 0, 1),
    ("dispose check --dv 1 --trials 12 --maintained-revs 0", "escape_fraction", 0, 1),
    ("maintain --trials 12 --revs 10 --nav-km 500 --nav-cm-s 500", "lost_trials", 0, 12),
    (
        "deploy check --model cr3bp --trials 60 --pointing-error-deg 60 --magnitude-error-pct 60",
        "safe_fraction",
        0,
        1,
    ),
    ("coverage --lat -60 --lon 170 --days 20 --min-elevation-deg 25", "coverage_fraction", 0, 1),
    ("budget --study dry.toml", "failed_fraction", 0, 1),
]
DRY = """
trials = 12
mass_kg = 1000
propellant_kg = 0.025
[[phases]]
kind = "maintain"
days = 40
"""


def test_every_command_with_tables_is_covered():
    assert set(headlines.RECOMPUTED) == set(COMMANDS) - {"convert", "validate"}


@pytest.mark.parametrize(("words", "key", "least", "most"), MIXED)
def test_a_summary_of_mixed_outcomes_follows_from_its_tables(words, key, least, most, summary):
    Path("dry.toml").write_text(DRY)
    assert least < summary(*words.split(), "--out", "run")[key] < most
    headlines.check("run")


def test_a_summary_that_contradicts_its_table_is_caught(summary):
    summary("dispose", "map", "--dv", 15, "--revs", 3, "--out", "run")
    stored = json.loads(Path("run/summary.json").read_text())
    Path("run/summary.json").write_text(json.dumps(stored | {"escape_fraction": 0.635}))
    with pytest.raises(AssertionError, match="escape_fraction"):
        headlines.check("run")


def test_a_record_of_rows_cannot_be_written_to_even_through_an_alias():
    @dataclass(frozen=True, eq=False)
    class Outcomes(Rows):
        escaped: np.ndarray

    outcomes = Outcomes(np.array([True, False, True]))
    for record in (outcomes, outcomes.take(slice(2)), Outcomes.join([outcomes, outcomes])):
        with_margin = record.escaped
        with pytest.raises(ValueError, match="read-only"):
            with_margin &= False
