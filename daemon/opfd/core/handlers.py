"""Carries out the commands that change something, and journals them with their sender."""

from typing import Any, NamedTuple

from opfcore import InputError
from opfd.bus.commands import AboutElement, Ack, Command, SetMode, Shelve, Unshelve
from opfd.bus.protocol import unix_seconds
from opfd.core.alarms import Refused
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import Entry, Instant
from opfd.core.fields import ELEMENTS


class Sender(NamedTuple):
    key: str | None = None
    name: str | None = None
    may_change: bool = True


def require_allowed(dispatcher: Dispatcher, command: Command, sender: Sender, now: Instant) -> None:
    if command.changes and not sender.may_change:
        raise Refused("this key may only read")
    if command.time is None:
        if command.changes:
            raise Refused("the command has no `time`, so it could not expire")
        return
    age_s, most = now.unix - unix_seconds(command.time), dispatcher.model.config.commands.max_age_s
    if not abs(age_s) <= most:
        way = "ahead of" if age_s < 0 else "behind"
        raise Refused(
            f"expired: its time is {abs(age_s):.1f} s {way} the daemon's clock; the limit is {most:g} s"
        )


def execute(dispatcher: Dispatcher, command: Command, now: Instant) -> dict[str, Any]:
    """The fields of the reply. Raises `Refused` with nothing changed."""
    match command:
        case Ack():
            dispatcher.alarms.acknowledge(_alarm_id(dispatcher, command.alarm))
        case Shelve():
            alarm = _alarm_id(dispatcher, command.alarm)
            return {"shelved_until": dispatcher.alarms.shelve(alarm, command.duration_s, now)}
        case Unshelve():
            dispatcher.alarms.unshelve(_alarm_id(dispatcher, command.alarm))
        case SetMode():
            dispatcher.set_mode(command.mode, now)
            return {"mode": dispatcher.mode}
        case AboutElement():
            reply = dispatcher.interventions.execute(command, dispatcher.intake.grid, now)
            dispatcher.wants_solve = True
            return reply
    return {}


def _alarm_id(dispatcher: Dispatcher, given: str) -> str:
    """In KIND:ELEMENT:ID, the element's name may stand for its id."""
    kind, element, name = [*given.split(":", 2), "", ""][:3]
    elements = [each for each in ELEMENTS.values() if each == element]
    if not elements or name.isdecimal() or given in dispatcher.alarms.alarms:
        return given
    try:
        return f"{kind}:{element}:{dispatcher.model.names.id(elements[0], name)}"
    except InputError as error:
        raise Refused(f"the alarm's id {error}") from None


def journal(
    dispatcher: Dispatcher, command: Command, sender: Sender, now: Instant, refusal: str | None = None
) -> None:
    if not sender.may_change:
        # Such a key must not be able to push real commands out of the journal.
        dispatcher.events.log_sparingly(now, "command refused", "the key may only read", key_name=sender.name)
        return
    subject, text = getattr(command, "alarm", getattr(command, "mode", "")), refusal or ""
    if not refusal:
        subject = _alarm_id(dispatcher, subject)
    if isinstance(command, AboutElement):
        given = f"{command.table}:{command.id}", text
        subject, text = given if refusal else dispatcher.interventions.journalled(command)
    if isinstance(command, Shelve) and not refusal:
        text = f"for {command.duration_s:g} s" + (f": {command.reason}" if command.reason else "")
    who = sender.key, sender.name, command.user or None, command.reason or None
    dispatcher.events.journal(Entry(now.unix, "command", command.name(), subject, text, not refusal, *who))
