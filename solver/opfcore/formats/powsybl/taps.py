"""A tap changer's table of steps, as a range of evenly spaced positions."""

from collections.abc import Sequence

import numpy as np

from opfcore.formats.assembly import Assembly
from opfcore.formats.powsybl.frames import Row
from opfcore.formats.rows import NO_RANGE, Branch, Range

# How far a position may be from its place in an even range, in steps: without a warning, and at all.
_ROUNDING, _MAX_UNEVENNESS = 0.01, 0.1
_SAME_IMPEDANCE = 1e-3  # as a share


def set_ratio_range(assembly: Assembly, branch: Branch, changer: Row, steps: Sequence[Row]) -> bool:
    """Returns whether the branch was turned round, to have the tapped winding at its from end.

    The ratio is 1 / rho. The steps of a tap on the other winding are even in rho instead.
    """
    now = changer.tap - changer.low_tap
    rho = np.array([step.rho for step in steps]) / steps[now].rho
    is_turned = _unevenness(rho) + _ROUNDING < _unevenness(1 / rho)
    if is_turned:
        ratio, branch.from_ratio = branch.from_ratio, 1.0
        branch.turn_round()
        branch.z, branch.y_to, branch.from_ratio = branch.z * ratio**2, branch.y_to / ratio**2, 1 / ratio
    ratios = branch.from_ratio * (rho if is_turned else 1 / rho)
    branch.from_range = _range(assembly, "ratio", ratios, changer)
    _note_impedance(assembly, steps, rho**-2 if is_turned else 1.0)
    return is_turned


def set_shift_range(assembly: Assembly, branch: Branch, changer: Row, steps: Sequence[Row]) -> None:
    branch.shift_range = _range(assembly, "angle", -np.array([step.alpha for step in steps]), changer)
    if np.ptp([step.rho for step in steps]) > _SAME_IMPEDANCE:
        assembly.note("as a control, its shifter keeps the ratio (rho) of its present position")
    _note_impedance(assembly, steps, 1.0)


def _note_impedance(assembly: Assembly, steps: Sequence[Row], referred: np.ndarray | float) -> None:
    r, x, g, b = 1 + np.array([(step.r, step.x, step.g, step.b) for step in steps]).T / 100
    if np.ptp([r * referred, x * referred, g / referred, b / referred], axis=1).max() > _SAME_IMPEDANCE:
        assembly.note("as a control, it keeps the r, x, g and b of its present position")


def _unevenness(values: np.ndarray) -> float:
    if not (step := abs(values[-1] - values[0]) / (len(values) - 1)):
        return np.inf
    return float(np.abs(values - np.linspace(values[0], values[-1], len(values))).max() / step)


def _range(assembly: Assembly, what: str, values: np.ndarray, changer: Row) -> Range:
    """All positions if they are nearly even, or else as many as are, around the present one."""
    first, last = 0, len(values) - 1
    if _unevenness(values) > _MAX_UNEVENNESS:
        first = last = changer.tap - changer.low_tap
        while wider := [
            (a, b)
            for a, b in ((first - 1, last + 1), (first - 1, last), (first, last + 1))
            if a >= 0 and b < len(values) and _unevenness(values[a : b + 1]) <= _MAX_UNEVENNESS
        ]:
            first, last = wider[0]
        assembly.note(
            f"its steps of {what} are uneven, so as a control it has only those around its position"
        )
    if first == last:
        return NO_RANGE
    if _unevenness(values[first : last + 1]) > _ROUNDING:
        assembly.note(f"its steps of {what} are taken as even, which is within {_MAX_UNEVENNESS:g} of a step")
    low, high = sorted((first, last), key=values.__getitem__)
    return Range(values[low], values[high], last - first + 1, changer.low_tap + low, changer.low_tap + high)
