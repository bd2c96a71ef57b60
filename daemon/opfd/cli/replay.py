"""`opfd replay`: the setpoints of a recording, computed again."""

import os
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from opfd.cli import options

DIFFERENT = 1


def replay(
    recording: Annotated[
        Path, typer.Argument(metavar="FILE", help="Made by `opfd run --record`.", show_default=False)
    ],
    config: Annotated[
        Path | None, typer.Option("--config", metavar="FILE", help="Use this in place of the recorded one.")
    ] = None,
    objective: options.Objective = None,
    method: options.Method = None,
    max_cycles: options.MaxCycles = None,
    sweeps: Annotated[
        bool, typer.Option("--sweeps", help="Print each sweep of the outages, in place of the setpoints.")
    ] = False,
) -> None:
    """Solve a recording again, and print its setpoints as JSON lines."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the daemon had it

    from importlib.metadata import version

    import msgspec

    from opfd.config import Config, load_config, overridden
    from opfd.service.recording import Damaged, read_records
    from opfd.service.replay import ReplayedSweep, why_different
    from opfd.service.replay import replay as replayed

    flags = {"objective": objective, "method": method, "max_cycles": max_cycles}
    other = load_config(config) if config else None
    is_as_recorded = other is None and not any(flags.values())

    def amend(recorded: Config) -> Config:
        options.load_kernels()
        return overridden(other or recorded, flags)

    counts, differing, release = Counter[str](), Counter[str](), version("opfd")
    different = set[str | None]()  # the explanations, where there is one
    try:
        for item in replayed(read_records(recording), amend):
            if isinstance(item, ReplayedSweep):
                kind, message = "sweeps", item.message if sweeps else None
            else:
                kind, message = "solves" if item.is_solve else "", None if sweeps else item.setpoints
            counts[kind] += 1
            if kind and not item.is_same:
                differing[kind] += 1
                different.add(why_different(item.start, release))
            if message is not None:
                print(msgspec.json.encode(message).decode())
    except Damaged as damage:
        options.say(f"{recording} is cut or damaged at byte {damage.offset}; the rest is left out")
    for kind in ("solves", "sweeps") if counts["sweeps"] or sweeps else ("solves",):
        verdict = f"{differing[kind]} differ from" if differing[kind] else "all are the same as"
        options.say(f"{counts[kind]} {kind} replayed; {verdict} those recorded")
    if is_as_recorded:
        for explanation in filter(None, different):
            options.say(f"{explanation}")
        if None in different:
            raise typer.Exit(DIFFERENT)
