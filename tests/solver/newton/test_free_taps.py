"""Free taps make flat valleys, where a unit's voltage and its tap move together, and saddles."""

import pytest

import opfcore
from opfcore import Settings
from peers import published
from peers.controls import free_taps
from peers.ipopt import Ipopt
from peers.misses import find_miss, miss_against


@pytest.mark.parametrize("name", ["case60_c__sad", "case179_goc", "case588_sdet"])
def test_parallel_and_step_up_transformers_reach_ipopts_optimum(name):
    network = published.read(name)
    settings = Settings(taps=free_taps(network))
    optimum = Ipopt(network, settings).solve()
    assert optimum.solved
    assert miss_against(optimum, network, opfcore.solve(network, settings)) is None


@pytest.mark.parametrize("name", ["case60_c", "case2000_goc"])
def test_free_taps_cost_no_more_than_the_published_optimum_with_fixed_ones(name):
    network = published.read(name)
    result = opfcore.solve(network, Settings(taps=free_taps(network)))
    assert find_miss(network, result, published.pglib_cases()[name].cost, gap=1e-5) is None
