"""Branches of no impedance, or next to none, whose ratings bind or give way."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from peers import published
from peers.ipopt import Ipopt
from peers.misses import find_miss


def with_ties(name, seed, x_pu):
    network = published.read(name)
    branches, tie = network.branches, np.zeros(len(network.branches), bool)
    tie[np.random.default_rng(seed).choice(np.flatnonzero(~branches.is_transformer), 3, replace=False)] = True
    impedances = {"r_pu": np.where(tie, 0, branches.r_pu), "x_pu": np.where(tie, x_pu, branches.x_pu)}
    return replace(network, branches=replace(branches, **impedances))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["case14_ieee", "case118_ieee"])
def test_ties_give_ipopts_optimum_for_a_small_reactance_or_say_what_cannot_hold(name, seed):
    optimum = Ipopt(with_ties(name, seed, 3e-5), max_iter=3000).solve()  # it fails on less
    assert optimum.solved or optimum.status == "Infeasible_Problem_Detected"
    for x_pu in (0.0, 1e-9, 1e-6):
        result = opfcore.solve(with_ties(name, seed, x_pu))
        assert result.status == ("optimal" if optimum.solved else "violated")
        assert not optimum.solved or result.cost == pytest.approx(optimum.cost, rel=1e-4)
    assert find_miss(with_ties(name, seed, 1e-6), result, None) is None  # PYPOWER needs an impedance too
