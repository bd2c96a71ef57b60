"""`opfd simulate`: close the loop around a simulated grid, and judge the result."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from opfd.builtin import SCENARIOS
from opfd.bus import endpoints
from opfd.cli import options
from opfd.cli.options import say

if TYPE_CHECKING:
    from opfd.simulation.closed_loop import Simulation
    from opfd.simulation.link import Link

NOT_MET = 1
LOGGED_TICKS = 60  # at least, between two lines of progress where there is no terminal for a bar

Profiles = Annotated[
    list[Path] | None,
    typer.Option("--profile", metavar="CSV", help="Loads or wind over time; may be repeated."),
]
ScenarioFile = Annotated[
    str | None,
    typer.Option(
        "--scenario",
        metavar="TOML",
        help=f"A scenario file, or {', '.join(sorted(path.stem for path in SCENARIOS.glob('*.toml')))}.",
    ),
]
Ticks = Annotated[
    int | None,
    typer.Option("--ticks", metavar="N", min=1, help="Run so many ticks, as fast as the daemon answers."),
]
Seed = Annotated[
    int | None, typer.Option("--seed", metavar="N", min=0, help="In place of the scenario's seed.")
]
Speed = Annotated[
    float | None,
    typer.Option(
        "--speed", metavar="TIMES", help="Keep to the clock: 1 is real time, 60 a minute each second."
    ),
]
Reports = Annotated[
    list[Path] | None,
    typer.Option(
        "--report", metavar="FILE", help="Write every tick to a .html, .csv or .json file; may be repeated."
    ),
]
Record = Annotated[
    Path | None,
    typer.Option("--record", metavar="FILE", help="Have the daemon record the run, for `opfd replay`."),
]
Compare = Annotated[
    bool,
    typer.Option(
        "--compare/--no-compare", help="Also solve each tick in full, for the cost gap and savings."
    ),
]


def simulate(
    case: options.Case,
    profile: Profiles = None,
    scenario: ScenarioFile = None,
    ticks: Ticks = None,
    seed: Seed = None,
    speed: Speed = None,
    report: Reports = None,
    record: Record = None,
    as_json: options.Json = False,
    compare: Compare = True,
    config: options.ConfigFile = None,
    objective: options.Objective = None,
    method: options.Method = None,
    max_cycles: options.MaxCycles = None,
    security: options.Security = None,
    telemetry: options.OptionalTelemetry = None,
    publish: options.OptionalPublish = None,
    command: options.OptionalCommand = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Close the loop around a simulated grid, and judge the result.

    It starts a daemon of its own, unless given the endpoints of one. Exit code 1: an expectation failed.
    """
    from rich.console import Console

    from opfcore import InputError
    from opfd.bus.sockets import NoAnswer
    from opfd.simulation.closed_loop import Simulation
    from opfd.simulation.launch import ChildFailed
    from opfd.simulation.plan import make_plan
    from opfd.simulation.report.files import require_writable, write_report
    from opfd.simulation.report.terminal import print_summary
    from opfd.simulation.session import Interrupted, OwnDaemon, interruptible
    from opfd.simulation.summary import summarize
    from opfd.simulation.timing import Timing

    if (publish or command) and not telemetry:
        # The usual endpoint may be that of a daemon in service.
        raise InputError("give --telemetry too: simulated readings go only to an endpoint that you name")
    network, settings = options.load(case, config, objective, method, max_cycles)
    plan = make_plan(network, settings, scenario, profile or (), ticks, seed, security)
    timing = Timing(plan, 1.0 if speed is None and plan.ticks is None else speed)
    if telemetry and (record or plan.has_restart):
        asked = "--record" if record else "a restart event"
        raise InputError(f"{asked} needs a daemon that the harness starts: leave out --telemetry")
    if not compare and plan.scenario.expect.max_cost_gap is not None:
        raise InputError("the scenario expects a max_cost_gap, which --no-compare leaves unmeasured")
    for path in report or ():
        require_writable(path, [Path(case), *(Path(source.file) for source in plan.scenario.profiles)])
    for note in (*network.warnings, *plan.notes):
        say(note)

    simulation, cut_short = None, 0
    with interruptible():
        try:
            with ExitStack() as stack:
                options.load_kernels()
                joined = (
                    _join(stack, telemetry, publish, command, key, server_key)
                    if telemetry
                    else OwnDaemon(stack, case, timing, record=record)
                )
                simulation = Simulation(timing, joined, compare=compare)
                _run_with_progress(simulation)
        except Interrupted as interruption:
            # A signal is the one way to end a run that has no end of its own.
            cut_short = interruption.exit_code if plan.ticks or not simulation else 0
        except (ChildFailed, NoAnswer) as error:
            say(str(error))
            cut_short = NOT_MET
    if simulation is None or not simulation.record.ticks:
        raise typer.Exit(cut_short or NOT_MET)

    summary = summarize(plan, simulation.record, complete=not cut_short)
    for note in summary["notes"][len(plan.notes) :]:
        say(note)
    if as_json:
        print(json.dumps(summary))
        for warning in summary["warnings"]:
            say(f"WARNING: {warning}")
    else:
        print_summary(Console(), summary, network)
    for path in report or ():
        write_report(path, plan, summary, simulation.record.ticks)
        say(f"wrote {path}")
    raise typer.Exit(cut_short or (0 if summary["passed"] else NOT_MET))


def _join(
    stack: ExitStack,
    telemetry: str,
    publish: str | None,
    command: str | None,
    key: Path | None,
    server_key: Path | None,
) -> "Link":
    from opfd.simulation.link import Link

    publish = publish or endpoints.PUBLISH
    # Beside other endpoints, the default one for commands may well be another daemon's.
    if command is None and (telemetry, publish) == (endpoints.TELEMETRY, endpoints.PUBLISH):
        command = endpoints.COMMAND
    return Link(stack, telemetry, publish, command, options.client_keys(key, server_key))


def _run_with_progress(simulation: "Simulation") -> None:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    console, ticks = Console(stderr=True), simulation.plan.ticks
    if ticks is None:
        say("running until Ctrl-C; give --ticks N for a fast run that ends by itself")
    columns = BarColumn(20), MofNCompleteColumn(), TimeRemainingColumn(), TextColumn("{task.description}")
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, refresh_per_second=4
    ) as progress:
        task = progress.add_task("", total=ticks)
        for row in simulation.run(ticks):
            cost = "no power flow" if row.cost is None else f"{row.cost:,.0f} $/h"
            text = f"{row.load_mw:,.0f} MW, {cost}, {row.violations} violations, {row.alarms} alarms"
            progress.update(task, advance=1, description=text)
            if not console.is_terminal and row.tick % max(LOGGED_TICKS, (ticks or 0) // 10) == 0:
                say(f"tick {row.tick:,}: {text}")
