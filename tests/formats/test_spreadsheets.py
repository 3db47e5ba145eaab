"""Tables as people and spreadsheets save them: the same values, or a message with the cause."""

import csv
import io
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import perilune
from perilune import Epoch, InputError, State
from perilune.estimation.settings import Conventions
from perilune.estimation.stations import ascii_name, known_stations, read_stations, station_key
from perilune.estimation.tracking_files import TrackingData
from perilune.formats.files import open_sources
from perilune.formats.schedule import read_schedule
from perilune.formats.sites import SurfaceSite, read_sites
from perilune.notices import collecting, unused_in
from perilune.runs.study_file import read_study
from perilune.storage import read_text
from perilune.studies.lunar_orbits.figures import _by_site

START = State("2026-03-12T23:30:07 UTC", [9000, 0, 100, 0, 0.1, 0.7])
TIMES = START.epoch.tdb_s + 600.0 * np.arange(6)
GEODETIC = "name,latitude_deg,longitude_deg,height_km"
STATIONS = [
    ["Name", "Latitude (°)", "Longitude [deg]", "Height (m)"],
    ["Malargüe, DSA 3", -35.776, -69.3982, 1550.0],
    ["Goonhilly", 50.0505, -5.1835, 150.25],
]
SITES = [
    ["Site", "lat", "lon_rad", "Antenna height (ft)", "Elevation mask"],
    ["Schrödinger", -75.0, np.pi / 2, 10.0, 2.5],
    ["Malapert", -85.99, 0.0, "", ""],
]
BURNS = [
    ["Start (TDB)", "stop_tdb", "V", "N", "C", "Thrust (N)", "Isp [s]"],
    ["2026-03-01 12:00:00", "2026-03-02 12:00:00", -1.0, 0.125, 0.0, 0.0009, 2500.0],
]


@pytest.fixture(scope="module")
def states():
    return perilune.propagate(START, 0.04).states(TIMES)


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(content.encode(encoding))
        return tmp_path / "a.csv"

    return save


def state_table(states, objects="AAAAAA", centers=("moon",) * 6):
    header = ["Epoch (UTC)", "Object", "Centre", "Frame", "X (km)", "Y (km)", "Z [m]"]
    rows = [
        [Epoch(time).iso("UTC", 6)[:-4], name, center, "EME2000", *scaled.tolist()]
        for time, name, center, scaled in zip(
            TIMES, objects, centers, states * [1, 1, 1e3, 1e3, 1e3, 1], strict=True
        )
    ]
    return [[*header, "Vx (m/s)", "vy_m_s", "VZ in km/s"], *rows]


def as_saved(table, delimiter=",", mark=".", above="", trailing=0, case=str, quoting=0, note=""):
    header, *rows = table
    rows = [[str(c).replace(".", mark) if isinstance(c, float) else c for c in row] for row in rows]
    rows = [
        [*map(case, header), *["Note"] * bool(note)],
        [*rows[0], *[note] * bool(note)],
        *rows[1:],
    ]
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, quoting=quoting).writerows(
        row + [""] * trailing for row in rows
    )
    return above.format(delimiter) + out.getvalue()


STYLES = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t"),
        "mark": st.sampled_from(".,"),
        "above": st.sampled_from(
            ["", "sep={0}\n", "Site latitude and longitude{0}{0}\n\n", '# A "comment, open\n']
        ),
        "trailing": st.integers(0, 2),
        "case": st.sampled_from([str, str.upper, lambda name: name.replace(" (", "\n(")]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "note": st.sampled_from(["", "big dish", 'the "old" one,\nsee p. 3; or not']),
    }
)


