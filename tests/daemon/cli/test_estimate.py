import json
from pathlib import Path

import numpy as np
import pytest

import opfcore
from casefiles import as_script, five_bus
from metered import exact_readings

NAMES = "mpc.bus_name = {'Hill'; 'Mill'; 'Dam'; 'Town'; 'Port'};\n"
HEADER = "element,id,quantity,value,sigma\n"


@pytest.fixture(scope="module")
def flow():
    return opfcore.power_flow(opfcore.from_pypower(five_bus()))


@pytest.fixture(scope="module")
def table(flow):
    rows = [
        f"{element},{row + 1},{quantity},{value:.7f},\n"
        for (element, quantity), values in exact_readings(opfcore.from_pypower(five_bus()), flow).items()
        for row, value in enumerate(values)
        if not np.isnan(value)
    ]
    return HEADER + "".join(rows)


@pytest.fixture
def estimate(command):
    def run(text, *flags):
        Path("grid.m").write_text(as_script(five_bus()) + NAMES)
        Path("readings.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return command("estimate", "grid.m", "readings.csv", *flags)

    return run


SPELLINGS = {
    "plain": lambda text: text,
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "titles and a footer": lambda text: f"Scan 7, 2024-01-05\n\n{text.upper()}\nExported by the historian\n",
    "names": lambda text: text.replace("bus,2,", "bus,mill,").replace("load,5,", "load,Port,"),
    "other order": lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines()),
    "states and gaps": lambda text: text + "branch,1,in_service,TRUE\nbranch,5,tap,0.98\nload,1,p_mw,n/a\n",
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_plants_state(estimate, table, flow, spell):
    ended = estimate(spell(table), "--json")
    result = json.loads(ended.stdout)
    assert (ended.returncode, result["status"], result["bad"], result["unobservable"]) == (
        0,
        "solved",
        [],
        [],
    )
    for name in ("id", "vm_pu", "va_deg"):
        np.testing.assert_allclose(result["buses"][name], getattr(flow.buses, name), atol=1e-5)
    assert result["branches"].keys() == flow.branches.to_dict().keys()


def test_a_bad_reading_and_a_wrong_breaker_are_named(estimate, table):
    text = table.replace("load,2,p_mw,90", "load,2,p_mw,-90")
    (bad,) = json.loads(estimate(text, "--json").stdout)["bad"]
    assert (bad["element"], bad["element_id"], bad["quantity"], bad["value"]) == ("load", 2, "p_mw", -90)
    assert bad["estimate"] == pytest.approx(90, abs=1e-3)
    lines = [
        " ".join(line.split()) for line in estimate(text + "branch,4,in_service,0\n").stdout.splitlines()
    ]
    assert "load 2 p_mw -90.0000 90.0000" in lines
    assert "branch 4 in_service open closed the readings fit only the other state" in lines


def test_a_sigma_or_the_configuration_says_how_far_to_trust_a_reading(estimate, table):
    text = table.replace("load,2,p_mw,90.0000000,", "load,2,p_mw,70,{}")
    Path("meters.toml").write_text("[meters]\npower_mw = 10\n")
    runs = [estimate(text.format(sigma), "--json") for sigma in ("", 10)]
    runs.append(estimate(text.format(""), "--json", "--config", "meters.toml"))
    assert [len(json.loads(run.stdout)["bad"]) for run in runs] == [1, 0, 0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + "bus,9,vm_pu,1", "line 2: it names bus 9, which"),
        (HEADER + "\ngen,3,p_mw,1", "line 3: it names generator 3, which"),
        (HEADER + "load,Mine,p_mw,1", "line 2: it names load 'Mine'"),
        (HEADER + "bus,1.5,vm_pu,1", "line 2: it names bus '1.5'"),
        (HEADER + "bus,,vm_pu,1", "line 2: the id is missing"),
        (HEADER + "node,1,vm_pu,1", "line 2: the element is 'node'"),
        (HEADER + "bus,1,p_mw,1", "line 2: the quantity is 'p_mw', but a bus has vm_pu"),
        (HEADER + "bus,1,vm_pu,one", "line 2: 'one' in column 'value' is not a number"),
        (HEADER + "bus,1,vm_pu,inf", "line 2: 'inf' in column 'value' is not a number"),
        (HEADER + "bus,1,vm_pu,1,0", "line 2: sigma cannot be 0"),
        (HEADER + "load,2,p_mw,900 kW", "line 2: '900 kW' is not in the unit"),
        (HEADER + "bus,1,vm_pu,1\nbus,Hill,vm_pu,1", "line 3: this bus's vm_pu is on line 2 already"),
        (HEADER + "branch,1,in_service,2", "line 2: in_service is 2"),
        (HEADER + "bus,1,vm_pu,1,02,0,002", "line 2: 7 cells under a header of 5"),
        ("element;id;quantity;value\nbus;1;vm_pu;1,020", "line 2: '1,020' can be 1020 or 1.02"),
        ("element,id,value\nbus,1,1", "line 1: the header lacks quantity"),
        ("bus,1,vm_pu,1", "there is no header"),
        (HEADER, "the table has no readings"),
        ("", "the file is empty"),
    ],
)
def test_a_mistake_names_its_line(estimate, text, cause):
    ended = estimate(text)
    assert (ended.returncode, ended.stdout) == (2, "")
    assert cause in ended.stderr
