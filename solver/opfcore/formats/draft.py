"""A network as a reader hands it over, before it is checked, and the words for what it found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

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


def place(source: str, lines: Sequence[int], row: int = 0) -> str:
    """The file, with the row's line where that is known, or else with the table's."""
    return f"{source}, line {lines[min(row, len(lines) - 1)]}" if len(lines) else source


def some(names: Sequence[object] | np.ndarray) -> str:
    """The first few of a list."""
    shown = ", ".join(map(str, names[:MAX_NAMED]))
    return shown if len(names) <= MAX_NAMED else f"{shown} and {len(names) - MAX_NAMED:,} more"


def counted(noun: str, names: Sequence[object] | np.ndarray) -> str:
    """Such as `bus 4`, or `buses 4, 7`."""
    ending = "" if len(names) == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{noun}{ending} {some(names)}"