@settings(max_examples=40)
@given(style=STYLES, encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"]))
def test_every_table_reads_the_same_however_it_was_saved(states, tmp_path_factory, style, encoding):
    def read(reader, table):
        path = tmp_path_factory.getbasetemp() / "table.csv"
        path.write_bytes(as_saved(table, **style).encode(encoding))
        with collecting() as warnings:
            found = reader(path)
        assert ["column 'note'" in each.lower() for each in warnings] == [True] * bool(
            style["note"]
        )
        return found

    malargue, goonhilly = read(read_stations, STATIONS)
    assert (malargue.name, goonhilly.name) == ("Malargüe, DSA 3", "Goonhilly")
    assert malargue.itrf_km == pytest.approx(on_wgs84(-35.776, -69.3982, 1.55), abs=1e-6)

    assert read(lambda path: read_sites(path, 5.0), SITES) == [
        SurfaceSite("Schrödinger", -75.0, pytest.approx(90.0), 2.5, pytest.approx(3.048)),
        SurfaceSite("Malapert", -85.99, 0.0, 5.0, 0.0),
    ]

    schedule = read(read_schedule, BURNS)
    assert schedule.starts[0] == Epoch.parse("2026-03-01T12:00 TDB").tdb_s
    assert (schedule.burn_s, schedule.directions.tolist()) == (86400.0, [[-1.0, 0.125, 0.0]])
    assert schedule.engine == pytest.approx({"thrust_mn": 0.9, "isp_s": 2500.0})

    path = read(perilune.read_trajectory, state_table(states))
    assert path.states(TIMES[1:-1]) == pytest.approx(states[1:-1], abs=1e-5)


def on_wgs84(latitude_deg, longitude_deg, height_km):
    latitude, longitude = np.radians([latitude_deg, longitude_deg])
    e2 = 1 - (1 - 1 / 298.257223563) ** 2
    normal = 6378.137 / np.sqrt(1 - e2 * np.sin(latitude) ** 2)
    out = (normal + height_km) * np.cos(latitude)
    up = (normal * (1 - e2) + height_km) * np.sin(latitude)
    return [out * np.cos(longitude), out * np.sin(longitude), up]


@pytest.mark.parametrize(
    "text",
    [
        "name;lat;lon;height_km\nA;-35,776;-69,398;1,550\n",
        "name;lat;lon;height_m\nA;-35,776;-69,398;1.550,0\n",
        "name;lat;lon;height_m\nA;-35,776;-69,398;1\u00a0550\n",
        'name,lat,lon,height_m\nA,-35.776,-69.398,"1,550.0"\n',
        "name,lat,lon,height\n,deg,deg,m\nA,-35.776,-69.398,1550\n",
        "name,lat,lon,height_m\n,(deg),(deg),(m)\nA,\u221235.776,-69.398,1550 m\n",
        "name,lat,Longitude (°W),Elevation (m)\nA,35°46'33.6\"S,69.398,1550\n",
        "\tname\tlat\tlon\theight_km\n0\tA\t35.776 S\t69.398° W\t1.55\n",
        f"# {GEODETIC}\n{GEODETIC},,\nA,-35.776,-69.398,1.55,big dish\n\nSource: a survey\n",
    ],
)
def test_spellings_of_one_station(saved, text):
    (station,) = read_stations(saved(text))
    assert station.itrf_km == pytest.approx(on_wgs84(-35.776, -69.398, 1.55), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "name;lat;lon;height_m\nA;50;5;1,234\n",
            "line 2: the comma in '1,234' .* 1234 for thousands, or 1.2340",
        ),
        ("name;lat;lon;height_m\nA;50,5;5;1.234\n", "line 2: the point in '1.234' .* or 1,2340"),
        ("name;lat;lon;height_m\nA;50,5;5;1\nB;50.5;5;1\n", "line 3: .* but '50,5' on line 2"),
        (f"{GEODETIC}\nA,50,05,-5,18,0,15\n", "line 2: expected 4 .* commas are decimal"),
        (f"{GEODETIC},note\nA,50,05,-5.18,0.15,dish\n", "line 2: expected 5 .* commas are decimal"),
        (f"{GEODETIC}\nDSS, 2A,50.1,5.1,0.1\n", "line 2: expected 4 .* put quotes"),
        ("Title\nname,lat,lon,Height (yd)\nA,1,2,3\n", "line 2: .*yd.* unknown unit; .* height_km"),
        ("name,lat,lon,height\nA,1,2,3\n", "line 1: the column 'height' has no unit"),
        ("name,lat,Latitude,lon,height_m\nA,1,1,2,3\n", r"line 1: the columns 2 \('lat'\) and 3"),
        ("name,lat,height_m\nA,1,3\n", "line 1: the header has no column longitude_deg"),
        (f'{GEODETIC},note\nA,1,2,0,"\nB,3,4,0,"\n', "line 2: a quote is not closed"),
        (f"{GEODETIC}\nA,1,2,0\nNew Norcia\n", "line 3: expected a cell for each"),
        (f"{GEODETIC}\nA,1,2,0\nThe big dish;1.5;2.5;0\n", "line 3: expected a cell for each"),
        (f"{GEODETIC}\nA,1,2,0\nTotal,1,2,0\n", "line 3: the row 'Total' looks like a total"),
        (f"{GEODETIC}\nA,#REF!,2,0\n", "line 2: .* under 'latitude_deg', but this is '#REF!'"),
        (f"{GEODETIC}\nA,10 E,2,0\n", "line 2: .* but this is '10 E'"),
        (f"{GEODETIC}\nA,116.2,-31,0\n", "line 2: .* not swapped"),
        (f"{GEODETIC}\nMalargüe,1,2,0\nMALARGUE,2,2,0\n", "line 3: .* a name of its own"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_line_and_a_fix(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_stations(saved(text))


@pytest.mark.parametrize(
    ("cell", "height_m"), [("1234", 1234), ("1.2340", 1.234), ("1.234", 1.234)]
)
def test_the_advice_on_thousands_works_and_a_lone_point_is_warned_of(saved, cell, height_m):
    with collecting() as warnings:
        (station,) = read_stations(saved(f"name;lat;lon;height_m\nA;0;0;{cell}\n"))
    assert station.itrf_km[0] == pytest.approx(6378.137 + height_m / 1e3, abs=1e-9)
    assert len(warnings) == (cell == "1.234")


def test_what_is_not_used_is_reported(saved, states):
    text = f"{GEODETIC},Diameter (m),empty\nA,1.5,2.5,0.5,34,,leased\nFrom the 2024 survey\n"
    with collecting() as warnings:
        read_stations(saved(text))
        table = [[*row, 10.0] for row in state_table(states)]
        table[0][-1] = "x_sigma"
        perilune.read_trajectory(saved(as_saved(table)))
    (warning,) = warnings
    assert "'Diameter (m)', the note 'leased' on line 2 (and 1 more)" in warning
    assert "'x_sigma'" in warning and "empty" not in warning


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,0",
        "%Y/%m/%d %X",
        "%d-%b-%Y %X",
        "%B %d, %Y %X",
    ],
)
def test_dates_are_read_where_the_column_shows_their_order(saved, states, spelling):
    table = state_table(states)
    for row in table[1:]:
        row[0] = (np.datetime64(row[0]) + np.timedelta64(500, "ms")).item().strftime(spelling)
    found = perilune.read_trajectory(saved(as_saved(table)))
    assert (found.start.tdb_s, found.stop.tdb_s) == pytest.approx(TIMES[[0, -1]], abs=1e-4, rel=0)


def test_a_date_in_doubt_is_refused_and_dropped_seconds_are_warned_of(saved):
    with pytest.raises(
        InputError, match=r"line 2: '01/02/2026 10:00' may have the day or the month"
    ):
        read_schedule(saved("start,stop,v,n,c\n01/02/2026 10:00,03/02/2026 10:00,1,0,0\n"))
    with collecting() as warnings:
        found = read_schedule(saved("start,stop,v,n,c\n01/02/2026 10:00,13/02/2026 10:00,1,0,0\n"))
    assert found.burn_s == pytest.approx(12 * 86400) and "without seconds" in warnings[0]


@pytest.mark.parametrize(
    ("objects", "centers", "names"),
    [
        ("AAAAAA", ["MOON", *["moon"] * 4, "Luna"], ["A"]),
        ("aaaAAA", ["moon", *[""] * 5], ["a"]),
        (["A", *[""] * 5], ["moon"] * 6, ["A"]),
        (["A", "", "", "B", "", "b"], ["moon"] * 6, ["A", "B"]),
    ],
)
def test_labels_take_any_case_and_an_empty_one_repeats(saved, states, objects, centers, names):
    path = saved(as_saved(state_table(states, objects, centers)))
    assert [source.description.object for source in open_sources(path)] == names
    found = perilune.read_trajectory(path, body=len(names))
    assert found.stop.seconds_since(found.start) == pytest.approx(600 * (6 / len(names) - 1))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace("moon", "earth", 2), "line 4: the centre changes from earth to"),
        (
            lambda text: text.replace("Z [m]", "Z [ly]"),
            r"line 1: the column 'Z \[ly\]' has an unknown",
        ),
        (lambda text: text.replace("Z [m]", "Z"), "line 1: the column 'Z' has no unit"),
        (lambda text: text.replace("mass", "X (km)"), "line 1: column 11 repeats the name"),
        (lambda text: text.replace(",0.0,", ",", 1), "line 2: expected a cell for each"),
        (lambda text: text[:-1].rpartition(",")[0] + "\n", "line 7: expected a cell for each"),
        (lambda text: text.replace(",55", ",")[:-9], "line 7: expected a cell for each"),
    ],
)
def test_a_wrong_table_of_states_is_refused(saved, states, change, cause):
    header, *rows = state_table(states)
    text = as_saved([[*header, "mass"], *([*row, 55] for row in rows)]).replace("\r", "")
    with pytest.raises(InputError, match=cause):
        perilune.read_trajectory(saved(change(text)))


