"""A result for programs and spreadsheets: JSON, and a folder of CSV files."""

import csv
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import opfcore
from opfcore import BindingLimit, InputError, Network, Result, Violation
from opfd.logs import printable

_FORMULA_MARKS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that begins with one of these


def as_json(result: Result) -> dict[str, Any]:
    """The result's own map, with the relief of each violation of an optimum."""
    body = result.to_dict()
    if result.status != "solved":
        for violation, relief in zip(
            body["violations"], opfcore.find_relief(result, result.violations), strict=True
        ):
            violation["relief"] = [asdict(option) | {"text": str(option)} for option in relief]
    return body


def write_csv(network: Network, result: Result, folder: Path) -> None:
    """Write every file, even one with no rows, so that none is left over from an earlier result."""
    body = result.to_dict()
    tables: dict[str, dict[str, Sequence[Any]]] = {
        "summary": {key: [value] for key, value in body.items() if not isinstance(value, dict | list)},
        "buses": body["buses"],
        "gens": body["gens"],
        "branches": body["branches"]
        | {"from_bus": network.branches.from_bus.tolist(), "to_bus": network.branches.to_bus.tolist()},
        "shunts": body["shunts"],
    }
    for name, kind in (("violations", Violation), ("binding", BindingLimit)):
        tables[name] = {column.name: [row[column.name] for row in body[name]] for column in fields(kind)}
    for name in ("buses", "gens", "branches"):
        if names := getattr(network, name).name:
            tables[name]["name"] = list(map(_as_text, names))
    _write_tables(tables, folder)


def write_outages_csv(result: "opfcore.SecurityResult", folder: Path) -> None:
    body = result.to_dict()
    tables = {"outages": body["outages"] | {"name": list(map(_as_text, body["outages"]["name"]))}}
    kinds = {"violations": opfcore.OutageViolation, "standing": Violation, "binding": opfcore.BindingPair}
    for name in kinds.keys() & body:
        tables[name] = {each.name: [row[each.name] for row in body[name]] for each in fields(kinds[name])}
        if "outage" in tables[name]:
            tables[name]["outage"] = list(map(_as_text, tables[name]["outage"]))
    _write_tables(tables, folder)


def _write_tables(tables: dict[str, dict[str, Sequence[Any]]], folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, columns in tables.items():
            with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    except OSError as error:
        cause = "it is a file, not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write {error.filename or folder}: {cause}") from None


def _as_text(name: str) -> str:
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(_FORMULA_MARKS) else name
