"""The limits on a case's size. Each reader counts its elements before it builds any."""

from opfcore.errors import CaseError

MAX_BUSES = 500_000  # six times the largest public case
MAX_ELEMENTS = 1_000_000  # of each other kind


def require_counts(source: str, **counts: int) -> None:
    """Each keyword is a kind of element, in the plural."""
    for noun, count in counts.items():
        if count > (limit := MAX_BUSES if noun == "buses" else MAX_ELEMENTS):
            raise CaseError(f"{source} has more {noun} than the limit of {limit:,}")
