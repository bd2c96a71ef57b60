"""What to alarm of an observation, beside its measured violations: bad readings, blind spots, offsets."""

from collections.abc import Iterator

from msgspec import structs

from opfcore import Violation
from opfd.core.alarms import Condition, alarm_id
from opfd.core.fields import FIELDS
from opfd.core.grouping import MAX_RELATED
from opfd.core.model import NetworkModel
from opfd.core.observing.lasting_offsets import MODEL_OFFSET
from opfd.core.observing.observation import Observation
from opfd.core.observing.scanner import Suspect

BAD, UNOBSERVABLE, FAILED = "bad_measurement", "unobservable", "estimate_failed"
MISMATCH = "model_mismatch"

MOST_OF_A_KIND = 3  # alarms; the last tells how many more there are
GROSS = 8.0  # standard deviations: an error that noise never makes is alarmed from its first scan
MOST_NAMED = 5  # buses, in a text


def is_observed(condition: Condition) -> bool:
    """Whether it comes from the readings, and not from a solve."""
    return condition.measured or condition.kind in (BAD, UNOBSERVABLE, FAILED, MISMATCH, MODEL_OFFSET)


def conditions_of(observation: Observation) -> tuple[list[Condition], list[Condition]]:
    """Those to raise at once, since one scan may be all that shows them, and the others."""
    model, estimate = observation.model, observation.scan.estimate
    urgent, others = _few(list(_bad_readings(observation))), _few(list(_offsets(observation)))
    others += _mismatch(observation)
    if reason := observation.failure:
        text = f"No state estimate, so the setpoints rest on the reported loads: {reason}"
        (urgent if estimate else others).append(Condition(FAILED, FAILED, "medium", text))
    if estimate and len(ids := estimate.unobservable.tolist()):
        named = ", ".join(model.label("bus", each) for each in ids[:MOST_NAMED])
        more = f" and {len(ids) - MOST_NAMED} more" if len(ids) > MOST_NAMED else ""
        text = f"The readings do not determine {named}{more}; last known values stand in"
        others.append(Condition(UNOBSERVABLE, UNOBSERVABLE, "low", text))
    return urgent, others


def _bad_readings(observation: Observation) -> Iterator[Condition]:
    """One for each element, the gravest first."""
    model, worst = observation.model, dict[str, Condition]()
    for (field, _), suspect in observation.scan.suspects.items():
        if suspect.is_corroborated:
            continue
        condition = _bad_reading(model, field, suspect)
        # One that was only ever bad when old may merely be out of date.
        is_shown = suspect.scans > 1 or (suspect.scans and condition.score > GROSS)
        if is_shown and (condition.id not in worst or condition.rank < worst[condition.id].rank):
            worst[condition.id] = condition
    yield from sorted(worst.values(), key=lambda condition: condition.rank)


def _bad_reading(model: NetworkModel, field: str, suspect: Suspect) -> Condition:
    bad, unit = suspect.reading, FIELDS[field].unit if field in FIELDS else "MW"
    element = "bus" if bad.element == "load" else bad.element
    label = model.label(element, bad.element_id)
    violation = Violation(BAD, element, bad.element_id, bad.value, bad.estimate, unit, 0.0)  # type: ignore[arg-type]
    if not unit:
        said, found = ("closed", "open") if bad.value else ("open", "closed")
        text = f"The state of {label} is reported as {said}, but the readings show it {found}"
        return Condition(alarm_id(violation), BAD, "high", text, violation, score=2 * GROSS)
    meters, digits = model.config.meters, 4 if unit == "pu" else 2
    sigma = meters.vm_pu if unit == "pu" else meters.power_share * abs(bad.estimate) + meters.power_mw
    text = f"The meter for {bad.quantity} of {'the load at ' * (bad.element == 'load')}{label}"
    text += f" reads {bad.value:.{digits}f} {unit}, but the estimate is {bad.estimate:.{digits}f}"
    if bad.ambiguous and not suspect.is_corroborated:
        text += "; the fault may be another meter's"
    return Condition(
        alarm_id(violation), BAD, "medium", text, violation, score=abs(bad.value - bad.estimate) / sigma
    )


def _mismatch(observation: Observation) -> list[Condition]:
    """Readings that agree with each other, but not with the model."""
    sound = [
        _bad_reading(observation.model, field, suspect)
        for (field, _), suspect in observation.scan.suspects.items()
        if suspect.is_corroborated and suspect.scans > 1
    ]
    if not sound:
        return []
    worst = max(sound, key=lambda each: each.score)
    text = f"{worst.text}. Other meters bear it out, so a parameter nearby may be wrong"
    more = f"; so it is with {len(sound) - 1} more" if len(sound) > 1 else ""
    return [Condition(MISMATCH, MISMATCH, "low", text + more)]


def _offsets(observation: Observation) -> Iterator[Condition]:
    for offset in observation.lasting_offsets:
        label = observation.model.label(offset.element, offset.element_id)
        subject, digits = ("Voltage at", 4) if offset.unit == "pu" else ("Flow on", 2)
        way = "above" if offset.value > 0 else "below"
        text = (
            f"{subject} {label} stays {abs(offset.value):.{digits}f} {offset.unit} {way} the model's: "
            "a parameter or a meter nearby may be wrong"
        )
        yield Condition(
            alarm_id(offset), offset.kind, "low", text, offset, score=abs(offset.value / offset.limit)
        )


def _few(ranked: list[Condition]) -> list[Condition]:
    shown, rest = ranked[:MOST_OF_A_KIND], ranked[MOST_OF_A_KIND:]
    if rest:
        related = tuple(each.violation for each in rest[:MAX_RELATED] if each.violation)
        text = f"{shown[-1].text}. There are {len(rest)} more"
        shown[-1] = structs.replace(shown[-1], text=text, related=related, related_count=len(rest))
    return shown
