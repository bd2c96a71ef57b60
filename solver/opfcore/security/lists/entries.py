"""An outage as a file lists it, before it is known to be whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from opfcore.errors import InputError
from opfcore.security.lists.catalogue import Element


@dataclass
class ListEntry:
    """One with a mistake is left out whole, as a part of an outage would look more secure than it is."""

    name: str | None  # None for a statement that is no outage
    line: int
    elements: list[Element] = field(default_factory=list)
    mistake: str | None = None  # the first

    @contextmanager
    def reading(self, line: int) -> Iterator[None]:
        """An `InputError` is the entry's mistake. It is worded to follow "it": "names bus 7, which ..."."""
        try:
            yield
        except InputError as error:
            if self.mistake is None:
                self.line, self.mistake = line, str(error)
