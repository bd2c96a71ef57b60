"""What the typed clients of the daemon's topics have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, Self, TypeVar

from opfd.bus.sockets import Subscriber

Item = TypeVar("Item")


class TopicClient(ABC, Generic[Item]):
    _subscriber: Subscriber

    @abstractmethod
    def receive(self, timeout_s: float | None = None) -> Item | None:
        """None if nothing comes in time."""

    def wait_until_joined(self, timeout_s: float = 10.0) -> None:
        self._subscriber.wait_until_joined(timeout_s)

    def __iter__(self) -> Iterator[Item]:
        while (item := self.receive()) is not None:
            yield item

    def close(self) -> None:
        self._subscriber.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
