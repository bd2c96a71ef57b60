"""Written cases, read back by us and solved by PYPOWER."""

import numpy as np
import pandapower as pp
import pytest
from pypower import idx_brch, idx_bus, idx_gen
from pypower.runpf import runpf
from scipy.io import loadmat

import opfcore
from casefiles import (
    FAULTS,
    append,
    assert_same,
    five_bus,
    flow_voltages,
    pandapower_nets,
    phasors,
    read,
    samples,
)
from opfcore import Settings, Shifter, Shunt, SwitchPlace, Tap
from peers import published
from peers.ipopt import Ipopt
from peers.pypower import QUIET


def written(case, folder):
    """The tables as a program other than ours reads them."""
    opfcore.write_case(case, folder / "out.mat")
    return loadmat(folder / "out.mat", simplify_cells=True)["mpc"]


@pytest.mark.parametrize("suffix", [".m", ".mat"])
@pytest.mark.parametrize("name", ["case30Q", "case30pwl", "case33bw", "case_RTS_GMLC", "case89_pegase"])
def test_a_network_reads_back_exactly(tmp_path, name, suffix):
    network = published.read(name)
    opfcore.write_case(network, tmp_path / f"out{suffix}")
    assert_same(opfcore.read_case(tmp_path / f"out{suffix}"), network)


def test_columns_outside_the_model_survive(tmp_path):
    case = five_bus()
    case["bus"][:, 10], case["branch"][:, 6:8], case["gen"][:, 16:21], case["gencost"][:, 1:3] = (
        7,
        170,
        3,
        900,
    )
    tables = written(opfcore.from_pypower(case), tmp_path)
    for key in ("bus", "gen", "branch", "gencost"):
        np.testing.assert_array_equal(tables[key], case[key])


def test_a_solved_case_is_a_power_flow_in_pypower_with_its_devices(tmp_path):
    case = append(five_bus(), bus=[6, 1, 5, 1, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9])
    settings = Settings(
        taps=(Tap(branch=5, min=0.9, max=0.96),),
        shifters=(Shifter(branch=2, min_deg=-1, max_deg=1),),
        shunts=(Shunt(bus=4, min_mvar=5, max_mvar=20),),
    )
    result = opfcore.solve(opfcore.from_pypower(case), settings)
    tables = written(result, tmp_path)
    solved, converged = runpf(tables, QUIET)
    assert converged
    assert tables["bus"][5, idx_bus.BUS_TYPE] == idx_bus.NONE
    np.testing.assert_allclose(solved["bus"][:5, idx_bus.VM], result.buses.vm_pu[:5], atol=1e-6)
    np.testing.assert_allclose(solved["gen"][:, 1:3], tables["gen"][:, 1:3], atol=1e-3)
    np.testing.assert_allclose(solved["branch"][:, 13:17], tables["branch"][:, 13:17], atol=1e-3)


def test_prices_are_in_matpowers_columns(tmp_path):
    case = five_bus()
    tables = written(opfcore.solve(opfcore.from_pypower(case)), tmp_path)
    optimum = Ipopt(opfcore.from_pypower(case)).solve()
    assert [tables[key].shape[1] for key in ("bus", "gen", "branch")] == [17, 25, 21]
    np.testing.assert_allclose(tables["bus"][:, idx_bus.LAM_P], optimum.price_p, rtol=5e-3)
    assert not tables["gen"][:, idx_gen.MU_PMAX].any()
    case["branch"][0, idx_brch.RATE_A] += 0.1
    saved = optimum.cost - Ipopt(opfcore.from_pypower(case)).solve().cost
    assert tables["branch"][0, idx_brch.MU_SF] == pytest.approx(saved / 0.1, rel=0.02)


def test_a_solved_flow_reads_back_at_its_voltages(tmp_path):
    network = opfcore.from_pypower(five_bus())
    opfcore.write_case(opfcore.power_flow(network), tmp_path / "flow.m")
    buses = opfcore.read_case(tmp_path / "flow.m").buses
    np.testing.assert_allclose(phasors(buses.vm_pu, buses.va_deg), flow_voltages(network), atol=1e-12)


