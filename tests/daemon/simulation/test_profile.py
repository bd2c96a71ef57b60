"""Profiles read the same however a spreadsheet saved them, and say why when they are ambiguous."""

import random
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import permutations

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import opfcore
from casefiles import FAULTS
from casefiles.mutation import ROUNDS, mutated
from opfcore import InputError
from opfd.builtin import DEMO_CASE
from opfd.simulation.profile import read_profile, reader
from opfd.simulation.scenario import ProfileFile
from peers import published

NETWORK = opfcore.read_case(DEMO_CASE)
CLEAN = "time,area 1,area 2\n2024-01-31T23:30,0.5,0.75\n2024-02-01T00:00,0.625,0.8\n2024-02-01T00:30,1,0.9\n"
CLEAN_VALUES = [[0.5, 0.75], [0.625, 0.8], [1, 0.9]]


@pytest.fixture
def read(tmp_path):
    def read(content, network=NETWORK, **options):
        path = tmp_path / "load.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_profile(ProfileFile(file=str(path), **options), network)

    return read


def elapsed(profile):
    return (profile.times.values - profile.times.values[0]).tolist()


def meanings(profile):
    return [(one.target.quantity, one.target.label, one.in_mw) for one in profile.series]


SAVED_AS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Prévision, révisée\n" + CLEAN).encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '"' + CLEAN.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", " , "),
    "titles": "Load forecast; draft,,\n2024-01-30\nExported by,planning\n,,\n" + CLEAN,
    "empty rows and columns": "," + CLEAN.replace("\n", ",,\n,,,,\n\n,"),
    "totals": CLEAN + "Total,2.125,2.45\n",
    "units row": CLEAN.replace("area 2\n", "area 2\n,pu,pu\n"),
    "remarks": CLEAN.replace("area 2\n", "area 2,Notes\n").replace("0.8\n", "0.8,cold snap\n"),
    "row numbers": "".join(
        f"{n},{line}" for n, line in zip(["", 0, 1, 2], CLEAN.splitlines(True), strict=True)
    ),
    "newest first": "".join(CLEAN.splitlines(True)[row] for row in (0, 3, 2, 1)),
    "row numbers from one": "".join(
        f"{n},{line}" for n, line in zip(["No.", 1, 2, 3], CLEAN.splitlines(True), strict=True)
    ),
    "weekdays": "day,time,1,2\nWed,23:30,0.5,0.75\nThu,00:00,0.625,0.8\nThu,00:30,1,0.9\n",
    "start and end": "start,end,1,2\n23:30,0:00,0.5,0.75\n0:00,0:30,0.625,0.8\n0:30,1:00,1,0.9\n",
    "comments": CLEAN.replace("0.8\n", "0.8\n# cold snap\n") + "Exported by the historian\n",
    "two exports joined": CLEAN.replace("0.8\n", "0.8\ntime,area 1,area 2\n"),
    "a row for each area": "time,area,per unit\n"
    + "23:30,1,0.5\n0:00,1,0.625\n0:30,1,1\n23:30,2,0.75\n0:00,2,0.8\n0:30,2,0.9\n",
    "a row for each area, under units": "time,factor,area\n,-,[-]\n"
    + "23:30,0.5,1\n0:00,0.625,1\n0:30,1,1\n23:30,0.75,2\n0:00,0.8,2\n0:30,0.9,2\n",
    "percentages": "time,1,2\n23:30,50%,75%\n00:00,62.5%,80%\n00:30,100%,90%\n",
}


GRID = opfcore.read_case(FAULTS / "profile_grid.m")


@pytest.mark.parametrize("name", ["bus_point_zero", "long_names", "value_before_bus"])
def test_a_long_table_may_name_its_buses_in_any_way(read, name):
    profile = read((FAULTS / f"profile_{name}.csv").read_bytes(), GRID)
    assert meanings(profile) == [("load", "bus 2", True), ("load", "bus 3", True)]
    assert profile.values.tolist() == [[20, 70], [22, 78]]


@pytest.mark.parametrize(
    "table",
    [
        "time,2,3,note|06:00,20,70,|06:30,22,78,max",
        "time,bus,MW,note|06:00,2,20,a|06:00,Bus 3,70,|06:30,2.0,22,b|06:30,3,78,max",
        "time,name,value,unit|06:00,River Mill,20,MW|06:00,South Town,70,MW|06:30,river mill,22,MW|"
        "06:30,South Town,78,MW",
        "time,bus,bus name,MW|06:00,2,A,20|06:00,3,B,70|06:30,2,A,22|06:30,3,B,78",
    ],
)
def test_columns_may_come_in_any_order(read, table):
    rows = [row.split(",") for row in table.split("|")]
    for order in permutations(range(4)):
        profile = read("\n".join(",".join(row[k] for k in order) for row in rows), GRID)
        found = {
            one.target.label: list(values)
            for one, values in zip(profile.series, profile.values.T, strict=True)
        }
        assert (elapsed(profile), found) == ([0, 1800], {"bus 2": [20, 22], "bus 3": [70, 78]}), order


