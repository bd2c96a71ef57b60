"""The closed loop of `opfd simulate`: a real week of load, and a plant with noise, lag and model error.

The week is `load-5min-week.csv` in the folder OPFD_RTS_GMLC: a time column, then RTS-GMLC's five-minute
load of each area from 13 to 19 July 2020, as a share of its peak in that week. The imperfect plant counts
as stable if it has a power flow at each tick, and its units move at most 1.25 times as far in the second
swing of load as in the first.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np

from bench.options import progress
from bench.tables import Table, at_most, duration, equal
from opfd.builtin import SCENARIOS
from opfd.simulation.plan import read_scenario
from opfd.simulation.summary import column
from opfd.testing import SimulatedGrid
from peers import published
from peers.ipopt import Ipopt

WEEK = published.RTS_GMLC / "load-5min-week.csv"
WEEK_CASE = "case73_ieee_rts"
IPOPT_EVERY = 24  # ticks

CASES = ("case73_ieee_rts", "case118_ieee")
MOST_GROWTH = 1.25


def run(options):
    if not WEEK.exists():
        progress(f"the week is left out: it needs {WEEK.name}; {published.NO_RTS_GMLC}")
        return [imperfect(options)]
    return [week(options), imperfect(options)]


def week(options):
    progress("the week")
    ticks, summary = simulated(WEEK_CASE, options.count, profiles=[WEEK])
    cells = {
        "Ticks": summary["ticks"],
        "Unanswered": equal(summary["unanswered"], 0),
        "Worst gap to a full solve": at_most(np.abs(column(ticks, "gap")).max(), 1e-4),
        "Worst gap to Ipopt": at_most(np.abs(gaps_to_ipopt(ticks[::IPOPT_EVERY])).max(), 1e-4),
        "Excess": f"{column(ticks, 'excess_pu').max():.1e}",
        "Saved against holding": f"{summary['savings']['held']['share']:.2%}",
        "Saved against every 15 min": f"{summary['savings']['periodic']['share']:.2%}",
        "Median tick": duration(summary["latency_ms"]["p50"] / 1000),
    }
    return Table("week", list(cells), [list(cells.values())])


def gaps_to_ipopt(ticks):
    """The loads are read here a second time, so that the harness's reader is judged too."""
    network = published.read(WEEK_CASE)
    buses, ipopt, gaps = network.buses, Ipopt(network), []
    by_area = np.loadtxt(WEEK, delimiter=",", skiprows=1, usecols=(1, 2, 3))
    for row in ticks:
        factors = by_area[row.tick - 1, buses.area - 1]
        loaded = replace(buses, p_load_mw=buses.p_load_mw * factors, q_load_mvar=buses.q_load_mvar * factors)
        optimum = ipopt.solve(replace(network, buses=loaded))
        gaps.append(row.cost / optimum.cost - 1 if optimum.solved and row.cost else np.nan)
    return gaps


def imperfect(options):
    expect = read_scenario(SCENARIOS / "imperfect.toml").expect
    rows = [
        {"Case": name, **held(expect, *simulated(name, options.count, scenario="imperfect"))}
        for name in options.cases(CASES)
    ]
    return Table("imperfect", list(rows[0]), [list(row.values()) for row in rows])


def held(expect, ticks, summary):
    """The load swings twice alike, so a loop that winds itself up moves more the second time."""
    first, second = (half.mean() for half in np.array_split(column(ticks, "moved_mw"), 2))

    def mostly(name):
        return np.quantile(np.abs(column(ticks[expect.from_tick - 1 :], name)), expect.share_of_ticks)

    return {
        "Unanswered or no power flow": equal(summary["unanswered"] + summary["collapsed_ticks"], 0),
        "Loading": at_most(mostly("loading"), expect.max_loading, "{:.2%}"),
        "Voltage out of its band": at_most(mostly("vm_excess_pu"), expect.max_vm_excess_pu),
        "Cost gap": at_most(mostly("gap"), expect.max_cost_gap),
        "Alarms": len(summary["alarms"]),
        "Movement, second swing to first": at_most(second / first, MOST_GROWTH, "{:.2f}"),
    }


def simulated(name, count=None, **inputs):
    with closing(SimulatedGrid(published.case_path(name), **inputs)) as grid:
        return grid.run(count), grid.summary()