def test_our_own_table_keeps_its_force_model_through_a_spreadsheet(tmp_path, saved):
    perilune.write_trajectory(perilune.propagate(START, 0.1), tmp_path / "ours.csv")
    text = (tmp_path / "ours.csv").read_text().replace(",", ";").replace("\n", ";;\n")
    with collecting() as warnings:
        (source,) = open_sources(saved(text))
    assert not warnings and source.description.center == "MOON"


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("A,-86,3,5100,5", "line 2: the height is 5100 m.* the terrain model gives"),
        ("A,-86,3,2,95", "line 2: the elevation mask is 95"),
        ("A,120,3", "line 2: .* not swapped"),
        ("Earth,0,0", "line 2: .* other than Earth"),
    ],
)
def test_a_wrong_site_is_refused(saved, row, cause):
    with pytest.raises(InputError, match=cause):
        read_sites(saved(f"name,lat,lon,height_m,mask\n{row}\n"), 5.0)
    with pytest.raises(InputError, match="'height_cm' has an unknown unit"):
        read_sites(saved(f"name,lat,lon,height_cm,mask\n{row}\n"), 5.0)


def test_windows_1252_is_decoded_line_by_line(saved):
    path = saved('study = "Coverage"\nname = "Séjour à 5 €"\n', "cp1252")
    assert read_study(path, "coverage", perilune.CoverageSettings)[0] == {"name": "Séjour à 5 €"}
    path.write_bytes("# é\n".encode("cp1252") + "Łódź\n".encode() * 5000)
    assert read_text(path) == "# é\n" + "Łódź\n" * 5000


