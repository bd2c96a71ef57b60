"""`opfd replay`: the setpoints of a recording, computed again."""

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
) -> None:
    """Solve a recording again, and print its setpoints as JSON lines."""
    from importlib.metadata import version

    import msgspec

    from opfd.config import Config, load_config, overridden
    from opfd.service.recording import Damaged, read_records
    from opfd.service.replay import replay as replayed

    flags = {"objective": objective, "method": method, "max_cycles": max_cycles}
    other = load_config(config) if config else None
    is_as_recorded = other is None and not any(flags.values())

    def amend(recorded: Config) -> Config:
        options.load_kernels()
        return overridden(other or recorded, flags)

    count, release = 0, version("opfd")
    different: Counter[str | None] = Counter()  # by explanation, where there is one
    try:
        for solve in replayed(read_records(recording), amend):
            count += solve.is_solve
            if solve.is_solve and not solve.is_same:
                different[solve.why_different(release)] += 1
            if solve.setpoints is not None:
                print(msgspec.json.encode(solve.setpoints).decode())
    except Damaged as damage:
        options.say(f"{recording} is cut or damaged at byte {damage.offset}; the rest is left out")
    verdict = f"{different.total()} differ from" if different else "all are the same as"
    options.say(f"{count} solves replayed; {verdict} those recorded")
    if is_as_recorded:
        for explanation in filter(None, different):
            options.say(f"{explanation}")
        if None in different:
            raise typer.Exit(DIFFERENT)
