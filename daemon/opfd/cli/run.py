"""`opfd run`: the daemon."""

import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from opfd.cli import options


def run(
    case: options.Case,
    config: options.ConfigFile = None,
    objective: options.Objective = None,
    method: options.Method = None,
    max_cycles: options.MaxCycles = None,
    security: options.Security = None,
    mode: Annotated[
        str | None,
        typer.Option(
            metavar="advisory|closed_loop", help="Whether setpoints are to be applied. Default: advisory."
        ),
    ] = None,
    telemetry: options.OptionalTelemetry = None,
    feed: Annotated[
        list[str] | None,
        typer.Option(metavar="ENDPOINT", help="A publisher of telemetry to connect to. Repeatable."),
    ] = None,
    publish: options.OptionalPublish = None,
    command: options.OptionalCommand = None,
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the grid state, alarms and journal here.")
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Record telemetry, for `opfd replay`.")
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Require CURVE on every socket, with these keys.")
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Allow binding beyond loopback without keys.")
    ] = False,
    metrics: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve Prometheus metrics.")
    ] = None,
    etcd: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="A member of the etcd that elects the active daemon. Repeatable."),
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="NAME", help="Stand by for the other daemons of this name.")
    ] = None,
    log_level: Annotated[
        str | None, typer.Option(metavar="LEVEL", help="debug, info (default), warning or error.")
    ] = None,
) -> None:
    """Run the daemon: telemetry in, setpoints and alarms out."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))  # nothing is open yet
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # Before numpy loads. The vectors are too short to share out, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    from opfd.core.model import NetworkModel
    from opfd.inputs import Inputs
    from opfd.logs import configure_logs
    from opfd.service.daemon import Daemon

    flags = {
        "objective": objective,
        "method": method,
        "max_cycles": max_cycles,
        "security.mode": security,
        "mode": mode,
        "state_dir": state_dir,
        "metrics": metrics,
        "log_level": log_level,
        "record.path": record,
        "cluster.etcd": etcd or None,
        "cluster.name": cluster,
        "bus.telemetry": telemetry,
        "bus.feed": feed or None,
        "bus.publish": publish,
        "bus.command": command,
        "bus.keys": keys,
        "bus.insecure": insecure or None,
    }
    inputs = Inputs(case, config, flags)
    model = NetworkModel(*inputs.read())
    configure_logs(model.config.log_level)
    Daemon(inputs, model).run()
    # All is saved and closed, but a solve or a compilation may be running, and cannot be interrupted.
    sys.stdout.flush()
    os._exit(0)
