"""Lays a scan's readings out as points, and says what each point means."""

from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from opfcore.arrays import Bools, Floats
from opfcore.errors import InputError
from opfcore.estimation.energized import Energized
from opfcore.estimation.meters import EXACT, FLOWS, WEIGHED, Columns, Key, Meters, as_column, count_of, id_of
from opfcore.estimation.summation import Points
from opfcore.model.injections import Roles
from opfcore.model.network import InjectionKind, Network

VOLTAGE: Key = "bus", "vm_pu"
MOST_READING = 1e12  # its square is still far from overflow

# The standard deviations of pseudo-measurements, in those of the mean power reading. A unit gives way before
# a load. Were they wider, noise in the losses and the charging would outweigh them.
LOAD_PRIOR, UNIT_P_PRIOR, UNIT_Q_PRIOR = 20.0, 100.0, 300.0
MOST_OF_LOAD = 0.3  # of its MVA, for a steady load: with a wider one it would follow the voltages' noise
# As far as their capacities allow, the unknown units together have this many times the unknown loads'
# variance. Else a load would take a part of all that the units have moved: on a feeder, megawatts.
UNITS_OVER_LOADS = 1000.0
LEAST_SHARE = 0.01  # of the mean variance, for a load or a unit that is very small
VOLTAGE_PRIOR_PU = 0.02  # of a setpoint, where no reading determines the voltage


