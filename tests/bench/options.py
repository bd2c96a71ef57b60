"""What the command line tells a benchmark."""

import sys
from dataclasses import dataclass

from peers.published import matpower_results, pglib_cases


@dataclass(frozen=True)
class Options:
    chosen: tuple[str, ...] = ()
    count: int | None = None  # in place of the benchmark's own number of repetitions
    pause_s: float = 0.0
    reuse_ipopt: bool = False
    most_buses: int | None = None
    beside: str | None = None  # another checkout or revision

    def cases(self, default):
        """The chosen cases or else these, each announced as its turn comes."""
        for name in self.chosen or default:
            if self._is_small_enough(name):
                progress(name)
                yield name

    def _is_small_enough(self, name):
        case = pglib_cases().get(name) or matpower_results().get(name)
        return not self.most_buses or (case is not None and case.buses <= self.most_buses)

    def flags(self):
        """The flags that give these options."""
        values = {"--cases": ",".join(self.chosen), "--count": self.count, "--pause-ms": 1000 * self.pause_s}
        values |= {"--most-buses": self.most_buses, "--beside": self.beside}
        given = [f"{flag} {value}" for flag, value in values.items() if value]
        return given + ["--reuse-ipopt"] * self.reuse_ipopt


def progress(text):
    print(f"... {text}", file=sys.stderr, flush=True)
