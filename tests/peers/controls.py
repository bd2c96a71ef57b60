"""Settings that make a public case's transformers into controls."""

from opfcore import Shifter, Tap
from peers.published import transformers


def free_taps(network, steps=None):
    """Every branch with a ratio, free from 0.9 to 1.1."""
    return tuple(Tap(branch=branch, min=0.9, max=1.1, steps=steps) for branch in transformers(network))


def free_shifters(network):
    """The same branches as shifters of -10 to 10 degrees."""
    return tuple(Shifter(branch=branch, min_deg=-10, max_deg=10) for branch in transformers(network))
