import numpy as np
import pytest
from release import outputs

import perilune
from perilune.studies.common.checks import (
    Check,
    KnownDifference,
    Tolerance,
    among_cases,
    mean_tolerance,
    rounding,
    scaled_maximum,
)
from perilune.studies.validation import suite


@pytest.mark.slow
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
    assert (rows.passed == (rows.explanation == "")).all() and len(differing) < 0.25 * len(rows)
    assert differing.computed.between(differing.expected_low, differing.expected_high).all()
    assert (tmp_path / "run" / "checks.md").read_text().count("\n") == len(rows) + 2
    summary, inferred = perilune.load_run("run").summary, rows.inferred != ""
    assert summary["agree_at_defaults"] == (rows.passed & ~inferred).sum() > 0
    assert summary["agree_with_inferred_reading"] == (rows.passed & inferred).sum() > 0
    assert (summary["agree"], summary["differ"]) == (rows.passed.sum(), len(differing))
    at_defaults = rows[rows.verdict == "defaults"]
    assert not at_defaults.reading.str.contains("--").any(), "a flag is no default"


@pytest.mark.parametrize(
    ("computed", "known", "holds"),
    [
        (1.02, None, True),
        (1.2, None, False),
        (np.nan, None, False),
        (1.2, KnownDifference(1.1, 1.3, "why"), True),
        (640, KnownDifference(1.1, 1.3, "why"), False),
        (np.nan, KnownDifference(1.1, 1.3, "why"), False),
        (1.02, KnownDifference(1.0, 1.3, "why"), False),
    ],
)
def test_a_check_holds_if_it_agrees_or_differs_as_it_is_known_to(
    monkeypatch, command, computed, known, holds
):
    made_up = [Check("the figure", "", 1.0, computed, rounding(0.1), known)]
    monkeypatch.setattr(suite, "_PAPERS", {"Test": [lambda quick, **run: made_up]})
    assert (perilune.validate().failure is None) == holds
    ran = command("validate", "--no-report")
    assert ran.code == (0 if holds else 1) and ("the figure" in ran.err) != holds


@pytest.mark.parametrize(
    ("computed", "judged", "inferred", "verdict"),
    [
        (1.0, False, "", "defaults"),
        (1.0, False, "A fitted threshold.", "inferred"),
        (1.0, True, "", "inferred"),
        (2.0, True, "A fitted threshold.", "differs"),
    ],
)
def test_a_fitted_reading_or_a_judged_tolerance_is_not_agreement_at_the_defaults(
    computed, judged, inferred, verdict
):
    check = Check("", "", 1.0, computed, Tolerance(0.1, "", judged), inferred=inferred)
    assert check.verdict == verdict


@pytest.mark.parametrize("law", ["normal", "exponential"])
def test_the_tolerance_of_a_largest_value_holds_one_population_and_not_another(law):
    draw = getattr(np.random.default_rng(1), law)
    ours, theirs = draw(size=(500, 64)), draw(size=(500, 100)).max(axis=1)
    largest, sizes = np.array(
        [(value, tolerance.size) for value, tolerance in (scaled_maximum(0, a, 100) for a in ours)]
    ).T
    assert np.mean(np.abs(largest - theirs) <= sizes) > 0.94
    assert np.mean(np.abs(largest - 3 * theirs) <= sizes) < 0.25


@pytest.mark.parametrize(
    ("published", "agrees"), [(0.4, False), (0.6, True), (9.4, True), (9.6, False)]
)
def test_one_published_case_agrees_only_within_the_span_of_ours(published, agrees):
    assert among_cases("", "", published, 1.0, np.array([1.0, 2.0, 9.0])).agrees == agrees
    assert not among_cases("", "", published, 1.0, np.empty(0)).holds


def test_the_tolerance_of_a_mean_holds_two_samples_of_one_population():
    ours, theirs = np.random.default_rng(1).normal(size=(2, 2000, 50))
    inside = [
        abs(a.mean() - b.mean()) <= mean_tolerance(0, a, 50).size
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
