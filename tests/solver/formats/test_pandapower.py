"""Networks that pandapower saves, against its own power flow and its own optimum."""

import json

import numpy as np
import pandapower as pp
import pandapower.control
import pandapower.networks
import pytest

import opfcore
from casefiles import assert_same, read, warns
from casefiles.pandapower_nets import (
    EAST,
    FARM,
    FEATURES,
    GRID,
    TOWN,
    WEST,
    assert_flow,
    build,
    pandapower_voltages,
    plain,
    put,
    tap,
)
from peers import published
from peers.ipopt import Ipopt

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

TIE_ERROR_PU = 2e-5  # pandapower merges the buses of a closed switch, which is a tiny reactance here


@pytest.fixture
def saved(tmp_path):
    return lambda net: read(tmp_path, pp.to_json(net), "grid.json")


@pytest.mark.parametrize("name", FEATURES)
def test_the_flow_is_pandapowers(saved, name):
    net = build(name)
    assert_flow(saved(net), net, TIE_ERROR_PU if "coupler" in name else 1e-8)


@pytest.mark.parametrize("name", ["example_multivoltage", "create_cigre_network_hv", "case300"])
def test_the_flow_of_its_own_examples_is_pandapowers(saved, name):
    net = getattr(pp.networks, name)()
    assert_flow(saved(net), net, TIE_ERROR_PU)


def test_losses_and_flows_are_in_megawatts(saved):
    result = opfcore.power_flow(saved(net := plain()))
    pandapower_voltages(net)
    assert result.losses_mw == pytest.approx(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    np.testing.assert_allclose(result.branches.p_from_mw, [*net.res_line.p_from_mw, *net.res_trafo.p_hv_mw])
    np.testing.assert_allclose(result.gens.q_mvar, [*net.res_ext_grid.q_mvar, *net.res_gen.q_mvar])


@pytest.mark.parametrize("kind", ["polynomial", "piecewise"])
def test_the_optimum_is_pandapowers(saved, kind):
    net = build("controllable_elements")
    put(net.ext_grid, min_p_mw=-99, max_p_mw=99, min_q_mvar=-99, max_q_mvar=99)
    net.trafo.at[0, "shift_degree"] = 0
    for table, index, price in (("ext_grid", 0, 40), ("sgen", 0, 10), ("sgen", 1, 70), ("load", 3, -90)):
        pp.create_poly_cost(net, index, table, price)
    if kind == "polynomial":
        pp.create_poly_cost(net, 0, "gen", 20, cp2_eur_per_mw2=0.3, cp0_eur=15)
    else:
        pp.create_pwl_cost(net, 0, "gen", [[0, 18, 25], [18, 60, 55]])
    result = opfcore.solve(saved(net))
    pp.runopp(net, numba=False)
    assert (result.status, result.cost) == ("optimal", pytest.approx(net.res_cost, rel=1e-4))
    expected = [*net.res_ext_grid.p_mw, *net.res_gen.p_mw, *net.res_sgen.p_mw, -net.res_load.p_mw[3]]
    np.testing.assert_allclose(result.gens.p_mw[:5], expected, atol=0.05)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_each_position_of_a_tap_range_is_one_of_pandapowers(saved, side):
    net = plain()
    put(net.trafo, **tap(side))
    network = saved(net)
    ranges = network.branches.tap_ranges
    assert ranges.steps.tolist() == [0, 0, 0, 0, 19]
    network.branches.tap[4] = np.linspace(ranges.min[4], ranges.max[4], 19)[2]
    put(net.trafo, tap_pos=-6)
    assert_flow(network, net)


def test_an_open_switch_is_a_branch_that_can_be_closed(saved):
    net = build("line_open_at_one_end")
    network = saved(net)
    assert (network.branches.name[-1], network.branches.in_service[-1]) == ("switch[1]", False)
    network.branches.in_service[-1], net.switch["closed"] = True, True
    assert_flow(network, net, TIE_ERROR_PU)


def test_ratings_names_and_places_are_carried_over(saved):
    net = build("parallel_transformers")
    put(net.line, max_loading_percent=50, name="North")
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [bus, -1.5]}) for bus in net.bus.index]
    network = saved(net)
    line_mva = 3**0.5 * 110 * 0.6
    np.testing.assert_allclose(network.branches.rate_mva[[0, 1, 4]], [line_mva / 2, line_mva, 40 * 2 * 0.8])
    assert (network.buses.name[0], network.branches.name[0]) == ("Süd 10", "line[0] North")
    assert network.buses.coordinates[1].tolist() == [WEST, -1.5]
    assert network.warnings == ()


