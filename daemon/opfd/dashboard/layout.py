"""Where each bus goes on the diagram: at the case's coordinates, or else by the shape of the graph.

The automatic layout makes the distance d between two buses on the page as near as it can to the number
of branches h between them: it minimizes the stress, the sum of (d - h)^2 / h^2. A large network cannot
afford every pair, so each bus keeps its distance from its near neighbours and from a few pivots, each of
which stands for the buses around it. The same network always gets the same picture.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

# A place is a complex number, east + j north.
Places = NDArray[np.complex128]
Rows = NDArray[np.int64]

PAIR_BUDGET = 600_000  # bus-to-pivot distances in a sweep, which keeps a sweep to a few milliseconds
FEWEST_PIVOTS = 30  # below this the overall shape folds
SWEEP_BUDGET = 30_000_000  # distances in all sweeps together: about a second
FEWEST_SWEEPS, MOST_SWEEPS = 30, 400
HUB_BRANCHES = 40  # the neighbours of a bus with more than this are too many to hold apart pair by pair
CLEARANCE = 0.8  # branch lengths between any two buses: room for a label
# Of the usual distance to the nearest bus. More would press a dense network into a shapeless disc.
CROWDED_CLEARANCE = 1.5
STATION_CLEARANCE = 0.15  # of the usual distance between stations: parts buses that share coordinates
CLEARING_SWEEPS = 25
CLEARED_NEIGHBOURS = 6  # as many as can touch a disc
ISLAND_MARGIN = 2.0  # distances between buses
PAGE_ASPECT = 2.0  # width over height of the area that the diagram usually has
MOST_STRETCH = 1.4  # towards that aspect; more would mislead about what is near


def place_buses(count: int, from_row: Rows, to_row: Rows, given: Places | None = None) -> Places:
    """A place for each bus, about one unit from the next. `given` is NaN where the case has no place."""
    links = sparse.coo_array((np.ones(len(from_row)), (from_row, to_row)), shape=(count, count))
    graph = sparse.csr_array((links + links.T) > 0, dtype=np.float64)
    if given is not None and _has_geography(given):
        return _complete(graph, given)
    _, island = csgraph.connected_components(graph, directed=False)
    order = np.argsort(island, kind="stable")
    members = sorted(np.split(order, np.flatnonzero(np.diff(island[order])) + 1), key=len, reverse=True)
    shapes = [
        _lay_out(graph[rows][:, rows]) if len(rows) > 2 else np.arange(len(rows), dtype=np.complex128)
        for rows in members
    ]
    places = np.empty(count, complex)
    places[np.concatenate(members)] = np.concatenate(_pack(shapes))
    return places


def _has_geography(given: Places) -> bool:
    """Whether the coordinates say enough: files often hold a few, or the same one for every bus."""
    known = given[np.isfinite(given)]
    return 2 * len(known) >= len(given) and len(np.unique(known)) > 1


def _complete(graph: sparse.csr_array, given: Places) -> Places:
    """Puts each bus without coordinates at the mean of its neighbours, and parts those that coincide."""
    known = np.isfinite(given)
    places = np.where(known, given - given[known].mean(), 0)
    spacing = _spacing(np.unique(places[known]))
    if not known.all():
        # The small addition draws an island with no coordinates at all to the centre.
        laplacian = sparse.csr_array(sparse.diags_array(graph.sum(axis=1) + 1e-6) - graph)
        pull = graph[~known][:, known] @ _pairs(places[known])
        places[~known] = splu(laplacian[~known][:, ~known].tocsc()).solve(pull) @ [1, 1j]
    return _clear(places.astype(complex) / spacing, STATION_CLEARANCE)


def _lay_out(graph: sparse.csr_array) -> Places:
    count = graph.shape[0]
    pivots, hops = _choose_pivots(graph, min(count, max(FEWEST_PIVOTS, PAIR_BUDGET // count // 2)))
    places = _reduce_stress(graph, _scale_classically(hops, pivots), pivots, hops)
    places -= places.mean()
    # Half the angle of the second moment is that of the long axis, which should lie across the page.
    places *= np.exp(-0.5j * np.angle(np.sum(places**2)))
    stretch = np.clip(PAGE_ASPECT * np.ptp(places.imag) / np.ptp(places.real), 1, MOST_STRETCH)
    places = stretch * places.real + 1j * places.imag
    places = _clear(places, min(CLEARANCE, CROWDED_CLEARANCE * _spacing(places)))
    return places / _spacing(places)


def _choose_pivots(graph: sparse.csr_array, wanted: int) -> tuple[Rows, NDArray[np.float64]]:
    """Pivots, each the farthest bus from those before it, and every bus's hops to each."""
    pivots, hops = np.zeros(wanted, np.int64), np.empty((wanted, graph.shape[0]))
    nearest = np.full(graph.shape[0], np.inf)
    for k in range(wanted):
        pivots[k] = nearest.argmax()
        hops[k] = csgraph.dijkstra(graph, indices=pivots[k], unweighted=True)
        nearest = np.minimum(nearest, hops[k])
    return pivots, np.ascontiguousarray(hops.T)


