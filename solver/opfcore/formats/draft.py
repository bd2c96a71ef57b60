"""A network as a reader hands it over, before it is checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from opfcore.checks import Finding
from opfcore.network import Network

# Gives the file's line for each row of a table. Only an error needs them, so they are found late.
RowLines = Callable[[], Sequence[int]]

MAX_NAMED = 5  # elements that one warning names


@dataclass(frozen=True, eq=False)
class Draft:
    network: Network
    errors: Sequence[Finding] = ()  # those that the network itself no longer shows
    lines: Mapping[str, RowLines] = field(default_factory=dict)


def some(names: Sequence[object]) -> str:
    """The first few of a list, for a message."""
    shown = ", ".join(map(str, names[:MAX_NAMED]))
    return shown if len(names) <= MAX_NAMED else f"{shown} and {len(names) - MAX_NAMED:,} more"