def test_a_converted_case_with_unrated_transformers_keeps_its_optimum(saved):
    net = pp.networks.case89pegase()
    net.ext_grid["controllable"] = True
    network = saved(net)
    assert warns(network, "trafo[0]", "stand-in for no rating")
    result, optimum = opfcore.solve(network), Ipopt(published.read("case89pegase")).solve()
    assert (result.status, result.cost) == ("optimal", pytest.approx(optimum.cost, rel=1e-3))


def test_an_island_with_a_unit_stays_alive_where_pandapower_drops_it(saved):
    net = plain()
    net.trafo.at[0, "in_service"] = False
    pp.create_gen(net, TOWN, 9)
    network = saved(net)
    assert warns(network, f"bus {TOWN}: made the slack")
    net.gen.at[1, "slack"] = True
    assert_flow(network, net)


def test_a_load_of_constant_current_is_pandapowers(saved):
    net = plain()
    put(net.load, 1, const_i_p_percent=100, const_i_q_percent=60, const_z_q_percent=30)
    assert_flow(saved(net), net)
    pp.create_sgen(net, TOWN, 1)
    assert warns(saved(net), f"bus[{TOWN}]", "pandapower averages them")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda net: pp.control.ConstControl(net, "load", "p_mw", 0),
            "controller[0]: controllers are not run",
        ),
        (lambda net: pp.set_user_pf_options(net, distributed_slack=True), "ignored: distributed_slack"),
        (lambda net: pp.create_poly_cost(net, 0, "load", 5), "poly_cost[0]: the element is not dispatched"),
        (lambda net: net.bus.pop("max_vm_pu"), "a voltage limit is missing"),
        (FEATURES["tap_of_no_type"], "trafo[0]: the tap has no effect"),
        (FEATURES["dc_line"], f"held at their schedule: 15 MW from bus {GRID} to bus {WEST}"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_carried_over_is_warned_of(saved, change, words):
    change(net := plain())
    assert warns(saved(net), words)


def test_every_fault_is_listed_under_its_element(tmp_path):
    net = plain()
    pp.create_svc(net, WEST, 1, -10, 1.0, 140)
    pp.create_tcsc(net, WEST, EAST, 1, -10, 5, 140)
    pp.create_ssc(net, FARM, 0, 5)
    pp.create_impedance(net, WEST, EAST, 0.01, 0.06, 50, xtf_pu=0.07)
    put(net.line, 2, to_bus=99)
    put(net.load, 1, p_mw=np.nan)
    put(net.trafo, vkr_percent=15)
    put(net.gen, min_p_mw=70)
    pp.to_json(net, path := str(tmp_path / "grid.json"))
    assert {error.removeprefix(path) for error in opfcore.check_case(path).errors} == {
        ": svc[0] is in service, and cannot be represented",
        ": tcsc[0] is in service, and cannot be represented",
        ": ssc[0] is in service, and cannot be represented",
        ": impedance[0] differs by direction, which cannot be represented",
        ": line[2] names bus 99, which does not exist",
        ": load[1] has no p_mw",
        ": trafo[0] has vkr_percent above vk_percent",
        f", gen[0]: generator 2 at bus {EAST} has Pmin 70 MW above Pmax 60 MW",
    }


def test_what_cannot_be_represented_may_be_out_of_service(saved):
    pp.create_svc(net := plain(), WEST, 1, -10, 1.0, 140, in_service=False)
    assert_same(saved(net), saved(plain()))


def test_a_class_that_the_file_names_is_never_loaded(tmp_path):
    content = json.loads(pp.to_json(plain()))
    marker = tmp_path / "marker"
    content["_object"]["extra"] = {"_module": "os", "_class": "mkdir", "_object": str(marker)}
    assert len(read(tmp_path, json.dumps(content), "grid.json").buses) == 5
    assert not marker.exists()
