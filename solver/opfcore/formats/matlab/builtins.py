"""The operators, functions and constants that a case file may use."""

import math
from collections.abc import Callable

import numpy as np

from opfcore.formats.matlab.tree import MatlabError

MAX_CELLS = 25_000_000  # in one matrix: 200 MB, and more than the largest network needs


def _counted(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# MATPOWER's names for columns and codes, in the order in which each function returns them.
COLUMN_NAMES = {
    "idx_bus": _counted("PQ PV REF NONE")
    | _counted("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _counted("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_gen": _counted("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _counted("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _counted("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_brch": _counted("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _counted("PF QF PT QT MU_SF MU_ST", 14)
    | _counted("ANGMIN ANGMAX", 12)
    | _counted("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _counted("PW_LINEAR POLYNOMIAL") | _counted("MODEL STARTUP SHUTDOWN NCOST COST"),
    "idx_ct": _counted("CT_LABEL CT_PROB CT_TABLE")
    | _counted("CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH")
    | _counted("CT_ROW CT_COL CT_CHGTYPE", 4)
    | _counted("CT_REP CT_REL CT_ADD")
    | _counted("CT_NEWVAL", 7)
    | _counted("CT_TLOAD CT_TAREALOAD", 7)
    | _counted("CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P")
    | _counted("CT_TGENCOST CT_TAREAGENCOST", 9)
    | {"CT_MODCOST_F": -1, "CT_MODCOST_X": -2},
}

_UNARY: dict[str, Callable] = {
    "-": np.negative,
    "+": np.positive,
    "~": np.logical_not,
    "!": np.logical_not,
}
_BINARY: dict[str, Callable] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}


def operate(symbol: str, *operands: np.ndarray) -> np.ndarray:
    if symbol == "'":
        return operands[0].T
    if symbol == ":":
        return _range(*map(_scalar, operands))
    if len(operands) == 1:
        return _each(_UNARY[symbol])(*operands)
    if symbol in ("*", "/", "^"):
        left, right = (operand.size == 1 for operand in operands)
        if not {"*": left or right, "/": right, "^": left and right}[symbol]:
            raise MatlabError(
                f"`{symbol}` as matrix algebra is not supported; cell by cell it is `.{symbol}`"
            )
        symbol = f".{symbol}"
    return _each(_BINARY[symbol])(*operands)


def require_room(*shape: float) -> None:
    if not math.prod(shape) <= MAX_CELLS:
        raise MatlabError(f"this makes a matrix of more than {MAX_CELLS:,} cells")


def size_of(matrix: np.ndarray) -> str:
    return "{} by {}".format(*matrix.shape)


def _scalar(matrix: np.ndarray) -> float:
    if matrix.size != 1:
        raise MatlabError(f"one number is needed here, not {size_of(matrix)}")
    return float(matrix.item())


def _each(function: Callable) -> Callable[..., np.ndarray]:
    """The function applied cell by cell."""

    def apply(*operands: np.ndarray) -> np.ndarray:
        if len(operands) != getattr(function, "nin", 1):
            raise TypeError
        try:
            require_room(*np.broadcast_shapes(*(operand.shape for operand in operands)))
        except ValueError:
            raise MatlabError(f"the sizes {' and '.join(map(size_of, operands))} do not agree") from None
        with np.errstate(all="ignore"):
            return function(*(operand.astype(float, copy=False) for operand in operands))

    return apply


def _range(first: float, *rest: float) -> np.ndarray:
    step, last = rest if len(rest) == 2 else (1.0, rest[0])
    steps = max((last - first) / step, -1.0) if step else -1.0
    require_room(steps)
    count = math.floor(steps + 1e-10) + 1  # 0:0.1:0.3 reaches its end, whatever rounding does
    return (first + step * np.arange(count))[None, :]


def _filled(value: float) -> Callable[..., np.ndarray]:
    def fill(rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> np.ndarray:
        given = [n for size in (rows, columns) if size is not None for n in size.ravel()[:3].tolist()] or [1]
        if len(given) > 2 or not all(n >= 0 and n % 1 == 0 and n <= MAX_CELLS for n in given):
            raise MatlabError(f"a size is one or two whole numbers from 0 to {MAX_CELLS:,}")
        require_room(given[0], given[-1])
        return np.full((int(given[0]), int(given[-1])), value)

    return fill


def _find(matrix: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(matrix.ravel(order="F")) + 1.0
    return places[None, :] if len(matrix) == 1 else places[:, None]


def _size(matrix: np.ndarray, axis: np.ndarray | None = None) -> np.ndarray:
    if axis is None:
        return np.array([matrix.shape], dtype=float)
    if _scalar(axis) not in (1, 2):
        raise MatlabError("a matrix has dimensions 1 and 2 only")
    return np.array([[matrix.shape[int(_scalar(axis)) - 1]]], dtype=float)


def _along(reduce: Callable) -> Callable[..., np.ndarray]:
    """A reduction of a row, or else of each column."""
    return lambda matrix: reduce(matrix, axis=int(len(matrix) == 1), keepdims=True)


def _extreme(pair: np.ufunc) -> Callable[..., np.ndarray]:
    def extreme(matrix: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        if other is not None:
            return _each(pair)(matrix, other)
        return _along(pair.reduce)(matrix) if matrix.size else matrix

    return extreme


FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{name: _each(getattr(np, name)) for name in ("sqrt", "abs", "exp", "log", "log10", "sign")},
    **{name: _each(getattr(np, name)) for name in ("floor", "ceil", "isinf", "isnan", "deg2rad", "rad2deg")},
    **{name: _each(getattr(np, name)) for name in ("sin", "cos", "tan")},
    **{f"a{name}": _each(getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan")},
    **dict.fromkeys(("Inf", "inf"), _filled(np.inf)),
    **dict.fromkeys(("NaN", "nan"), _filled(np.nan)),
    "pi": lambda: np.array([[np.pi]]),
    "eps": lambda: np.array([[np.finfo(float).eps]]),
    "true": _filled(True),
    "false": _filled(False),
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "round": _each(lambda x: np.trunc(x + np.copysign(0.5, x))),  # halves go away from zero
    "find": _find,
    "size": _size,
    "numel": lambda matrix: np.array([[float(matrix.size)]]),
    "length": lambda matrix: np.array([[float(max(matrix.shape) if matrix.size else 0)]]),
    "isempty": lambda matrix: np.array([[matrix.size == 0]]),
    "sum": lambda matrix: _along(np.sum)(matrix.astype(float)),
    "any": _along(np.any),
    "all": _along(np.all),
    "min": _extreme(np.fmin),
    "max": _extreme(np.fmax),
}
