"""A summary is printed with a topic's labels, and with only the digits that mean something."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from perilune.runs.labels import Label, Labels
from perilune.runs.summary_text import summary_rows
from perilune.runs.value_text import number_text, percent_text, sampled_text


def rows(summary, entries=None, command=""):
    return list(summary_rows(summary, Labels(entries or {}, command)))


def test_a_key_without_a_label_is_shown_in_words_with_its_unit():
    assert rows({"total_dv_m_s": 2458.123, "failed_fraction": 0.125}) == [
        ("Total Δv (m/s)", "2,458"),
        ("Failed fraction", "12.5%"),
    ]


def test_an_absent_value_is_explained_or_left_out():
    entries = {
        "lifetime_days": Label(absent="no impact within {span_days} days"),
        "impact_epoch": Label(optional=True),
    }
    summary = {"lifetime_days": None, "impact_epoch": None, "span_days": 1826.0}
    assert rows(summary, entries) == [
        ("Lifetime", "no impact within 1,826 days"),
        ("Span (days)", "1,826"),
    ]


def test_the_first_text_for_an_absent_value_that_fits_is_shown():
    entries = {"lifetime_days": Label(absent=("{span_days:?}over {span_days} days", "not checked"))}
    assert rows({"lifetime_days": None, "span_days": 30}, entries)[0][1] == "over 30 days"
    assert rows({"lifetime_days": None, "span_days": 0}, entries)[0][1] == "not checked"


def test_the_most_specific_label_is_taken():
    entries = {"safe": "Any", "zone.safe": "In a zone", "deploy map: safe": "On a map"}
    assert Labels(entries, "avoid").of("safe").text == "Any"
    assert Labels(entries, "deploy map").of("safe").text == "On a map"
    assert Labels(entries, "deploy map").of("zone.safe").text == "In a zone"


def test_a_state_keeps_the_digits_that_another_program_needs():
    ((_, text),) = rows({"final_state": [1234.56789012, 0.5]})
    assert text == "1234.56789012 0.5"


@given(st.floats(-1e12, 1e12).filter(lambda value: abs(value) > 1e-300), st.integers(1, 12))
def test_a_printed_number_is_right_to_its_last_significant_digit(value, digits):
    printed = float(number_text(value, digits).replace(",", ""))
    assert printed == pytest.approx(value, rel=5.0001 * 10.0**-digits, abs=0)


def test_only_certainty_is_printed_as_a_hundred_percent():
    assert [percent_text(p) for p in (1.0, 0.9999, 0.999)] == ["100%", "over 99.9%", "99.9%"]


def test_a_monte_carlo_statistic_is_rounded_to_suit_its_confidence_interval():
    assert sampled_text(24.6178, [23.0, 26.2]) == "24.6"
    assert sampled_text(24.6178, [10.0, 39.0]) == "25"
    assert sampled_text(24.6178, None) == "24.62"
