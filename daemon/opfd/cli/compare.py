"""`opfd compare`: each method's objective against its work, like Fig. 6 of the paper."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args, get_type_hints

import typer

from opfd import exit_codes
from opfd.cli import options, results

if TYPE_CHECKING:
    from opfd.reports.convergence import Trace

PLOT_FORMATS = (".png", ".svg", ".pdf")
DEFAULT_CYCLES = 50
MILESTONES = (1, 4, 20)  # cycles after which the table shows the objective


def compare(
    case: options.Case,
    config: options.ConfigFile = None,
    objective: options.Objective = None,
    methods: Annotated[
        list[str] | None,
        typer.Option("--method", metavar="NAME", help="Repeat it to choose methods; all without it."),
    ] = None,
    max_cycles: Annotated[
        int, typer.Option("--max-cycles", metavar="N", min=1, help="The most cycles for each method.")
    ] = DEFAULT_CYCLES,
    plot: Annotated[
        Path | None,
        typer.Option(
            "--plot", metavar="FILE", help="The figure, .png, .svg or .pdf; CASE-compare.png without it."
        ),
    ] = None,
    no_plot: Annotated[bool, typer.Option("--no-plot", help="Draw no figure.")] = False,
    as_json: options.Json = False,
) -> None:
    """Tabulate and plot each method's objective against cycles and factorizations."""
    if plot and (no_plot or plot.suffix.lower() not in PLOT_FORMATS):
        problem = (
            "it cannot go with --no-plot" if no_plot else f"its name must end in {', '.join(PLOT_FORMATS)}"
        )
        raise typer.BadParameter(problem, param_hint="--plot")

    from msgspec import structs

    import opfcore
    from opfd.reports.contours import Plane
    from opfd.reports.convergence import Trace, trace, without_steps

    known = get_args(get_type_hints(opfcore.Settings)["method"])
    if unknown := [name for name in methods or () if name not in known]:
        raise typer.BadParameter(f"{unknown[0]!r} is not one of {', '.join(known)}", param_hint="--method")
    network, loaded = options.load(case, config, objective)
    options.load_kernels("opf", "gradient")
    network, settings = without_steps(network, loaded.settings)
    start = opfcore.Tracker(network, structs.replace(settings, method="gradient")).solve(max_cycles=0)
    results.warn(start.warnings if start.method == "gradient" else start.warnings[:-1])
    plane = None if start.status == "failed" else Plane(network, start)
    axes = plane.axes if plane else ()
    traces: list[Trace] = []
    for method in dict.fromkeys(methods or known):
        try:
            traces.append(trace(network, structs.replace(settings, method=method), max_cycles, axes))
        except opfcore.SettingsError as error:
            if methods:
                raise
            results.warn([f"{method} is left out: {error}"])

    losses = opfcore.resolve_settings(settings, network).objective == "losses"
    label = "Losses (MW)" if losses else "Cost ($/h)"
    if as_json:
        columns = {found.method: _columns(found) for found in traces}
        print(json.dumps({"objective": "losses" if losses else "cost", "methods": columns}))
    else:
        _tabulate(traces, label, decimals=4 if losses else 2)
    if not any(found.stages for found in traces):
        raise typer.Exit(exit_codes.BY_STATUS["failed"])
    if not no_plot:
        from opfd.reports.plots import draw

        plot = plot or Path(f"{Path(case.removeprefix('pglib:')).stem}-compare.png")
        surface = (axes, plane.surface(settings.penalty, losses)) if plane and axes else None
        draw(plot, network.name, label, traces, surface)
        options.say(f"the figure is in {plot}")


def _columns(trace: "Trace") -> dict[str, object]:
    names = {
        "cycles": "cycles",
        "factorizations": "factorizations",
        "objective": "objective",
        "excess_pu": "excess",
    }
    status = trace.stages[-1].status if trace.stages else "failed"
    return {"status": status} | {
        key: [getattr(stage, name) for stage in trace.stages] for key, name in names.items()
    }


def _tabulate(traces: "list[Trace]", label: str, decimals: int) -> None:
    from opfd.reports.layout import TextTable, figure, show

    rows = []
    for trace in traces:
        if not trace.stages:
            rows.append([trace.method, "failed", *[""] * (len(MILESTONES) + 6)])
            continue
        last = trace.stages[-1]
        stages = [*map(trace.after, (0, *MILESTONES)), last]
        objectives = [
            figure(stage.objective, decimals) + (" " if stage.holds else "*") if stage else ""
            for stage in stages
        ]
        work = str(last.cycles), str(last.factorizations), figure(last.solve_ms, 0)
        rows.append([trace.method, last.status, *objectives, f"{last.excess:.4f}", *work])
    after = (f"After {cycles} " for cycles in MILESTONES)
    header = ["<Method", "<Status", "Start ", *after, "End ", "Excess pu", "Cycles", "Factorizations", "ms"]
    marked = any(cell.endswith("*") for row in rows for cell in row)
    note = "* exceeds a limit, and so may be below the optimum." if marked else ""
    show(TextTable(f"{label} by cycle", header, rows, note))
