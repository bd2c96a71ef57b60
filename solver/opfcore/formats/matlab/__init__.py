"""Runs the small part of the MATLAB language that case files are written in.

`syntax` parses the text into the nodes of `tree`, and `machine` evaluates them with the operators
and functions of `builtins`. Nothing in a file can reach Python, the disk or the network.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opfcore.arrays import Floats
from opfcore.errors import CaseError
from opfcore.formats.draft import RowLines, origin_of
from opfcore.formats.matlab.machine import Machine
from opfcore.formats.matlab.syntax import Parser
from opfcore.formats.matlab.tree import MatlabError


def run(text: str, source: str) -> tuple[dict[str, Any], dict[str, RowLines]]:
    """The fields of the case that the text builds, and the lines on which their rows stand."""
    outputs, machine = _executed(text, source)
    # A case of version 1 returns its tables one by one, and a script leaves them in `mpc`.
    prefix = "" if len(outputs) > 1 else f"{outputs[0] if outputs else 'mpc'}."
    fields = {
        name.removeprefix(prefix): name
        for name in machine.variables
        if (name.startswith(prefix) if prefix else name in outputs)
    }
    case = {field: machine.variables[name] for field, name in fields.items()}
    return case, {field: machine.lines[name] for field, name in fields.items()}


def run_for_matrix(text: str, source: str) -> tuple[Floats, list[Any]]:
    """What a function returns, or a script assigns last; and the line of each row."""
    outputs, machine = _executed(text, source)
    name = outputs[0] if outputs else next(reversed(machine.variables), "")
    if not isinstance(matrix := machine.variables.get(name), np.ndarray):
        raise CaseError(f"{source} gives no matrix of numbers")
    lines = machine.lines[name]()
    return matrix, [origin_of(lines, row) for row in range(len(matrix))]


def _executed(text: str, source: str) -> tuple[Sequence[str], Machine]:
    parser, machine = Parser(text, source), Machine()
    try:
        outputs, statements = parser.program()
        machine.run(statements)
    except MatlabError as error:
        raise CaseError(f"{source}, line {error.line}: {error}") from None
    except RecursionError:
        raise CaseError(f"{source}, line {machine.line or parser.line}: this is nested too deeply") from None
    return outputs, machine