def test_the_older_lzma_format_is_unpacked(tmp_path):
    perilune.write_trajectory(perilune.propagate(START, 0.1), tmp_path / "a.oem")
    compressed = lzma.compress((tmp_path / "a.oem").read_bytes(), lzma.FORMAT_ALONE)
    (tmp_path / "a.oem.lzma").write_bytes(compressed)
    assert perilune.read_state(tmp_path / "a.oem.lzma").vector == pytest.approx(
        START.vector, abs=1e-6
    )


@given(st.text(max_size=12))
def test_a_station_s_name_in_a_tdm_is_ascii_and_finds_it_again(name):
    name = " ".join(name.split())
    written = ascii_name(name)
    assert written.isascii() and written.isprintable() and station_key(written) == station_key(name)


def test_fit_keeps_the_data_of_stations_whose_names_are_not_ascii(saved, summary, tmp_path):
    text = f"{GEODETIC}\nMalargüe,-35.776,-69.398,1.55\nTromsø,39.66,18.94,0.1\n"
    stations = ("--stations", saved(text, "cp1252"))
    summary("track", *stations, "--days", 3, "--passes-per-week", 14, "--out", "run", "--no-report")
    (tdm,) = (tmp_path / "run").glob("*.tdm")
    assert tdm.read_bytes().isascii() and "= Malargue" in tdm.read_text()
    data = TrackingData(known_stations(stations[1]), Conventions())
    data.read([tdm])
    assert {station.name for station in data.stations} == {"Malargüe", "Tromsø"} and not data.unused
    assert station_key("Уссурийск") != station_key("Евпатория")


