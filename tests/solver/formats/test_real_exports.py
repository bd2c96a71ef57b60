"""What other programs write, though their formats' manuals do not foresee it."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import Characteristic, SplineCharacteristic

import opfcore
from casefiles import FAULTS, flow_voltages, read, warns
from casefiles.pandapower_nets import plain, put, tap
from casefiles.raw import raw


def test_a_whole_case_may_be_marked_as_changes():
    network = opfcore.read_case(FAULTS / "ic1_whole_case.raw")
    assert warns(network, "IC is not 0")
    assert len(network.buses) == 2


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("'O''HARE'", "O'HARE"),
        ("'O'HARE 1'", "O'HARE 1"),
        ("'KINGS'' X, N'", "KINGS' X, N"),
        ("'KINGS'''", "KINGS'"),
        ("'KINGS''", "KINGS'"),
        ('"O\'HARE"', "O'HARE"),
        ("''", ""),
    ],
)
def test_a_name_may_have_an_apostrophe(tmp_path, written, name):
    network = read(tmp_path, raw().replace("'MILL'", written), "grid.raw")
    assert (network.buses.name[1], network.buses.base_kv[1]) == (name, 230)


def test_a_missing_correction_table_corrects_nothing():
    network = opfcore.read_case(FAULTS / "missing_correction_table.raw")
    assert warns(network, "transformer 1-2 '2'", "table 1 (TAB) is missing")
    assert network.branches.x_pu[1] == 0.1


def test_a_zero_that_cannot_be_is_named_by_its_field():
    (error,) = opfcore.check_case(FAULTS / "dc_zero_bridges.raw").errors
    assert error.endswith("two-terminal DC line 'DC1' has NB 0; it must be above zero")


def test_an_impedance_may_follow_a_spline():
    network = opfcore.read_case(FAULTS / "spline_trafo.json")
    assert warns(network, "trafo[0]", "characteristic's at tap_pos")
    z = np.hypot(network.branches.r_pu, network.branches.x_pu) * 40 / network.base_mva
    assert z == pytest.approx([0.12])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Characteristic, {}),
        (SplineCharacteristic, {}),
        (SplineCharacteristic, {"kind": "cubic"}),
        (SplineCharacteristic, {"interpolator_kind": "Pchip"}),
    ],
)
def test_a_characteristic_has_pandapowers_value_between_its_points(tmp_path, kind, options):
    net, fixed = plain(), plain()
    curve = kind(net, [-8, -2, 1, 6, 10], [11.0, 13.5, 14.0, 16.0, 16.5], **options)
    put(net.trafo, **tap("hv"), vk_percent_characteristic=curve.index)
    net.trafo["tap_dependent_impedance"] = True
    network = read(tmp_path, pp.to_json(net), "grid.json")
    put(fixed.trafo, **tap("hv"), vk_percent=float(curve(3)))
    expected = read(tmp_path, pp.to_json(fixed), "grid.json")
    np.testing.assert_allclose(network.branches.x_pu, expected.branches.x_pu)


def test_a_vmax_of_zero_is_no_limit():
    network = opfcore.read_case(FAULTS / "vmax_zero.m")
    assert warns(network, "buses 2, 4: Vmax is 0")
    assert abs(flow_voltages(network)[1]) == pytest.approx(1.0178, abs=5e-5)


def test_with_no_voltage_limit_at_all_the_units_keep_to_the_usual_one(tmp_path):
    net = plain()
    net.bus[["min_vm_pu", "max_vm_pu"]], net.ext_grid["controllable"] = 0.0, True
    buses = "1,'A',230,3,1,1,1,1,0,0,0\n2,'B',230,1,1,1,1,1,0,0,0\n3,'C',66,1,1,1,1,1,0,0,0"
    for network in read(tmp_path, pp.to_json(net), "grid.json"), read(tmp_path, raw(bus=buses), "grid.raw"):
        result = opfcore.solve(network)
        assert warns(network, "Vmax is 0")
        assert (result.status, result.gens.vm_pu.max()) == ("optimal", pytest.approx(1.1, abs=1e-3))
