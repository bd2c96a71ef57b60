"""The demo's view of a running simulation: redrawn on a terminal, and a line for each tick elsewhere."""

from datetime import UTC, datetime

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from opfcore import resolve_settings
from opfd.simulation.closed_loop import Simulation
from opfd.simulation.launch import Endpoints
from opfd.simulation.record import Tick
from opfd.simulation.report.terminal import plain
from opfd.simulation.summary import column

TREND_TICKS = 48
BAR_CELLS = 16
ALARM_LINES = 3
LEVELS, PLAIN_LEVELS = "▁▂▃▄▅▆▇█", "_.-~=+*#"


def show(console: Console, simulation: Simulation, ticks: int | None, address: str, bus: Endpoints) -> None:
    # Outside the live part, the address stays put for a click or a copy.
    console.print(plain(f"Dashboard: {address}", "bold"), soft_wrap=True)
    console.print(plain(f"Bus: {' '.join(bus.flags)}", "dim"), soft_wrap=True)
    if console.is_terminal and not console.is_dumb_terminal:
        with Live(console=console, auto_refresh=False) as live:
            for row in simulation.run(ticks):
                live.update(_view(simulation, row, console.options.ascii_only), refresh=True)
        return
    for row in simulation.run(ticks):
        cost = "no power flow" if row.cost is None else f"{row.cost:,.0f} $/h"
        latency = "" if row.latency_ms is None else f" in {row.latency_ms:.1f} ms"
        answer = f"{row.status or row.outcome}{latency}"
        line = f"{_clock(simulation, row.tick)}  tick {row.tick}  {row.load_mw:.0f} MW  {cost}  {answer}"
        for text in (line, *(text for tick, text in _alarm_changes(simulation) if tick == row.tick)):
            console.print(plain(text), soft_wrap=True)


def _clock(simulation: Simulation, tick: int) -> str:
    seconds = simulation.plan.schedule.starts[0] + (tick - 1) * simulation.plan.tick_s
    return f"{datetime.fromtimestamp(seconds, UTC):%H:%M}"


def _alarm_changes(simulation: Simulation) -> list[tuple[int, str]]:
    """The alarms raised and cleared, oldest first."""
    episodes = [episode for episode in simulation.record.episodes if not episode.part_of]
    changes = [(one.raised_tick, f"alarm raised: {one.text}") for one in episodes]
    changes += [(one.cleared_tick, f"alarm cleared: {one.id}") for one in episodes if one.cleared_tick]
    return [(tick, f"{_clock(simulation, tick)}  {text}") for tick, text in sorted(changes)]


def _view(simulation: Simulation, row: Tick, ascii_only: bool) -> RenderableType:
    if count := sum(not alarm.get("outage") for alarm in simulation.alarms):
        state = plain(f" {count} ALARM{'S' * (count > 1)} ", "bold reverse red")
    else:
        state = plain("limits exceeded" if row.violations or row.excess_pu is None else "within limits")
    loop = plain("closed loop") if row.applied else plain(" OPEN LOOP ", "bold reverse yellow")
    head = [
        plain(_clock(simulation, row.tick), "bold"),
        plain(f"tick {row.tick}"),
        loop,
        state,
        *([] if row.insecure_outages is None else [_security(row.insecure_outages)]),
        plain("Ctrl-C ends", "dim"),
    ]
    body = Table.grid(padding=(0, 3))
    body.add_row(_units(simulation, ascii_only), _grid(simulation))
    active = [
        plain(f"! {alarm['text']}", "yellow" if alarm.get("outage") else "bold red")
        for alarm in simulation.alarms[:ALARM_LINES]
    ]
    past = [plain(text, "dim") for _, text in _alarm_changes(simulation)[-ALARM_LINES:]]
    changes = Text("\n", no_wrap=True, overflow="crop" if ascii_only else "ellipsis").join(active or past)
    return Group("", Text("   ").join(head), "", _trends(simulation, ascii_only), "", body, "", changes)


def _security(insecure: int) -> Text:
    return plain(f"N-1: {insecure} insecure", "yellow") if insecure else plain("N-1: secure")


def _trends(simulation: Simulation, ascii_only: bool) -> Table:
    table, levels = Table.grid(padding=(0, 1)), PLAIN_LEVELS if ascii_only else LEVELS
    for justify in ("left", "right", "left", "left"):
        table.add_column(justify=justify, no_wrap=True, min_width=6)
    for label, name, form, unit in (
        ("Load", "load_mw", ",.0f", "MW"),
        ("Cost", "cost", ",.0f", "$/h"),
        ("Losses", "losses_mw", ".1f", "MW"),
        ("Answer in", "latency_ms", ".1f", "ms"),
    ):
        values = column(simulation.record.ticks[-TREND_TICKS:], name)
        known = values[~np.isnan(values)]
        if len(known):
            heights = (known - known.min()) / (np.ptp(known) or 1) * (len(levels) - 1)
            trend = "".join(levels[round(height)] for height in heights)
            table.add_row(plain(label, "dim"), format(known[-1], form), unit, plain(trend, "grey50"))
    return table


def _units(simulation: Simulation, ascii_only: bool) -> Table:
    table = Table("Unit", "MW", "of available", box=None, pad_edge=False, header_style="dim")
    table.columns[1].justify = "right"
    assert simulation.flow
    gens, (full, empty) = simulation.truth.gens, "#." if ascii_only else "━─"
    for name, power, most in zip(
        gens.name or (), simulation.flow.result.gens.p_mw, gens.p_max_mw, strict=False
    ):
        cells = round(BAR_CELLS * min(power / most, 1)) if most > 0 else 0
        table.add_row(
            plain(name), f"{power:.0f}", Text(full * cells).append(empty * (BAR_CELLS - cells), "grey37")
        )
    return table


def _grid(simulation: Simulation) -> Table:
    """The devices' setpoints, and the lowest voltage."""
    table = Table("Device", "", box=None, pad_edge=False, header_style="dim")
    table.columns[1].justify = "right"
    assert simulation.flow
    network, result, setpoints = simulation.truth, simulation.flow.result, simulation.setpoints
    if setpoints is None or result.status == "failed":
        return table
    buses, branches = network.buses.name or (), network.branches.name or ()
    shifters = {
        shifter.branch for shifter in resolve_settings(simulation.plan.config.settings, network).shifters
    }
    for number, tap, shift in zip(
        *(setpoints["branches"][key] for key in ("id", "tap", "shift_deg")), strict=True
    ):
        table.add_row(
            plain(branches[number - 1]), f"{shift:+.2f} deg" if number in shifters else f"{tap:.4f}"
        )
    for row, b_mvar in zip(
        network.buses.rows(setpoints["shunts"]["bus"]), setpoints["shunts"]["b_mvar"], strict=True
    ):
        table.add_row(plain(f"{buses[row]} bank"), f"{b_mvar:.1f} MVAr")
    lowest = int(result.buses.vm_pu.argmin())
    table.add_row()
    table.add_row(plain("Lowest: ", "dim") + plain(buses[lowest]), f"{result.buses.vm_pu[lowest]:.3f} pu")
    return table
