"""Names from users' files are never markup, formulas or keywords in what Perilune writes."""

import csv
import re
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import perilune
from perilune.formats.files import open_source

STATE = perilune.State("2026-03-01", [50_000, 0, 0, 0, 0, 0.2])
NAME = '=1+1 <script>alert("x")</script> {{ 7*7 }} [DEB]'


def test_a_name_stays_text_in_the_page_and_the_tables(command):
    files = ["a$^^$.oem", "b.oem"]
    for file in files:
        perilune.write_trajectory(perilune.propagate(STATE, 0.5), file, name=NAME)
    assert command("inspect", files[0], "--out", "one").code == 0
    page = Path("one/report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;alert" in page and "<script>alert" not in page
    assert "{{ 7*7 }} [DEB]" in page
    assert (
        command("inspect", files[0], "--sweep", f"file={','.join(files)}", "--out", "two").code == 0
    )
    with open("two/sweep.csv", encoding="utf-8", newline="") as table:
        assert {row["object"] for row in csv.DictReader(table)} == {"'" + NAME}
    assert set(pd.read_parquet("two/sweep.parquet")["object"]) == {NAME}


def test_control_characters_do_not_reach_the_terminal(command):
    perilune.write_state(STATE, "a.opm", name="HERE")
    Path("a.opm").write_text(Path("a.opm").read_text().replace("HERE", "A\x1b]0;B\x07C"))
    assert "A ]0;B C" in command("inspect", "a.opm", "--no-report").out


@given(st.text(max_size=300) | st.just("X\nCENTER_NAME = MARS") | st.just("é" * 300))
def test_any_name_gives_a_message_that_the_standard_allows(tmp_path_factory, name):
    path = tmp_path_factory.mktemp("named") / "a.opm"
    perilune.write_state(STATE, path, name=name)
    assert all(re.fullmatch(rb"[ -~]{0,254}", line) for line in path.read_bytes().split(b"\n"))
    assert open_source(path).description.center == "MOON"


@pytest.mark.parametrize("distance_km", [5e4, 3e8])
def test_no_number_of_an_oem_has_more_than_sixteen_digits(tmp_path, distance_km):
    far = perilune.State("2026-03-01", [distance_km, 0, 0, 0, 0, 0.2])
    perilune.write_trajectory(perilune.propagate(far, 0.5), tmp_path / "a.oem")
    numbers = re.findall(r" -?(\d+)\.(\d+)", (tmp_path / "a.oem").read_text())
    assert max(len(whole + part) for whole, part in numbers) in (14, 15, 16)