def test_a_name_in_a_long_table_must_be_that_of_one_element(read):
    twins = replace(GRID, buses=replace(GRID.buses, name=("A", "Mill", "Mill")))
    with pytest.raises(InputError, match="line 2: 'Mill' is the name of bus 2 and bus 3"):
        read("time,bus,MW\n06:00,Mill,20", twins)
    with pytest.raises(InputError, match="line 2: 'Mil' in column 'bus' is not the number or the name"):
        read("time,bus,MW\n06:00,Mil,20", twins)


@pytest.mark.parametrize("time", ["9" * 400, "2024-02-01T00:" + "9" * 400])
def test_a_time_of_absurd_size_is_refused(read, time):
    with pytest.raises(InputError, match=r"line 2: .* is not a (date or a )?time"):
        read(f"time,load\n{time},0.5\n")


def test_cells_are_counted_before_short_rows_are_filled(read):
    with pytest.raises(InputError, match="more cells than the limit of 20,000,000"):
        read("time" + ",load" * 5000 + "\n" + "1,2\n" * 5000)


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    profile = read(content)
    assert elapsed(profile) == [0, 1800, 3600]
    assert profile.values == pytest.approx(np.array(CLEAN_VALUES))
    assert meanings(profile) == [("load", "area 1", False), ("load", "area 2", False)]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("time", ["31/01/2024 23:30", "01/02/2024 00:00", "01/02/2024 00:30"]),
        ("time", ["1/31/24 11:30 PM", "2/1/24 12:00 AM", "2/1/24 12:30 AM"]),
        ("time", ["01/02/2024 23:30", "02/02/2024 00:00", "02/02/2024 00:30"]),
        ("time", ["01/02/2024 23:30", "01/03/2024 00:00", "01/03/2024 00:30"]),
        ("time", ["01/02/2024 06:00", "01/02/2024 06:30", "01/02/2024 07:00"]),
        ("Zeitpunkt", ["31.01.2024 23:30", "31.01.2024 24:00", "01.02.2024 00:30"]),
        ("time", ["2024/01/31 23:30:00", "2024/02/01 00:00:00", "2024/02/01 00:30:00"]),
        ("time", ["Wed 31 Jan 2024 23:30", "Thu 1 Feb 2024", "Thu 1 Feb 2024 00:30"]),
        ("time", ["2024-10-27T02:30+02:00", "2024-10-27T02:00+01:00", "2024-10-27T01:30Z"]),
        ("time", ["45322.97916667", "45323", "45323.02083333"]),
        ("timestamp", ["1706743800", "1706745600", "1706747400"]),
        ("Datum,Uhrzeit", ["31.01.2024,23:30", "01.02.2024,00:00", "01.02.2024,00:30"]),
        ("Year,Month,Day,Period", ["2024,1,31,48", "2024,2,1,1", "2024,2,1,2"]),
        ("Year,Month,Day,Hour,Minute", ["2024,1,31,23,30", "2024,2,1,0,0", "2024,2,1,0,30"]),
        ("Time (min)", ["0", "30", "60"]),
        ("hour", ["6", "6.5", "7"]),
        ("time_s", ["0", "1800", "3600"]),
    ],
)
def test_times_are_read_in_any_spelling(read, header, times):
    profile = read(f"{header},load\n" + "".join(f"{time},0.9\n" for time in times))
    assert (elapsed(profile), profile.times.in_ticks) == ([0, 1800, 3600], False)


@pytest.mark.parametrize(
    "content", ["load\n0.5\n0.75\n", "load\n0,5\n0,75\n", "tick;factor\n1;0,5\n2;0,75\n"]
)
def test_a_file_without_times_has_a_row_for_each_tick(read, content):
    profile = read(content)
    assert (elapsed(profile), profile.times.in_ticks) == ([0, 1], True)
    assert profile.values.tolist() == [[0.5], [0.75]]


@pytest.mark.parametrize(
    "cell", ['"1,234.5"', "1.234,5", "1\u00a0234,5", "1'234.5", "1.2345E+03", "1234.5 MW"]
)
def test_thousands_may_be_grouped(read, cell):
    assert read(f"tick;load\n1;{cell}\n").values.tolist() == [[1234.5]]


