"""Under stress every method gives an answer that a plant can follow, with newton's help if need be."""

from itertools import pairwise

import numpy as np
import pytest

import opfcore
from equipped import edited, read
from opfcore import Penalty, Polynomial, Settings, Tracker
from peers import variants
from peers.plant import plant_state
from peers.priced import priced_optimum

METHODS = "gradient", "optimum-gradient", "partan", "diagonal", "mixed", "quasi-newton", "fixed-hessian"


def total(result):
    return result.objective + sum(violation.penalty for violation in result.violations)


@pytest.mark.parametrize("method", METHODS)
def test_where_limits_cannot_hold_the_answer_is_the_priced_one(method):
    network = variants.stressed(read("case14_ieee"), 1, 2.5)
    result = opfcore.solve(network, Settings(method=method))
    assert (result.status, result.method) == ("violated", "newton")
    assert result.warnings[-1] == f"{method} could not keep every limit, so newton was used"
    assert plant_state(network, result) == pytest.approx(result.buses.vm_pu, abs=1e-4)
    assert total(result) == pytest.approx(priced_optimum(network).total, rel=1e-3)


def test_the_method_answers_again_once_the_limits_can_hold():
    network = read("case14_ieee")
    tracker, methods = Tracker(network, Settings(method="quasi-newton")), []
    for reactive in (1, 2.5, 1):
        tracker.update(**variants.loads(variants.stressed(network, 1, reactive)))
        methods.append(tracker.solve().method)
    assert methods == ["quasi-newton", "newton", "quasi-newton"]


def test_a_fixed_penalty_on_reactive_limits_is_the_methods_own():
    settings = Settings(method="quasi-newton", penalty=Penalty(mode="fixed", reactive=1e3))
    result = opfcore.solve(variants.stressed(read("case14_ieee"), 1, 2.5), settings)
    assert (result.status, result.method) == ("violated", "quasi-newton")
    assert "reactive_high" in {violation.kind for violation in result.violations}


def test_the_priced_mode_is_newtons_alone_and_keeps_the_budget():
    tracker = Tracker(read("case14_ieee"), Settings(method="mixed", penalty=Penalty(mode="priced")))
    result = tracker.solve(max_cycles=2)
    assert (result.status, result.method, result.cycles) == ("partial", "newton", 2)
    assert result.warnings[-1] == 'mixed has no penalty mode "priced", so newton was used'


# The case's marginal units cost nothing, so a method that tracks may leave the voltages wherever they began.
PRICED_WATER = dict.fromkeys(range(25, 31), Polynomial((0, 10, 0.01)))


@pytest.mark.parametrize(
    ("method", "costs"), [("mixed", {}), ("quasi-newton", PRICED_WATER), ("fixed-hessian", PRICED_WATER)]
)
def test_a_surplus_is_not_burnt_as_load_sinks_through_minimum_generation(method, costs):
    network = edited(read("case24_ieee_rts"), "gens", cost=costs)
    floor = network.gens.p_min_mw.sum() / network.buses.p_load_mw.sum()
    tracker, results = Tracker(network, Settings(method=method)), []
    for level in floor * np.arange(1.01, 0.96, -0.005):
        tracker.update(**variants.loads(variants.scaled(network, level)))
        results.append(tracker.solve())
    assert {violation.kind for violation in results[-1].violations} == {"generation_surplus"}
    for before, after in pairwise(results):
        assert after.losses_mw == pytest.approx(before.losses_mw, rel=0.15)
        assert after.gens.vm_pu == pytest.approx(before.gens.vm_pu, abs=0.02)
