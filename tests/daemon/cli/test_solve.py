"""`opfd solve` and `opfd flow`: what they print, what they write, and how they end."""

import csv
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import opfcore
from equipped import CASES, read
from peers import published, variants

THREE_BUS, LONG_LINE = CASES / "three_bus.m", CASES / "long_line.m"
CASE14, CASE118 = published.case_path("case14"), published.case_path("case118")
CONTROLS = """
objective = "losses"
method = "mixed"
tap = [{ branch = 8, min = 0.9, max = 1.1, steps = 33 }]
shifter = [{ branch = 10, min_deg = -10, max_deg = 10 }]
shunt = [{ bus = 14, min_mvar = 0, max_mvar = 30, steps = 4 }]
"""
PRICE_PARTS = "price_energy", "price_congestion", "price_loss"
COLUMNS = {
    "buses": {"id", "vm_pu", "va_deg", "price_p", "price_q", *PRICE_PARTS},
    "gens": {"id", "bus", "p_mw", "q_mvar", "vm_pu"},
    "branches": {"id", "tap", "shift_deg", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"},
}


def saved(network, name="grid.m"):
    opfcore.write_case(network, name)
    return name


def config(text):
    Path("opfd.toml").write_text(text)
    return "--config", "opfd.toml"


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def table(output, title):
    """The lines below a table's header."""
    return next(part for part in output.split("\n\n") if part.startswith(title)).splitlines()[2:]


def test_security_has_its_own_verdict_cost_and_tables(command):
    case = "pglib:case5_pjm"
    watched = command("solve", case, "--security", "monitor", "--json")
    body = json.loads(watched.stdout)
    assert (watched.returncode, body["status"], body["security"]["status"]) == (0, "optimal", "violated")
    text = command("solve", case, "--security", "enforce", "--csv", "out").stdout
    assert "\nSecurity: " in text
    assert "$/h above the unsecured optimum" in text
    first = rows_of("out/security/binding.csv")[0]
    assert table(text, "Binding after an outage")[0].split()[0] == first["outage"]


def test_an_interface_that_binds_is_listed_by_its_name(command):
    given = config('[[interface]]\nname = "north"\nbranches = [1, 2]\nmax_mw = 150')
    assert "interface 1 (north)" in command("solve", CASE14, *given).stdout


@pytest.mark.parametrize("name", ["solve", "flow"])
def test_json_has_the_contracts_keys_and_a_row_for_every_element(command, name):
    body = json.loads(command(name, CASE14, "--json").stdout)
    assert body.keys() >= {
        "status",
        "cost",
        "losses_mw",
        "cycles",
        "factorizations",
        "solve_ms",
        "violations",
    }
    for (key, columns), count in zip(COLUMNS.items(), (14, 5, 20), strict=True):
        assert {column: len(values) for column, values in body[key].items()} == dict.fromkeys(columns, count)


@pytest.mark.parametrize(
    ("arguments", "status", "code"),
    [
        (["solve", CASE14], "optimal", 0),
        (["solve", LONG_LINE], "violated", 3),
        (["solve", CASE14, "--max-cycles", 2], "partial", 4),
        (["solve", CASE14, "--method", "gradient", "--max-cycles", 2], "partial", 4),
        (["flow", LONG_LINE], "solved", 0),
    ],
)
def test_the_exit_code_follows_the_status(command, arguments, status, code):
    as_json, as_text = command(*arguments, "--json"), command(*arguments)
    assert (json.loads(as_json.stdout)["status"], as_json.returncode, as_text.returncode) == (
        status,
        code,
        code,
    )
    assert f": {status} (" in as_text.stdout.splitlines()[0]
    assert ("Prices " in as_text.stdout) == (status in ("violated", "partial"))


def test_a_failed_flow_ends_with_5_and_writes_nothing(command):
    case = saved(variants.scaled(read("case14"), 6.0))
    done = command("flow", case, "--json", "--csv", "tables", "--save", "solved.m")
    assert (done.returncode, json.loads(done.stdout)["losses_mw"]) == (5, None)
    assert "solved.m was not written" in done.stderr
    assert [path.name for path in Path().iterdir()] == [case]
    assert command("flow", case).stdout.startswith("grid: failed")


def test_a_case_with_no_costs_warns_apart_from_its_result(command):
    done = command("solve", THREE_BUS)
    assert "losses are minimized" in done.stderr
    assert "Losses     10.945 MW" in done.stdout
    assert "MW/MW" in done.stdout
    assert "$" not in done.stdout


def test_a_violation_comes_with_its_relief(command):
    text = "lower the voltage of bus 1 (stopped by its minimum of 0.98 pu)"
    (row,) = table(command("solve", LONG_LINE).stdout, "Violations")
    assert row.split(maxsplit=6) == ["voltage_high", "bus", "2", "1.1136", "1.0500", "pu", text]
    (violation,) = json.loads(command("solve", LONG_LINE, "--json").stdout)["violations"]
    assert [(relief["text"], relief["at_bound"]) for relief in violation["relief"]] == [(text, True)]


def test_a_flag_overrides_the_file(command):
    by_file = json.loads(command("solve", CASE14, "--json", *config('objective = "losses"')).stdout)
    by_flag = json.loads(
        command("solve", CASE14, "--json", "--config", "opfd.toml", "--objective", "cost").stdout
    )
    assert by_file["objective"] == pytest.approx(13.4975, rel=5e-4)
    assert by_flag["objective"] == pytest.approx(8081.53, rel=1e-4)


def test_the_tables_show_the_numbers_of_the_json(command):
    arguments = "solve", CASE14, *config(CONTROLS), "--method", "newton"
    body, text = json.loads(command(*arguments, "--json").stdout), command(*arguments).stdout
    devices = [float(line.split()[-2 if line.startswith("branch 8") else -1]) for line in table(text, "Taps")]
    expected = body["branches"]["tap"][7], body["branches"]["shift_deg"][9], body["shunts"]["b_mvar"][0]
    assert devices == pytest.approx(expected, abs=0.005)
    for place, column in enumerate(("price_p", *PRICE_PARTS, "price_q"), start=-5):
        prices = [float(line.split()[place]) for line in table(text, "Buses")]
        assert prices == pytest.approx(body["buses"][column], abs=5e-5)
    assert len(table(text, "Binding")) == len(body["binding"])


def test_a_long_table_is_cut_unless_all_rows_are_asked_for(command):
    *rows, note = table(command("flow", CASE118).stdout, "Buses")
    assert (len(rows), "of 118; --all" in note) == (15, True)
    assert len(table(command("flow", CASE118, "--all").stdout, "Buses")) == 118


def test_flow_enforces_reactive_limits_when_asked(command):
    def reactive_violations(*flags):
        body = json.loads(command("flow", CASE118, "--json", *flags).stdout)
        return [each for each in body["violations"] if each["kind"].startswith("reactive")]

    assert reactive_violations()
    assert not reactive_violations("--enforce-q-limits")
    assert not reactive_violations("--q-limits", "all")
    assert command("flow", CASE118, "--enforce-q-limits", "--q-limits", "none").returncode == 2


def test_a_raw_flow_that_passes_a_reactive_limit_suggests_how_it_was_solved(command):
    case = CASES / "faults" / "swing_and_limit.raw"
    assert "--q-limits except-slack" in command("flow", case).stderr
    run = command("flow", case, "--q-limits", "except-slack", "--json")
    assert "--q-limits" not in run.stderr
    assert json.loads(run.stdout)["buses"]["vm_pu"][:2] == pytest.approx([1.05, 1.0258], abs=5e-5)


@pytest.mark.parametrize("name", ["solved.m", "solved.mat"])
def test_a_saved_case_is_a_power_flow_at_the_optimum(command, name):
    optimum = json.loads(command("solve", CASE14, *config(CONTROLS), "--json", "--save", name).stdout)
    flow = json.loads(command("flow", name, "--json").stdout)
    assert flow["factorizations"] <= 1
    for key, columns in COLUMNS.items():
        for column in columns - {"price_p", "price_q", *PRICE_PARTS}:
            assert flow[key][column] == pytest.approx(optimum[key][column], abs=1e-4), column


def test_csv_files_read_back_as_the_json(command):
    body = json.loads(command("solve", LONG_LINE, "--json", "--csv", "new/tables").stdout)
    for key, columns in COLUMNS.items():
        rows = rows_of(f"new/tables/{key}.csv")
        assert {column: [float(row[column]) for row in rows] for column in columns} == body[key]
    (summary,), (violation,) = rows_of("new/tables/summary.csv"), rows_of("new/tables/violations.csv")
    assert (summary["status"], float(summary["cost"])) == ("violated", body["cost"])
    assert float(violation["value"]) == body["violations"][0]["value"]
    command("solve", THREE_BUS, "--csv", "new/tables")
    assert rows_of("new/tables/violations.csv") == []


def test_names_stay_text_in_a_spreadsheet_and_a_terminal(command):
    names = (
        '=HYPERLINK("x")',
        "+1",
        " -2",
        "@SUM(A1)",
        'a, "b"',
        "\x1b[2Jgone",
        "[bold]x",
        "Šiauliai 東",
        "a\nb",
    )
    network = read("case9")
    case = saved(replace(network, buses=replace(network.buses, name=names)), "grid.mat")
    done = command("solve", case, "--csv", "tables")
    written = [row["name"] for row in rows_of("tables/buses.csv")]
    assert [name[0] for name in written[:4]] == ["'"] * 4
    assert [written[row] for row in (4, 6, 7)] == [names[row] for row in (4, 6, 7)]
    assert all(name.isprintable() for name in written)
    assert "\x1b" not in done.stdout
    assert "[bold]x" in done.stdout
    assert len(table(done.stdout, "Buses")) == 9


def test_units_and_branches_out_of_service_are_shown_as_off(command):
    case = saved(variants.tripped(variants.tripped(read("case14"), "gens", 4), "branches", 7))
    text = command("solve", case).stdout
    assert table(text, "Generators")[3].endswith("off")
    assert table(text, "Branches")[6].endswith("off")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("tap = [{ branch = 21, min = 0.9, max = 1.1 }]", "branch 21"),
        ("tap = [{ branch = 8, min = 1.1, max = 0.9 }]", "tap on branch 8 has min 1.1 above max 0.9"),
        ("shifter = [{ branch = 9, min_deg = 5, max_deg = -5 }]", "shifter on branch 9"),
        ("shunt = [{ bus = 44, min_mvar = 0, max_mvar = 30 }]", "bus 44"),
        ("shunt = [{ bus = 4, min_mvar = 30, max_mvar = 0 }]", "shunt at bus 4"),
        ("gen = [{ id = 6, hold = true }]", "generator 6"),
        ("tie = [{ branch = 0, angle_deg = 1 }]", "branch 0"),
        ("metod = 'mixed'", "metod"),
    ],
)
@pytest.mark.parametrize("name", ["solve", "compare"])
def test_a_control_that_does_not_fit_is_refused_by_name(command, name, settings, words):
    done = command(name, CASE14, *config(settings))
    assert (done.returncode, done.stdout) == (2, "")
    assert words in done.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "missing.m"], "missing.m"),
        (["flow", "missing.m"], "missing.m"),
        (["solve", CASE14, "--config", "missing.toml"], "missing.toml"),
        (["solve", CASE14, "--method", "simplex"], "simplex"),
        (["solve", CASE14, "--objective", "profit"], "profit"),
        (["solve", THREE_BUS, "--objective", "cost"], "no costs"),
        (["solve", CASE14, "--max-cycles", 0], "max-cycles"),
        (["solve", CASE14, "--save", "solved.xlsx"], ".mat"),
    ],
)
def test_bad_input_ends_with_2_before_any_result(command, arguments, words):
    done = command(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert words in done.stderr


def test_the_case_itself_is_never_overwritten(command):
    case = saved(read("case9"))
    before = Path(case).read_bytes()
    assert command("solve", case, "--save", f"./{case}").returncode == 2
    assert Path(case).read_bytes() == before


@pytest.mark.parametrize(("flag", "path"), [("--csv", "taken"), ("--save", "missing/solved.m")])
def test_a_file_that_cannot_be_written_is_named_and_the_result_still_shown(command, flag, path):
    Path("taken").touch()
    done = command("solve", THREE_BUS, "--json", flag, path)
    assert (done.returncode, json.loads(done.stdout)["status"]) == (2, "optimal")
    assert f"cannot write {path}" in done.stderr


def test_a_reader_that_leaves_early_costs_no_file_and_no_traceback(tmp_path):
    arguments = [sys.executable, "-m", "opfd", "flow", CASE118, "--all", "--csv", tmp_path]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.close()
        errors = process.stderr.read()
    assert "Traceback" not in errors
    assert np.isfinite([float(row["vm_pu"]) for row in rows_of(tmp_path / "buses.csv")]).sum() == 118


def test_each_control_that_does_not_fit_is_named_with_its_file(command):
    text = "tap = [{ branch = 7, min = 0.9, max = 1.1 }]\nshunt = [{ bus = 9, min_mvar = 0, max_mvar = 1 }]"
    ended = command("solve", THREE_BUS, *config(text))
    assert ended.returncode == 2
    assert "opfd.toml: [[tap]] names branch 7" in ended.stderr
    assert "opfd.toml: [[shunt]] names bus 9" in ended.stderr


@pytest.mark.parametrize(("mode", "warns"), [("", True), ('mode = "fixed"', False)])
def test_a_penalty_factor_that_has_no_effect_is_warned_of(command, mode, warns):
    ended = command("solve", THREE_BUS, "--json", *config(f"[penalty]\nvoltage = 7.5\n{mode}"))
    assert any("[penalty] are not used" in text for text in json.loads(ended.stdout)["warnings"]) == warns


def test_a_table_pasted_with_decimal_commas_is_refused_at_its_line(command):
    Path("grid.m").write_text(THREE_BUS.read_text().replace("\t0.", "\t0,"))
    ended = command("solve", "grid.m")
    assert ended.returncode == 2
    assert "grid.m, line 14: '0,95' is two cells" in ended.stderr
