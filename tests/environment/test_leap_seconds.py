"""UTC against ERFA, and with a table that has leap seconds which ERFA does not know."""

import erfa
import numpy as np
import pytest

from perilune import Epoch, InputError
from perilune.environment import datafiles, timescales, utc


@pytest.fixture
def extend_table(tmp_path, monkeypatch):
    def extend(lines):
        path = tmp_path / "Leap_Second.dat"
        path.write_text(datafiles.leap_seconds().read_text() + lines)
        monkeypatch.setattr(datafiles, "leap_seconds", lambda: path)
        utc._leap_table.cache_clear()

    yield extend
    utc._leap_table.cache_clear()


def seconds_between(earlier, later):
    return Epoch.parse(later).seconds_since(Epoch.parse(earlier))


@pytest.mark.parametrize("decimals", [0, 3, 6])
def test_utc_agrees_with_erfa_around_every_step_and_between_them(decimals):
    rng = np.random.default_rng(3)
    steps = erfa.leap_seconds.get()[1:]
    steps = steps[steps["year"] <= 2017]
    midnights = (sum(erfa.cal2jd(steps["year"], steps["month"], 1)) - 2451545.0) * 86400.0
    near = (midnights + steps["tai_utc"] + 32.184)[:, None] + rng.uniform(-3, 3, (len(steps), 40))
    times = np.append(near, rng.uniform(-1.2e9, 8e8, 500))
    julian = erfa.taiutc(*timescales.tdb_s_to_julian("TAI", times))
    *date, clock = erfa.d2dtf("UTC", decimals, *julian)
    parts = timescales.calendar_parts("UTC", times, decimals)
    theirs = np.array([*date, *(clock[name] for name in "hmsf")])
    modern = parts[0] >= 1972  # before then, d2dtf does not undo dtf2d on the day of a step
    np.testing.assert_array_equal(np.array(parts)[:, modern], theirs[:, modern])

    seconds = parts[5] + parts[6] / 10**decimals
    day, fraction, exists = timescales.calendar_to_julian(
        "UTC", np.transpose([*parts[:5], seconds])
    )
    expected = erfa.utctai(*erfa.dtf2d("UTC", *parts[:5], seconds))
    assert exists.all()
    assert timescales.julian_to_tdb_s("TAI", *expected) == pytest.approx(
        times, abs=0.5 / 10**decimals + 5e-7, rel=0
    )
    assert timescales.julian_to_tdb_s("UTC", day, fraction) == pytest.approx(
        timescales.julian_to_tdb_s("TAI", *expected), abs=5e-7, rel=0
    )


def test_a_leap_second_that_only_the_iers_table_has_is_used(extend_table):
    known = erfa.leap_seconds.get()
    offset = round(seconds_between("2090-01-01 TAI", "2090-01-01 UTC"))
    with pytest.raises(InputError, match="does not exist"):
        Epoch.parse("2090-06-30T23:59:60.5")
    extend_table(f"    84598.0    1  7 2090       {offset + 1}\n")
    assert seconds_between("2090-06-30T23:59:59", "2090-07-01") == pytest.approx(2.0, abs=1e-5)
    assert seconds_between("2090-06-30", "2090-06-30T12:00") == pytest.approx(43200.0, abs=1e-4)
    leap = Epoch.parse("2090-06-30T23:59:60.5")
    assert leap.iso("UTC") == "2090-06-30T23:59:60.500 UTC"
    assert leap.plus(seconds=0.4999).iso("UTC") == "2090-07-01T00:00:00.000 UTC"
    for absent in ("2090-06-30T23:59:61", "2090-06-30T23:58:60", "2090-06-31T00:00"):
        with pytest.raises(InputError, match="does not exist"):
            Epoch.parse(absent)
    np.testing.assert_array_equal(erfa.leap_seconds.get(), known)


def test_a_leap_second_may_be_negative(extend_table):
    offset = round(seconds_between("2090-01-01 TAI", "2090-01-01 UTC"))
    extend_table(f"    84598.0    1  7 2090       {offset - 1}\n")
    before = Epoch.parse("2090-06-30T23:59:58.5")
    assert before.plus(seconds=1.0).iso("UTC") == "2090-07-01T00:00:00.500 UTC"
    with pytest.raises(InputError, match="does not exist"):
        Epoch.parse("2090-06-30T23:59:59.5")


def test_another_library_that_changes_erfas_table_changes_no_epoch():
    expected, known = Epoch.parse("2026-03-01"), erfa.leap_seconds.get()
    erfa.leap_seconds.set(known[known["year"] < 2000])
    try:
        assert Epoch.parse("2026-03-01") == expected
        assert expected.iso("UTC") == "2026-03-01T00:00:00.000 UTC"
    finally:
        erfa.leap_seconds.set(known)


def test_a_damaged_table_is_named(extend_table):
    extend_table("    84598.0    1\n")
    with pytest.raises(InputError, match=r"Leap_Second\.dat is damaged"):
        Epoch.parse("2026-03-01")
