"""Judges a run by its scenario's expectations."""

import math
from collections.abc import Iterator
from operator import itemgetter

from msgspec import Struct

from opfd.simulation.record import Episode, RunRecord, Tick
from opfd.simulation.scenario import Expect, ExpectedAlarm

# For each key that bounds a column of the ticks: its words, and that column.
_LARGEST = {
    "max_excess_pu": ("excess at most {:g} pu", "excess_pu"),
    "max_vm_excess_pu": ("voltages at most {:g} pu out", "vm_excess_pu"),
    "max_cost_gap": ("cost gap at most {:g}", "gap"),
    "max_loading": ("loading at most {:g} of a rating", "loading"),
    "max_emergency_loading": (
        "before any control moves, at most {:g} of an emergency rating",
        "emergency_loading",
    ),
    "max_unserved_mw": ("at most {:g} MW unserved", "unserved_mw"),
    "max_losses_rise": ("losses rise by a share of at most {:g}", "losses_mw"),
    "max_vm_step_pu": ("voltage setpoints step at most {:g} pu", "vm_step_pu"),
    "max_state_error_pu": ("voltages within {:g} pu of those published", "state_error_pu"),
    "max_price": ("prices at most {:,g}", "price"),
}


class Verdict(Struct):
    expected: str
    found: str
    passed: bool


def judge(record: RunRecord, expect: Expect) -> list[Verdict]:
    """What could not be measured fails: no expectation is met by default."""
    return list(_verdicts(record, expect))


def unanswered(ticks: list[Tick]) -> list[Tick]:
    return [row for row in ticks if row.outcome not in ("answered", "silent")]


def _verdicts(record: RunRecord, expect: Expect) -> Iterator[Verdict]:
    missed = unanswered(record.ticks)
    found = f"{len(missed)}, first at tick {missed[0].tick} ({missed[0].outcome})" if missed else "none"
    yield Verdict(
        f"at most {expect.max_unanswered} ticks unanswered", found, len(missed) <= expect.max_unanswered
    )

    judged = record.ticks[expect.from_tick - 1 :]
    since = f" from tick {expect.from_tick}" if expect.from_tick > 1 else ""
    mostly = f" in {100 * expect.share_of_ticks:g}% of ticks" if expect.share_of_ticks < 1 else ""
    collapsed = [row.tick for row in judged if row.excess_pu is None]
    found = f"none at {len(collapsed)} ticks, first at tick {collapsed[0]}" if collapsed else "yes"
    yield Verdict(f"the plant has a power flow{since}", found, not collapsed)
    for key, (words, column) in _LARGEST.items():
        if (limit := getattr(expect, key)) is not None:
            values = {row.tick: getattr(row, column) for row in judged}
            values = _rises(values) if key == "max_losses_rise" else values
            yield _largest(words.format(limit) + mostly + since, values, limit, expect.share_of_ticks)
    if expect.max_alarms is not None:
        raised = [episode for episode in record.episodes if not episode.part_of]
        found = f"{len(raised)}, first {raised[0].id} at tick {raised[0].raised_tick}" if raised else "none"
        yield Verdict(f"at most {expect.max_alarms} alarms", found, len(raised) <= expect.max_alarms)
    for alarm in expect.alarms:
        yield _alarm(alarm, record.episodes, len(record.ticks))


def _rises(values: dict[int, float | None]) -> dict[int, float | None]:
    """By how much each is above the first, as a share of it."""
    first = next(iter(values.values()), None)
    return {
        tick: max(value / first - 1, 0) if first and value is not None else None
        for tick, value in values.items()
    }


def _largest(expected: str, values: dict[int, float | None], limit: float, share: float) -> Verdict:
    """The largest of that share of the values, taken from the smallest."""
    if not values:
        return Verdict(expected, "the run ended before that", False)
    if unknown := [tick for tick, value in values.items() if value is None]:
        return Verdict(expected, f"not known at {len(unknown)} ticks, first at tick {unknown[0]}", False)
    sizes = sorted(((tick, abs(value or 0)) for tick, value in values.items()), key=itemgetter(1))
    tick, value = max(sizes[: math.ceil(round(share * len(sizes), 6)) or 1], key=itemgetter(1))
    figure = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return Verdict(expected, f"{figure} at tick {tick}" if value else "none", value <= limit)


def _alarm(alarm: ExpectedAlarm, episodes: list[Episode], last_tick: int) -> Verdict:
    place = " ".join(str(word) for word in (alarm.element, alarm.element_id) if word is not None)
    expected = f"alarm {alarm.kind}" + (place and f" at {place}")
    latest = last_tick if alarm.within_ticks is None else alarm.after_tick + alarm.within_ticks
    if alarm.within_ticks is not None:
        expected += f" in ticks {alarm.after_tick} to {latest}"
    elif alarm.after_tick > 1:
        expected += f" from tick {alarm.after_tick}"
    if alarm.cleared_by_tick:
        expected += f", cleared by tick {alarm.cleared_by_tick}"

    alike = [one for one in episodes if one.kind == alarm.kind and alarm.element_id in (None, one.element_id)]
    alike = [one for one in alike if alarm.element in (None, one.element)]
    timely = [one for one in alike if alarm.after_tick <= one.raised_tick <= latest]
    if not timely:
        raised = ", ".join(str(one.raised_tick) for one in alike[:5])
        return Verdict(
            expected, f"raised at tick {raised}" if alike else f"not raised in {last_tick} ticks", False
        )
    found = f"raised at tick {timely[0].raised_tick}"
    if not (by := alarm.cleared_by_tick):
        return Verdict(expected, found, True)
    ends = [one.cleared_tick for one in alike if one.raised_tick <= max(by, timely[0].raised_tick)]
    if None in ends:
        return Verdict(expected, f"{found}, and still on at tick {last_tick}", False)
    end = max(filter(None, ends))
    return Verdict(expected, f"{found}, cleared at tick {end}", end <= by)
