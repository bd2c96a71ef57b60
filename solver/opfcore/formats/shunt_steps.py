"""A switched shunt's positions need not be evenly spaced, while a control's are."""

import math
from collections.abc import Mapping

from opfcore.formats.rows import NO_RANGE, Range

MAX_POSITIONS = 1000  # of one bank; a real one has a few
_SAME_STEP = 1e-3  # steps that differ by this share are one size, rounded


def even_run(b_mvar: Mapping[int, float], present_mvar: float) -> Range:
    """The widest run of evenly spaced positions that has the one nearest to the present value."""
    positions = sorted(b_mvar)
    nearest = min(positions, key=lambda position: abs(b_mvar[position] - present_mvar))
    runs, step = list[list[int]](), math.nan
    for position in positions:
        if position - 1 in b_mvar:
            before, step = step, b_mvar[position] - b_mvar[position - 1]
            if not (runs and runs[-1][1] == position - 1 and math.isclose(step, before, rel_tol=_SAME_STEP)):
                runs.append([position - 1, position])
            runs[-1][1] = position
    ranges = [
        Range(
            min(b_mvar[a], b_mvar[b]),
            max(b_mvar[a], b_mvar[b]),
            b - a + 1,
            *sorted((a, b), key=b_mvar.__getitem__),
        )
        for a, b in runs
        if a <= nearest <= b and b_mvar[a] != b_mvar[b]
    ]
    return max(ranges, key=lambda run: run.max - run.min, default=NO_RANGE)
