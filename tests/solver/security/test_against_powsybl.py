"""pypowsybl's security analysis finds the same flows."""

import numpy as np
import pytest

import opfcore
from equipped import read
from opfcore import Outage, Security, Settings
from peers.contingency_tools import PowSyBl
from peers.outages import at_setpoints

pytest.importorskip("pypowsybl")


@pytest.mark.parametrize("q_limits", [False, True])
def test_the_worst_loading_after_each_outage(q_limits):
    case = read("case30_as")
    network = at_setpoints(case, optimum := opfcore.solve(case))
    # pypowsybl does not solve an island that is cut off with a unit.
    outages = [Outage(str(k), (k,)) for k in range(1, 42) if k not in (13, 16)]
    settings = Settings(security=Security(q_limits=q_limits, sharing="slack", rating_factor=1.0))
    ours = opfcore.contingencies(case, settings, at=optimum, outages=outages).outages
    peer = PowSyBl(network)
    ids = [peer.ids[outage.branches[0] - 1] for outage in outages]
    precise = {"newtonRaphsonConvEpsPerEq": "1e-7"}
    options = {"use_reactive_limits": q_limits, "distributed_slack": False, "provider_parameters": precise}
    flows = peer.analyse(ids, monitored=True, **options)[1].branch_results.droplevel(1)
    rating = dict(zip(peer.ids, case.branches.rate_mva, strict=True))
    for name, loading in zip(ids, ours.worst_loading, strict=True):
        after = flows.loc[name]
        mva = np.maximum(np.hypot(after.p1, after.q1), np.hypot(after.p2, after.q2))
        assert (mva / after.index.map(rating)).max() == pytest.approx(loading, abs=2e-4)
