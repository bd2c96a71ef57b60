"""`opfd ctl`"""

import json
import re
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, NoReturn

import typer
from typer.core import TyperGroup

from opfd.cli import options
from opfd.exit_codes import NO_ANSWER, REFUSED

if TYPE_CHECKING:
    from rich.console import RenderableType

    from opfd.bus.keys import ClientKeys
    from opfd.bus.sockets import Commander, Message

TIMEOUT_S = 5.0
RELOAD_TIMEOUT_S = 120.0  # the daemon reads and checks the whole case before it answers

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_TABLES = {
    "bus": "buses",
    "load": "loads",
    "named_load": "named_loads",
    "gen": "gens",
    "branch": "branches",
    "shunt": "shunts",
    "switch": "switches",
    "dc_line": "dc_lines",
}


class _OptionsAnywhere(TyperGroup):
    """Takes the group's options after the action too, where people tend to add them."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        takes_value = {
            name: not getattr(each, "is_flag", False) for each in self.params for name in each.opts
        }
        own, rest, words = [], [], iter(args)
        for word in words:
            if word.partition("=")[0] not in takes_value:
                rest.append(word)
            elif not takes_value.get(word):
                own.append(word)
            elif (value := next(words, None)) is not None:
                own += [word, value]
            else:
                raise typer.BadParameter("it needs a value", param_hint=word)
        return super().parse_args(ctx, own + rest)


class _Options(NamedTuple):
    endpoint: list[str]
    keys: "ClientKeys | None"
    timeout_s: float | None
    as_json: bool
    user: str | None

    def ask(self, command: str, usual_timeout_s: float = TIMEOUT_S, **fields: Any) -> "Message":
        from opfd.bus.sockets import Commander

        with Commander(self.endpoint, self.keys, self.timeout_s or usual_timeout_s) as commander:
            return ask(commander, command, user=self.user, **fields)

    def show(self, value: object, *views: "RenderableType") -> None:
        """The value for a script, or the views for a person."""
        from rich.console import Console

        from opfd.dashboard.terminal import text

        if self.as_json:
            print(json.dumps(value))
            return
        console = Console()
        for view in views:
            console.print(text(view) if isinstance(view, str) else view, soft_wrap=True)


def ask(commander: "Commander", command: str, **fields: Any) -> "Message":
    """The daemon's reply. A refusal or silence ends the program."""
    from opfd.bus.sockets import NoAnswer

    try:
        reply = commander.ask(command, **fields)
    except NoAnswer as error:
        _fail(str(error), NO_ANSWER)
    if not reply["ok"]:
        _fail(reply["error"], REFUSED)
    return reply


def _fail(message: str, code: int) -> NoReturn:
    options.say(message)
    raise typer.Exit(code)


def _seconds(span: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([a-z]+)", span.strip().lower())
    if not match or match[2] not in _SECONDS:
        raise typer.BadParameter(f"{span!r} is not a time: write 90s, 15m, 8h or 1d", param_hint="--for")
    return float(match[1]) * _SECONDS[match[2]]


def _element(text: str) -> dict[str, Any]:
    """The fields of a command, from such as gen:3. All digits are an id, and anything else a name."""
    kind, _, name = text.partition(":")
    table = _TABLES.get(kind, kind)
    if not name or table not in _TABLES.values():
        raise typer.BadParameter(f"{text!r} is no element: write KIND:ID, with one of {', '.join(_TABLES)}")
    return {"table": table, "id": int(name) if re.fullmatch(r"[0-9]{1,18}", name) else name}


ctl = typer.Typer(cls=_OptionsAnywhere, no_args_is_help=True)

AlarmId = Annotated[str, typer.Argument(metavar="ID", help="An alarm's id, as `opfd ctl alarms` lists it.")]
Element = Annotated[
    str, typer.Argument(metavar="KIND:ID", help="Such as gen:3, shunt:44 or 'branch:T1 North'.")
]
Column = Annotated[str, typer.Argument(metavar="COLUMN", help="As in telemetry, such as rate_mva or vm_pu.")]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="For the journal.")]


