"""One test system in three formats, each written by another program."""

import json
from dataclasses import replace

import numpy as np
import pytest

import opfcore
from casefiles import flow_voltages, phasors
from peers import published
from peers.pypower import judge_result

FOLDER = published.RTS_GMLC
pytestmark = pytest.mark.skipif(not FOLDER.exists(), reason=published.NO_RTS_GMLC)
both_forms = pytest.mark.parametrize("name", ["RTS-GMLC.RAW", "pandapower_net.json"])


@both_forms
def test_the_flow_is_that_of_the_matpower_form(name):
    network, expected = opfcore.read_case(FOLDER / name), published.matpower_results()["case_RTS_GMLC"]
    assert network.warnings == ()
    assert opfcore.power_flow(network).losses_mw == pytest.approx(expected.flow_losses_mw, rel=1e-6)
    original = published.read("case_RTS_GMLC")
    np.testing.assert_allclose(flow_voltages(network), flow_voltages(original), atol=1e-5)


def test_the_flow_is_the_one_that_pandapower_stored():
    content = json.loads(json.loads((FOLDER / "pandapower_net.json").read_text())["_object"])
    stored = np.array(json.loads(content["res_bus"]["_object"])["data"])
    voltages = flow_voltages(opfcore.read_case(FOLDER / "pandapower_net.json"))
    np.testing.assert_allclose(voltages, phasors(*stored.T[:2]), atol=1e-7)


@both_forms
def test_with_no_costs_the_losses_fall_within_the_limits(name):
    network = opfcore.read_case(FOLDER / name)
    result = opfcore.solve(network)
    assert result.status == "optimal"
    assert result.losses_mw < opfcore.power_flow(network).losses_mw * (1 + 1e-4)
    assert judge_result(network, result).excess < 1e-4


def test_the_raw_form_with_matpowers_units_has_matpowers_optimum():
    network, original = opfcore.read_case(FOLDER / "RTS-GMLC.RAW"), published.read("case_RTS_GMLC")
    buses = replace(network.buses, vm_min_pu=original.buses.vm_min_pu, vm_max_pu=original.buses.vm_max_pu)
    result = opfcore.solve(replace(network, buses=buses, gens=original.gens))
    expected = published.matpower_results()["case_RTS_GMLC"].opf_cost
    assert (result.status, result.cost) == ("optimal", pytest.approx(expected, rel=2e-4))
