"""A result for a person to read: the verdict first, then what is wrong, then the setpoints and the flows."""

from collections.abc import Iterator, Sequence

import numpy as np
import typer

import opfcore
from opfcore import BindingLimit, Network, Result, Violation, working_base
from opfd.logs import printable
from opfd.reports.layout import TextTable, chosen_rows, counted, figure, show

AT_LIMIT_PU = 1e-4  # a unit this near to a limit is marked as on it

_VERDICTS = {
    "optimal": ("green", "converged, and every limit holds"),
    "solved": ("green", "the power flow converged"),
    "violated": ("yellow", "converged, but not every limit can hold"),
    "partial": ("yellow", "a true power flow, but the method stopped short of the optimum"),
    "failed": ("red", "no power flow was found"),
}
_PRICE_CAVEATS = {
    "violated": "include the penalties on the limits that are exceeded",
    "partial": "are provisional: only those of an optimum are marginal costs",
}


def show_result(network: Network, result: Result, *, minimized_losses: bool, every_row: bool) -> None:
    colour, meaning = _VERDICTS[result.status]
    typer.echo(f"{printable(network.name)}: {typer.style(result.status, fg=colour, bold=True)} ({meaning})")
    view = _View(network, result, minimized_losses, every_row)
    for label, text in view.summary():
        typer.echo(f"  {label:<11}{text}")
    if result.status != "failed":
        for table in (view.violations, view.binding, view.gens, view.devices, view.buses, view.branches):
            show(table())


