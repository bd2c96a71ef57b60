"""What the breakers have done: trips and returns, and the islands that they leave."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from opfcore import BusKind, SwitchPlace
from opfd.bus.columns import Bools, Ints
from opfd.core.events import Entry, Instant
from opfd.core.fields import FIELDS, TABLES
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel

MAX_SWITCHINGS = 100  # journal entries for one table of one message; the rest are counted in one more

# For each column that is a state: its event and words when it turns false, and when it turns true.
_CHANGES = {
    "in_service": (("tripped", "is out of service"), ("returned", "is back in service")),
    "closed": (("tripped", "is open"), ("returned", "is closed")),
}
_STATES = [
    (name, table.element, field, _CHANGES[column])
    for name, table in TABLES.items()
    for column, field in table.fields.items()
    if column in _CHANGES
]


def switchings(model: NetworkModel, old: GridState, new: GridState, now: Instant) -> Iterator[Entry]:
    for name, element, field, changes in _STATES:
        if new.values[field] is old.values[field]:
            continue
        rows = np.flatnonzero(new.values[field] != old.values[field])
        if element == "branch" and model.whole_switches:  # those are told of as switches
            rows = np.setdiff1d(rows, model.whole_switches[1])
        for row in rows[:MAX_SWITCHINGS]:
            element_id = int(model.ids[name][row])
            event, words = changes[bool(new.values[field][row])]
            label = model.label(element, element_id)
            text = f"{label[0].upper()}{label[1:]} {words}"
            yield Entry(now.unix, "grid", event, f"{element}:{element_id}", text)
        if len(rows) > MAX_SWITCHINGS:
            text = f"{len(rows) - MAX_SWITCHINGS} more have tripped or returned"
            yield Entry(now.unix, "grid", "switched", text=text)


class Islands:
    """Labels each bus with its island, again only when a branch or a switch has changed its state."""

    def __init__(self, model: NetworkModel) -> None:
        self._model, self._is_used = model, model.network.buses.kind != BusKind.ISOLATED
        self._states: tuple[object, object] = None, None
        self._of_case = self._labels = self._label(
            model.network.branches.in_service, FIELDS["switch_closed"].of(model.network) != 0
        )
        self._is_split = False

    def labels(self, grid: GridState) -> Ints:
        branches, switches = states = grid.values["branch_in_service"], grid.values["switch_closed"]
        if branches is not self._states[0] or switches is not self._states[1]:
            self._states, self._labels = states, self._label(branches != 0, switches != 0)
            self._is_split = not np.array_equal(self._labels, self._of_case)
        return self._labels

    def islanding(self, grid: GridState) -> str | None:
        """An alarm's text, if loads or units that the case joins have come apart."""
        labels, model = self.labels(grid), self._model
        if not self._is_split:
            return None
        p_mw, unit_buses = grid.values["p_load_mw"], model.ends["gen"][0, grid.values["gen_in_service"] != 0]
        matters = np.isin(labels, np.append(labels[p_mw != 0], labels[unit_buses]))
        # Of each island that the case has, the largest part with a load or a unit is the main grid.
        order = np.argsort(-np.bincount(labels)[labels] * matters, kind="stable")
        main = labels[order[np.unique(self._of_case[order], return_index=True)[1]]]
        if not len(buses := np.flatnonzero(matters & (labels != main[self._of_case]))):
            return None
        count, units = len(np.unique(labels[buses])), int(np.isin(unit_buses, buses).sum())
        place = model.label("bus", int(model.network.buses.id[buses[np.abs(p_mw[buses]).argmax()]]))
        if len(buses) > 1:
            place += f" and {len(buses) - 1} more" + (f", in {count} islands" if count > 1 else "")
        in_service = f"{units or 'no'} {'unit' if units == 1 else 'units'} in service"
        return (
            f"Cut off from the main grid: {place}, with {p_mw[buses].sum():.2f} MW of load and {in_service}"
        )

    def _label(self, in_service: Bools, closed: Bools) -> Ints:
        joins = in_service & np.logical_and(*self._is_used[self._model.ends["branch"]])
        if switches := self._model.network.switches:
            joins[switches.branch[~closed & (switches.place != SwitchPlace.WHOLE)] - 1] = False
        return components(self._model, joins)


def components(model: NetworkModel, joins: Bools) -> Ints:
    """The same label for buses that these branches join."""
    count, ends = len(model.network.buses), model.ends["branch"][:, joins]
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
