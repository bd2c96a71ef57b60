"""Each column of each format is carried over, named in a message, or listed in the docs as unused."""

import dataclasses
import re
from contextlib import suppress
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from pypower import idx_brch, idx_bus, idx_gen

import opfcore
from casefiles import as_script, samples

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

DOCS = (Path(__file__).parents[3] / "docs" / "cases.md").read_text(encoding="utf-8")
DC_COLUMNS = (
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1 "
    "MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT"
)


def listed(form):
    """For each table, a pattern for the columns that the docs list. `*` stands for any text."""
    section = DOCS.partition("## Columns without effect")[2].partition("\n## ")[0]
    rows = re.findall(rf"^\| {form} \| (.*?) \| (.*) \|$", section, re.MULTILINE)
    return [
        (table, name)
        for tables, names in rows
        for table in tables.replace("`", "").split(", ")
        for name in " ".join(re.findall("`(.*?)`", names)).split()
    ]


def content(value):
    """All that a solve can see of a network."""
    if dataclasses.is_dataclass(value):
        skipped = ("warnings", "matpower_columns")
        return [
            content(getattr(value, one.name)) for one in dataclasses.fields(value) if one.name not in skipped
        ]
    return value.tobytes() if isinstance(value, np.ndarray) else value


def other_values(value):
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int | float):
        return dict.fromkeys([value + 1, value * 0.9 + 0.01, 0, 3, value - 1])
    return ["other", "lv", "q", "Ideal", "constantYValue"] if isinstance(value, str) else [[[0, 60, 9]]]


def matpower_changes():
    def names(module, first, last):
        found = list(vars(module))
        return sorted(found[found.index(first) : found.index(last) + 1], key=vars(module).get)

    columns = {
        "bus": names(idx_bus, "BUS_I", "MU_VMIN"),
        "gen": names(idx_gen, "GEN_BUS", "MU_QMIN"),
        "branch": names(idx_brch, "F_BUS", "MU_ANGMAX"),
        "gencost": ["MODEL", "STARTUP", "SHUTDOWN", "NCOST", "COST"],
        "dcline": DC_COLUMNS.split(),
    }

    def texts(table, place):
        for value in other_values(samples.matpower_case()[table][-1, place]):
            case = samples.matpower_case()
            case[table][-1, place] = value
            yield as_script(case)

    changes = {(table, name): texts(table, at) for table in columns for at, name in enumerate(columns[table])}
    return "grid.m", as_script(samples.matpower_case()), changes


def raw_changes():
    lines = samples.EVERY_FIELD_RAW.read_text().split("\n")
    places, section, names = {}, "header", []
    for at, line in enumerate(lines):
        if line.startswith("0 / "):
            section, names = line[4:], []
        elif line.startswith("@!"):
            names = line[2:].split(",")
        elif at not in (2, 3, 4):
            for place, (name, _) in enumerate(zip(names, line.split(","), strict=False)):
                places.setdefault((section, name), []).append((at, place))

    def texts(found):
        for at, place in found:
            fields = lines[at].split(",")
            for value in ["'X'"] if fields[place].startswith("'") else other_values(float(fields[place])):
                line = ",".join([*fields[:place], str(value).removesuffix(".0"), *fields[place + 1 :]])
                if not line.startswith("0,") or place:
                    yield "\n".join([*lines[:at], line, *lines[at + 1 :]])

    return "grid.raw", "\n".join(lines), {key: texts(found) for key, found in places.items()}


def pandapower_changes():
    """The columns are those that pandapower's schema knows, and not only those that it always writes."""
    sample, schema = samples.pandapower_tables(), {}
    for name in sample:
        with suppress(ModuleNotFoundError):  # costs and curves have no schema
            columns = getattr(import_module(f"pandapower.network_schema.{name}"), f"{name}_schema").columns
            schema[name] = {column: kind.dtype for column, kind in columns.items()}

    def texts(name, column):
        table, kind = sample[name], str(schema.get(name, {}).get(column)).lower()
        rows = [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
        for at in {0, len(rows) - 1}:
            if (value := rows[at].get(column)) is None:
                value = False if "bool" in kind else 1 if "float" in kind or "int" in kind else ""
            for other in other_values(value):
                columns = list({*table["columns"], column})
                changed = [*rows[:at], rows[at] | {column: other}, *rows[at + 1 :]]
                data = [[row.get(each) for each in columns] for row in changed]
                yield samples.as_pandapower_json(sample | {name: table | {"columns": columns, "data": data}})

    changes = {
        (name, column): texts(name, column)
        for name, table in sample.items()
        for column in dict.fromkeys([*table["columns"], *schema.get(name, ())])
    }
    return "grid.json", samples.as_pandapower_json(sample), changes


@pytest.mark.parametrize(
    ("form", "changes"),
    [("MATPOWER", matpower_changes), ("RAW", raw_changes), ("pandapower", pandapower_changes)],
)
def test_no_column_is_dropped_in_silence(tmp_path, form, changes):
    file, original, changed = changes()

    def read(text):
        (tmp_path / file).write_text(text)
        return opfcore.check_case(tmp_path / file)

    def is_noticed(name, text):
        report = read(text)
        new = {*report.errors, *report.warnings} - set(before.warnings)
        is_named = any(re.search(rf"\b{re.escape(name)}\b", message) for message in new)
        return is_named or bool(report.errors) or content(report.network) != content(before.network)

    before, documented = read(original), listed(form)
    assert before.errors == ()
    wrong = {"dropped in silence": [], "listed, but has an effect": []}
    for (table, name), texts in changed.items():
        is_listed = any(
            table == one or one == "any" for one, pattern in documented if fnmatchcase(name, pattern)
        )
        if is_listed and is_noticed(name, next(texts)):
            wrong["listed, but has an effect"].append(f"{table}.{name}")
        elif not is_listed and not any(is_noticed(name, text) for text in texts):
            wrong["dropped in silence"].append(f"{table}.{name}")
    assert not any(wrong.values()), str(wrong)