class PointTable:
    """The columns of `WEIGHED`, end to end."""

    def __init__(self, network: Network, meters: Meters, *, steady_loads: bool = False) -> None:
        self._network, self.meters, self.steady_loads = network, meters, steady_loads
        counts = [count_of(network, element) for element, _ in WEIGHED]
        ends = list(accumulate(counts))
        self.part = {
            key: slice(end - count, end) for key, count, end in zip(WEIGHED, counts, ends, strict=True)
        }
        self.injections = slice(self.part[VOLTAGE].stop, self.part["branch", FLOWS[0]].start)
        self.value, self.sigma, self._given, self.prior, self._expected = np.full((5, ends[-1]), np.nan)
        self.is_warm = False  # the priors are estimates, and no longer the case's values
        self._has_load = (network.buses.p_load_mw != 0) | (network.buses.q_load_mvar != 0)
        for key, column in self._case_values().items():
            self.prior[self.part[key]] = column

    def take(self, readings: Columns, sigmas: Columns | None) -> dict[Key, Floats]:
        """Keep the weighed columns, and return the exact ones."""
        value, sigma, exact = self.value, self.sigma, {}
        value.fill(np.nan)
        for key, column in readings.items():
            if (part := self.part.get(key)) is not None:
                value[part] = as_column(key, column, part.stop - part.start)
            elif key in EXACT:
                exact[key] = as_column(key, column, count_of(self._network, key[0]))
            else:
                raise InputError(f"{key!r} cannot be read; these can: {', '.join(map(str, WEIGHED + EXACT))}")
        if self._network.dc_lines:
            self._fill_dc_lines()
        self._refuse(np.abs(value, out=sigma) > MOST_READING, value, "")
        sigma *= self.meters.power_share
        sigma += self.meters.power_mw
        sigma[self.part[VOLTAGE]] = self.meters.vm_pu
        if sigmas:
            self._given.fill(np.nan)
            for key, column in sigmas.items():
                if (part := self.part.get(key)) is None:
                    raise InputError(f"{key!r} cannot have a sigma")
                self._given[part] = as_column(key, column, part.stop - part.start)
            self._refuse((self._given <= 0) | (self._given > MOST_READING), self._given, "the sigma of ")
            np.copyto(sigma, self._given, where=self._given > 0)
        return exact

    def expect(self, columns: Columns) -> None:
        for key, column in columns.items():
            if (part := self.part.get(key)) is None:
                raise InputError(f"{key!r} cannot be expected")
            self._expected[part] = as_column(key, column, part.stop - part.start)

    def take_expected(self, points: Points, pseudo: Bools) -> None:
        """As the priors of what has no reading, in the measurements that are `pseudo`."""
        is_taken = pseudo[points.row] & np.isnan(self.value) & np.isfinite(self._expected)
        np.copyto(self.prior, self._expected, where=is_taken)

    def points(self, grid: Energized) -> Points:
        """What each is a part of, in this topology. Its `prior_variance` awaits `scale_priors`."""
        network, topology, place, size = (
            grid.network,
            grid.topology,
            4 * grid.order.bus_place,
            len(self.value),
        )
        row, coefficient, exists = np.empty(size, np.uint32), np.empty(size), np.ones(size, dtype=bool)

        def set_part(key: Key, rows: np.ndarray, factor: ArrayLike, there: Bools | None = None) -> None:
            row[self.part[key]], coefficient[self.part[key]] = rows, factor
            if there is not None:
                exists[self.part[key]] = there

        per_mw, kind = 1 / network.base_mva, Roles.of(network.gens).kind
        has_p = (kind != InjectionKind.COMPENSATOR) & (kind != InjectionKind.CONVERTER)
        set_part(VOLTAGE, place + 1, 1.0)
        for column, (quantity, there) in enumerate((("p_mw", has_p), ("q_mvar", None)), 2):
            set_part(("load", quantity), place + column, -per_mw * topology.live_bus, self._has_load)
            set_part(("gen", quantity), place[topology.gen_bus] + column, per_mw * topology.live_gen, there)
        for column, quantity in enumerate(FLOWS):
            set_part(("branch", quantity), 4 * (len(place) + grid.order.branch_place) + column, per_mw)
            if lines := network.dc_lines:
                end = "to" if column > 1 else "from"
                live, converter = topology.live_dc_line, getattr(lines, f"{end}_gen")
                if column % 2 and converter is not None:
                    live = live & (converter == 0)
                rows = place[network.buses.rows(getattr(lines, f"{end}_bus"))] + 2 + column % 2
                set_part(("dc_line", quantity), rows, (per_mw if column else -per_mw) * live)
        dropped = np.zeros(size, dtype=bool)
        return Points(row, coefficient, exists, self.value, self.sigma, dropped, self.prior, np.ones(size))

    def scale_priors(self, points: Points, sigma_pu: float, pseudo: Bools) -> None:
        """A difference that pseudo-measurements must take up is shared by size. `pseudo` has those."""
        gens, variance = self._network.gens, points.prior_variance
        variance[:] = (UNIT_Q_PRIOR * sigma_pu) ** 2
        variance[self.part[VOLTAGE]] = VOLTAGE_PRIOR_PU**2
        loads = np.hypot(self.prior[self.part["load", "p_mw"]], self.prior[self.part["load", "q_mvar"]])
        of_loads = (LOAD_PRIOR * sigma_pu) ** 2 * _shares(loads)
        buses, base = self._network.buses, self._network.base_mva
        if self.steady_loads:
            size = np.maximum(loads, np.hypot(buses.p_load_mw, buses.q_load_mvar)) / base
            of_loads = np.minimum(of_loads, np.maximum(MOST_OF_LOAD * size, sigma_pu) ** 2)
        capacity = np.minimum(np.abs(gens.p_max_mw), loads.sum())
        variance[self.part["gen", "p_mw"]] = (UNIT_P_PRIOR * sigma_pu) ** 2 * _shares(capacity)
        is_guessed = pseudo[points.row] & is_unknown(points)
        for quantity in ("p_mw", "q_mvar"):
            at_loads, at_units = self.part["load", quantity], self.part["gen", quantity]
            variance[at_loads], of_units = of_loads, variance[at_units]
            if is_guessed[at_units].any():
                ratio = of_units[is_guessed[at_units]].sum() / of_loads[is_guessed[at_loads]].sum(
                    initial=1e-30
                )
                wanted = np.minimum(of_units * UNITS_OVER_LOADS / ratio, (capacity / base) ** 2)
                np.maximum(of_units, wanted, out=of_units)

    def doubt(self, point: int) -> float:
        """How far from its prior a point may well be, in its own unit."""
        (element, _), row = self.locate(point)
        usual = (
            3 * self.meters.vm_pu
            if element == "bus"
            else 3 * self.meters.power_mw + 0.1 * abs(self.prior[point])
        )
        if self.is_warm or element not in ("bus", "gen"):
            return float(usual)
        return (
            VOLTAGE_PRIOR_PU if element == "bus" else float(usual + abs(self._network.gens.p_max_mw[row]) / 2)
        )

    def locate(self, point: int) -> tuple[Key, int]:
        """Its column, and its row in that."""
        return next((key, point - part.start) for key, part in self.part.items() if point < part.stop)

    def _refuse(self, is_bad: Bools, values: Floats, what: str) -> None:
        if np.count_nonzero(is_bad):
            (element, quantity), row = self.locate(point := int(is_bad.argmax()))
            name = f"{element} {id_of(self._network, element, row)}"
            raise InputError(f"{what}{quantity} of {name} cannot be {values[point]:g}")

    def _case_values(self) -> dict[Key, Floats]:
        """A flow has none. A bus's voltage is the setpoint of a unit that is there."""
        buses, gens, lines = self._network.buses, self._network.gens, self._network.dc_lines
        vm, running = np.ones(len(buses)), gens.in_service & (gens.vm_pu > 0)
        vm[buses.rows(gens.bus[running])] = gens.vm_pu[running]
        values = {VOLTAGE: vm, ("load", "p_mw"): buses.p_load_mw, ("load", "q_mvar"): buses.q_load_mvar}
        load = buses.p_load_mw.sum()
        short, capacity = (
            load - gens.p_mw @ gens.in_service,
            gens.p_max_mw.clip(0, abs(load)) * gens.in_service,
        )
        # Many files have no dispatch, or none for the slack. More than the load is taken for the losses.
        p_mw = gens.p_mw + max(short, 0.0) * capacity / (capacity.sum() or 1.0)
        values |= {("gen", "p_mw"): p_mw, ("gen", "q_mvar"): gens.q_mvar}
        values |= {("branch", quantity): np.zeros(1) for quantity in FLOWS}
        return values | (
            {("dc_line", quantity): getattr(lines, quantity) for quantity in FLOWS} if lines else {}
        )

    def _fill_dc_lines(self) -> None:
        """A line with no reading is at its schedule, and an end that holds no voltage at its own Q."""
        lines = self._network.dc_lines
        assert lines is not None
        p_from, q_from, p_to, q_to = (self.value[self.part["dc_line", quantity]] for quantity in FLOWS)
        np.copyto(p_from, lines.p_from_mw, where=np.isnan(p_from) & np.isnan(p_to))
        share = 0.0 if lines.loss_share is None else lines.loss_share
        losses = lines.p_from_mw - lines.p_to_mw + share * (np.abs(p_from) - np.abs(lines.p_from_mw))
        np.copyto(p_to, p_from - losses, where=np.isnan(p_to))
        for q, fixed, vm in (
            (q_from, lines.q_from_mvar, lines.vm_from_pu),
            (q_to, lines.q_to_mvar, lines.vm_to_pu),
        ):
            np.copyto(q, fixed, where=np.isnan(q) & (vm is None or np.isnan(vm)))


def is_unknown(points: Points) -> Bools:
    return np.where(np.isnan(points.value), points.exists, points.dropped) & (points.coefficient != 0)


def _shares(sizes: Floats) -> Floats:
    return np.maximum(sizes * (np.count_nonzero(sizes) / (sizes.sum() or 1.0)), LEAST_SHARE)
