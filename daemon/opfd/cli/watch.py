"""`opfd watch`"""

import itertools
import json
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from opfd.cli import options
from opfd.cli.ctl import ask

if TYPE_CHECKING:
    from opfd.bus.keys import ClientKeys
    from opfd.bus.sockets import Message
    from opfd.dashboard.mirror import Mirror

REDRAW_S = 0.5
LINE_S = 1.0
QUEUED_STATES = 50  # messages kept for a slow pipe, where each can be megabytes
QUEUED_OTHERS = 1000


def watch(
    topic: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Print this topic as JSON lines; repeatable."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print every topic, unless --topic names some.")
    ] = False,
    snapshot: Annotated[
        bool, typer.Option("--snapshot", help="Print each topic's newest message as a JSON line, and end.")
    ] = False,
    count: Annotated[int | None, typer.Option(metavar="N", min=1, help="End after so many lines.")] = None,
    publish: options.EachPublish = options.LOCAL_PUBLISH,
    command: options.EachCommand = options.LOCAL_COMMAND,
    telemetry: options.UnusedTelemetry = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Watch the daemon in a terminal, or print its messages for a script."""
    from opfd.bus.protocol import TOPICS
    from opfd.bus.sockets import Commander
    from opfd.dashboard.mirror import Mirror

    for name in topic or ():
        if name not in TOPICS:
            raise typer.BadParameter(f"{name!r} is not one of {', '.join(TOPICS)}", param_hint="--topic")
    keys, topics = options.client_keys(key, server_key), topic or list(TOPICS)
    with suppress(KeyboardInterrupt):
        if snapshot:
            with Commander(command, keys) as commander:
                newest = ask(commander, "snapshot")
            _print((_json_line(name, newest[name]) for name in topics if newest.get(name)), count)
        elif topic or as_json:
            _print(_json_lines(publish, topics, keys), count)
        else:
            with Mirror(publish, command, keys, for_page=False) as mirror:
                if sys.stdout.isatty() and count is None:
                    _fill_screen(mirror)
                else:
                    _print(_summary_lines(mirror), count)


def _print(lines: Iterator[str], count: int | None) -> None:
    for line in itertools.islice(lines, count):
        print(line, flush=True)


def _json_line(topic: str, message: "Message") -> str:
    return json.dumps({"topic": topic} | message, separators=(",", ":"))


def _json_lines(publish: list[str], topics: list[str], keys: "ClientKeys | None") -> Iterator[str]:
    from opfd.bus.sockets import Subscriber
    from opfd.dashboard.mirror import SILENCE_S

    # The status tells a daemon with nothing to say from one that is not there.
    queued = QUEUED_STATES if "state" in topics else QUEUED_OTHERS
    with Subscriber(publish, {*topics, "status"}, keys, queued=queued) as subscriber:
        while True:
            if (received := subscriber.receive(SILENCE_S)) is None:
                options.say(f"no word from {subscriber.endpoint}: {subscriber.hint}")
                received = subscriber.receive()
            if received and received[0] in topics:
                yield _json_line(*received)


def _summary_lines(mirror: "Mirror") -> Iterator[str]:
    from opfd.dashboard.summary import listed_alarms, summarize
    from opfd.dashboard.terminal import silence, summary_line

    mirror.wait_until_live()
    while True:
        status = mirror.newest("status")
        if status is None or not mirror.is_live:
            line = silence(mirror)
        else:
            alarms, (state, estimate) = mirror.newest("alarms"), mirror.solution()
            active = sum(alarm["state"] == "active" for alarm in listed_alarms(alarms))
            line = f"{summary_line(summarize(status, state, alarms, estimate))}  Alarms: {active}"
        yield f"{time.strftime('%H:%M:%S')}  {line}"
        time.sleep(LINE_S)


def _fill_screen(mirror: "Mirror") -> None:
    from rich.live import Live

    from opfd.dashboard.terminal import Screen

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # the terminal must be given back
    with Live(Screen(mirror), screen=True, auto_refresh=False) as live:
        while True:
            live.refresh()
            time.sleep(REDRAW_S)
