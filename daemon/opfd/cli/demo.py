"""`opfd demo`: the daemon, a simulated grid and the dashboard together, on the built-in network."""

import socket
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from opfd.bus import endpoints
from opfd.cli import options
from opfd.cli.options import say

if TYPE_CHECKING:
    from opfd.simulation.launch import Endpoints

SPEED = 600.0  # ten minutes a second: the morning's alarm comes and goes within 40 s
USUAL_HTTP = "127.0.0.1:5680"
DASHBOARD_TIMEOUT_S = 120.0

Ticks = Annotated[
    int | None, typer.Option("--ticks", metavar="N", min=1, help="End after so many ticks, of 0.5 s each.")
]
Http = Annotated[str | None, typer.Option("--http", metavar="HOST:PORT", help="Where the dashboard listens.")]


def demo(
    ticks: Ticks = None,
    http: Http = None,
    security: options.Security = "monitor",
    telemetry: options.OptionalTelemetry = None,
    publish: options.OptionalPublish = None,
    command: options.OptionalCommand = None,
) -> None:
    """Watch the daemon run a simulated grid through its day, here and on the dashboard.

    It takes the usual ports if they are free, and others if not.
    """
    from rich.console import Console

    from opfd.builtin import DEMO_CASE, DEMO_CONFIG, SCENARIOS
    from opfd.bus.sockets import NoAnswer
    from opfd.simulation.closed_loop import Simulation
    from opfd.simulation.launch import ChildFailed
    from opfd.simulation.live import show
    from opfd.simulation.plan import make_plan
    from opfd.simulation.report.terminal import print_summary
    from opfd.simulation.session import Interrupted, OwnDaemon, interruptible
    from opfd.simulation.summary import summarize
    from opfd.simulation.timing import Timing

    console, simulation = Console(), None
    with interruptible():
        try:
            with ExitStack() as stack:
                network, config = options.load(str(DEMO_CASE), DEMO_CONFIG)
                plan = make_plan(network, config, SCENARIOS / "demo-day.toml", ticks=ticks, security=security)
                timing = Timing(plan, SPEED)
                options.load_kernels()
                daemon = OwnDaemon(stack, str(DEMO_CASE), timing, _endpoints(telemetry, publish, command))
                bound = daemon.endpoints
                address = _start_dashboard(
                    stack, http or (USUAL_HTTP if is_free(USUAL_HTTP) else "127.0.0.1:0"), bound
                )
                simulation = Simulation(timing, daemon, compare=security != "enforce")  # it would lag
                show(console, simulation, ticks, address, bound)
        except Interrupted:
            pass
        except (ChildFailed, NoAnswer) as error:
            say(str(error))
            raise typer.Exit(1) from None
    if simulation and simulation.record.ticks:
        console.print()
        print_summary(console, summarize(timing.plan, simulation.record), network, judged=False)


def _endpoints(*given: str | None) -> "Endpoints":
    from opfd.simulation.launch import Endpoints

    others = Endpoints(endpoints.TELEMETRY, endpoints.PUBLISH, endpoints.COMMAND)
    if not all(given):
        others = usual_or_free(others)
    return Endpoints(*(mine or other for mine, other in zip(given, others, strict=True)))


def usual_or_free(usual: "Endpoints") -> "Endpoints":
    """All or none, so that a client with the usual ports never reaches parts of two daemons."""
    from opfd.simulation.launch import FREE_PORTS

    return usual if all(is_free(endpoint.removeprefix("tcp://")) for endpoint in usual) else FREE_PORTS


def is_free(address: str) -> bool:
    host, _, port = address.rpartition(":")
    try:
        socket.create_server((host, int(port))).close()
    except OSError:
        return False
    return True


def _start_dashboard(stack: ExitStack, http: str, bus: "Endpoints") -> str:
    """The address of its page."""
    from opfd.simulation.launch import Child

    flags = "--http", http, "--publish", bus.publish, "--command", bus.command, "--allow-commands"
    dashboard = stack.enter_context(Child("dashboard", *flags))
    return next(line for line in dashboard.follow(DASHBOARD_TIMEOUT_S) if line.startswith("http"))
