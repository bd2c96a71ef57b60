"""Tables of measured figures, whose cells may carry a target."""

from dataclasses import dataclass
from typing import NamedTuple


class Checked(NamedTuple):
    text: str
    met: bool

    def __str__(self):
        return self.text if self.met else f"**{self.text} (missed)**"


def at_least(value, target, form="{:.0f}"):
    return Checked(form.format(value), bool(value >= target))


def at_most(value, target, form="{:.1e}"):
    return Checked(form.format(value), bool(value <= target))


def within(value, target, form="{:+.1e}"):
    return Checked(form.format(value), bool(abs(value) <= target))


def equal(value, target):
    return Checked(str(value), value == target)


def duration(seconds):
    """Three digits, with their unit."""
    value, unit = (seconds, "s") if seconds >= 1 else (1000 * seconds, "ms")
    return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2}f} {unit}"


@dataclass(frozen=True)
class Table:
    name: str  # of its file, and of its place on the page
    header: list[str]
    rows: list[list]
    note: str = ""

    @property
    def missed(self):
        return sum(isinstance(cell, Checked) and not cell.met for row in self.rows for cell in row)

    def markdown(self):
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
        return f"{table}\n\n{self.note}".strip()


def listing(misses, most=20):
    """A note that names the misses."""
    lines = [f"- {miss}" for miss in misses[:most]]
    return "\n".join(lines + [f"- and {len(misses) - most} more"] * (len(misses) > most))
