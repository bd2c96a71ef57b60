"""Gives a standby's own alarms the acknowledgements and shelves of the active daemon's."""

from copy import copy

from opfd.core.alarms import URGENCY, Alarm, AlarmList
from opfd.core.events import Instant


def merge_alarms(
    own: AlarmList, shared: list[Alarm], shared_at: float, valid_at: float, now: Instant
) -> None:
    """The list was whole at `shared_at`, and its acknowledgements still stood at `valid_at` (Unix times)."""
    theirs = {alarm.condition.id: alarm for alarm in shared}
    for name, alarm in list(own.alarms.items()):
        if name in theirs:
            continue
        alarm.acknowledged, alarm.shelved_until = False, None
        if alarm.cleared_at is not None and alarm.cleared_at <= shared_at:  # so it was acknowledged there
            del own.alarms[name]
    for name, other in theirs.items():
        if (mine := own.alarms.get(name)) is None:
            # The next solve confirms or clears a limit's alarm. The other daemon's faults are not this one's.
            if other.from_solve or other.shelved_until:
                own.alarms[name] = mine = copy(other)
                if not other.from_solve:
                    mine.cleared_at = other.cleared_at or now.unix
        elif URGENCY[mine.condition.priority] >= URGENCY[other.condition.priority]:
            mine.shelved_until = other.shelved_until
            if mine.since <= valid_at and (mine.cleared_at is not None or other.cleared_at is None):
                mine.acknowledged, mine.since = other.acknowledged, min(mine.since, other.since)
                own.forget_if_over(mine)
    own.changes += 1
