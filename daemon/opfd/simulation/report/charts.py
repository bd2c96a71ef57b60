"""The report's charts, as inline SVG."""

import io
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from opfd.simulation.plan import Plan
from opfd.simulation.record import Tick
from opfd.simulation.report.tables import ALTERNATIVES, duration
from opfd.simulation.summary import column

MOST_POINTS = 2400  # in a line; two for each pixel
MOST_EVENT_MARKS = 50
INK, FAINT, ALARM = "#1d2630", "#c9ced4", "#f6d9a8"

_STYLE = {
    "svg.fonttype": "none",
    "font.family": "sans-serif",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 9),
    "xtick.color": "#56606b",
    "ytick.color": "#56606b",
}
# Lines differ in dash as well as in colour.
_PENS = {
    "opfd": {"color": INK, "linewidth": 1.3, "zorder": 4},
    "full solve": {"color": "#a9cbe8", "linewidth": 4, "zorder": 2},
    ALTERNATIVES["held"]: {"color": "#b4532a", "linewidth": 1.1, "linestyle": "--", "zorder": 3},
    ALTERNATIVES["periodic"]: {"color": "#2a7f72", "linewidth": 1.3, "linestyle": ":", "zorder": 3},
    ALTERNATIVES["unsecured"]: {"color": "#7a4fa3", "linewidth": 1.1, "linestyle": "-.", "zorder": 3},
}


class Chart(NamedTuple):
    title: str
    svg: str


def charts(plan: Plan, ticks: list[Tick]) -> Iterator[Chart]:
    what, unit = ("Cost", "$/h") if plan.objective == "cost" else ("Losses", "MW")

    def ours(name: str, scale: float = 1.0) -> dict[str, np.ndarray]:
        return {"opfd": column(ticks, name) * scale}

    def if_any(name: str) -> dict[str, np.ndarray]:
        return ours(name) if any(getattr(row, name) for row in ticks) else {}

    def others(name: str) -> dict[str, np.ndarray]:
        return {words: column(ticks, f"{key}_{name}") for key, words in ALTERNATIVES.items()}

    objective = column(ticks, "objective")
    saved = {words: values - objective for words, values in others("objective").items()}
    for title, lines in {
        "Highest flow before the controls move (% of its emergency rating)": ours("emergency_loading", 100)
        | {ALTERNATIVES["unsecured"]: 100 * column(ticks, "unsecured_emergency_loading")},
        "Load (MW)": ours("load_mw"),
        f"{what} ({unit})": ours("objective")
        | {"full solve": column(ticks, "full_objective")}
        | others("objective"),
        f"{what} above a full solve (%)": ours("gap", 100),
        f"Saving against the alternatives ({unit})": saved,
        "Worst excess over a limit (pu)": ours("excess_pu") | others("excess_pu"),
        "Insecure outages": if_any("insecure_outages"),
        "Load unserved (MW)": if_any("unserved_mw"),
        "Surplus curtailed (MW)": if_any("surplus_mw"),
        "Largest step of a voltage setpoint (pu)": ours("vm_step_pu"),
        "Movement of the units (MW in each tick)": ours("moved_mw"),
        "Taps, shifters and shunts moved": if_any("device_moves"),
        "Latency, from telemetry to setpoints (ms)": ours("latency_ms"),
    }.items():
        if known := {label: values for label, values in lines.items() if not np.isnan(values).all()}:
            yield Chart(title, _draw(title, known, plan, ticks))


def _draw(title: str, lines: dict[str, np.ndarray], plan: Plan, ticks: list[Tick]) -> str:
    with style.context(["default", {**_STYLE, "svg.hashsalt": title}]):
        figure = Figure(figsize=(10, 2.2))
        axes = figure.add_axes((0.075, 0.19, 0.915, 0.67))
        for label, values in lines.items():
            shown = _extremes(values)
            marker = "." if len(ticks) < 3 else None
            axes.plot(shown + 1, values[shown], label=label, marker=marker, **_PENS[label])  # type: ignore[arg-type]
        edges = np.flatnonzero(np.diff(column(ticks, "alarms") > 0, prepend=False, append=False)) + 0.5
        spans = [(start, end - start) for start, end in edges.reshape(-1, 2)]
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=ALARM, alpha=0.6, lw=0)
        for tick in sorted({event.tick for event in plan.scenario.events})[:MOST_EVENT_MARKS]:
            axes.axvline(tick, color="#8a939c", linewidth=0.7)
        axes.set_xlim(0.5, len(ticks) + 0.5)
        axes.set_xlabel(f"tick ({duration(plan.tick_s)} each)", color="#56606b")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        if axes.get_ylim()[1] >= 1e4:
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.grid(axis="y", color="#eceef1")
        axes.set_axisbelow(True)
        if list(lines) != ["opfd"]:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, borderaxespad=0)
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]


def _extremes(values: np.ndarray) -> np.ndarray:
    """The places to draw: all, or in a long run the lowest and highest of each stretch."""
    if len(values) <= MOST_POINTS:
        return np.arange(len(values))
    stretches = np.array_split(np.arange(len(values)), MOST_POINTS // 2)
    low, high = np.nan_to_num(values, nan=np.inf), np.nan_to_num(values, nan=-np.inf)
    return np.unique([(part[low[part].argmin()], part[high[part].argmax()]) for part in stretches])
