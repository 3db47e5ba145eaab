import pytest
from hypothesis import given
from hypothesis import strategies as st

from perilune import Epoch, InputError


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-01T12:00:00",
        "2026-03-01 12:00 UTC",
        "2026-03-01t12:00:00.000z",
        "2026-060T12:00:00",
        "2026-03-01T14:30:00+02:30",
        "2026-03-01T12:00:37 TAI",
        "2026-03-01T12:01:09.184TT",
        "JD 2461101.0",
        "MJD 61100.5 utc",
        "GMATMJD31101",
    ],
)
def test_spellings_of_one_instant(text):
    assert Epoch.parse(text).iso("UTC", 6) == "2026-03-01T12:00:00.000000 UTC"


def test_the_julian_date_is_in_the_scale_asked_for():
    noon = Epoch.parse("2026-03-01T12:00 UTC")
    assert noon.julian_date("UTC") == pytest.approx(2461101.0, abs=1e-9)
    assert noon.julian_date("TAI") == pytest.approx(2461101.0 + 37 / 86400, abs=1e-9)


def test_utc_is_not_taken_for_tdb():
    gap = Epoch.parse("2026-03-01").seconds_since(Epoch.parse("2026-03-01 TDB"))
    assert gap == pytest.approx(69.184, abs=0.002)


def test_a_leap_second_lasts_one_second():
    texts = ["2016-12-31T23:59:59", "2016-12-31T23:59:60", "2017-01-01T00:00:00"]
    before, during, after = map(Epoch.parse, texts)
    assert [during.seconds_since(before), after.seconds_since(during)] == pytest.approx([1, 1])
    assert during.plus(seconds=0.5).iso() == "2016-12-31T23:59:60.500 UTC"


@pytest.mark.parametrize(
    "text",
    [
        "1972-07-01T00:00:00",
        "2016-366T12:00:00",
        "2016-12-31T23:59:60.5",
        "2017-01-01T00:00:01",
        "2040-05-05T05:05:05",
    ],
)
def test_agrees_with_spice(spice, text):
    # SPICE's one-term TDB - TT is good to about 30 microseconds.
    assert Epoch.parse(text).tdb_s == pytest.approx(spice.str2et(text), abs=5e-5)


@given(st.floats(-8e8, 3e9), st.sampled_from(["UTC", "TAI", "TT", "TDB"]))
def test_printing_then_parsing_gives_the_instant_back(seconds, scale):
    assert Epoch.parse(Epoch(seconds).iso(scale, 7)).tdb_s == pytest.approx(seconds, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("yesterday", "cannot read"),
        ("", "cannot read"),
        ("2026-03-01 GPS", "cannot read"),
        ("2026-02-30", "does not exist"),
        ("2026-366", "does not exist"),
        ("2026-03-01T25:00", "does not exist"),
        ("2017-12-31T23:59:60", "does not exist"),
        ("2016-12-31T23:59:60 TDB", "does not exist"),
        ("2026-03-01T00:00Z TDB", "keep one"),
        ("1950-01-01", "before 1960"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        Epoch.parse(text)
