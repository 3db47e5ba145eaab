import numpy as np
from release import outputs

import perilune
from perilune.studies.common.checks import Check, of_mean, rounding
from perilune.studies.validation import suite


def test_the_quick_run_covers_every_paper_and_explains_each_difference(command, tmp_path):
    ran = command("validate", "--quick", "--out", "run", "--no-report")
    assert outputs.outputs("validate", tmp_path / "run") == outputs.pinned("validate")
    assert command("report", "run").code == 0
    assert ran.code == 0 and "DIFFERS" in ran.out, ran.err
    rows = perilune.load_run("run").tables["checks"]
    assert len(rows) >= 28 and rows.groupby("paper").size().min() >= 4 and rows.paper.nunique() == 5
    assert (rows.passed == ((rows.computed - rows.published).abs() <= rows.tolerance)).all()
    assert rows.passed.mean() > 0.6 and (rows.passed == (rows.explanation == "")).all()
    assert (tmp_path / "run" / "checks.md").read_text().count("\n") == len(rows) + 2


def test_an_unexplained_difference_or_a_nan_is_a_failure(monkeypatch):
    made_up = [
        Check("wrong", "", 1.0, 1.2, rounding(0.1)),
        Check("missing", "", 1.0, np.nan, rounding(0.1)),
    ]
    monkeypatch.setattr(suite, "_PAPERS", {"Test": [lambda quick, **run: made_up]})
    assert "wrong; missing" in perilune.validate().failure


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