class _View:
    def __init__(self, network: Network, result: Result, minimized_losses: bool, every_row: bool) -> None:
        self.network, self.result, self.every_row = network, result, every_row
        self.is_flow, self.minimized_losses = result.status == "solved", minimized_losses
        self.objective_unit = "MW" if minimized_losses else "$/h"
        # A feeder's loads are kilowatts, which two decimals of a megawatt would hide.
        total_mw = np.abs(network.buses.p_load_mw).sum()
        self.decimals = 2 if total_mw >= 100 else 3 if total_mw >= 10 else 4

    def summary(self) -> Iterator[tuple[str, str]]:
        result, buses = self.result, self.result.buses
        if result.status != "failed":
            live = np.flatnonzero(buses.vm_pu > 0)
            if result.cost:
                yield "Cost", f"{figure(result.cost, 2)} $/h"
            yield "Losses", f"{figure(result.losses_mw, self.decimals + 1)} MW"
            load_mw = self.network.buses.p_load_mw[live].sum()
            yield (
                "Generation",
                f"{self._power(result.gens.p_mw.sum())} MW, for {self._power(load_mw)} MW of load",
            )
            if len(live):
                low, high = (live[pick(buses.vm_pu[live])] for pick in (np.argmin, np.argmax))
                ends = (f"{buses.vm_pu[row]:.4f} pu at bus {buses.id[row]}" for row in (low, high))
                yield "Voltages", " to ".join(ends)
            if result.status in _PRICE_CAVEATS:
                yield "Prices", _PRICE_CAVEATS[result.status]
        cycles = counted(result.cycles, "iteration" if self.is_flow else "cycle")
        yield (
            "Work",
            f"{cycles}, {counted(result.factorizations, 'factorization')}, {figure(result.solve_ms, 1)} ms",
        )

    def violations(self) -> TextTable:
        violations = self.result.violations
        chosen, note = chosen_rows(
            self.every_row,
            np.arange(len(violations)),
            "first" if self.is_flow else "with the largest penalty",
        )
        shown = [violations[row] for row in chosen]
        reliefs = [()] * len(shown) if self.is_flow else opfcore.find_relief(self.result, shown)
        rows = []
        for violation, relief in zip(shown, reliefs, strict=True):
            value, limit = (
                self._amount(number, violation.unit) for number in (violation.value, violation.limit)
            )
            first, *others = [str(option) for option in relief] or [""]
            rows.append([violation.kind, self._place(violation), value, limit, violation.unit, first])
            rows += [[""] * 5 + [other] for other in others]
        return TextTable("Violations", ["<Kind", "<Where", "Value", "Limit", "<Unit", "<Relief"], rows, note)

    def binding(self) -> TextTable:
        limits = self.result.binding
        # A price for each per unit of voltage and one for each megawatt compare only on one base.
        base = working_base(self.network)
        worth = np.array([limit.price * opfcore.LIMIT_KINDS[limit.kind].scale(base) for limit in limits])
        order = np.argsort(-worth, kind="stable")
        chosen, note = chosen_rows(self.every_row, order, "with the highest price")
        rows = [
            [
                limit.kind,
                self._place(limit),
                self._amount(limit.limit, limit.unit),
                limit.unit,
                figure(limit.price, 4 if self.minimized_losses else 2),
                f"{self.objective_unit} per {limit.unit}",
            ]
            for limit in (limits[row] for row in order[np.isin(order, chosen)])
        ]
        return TextTable(
            "Binding limits", ["<Kind", "<Where", "Limit", "<Unit", "Price", "<Saved"], rows, note
        )

    def gens(self) -> TextTable:
        gens, case, near = self.result.gens, self.network.gens, AT_LIMIT_PU * working_base(self.network)
        chosen, note = chosen_rows(
            self.every_row, np.argsort(-np.abs(gens.p_mw), kind="stable"), "with the most output"
        )
        rows = []
        for row in chosen:
            p, q = gens.p_mw[row], gens.q_mvar[row]
            marks = {
                "Pmin": p < case.p_min_mw[row] + near < case.p_max_mw[row],
                "Pmax": p > case.p_max_mw[row] - near > case.p_min_mw[row],
                "Qmin": q < case.q_min_mvar[row] + near,
                "Qmax": q > case.q_max_mvar[row] - near,
            }
            state = ", ".join(mark for mark, holds in marks.items() if holds) if gens.vm_pu[row] else "off"
            numbers = self._power(p), self._power(q), f"{gens.vm_pu[row]:.4f}"
            rows.append([str(gens.id[row]), _name(case.name, row), str(gens.bus[row]), *numbers, state])
        return TextTable("Generators", ["Gen", "<Name", "Bus", "P MW", "Q MVAr", "V pu", "<At"], rows, note)

    def devices(self) -> TextTable:
        branches, shunts = self.result.branches, self.result.shunts
        rows = [
            [
                self._element("branch", row + 1),
                f"{branches.tap[row]:.4f}",
                figure(branches.shift_deg[row], 2),
                "",
            ]
            for row in self.result.controlled_branches - 1
        ]
        rows += [
            [self._element("bus", bus), "", "", self._power(b)]
            for bus, b in zip(shunts.bus, shunts.b_mvar, strict=True)
        ]
        chosen, note = chosen_rows(self.every_row, np.arange(len(rows)), "first")
        header = ["<Where", "Tap", "Shift deg", "Shunt MVAr"]
        return TextTable("Taps, shifters and shunts", header, [rows[row] for row in chosen], note)

    def buses(self) -> TextTable:
        buses, case = self.result.buses, self.network.buses
        margin = np.where(
            buses.vm_pu > 0, np.minimum(case.vm_max_pu - buses.vm_pu, buses.vm_pu - case.vm_min_pu), np.inf
        )
        chosen, note = chosen_rows(
            self.every_row, np.argsort(margin, kind="stable"), "with the least room to a voltage limit"
        )
        prices = {"price_p": "MW/MW" if self.minimized_losses else "$/MWh", "price_energy": "Energy"}
        prices |= {"price_congestion": "Congestion", "price_loss": "Loss"}
        prices |= {"price_q": "MW/MVAr" if self.minimized_losses else "$/MVArh"}
        digits, prices = 4 if self.minimized_losses else 2, {} if self.is_flow else prices
        rows = [
            [
                str(buses.id[row]),
                _name(case.name, row),
                f"{buses.vm_pu[row]:.4f}",
                figure(buses.va_deg[row], 2),
                self._power(case.p_load_mw[row]),
                self._power(case.q_load_mvar[row]),
                *(figure(getattr(buses, name)[row], digits) for name in prices),
            ]
            for row in chosen
        ]
        header = ["Bus", "<Name", "V pu", "Angle deg", "Load MW", "Load MVAr", *prices.values()]
        return TextTable("Buses", header, rows, note)

    def branches(self) -> TextTable:
        flows, case = self.result.branches, self.network.branches
        mva = np.maximum(
            np.hypot(flows.p_from_mw, flows.q_from_mvar), np.hypot(flows.p_to_mw, flows.q_to_mvar)
        )
        loading = mva / case.rate_mva
        chosen, note = chosen_rows(self.every_row, np.lexsort((-mva, -loading)), "most loaded")
        rows = [
            [
                str(flows.id[row]),
                _name(case.name, row),
                str(case.from_bus[row]),
                str(case.to_bus[row]),
                self._power(flows.p_from_mw[row]),
                self._power(flows.q_from_mvar[row]),
                self._power(flows.p_from_mw[row] + flows.p_to_mw[row]),
                "off"
                if not flows.tap[row]
                else f"{loading[row]:.0%}"
                if np.isfinite(case.rate_mva[row])
                else "",
            ]
            for row in chosen
        ]
        header = ["Branch", "<Name", "From", "To", "P MW", "Q MVAr", "Loss MW", "Loading"]
        return TextTable("Branches (power into the from end)", header, rows, note)

    def _power(self, value: float) -> str:
        return figure(value, self.decimals)

    def _amount(self, value: float, unit: str) -> str:
        return figure(value, {"pu": 4, "deg": 2}.get(unit, self.decimals))

    def _place(self, finding: Violation | BindingLimit) -> str:
        return self._element(finding.element, finding.element_id)

    def _element(self, element: str, number: int) -> str:
        network = self.network
        if element == "bus":
            name = _name(network.buses.name, int(network.buses.rows([number])[0]))
        elif element == "gen":
            name = _name(network.gens.name, number - 1) or f"bus {network.gens.bus[number - 1]}"
        elif element == "interface":
            name = network.interfaces[number - 1].name
        elif element == "dc_line":
            name = _name(network.dc_lines.name if network.dc_lines else None, number - 1)
        else:
            ends = f"{network.branches.from_bus[number - 1]}-{network.branches.to_bus[number - 1]}"
            name = _name(network.branches.name, number - 1) or ends
        return f"{element} {number} ({name})" if name else f"{element} {number}"


def _name(names: Sequence[str] | None, row: int) -> str:
    return names[row] if names else ""