def _scale_classically(hops: NDArray[np.float64], pivots: Rows) -> Places:
    """A start with the right overall shape: the two main axes of the doubly centred squared distances."""
    centred = hops**2
    centred -= centred.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(centred.T @ centred)[1]
    places = centred @ (axes[:, -1] + 1j * axes[:, -2])
    places *= hops[:, 0].sum() / np.abs(places - places[pivots[0]]).sum()
    return places + _jitter(len(places), 0.1)


def _reduce_stress(graph: sparse.csr_array, start: Places, pivots: Rows, hops: NDArray[np.float64]) -> Places:
    """Moves each bus, sweep after sweep, to the weighted mean of where its partners would have it."""
    count = len(start)
    through = sparse.diags_array((graph.sum(axis=1) <= HUB_BRANCHES).astype(float))
    # One for a neighbour's neighbour, and two for a neighbour.
    near = sparse.coo_array(((graph @ through @ graph) > 0).astype(float).maximum(2 * graph))
    distinct = near.row != near.col
    bus, partner, near_hops = near.row[distinct], near.col[distinct], 3 - near.data[distinct]
    gather = sparse.csr_array((near_hops**-2, (bus, np.arange(len(bus)))), shape=(count, len(bus)))
    stands_for = np.bincount(hops.argmin(axis=1), minlength=len(pivots))
    # Close to a pivot, fewer of its buses lie in its direction.
    weight = np.where(hops > 2, np.minimum(stands_for, hops**2 / 4) / np.maximum(hops, 1) ** 2, 0)
    total = weight.sum(axis=1) + gather.sum(axis=1)
    weight, push = weight.astype(np.float32), (weight * hops).astype(np.float32)
    places = start.astype(np.complex64)
    for _ in range(np.clip(SWEEP_BUDGET // hops.size, FEWEST_SWEEPS, MOST_SWEEPS)):
        anchors = places[pivots]
        strength = push / (np.abs(places[:, None] - anchors) + np.float32(1e-6))
        far = places * strength.sum(axis=1) + (weight - strength) @ _pairs(anchors) @ [1, 1j]
        away = places[bus] - places[partner]
        close = gather @ (places[partner] + near_hops * away / (np.abs(away) + 1e-6))
        places = ((far + close) / total).astype(np.complex64)
    return places.astype(complex)


def _clear(places: Places, clearance: float) -> Places:
    """Pushes apart buses that are nearer to each other than `clearance`."""
    places = places + _jitter(len(places), clearance / 1000)
    for _ in range(CLEARING_SWEEPS):
        points = _pairs(places)
        gap, other = KDTree(points).query(points, k=CLEARED_NEIGHBOURS + 1, distance_upper_bound=clearance)
        bus, rank = np.nonzero(np.isfinite(gap) & (gap > 0))
        away = places[bus] - places[other[bus, rank]]
        np.add.at(places, bus, 0.4 * away * (clearance / gap[bus, rank] - 1))
    return places


def _pack(shapes: list[Places]) -> list[Places]:
    """Sets the islands side by side in rows, from the top left."""
    sizes = [(np.ptp(shape.real) + ISLAND_MARGIN, np.ptp(shape.imag) + ISLAND_MARGIN) for shape in shapes]
    page_width = max(sizes[0][0], np.sqrt(PAGE_ASPECT * sum(width * height for width, height in sizes)))
    packed, left, top, row_height = [], 0.0, 0.0, 0.0
    for shape, (width, height) in zip(shapes, sizes, strict=True):
        if left and left + width > page_width:
            left, top, row_height = 0.0, top - row_height, 0.0
        packed.append(shape + complex(left - shape.real.min(), top - shape.imag.max()))
        left, row_height = left + width, max(row_height, height)
    return packed


def _spacing(places: Places) -> float:
    """The usual distance from a place to the nearest other."""
    points = _pairs(places)
    return float(np.median(KDTree(points).query(points, k=2)[0][:, 1]))


def _pairs(places: NDArray[np.complexfloating]) -> NDArray[np.floating]:
    return np.column_stack([places.real, places.imag])


def _jitter(count: int, size: float) -> Places:
    """Buses at exactly the same place have no direction in which to part."""
    return size * np.exp(2j * np.pi * np.random.default_rng(0).random(count))
