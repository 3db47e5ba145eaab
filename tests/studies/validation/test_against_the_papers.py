import numpy as np
import pytest
from release import outputs

import perilune
from perilune.studies.common.checks import Check, Known, of_mean, rounding
from perilune.studies.validation import suite


def test_the_quick_run_covers_every_paper_and_explains_each_difference(command, tmp_path):
    ran = command("validate", "--quick", "--out", "run", "--no-report")
    assert outputs.outputs("validate", tmp_path / "run") == outputs.pinned("validate")
    assert command("report", "run").code == 0
    assert ran.code == 0 and "DIFFERS" in ran.out, ran.err
    rows = perilune.load_run("run").tables["checks"]
    assert (
        len(rows) >= 50 and rows.groupby("paper").size().min() >= 10 and rows.paper.nunique() == 5
    )
    assert (rows.passed == ((rows.computed - rows.published).abs() <= rows.tolerance)).all()
    differing = rows[~rows.passed]
    assert (rows.passed == (rows.explanation == "")).all() and len(differing) < 0.2 * len(rows)
    assert differing.computed.between(differing.expected_low, differing.expected_high).all()
    assert (tmp_path / "run" / "checks.md").read_text().count("\n") == len(rows) + 2


@pytest.mark.parametrize(
    ("computed", "known", "holds"),
    [
        (1.02, None, True),
        (1.2, None, False),
        (np.nan, None, False),
        (1.2, Known(1.1, 1.3, "why"), True),
        (640, Known(1.1, 1.3, "why"), False),
        (np.nan, Known(1.1, 1.3, "why"), False),
        (1.02, Known(1.0, 1.3, "why"), False),
    ],
)
def test_a_check_holds_if_it_agrees_or_differs_as_it_is_known_to(
    monkeypatch, computed, known, holds
):
    made_up = [Check("the figure", "", 1.0, computed, rounding(0.1), known)]
    monkeypatch.setattr(suite, "_PAPERS", {"Test": [lambda quick, **run: made_up]})
    assert (perilune.validate().failure is None) == holds


def test_the_tolerance_of_a_mean_holds_two_samples_of_one_population():
    ours, theirs = np.random.default_rng(1).normal(size=(2, 2000, 50))
    inside = [
        abs(a.mean() - b.mean()) <= of_mean(0, a, 50).size
        for a, b in zip(ours, theirs, strict=True)
    ]
    assert 0.99 < np.mean(inside) < 1


def test_a_result_shows_in_a_notebook_with_text_left_as_text():
    html = perilune.Result(
        "inspect",
        perilune.ValidateSettings(),
        {"object": "<b>x</b>", "span_days": 2.0},
        warnings=("a & b",),
    )._repr_html_()
    assert "&lt;b&gt;x" in html and "Span (days)" in html and "a &amp; b" in html
