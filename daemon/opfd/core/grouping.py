"""Turns a result's violations into a short list of conditions: one for each place in trouble."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from math import inf, radians

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from opfcore import LIMIT_KINDS, Violation
from opfd.bus.columns import Ints
from opfd.core.alarms import MAX_ACTIVE, URGENCY, Condition, Priority
from opfd.core.answer import Answer
from opfd.core.model import NetworkModel

MIN_GROUP = 3  # neighbours of one kind; two are still shown apart
# Further places go under the one flood alarm.
MAX_OF_A_KIND, MAX_LISTED = 5, MAX_ACTIVE - 1
MAX_RELATED = 50
FLOOD = "alarm_flood"

# Power that is not balanced is its island's, at whichever bus it shows.
UNBALANCED = {
    "load_unserved": "{value:.2f} {unit} of load is not served at {label}",
    "generation_surplus": "{value:.2f} MW of generation has nowhere to go at {label}",
}

# The excess, in per unit or radians, from which a violation is of medium and of high priority.
# An overload's is a share of its rating. A unit's own limiter guards its reactive output.
_PRIORITY_FROM = {
    "pu": (0.01, 0.03),
    "MVA": (0.02, 0.10),
    "MVAr": (0.10, inf),
    "deg": (radians(1), radians(5)),
}


def alarm_id(violation: Violation) -> str:
    return f"{violation.kind}:{violation.element}:{violation.element_id}"


class Grouper:
    def __init__(self, model: NetworkModel) -> None:
        self._model = model
        self._states: object = None
        self._islands: Ints = np.empty(0, np.int64)
        self._neighbourhoods: dict[str, tuple[list[tuple[int, ...]], list[int]]] = {}

    def conditions(self, answer: Answer, known: Collection[str]) -> list[Condition]:
        """A violation that is `known` keeps its own alarm, so that ids do not wander."""
        deadband = self._model.config.alarms.deadband_pu
        by_kind = defaultdict(list)
        for violation in sorted(answer.result.violations, key=self._excess, reverse=True):
            if (
                violation.kind in UNBALANCED
                or self._excess(violation) > deadband
                or alarm_id(violation) in known
            ):
                by_kind[violation.kind].append(violation)
        groups = [group for kind in by_kind for group in self._groups(answer, kind, by_kind[kind], known)]
        groups.sort(key=lambda group: (alarm_id(group[0]) not in known, URGENCY[self._priority(group[0])]))
        conditions: list[Condition] = []
        overflow: list[Violation] = []
        listed: Counter[str] = Counter()
        for group in groups:
            if len(conditions) < MAX_LISTED and listed[kind := group[0].kind] < MAX_OF_A_KIND:
                conditions.append(self._condition(group))
                listed[kind] += 1
            else:
                overflow += group
        return [*conditions, self._flood(overflow)] if overflow else conditions

    def _flood(self, overflow: list[Violation]) -> Condition:
        overflow.sort(key=lambda violation: URGENCY[self._priority(violation)])
        text = f"Violations that the list has no room for: {len(overflow)}"
        if lost_mw := sum(
            each.value for each in overflow if (each.kind, each.unit) == ("load_unserved", "MW")
        ):
            text += f", with {lost_mw:.2f} MW of load not served"
        related, priority = tuple(overflow[:MAX_RELATED]), self._priority(overflow[0])
        return Condition(FLOOD, FLOOD, priority, text, None, related, len(overflow))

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
            leader, *others = [member for member in members if alarm_id(member) in known] or members[:1]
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
            if (states := answer.grid.values["branch_in_service"]) is not self._states:
                self._states, self._islands = states, self._components(states != 0)
            return self._islands[[buses[0] for buses in rows]].tolist()
        # The places in trouble seldom change from one tick to the next.
        if self._neighbourhoods.get(kind, ([], []))[0] != sorted(rows):
            touched = np.zeros(len(model.network.buses), bool)
            touched[[bus for buses in rows for bus in buses]] = True
            labels = self._components(np.logical_and(*touched[model.ends["branch"]]))
            self._neighbourhoods[kind] = sorted(rows), labels.tolist()
        return [self._neighbourhoods[kind][1][buses[0]] for buses in rows]

    def _components(self, joins: np.ndarray) -> Ints:
        count, ends = len(self._model.network.buses), self._model.ends["branch"][:, joins]
        graph = coo_array((np.ones(len(ends[0])), tuple(ends)), shape=(count, count))
        return connected_components(graph, directed=False)[1]

    def _condition(self, group: list[Violation]) -> Condition:
        leader, *related = group
        label = self._model.label(leader.element, leader.element_id)
        if leader.kind in UNBALANCED and related:
            value = sum(each.value for each in group if each.unit == leader.unit)
            penalty = sum(each.penalty for each in group)
            label += f" and {len(related)} more in its island"
            leader, related = replace(leader, value=value, penalty=penalty), group
        text = _text(leader, label)
        if related and leader.kind not in UNBALANCED:
            text += f"; {len(related)} more nearby"
        priority = min(map(self._priority, group[:2]), key=URGENCY.__getitem__)
        return Condition(
            alarm_id(leader), leader.kind, priority, text, leader, tuple(related[:MAX_RELATED]), len(related)
        )

    def _excess(self, violation: Violation) -> float:
        excess = abs(violation.value - violation.limit)
        if (kind := LIMIT_KINDS.get(violation.kind)) is None:
            return excess / self._model.network.base_mva
        return excess / (
            violation.limit if kind.limit_word == "rating" else kind.scale(self._model.network.base_mva)
        )

    def _priority(self, violation: Violation) -> Priority:
        medium, high = _PRIORITY_FROM.get(violation.unit, (0.0, 0.0))
        excess = self._excess(violation)
        return "high" if excess >= high else "medium" if excess >= medium else "low"


def _text(violation: Violation, label: str) -> str:
    value, limit, unit = violation.value, violation.limit, violation.unit
    if violation.kind in UNBALANCED:
        return UNBALANCED[violation.kind].format(value=value, unit=unit, label=label)
    kind, side = LIMIT_KINDS[violation.kind], "above" if value > limit else "below"
    amount = f"{value:.{4 if unit == 'pu' else 2}f} {unit}"
    return f"{kind.subject.capitalize()} {label} is {amount}, {side} its {kind.limit_word} of {limit:g}"
