"""Cold solves with loads and costs shuffled at random, with Ipopt as the judge.

Where Ipopt finds an optimum, a miss is a broken limit or a cost more than 1e-4 above it. Where it finds
none, PYPOWER must confirm the state, the cost and the violations that the result names.
"""

import opfcore
from bench.reference import reference
from bench.tables import Table, listing
from bench.tally import HEADER, Tally
from peers import variants

CASES = (
    "case24_ieee_rts", "case39_epri", "case57_ieee", "case89_pegase", "case118_ieee", "case162_ieee_dtc",
    "case179_goc", "case240_pserc", "case300_ieee", "case500_goc", "case588_sdet", "case793_goc",
)  # fmt: skip
SHUFFLES = 20


def run(options):
    rows, misses = [], []
    for name in options.cases(CASES):
        peer, tally = reference(name, options.reuse_ipopt, general=True), Tally()
        for seed in range(options.count or SHUFFLES):
            network = variants.shuffled(peer.network, seed)
            optimum = peer.solve(("shuffle", seed), network)
            tally.add(f"{name}, seed {seed}", network, opfcore.solve(network), optimum)
        rows.append([name, *tally.cells()])
        misses += tally.misses
    return [Table("shuffles", ["Case", *HEADER], rows, listing(misses))]
