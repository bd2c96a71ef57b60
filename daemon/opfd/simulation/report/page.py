"""The HTML report: one file, with no script and nothing to fetch."""

from html import escape
from importlib.metadata import version
from importlib.resources import files
from string import Template

import msgspec

from opfd.simulation.plan import Plan
from opfd.simulation.record import Tick
from opfd.simulation.report import tables
from opfd.simulation.report.charts import charts
from opfd.simulation.summary import Summary

MOST_ROWS = 100


def render_page(plan: Plan, summary: Summary, ticks: list[Tick]) -> str:
    template = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    return template.substitute(
        headline=escape(tables.headline(summary)),
        description=escape(plan.scenario.description),
        verdict_class="passed" if summary["passed"] else "failed",
        verdict=tables.verdict(summary),
        warnings="".join(
            f'<p class="verdict warning">Warning: {escape(text)}</p>' for text in summary["warnings"]
        ),
        figures="".join(
            f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in tables.figures(summary)
        ),
        expectations=_table(tables.expectations(summary)),
        charts="".join(
            f"<figure><figcaption>{escape(title)}</figcaption>"
            f'<div role="img" aria-label="{escape(title)}">{svg}</div></figure>'
            for title, svg in charts(plan, ticks)
        ),
        alarms=_table(tables.alarms(summary, MOST_ROWS)),
        violations=_table(tables.violations(summary, plan.network, MOST_ROWS)),
        events=_table(_events(plan)),
        setup=_table(_setup(plan, summary)),
    )


def _events(plan: Plan) -> tables.ReportTable:
    events = sorted(msgspec.to_builtins(plan.scenario.events), key=lambda event: event["tick"])
    rows = [(str(event.pop("tick")), event.pop("kind"), _pairs(event)) for event in events[:MOST_ROWS]]
    return tables.ReportTable("Events", ("Tick", "Kind", "What"), rows, len(events) - len(rows))


def _setup(plan: Plan, summary: Summary) -> tables.ReportTable:
    scenario = msgspec.to_builtins(plan.scenario)
    rows = [(key, str(summary[key])) for key in ("objective", "method", "seed")]
    rows += [("security", summary["security"]["mode"])]
    rows += [(key, _pairs(scenario[key])) for key in ("load", "telemetry", "coverage", "actuators", "plant")]
    rows += [("note", note) for note in summary["notes"]]
    return tables.ReportTable("Set-up", ("Setting", "Value"), [*rows, ("opfd", version("opfd"))])


def _pairs(table: dict[str, object]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in table.items() if value is not None)


def _cells(tag: str, texts: tuple[str, ...]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _table(table: tables.ReportTable) -> str:
    title = f"<h2>{escape(table.title)}</h2>"
    if not table.rows:
        return f"{title}<p class='quiet'>None.</p>"
    head = _cells("th", table.header)
    body = "".join(
        f"<tr{' class=failed' if row[0] == 'FAIL' else ''}>{_cells('td', row)}</tr>" for row in table.rows
    )
    more = f"<p class='quiet'>And {table.more:,} more.</p>" if table.more else ""
    return f"{title}<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{more}"
