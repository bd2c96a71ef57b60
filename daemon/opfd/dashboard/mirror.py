"""The newest of what a daemon has said, kept up to date from the bus, for a page or a terminal to show."""

import threading
import time
from math import inf
from typing import Self

from opfd.bus.keys import ClientKeys
from opfd.bus.sockets import Commander, Endpoints, Message, NoAnswer, Subscriber, decode_message

SILENCE_S = 3.5  # the daemon sends its status each second; three missed, and it counts as lost
POLL_S = 0.1  # how soon the threads notice that they have work, or should stop
ASK_TIMEOUT_S = 5.0
ASK_AGAIN_S = 2.0  # after a refusal
MOST_ENTRIES = 200  # of the journal, the newest
LARGE_TOPICS = "state", "estimate", "security"


class Mirror:
    """One thread reads the subscription, and another asks for whatever was missed.

    Of several daemons, it shows the active one, or while there is none, any that lives.

    The `LARGE_TOPICS` can be megabytes and come ten times a second, so they are decoded only when wanted.
    """

    def __init__(
        self, publish: Endpoints, command: Endpoints, keys: ClientKeys | None, *, for_page: bool
    ) -> None:
        self.network: Message | None = None
        self.journal: list[Message] | None = None  # a new list at each change; None if the daemon offers none
        self._journal_at = ("", 0)  # the run and the newest entry's id, when it was last asked for
        self.problem: str | None = None  # why the daemon's command socket is of no use
        self._for_page = for_page  # which shows the network and the journal too
        self._newest: dict[str, Message] = {}
        self._undecoded: dict[str, bytes] = {}
        self._heard_at = -inf
        self._lock = threading.Lock()
        self._behind, self._stopping = threading.Event(), threading.Event()
        self._subscriber = subscriber = Subscriber(publish, ("status", "alarms", *LARGE_TOPICS), keys)
        self.endpoint, self._shown = subscriber.endpoint, subscriber.links[0].endpoint
        self._statuses: dict[str, tuple[Message, float]] = {}  # by endpoint, with when each came
        commander = Commander(command, keys, ASK_TIMEOUT_S)
        self._listener = threading.Thread(target=self._listen, args=(subscriber,), daemon=True)
        self._asker = threading.Thread(target=self._catch_up, args=(commander,), daemon=True)

    def __enter__(self) -> Self:
        self._listener.start()
        self._asker.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        self._listener.join()

    @property
    def silent_s(self) -> float:
        """Seconds since the daemon last showed that it lives; infinite before it first has."""
        return time.monotonic() - self._heard_at

    @property
    def is_live(self) -> bool:
        return self.silent_s < SILENCE_S

    @property
    def refusal(self) -> str | None:
        return self._subscriber.refusal

    @property
    def daemons(self) -> list[Message]:
        """Each endpoint's link, its daemon's role if it lives, and whether that is the one shown."""
        roles = {endpoint: status.get("role", "active") for endpoint, status in self._living().items()}
        return [
            link._asdict() | {"role": roles.get(link.endpoint), "shown": link.endpoint == self._shown}
            for link in self._subscriber.links
        ]

    def wait_until_live(self) -> None:
        """Or until it is plain that no daemon is there."""
        deadline = time.monotonic() + SILENCE_S
        while not self.is_live and time.monotonic() < deadline:
            time.sleep(POLL_S)

    def newest(self, topic: str) -> Message | None:
        """The same object until there is a newer one. Nothing of an earlier run is given."""
        with self._lock:
            payload = self._undecoded.pop(topic, None)
        if payload is not None:
            self._keep(topic, decode_message(payload))
        with self._lock:
            message, status = self._newest.get(topic), self._newest.get("status")
        return message if message and status and message["run"] == status["run"] else None

    def solution(self) -> tuple[Message | None, Message | None]:
        """The newest state, and the newest estimate unless the daemon has stopped making them."""
        state, estimate = self.newest("state"), self.newest("estimate")
        is_current = state and estimate and state["network_version"] == estimate["network_version"]
        return state, estimate if state and is_current and state["estimated"] else None

    def _keep(self, topic: str, message: Message | None) -> None:
        """A snapshot and the stream overtake each other, so only what is newer is kept."""
        if message is None:
            return
        with self._lock:
            kept = self._newest.get(topic)
            if kept is None or kept["run"] != message["run"] or kept["seq"] < message["seq"]:
                self._newest[topic] = message

    def _living(self) -> dict[str, Message]:
        heard = self._statuses.copy().items()
        return {endpoint: status for endpoint, (status, at) in heard if time.monotonic() - at < SILENCE_S}

    def _choose(self) -> None:
        def rank(endpoint: str) -> tuple[bool, int, bool]:
            is_active = living[endpoint].get("role") != "standby"
            return is_active, is_active * living[endpoint].get("epoch", 0), endpoint == self._shown

        self._shown = max(living := self._living(), key=rank)

    def _listen(self, subscriber: Subscriber) -> None:
        following = None
        with subscriber:
            while not self._stopping.is_set():
                if (received := subscriber.receive_undecoded(POLL_S)) is None:
                    continue
                endpoint, topic, payload = received
                if status := decode_message(payload) if topic == "status" else None:
                    self._statuses[endpoint] = status, time.monotonic()
                    self._choose()
                if endpoint != self._shown:
                    continue
                if topic in LARGE_TOPICS:
                    with self._lock:
                        self._undecoded[topic] = payload
                elif topic == "alarms":
                    self._keep("alarms", decode_message(payload))
                elif status:
                    self._keep("status", status)
                    self._heard_at = time.monotonic()
                    # After a gap a state may have been missed too, and none is sent twice.
                    if following != (status["run"], status["network_version"], status["seq"]):
                        self._behind.set()
                    following = status["run"], status["network_version"], status["seq"] + 1

    def _catch_up(self, commander: Commander) -> None:
        self._behind.set()
        with commander:
            while not self._stopping.is_set():
                try:
                    if self._behind.wait(POLL_S):
                        self._behind.clear()
                        self.problem = self._ask(commander)
                    if self._for_page and not self.problem:
                        self._ask_journal(commander)
                except NoAnswer as error:
                    self.problem = str(error)
                if self.problem:
                    self._behind.set()
                    self._stopping.wait(ASK_AGAIN_S)

    def _ask(self, commander: Commander) -> str | None:
        snapshot = commander.ask("snapshot")
        if not snapshot["ok"]:
            return str(snapshot["error"])
        shown = self._living().get(self._shown)
        if len(self._subscriber.links) > 1 and shown and shown["run"] != snapshot["status"]["run"]:
            self._behind.set()  # during a takeover
            self._stopping.wait(POLL_S)
            return None
        for topic in ("status", "alarms", *LARGE_TOPICS):
            self._keep(topic, snapshot.get(topic))
        status = self.newest("status")
        is_current = self.network and status and self.network["version"] == status["network_version"]
        if self._for_page and not is_current:
            reply = commander.ask("network")
            if not reply["ok"]:
                return str(reply["error"])
            self.network = reply["network"]
        return None

    def _ask_journal(self, commander: Commander) -> None:
        status = self.newest("status")
        if status is None or "journal_id" not in status:
            return
        if (newest := (status["run"], status["journal_id"])) != self._journal_at:
            known = self.journal if self.journal and self._journal_at[0] == status["run"] else []
            reply = commander.ask("journal", after=known[-1]["id"] if known else 0, limit=MOST_ENTRIES)
            self.journal = (known + reply["journal"])[-MOST_ENTRIES:] if reply["ok"] else None
            self._journal_at = newest
