"""What a parsed case file is made of."""

from dataclasses import dataclass

import numpy as np

from opfcore.formats.draft import RowLines

# A matrix of numbers or truths, which always has two dimensions; a text; or a cell array by rows.
Value = np.ndarray | str | list[list["Value"]]


class MatlabError(Exception):
    """Something that the file may not say. Whoever knows the line fills it in."""

    def __init__(self, text: str, line: int = 0) -> None:
        super().__init__(text)
        self.line = line


@dataclass(frozen=True, slots=True)
class Constant:
    value: Value


@dataclass(frozen=True, slots=True)
class Block:
    """A matrix of plain numbers, read in one go."""

    value: np.ndarray
    lines: RowLines


@dataclass(frozen=True, slots=True)
class Reference:
    """A variable such as `mpc.bus`, a part of one, or a call. A lone colon is the name `:`."""

    name: str
    arguments: tuple["Expression", ...] | None = None


@dataclass(frozen=True, slots=True)
class Operation:
    symbol: str
    operands: tuple["Expression", ...]


@dataclass(frozen=True, slots=True)
class Brackets:
    rows: list[list["Expression"]]
    lines: list[int]
    is_cell: bool


Expression = Constant | Block | Reference | Operation | Brackets


@dataclass(frozen=True, slots=True)
class Assignment:
    line: int
    target: Reference
    value: Expression


@dataclass(frozen=True, slots=True)
class Unpacking:
    """`[PQ, PV, ...] = idx_bus`. Without names, it is `define_constants`."""

    line: int
    names: tuple[str, ...]
    function: str


@dataclass(frozen=True, slots=True)
class Choice:
    line: int
    condition: Expression
    then: list["Statement"]
    otherwise: list["Statement"]


@dataclass(frozen=True, slots=True)
class Return:
    line: int


Statement = Assignment | Unpacking | Choice | Return
