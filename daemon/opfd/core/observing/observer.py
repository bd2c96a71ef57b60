"""Stands between the grid state and the optimizer: estimated loads in, and limits moved by feedback."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from opfcore import Network, Result, Tracker
from opfd.bus.columns import Bools, Floats
from opfd.core.fields import LOADS, STATES
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.observing.comparison import Comparison
from opfd.core.observing.feedback import Feedback, ratings
from opfd.core.observing.lasting_offsets import LastingOffsets
from opfd.core.observing.measured_violations import LimitWatch
from opfd.core.observing.moved_limits import MovedLimits
from opfd.core.observing.observation import Observation
from opfd.core.observing.scanner import CONFIRMED, Scan, Scanner
from opfd.core.overlay import Overlay

DEAD_LOAD_SIGMAS = 4.0
_PARAMETERS = {
    "branches": ("r_pu", "x_pu", "b_pu", "y_from_pu", "y_to_pu", "tap", "shift_deg"),
    "buses": ("g_shunt_mw", "b_shunt_mvar"),
}
_OF_CONTROLS = "p_mw", "q_mvar", "vm_pu", "dc_p_from_mw"
_ELEMENTS = dict(zip(STATES, ("gen", "branch", "switch", "dc_line"), strict=True))


class Observer:
    """For each solve: `observe`, `corrected`, `restated`; then `learn`, which can wait for a pause."""

    observation: Observation | None = None

    def __init__(
        self,
        model: NetworkModel,
        grid: GridState,
        old: "Observer | None",
        on_compile: Callable[[], object] | None,
    ) -> None:
        """`old` is the one from before a reload."""
        self.model, self._scanner, self._watch = model, Scanner(model, grid, on_compile), LimitWatch(model)
        self._comparison = Comparison(model)
        self._feedback = Feedback(model) if model.config.feedback.enabled else None
        self._limits: MovedLimits | None = None
        self._moved: dict[str, Floats] = {}
        self._lasting = LastingOffsets(model.network.buses.id, len(model.network.branches))
        self.newest: Result | None = None  # that did not fail
        self._restated: Result | None = None  # that one against the true limits, until it is learnt from
        self._unlearnt: tuple[Observation, Result | None] | None = None  # with the setpoints in force then
        if old and old.model.places == model.places:
            self._inherit(old, grid)

    def _inherit(self, old: "Observer", grid: GridState) -> None:
        """The offsets stay, unless the reload has changed the model that they are offsets from."""
        self._scanner.inherit(old._scanner)
        self.newest, self.observation = old.newest, old.observation
        if self._feedback and old._feedback and _has_same_circuit(old.model.network, self.model.network):
            self._feedback, self._comparison, self._feedback.model = (
                old._feedback,
                old._comparison,
                self.model,
            )
            self._lasting = old._lasting
            self._limits = self._moved_limits(grid)

    def observe(self, reported: GridState) -> Observation:
        last = self.observation
        if last and last.model is self.model and _is_same(last.reported, reported):
            return last
        scan = self._scanner.scan(reported, self.newest)
        grid = self._estimated(reported, scan)
        if last and self._feedback and (switched := self._switched(last.grid, grid)) is not None:
            self._feedback.start_afresh(switched)
            self._limits = self._moved_limits(grid)
        corrections, violations = (
            self._limits.corrections if self._limits else {},
            self._watch.watch(scan, grid),
        )
        self.observation = Observation(
            self.model, reported, grid, scan, violations, corrections, self._lasting.found
        )
        self._unlearnt = self.observation, self.newest
        return self.observation

    def corrected(self, grid: GridState) -> GridState:
        if self._limits is None or self._feedback is None:
            return grid
        self._moved = self._limits.of(grid)
        return _with(grid, self._moved | {"p_load_mw": self._feedback.balanced(grid.values["p_load_mw"])})

    def restated(self, result: Result) -> Result:
        if result.status == "failed":
            self._unlearnt = None
            return result
        self.newest = result
        if self._limits is None or self.observation is None:
            return result
        self._restated = self._limits.restated(result, self.model, self.observation.grid, self._moved)
        return self._restated

    def learn(self, tracker: Tracker | None) -> None:
        """From the last scan. The tracker must still have that scan's loads."""
        unlearnt, restated, self._unlearnt, self._restated = self._unlearnt, self._restated, None, None
        if unlearnt is None or self._feedback is None or self.newest is None or tracker is None:
            return
        observation, setpoints = unlearnt
        grid = observation.grid
        self._comparison.teach(self._feedback, tracker, observation, setpoints or self.newest)
        if restated:
            self._feedback.back_offs.review(restated, self.model)
        self._limits = self._moved_limits(grid)
        if self._limits:
            self._lasting.review(self._limits.corrections, ratings(grid))

    def _estimated(self, grid: GridState, scan: Scan) -> GridState:
        if (estimate := scan.solved) is None:
            return grid
        is_live = estimate.buses.vm_pu > 0
        # A dead bus draws nothing, but the result must still name the load that it has lost.
        # What is only its meter's noise is no such load.
        columns, noise_mw = {}, DEAD_LOAD_SIGMAS * self.model.config.meters.power_mw
        is_large = np.abs(self.model.network.buses.p_load_mw) > 5 * noise_mw  # else it cannot be told
        for field in LOADS:
            is_noise = (np.abs(grid.reported[field]) < noise_mw) & is_large
            columns[field] = np.where(
                is_live, scan.believed(field), np.where(is_noise, 0.0, grid.values[field])
            )
        if scan.stray_taps is not None:
            columns["tap"] = np.where(np.isnan(grid.reported["tap"]), scan.stray_taps, grid.reported["tap"])
        grid, replaced = _with(grid, columns), set()
        for (field, row), (reading, scans, is_corroborated) in scan.suspects.items():
            if field in STATES and field in grid.overridden and grid.overridden[field][row]:
                continue
            # A branch that is reported open is never closed on an estimate's word.
            is_open = field == "branch_in_service" and not reading.estimate and scans >= CONFIRMED
            if is_open or (field in _OF_CONTROLS and not is_corroborated):
                grid = _with_cell(grid, field, row, reading.estimate)
                replaced.add((field, row))
            if is_open and (whole := self.model.whole_switches):
                for switch in whole[0][whole[1] == row].tolist():
                    grid = _with_cell(grid, "switch_closed", switch, 0.0)
        return self._overlay.with_holds_corrected(grid, replaced) if grid.holds and replaced else grid

    @cached_property
    def _overlay(self) -> Overlay:
        return Overlay(self.model)

    def _switched(self, old: GridState, new: GridState) -> Bools | None:
        """The buses at which an element has changed its state, if any."""
        at_bus = np.zeros(len(self.model.network.buses), bool)
        for field, element in _ELEMENTS.items():
            if old.values[field] is not new.values[field]:
                at_bus[self.model.ends[element][:, old.values[field] != new.values[field]]] = True
        return at_bus if at_bus.any() else None

    def _moved_limits(self, grid: GridState) -> MovedLimits | None:
        if self._feedback is None or self.newest is None:
            return None
        network, bus = self.model.network, self._comparison.units.bus
        is_regulated, is_held = np.zeros((2, len(network.buses)), bool)
        is_regulated[bus[self.newest.gens.vm_pu > 0]] = True
        is_held[bus[[int(unit.id) - 1 for unit in self.model.settings.units if unit.hold]]] = True
        if network.gens.fixed_vm is not None:
            is_held[bus[network.gens.fixed_vm]] = True
        return MovedLimits(self._feedback.corrections(grid, self.newest, is_regulated), is_regulated, is_held)


def _has_same_circuit(old: Network, new: Network) -> bool:
    return old.base_mva == new.base_mva and all(
        np.array_equal(getattr(getattr(old, table), name), getattr(getattr(new, table), name))
        for table, names in _PARAMETERS.items()
        for name in names
    )


def _is_same(old: GridState, new: GridState) -> bool:
    return old.times is new.times and all(
        new.reported[name] is column for name, column in old.reported.items()
    )


def _with(grid: GridState, columns: dict[str, Floats]) -> GridState:
    return grid._replace(reported=grid.reported | columns, values=grid.values | columns)


def _with_cell(grid: GridState, field: str, row: int, value: float) -> GridState:
    reported, values = grid.reported[field].copy(), grid.values[field].copy()
    reported[row] = values[row] = value
    return grid._replace(reported=grid.reported | {field: reported}, values=grid.values | {field: values})
