"""Finds where a network contradicts itself."""

from opfcore.errors import CaseError
from opfcore.network import Network


def require_sound(network: Network) -> None:
    """Raise `CaseError` if no solve could make sense of the network."""
    if not len(network.buses):
        raise CaseError(f"{network.name} has no buses")
