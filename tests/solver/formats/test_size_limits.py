"""A case that is too large is refused by counting, before any element is built."""

import json

import pandapower as pp
import pytest

import opfcore
from casefiles import as_script, five_bus, read
from casefiles.pandapower_nets import plain
from casefiles.raw import raw
from opfcore.formats import assembly, matpower, size_limits
from opfcore.formats.matlab import syntax
from opfcore.formats.pandapower import tables
from opfcore.formats.psse import records


def as_plain_json():
    content = json.loads(pp.to_json(plain()))["_object"]
    for name in ("bus", "line", "gen"):
        content[name]["_object"] = json.loads(content[name]["_object"])
    return json.dumps(content)


FILES = {
    "grid.m": lambda: as_script(five_bus()),
    "grid.raw": raw,
    "grid.json": lambda: pp.to_json(plain()),
    "unwrapped.json": as_plain_json,
}


@pytest.mark.parametrize(("limit", "value"), [("MAX_BUSES", 3), ("MAX_ELEMENTS", 1)])
@pytest.mark.parametrize("name", FILES)
def test_elements_are_counted_before_they_are_built(tmp_path, monkeypatch, name, limit, value):
    monkeypatch.setattr(size_limits, limit, value)
    monkeypatch.delattr(assembly.Assembly, "add_bus")
    monkeypatch.delattr(matpower._Reader, "buses")
    with pytest.raises(opfcore.CaseError, match=f"has more .* than the limit of {value}$"):
        read(tmp_path, FILES[name](), name)


def test_a_long_matlab_table_is_counted_before_its_numbers_are_read(tmp_path, monkeypatch):
    monkeypatch.delattr("numpy.loadtxt")
    with pytest.raises(opfcore.CaseError, match="has more buses than the limit of 500,000"):
        read(tmp_path, "mpc.bus = [\n" + "1 1;\n" * 500_001 + "];")


@pytest.mark.parametrize(
    ("name", "module", "limit", "words"),
    [
        ("grid.m", syntax, "MAX_TERMS", "more than 5 terms"),
        ("grid.raw", records, "MAX_LINES", "more lines than the limit of 5"),
        ("grid.raw", records, "MAX_LINE_LENGTH", "line longer than"),
        ("grid.json", tables, "MAX_VALUES", "more values than the limit of 5"),
    ],
)
def test_what_a_parser_holds_is_limited(tmp_path, monkeypatch, name, module, limit, words):
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(opfcore.CaseError, match=words):
        read(tmp_path, FILES[name](), name)