@pytest.mark.parametrize(
    ("name", "neighbour", "most_km"),
    [("DSS13", "DSS24", 13), ("DSS23", "DSS24", 0.3), ("DSS33", "DSS34", 0.3)],
)
def test_the_newer_antennas_stand_in_their_complexes_and_move_with_them(name, neighbour, most_km):
    new, old = (known_stations(plate_motion=True)[key] for key in (name, neighbour))
    assert 0.1 < np.linalg.norm(new.itrf_km - old.itrf_km) < most_km
    assert new.drift_km_year.tolist() == old.drift_km_year.tolist()


def test_a_last_row_without_its_note_needs_a_line_break(saved, states):
    text = as_saved(state_table(states), note="first row").rstrip()
    with pytest.raises(InputError, match=r"line 7: .* cut short; .* end it with a line break"):
        perilune.read_trajectory(saved(text))
    assert perilune.read_trajectory(saved(text + "\n")).stop.tdb_s == pytest.approx(
        TIMES[-1], abs=1e-3
    )


def test_a_schedules_thrust_without_a_unit_is_listed_and_not_guessed(tmp_path):
    path = tmp_path / "schedule.csv"
    path.write_text("format_version,start,stop,v,n,c,thrust\n1,2026-03-01,2026-03-02,1,0,0,0.9\n")
    with collecting() as warnings:
        assert read_schedule(path).engine == {}
    assert "column 'thrust'" in warnings[0]


def sites_in(path):
    """Each site's values, and the warnings."""
    with collecting() as warnings:
        return [tuple(vars(site).values()) for site in read_sites(path, 5.0)], warnings


@pytest.mark.parametrize("delimiter", ",; ")
@pytest.mark.parametrize("name", ["#1", "# Old", '"#1 Malapert"'])
def test_a_row_that_begins_with_a_hash_is_named_and_both_remedies_work(saved, name, delimiter):
    rows = "site,lat,lon\n# from the survey of 2024, page 3\n{},-86,3\nB,1,2\n"
    text = rows.replace(",", delimiter).format(name)
    found, (warning,) = sites_in(saved(text))
    assert len(found) == 1 and "line 3: a row that begins with #" in warning
    assert sites_in(saved(text.replace(name, name.replace("#", "##")))) == (found, [])
    found, warnings = sites_in(saved(text.replace(name, name.replace("#", ""))))
    assert len(found) == 2 and not warnings


@pytest.mark.parametrize("column", [0, 4])
def test_a_cell_of_hashes_is_refused_but_a_rule_of_them_is_a_comment(saved, states, column):
    table = state_table(states)
    with collecting() as warnings:
        perilune.read_trajectory(saved(as_saved([*table, ["#" * 20, "", ""]])))
    assert not warnings
    table[3][column] = "########"
    with pytest.raises(InputError, match=r"line 4: .* too narrow"):
        perilune.read_trajectory(saved(as_saved(table)))
    with pytest.raises(InputError, match=r"line 2: .* too narrow"):
        read_schedule(saved("start,stop,v,n,c\n2026-03-01,########,1,0,0\n"))


