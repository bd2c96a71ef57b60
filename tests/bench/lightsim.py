"""The tracker's tick, without the bus, against one warm power flow by lightsim2grid.

lightsim2grid uses KLU. It is given the tick's loads and the tracker's setpoints outside the timing, and
starts from the last voltages. Both close the mismatch to 1e-6.
"""

from dataclasses import replace
from importlib.metadata import version

import numpy as np

import opfcore
from bench.tables import Table, at_most, duration
from bench.ticks import CASES
from bench.timing import timed, tracked
from peers import published, variants
from peers.pypower import to_pypower

RATIO = 2.5
TOLERANCE_PU = 1e-6  # the mismatch that opfd's setpoints are held to
MAX_ITERATIONS = 20


def run(options):
    rows = []
    for name in options.cases(CASES):
        network = published.read(name)
        steps = variants.walk(network, ticks=options.count or variants.WALK_TICKS)
        tracker = opfcore.Tracker(network)
        first = tracker.solve()
        ours, results = zip(*(timed(tracked, tracker, variants.loads(step)) for step in steps), strict=True)
        theirs, iterations = np.median(list(_warm_flows(network, first, steps, results)), axis=0)
        ratio = at_most(np.median(ours) / theirs, RATIO, "{:.2f}")
        rows.append([name, duration(np.median(ours)), duration(theirs), f"{iterations:g}", ratio])
    header = ["Case", "Tracker's tick", "lightsim2grid's flow", "Its iterations", "Times as long"]
    return [Table("lightsim", header, rows, f"With lightsim2grid {version('lightsim2grid')}.")]


def _warm_flows(network, first, steps, results):
    """Seconds and iterations of each tick's power flow at the tracker's setpoints, from the last voltages."""
    from lightsim2grid.network import init_from_matpower

    vm_pu = np.where(first.gens.vm_pu > 0, first.gens.vm_pu, 1.0)
    gens = replace(network.gens, p_mw=first.gens.p_mw, vm_pu=vm_pu)
    grid = init_from_matpower(to_pypower(replace(network, gens=gens)))
    loaded = [load.bus_id for load in grid.get_loads()]
    every_load = np.ones(len(loaded), bool)
    running = np.array([gen.connected for gen in grid.get_generators()])
    voltage = first.buses.vm_pu * np.exp(1j * np.radians(first.buses.va_deg))
    voltage = grid.ac_pf(voltage, MAX_ITERATIONS, TOLERANCE_PU)
    for step, result in zip(steps, results, strict=True):
        grid.update_loads_p(every_load, step.buses.p_load_mw[loaded].astype(np.float32))
        grid.update_loads_q(every_load, step.buses.q_load_mvar[loaded].astype(np.float32))
        grid.update_gens_p(running, result.gens.p_mw.astype(np.float32))
        grid.update_gens_v(running, result.gens.vm_pu.astype(np.float32))
        seconds, voltage = timed(grid.ac_pf, voltage, MAX_ITERATIONS, TOLERANCE_PU)
        if not len(voltage) or np.abs(np.abs(voltage) - result.buses.vm_pu).max() > 1e-3:
            raise RuntimeError(f"lightsim2grid and opfd disagree about the voltages of {network.name}")
        yield seconds, grid.get_algo().get_nb_iter()
