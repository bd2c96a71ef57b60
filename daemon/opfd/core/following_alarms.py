"""An alarm for each of the first few controls that do not follow, and one more for the rest."""

from opfcore import Violation
from opfd.core.alarms import AlarmList, Condition
from opfd.core.controls import ControlKind
from opfd.core.events import Instant
from opfd.core.fields import TABLES
from opfd.core.imposed import Hold
from opfd.core.model import NetworkModel

NOT_FOLLOWING = "not_following"
MOST_NAMED = 5  # half of the alarms that may be active


def update_alarms(
    alarms: AlarmList,
    model: NetworkModel,
    kinds: dict[tuple[str, str], ControlKind],
    holds: tuple[Hold, ...],
    now: Instant,
) -> None:
    by_element: dict[tuple[str, int], list[Hold]] = {}
    for hold in holds:
        if hold.cause == NOT_FOLLOWING:
            by_element.setdefault((hold.table, hold.id), []).append(hold)
    conditions = [_condition(model, kinds, each) for each in list(by_element.values())[:MOST_NAMED]]
    if (rest := len(by_element) - MOST_NAMED) > 0:
        text = f"{rest} more controls do not follow their setpoints: see `fixed` in the status"
        conditions.append(Condition(NOT_FOLLOWING, NOT_FOLLOWING, "high", text))
    present = {condition.id for condition in conditions}
    for alarm in alarms.active():
        if alarm.condition.kind == NOT_FOLLOWING and alarm.condition.id not in present:
            alarms.clear_now(alarm.condition.id, now)
    for condition in conditions:
        alarms.raise_now(condition, now)


def _condition(
    model: NetworkModel, kinds: dict[tuple[str, str], ControlKind], holds: list[Hold]
) -> Condition:
    """The holds are of one element."""
    first, sentences = holds[0], []
    element = TABLES[first.table].element
    for hold in holds:
        kind = kinds[hold.table, hold.column]
        digits, label = 4 if kind.unit == "pu" else 2, model.label(element, hold.id)
        outcome = "the others work around it" if hold.is_fixed else "check its meter, and the loads'"
        sentences.append(
            f"{kind.subject} {label} is {hold.value:.{digits}f} {kind.unit} and does not follow its "
            f"setpoint of {hold.wanted:.{digits}f}: {outcome}"
        )
    unit = kinds[first.table, first.column].unit
    violation = Violation(NOT_FOLLOWING, element, first.id, first.value, first.wanted or 0.0, unit, 0.0)  # type: ignore[arg-type]
    return Condition(
        f"{NOT_FOLLOWING}:{element}:{first.id}", NOT_FOLLOWING, "medium", ". ".join(sentences), violation
    )