@pytest.mark.parametrize(
    ("spelling", "is_warned_of"),
    [
        ("%Y-%m-%d %H:%M", True),
        ("%Y/%m/%d %I:%M %p", True),
        ("%d-%b-%Y %H:%M", True),
        ("%d %b %Y %H:%M", True),
        ("%Y-%m-%dT%H:%M", False),
        ("%Y-%m-%d %H:%M:00", False),
    ],
)
def test_dropped_seconds_are_warned_of_in_any_order_of_date(saved, states, spelling, is_warned_of):
    table = state_table(states)
    for row in table[1:]:
        row[0] = np.datetime64(row[0]).item().strftime(spelling)
    burns = f"start,stop,v,n,c\n{table[1][0]},{table[2][0]},1,0,0\n"
    for reader, text in ((open_sources, as_saved(table)), (read_schedule, burns)):
        with collecting() as warnings:
            reader(saved(text))
        assert any("without seconds" in each for each in warnings) == is_warned_of


@pytest.mark.parametrize(
    "text",
    [
        "Site,Lat,N/S,Lon,E/W\nA,86,S,3,W\nB,1,N,2,E\n",
        "Site,Lat,,Lon\nA,86,south,3,West\nB,1,n,2,e\n",
        "Site,Lat,Lon,H1,H2\nA,86,3,S,W\nB,1,2,N,E\n",
        "Hemisphere,Site,Lat,Lon\nS,A,86,-3\nN,B,1,2\n",
    ],
)
def test_columns_of_hemispheres_give_the_signs(saved, text):
    assert sites_in(saved(text)) == ([("A", -86, -3, 5, 0), ("B", 1, 2, 5, 0)], [])


def test_letters_that_may_be_a_radio_band_are_warned_of(saved):
    for header, row, latitude in (("Lat,Lon,Band", "8,3,S", 8), ("Lon,Lat,Band", "3,8,S", -8)):
        ((_, found, *_),), warnings = sites_in(saved(f"Site,{header}\nA,{row}\n"))
        assert found == latitude and "name the column N/S" in warnings[0]
    assert sites_in(saved("Site,Lat,Lon,N/S\nA,8,3,S\n")) == ([("A", -8, 3, 5, 0)], [])


@pytest.mark.parametrize(
    ("row", "cause"),
    [("-86,S,3,E", "both a sign and"), ("86,,3,E", "cell is empty"), ("86,S,3,O", "write E or W")],
)
def test_a_hemisphere_in_doubt_is_refused(saved, row, cause):
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        read_sites(saved(f"Site,Lat,N/S,Lon,E/W\nA,{row}\nB,1,S,2,E\n"), 5.0)


def test_a_time_scale_for_only_one_end_of_a_burn_is_not_passed_over(saved):
    text = "Start (TDB),Stop,V,N,C\n2026-03-01T00:00,2026-03-01T01:00,1,0,0\n"
    with pytest.raises(InputError, match=r"'Stop' states no time scale.* 'Stop \(TDB\)'"):
        read_schedule(saved(text))
    assert read_schedule(saved(text.replace("Stop", "Stop (TDB)"))).burn_s == 3600.0
    with collecting() as warnings:
        read_schedule(saved(text.replace(" (TDB)", "").replace("T00:00", "T00:00 TDB")))
    assert "others without a time scale" in warnings[0]


@pytest.mark.parametrize(
    ("table", "title", "said"),
    [
        ("burns", "All times UTC", "'UTC'"),
        ("burns", "# Directions in RTN", "'RTN'"),
        ("burns", "Times in TDB and directions in VNC; created 2026-01-01 10:00 UTC", None),
        ("sites", "Longitudes are degrees west", "west'"),
        ("sites", "Principal axes; heights in metres", "'Principal axes', 'metres'"),
        ("sites", "South pole sites with 10 m masts, at latitudes south of 70", None),
        ("stations", "Longitudes east positive, west negative; GPS survey in ITRF2014", None),
        ("stations", "Heights in feet", "'feet'"),
        ("states", "Frame: MOON_PA; time TDB", "'TDB', 'MOON_PA'"),
        ("states", "Earth-centred, ecliptic of J2000", "'ecliptic', 'Earth-centred'"),
        ("states", "Earth-Moon transfer; Moon-centred inertial ICRF, km, UTC", None),
    ],
)
def test_a_title_is_listed_and_warned_of_if_it_differs(saved, states, table, title, said):
    reader, rows = {
        "burns": (read_schedule, BURNS),
        "sites": (lambda path: read_sites(path, 5.0), SITES),
        "stations": (read_stations, STATIONS),
        "states": (open_sources, state_table(states)),
    }[table]
    with collecting() as warnings:
        reader(path := saved(as_saved(rows, above=f"{title},,\n")))
        assert unused_in(path) == [f"the text {title.lstrip('# ')!r} on line 1"]
    assert [said in each for each in warnings] == [True] * bool(said)


