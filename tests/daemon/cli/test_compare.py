import json
from pathlib import Path

import pytest

import opfcore
from equipped import CASES, edited, read
from opfcore import Settings, Shunt, Tap, Unit
from opfd.reports import contours
from opfd.reports.convergence import value_of
from peers import published

CAPPED = CASES / "three_bus_capped.m"


def test_every_method_ends_where_solve_ends_with_the_same_work(command):
    body = json.loads(command("compare", CASES / "three_bus.m", "--json", "--no-plot").stdout)
    assert (body["objective"], len(body["methods"]), list(Path().iterdir())) == ("losses", 8, [])
    for method, trace in body["methods"].items():
        result = opfcore.solve(
            opfcore.read_case(CASES / "three_bus.m"), Settings(method=method, max_cycles=50)
        )
        last = [trace[column][-1] for column in ("cycles", "factorizations", "objective")]
        assert [trace["status"], *last] == [
            result.status,
            result.cycles,
            result.factorizations,
            result.objective,
        ]


def test_the_table_marks_an_objective_that_was_bought_with_an_excess(command):
    case = published.case_path("case30_ieee")
    done = command("compare", case, "--method", "newton", "--method", "mixed", "--max-cycles", 20)
    title, _, newton, mixed, note = done.stdout.strip().splitlines()
    assert (title, note[0]) == ("Cost ($/h) by cycle", "*")
    assert float(newton.split()[5].replace(",", "")) == pytest.approx(8208.5, abs=0.1)
    assert all(
        cell.endswith("*") for cell in mixed.split()[2:7] if float(cell.strip("*").replace(",", "")) < 8200
    )
    assert Path("pglib_opf_case30_ieee-compare.png").read_bytes().startswith(b"\x89PNG")


def test_two_controls_add_the_contours_with_their_penalties(command, monkeypatch):
    monkeypatch.setattr(contours, "GRID", 9)
    Path("fixed.toml").write_text('penalty = { mode = "fixed", voltage = 7.5 }')
    command("compare", CAPPED, "--config", "fixed.toml", "--method", "mixed", "--plot", "figure.svg")
    for text in ("Voltage of bus 1 (pu)", "Voltage of bus 2 (pu)", "dashed, with penalties", "Shaded"):
        assert text in Path("figure.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "controls",
    [
        {"taps": (Tap(branch=2, min=0.95, max=1.05),), "units": (Unit(id=2, hold=True),)},
        {"shunts": (Shunt(bus=3, min_mvar=0, max_mvar=50),), "units": (Unit(id=2, hold=True),)},
        {"units": (Unit(id=2, control="reactive"),)},
    ],
)
def test_the_plane_of_two_controls_holds_the_optimum(controls):
    network = opfcore.read_case(CASES / "three_bus.m")
    optimum = opfcore.solve(network, Settings(**controls))
    plane = contours.Plane(network, opfcore.solve(network, Settings(max_cycles=1, **controls)))
    there = plane._at(*(value_of(axis, optimum) for axis in plane.axes))
    assert len(plane.axes) == 2
    assert opfcore.power_flow(there).buses.vm_pu == pytest.approx(optimum.buses.vm_pu, abs=1e-5)


def test_a_method_that_finds_no_power_flow_is_listed_as_failed(command):
    opfcore.write_case(edited(read("case9"), "gens", p_max_mw={1: 80, 2: 120, 3: 90}), "short.m")
    done = command("compare", "short.m", "--method", "mixed", "--method", "newton", "--json", "--no-plot")
    statuses = {method: trace["status"] for method, trace in json.loads(done.stdout)["methods"].items()}
    assert (done.returncode, statuses) == (0, {"mixed": "failed", "newton": "violated"})
    assert command("compare", "short.m", "--method", "mixed").returncode == 5


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--method", "simplex"], "simplex"),
        (["--plot", "figure.bmp"], ".svg"),
        (["--plot", "figure.png", "--no-plot"], "no-plot"),
        (["--plot", "missing/figure.png", "--method", "newton", "--max-cycles", 1], "cannot write missing"),
    ],
)
def test_bad_options_end_with_2(command, flags, words):
    done = command("compare", published.case_path("case9"), *flags)
    assert done.returncode == 2
    assert words in done.stderr


def test_in_the_priced_mode_the_gradient_methods_are_left_out_and_not_called_failed(command):
    Path("priced.toml").write_text('[penalty]\nmode = "priced"\n')
    ended = command("compare", CAPPED, "--config", "priced.toml", "--json", "--no-plot")
    assert list(json.loads(ended.stdout)["methods"]) == ["newton"]
    assert "mixed is left out: only newton has" in ended.stderr
