"""The ordering and the block LDL' against dense numpy and SuperLU, on random graphs."""

import numpy as np
import pytest
from scipy.sparse import coo_array, eye_array
from scipy.sparse.linalg import splu

from opfcore.linalg import ldl, tree_halves
from opfcore.linalg.ldl_halves import TwoThreads
from opfcore.linalg.ordering import order_buses
from peers import published


def random_graph(random, count):
    """With parallel branches, loops, and buses that no branch reaches."""
    return random.integers(0, count, (2, int(random.integers(0, 3 * count))))


def rows_of(pattern):
    return np.repeat(np.arange(len(pattern.start) - 1), np.diff(pattern.start))


def random_matrix(random, pattern, slot):
    """Symmetric and indefinite, as a dense matrix and as blocks."""
    count, rows = len(pattern.start) - 1, rows_of(pattern)
    blocks, dense = ldl.empty_blocks(pattern), np.zeros((count, 4, count, 4))
    table = blocks.reshape(-1, 4, 4)
    table[:] = 0
    table[slot] = 0.3 * random.standard_normal((len(slot), 4, 4))
    for diagonal in pattern.start[:-1]:
        turn = np.linalg.qr(random.standard_normal((4, 4)))[0]
        table[diagonal] = turn * (random.choice([-1, 1], 4) * random.uniform(5, 10, 4)) @ turn.T
    for block, row, column in zip(table, rows, pattern.column, strict=True):
        dense[row, :, column], dense[column, :, row] = block, block.T
    return dense.reshape(4 * count, -1), blocks


@pytest.mark.parametrize("in_halves", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_the_factors_solve_and_count_negative_eigenvalues_as_numpy_does(seed, in_halves, monkeypatch):
    if in_halves:
        monkeypatch.setattr(tree_halves, "MIN_PRODUCTS", 0)
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 40))
    *_, halves, _, slot, pattern = order_buses(count, *random_graph(random, count))
    solver = TwoThreads(pattern, *halves) if in_halves else ldl
    dense, blocks = random_matrix(random, pattern, slot)
    vector = random.standard_normal((count, 4))
    expected = np.linalg.solve(dense, vector.ravel())

    assert solver.factor(pattern, blocks) == np.count_nonzero(np.linalg.eigvalsh(dense) < 0)
    solver.solve(pattern, blocks, vector)
    assert vector.ravel() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("pairs", [(2, 3, 0, 1), (3, 2, 1, 0), (1, 0, 3, 2)])
def test_a_block_with_a_zero_diagonal_is_inverted_by_whichever_pairs_it_has(pairs):
    pattern = order_buses(1, np.zeros(0, int), np.zeros(0, int)).pattern
    block, blocks, vector = np.eye(4)[list(pairs)], ldl.empty_blocks(pattern), np.array([[1.0, 2, 3, 4]])
    blocks[:] = block.ravel()
    assert ldl.factor(pattern, blocks) == 2
    ldl.solve(pattern, blocks, vector)
    assert block @ vector[0] == pytest.approx([1, 2, 3, 4])


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_a_singular_or_diverged_matrix_is_reported(value):
    pattern = order_buses(2, np.array([0]), np.array([1])).pattern
    blocks = ldl.empty_blocks(pattern)
    blocks[:] = value
    assert ldl.factor(pattern, blocks) == -1


@pytest.mark.parametrize("seed", range(20))
def test_the_pattern_is_exactly_the_fill_of_its_order(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 60))
    one, other = random_graph(random, count)
    order = order_buses(count, one, other)
    place, pattern, slot = order.bus_place, order.pattern, order.slot[order.branch_place]
    filled = np.eye(count, dtype=bool)
    filled[place[one], place[other]] = filled[place[other], place[one]] = True
    for bus in range(count):
        filled[bus:, bus:] |= np.outer(filled[bus, bus:], filled[bus, bus:])

    assert sorted(place) == list(range(count))
    np.testing.assert_array_equal([rows_of(pattern), pattern.column], np.nonzero(np.triu(filled)))
    ends = np.sort([place[one], place[other]], axis=0)
    np.testing.assert_array_equal([rows_of(pattern)[slot], pattern.column[slot]], ends)


def test_the_order_makes_no_more_fill_than_superlus_minimum_degree():
    network = published.read("case1354_pegase")
    count, branches = len(network.buses), network.branches
    one, other = network.buses.rows(branches.from_bus), network.buses.rows(branches.to_bus)
    graph = coo_array((np.ones(len(one)), (one, other)), shape=(count, count))
    theirs = splu((graph + graph.T + 100 * eye_array(count)).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    assert len(order_buses(count, one, other).pattern.column) <= 1.02 * theirs.U.nnz
