"""Branch outages by lightsim2grid and by pypowsybl, at a network's own setpoints."""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.io import savemat

from peers.pypower import to_pypower

TOLERANCE_PU = 1e-6  # of lightsim2grid's mismatch; its default is 1e-8
MAX_ITERATIONS = 10  # its default


class LightSim:
    """Its ContingencyAnalysis with KLU and one slack, from the voltages before the outage."""

    def __init__(self, network):
        from lightsim2grid.network import init_from_matpower

        self.grid, branches = init_from_matpower(to_pypower(network)), network.branches
        self._start = network.buses.vm_pu * np.exp(1j * np.radians(network.buses.va_deg))
        is_transformer = (to_pypower(network)["branch"][:, 8] != 0) & (
            (branches.tap != 1) | (branches.shift_deg != 0)
        )
        if len(self.grid.get_trafos()) != is_transformer.sum():
            is_transformer[:] = len(self.grid.get_trafos()) > 0
        self._number = np.argsort(np.argsort(is_transformer, kind="stable"))  # lines come first

    def analyse(self, branch_ids, clock=time.perf_counter):
        """The seconds for the voltages and flows, and each outage's least voltage; NaN if it has none."""
        from lightsim2grid.algorithm import AlgorithmType
        from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP

        analysis, numbers = ContingencyAnalysisCPP(self.grid), self._number[np.subtract(branch_ids, 1)]
        analysis.change_algorithm(AlgorithmType.NRSing_KLU)
        analysis.handle_disconnected_grid = True
        analysis.add_multiple_n1(numbers.tolist())
        began = clock()
        analysis.compute(self._start, MAX_ITERATIONS, TOLERANCE_PU)
        analysis.compute_flows()
        seconds, vm = clock() - began, np.abs(analysis.get_voltages())
        least = np.where(vm > 0, vm, np.inf).min(axis=1)[numbers.argsort().argsort()]  # it sorts them
        return seconds, np.where(least < np.inf, least, np.nan)


class PowSyBl:
    """Its AC security analysis, on the case as its own MATPOWER importer reads it."""

    def __init__(self, network):
        import pypowsybl

        case, branches = to_pypower(network), network.branches
        case["branch"][:, 8] = np.where((branches.tap != 1) | (branches.shift_deg != 0), branches.tap, 0)
        case["bus"][:, 9] = 100.0  # kV: so that no line joins different voltages
        with tempfile.TemporaryDirectory() as folder:
            savemat(path := Path(folder) / "case.mat", {"mpc": case})
            self.grid = pypowsybl.network.load(path, {"matpower.import.ignore-base-voltage": "false"})
        self.ids, seen = [], {}
        for near, far, tap, shift in case["branch"][:, [0, 1, 8, 9]]:
            name = f"{'TWT' if tap or shift else 'LINE'}-{near:.0f}-{far:.0f}"
            seen[name] = seen.get(name, -2) + 1
            self.ids.append(name if seen[name] < 0 else f"{name}#{seen[name]}")

    def analyse(self, element_ids, monitored=False, clock=time.perf_counter, **parameters):
        """The seconds, and its result."""
        import pypowsybl

        analysis = pypowsybl.security.create_analysis()
        analysis.add_single_element_contingencies(list(element_ids))
        if monitored:
            analysis.add_monitored_elements(branch_ids=self.ids)
        start = pypowsybl.loadflow.VoltageInitMode.PREVIOUS_VALUES
        settings = pypowsybl.loadflow.Parameters(voltage_init_mode=start, **parameters)
        began = clock()
        result = analysis.run_ac(self.grid, settings)
        return clock() - began, result
