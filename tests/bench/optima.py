"""Least losses, taps, shifters, other cost curves and prices, against Ipopt.

Losses are those of PYPOWER's power flow. Free taps are the branches with a ratio, from 0.9 to 1.1; shifters
are the same branches, from -10 to 10 degrees.
"""

from dataclasses import replace

import numpy as np

import opfcore
from bench.tables import Checked, Table, at_most, within
from opfcore import Settings
from peers import published
from peers.controls import free_shifters, free_taps
from peers.ipopt import Ipopt
from peers.misses import COST_GAP, EXCESS
from peers.pypower import judge_result

LOSS_CASES = ("case14", "case57", "case118")
NEWTON_GAP, STEPPED_GAP, GRADIENT_GAP, PRICE_GAP = 5e-4, 5e-3, 1e-2, 5e-3
GRADIENT_CYCLES, GRADIENT_EXCESS = 2000, 5e-3
STEPS = 33
RAISED_MW, RAISED_BUSES = (
    0.01,
    10,
)  # a price is checked by a re-solve with this much more load, at so many buses


def run(options):
    losses = [_losses_row(name) for name in options.cases(LOSS_CASES)]
    fixed = ["Ipopt, taps fixed", "`newton`", "`mixed`", "`quasi-newton`"]
    free = ["Ipopt, taps free", "`newton`, free", f"`newton`, {STEPS} steps"]
    costs = [_cost_row(name) for name in ("case118_ieee", "case30pwl", "case30Q", "case_RTS_GMLC")]
    costs.append(_cost_row("case118_ieee", shifters=True))
    prices = ["Prices against Ipopt", "Against re-solves"]
    return [
        Table("losses", ["Case", *fixed, *free], losses),
        Table("costs", ["Case", "Ipopt, $/h", "Cost gap", "Excess", *prices], costs),
    ]


def _losses_row(name):
    network = published.read(name)
    fixed, free = (
        Ipopt(network, Settings(objective="losses", taps=taps)).solve().losses_mw
        for taps in ((), free_taps(network))
    )

    def gap(least_mw, target, excess=EXCESS, **settings):
        verdict = judge_result(network, opfcore.solve(network, Settings(objective="losses", **settings)))
        cell = within(verdict.losses_mw / least_mw - 1, target, "{:+.3%}")
        return (
            cell if verdict.excess <= excess else Checked(f"{cell.text}, excess {verdict.excess:.1e}", False)
        )

    return [
        name,
        f"{fixed:.4f} MW",
        gap(fixed, NEWTON_GAP),
        gap(fixed, GRADIENT_GAP, GRADIENT_EXCESS, method="mixed", max_cycles=GRADIENT_CYCLES),
        gap(fixed, GRADIENT_GAP, GRADIENT_EXCESS, method="quasi-newton", max_cycles=GRADIENT_CYCLES),
        f"{free:.4f} MW",
        gap(free, NEWTON_GAP, taps=free_taps(network)),
        gap(free, STEPPED_GAP, taps=free_taps(network, STEPS)),
    ]


def _cost_row(name, shifters=False):
    network = published.read(name)
    settings = Settings(shifters=free_shifters(network) if shifters else ())
    optimum, result = Ipopt(network, settings).solve(), opfcore.solve(network, settings)
    verdict = judge_result(network, result)
    return [
        name + " with shifters" * shifters,
        f"{optimum.cost:,.3f}",
        within(verdict.cost / optimum.cost - 1, COST_GAP),
        at_most(verdict.excess, EXCESS),
        at_most(np.abs(result.buses.price_p / optimum.price_p - 1).max(), PRICE_GAP, "{:.3%}"),
        at_most(max(_gaps_to_re_solves(network, settings, result)), PRICE_GAP, "{:.3%}"),
    ]


def _gaps_to_re_solves(network, settings, result):
    buses = network.buses
    for row in np.linspace(0, len(buses) - 1, RAISED_BUSES).astype(int):
        raised = replace(buses, p_load_mw=buses.p_load_mw + RAISED_MW * (buses.id == buses.id[row]))
        rise = opfcore.solve(replace(network, buses=raised), settings).cost - result.cost
        yield abs(rise / RAISED_MW / result.buses.price_p[row] - 1)
