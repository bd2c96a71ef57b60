"""Turns a result's violations into a short list of conditions: one for each place in trouble."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from opfcore import LIMIT_KINDS, Violation
from opfd.core.alarms import FLOOD, MAX_ACTIVE, URGENCY, Condition, alarm_id
from opfd.core.answer import Answer
from opfd.core.model import NetworkModel
from opfd.core.observing.measured_violations import MeasuredViolation
from opfd.core.severity import Severity
from opfd.core.topology import Islands, components

MIN_GROUP = 3  # neighbours of one kind; two are still shown apart
MAX_OF_A_KIND = 5  # further places go under the one flood alarm
MAX_RELATED = 50

# Power that is not balanced is its island's, at whichever bus it shows.
UNBALANCED = {
    "load_unserved": "{value:.2f} {unit} of load cannot be served at {label}",
    "generation_surplus": "{value:.2f} MW of generation would have nowhere to go at {label}",
}


class Grouper:
    def __init__(self, model: NetworkModel) -> None:
        self._model, self._severity, self.islands = model, Severity(model), Islands(model)
        self._neighbourhoods: dict[str, tuple[list[tuple[int, ...]], list[int]]] = {}

    def conditions(self, answer: Answer, known: Collection[str], others: int = 0) -> list[Condition]:
        """A violation that is `known` keeps its own alarm, so that ids do not wander, unless a more urgent
        one needs the room. A new one shares the list with so many `others`.
        """
        deadband, excess = self._model.config.alarms.deadband_pu, self._severity.excess
        by_kind = defaultdict(list)
        violations: Collection[Violation] = answer.result.violations
        if answer.observation:  # what the plant shows stands for what the model expects of the same limit
            violations = {
                alarm_id(each): each for each in (*violations, *answer.observation.violations)
            }.values()
        for violation in sorted(violations, key=excess, reverse=True):
            if violation.kind in UNBALANCED or excess(violation) > deadband or alarm_id(violation) in known:
                by_kind[violation.kind, _is_measured(violation)].append(violation)
        groups = [
            group
            for (kind, _), alike in by_kind.items()
            for group in self._groups(answer, kind, alike, known)
        ]
        ranked = sorted(((self._condition(group), group) for group in groups), key=lambda it: it[0].rank)
        ranked[1:] = sorted(ranked[1:], key=lambda it: (it[0].rank[:2], it[0].id not in known))
        room = max(MAX_ACTIVE - 1 - others, MAX_OF_A_KIND)
        conditions: list[Condition] = []
        overflow: list[Violation] = []
        listed: Counter[str] = Counter()
        for condition, group in ranked:
            has_room = len(conditions) < (MAX_ACTIVE - 1 if condition.id in known else room)
            if has_room and listed[condition.kind] < MAX_OF_A_KIND:
                conditions.append(condition)
                listed[condition.kind] += 1
            else:
                overflow += group
        return [*conditions, self._flood(overflow, known)] if overflow else conditions

    def _flood(self, overflow: list[Violation], known: Collection[str]) -> Condition:
        overflow.sort(key=lambda violation: URGENCY[self._severity.priority(violation)])
        text = f"Violations that the list has no room for: {len(overflow)}"
        if lost_mw := sum(
            each.value for each in overflow if (each.kind, each.unit) == ("load_unserved", "MW")
        ):
            text += f", with {lost_mw:.2f} MW of load that cannot be served"
        priority = self._severity.priority(overflow[0])
        overflow.sort(key=lambda violation: alarm_id(violation) not in known)  # for their alarms to find
        return Condition(FLOOD, FLOOD, priority, text, None, tuple(overflow[:MAX_RELATED]), len(overflow))

    def _groups(
        self, answer: Answer, kind: str, violations: list[Violation], known: Collection[str]
    ) -> Iterator[list[Violation]]:
        """Each begins with the violation that names its alarm."""
        places = defaultdict(list)
        for label, violation in zip(self._labels(answer, kind, violations), violations, strict=True):
            places[label].append(violation)
        for members in places.values():
            if len(members) < MIN_GROUP and kind not in UNBALANCED:
                yield from ([member] for member in members)
                continue
            leaders = [member for member in members if alarm_id(member) in known] or members[:1]
            # A grave violation does not hide behind the alarm of a mild neighbour.
            if self._severity.priority(members[0]) == "high" != self._severity.priority(leaders[0]):
                leaders.insert(0, members[0])
            leader, *others = leaders
            apart = {leader.element_id, *(other.element_id for other in others)}
            yield [leader, *(member for member in members if member.element_id not in apart)]
            yield from ([other] for other in others)

    def _labels(self, answer: Answer, kind: str, violations: list[Violation]) -> list[int]:
        """The same label for violations in one island, or for those no more than a branch apart."""
        if len(violations) < (2 if kind in UNBALANCED else MIN_GROUP):
            return list(range(len(violations)))
        model = self._model
        rows = [model.bus_rows(violation.element, violation.element_id) for violation in violations]
        if kind in UNBALANCED:
            return self.islands.labels(answer.grid)[[buses[0] for buses in rows]].tolist()
        # The places in trouble seldom change from one tick to the next.
        if self._neighbourhoods.get(kind, ([], []))[0] != sorted(rows):
            touched = np.zeros(len(model.network.buses), bool)
            touched[[bus for buses in rows for bus in buses]] = True
            labels = components(model, np.logical_and(*touched[model.ends["branch"]]))
            self._neighbourhoods[kind] = sorted(rows), labels.tolist()
        return [self._neighbourhoods[kind][1][buses[0]] for buses in rows]

    def _condition(self, group: list[Violation]) -> Condition:
        leader, *related = group
        worst = max(group[:2], key=self._severity.excess)
        label = self._model.label(leader.element, leader.element_id)
        if leader.kind in UNBALANCED and related:
            value = sum(each.value for each in group if each.unit == leader.unit)
            penalty = sum(each.penalty for each in group)
            label += f" and {len(related)} more in its island"
            worst = leader = replace(leader, value=value, penalty=penalty)
            related = group
        text = violation_text(leader, label)
        text = text[0].upper() + text[1:]
        if related and leader.kind not in UNBALANCED:
            text += f"; {len(related)} more nearby"
        if worst is not leader:
            text += f", the worst {_amount(worst)} at {self._model.label(worst.element, worst.element_id)}"
        priority, score = self._severity.priority(worst), self._severity.score(worst)
        shown = tuple(related[:MAX_RELATED])
        return Condition(
            alarm_id(leader),
            leader.kind,
            priority,
            text,
            leader,
            shown,
            len(related),
            score,
            _is_measured(leader),
        )


def _is_measured(violation: Violation) -> bool:
    return isinstance(violation, MeasuredViolation)


def _amount(violation: Violation) -> str:
    return f"{violation.value:.{4 if violation.unit == 'pu' else 2}f} {violation.unit}"


def violation_text(violation: Violation, label: str, of_limit: str = "") -> str:
    """Unless it was measured, a violation is what the setpoints would lead to."""
    value, limit, unit = violation.value, violation.limit, violation.unit
    if violation.kind in UNBALANCED:
        return UNBALANCED[violation.kind].format(value=value, unit=unit, label=label)
    kind, side = LIMIT_KINDS[violation.kind], "above" if value > limit else "below"
    bound = f"{side} its {of_limit}{kind.limit_word} of {limit:g}"
    verb = "is measured at" if _is_measured(violation) else "would be"
    return f"{kind.subject} {label} {verb} {_amount(violation)}, {bound}"