@ctl.callback()
def _connect(
    context: typer.Context,
    command: options.EachCommand = options.LOCAL_COMMAND,
    publish: options.UnusedPublish = None,
    telemetry: options.UnusedTelemetry = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    timeout: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0.1, max=3600, help="How long to wait: 5, or 120 for a reload."),
    ] = None,
    as_json: options.Json = False,
    user: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", envvar=["LOGNAME", "USER"], help="Who gives the command, for the journal."
        ),
    ] = None,
) -> None:
    """Ask the daemon for its status and alarms, and command it. The options go before or after the action."""
    context.obj = _Options(command, options.client_keys(key, server_key), timeout, as_json, user)


@ctl.command()
def status(context: typer.Context) -> None:
    """Show the grid's limits, the loop, the data's age and the cost."""
    from opfd.dashboard.summary import cluster_lines, duration, summarize
    from opfd.dashboard.terminal import summary_table

    daemon: _Options = context.obj
    if daemon.as_json:
        return daemon.show(daemon.ask("status")["status"])
    snapshot = daemon.ask("snapshot")
    now = snapshot["status"]
    counts = ", ".join(f"{now[name]:,} {name}" for name in ("received", "duplicates", "late", "gaps"))
    daemon.show(
        now,
        f"{now['case']}, by {now['method']}, up for {duration(now['uptime_s'])}",
        summary_table(now, summarize(now, snapshot["state"], snapshot["alarms"], snapshot.get("estimate"))),
        *cluster_lines(now),
        f"Alarms: {now['active_alarms']:,} active",
        f"Solves: {now['solves']:,}, of which {now['failures']:,} failed"
        + (f" and {now['withheld']:,} were withheld" if now.get("withheld") else ""),
        f"Telemetry: {counts}"
        + (f", {now['skipped_rows']:,} rows skipped" if now.get("skipped_rows") else ""),
        *(
            [f"Overrides: {len(now['overrides']):,}; fixed controls: {len(now['fixed']):,}"]
            if now.get("overrides") or now.get("fixed")
            else []
        ),
        *([f"Unknown in telemetry: {', '.join(now['unknown'])}"] if now.get("unknown") else []),
        *([f"Last rejected: {now['last_rejection']}"] if now["last_rejection"] else []),
    )


@ctl.command()
def alarms(context: typer.Context) -> None:
    """List the alarms: active, cleared but not acknowledged, and shelved."""
    from opfd.dashboard.summary import listed_alarms
    from opfd.dashboard.terminal import alarm_lines

    message = context.obj.ask("alarms")["alarms"]
    lines = list(alarm_lines(listed_alarms(message), with_relief=True))
    context.obj.show(message, *(lines if lines else ["No alarms."]))


@ctl.command()
def ack(
    context: typer.Context,
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="As `opfd ctl alarms` lists them.")],
    reason: Reason = "",
) -> None:
    """Acknowledge alarms."""
    for alarm in ids:
        context.obj.show(context.obj.ask("ack", alarm=alarm, reason=reason), f"Acknowledged {alarm}.")


@ctl.command()
def shelve(
    context: typer.Context,
    alarm: AlarmId,
    span: Annotated[str, typer.Option("--for", metavar="TIME", help="Such as 90s, 15m, 8h or 1d.")] = "1h",
    reason: Reason = "",
) -> None:
    """Take an alarm off the active list for a time."""
    from opfd.dashboard.terminal import moment

    reply = context.obj.ask("shelve", alarm=alarm, duration_s=_seconds(span), reason=reason)
    context.obj.show(reply, f"Shelved {alarm} until {moment(reply['shelved_until'])}.")


@ctl.command()
def unshelve(context: typer.Context, alarm: AlarmId, reason: Reason = "") -> None:
    """Bring a shelved alarm back."""
    context.obj.show(context.obj.ask("unshelve", alarm=alarm, reason=reason), f"Unshelved {alarm}.")


@ctl.command()
def mode(
    context: typer.Context,
    wanted: Annotated[str, typer.Argument(metavar="advisory|closed_loop", show_default=False)],
    reason: Reason = "",
) -> None:
    """Open or close the loop. closed_loop also resumes a loop that has suspended itself."""
    if wanted not in ("advisory", "closed_loop"):
        raise typer.BadParameter(f"{wanted!r} is not a mode")
    reply = context.obj.ask("mode", mode=wanted, reason=reason)
    context.obj.show(reply, f"The mode is {reply['mode']}.")


@ctl.command()
def handover(
    context: typer.Context,
    to: Annotated[
        str | None, typer.Option(metavar="HOST|ENDPOINT", help="Which standby, if there are several.")
    ] = None,
    reason: Reason = "",
) -> None:
    """Make a standby the active daemon. It is refused if that would open the loop."""
    reply = context.obj.ask("handover", to=to, reason=reason)
    context.obj.show(reply, f"The active daemon is now {reply['active']}.")


