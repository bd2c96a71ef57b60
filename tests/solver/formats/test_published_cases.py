"""The public case files, against what their authors published. The benchmarks run them all."""

import pytest

import opfcore
from peers import published

RESULTS = published.matpower_results()


@pytest.mark.parametrize("name", ["case14_ieee", "case14_ieee__api", "case500_goc__sad", "case1888_rte"])
def test_a_pglib_case_is_found_by_name(name):
    network = opfcore.read_case(f"pglib:{name}")
    assert (network.name, len(network.buses)) == (f"pglib_opf_{name}", published.pglib_cases()[name].buses)


def test_a_mistyped_pglib_name_gets_the_nearest():
    with pytest.raises(opfcore.CaseError, match="nearest names are case118_ieee"):
        opfcore.read_case("pglib:case118")


def test_every_matpower_file_up_to_two_megabytes_reads():
    paths = [path for path in published.matpower_paths().values() if path.stat().st_size < 2e6]
    assert len(paths) > 60
    assert [error for path in paths for error in opfcore.check_case(path).errors] == []


@pytest.mark.parametrize("name", [name for name, row in RESULTS.items() if row.buses <= 2000])
def test_flow_and_optimum_are_matpowers(name):
    network, expected = opfcore.read_case(published.matpower_paths()[name]), RESULTS[name]
    assert len(network.buses) == expected.buses
    if expected.flow_losses_mw is not None:
        flow = opfcore.power_flow(network)
        assert flow.losses_mw == pytest.approx(expected.flow_losses_mw, rel=1e-4)
        assert flow.buses.vm_pu.min() == pytest.approx(expected.flow_lowest_vm_pu, abs=2e-6)
    result = opfcore.solve(network)
    if expected.opf_cost is None:
        assert result.status == "optimal" or (result.status == "violated" and result.violations)
    else:
        assert (result.status, result.cost) == ("optimal", pytest.approx(expected.opf_cost, rel=2e-4))
