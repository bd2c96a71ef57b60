"""`opfd check`, and a case file's way through the other commands."""

import json
import subprocess
import sys

import pytest

from casefiles import append, as_script, five_bus


def opfd(*arguments):
    command = [sys.executable, "-m", "opfd", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture
def faulty(tmp_path):
    """More faults than one error message lists, of every table, and an island."""
    case = append(five_bus(), bus=[6, 1, 25, 8, 0, 0, 1, 1, 0, 230, 1, 1.08, 0.92])
    case["bus"][:5, 12] = 1.2
    case["gen"][:, 9] = 400
    case["branch"][:, 5] = -1
    case["gencost"][1, 0] = 3
    (path := tmp_path / "grid.m").write_text(as_script(case))
    return path


def test_a_sound_case_is_summarized(tmp_path):
    (path := tmp_path / "grid.m").write_text(as_script(five_bus()))
    done = opfd("check", path)
    assert (done.returncode, done.stderr) == (0, "")
    for words in ("5, 69 kV to 230 kV", "200 MW, 65 MVAr", "500 MW capacity", "no errors, no warnings"):
        assert words in done.stdout


def test_every_problem_is_listed_at_once_in_the_order_of_the_file(faulty):
    done = opfd("check", faulty)
    errors = [line for line in done.stdout.splitlines() if line.startswith(f"error: {faulty}, line ")]
    lines = [int(error.partition(", line ")[2].partition(":")[0]) for error in errors]
    assert (done.returncode, lines) == (2, [5, 6, 7, 8, 9, 13, 14, 17, 18, 19, 20, 21, 25])
    assert "warning: bus 6: no generator in service is connected" in done.stdout
    assert done.stdout.endswith("13 errors, 1 warning\n")


def test_json_has_the_same_findings(faulty):
    done = opfd("check", faulty, "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, report["ok"], len(report["errors"]), len(report["warnings"])) == (
        2,
        False,
        13,
        1,
    )
    assert (report["summary"]["buses"], report["summary"]["load_mw"]) == (6, 225)


def test_another_command_lists_the_first_problems_and_points_to_check(faulty):
    done = opfd("solve", faulty)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith("and 3 more, which `opfd check` lists\n")


def test_a_file_past_the_size_limit_has_an_error_and_no_summary(tmp_path):
    with open(path := tmp_path / "huge.m", "wb") as file:
        file.truncate(200_000_001)
    done = opfd("check", path, "--json")
    errors = [f"{path} is larger than the limit of 200 MB"]
    assert done.returncode == 2
    assert json.loads(done.stdout) == {"ok": False, "summary": None, "errors": errors, "warnings": []}


def test_a_files_text_cannot_steer_the_terminal(tmp_path):
    (path := tmp_path / "grid.m").write_text(as_script(five_bus()) + "mpc.version = '\x1b[2J[red]';")
    done = opfd("check", path)
    assert (done.returncode, "\x1b" in done.stdout, "[red" in done.stdout) == (2, False, True)
