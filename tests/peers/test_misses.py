"""A forged result must be a miss, above all where no judge has an optimum to compare it with."""

from dataclasses import replace

import pytest

import opfcore
from peers import published, variants
from peers.misses import find_miss


@pytest.fixture(scope="module")
def shortage():
    network = variants.scaled(published.read("case14_ieee"), 3.0)
    return network, opfcore.solve(network)


def scaled(result, table, column, factor):
    elements = getattr(result, table)
    return replace(result, **{table: replace(elements, **{column: factor * getattr(elements, column)})})


def with_unserved(result, change):
    changed = [
        replace(each, value=change(each.value)) if each.kind == "load_unserved" else each
        for each in result.violations
    ]
    return replace(result, violations=tuple(changed))


def test_the_true_answer_to_a_shortage_is_no_miss(shortage):
    network, result = shortage
    assert "load_unserved" in {violation.kind for violation in result.violations}
    assert find_miss(network, result, None) is None


@pytest.mark.parametrize(
    ("forged", "cause"),
    [
        (lambda result: replace(with_unserved(result, lambda mw: 1e6), cost=-1.0), "no such load"),
        (lambda result: replace(result, cost=-1.0), "cost is given as -1"),
        (lambda result: with_unserved(result, lambda mw: 0.9 * mw), "in PYPOWER"),
        (lambda result: scaled(result, "gens", "p_mw", 2), "bounds"),
        (lambda result: scaled(result, "gens", "vm_pu", 0.3), "PYPOWER"),
        (lambda result: scaled(result, "buses", "vm_pu", 1.01), "differs"),
        (lambda result: replace(result, status="optimal"), "optimal with"),
    ],
)
def test_a_forged_answer_to_a_shortage_is_a_miss(shortage, forged, cause):
    network, result = shortage
    assert cause in find_miss(network, forged(result), None)


def test_a_violation_that_is_hidden_behind_another_is_a_miss():
    network = published.read("case85")
    result = opfcore.solve(network)
    mildest = min(result.violations, key=lambda each: abs(each.value - each.limit))
    assert "beyond what is named" in find_miss(network, replace(result, violations=(mildest,)), None)
