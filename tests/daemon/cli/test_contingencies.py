"""`opfd contingencies`."""

import csv
import json
from pathlib import Path

CASE = "pglib:case39_epri"


def test_the_table_begins_with_the_worst_outage_of_the_json(command):
    shown, ended = command("contingencies", CASE), command("contingencies", CASE, "--json", "--workers", 0)
    result = json.loads(ended.stdout)
    assert (shown.returncode, ended.returncode, result["status"]) == (3, 3, "violated")
    table = result["outages"]
    assert table["name"] == [f"branch:{k}" for k in range(1, 47)] + [f"gen:{k}" for k in range(1, 11)]
    first = shown.stdout.split("\nOutage ")[1].splitlines()[1].split()
    assert first[1] == table["status"][table["name"].index(first[0])] != "secure"
    assert {each["outage"] for each in result["violations"]} == {
        name for name, status in zip(table["name"], table["status"], strict=True) if status == "violated"
    }


def test_a_list_beside_the_configuration_goes_to_csv_as_text(command):
    Path("study").mkdir()
    Path("study/list.con").write_text(
        "CONTINGENCY '=1+1'\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\nCONTINGENCY GONE\nDISCONNECT BUS 77\nEND\n"
    )
    Path("study/opfd.toml").write_text('[security]\noutages = ["list.con"]\nrating_factor = 9\n')
    ended = command("contingencies", CASE, "--config", "study/opfd.toml", "--csv", "out")
    assert ended.returncode == 0
    assert "list.con, line 5: outage 'GONE' is left out: it names bus 77" in ended.stderr
    with open("out/outages.csv", newline="") as file:
        assert [(row["name"], row["status"]) for row in csv.DictReader(file)] == [("'=1+1", "secure")]


def test_a_mistake_is_one_message(command):
    for entry, cause in (("branch:47", "rows are 1 to 46"), ("no.con", "cannot read"), ("lines", "branches")):
        ended = command("contingencies", CASE, "--outages", entry)
        assert (ended.returncode, ended.stdout, ended.stderr.count("\n")) == (2, "", 1)
        assert cause in ended.stderr
