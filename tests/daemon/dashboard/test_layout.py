import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import pdist, squareform

from opfcore import read_case
from opfd.dashboard.layout import place_buses


def graph_of(name):
    network = read_case(f"pglib:{name}")
    buses, branches = network.buses, network.branches
    return len(buses), buses.rows(branches.from_bus), buses.rows(branches.to_bus)


def distances(places):
    return pdist(np.column_stack([places.real, places.imag]))


def crossings(places, from_row, to_row):
    start, end = places[from_row], places[to_row]
    side = lambda points: ((end - start).conj()[:, None] * (points - start[:, None])).imag  # noqa: E731
    straddles = side(start) * side(end) < -1e-9
    return np.count_nonzero(straddles & straddles.T) // 2


@pytest.mark.parametrize("name", ["case57_ieee", "case118_ieee", "case300_ieee"])
def test_an_automatic_layout_is_readable(name):
    count, from_row, to_row = graph_of(name)
    places = place_buses(count, from_row, to_row)
    graph = coo_array((np.ones(len(from_row)), (from_row, to_row)), shape=(count, count)).tocsr()
    hops = squareform(shortest_path(graph, directed=False, unweighted=True))
    assert np.corrcoef(hops, distances(places))[0, 1] > 0.85
    assert distances(places).min() > 0.6
    assert crossings(places, from_row, to_row) < len(from_row) / 2
    assert np.ptp(places.real) > 0.9 * np.ptp(places.imag)


def test_a_mesh_is_laid_flat_when_it_is_too_large_for_every_pair():
    rows = np.arange(30 * 40).reshape(30, 40)
    from_row = np.concatenate([rows[:, :-1].ravel(), rows[:-1].ravel()])
    to_row = np.concatenate([rows[:, 1:].ravel(), rows[1:].ravel()])
    assert crossings(place_buses(rows.size, from_row, to_row), from_row, to_row) == 0


@pytest.mark.parametrize("seed", range(25))
def test_any_graph_gets_distinct_places_and_the_same_each_time(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 40))
    # Islands, lone buses, parallel branches and loops, and every fifth time a star.
    from_row, to_row = random.integers(count, size=(2, random.integers(2 * count))) * [[seed % 5 > 0], [1]]
    places = place_buses(count, from_row, to_row)
    assert np.isfinite(places).all()
    assert distances(places).min(initial=1) > 0.2
    np.testing.assert_array_equal(places, place_buses(count, from_row, to_row))


CHAIN = 5, np.arange(4), np.arange(1, 5)


def test_the_case_s_coordinates_keep_their_shape_and_direction():
    given = np.array([0, 10, 10 + 20j, 30 + 25j, 5 + 40j]) + (400_000 + 5_600_000j)
    places = place_buses(*CHAIN, given)
    ratio = (places[1:] - places[0]) / (given[1:] - given[0])
    np.testing.assert_allclose(ratio, abs(ratio[0]), rtol=1e-2)


def test_a_bus_without_coordinates_lies_between_its_neighbours():
    places = place_buses(*CHAIN, np.array([0, 10, np.nan, 10 + 20j, 30j]))
    assert abs(places[2] - (places[1] + places[3]) / 2) < 0.01


@pytest.mark.parametrize("given", [[0, 0, 0, 10, 10j], [7, 7, 7, 7, 7], [1, *[np.nan] * 4]])
def test_buses_that_share_coordinates_are_parted(given):
    assert distances(place_buses(*CHAIN, np.array(given, complex))).min() > 0.1
