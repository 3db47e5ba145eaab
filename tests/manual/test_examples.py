"""Every example in the README, the docs and examples/ runs."""

import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest
from worked_examples import commands, pages, shows_python_output

from perilune.cli.command import _gather, build_command
from perilune.runs.study_file import read_study
from perilune.runs.sweep import sweep_grid
from perilune.studies.catalogue import COMMANDS

ROOT = Path(__file__).parents[2]
PAGES = pages()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


# The slow tests run the pages that show what their blocks print, and compare that.
PYTHON_PAGES = [
    page
    for page in PAGES
    if blocks(page, "python") and not shows_python_output(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PYTHON_PAGES, ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_commands_have_valid_settings_and_links_lead_somewhere(page):
    typed = [*blocks(page, "sh"), *commands("".join(blocks(page, "console")))]
    for line in "\n".join(typed).replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        if (
            words[:1] == ["perilune"]
            and words[1] != "report"
            and not words[-1].startswith("--help")
        ):
            length = 2 if " ".join(words[1:3]) in COMMANDS else 1
            name = " ".join(words[1 : 1 + length])
            given = build_command(name).make_context("perilune", words[1 + length :]).params
            given["study"] = given["study"] and ROOT / given["study"]
            assert not _gather(name, COMMANDS[name].settings_class(), given)[0].idle_warnings()
    for target in re.findall(
        r"\]\((?!http|(?:\.\./)?reference/)([^)#]+)", page.read_text(encoding="utf-8")
    ):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda p: p.name)
def test_study_files_are_valid_and_their_first_point_runs(path, summary):
    study = tomllib.loads(path.read_text(encoding="utf-8"))["study"]
    kind = COMMANDS[study].settings_class()
    values, sweep = read_study(path, study, kind)
    first = [
        f"--sweep={key}={points[0]}" for key, points in sweep_grid(kind(**values), sweep).items()
    ]
    if study == "budget":  # the tutorial flies that mission
        return
    few = ["--trials", 1] if "trials" in kind.names() else []
    assert summary(*study.split(), "--study", path, *first, *few).get("failed_points", 0) == 0


@pytest.mark.slow
def test_the_returning_object_is_found_and_avoided(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples" / "returning_debris.py"))
    assert example["screening"].summary["closest_km"] < 5
    assert example["avoidance"].summary["min_miss_km"] > 95
    assert example["avoidance"].summary["safe"]


def test_a_large_halo_costs_more_to_keep_and_has_longer_eclipses(tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / "choosing_a_halo.py"))
    small, large = (example["assess"](days, trials=4) for days in (7.0, 14.0))
    assert all(small[key] < large[key] for key in ("Δv (m/s a year)", "Longest eclipse (h)"))
    example["draw"]({7.0: small, 9.5: None, 14.0: large}).savefig(tmp_path / "chart.png")
