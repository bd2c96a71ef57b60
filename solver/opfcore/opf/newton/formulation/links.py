"""Linear relations among a few injections, y = A x + constant. Each is an equation y = 0, or has limits.

    a capability line      sign Q + slope P - bound <= 0
    a bus of a group       Q - offset - (weight / leader's weight) (leader's Q - leader's offset) = 0
    a DC line              delivered - gain taken + fixed losses = 0

A bus that its group has left at its upper limit has <= for =, and the reverse.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from opfcore.arrays import Bools, Floats, Ints
from opfcore.opf.newton.formulation.pieces import leaders
from opfcore.problem.problem import Problem

if TYPE_CHECKING:
    from opfcore.opf.newton.formulation.formulation import Formulation


class Links(NamedTuple):
    matrix: csr_array  # a column for each variable
    constant: Floats
    low: Floats
    high: Floats
    is_equation: Bools
    bus: Ints  # the row of one that it is at


def linked_buses(problem: Problem) -> set[tuple[int, int]]:
    """The pairs of buses between which a link may put a block in the matrix."""
    lines, sharing, groups = problem.dc_links, problem.controls.sharing, dict[int, list[int]]()
    for bus, pilot in zip(sharing.bus.tolist(), sharing.pilot.tolist(), strict=True):
        groups.setdefault(pilot, []).append(bus)
    pairs = {(one, other) for group in groups.values() for one in group for other in group if one < other}
    ends = zip(lines.from_bus.tolist(), lines.to_bus.tolist(), strict=True) if lines else ()
    return pairs | {(one, other) for one, other in ends if one != other}


def links(form: "Formulation") -> Links | None:
    """Capability lines come first."""
    present = form.problem.capability, len(form.pieces.groups.bus), form.pieces.lines
    parts = [make(form) for make, there in zip((_curves, _groups, _dc_lines), present, strict=True) if there]
    if not parts:
        return None
    matrices, *columns = zip(*parts, strict=True)
    matrix = vstack(matrices, format="csr")
    matrix.eliminate_zeros()
    return Links(matrix, *map(np.concatenate, columns))


def _entries(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> csr_array:
    return csr_array((values, (rows, columns)), shape=shape)


def _outputs(form: "Formulation", part: slice) -> csr_array:
    """From the variables to each unit's P or Q."""
    at, shape = np.arange(part.start, part.stop), (len(form.problem.controls.p_min), form.variables)
    return _entries(1.0 * form.problem.topology.live_gen[form.owner[part]], form.owner[part], at, shape)


def _curves(form: "Formulation") -> Links:
    problem, pieces = form.problem, form.pieces
    assert problem.capability
    gen, sign, slope, bound = problem.capability
    slope = slope + sign * np.nan_to_num(problem.controls.q_per_p)[gen]
    matrix = (
        _outputs(form, form.real)[gen] * slope[:, None] + _outputs(form, form.reactive)[gen] * sign[:, None]
    )
    is_on = pieces.line[gen] == np.arange(len(gen))
    is_equation = is_on & (pieces.released[gen] != 0)
    low = np.where(is_on & ~is_equation, 0.0, -np.inf)
    high = np.where(problem.topology.live_gen[gen] & ~is_equation, 0.0, np.inf)
    return Links(csr_array(matrix), -bound, low, high, is_equation, problem.topology.gen_bus[gen])


def _groups(form: "Formulation") -> Links:
    problem, groups, side = form.problem, form.pieces.groups, form.pieces.side
    units, leader, each = (
        np.flatnonzero(problem.controls.regulates),
        leaders(groups, side),
        np.arange(len(side)),
    )
    shape, ratio = (len(problem.demand), len(problem.controls.p_min)), groups.weight / groups.weight[leader]
    at_buses = _entries(np.ones(len(units)), problem.topology.gen_bus[units], units, shape)
    q = at_buses[groups.bus] @ _outputs(form, form.reactive)
    return Links(
        csr_array(q - q[leader] * ratio[:, None]),
        ratio * groups.offset[leader] - groups.offset,
        np.where(side < 0, 0.0, -np.inf),
        np.where(side > 0, 0.0, np.inf),
        (side == 0) & (leader != each),
        groups.bus,
    )


def _dc_lines(form: "Formulation") -> Links:
    lines = form.pieces.lines
    assert lines
    count, gain = len(lines), lines.gain(form.pieces.direction)
    rows, columns = np.tile(np.arange(count), 2), np.arange(form.taken.start, form.delivered.stop)
    matrix = _entries(np.append(-gain, np.ones(count)), rows, columns, (count, form.variables))
    none = np.full(count, np.inf)
    return Links(matrix, lines.loss_fixed, -none, none, np.ones(count, dtype=bool), lines.to_bus)