@pytest.mark.parametrize(
    ("header", "cell", "meaning", "value"),
    [
        ("load", "500", ("load", "the system", True), 500),
        ("Netzlast", "0.8", ("load", "the system", False), 0.8),
        ("Total demand (GW)", "0.5", ("load", "the system", True), 500),
        ("area_3_mw", "2", ("load", "area 3", True), 2),
        ("Bus 30 [%]", "150", ("load", "bus 30", False), 1.5),
        ("30", "18", ("load", "bus 30", True), 18),
        ("dale head mine", "18", ("load", "bus 30", True), 18),
        ("gen 8", "0.5", ("available", "gen 8", False), 0.5),
        ("Windy Ridge Wind", "40", ("available", "gen 8", True), 40),
        ("wind bus 25", "40", ("available", "the wind units of bus 25", True), 40),
        ("wind", "0.3", ("available", "the wind units of the system", False), 0.3),
    ],
)
def test_a_header_says_what_its_column_drives(read, header, cell, meaning, value):
    profile = read(f"tick,{header}\n1,{cell}\n")
    assert (meanings(profile), profile.values[0, 0]) == ([meaning], pytest.approx(value))


def test_wind_drives_the_units_named_so_or_those_listed(read):
    assert read("wind\n0.5\n").series[0].target.rows.tolist() == [7]
    assert read("wind\n0.5\n", wind_units=(3, 7)).series[0].target.rows.tolist() == [2, 6]


def test_values_are_interpolated_between_rows_and_across_empty_cells(read):
    profile = read("minute,load\n0,0.5\n10,n/a\n40,0.9\n")
    assert [profile.at(60 * minute)[0] for minute in (-5, 0, 10, 30, 40, 99)] == pytest.approx(
        [0.5, 0.5, 0.6, 0.8, 0.9, 0.9]
    )
    assert "empty cells" in profile.notes[-1]


@pytest.mark.parametrize(
    ("content", "cause", "option", "expected"),
    [
        ("date,load\n01/02/2024,1\n02/02/2024,2\n", "day or the month", {"date_order": "dmy"}, [86_400, 2]),
        ("date,load\n01/02/2024,1\n02/02/2024,2\n", "line 2", {"date_order": "mdy"}, [31 * 86_400, 2]),
        (
            "tick;load MW\n1;985\n2;1.102\n",
            "line 3: '1.102' can be 1.102 or 1102",
            {"decimal": ","},
            [1, 1102],
        ),
        ("tick,bus 30\n1,1\n2,2\n", "can be MW or a factor", {"unit": "mw"}, [1, 2]),
        ("tick,load\n1,10\n2,20\n", "neither MW nor a factor", {"unit": "%"}, [1, 0.2]),
    ],
)
def test_an_ambiguous_file_is_refused_until_an_option_settles_it(read, content, cause, option, expected):
    with pytest.raises(InputError, match=cause):
        read(content)
    profile = read(content, **option)
    assert [elapsed(profile)[1], profile.values[1, 0]] == pytest.approx(expected)


@pytest.mark.parametrize(
    "times",
    [
        "23:30-00:00|00:00-00:30|00:30-01:00",
        "31.01.2024 23:30 - 01.02.2024 00:00|01.02.2024 00:00 - 01.02.2024 00:30|01.02.2024 00:30 - 01:00",
        "2024-01-31 23:30-00:00|2024-02-01 00:00-00:30|2024-02-01 00:30-01:00",
        "2024-11-03T01:30-04:00|2024-11-03T01:00-05:00|2024-11-03T01:30-05:00",
        "2024-10-27 02:30 CEST|2024-10-27 02:00 CET|2024-10-27 02:30 CET",
        "11/3/2024 1:30 a.m. EDT|11/3/2024 1:00 a.m. EST|11/3/2024 1:30 a.m. EST",
        "31.1.2024 23.30|1.2.2024 0.00|1.2.2024 0.30",
        "202401312330|202402010000|202402010030",
        "20240131 2330|20240201 0000|20240201 0030",
        "20240131T233000Z|20240201T000000Z|20240201T003000Z",
        "1706743800000|1706745600000|1706747400000",
        "0.25|0.270833333|0.291666667",
        "29. Februar 2024 23:30|1. März 2024 00:00|1. März 2024 00:30",
        "31 juil. 2024 23h30|1 août 2024 0h00|1 août 2024 0h30",
        "2024年1月31日 23:30|2024年2月1日 0:00|2024年2月1日 0:30",
        "31JAN2024:23:30:00|01FEB2024:00:00:00|01FEB2024:00:30:00",
        "0 days 23:30:00|1 days 00:00:00|1 days 00:30:00",
        "11:30 PM|12 AM|12:30 AM",
        "0 min|30 min|1 h",
    ],
)
def test_half_hours_are_half_hours_in_any_spelling(read, times):
    content = "time,load\n" + "".join(f"{time},0.5\n" for time in times.split("|"))
    assert elapsed(read(content)) == [0, 1800, 3600]


def test_a_column_for_every_area_means_the_areas_though_buses_have_those_numbers(read):
    profile = read("tick,1,2,3\n1,0.5,0.6,0.7\n", published.read("case30"))
    assert meanings(profile) == [("load", f"area {area}", False) for area in (1, 2, 3)]


