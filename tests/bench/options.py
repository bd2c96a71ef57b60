"""What the command line tells a benchmark."""

import sys
from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    chosen: tuple[str, ...] = ()
    count: int | None = None  # in place of the benchmark's own number of repetitions
    pause_s: float = 0.0
    reuse_ipopt: bool = False

    def cases(self, default):
        """The chosen cases or else these, each announced as its turn comes."""
        for name in self.chosen or default:
            progress(name)
            yield name

    def flags(self):
        """The flags that give these options."""
        values = {"--cases": ",".join(self.chosen), "--count": self.count, "--pause-ms": 1000 * self.pause_s}
        given = [f"{flag} {value}" for flag, value in values.items() if value]
        return given + ["--reuse-ipopt"] * self.reuse_ipopt


def progress(text):
    print(f"... {text}", file=sys.stderr, flush=True)
