"""The page's essentials for a terminal. Words from a case or a feed stay text: no markup, no escapes."""

import time
from collections.abc import Iterable

from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.table import Table
from rich.text import Text

from opfd.bus.sockets import Message
from opfd.dashboard.mirror import Mirror
from opfd.dashboard.summary import Tile, Tiles, duration, event_row, listed_alarms, summarize
from opfd.logs import printable

TITLES = ("Grid", "Control loop", "Data age", "Cost", "Outages")

_LEVEL_STYLES = {"normal": "bold", "warning": "bold black on yellow", "alarm": "bold white on red"}
_LEVEL_MARKS = {"normal": "", "warning": "! ", "alarm": "!! "}  # colour is never alone
_PRIORITY_STYLES = {
    "high": "bold white on red",
    "medium": "bold black on dark_orange",
    "low": "black on yellow",
}
_ROWS_ABOVE_LISTS = 12  # the heading, the summary, and the lists' own headings and last lines


def text(words: object, style: str = "") -> Text:
    return Text(printable(str(words)), style)


def moment(unix_s: float) -> str:
    is_today = time.localtime(unix_s)[:3] == time.localtime()[:3]
    return time.strftime("%H:%M:%S" if is_today else "%Y-%m-%d %H:%M:%S", time.localtime(unix_s))


def _titled(summary: Tiles) -> list[tuple[str, Tile]]:
    return [(title, tile) for title, tile in zip(TITLES, summary, strict=True) if tile]


def summary_table(status: Message, summary: Tiles) -> Table:
    table = Table.grid(padding=(0, 2))
    for title, tile in _titled(summary):
        reply = Text.assemble((_LEVEL_MARKS[tile.level] + tile.text, _LEVEL_STYLES[tile.level]))
        table.add_row(title, reply, text(tile.note, "dim"))
    if latency := status["latency_ms"]:
        note = f"median; 99% within {latency['p99']:,.1f} ms"
        table.add_row("Tick time", text(f"{latency['p50']:,.1f} ms", "bold"), text(note, "dim"))
    return table


def summary_line(summary: Tiles) -> str:
    return "  ".join(f"{title}: {_LEVEL_MARKS[tile.level]}{tile.text}" for title, tile in _titled(summary))


def alarm_lines(alarms: list[Message], *, with_relief: bool = False) -> Iterable[Text]:
    """Lines, not a table: an id must never be cut or folded, since it is typed back to acknowledge."""
    for alarm in alarms:
        style = _PRIORITY_STYLES[alarm["priority"]] if alarm["state"] == "active" else "dim"
        head = text(f" {alarm['id']}  ", "bold"), f"{moment(alarm['since'])}  {_state_text(alarm)}"
        yield Text.assemble((f" {alarm['priority']:<6} ", style), *head)
        yield text(f"   {alarm['text']}")
        for relief in alarm["relief"] if with_relief else ():
            yield text(f"   relief: {relief['text']}", "dim")


def _state_text(alarm: Message) -> str:
    if alarm["state"] == "shelved":
        return f"shelved until {moment(alarm['shelved_until'])}"
    if alarm["state"] == "cleared":
        return "cleared, not acknowledged"
    return "acknowledged" if alarm["acknowledged"] else "not acknowledged"


def journal_line(entry: Message) -> str:
    when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(entry["time"]))
    words = event_row(entry)["text"].removeprefix(entry["subject"] or "").strip()
    return "  ".join(filter(None, (when, f"{entry['event']:<9}", entry["subject"], words)))


def _setpoint_table(state: Message, rows: int) -> Table:
    """The units with the most output, if not all fit."""
    gens, bounds = state["gens"], state["picture"]["gens"]
    table = Table(box=None, pad_edge=False, header_style="dim", caption_justify="left", caption_style="dim")
    for heading in ("Unit", "Bus", "MW", "Min", "Max", "MVAr", "pu", ""):
        table.add_column(heading, justify="right", no_wrap=True)
    count = len(gens["id"])
    for row in sorted(sorted(range(count), key=lambda row: -abs(gens["p_mw"][row]))[:rows]):
        p_mw, low, high = gens["p_mw"][row], bounds["p_min_mw"][row], bounds["p_max_mw"][row]
        powers = [
            "-" if value is None else f"{value:z,.1f}" for value in (p_mw, low, high, gens["q_mvar"][row])
        ]
        note = "at max" if powers[0] == powers[2] else "at min" if powers[0] == powers[1] else ""
        figures = [*powers, f"{gens['vm_pu'][row]:.3f}", note] if bounds["in_service"][row] else ["out"]
        table.add_row(str(gens["id"][row]), str(gens["bus"][row]), *figures)
    if count > rows:
        table.caption = f"the {rows} largest of {count:,} units"
    return table


def silence(mirror: Mirror) -> str:
    if mirror.silent_s == float("inf"):
        hint = mirror.refusal or "is it running, and are the keys right?"
        return f"Waiting for the daemon at {mirror.endpoint}: {hint}"
    cause = f": {mirror.refusal}" if mirror.refusal else ""
    return f"STALE: no word from the daemon for {duration(mirror.silent_s)}{cause}"


class Screen:
    """The whole of `opfd watch`, fitted to the terminal each time that it is drawn."""

    def __init__(self, mirror: Mirror) -> None:
        self._mirror = mirror

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        mirror = self._mirror
        status, (state, estimate) = mirror.newest("status"), mirror.solution()
        title = f"opfd  {status['case']}" if status else "opfd"
        yield Text.assemble(text(title, "bold"), (f"  {time.strftime('%H:%M:%S')}  Ctrl-C quits\n", "dim"))
        if status is None or not mirror.is_live:
            # Old figures are left out: a terminal has no sure way to grey them.
            yield text(silence(mirror), _LEVEL_STYLES["warning"])
            return
        yield summary_table(status, summarize(status, state, mirror.newest("alarms"), estimate))
        room = max(options.size.height - _ROWS_ABOVE_LISTS, 2)
        alarms = listed_alarms(mirror.newest("alarms"))
        shown = []
        for alarm in alarms:
            # Folded, never cut: half a number would read as another.
            rows = [row for line in alarm_lines([alarm]) for row in line.wrap(console, options.max_width)]
            if (room := room - len(rows)) < 0:
                break
            shown.append(Group(*rows))
        more = f", of which {len(shown)} are shown" if len(shown) < len(alarms) else ""
        yield Text(f"\nAlarms: {len(alarms) or 'none'}{more}", "bold")
        yield from shown
        if state and state["status"] != "failed" and room > 1:
            yield from ("", _setpoint_table(state, room - 1))
