"""Costs from a CSV table give the dispatch that the same curves give in the configuration."""

import json
from pathlib import Path

import pytest

import opfcore
from casefiles import as_script, five_bus
from opfcore import Settings, UnitCost
from opfd.inputs import Inputs

COSTS = (
    UnitCost(gen=1, polynomial=(0.01, 20.5, 100)),
    UnitCost(gen=2, points=((0, 0), (80, 1200), (200, 5200.5))),
)
CLEAN = "gen,c2,c1,c0,p_mw,cost\n1,0.01,20.5,100\n2,,,,0,0\n2,,,,80,1200\n2,,,,200,5200.5\n"
SAVED = (
    "\ufeffUnit costs, 2026;;\r\n\r\nName;Fuel;MW;Cost (€/h);Constant;Linear [€/MWh];Quadratic\r\n"
    "dam;water;0;0 €\r\nHill 1;coal;;;100;20,5;0,01\r\nDam;water;80;1.200,00 €\r\n2;water;200;5.200,50 €\r\n"
    "Source: the market\r\n"
)


@pytest.fixture
def solve(command):
    def run(table, more=""):
        names = ["Hill 1", "Dam", *["Spare"] * (len(five_bus()["gen"]) - 2)]
        Path("grid.m").write_text(
            as_script(five_bus()) + f"mpc.gen_name = {{{'; '.join(map(repr, names))}}};\n"
        )
        Path("site").mkdir(exist_ok=True)
        Path("site/costs.csv").write_bytes(table.encode())
        Path("site/opfd.toml").write_text(f'cost_table = "costs.csv"\n{more}')
        return command("solve", "grid.m", "--config", "site/opfd.toml", "--json")

    return run


@pytest.mark.parametrize("table", [CLEAN, SAVED], ids=["clean", "saved"])
def test_a_table_gives_its_curves(solve, table):
    done = solve(table)
    network, config = Inputs("grid.m", Path("site/opfd.toml")).read()
    assert (set(config.costs), config.cost_table) == (set(COSTS), None)
    assert json.loads(done.stdout)["cost"] == pytest.approx(
        opfcore.solve(network, Settings(costs=COSTS)).cost
    )
    assert ("not used: column 'fuel'" in done.stderr) == (table is SAVED)


def test_a_cost_in_the_configuration_replaces_the_tables(solve):
    solve(CLEAN, '[[cost]]\ngen = "Dam"\npolynomial = [7, 0]')
    assert Inputs("grid.m", Path("site/opfd.toml")).read()[1].costs == (
        UnitCost(gen="Dam", polynomial=(7, 0)),
        COSTS[0],
    )


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("gen,a,b,c\n1,2,3,4", ": there is no header; the columns are gen, and c2"),
        ("gen,c1\n", ": the table has no costs"),
        ("gen,c1\n1,20\n99,20", "line 3: it names generator 99"),
        ("gen,c1\n1,20\nHill 1,20", "line 3: generator 1 has a cost on line 2 already"),
        ("gen,c1\n1,cheap", "line 2: 'cheap' in column 'c1' is not a number"),
        ("gen,c2,c1\n1,n/a,20", "line 2: c2 is 'n/a'"),
        ("gen,c1,linear\n1,2,3", "line 1: the header has c1 twice"),
        ("gen,c1 ($/kWh)\n1,0.02", "line 1: column 'c1 ($/kWh)' must be in MW"),
        ("gen,mw,cost\n1,0,0\n1,50 kW,9", "line 3: '50 kW' must be in MW"),
        ("gen,cost\n1,20", "line 2: a row has coefficients, or else p_mw and cost, but this has cost"),
        (
            "gen,c1,mw,cost\n2,5\n1,,0,0\n1,,50,900\n1,,99,1000",
            "line 3: generator 1 is given a cost that is not convex",
        ),
    ],
)
def test_a_mistake_names_its_line(solve, table, cause):
    done = solve(table)
    assert (done.returncode, done.stdout) == (2, "")
    assert "costs.csv" in done.stderr
    assert cause in done.stderr