@pytest.mark.filterwarnings("ignore:::pandapower")
@pytest.mark.parametrize(
    "name",
    [
        *("controllable_elements", "load_of_constant_impedance", "dc_line_in_reverse", "extended_ward"),
        *("line_open_at_both_ends", "closed_coupler", "capability_curve"),
    ],
)
def test_a_pandapower_network_has_the_same_flow_once_it_is_written(tmp_path, name):
    network = read(tmp_path, pp.to_json(pandapower_nets.build(name)), "grid.json")
    opfcore.write_case(network, tmp_path / "out.m")
    again = opfcore.power_flow(opfcore.read_case(tmp_path / "out.m")).buses
    np.testing.assert_allclose(phasors(again.vm_pu, again.va_deg), flow_voltages(network), atol=1e-6)


@pytest.mark.parametrize("name", ["flexible_load.json", "unit_trips.json", "dcline_weak_end.m"])
def test_a_saved_optimum_is_the_optimum_of_its_file(tmp_path, name):
    result = opfcore.solve(opfcore.read_case(FAULTS / name))
    opfcore.write_case(result, tmp_path / "out.m")
    again = opfcore.solve(opfcore.read_case(tmp_path / "out.m"))
    assert (again.status, again.cost) == ("optimal", pytest.approx(result.cost, rel=1e-5))


def test_a_case_with_every_element_is_saved_at_its_state_and_what_is_lost_is_named(tmp_path):
    network = opfcore.read_case(samples.EVERY_FIELD_RAW)
    network.switches.place[0], network.switches.branch[0], network.switches.closed[0] = (
        SwitchPlace.TO_END,
        3,
        False,
    )
    result = opfcore.power_flow(network)
    lost = "\n".join(opfcore.write_case(result, tmp_path / "out.m"))
    for words in (
        "remote bus",
        "constant current",
        "tap ranges",
        "switched shunts",
        "branch 3: open",
        "DC lines 1, 2",
    ):
        assert words in lost
        assert words in (tmp_path / "out.m").read_text()
    again = opfcore.power_flow(opfcore.read_case(tmp_path / "out.m"))
    np.testing.assert_allclose(again.buses.vm_pu, result.buses.vm_pu, atol=1e-6)
    np.testing.assert_allclose(again.buses.va_deg, result.buses.va_deg, atol=1e-4)


def test_a_matpower_case_loses_nothing(tmp_path):
    network = opfcore.from_pypower(samples.matpower_case())
    assert opfcore.write_case(network, tmp_path / "out.m") == ()
    assert_same(opfcore.read_case(tmp_path / "out.m"), network, rtol=1e-12)


def test_names_stay_text(tmp_path):
    names = ["it's", "x'}; system('rm') %", "two\nlines", "Åre", ""]
    network = opfcore.from_pypower(five_bus() | {"bus_name": names}, name="a\nmpc.baseMVA = 1")
    opfcore.write_case(network, tmp_path / "2 odd-name.m")
    assert opfcore.read_case(tmp_path / "2 odd-name.m").buses.name == (*names[:2], "two lines", *names[3:])
    assert (
        (tmp_path / "2 odd-name.m").read_text("utf-8").startswith("function mpc = case_2_odd_name\n% a mpc")
    )


def test_a_write_that_cannot_be_done_leaves_nothing_behind(tmp_path):
    case = five_bus()
    network = opfcore.from_pypower(case)
    case["bus"][:, 2] *= 100
    (tmp_path / "folder.m").mkdir()
    for what, name, cause in (
        (network, "out.raw", "ends in .m or .mat"),
        (network, "absent/out.m", "no such file"),
        (network, "folder.m", "is a directory"),
        (opfcore.power_flow(opfcore.from_pypower(case)), "out.m", "the solve failed"),
    ):
        with pytest.raises(opfcore.InputError, match=cause):
            opfcore.write_case(what, tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["folder.m"]
