"""Runs benchmarks by name, prints their tables, and saves them under build/bench."""

import argparse
import importlib
import os
import sys
import time
import traceback

# An idle BLAS thread spins, and would take a core from whatever is being timed.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import opfcore
from bench import page
from bench.options import Options, progress
from peers.published import matpower_paths, pglib_cases

HEADLINE = ("cold", "ticks", "lightsim", "long_line", "memory")
BENCHMARKS = (
    *HEADLINE,
    "contingencies",
    "estimator",
    "feedback",
    "pglib",
    "matpower",
    "shuffles",
    "scaling",
    "pypower_opf",
    "startup",
    "install",
    "three_bus",
    "optima",
    "methods",
    "few_cycles",
    "free_taps",
    "tuning",
    "outages",
    "secure_dispatch",
    "stress",
    "state_folder",
    "flood",
    "soak",
    "kills",
    "takeover",
    "standby",
    "sweeps",
    "harness",
    "dashboard",
    "gateways",
)
COMPARISONS = ("ticks_beside", "pglib_beside")  # with another checkout, so not part of `all`


def main():
    modules = {name: importlib.import_module(f"bench.{name}") for name in BENCHMARKS + COMPARISONS}
    parser = _parser(modules)
    arguments = parser.parse_intermixed_args()
    names = arguments.names or (() if arguments.write_page else HEADLINE)
    names = BENCHMARKS if "all" in names else names
    chosen = tuple(arguments.cases.split(",")) if arguments.cases else ()
    for name in set(names) - set(modules):
        parser.error(f"there is no benchmark {name!r}; see --help")
    for name in set(chosen) - {*pglib_cases(), *matpower_paths()}:
        parser.error(f"neither PGLib nor MATPOWER has a case {name!r}")
    if bool(arguments.beside) != bool(set(names) & set(COMPARISONS)):
        parser.error(f"--beside goes with {' and '.join(COMPARISONS)}, and they with it")
    options = Options(
        chosen,
        arguments.count,
        arguments.pause_ms / 1000,
        arguments.reuse_ipopt,
        arguments.most_buses,
        arguments.beside,
    )

    missed, broken = 0, []
    if names:
        opfcore.compile_kernels(lambda: progress("compiling the kernels"))
    for name in names:
        began = time.perf_counter()
        try:
            tables = modules[name].run(options)
        except Exception:  # the rest of a long run is still worth having
            traceback.print_exc()
            broken.append(name)
            continue
        print(f"\n# {name}\n\n{modules[name].__doc__.strip()}")
        for table in tables:
            print(f"\n## {table.name}\n\n{table.markdown()}\n", flush=True)
            page.save(table, " ".join([name, *options.flags()]))
            missed += table.missed
        progress(f"{name} took {time.perf_counter() - began:.0f} s")
    if arguments.write_page:
        progress(f"wrote {', '.join(page.fill()) or 'nothing'} into {page.PAGE}")
    if names:
        print(f"Targets missed: {missed}")
    if broken:
        print(f"Did not finish: {', '.join(broken)}")
    return 1 if missed or broken else 0


def _parser(modules):
    listing = "\n".join(f"  {name:14}{module.__doc__.splitlines()[0]}" for name, module in modules.items())
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description="Measure opfd against outside judges. The exit code is 1 if a target is missed.",
        epilog=f"benchmarks:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"benchmarks, or all (default: {' '.join(HEADLINE)})")
    add("--cases", metavar="A,B", help="PGLib or MATPOWER cases in place of the benchmark's own")
    add("--most-buses", type=_positive, metavar="N", help="leave larger cases out")
    add("--beside", metavar="FOLDER|REVISION", help="the opfd to compare this checkout with")
    add("--count", type=_positive, metavar="N", help="ticks, shuffles, outages or kills, for a shorter run")
    add("--pause-ms", type=float, default=0, metavar="MS", help="rest between the ticks of a walk")
    add("--reuse-ipopt", action="store_true", help="take Ipopt's answers and times from an earlier run")
    add("--write-page", action="store_true", help="renew the tables of docs/benchmarks.md from those saved")
    return parser


def _positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
