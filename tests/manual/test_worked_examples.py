"""The output and figures that the manual shows are those of the product."""

import io

import pytest
from arithmetic import OTHER_ARITHMETIC, rounds_as_the_manual_does
from comparison import image_difference, text_difference
from matplotlib.figure import Figure
from refresh import differences
from tutorial import figures, printed_text, run_tutorial, stored_tutorial
from worked_examples import has_examples, pages, run_page

import perilune


def require_fresh(stale):
    """Some examples amplify rounding, so a difference proves nothing under other arithmetic."""
    if stale and not rounds_as_the_manual_does():
        pytest.skip(f"{OTHER_ARITHMETIC}: {stale[0]}")
    assert not stale


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(has_examples, pages())], ids=lambda page: page.name)
def test_a_page_shows_what_the_product_gives(page, tmp_path):
    require_fresh(differences(page, run_page(page, tmp_path)))


@pytest.mark.slow
def test_the_tutorial_shows_what_the_product_gives_and_no_trial_fails(tmp_path):
    stored, fresh = stored_tutorial(), run_tutorial(tmp_path)
    found = perilune.load_run(tmp_path / "cargo").summary
    assert found["failed_fraction"] == 0 and 4.5 < found["navigation_nees"] < 7.5
    assert (
        found["planned_dv_m_s"] < found["total_dv_m_s"]["mean"] < found["total_dv_m_s"]["p99"] < 100
    )
    stale = [text_difference(printed_text(stored), printed_text(fresh))]
    stale += [image_difference(*pair) for pair in zip(figures(stored), figures(fresh), strict=True)]
    require_fresh([reason for reason in stale if reason])


def test_a_stale_page_is_found_and_a_refreshed_one_passes(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```console\n$ python -c \"print('Escapes  84.1%')\"\nEscapes  63.5%\n```\n\n"
        "```python\nsix = 6\n```\n\n```python\nprint(six * 7)\n```\n\n```text\n```\n"
    )
    fresh = run_page(page, tmp_path / "work")
    (stale,) = differences(page, fresh)
    assert "63.5%" in stale and "84.1%" in stale and fresh.text.endswith("```text\n42\n```\n")
    page.write_text(fresh.text)
    assert not differences(page, fresh)


@pytest.mark.parametrize(
    ("shown", "produced", "matches"),
    [
        ("Total  2,458 m/s", "Total    2,461 m/s", True),
        ("Total  2,458 m/s", "Total  2,498 m/s", False),
        ("Total  0.12 m/s", "Total  0.13 m/s", True),
        ("Total  0.12 m/s", "Total  -0.12 m/s", False),
        ("Total  0.12 m/s", "Sum  0.12 m/s", False),
        ("Failed trials  0", "Failed trials  1", False),
        ("Residual  3e-11", "Residual  2.5e-13", True),
        ("Probability  3e-05", "Probability  0.002", False),
        ("2028-01-01T23:59:50.1 TDB", "2028-01-02T00:00:02.7 TDB", True),
        ("2028-01-01T23:59:50.1 TDB", "2028-01-02T00:10:02.7 TDB", False),
        ("On 2028-01-01", "On 2029-01-01", False),
        ("Safe  yes", "Safe  yes\nWarning: it is not.", False),
    ],
)
def test_only_a_difference_of_rounding_is_forgiven(shown, produced, matches):
    assert (text_difference(shown, produced) is None) == matches


def drawn(peak=2.0, label="Lifetime (days)"):
    figure, png = Figure(figsize=(11, 3.6)), io.BytesIO()
    panel = figure.subplots()
    panel.plot([0, peak, 1])
    panel.set(ylabel=label, ylim=(0, 3))
    figure.savefig(png, format="png")
    return png.getvalue()


def test_a_figure_is_stale_if_a_curve_or_a_label_has_changed():
    assert image_difference(drawn(), drawn(peak=2.001)) is None
    assert image_difference(drawn(), drawn(peak=2.1))
    assert image_difference(drawn(), drawn(label="Duration (days)"))
