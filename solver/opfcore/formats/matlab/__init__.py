"""Runs the small part of the MATLAB language that case files are written in."""

import re
from typing import Any

import numpy as np

from opfcore.errors import CaseError

_STATEMENT = re.compile(r"\s*(?:function.*|mpc\.(\w+) *= *(\[[^\]]*\]|\{[^}]*\}|[^;\n]*) *;?)")


def run(text: str, source: str) -> dict[str, Any]:
    text, case, at = re.sub(r"%.*", "", text).rstrip(), dict[str, Any](), 0
    while at < len(text):
        if not (match := _STATEMENT.match(text, at)):
            raise CaseError(f"{source}: cannot read {text[at:].strip()[:40]!r}")
        (key, value), at = match.groups(), match.end()
        if key and value[0] in "{'":
            case[key] = re.findall(r"'(.*?)'", value)
        elif key:
            case[key] = np.loadtxt(value.strip("[]").replace(";", "\n").split("\n"), ndmin=2)
    return case
