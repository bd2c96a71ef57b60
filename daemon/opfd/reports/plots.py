"""The figure of `opfd compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from opfcore import Control, InputError
from opfd.logs import printable
from opfd.reports.contours import Surface
from opfd.reports.convergence import Trace

# Okabe and Ito's colours, which colour-blind readers can tell apart, each with a marker of its own.
_STYLES = {
    "newton": ("#000000", "o"),
    "gradient": ("#E69F00", "v"),
    "optimum-gradient": ("#56B4E9", "^"),
    "partan": ("#009E73", "s"),
    "diagonal": ("#999999", "D"),
    "mixed": ("#D55E00", "P"),
    "quasi-newton": ("#0072B2", "X"),
    "fixed-hessian": ("#CC79A7", "h"),
}
CONTOURS = 12
MOST_LINEAR_CYCLES = 25  # beyond it the axis is compressed, as nearly all is saved in the first few


def draw(
    path: Path,
    name: str,
    label: str,
    traces: Sequence[Trace],
    plane: tuple[Sequence[Control], Surface] | None,
) -> None:
    """Objective against cycles and against factorizations (Fig. 6), and the paths if there is a `plane`."""
    figure = Figure(figsize=(13, 8) if plane else (12, 5.2), layout="constrained")
    panels = figure.subplot_mosaic(
        [["cycles", "paths", "paths"], ["factorizations", "paths", "paths"]]
        if plane
        else [["cycles", "factorizations"]]
    )
    if plane:
        _contours(panels["paths"], label, *plane)
    for trace in (trace for trace in traces if trace.stages):
        stages = trace.stages
        for work in ("cycles", "factorizations"):
            _path(panels[work], trace, [(getattr(stage, work), stage.objective) for stage in stages])
        if plane:
            _path(panels["paths"], trace, [stage.controls for stage in stages])
    for work in ("cycles", "factorizations"):
        axes = panels[work]
        axes.set(xlabel=work.capitalize(), ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.ticklabel_format(axis="y", useOffset=False, style="plain")
        axes.grid(alpha=0.25)
    if (longest := max(trace.stages[-1].cycles for trace in traces if trace.stages)) > MOST_LINEAR_CYCLES:
        panels["cycles"].set_xscale("asinh", linear_width=2)
        ticks = [0] + [
            digit * 10**power for power in range(7) for digit in (1, 2, 5) if digit * 10**power <= longest
        ]
        panels["cycles"].set_xticks(ticks, list(map(str, ticks)))
        panels["cycles"].minorticks_off()
    hollow = not all(stage.holds for trace in traces for stage in trace.stages)
    note = "A hollow point exceeds a limit." if hollow else None
    figure.legend(
        *panels["cycles"].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=8,
        title=note,
        frameon=False,
    )
    figure.suptitle(printable(name), parse_math=False)
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _path(axes: Axes, trace: Trace, points: Sequence[Sequence[float]]) -> None:
    (colour, marker), (x, y) = _STYLES[trace.method], np.array(points).T
    holds = np.array([stage.holds for stage in trace.stages])
    style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5, "clip_on": False}
    axes.plot(x, y, linewidth=1.2, markevery=holds.tolist(), label=trace.method, **style)
    if not holds.all():
        axes.plot(x[~holds], y[~holds], linestyle="none", mfc="white", **style)


def _contours(axes: Axes, label: str, controls: Sequence[Control], surface: Surface) -> None:
    first, second, objective, penalized, violated = surface
    axes.set_xlabel(_label(controls[0]))
    axes.set_ylabel(_label(controls[1]))
    if np.isnan(objective).all():
        return
    # Levels at quantiles are spread evenly over the plot, however steep its edges are.
    levels = np.unique(np.nanquantile(objective, np.linspace(0.1, 0.97, CONTOURS) ** 2))
    lines = axes.contour(first, second, objective, levels, colors="#666666", linewidths=0.6)
    axes.clabel(lines, fontsize=8, fmt="%.4g" if np.abs(levels).max() < 1000 else "%.0f")
    title = f"Contours: {label[0].lower()}{label[1:]}"
    if np.nanmax(penalized - objective) > 0:
        axes.contour(first, second, penalized, levels, colors="#666666", linewidths=0.6, linestyles="dashed")
        title += "; dashed, with penalties"
    if np.nanmax(violated):
        # Smoothed over one step of the grid, so that the boundary is no staircase.
        axes.contourf(
            first,
            second,
            gaussian_filter(np.nan_to_num(violated, nan=1), 1),
            [0.5, 2],
            colors=["#D55E00"],
            alpha=0.12,
        )
        title += ". Shaded: a limit is exceeded"
    axes.set_title(title, fontsize=10, parse_math=False)


def _label(control: Control) -> str:
    return f"{control.kind.capitalize()} of {control.element} {control.element_id} ({control.unit})"
