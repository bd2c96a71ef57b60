"""A network as a reader hands it over, before it is checked, and the words for what it found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from opfcore.model.network import Network
from opfcore.model.network_checks import Finding

Origin = int | str  # a line of the file, or an element's name there; zero if unknown
# Gives the origin of each row of a table. Only an error needs them, so they are found late.
RowLines = Callable[[], Sequence[Origin]]

MAX_NAMED = 5  # elements that one warning names


@dataclass(frozen=True, eq=False)
class Draft:
    network: Network
    errors: Sequence[Finding] = ()  # those that the network itself no longer shows
    lines: Mapping[str, RowLines] = field(default_factory=dict)


def origin_of(lines: Sequence[Origin], row: int = 0) -> Origin:
    """That of the row where it is known, or else that of its table."""
    return lines[min(row, len(lines) - 1)] if lines else 0


def located(source: str, origin: Origin, text: str) -> str:
    if isinstance(origin, str):
        return f"{source}: {text}" if text.startswith(origin) else f"{source}, {origin}: {text}"
    return f"{source}, line {origin}: {text}" if origin else f"{source}: {text}"


def some(names: Sequence[object] | np.ndarray) -> str:
    """The first few of a list."""
    shown = ", ".join(map(str, names[:MAX_NAMED]))
    return shown if len(names) <= MAX_NAMED else f"{shown} and {len(names) - MAX_NAMED:,} more"


def counted(noun: str, names: Sequence[object] | np.ndarray) -> str:
    """Such as `bus 4`, or `buses 4, 7`."""
    ending = "" if len(names) == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{noun}{ending} {some(names)}"
