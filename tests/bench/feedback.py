"""Feedback around a plant that differs from its model.

The plant is PYPOWER's power flow. Each resistance and reactance is off by a normal 5%, and every voltage,
load, unit and flow is read with the default meters' noise. Each load wanders by e = 0.9 e + 0.003 normal.
At each tick the loads move, the plant is judged and read, and only then does it get new setpoints: at once,
or two ticks late. The first 20 ticks are not judged. The cost is set beside the optimum of the plant's own
network at the same loads.
"""

from typing import NamedTuple

import numpy as np

import opfcore
from bench.tables import Table, at_most, within
from driving.core import Core
from driving.plant import Plant
from metered import with_wrong_impedances
from peers import published

CASES = "case39_epri", "case118_ieee", "case300_ieee", "case500_goc", "case1354_pegase", "case2000_goc"
SETTLING, TICKS = 20, 80
OVERLOAD, VOLTAGE_PU, COST, COST_OF_39 = 0.003, 0.0005, 1e-3, 3e-3


class Figures(NamedTuple):
    overload: float  # the 95th percentile of each tick's worst
    voltage_pu: float
    cost: float  # the mean, above the plant's optimum


def run(options):
    rows, ticks = [], options.count or TICKS
    for name in options.cases(CASES):
        network = published.read(name)
        without = closed_loop(network, ticks // 4, feedback__enabled=False, estimator__enabled=False)
        cells = [name, f"{without.overload:.2%}", f"{without.voltage_pu:.4f}"]
        for lag in (0, 2):
            overload, voltage_pu, cost = closed_loop(network, ticks, lag=lag)
            cells += [at_most(overload, OVERLOAD, "{:.2%}"), at_most(voltage_pu, VOLTAGE_PU, "{:.4f}")]
            cells.append(within(cost, COST_OF_39 if len(network.buses) < 100 else COST))
        rows.append(cells)
    header = ["Case", "Overload, no feedback", "Voltage, pu", "Overload", "Voltage, pu", "Cost"]
    header += ["Overload, lag of 2", "Voltage, pu", "Cost"]
    return [Table("feedback", header, rows, "Excesses are the 95th percentile of each tick's worst.")]


def closed_loop(network, ticks, *, lag=0, seed=0, saturates=False, each_tick=None, **settings):
    rng, core = np.random.default_rng(seed), Core(network, mode="closed_loop", **settings)
    true = with_wrong_impedances(network, rng)
    plant, best = Plant(true, core.first, lag=lag, seed=seed + 1, saturates=saturates), opfcore.Tracker(true)
    noise, judged = np.zeros(len(network.buses)), []
    for tick in range(SETTLING + ticks):
        noise = 0.9 * noise + 0.003 * rng.standard_normal(len(noise))
        loads = {name: getattr(network.buses, name) * (1 + noise) for name in ("p_load_mw", "q_load_mvar")}
        plant.step(**loads)
        if tick >= SETTLING:
            best.update(**loads)
            judged.append(
                (plant.loading.max() - 1, plant.voltage_excess_pu, plant.cost / best.solve().cost - 1)
            )
        core.wait(1.0)
        plant.apply(core.tick(**plant.telemetry()))
        if each_tick:
            each_tick(tick, core, plant)
    overload, voltage_pu, cost = np.array(judged).T
    return Figures(*np.percentile([overload, voltage_pu], 95, axis=1).clip(0), cost.mean())
