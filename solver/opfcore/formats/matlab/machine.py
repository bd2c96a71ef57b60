"""Evaluates the statements of a case file."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from opfcore.arrays import Ints
from opfcore.formats.draft import RowLines
from opfcore.formats.matlab import tree
from opfcore.formats.matlab.builtins import COLUMN_NAMES, FUNCTIONS, MAX_CELLS, operate, require_room, size_of
from opfcore.formats.matlab.tree import Expression, MatlabError, Reference, Value

MAX_WORK = 8 * MAX_CELLS  # cells computed by a whole file, which bounds its time and memory


class Machine:
    """A field of a structure is a variable whose name has a dot. No matrix is changed in place."""

    def __init__(self) -> None:
        self.variables: dict[str, Value] = {}
        self.lines: dict[str, RowLines] = {}
        self.line = 0
        self._work = 0
        self._ends: list[int] = []  # what `end` means in each open subscript

    def run(self, statements: Sequence[tree.Statement]) -> bool:
        """False once the file has returned."""
        for statement in statements:
            self.line = statement.line
            try:
                match statement:
                    case tree.Return():
                        return False
                    case tree.Choice(_, condition, then, otherwise):
                        truth = self.matrix(condition)
                        if not self.run(then if truth.size and truth.all() else otherwise):
                            return False
                    case tree.Unpacking(_, names, function):
                        self.unpack(names, function)
                    case tree.Assignment(_, target, value):
                        self.assign(target, value)
            except MatlabError as error:
                error.line = error.line or self.line
                raise
        return True

    def unpack(self, names: Sequence[str], function: str) -> None:
        if function == "define_constants":
            numbers = {name: number for table in COLUMN_NAMES.values() for name, number in table.items()}
        elif function not in COLUMN_NAMES:
            raise MatlabError(f"`{function}` is not supported; only {', '.join(COLUMN_NAMES)} give lists")
        elif len(names) > len(COLUMN_NAMES[function]):
            raise MatlabError(f"{function} gives only {len(COLUMN_NAMES[function])} values")
        else:
            numbers = dict(zip(names, COLUMN_NAMES[function].values(), strict=False))
        for name, number in numbers.items():
            self.store(name, np.array([[float(number)]]))

    def store(self, name: str, value: Value, lines: RowLines | None = None) -> None:
        if f"{name}.bus" in self.variables:
            raise MatlabError(f"this replaces the whole of `{name}`")
        line = self.line
        self.variables[name], self.lines[name] = value, lines or (lambda: [line])

    def assign(self, target: Reference, source: Expression) -> None:
        name = target.name
        if target.arguments is not None:
            old = _numeric(self.variables.get(name, np.empty((0, 0))))
            is_removal = isinstance(source, tree.Brackets) and not source.rows
            new = self.without(old, target) if is_removal else self.changed(old, target, self.matrix(source))
            self.store(name, self.counted(new), self.lines.get(name) if len(new) == len(old) else None)
        elif isinstance(source, tree.Block):
            self.store(name, source.value, source.lines)
        elif isinstance(source, tree.Brackets):
            # A cost row states its own length, so it needs no padding to be understood.
            value = self.join(source, may_be_ragged=name.endswith("gencost"))
            self.store(name, value, (lambda: source.lines) if len(value) == len(source.lines) else None)
        elif source not in (Reference("struct"), Reference("struct", ())) or f"{name}.bus" in self.variables:
            self.store(name, self.value(source))

    def value(self, expression: Expression) -> Value:
        match expression:
            case tree.Constant(value) | tree.Block(value):
                return value
            case tree.Operation(symbol, operands):
                return self.counted(operate(symbol, *map(self.matrix, operands)))
            case tree.Brackets():
                return self.join(expression)
            case Reference("end", None) if self._ends:
                return np.array([[float(self._ends[-1])]])
            case Reference(name, None) if name in self.variables:
                return self.variables[name]
            case Reference(name) if name in self.variables:
                return self.counted(self.part(_numeric(self.variables[name]), expression))
        return self.counted(self.call(expression))

    def matrix(self, expression: Expression) -> np.ndarray:
        return _numeric(self.value(expression))

    def counted(self, matrix: np.ndarray) -> np.ndarray:
        self._work += matrix.size
        if self._work > MAX_WORK:
            raise MatlabError(f"the file computes more than {MAX_WORK:,} cells")
        return matrix

    def call(self, call: Reference) -> np.ndarray:
        if call.name not in FUNCTIONS:
            raise MatlabError(f"`{call.name}` is neither a variable set above nor a supported function")
        arguments = [self.matrix(argument) for argument in call.arguments or ()]
        try:
            return FUNCTIONS[call.name](*arguments)
        except TypeError:
            raise MatlabError(f"`{call.name}` with {len(arguments)} arguments is not supported") from None

    def join(self, brackets: tree.Brackets, may_be_ragged: bool = False) -> Value:
        outer, rows = self.line, []
        for self.line, cells in zip(brackets.lines, brackets.rows, strict=True):
            rows.append([self.value(cell) for cell in cells])
        self.line = outer
        if brackets.is_cell:
            return rows
        if rows and all(isinstance(cell, str) for row in rows for cell in row):
            texts = ["".join(map(str, row)) for row in rows]
            require_room(sum(map(len, texts)))
            return texts[0] if len(texts) == 1 else [[text] for text in texts]
        require_room(sum(getattr(cell, "size", 0) for row in rows for cell in row))
        strips = [(line, _side_by_side(row, line)) for line, row in zip(brackets.lines, rows, strict=True)]
        return self.counted(_stacked([(line, strip) for line, strip in strips if strip.size], may_be_ragged))

    def subscripts(self, shape: tuple[int, ...], reference: Reference, may_grow: bool = False) -> list[Ints]:
        """The 0-based places that each subscript names. A single one counts down the columns."""
        arguments = reference.arguments or ()
        if len(arguments) not in (1, 2):
            raise MatlabError(f"`{reference.name}` takes one or two subscripts")
        found = []
        ends = shape if len(arguments) == 2 else (shape[0] * shape[1],)
        for argument, end in zip(arguments, ends, strict=True):
            if isinstance(argument, Reference) and argument.name == ":":
                found.append(np.arange(end)[:, None])
                continue
            self._ends.append(end)
            given = self.matrix(argument)
            self._ends.pop()
            places = FUNCTIONS["find"](given) if given.dtype == bool else given
            limit = MAX_CELLS if may_grow else end
            if (bad := places[~((places >= 1) & (places <= limit) & (places == np.floor(places)))]).size:
                raise MatlabError(f"`{reference.name}` has no place {bad[0]:g}; they run from 1 to {end}")
            found.append(places.astype(np.int64) - 1)
        require_room(*(places.size for places in found))
        return found

    def part(self, matrix: np.ndarray, reference: Reference) -> np.ndarray:
        places = self.subscripts(matrix.shape, reference)
        if len(places) == 2:
            return matrix[np.ix_(*(axis.ravel(order="F") for axis in places))]
        picked = matrix.ravel(order="F")[places[0]]
        is_whole = reference.arguments == (Reference(":"),)
        if matrix.size > 1 and 1 in matrix.shape and 1 in picked.shape and not is_whole:
            return picked.reshape((1, -1) if len(matrix) == 1 else (-1, 1))  # a vector keeps its direction
        return picked

    def changed(self, old: np.ndarray, target: Reference, value: np.ndarray) -> np.ndarray:
        may_grow = len(target.arguments or ()) == 2
        places = [axis.ravel(order="F") for axis in self.subscripts(old.shape, target, may_grow)]
        counts = [len(axis) for axis in places]
        fits = [n for n in counts if n != 1] == [n for n in value.shape if n != 1]
        if not (value.size == 1 or fits or counts == [value.size]):
            raise MatlabError(f"{size_of(value)} values do not fit {' by '.join(map(str, counts))} places")
        cells = value.item() if value.size == 1 else value.reshape(counts, order="F")
        kind = np.result_type(old, value)
        if not may_grow:
            flat = old.flatten(order="F").astype(kind)
            flat[places[0]] = cells
            return flat.reshape(old.shape, order="F")
        shape = [
            max(size, int(axis.max(initial=-1)) + 1) for size, axis in zip(old.shape, places, strict=True)
        ]
        require_room(*shape)
        new = np.zeros(shape, dtype=kind)
        new[: old.shape[0], : old.shape[1]] = old
        new[np.ix_(*places)] = cells
        return new

    def without(self, old: np.ndarray, target: Reference) -> np.ndarray:
        places = self.subscripts(old.shape, target)
        for axis in (0, 1):
            if len(places) == 2 and (target.arguments or ())[1 - axis] == Reference(":"):
                return np.delete(old, places[axis].ravel(), axis=axis)
        raise MatlabError("only whole rows or columns can be removed")


def _numeric(value: Value, line: int = 0) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise MatlabError("a number is needed here, not text or a cell array", line)
    return value


def _side_by_side(cells: Sequence[Value], line: int) -> np.ndarray:
    filled = [matrix for cell in cells if (matrix := _numeric(cell, line)).size]
    if len({len(matrix) for matrix in filled}) > 1:
        raise MatlabError("the parts of this row differ in height", line)
    return filled[0] if len(filled) == 1 else np.hstack(filled or [np.empty((0, 0))])


def _stacked(strips: Sequence[tuple[int, np.ndarray]], may_be_ragged: bool) -> np.ndarray:
    if not strips:
        return np.empty((0, 0))
    widths = Counter(strip.shape[1] for _, strip in strips)
    if may_be_ragged:
        require_room(max(widths), sum(len(strip) for _, strip in strips))
        gaps = [((0, 0), (0, max(widths) - strip.shape[1])) for _, strip in strips]
        padded = zip(strips, gaps, strict=True)
        return np.vstack([np.pad(strip * 1.0, gap, constant_values=np.nan) for (_, strip), gap in padded])
    usual = widths.most_common(1)[0][0]
    for line, strip in strips:
        if strip.shape[1] != usual:
            raise MatlabError(f"this row has {strip.shape[1]} values, while others have {usual}", line)
    return np.vstack([strip for _, strip in strips])