@ctl.command()
def manual(
    context: typer.Context,
    element: Element,
    span: Annotated[str | None, typer.Option("--for", metavar="TIME", help="Else until `auto`.")] = None,
    reason: Reason = "",
) -> None:
    """Hold a unit, a tap, a phase shifter or a shunt where it is."""
    fields = _element(element) | {"manual": True, "duration_s": _seconds(span) if span else None}
    context.obj.show(context.obj.ask("manual", **fields, reason=reason), f"{element} stays where it is.")


@ctl.command()
def auto(context: typer.Context, element: Element, reason: Reason = "") -> None:
    """Let opfd move a control again that was made manual, or was not following."""
    reply = context.obj.ask("manual", **_element(element), manual=False, reason=reason)
    state = "stays manual, since its telemetry says so" if reply["manual"] else "is automatic"
    context.obj.show(reply, f"{element} {state}.")


@ctl.command(context_settings={"ignore_unknown_options": True})  # a value may be negative
def override(
    context: typer.Context,
    element: Element,
    column: Column,
    value: Annotated[str, typer.Argument(metavar="VALUE", help="A number, true or false.")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why; it is shown and journalled.")],
    span: Annotated[str, typer.Option("--for", metavar="TIME", help="Such as 90s, 15m, 8h or 1d.")] = "1h",
) -> None:
    """Replace a limit, a price or a reading for a time."""
    from opfd.dashboard.terminal import moment

    try:
        number = float({"true": 1, "false": 0}.get(value.lower(), value))
    except ValueError:
        raise typer.BadParameter(f"{value!r} is not a number, true or false") from None
    fields = _element(element) | {"column": column, "value": number, "duration_s": _seconds(span)}
    reply = context.obj.ask("override", **fields, reason=reason)
    context.obj.show(reply, f"{column} of {element} is {value} until {moment(reply['until'])}.")


@ctl.command()
def release(context: typer.Context, element: Element, column: Column, reason: Reason = "") -> None:
    """End an override before its time."""
    reply = context.obj.ask("release", **_element(element), column=column, reason=reason)
    context.obj.show(reply, f"{column} of {element} follows telemetry again.")


@ctl.command()
def overrides(context: typer.Context) -> None:
    """List the overrides, and the controls that are manual or not following."""
    from opfd.dashboard.terminal import moment

    now, kinds = context.obj.ask("status")["status"], {table: kind for kind, table in _TABLES.items()}
    listed, lines = {key: now.get(key, []) for key in ("overrides", "fixed")}, []
    for each in listed["overrides"]:
        end = f"until {moment(each['until'])}" if each["until"] else "with no end"
        why = "".join(
            f"{words} {each[key]}" for key, words in (("user", ", by"), ("reason", ":")) if each[key]
        )
        lines.append(f"{kinds[each['table']]}:{each['id']} {each['column']} = {each['value']:g} {end}{why}")
    for each in listed["fixed"]:
        place, cause = f"{kinds[each['table']]}:{each['id']}", each["cause"].replace("_", " ")
        lines.append(f"{place} {each['column']} stays at {each['value']:.5g}: {cause}")
    context.obj.show(listed, *(lines or ["No overrides."]))


@ctl.command()
def reload(context: typer.Context, reason: Reason = "") -> None:
    """Have the daemon read its case, configuration and key lists again. A bad one leaves the old in force."""
    daemon: _Options = context.obj
    daemon.ask("status")  # so that a daemon which is not there is not waited for as long as a reload is
    reply = daemon.ask("reload", RELOAD_TIMEOUT_S, reason=reason)
    later = ", ".join(reply["needs_restart"])
    daemon.show(reply, "Reloaded." + (f" These take effect only at a restart: {later}." if later else ""))


@ctl.command()
def journal(
    context: typer.Context,
    limit: Annotated[int, typer.Option(metavar="N", min=1, max=10_000, help="How many of the newest.")] = 50,
) -> None:
    """Show the journal of alarms, commands, trips and returns."""
    from opfd.dashboard.terminal import journal_line

    entries = context.obj.ask("journal", limit=limit)["journal"]
    context.obj.show(entries, *map(journal_line, entries))
