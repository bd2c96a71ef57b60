"""Answers commands. A reply that needs the disk or heavy encoding is sent when that is done."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

from opfd.bus import commands
from opfd.bus.columns import encode
from opfd.bus.commands import Command, decode_command
from opfd.bus.protocol import VERSION, Rejected
from opfd.core import handlers
from opfd.core.alarms import Refused
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import RECENT_ENTRIES, Instant
from opfd.core.handlers import Sender
from opfd.service import clock
from opfd.service.cluster.membership import Membership, NotActive
from opfd.service.persistence import Persistence
from opfd.service.publisher import Publisher
from opfd.service.reloader import Reloader
from opfd.service.sockets import DaemonSockets
from opfd.service.sweeps.supervisor import SweepSupervisor

MAX_AT_ONCE = 4  # commands between two ticks
MAX_OPEN = 256  # replies that are being prepared

Reply = dict[str, Any]


@dataclass
class _Request:
    route: list[bytes]
    reply: bytes | None = None


class CommandServer:
    def __init__(
        self,
        dispatcher: Dispatcher,
        sockets: DaemonSockets,
        publisher: Publisher,
        persistence: Persistence | None,
        reloader: Reloader,
        membership: Membership | None,
        sweeps: SweepSupervisor,
    ) -> None:
        self._dispatcher, self._sockets, self._publisher = dispatcher, sockets, publisher
        self._persistence, self._reloader, self._membership = persistence, reloader, membership
        self._sweeps = sweeps
        self._open: list[_Request] = []

    def serve(self) -> None:
        for _ in range(MAX_AT_ONCE):
            if (received := self._sockets.command()) is None:
                return
            route, frames, key = received
            authenticator = self._sockets.authenticator
            if (sender := authenticator.sender(key or b"") if authenticator else Sender()) is None:
                continue
            if len(self._open) >= MAX_OPEN:
                self._sockets.reply(route, _refusal("the daemon has too many commands in hand: try again"))
                continue
            self._open.append(request := _Request(route))
            self._take(frames, sender, partial(self._reply, request))

    def reload(
        self, command: Command, sender: Sender, respond: Callable[[bytes], None] = lambda reply: None
    ) -> None:
        self._reloader.begin(lambda outcome: self._conclude(command, sender, outcome, respond))

    def _take(self, frames: list[bytes], sender: Sender, respond: Callable[[bytes], None]) -> None:
        now = clock.now()
        try:
            if len(frames) != 1:
                raise Rejected("frames", "a command is one frame")
            command = decode_command(frames[0])
        except Rejected as rejection:
            self._dispatcher.events.log_sparingly(
                now, "command rejected", rejection.reason, cause=str(rejection)
            )
            respond(_refusal(str(rejection)))
            return
        try:
            handlers.require_allowed(self._dispatcher, command, sender, now)
            if command.changes and self._membership is not None:
                self._membership.require_active(now)
            if isinstance(command, commands.Handover):
                self._hand_over(command, sender, now, respond)
            elif isinstance(command, commands.Reload):
                self.reload(command, sender, respond)
            elif command.changes:
                self._conclude(command, sender, handlers.execute(self._dispatcher, command, now), respond)
            else:
                self._read(command, now, respond)
        except Refused as refusal:
            if command.changes:
                self._conclude(command, sender, refusal, respond)
            else:
                respond(_refusal(str(refusal)))

    def _conclude(
        self, command: Command, sender: Sender, outcome: Reply | Exception, respond: Callable[[bytes], None]
    ) -> None:
        self._publisher.revoke()  # before the disk and the reply
        now = clock.now()
        if isinstance(outcome, Exception):
            handlers.journal(self._dispatcher, command, sender, now, str(outcome))
            respond(_refusal(str(outcome), **(outcome.fields if isinstance(outcome, NotActive) else {})))
            return
        handlers.journal(self._dispatcher, command, sender, now)

        def stored(event: str, then: Callable[[], None], failure: str | None) -> None:
            if failure:
                error = f"the command is in force, but would not survive a {event}. {failure}"
                respond(_refusal(error, applied=True))
            else:
                then()

        def save() -> None:
            if self._persistence is None:
                respond(_success(outcome))
            else:
                succeed = partial(respond, _success(outcome))
                self._persistence.save(clock.now(), partial(stored, "restart", succeed))

        if self._membership is None or isinstance(command, commands.Reload):  # each has its own files
            save()
        else:
            self._membership.share(now, partial(stored, "takeover", save))

    def _hand_over(
        self, command: commands.Handover, sender: Sender, now: Instant, respond: Callable[[bytes], None]
    ) -> None:
        if self._membership is None:
            raise Refused("this daemon is in no cluster")
        lease, member = self._membership.successor(command.to)

        def done(failure: str | None) -> None:
            error = f"this daemon has left the loop, and the cluster will elect anew. {failure}"
            respond(_refusal(error) if failure else _success({"active": member.command}))

        handlers.journal(self._dispatcher, command, sender, now)
        self._membership.hand_over(lease, member, now, done)
        self._publisher.revoke()

    def _read(self, command: Command, now: Instant, respond: Callable[[bytes], None]) -> None:
        dispatcher = self._dispatcher
        envelope = partial(dispatcher.envelope, now=now, is_sent=False)

        def when_done(done: Future[Any], wrap: Callable[[Any], bytes] = bytes) -> None:
            respond(_refusal(str(done.exception())) if done.exception() else wrap(done.result()))

        if isinstance(command, commands.GetNetwork):
            respond(_success({"network": dispatcher.model.description}))
        elif isinstance(command, commands.GetOutage):
            self._sweeps.ask(
                command.outage,
                lambda it: respond(
                    _refusal(str(it)) if isinstance(it, Refused) else _success({"outage": it})
                ),
            )
        elif isinstance(command, commands.Journal):
            if self._persistence is None or command.limit <= RECENT_ENTRIES:
                entries = [entry for entry in dispatcher.events.recent if entry.id > command.after]
                respond(_success({"journal": entries[-command.limit :]}))
            else:
                done = partial(when_done, wrap=lambda entries: _success({"journal": entries}))
                self._persistence.journal(command.limit, command.after, done)
        elif isinstance(command, commands.Status):
            respond(_success({"status": envelope("status") | dispatcher.status(now)}))
        elif isinstance(command, commands.Alarms):
            respond(_success({"alarms": envelope("alarms") | dispatcher.alarms.lists()}))
        else:
            answer, head = dispatcher.answer, envelope("state")
            security = dispatcher.security.message(now)
            snapshot = {
                "security": security and envelope("security") | security,
                "setpoints": self._publisher.setpoints,
                "alarms": envelope("alarms") | dispatcher.alarms.lists(),
                "status": envelope("status") | dispatcher.status(now),
            }
            estimate_head = envelope("estimate")

            def reply() -> bytes:
                estimate = answer and answer.estimate
                heavy = {
                    "state": answer and head | answer.state,
                    "estimate": estimate and estimate_head | estimate,
                }
                return _success(snapshot | heavy)

            self._publisher.encoder.do(reply, when_done)

    def _reply(self, request: _Request, reply: bytes) -> None:
        """Each peer gets its replies in the order of its commands."""
        request.reply, peer = reply, request.route[0]
        for waiting in [each for each in self._open if each.route[0] == peer]:
            if waiting.reply is None:
                break
            self._sockets.reply(waiting.route, waiting.reply)
            self._open = [each for each in self._open if each is not waiting]


def _success(fields: Reply) -> bytes:
    return encode({"v": VERSION, "ok": True, **fields})


def _refusal(error: str, **fields: Any) -> bytes:
    return encode({"v": VERSION, "ok": False, "error": error, **fields})