def test_a_blank_cell_among_spaces_is_found_by_its_position(saved):
    header = "Site        Lat     Lon    Mask   Height (m)\n"
    rows = "Alpha       0.67    23.47         10\nApollo 17   20.19   30.77         2\nC 1 2 3\n"
    assert sites_in(saved(header + rows))[0] == [
        ("Alpha", 0.67, 23.47, 5, 10),
        ("Apollo 17", 20.19, 30.77, 5, 2),
        ("C", 1, 2, 3, 0),
    ]
    with pytest.raises(InputError, match=r"line 2: .* alignment does not show"):
        read_sites(saved(header + "A 1 2   10\n"), 5.0)


@pytest.mark.parametrize(
    ("rows", "is_warned_of"),
    [
        ("A,26,05,3,63", True),
        ("A,-0,67,23,47", True),
        ("A,1.5,2.5,3,1,150\nB,1,2,3,4,leased", True),
        ("A,26.0,05,3,63", False),
        ("A,-86,0,0,10", False),
    ],
)
def test_signs_of_a_number_split_at_its_comma_are_warned_of(saved, rows, is_warned_of):
    _, warnings = sites_in(saved(f"site,lat,lon,mask,height_m,note\n{rows}\n"))
    assert any("is read as two cells" in each for each in warnings) == is_warned_of


def test_dates_and_times_may_have_columns_of_their_own(saved, states):
    header, *rows = state_table(states)
    table = [["Date", "Time (UTC)", *header[1:]], *([*r[0].split("T"), *r[1:]] for r in rows)]
    found = perilune.read_trajectory(saved(as_saved(table)))
    assert (found.start.tdb_s, found.stop.tdb_s) == pytest.approx(TIMES[[0, -1]], abs=1e-4, rel=0)
    text = (
        "Start date,Start time,End date,End time,V,N,C\n13.03.2026,23:00:00,14.03.2026,{},1,0,0\n"
    )
    assert read_schedule(saved(text.format("1:00:00"))).burn_s == pytest.approx(7200.0)
    table[2][1] = ""
    with pytest.raises(InputError, match="line 3: '' is not a time of day"):
        perilune.read_trajectory(saved(as_saved(table)))


@pytest.mark.parametrize("date", ["13.03.26", "01-Mar-26 10:00:00", "3/13/26 1:00", "1 March 26"])
def test_a_year_of_two_digits_is_named_as_the_cause(saved, date):
    with pytest.raises(InputError, match=r"line 2: .* a year of two digits"):
        read_schedule(saved(f"start,stop,v,n,c\n{date},{date},1,0,0\n"))


def test_a_comma_marks_thousands_among_decimal_points(saved):
    (station,) = read_stations(saved('name,lat,lon,height_m\nA,-35.776,-69.398,"1,550"\n'))
    assert station.itrf_km == pytest.approx(on_wgs84(-35.776, -69.398, 1.55), abs=1e-6)


def test_long_names_leave_room_for_the_plots_of_sites():
    keys = ("coverage_fraction", "relay_fraction", "longest_gap_h", "longest_relay_gap_h")
    names = np.array([f"{'Connecting Ridge ' * 9}{number}" for number in (1, 2)])
    figure = _by_site({"name": names, **dict.fromkeys(keys, np.ones(2))}).figure
    figure.draw_without_rendering()
    assert min(panel.get_position().width for panel in figure.axes) > 0.3
    assert len({label.get_text() for label in figure.axes[0].get_yticklabels()}) == 2