def test_a_number_that_is_both_an_area_and_a_loaded_bus_is_refused(read, request):
    network = opfcore.read_case(request.config.rootpath / "tests/cases/long_line.m")
    with pytest.raises(InputError, match="can be an area or a bus"):
        read("tick,1\n1,0.5\n", network)
    assert meanings(read("tick,1\n1,0.5\n", network, numbers="bus")) == [("load", "bus 1", False)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,load\n", "no rows"),
        ("0,0.5\n1,0.6\n", "line 1: the table needs a header"),
        ("tick\n1\n", "no column of values"),
        ("tick,load\n1,0.5\n2,#DIV/0!\n", "line 3: '#DIV/0!' in column 'load' is not a number"),
        ("tick,load\n1,inf\n", "line 2: 'inf'"),
        ("tick;load\n1;0.5\n2;0,6\n", "line 3: .* decimal mark"),
        ("tick,load\n1,0,5\n", "line 2: 3 cells under a header of 2"),
        ("tick,load\n1,50%\n2,0.6\n", "line 3: .* unit"),
        ("tick,load\n1,0.5\n3,0.6\n3,0.7\n", "line 4: this row is not later than line 3"),
        ("time,load\n2024-01-31,1\n2024-02-30,1\n", "line 3: '2024-02-30' is not a date"),
        ("time,load\n2024-01-31,1\n2024-13-02,1\n", "line 3"),
        ("time,load\n2024-01-31,1\n,1\n", "line 3"),
        ("time,load\nnoon,0.5\n13:00,0.6\n", "line 2"),
        ("tick,area,pu\n1,1,1\n1,2,1\n1,1,1\n", "line 4: line 2 has area 1 at this time too"),
        ("tick,area,pu\n1,1,1\n1,2,x\n", "line 3: 'x' .* is not a number"),
        ("tick,area,pu\n1,1,1\n1,north,1\n", "line 3: 'north' in column 'area'"),
        ("tick,area 9\n1,1\n", "demo has no area 9"),
        ("tick,gen 9\n1,1\n", "demo has no gen 9"),
        ("tick,load,price\n1,1,30\n", "cannot tell what column 'price' drives"),
        ("tick,price\n1,300\n", "cannot tell what column 'price' drives"),
        ("tick,bus 30 MVAr\n1,4\n", "cannot tell"),
        ("tick,bus 30,Dale Head Mine\n1,12,12\n", "both drive bus 30"),
        ("tick,area 1,area 2\n1,1,\n", "'area 2' has no values"),
        ("tick,wind area 2\n1,1\n", "no unit in area 2"),
        ("tick,load factor\n1,1e30\n", "line 2: .* absurd"),
    ],
)
def test_a_mistake_is_named_with_its_place(read, content, cause):
    with pytest.raises(InputError, match=f"load.csv.*{cause}"):
        read(content)


def test_a_file_beyond_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES", len(CLEAN) - 1)
    with pytest.raises(InputError, match="limit"):
        read(CLEAN)


QUICK = settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))


@QUICK
@given(
    start=st.datetimes(datetime(2000, 1, 1), datetime(2040, 1, 1)),
    minutes=st.sampled_from([1, 5, 60, 360]),
    values=st.lists(st.floats(100, 3000).map(lambda value: round(value, 2)), min_size=2, max_size=9),
    spelling=st.sampled_from(["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d %b %Y %H:%M"]),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,"]),
)
def test_any_series_written_in_any_locale_reads_back(read, start, minutes, values, spelling, marks):
    separator, decimal = marks
    rows = [
        f"{start + timedelta(minutes=minutes * row):{spelling}}{separator}"
        + f"{value:.2f}".replace(".", decimal)
        for row, value in enumerate(values)
    ]
    profile = read("\n".join([f"time{separator}load", *rows]))
    assert elapsed(profile) == [60 * minutes * row for row in range(len(values))]
    assert profile.values[:, 0].tolist() == values


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_mutated_file_is_read_or_refused(read):
    texts, refused = [content for content in SAVED_AS.values() if isinstance(content, str)], 0
    texts += [
        "Year,Month,Day,Period,1,2\n2020,1,1,1,900,800\n2020,1,1,2,950,820\n",
        "hour,load %\n0,50\n1,60\n",
    ]
    for seed in range(2 * ROUNDS):
        rng = random.Random(seed)
        try:
            profile = read(mutated(rng.choice(texts), rng))
        except InputError as error:
            refused += "load.csv" in str(error) or pytest.fail(f"{seed}: {error}")
            continue
        assert np.isfinite(profile.values).all(), seed
        assert (np.diff(profile.times.values) > 0).all(), seed
    assert 0.1 < refused / (2 * ROUNDS) < 0.95
