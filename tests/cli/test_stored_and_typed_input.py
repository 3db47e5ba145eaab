"""Damaged files in the cache are rebuilt, absurd values are refused, and names stay text."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.text import Text

import perilune
from perilune import InputError
from perilune.report.drawing import annotate, panels
from perilune.report.names import plain_text
from perilune.runs import cluster
from perilune.studies.catalogue import COMMANDS
from perilune.studies.common import baseline_cache, reference

STATE = perilune.State("2029-05-02", [6000.0, 0, 0, 0, 0.3, 0.9])


def flip(path, share, bit=0):
    content = bytearray(path.read_bytes())
    content[min(int(share * len(content)), len(content) - 1)] ^= 1 << bit
    path.unlink()  # the old file may still be mapped
    path.write_bytes(content)


@pytest.fixture(scope="module")
def cached(tmp_path_factory, short_baseline):
    path = tmp_path_factory.mktemp("cache") / "whole.flown"
    baseline_cache.save(short_baseline, path)
    assert baseline_cache.load(path, short_baseline.model).revolutions == 20
    return path


@given(share=st.floats(0, 1), bit=st.integers(0, 7))
def test_any_flipped_bit_of_a_cached_baseline_is_found(cached, short_baseline, share, bit):
    damaged = cached.with_name("damaged.flown")
    damaged.write_bytes(cached.read_bytes())
    flip(damaged, share, bit)
    assert baseline_cache.load(damaged, short_baseline.model) is None


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="a mapped file cannot be replaced")
def test_a_damaged_baseline_is_built_again_with_the_same_numbers(summary, monkeypatch, tmp_path):
    run = "maintain", "--degree", 2, "--trials", 2, "--revs", 3
    summary(*run)  # so that the kernels come from the usual cache
    reference._load_or_build.cache_clear()
    monkeypatch.setenv("PERILUNE_CACHE", str(tmp_path / "cache"))
    whole = summary(*run)
    (path,) = (tmp_path / "cache").rglob("*.flown")
    content = path.read_bytes()
    flip(path, 0.1, 6)
    reference._load_or_build.cache_clear()
    assert summary(*run)["total_dv_m_s"] == whole["total_dv_m_s"]
    assert path.read_bytes() == content


def test_a_damaged_copy_of_a_packed_kernel_is_unpacked_again(monkeypatch, tmp_path):
    perilune.write_trajectory(perilune.propagate(STATE, 1), tmp_path / "a.bsp")
    (tmp_path / "a.bsp.gz").write_bytes(gzip.compress((tmp_path / "a.bsp").read_bytes()))
    monkeypatch.setenv("PERILUNE_CACHE", str(tmp_path / "cache"))
    perilune.read_trajectory(tmp_path / "a.bsp.gz")
    (copy,) = (tmp_path / "cache").rglob("*.bsp")
    flip(copy, 0.7)
    perilune.read_trajectory(tmp_path / "a.bsp.gz")
    assert copy.read_bytes() == (tmp_path / "a.bsp").read_bytes()


def test_a_damaged_copy_on_a_worker_is_written_again(monkeypatch, tmp_path):
    monkeypatch.setenv("PERILUNE_CACHE", str(tmp_path))
    sent = np.arange(200, dtype=np.uint8)
    flip(Path(cluster._local_copy(sent, "field.tab")), 0.5)
    assert Path(cluster._local_copy(sent.copy(), "field.tab")).read_bytes() == sent.tobytes()


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.parametrize("absurd", [1e300, -1e300, 1e-300])
def test_every_number_of_every_command_refuses_an_absurd_value(name, absurd):
    kind = COMMANDS[name].settings_class()
    fields = {field.alias or key: field for key, field in kind.model_fields.items()}
    files = {key: "a.opm" for key, field in fields.items() if field.is_required()}
    for key, field in fields.items():
        if "float" in str(field.annotation):
            with pytest.raises(InputError, match=f"^{key} (cannot be|lacks a value)[^\n]*$"):
                kind(**files | {key: absurd})


@pytest.mark.parametrize(
    "words", [("track", "--process-noise-mm-s", "1e300"), ("budget", "--mass-kg", "1e300")]
)
def test_an_absurd_value_is_named_in_one_line(words, command):
    ran = command(*words)
    assert ran.code == 2 and ran.err.count("\n") == 1
    assert f"{words[1][2:].replace('-', '_')} cannot be" in ran.err


def test_an_unknown_processor_gets_one_line_whose_advice_works(tmp_path):
    def orbit(processor):
        words = [sys.executable, "-m", "perilune", "orbit", "--no-report", "--out", tmp_path / "a"]
        variables = os.environ | {"PERILUNE_CPU": processor}
        return subprocess.run(words, env=variables, capture_output=True, text=True, check=False)

    refused = orbit("Pentium of 1993")
    assert refused.returncode == 2 and refused.stderr.count("\n") == 1
    assert orbit(refused.stderr.split("'")[-2]).returncode == 0


def test_a_figure_shows_names_as_they_are_and_keeps_its_powers_of_ten(tmp_path):
    figure, (lines, bars) = panels(1, 2)
    lines.semilogy([1, 1000], label="_hidden")
    lines.semilogy([2, 2000], label=r"$\frac{ 嫦娥 $")
    lines.semilogy([3, 3000])
    bars.barh(["a $_$ b", "$^$"], [1, 2])
    annotate(lines, "$^$", "$_$", "${$")
    with plain_text(figure):
        figure.savefig(tmp_path / "names.png")
    names = [text.get_text().strip("\u200b") for text in lines.get_legend().get_texts()]
    assert names == ["_hidden", r"$\frac{ 嫦娥 $"]
    assert all(label.get_parse_math() for label in lines.get_yticklabels())


def test_a_report_is_drawn_for_a_name_with_dollars_and_tags(command, monkeypatch):
    perilune.write_state(STATE, "a.opm", name="_$^$ <B>ONE</B>")
    texts, save = [], Figure.savefig

    def saved(figure, *arguments, **named):
        save(figure, *arguments, **named)
        texts.extend(text.get_text() for text in figure.findobj(Text))

    monkeypatch.setattr(Figure, "savefig", saved)
    run = "coverage", "--from", "a.opm", "--days", 1, "--out", "run", "--no-report"
    assert command(*run).code == command("report", "run").code == 0
    assert any("_$^$ <B>" in text for text in texts)
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "<B>ONE" not in page and "\\u003cB>ONE" not in page


def test_shared_records_cannot_be_written_to(short_baseline):
    result = perilune.maintain(perilune.MaintainSettings(trials=2, revs=3), baseline=short_baseline)
    shared = [
        short_baseline.perilunes.states,
        short_baseline.patches.tdb_s,
        short_baseline.rotating_perilunes,
        result.columns["trials"]["total_dv_m_s"],
    ]
    for array in shared:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0.0
    result.tables["trials"].loc[0, "total_dv_m_s"] = -1.0
    assert result.columns["trials"]["total_dv_m_s"][0] >= 0.0
