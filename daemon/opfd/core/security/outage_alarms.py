"""One alarm for each of the gravest outages, with the controls that would relieve it."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

from opfcore import Analyser, Outage, SecurityResult, Violation, find_relief
from opfd.core.alarms import POST_OUTAGE, Condition
from opfd.core.grouping import MAX_OF_A_KIND, MAX_RELATED, violation_text
from opfd.core.model import NetworkModel
from opfd.core.relief import relief_fields
from opfd.core.security.sweep import outage_text
from opfd.core.severity import Severity

# An estimate has noise, and `enforce` holds outages right at their limits. Either would chatter without
# this deadband: a share of a grave excess, which is 1.5% of a rating or 0.0045 pu.
DEADBAND = 0.15
UNSOLVED_SCORE = 1e9
MARGIN = 1.25  # times the excess of an outage that has an alarm, which another needs to take its place


class OutageCondition(NamedTuple):
    condition: Condition
    row: int  # in the list of outages
    worst: Violation | None  # None if it has no power flow


def outage_conditions(
    model: NetworkModel, found: SecurityResult, alarmed: Collection[str | None], *, has_deadband: bool
) -> list[OutageCondition]:
    """The gravest first. `alarmed` are names of outages."""
    severity, by_outage = Severity(model), defaultdict[str, list[Violation]](list)
    for violation in found.violations:
        by_outage[violation.outage].append(violation)
    ranked, insecure = [], found.outages.status != "secure"
    for name, row in zip(found.outages.name[insecure], found.rows[insecure].tolist(), strict=True):
        violations = sorted(by_outage[name], key=severity.score, reverse=True)
        score = severity.score(violations[0]) if violations else UNSOLVED_SCORE
        if name in alarmed or not has_deadband or score > DEADBAND:
            ranked.append((-score * (MARGIN if name in alarmed else 1), row, score, violations))
    return [
        OutageCondition(_condition(model, model.outages[row], score, own), row, own[0] if own else None)
        for _, row, score, own in sorted(ranked)[:MAX_OF_A_KIND]
    ]


def outage_relief(analyser: Analyser, row: int, violation: Violation) -> list[dict[str, Any]]:
    """By the sensitivities of the grid after the outage."""
    return [relief_fields(relief) for relief in find_relief(analyser.state(row), [violation])[0]]


def _condition(model: NetworkModel, outage: Outage, score: float, violations: list[Violation]) -> Condition:
    """Never of high priority, as nothing has happened yet."""
    name, text = f"{POST_OUTAGE}:{outage.name}", f"After the loss of {outage_text(model, outage)}: "
    if not violations:
        text += "no power flow is found, so the grid may collapse"
        return Condition(name, POST_OUTAGE, "medium", text, score=score, outage=outage.name)
    worst, *others = (
        Violation(each.kind, each.element, each.element_id, each.value, each.limit, each.unit, each.penalty)
        for each in violations
    )
    is_converter = worst.element == "gen" and worst.element_id > len(model.network.gens)
    label = "a converter" if is_converter else model.label(worst.element, worst.element_id)
    text += violation_text(worst, label, "emergency ") + (f"; {len(others)} more" if others else "")
    return Condition(
        name,
        POST_OUTAGE,
        "medium" if score >= 1 else "low",
        text,
        replace(worst, kind=POST_OUTAGE),
        (worst, *others)[:MAX_RELATED],
        len(violations),
        score,
        outage=outage.name,
    )
