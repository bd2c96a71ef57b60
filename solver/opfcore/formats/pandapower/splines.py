"""Impedances that follow the tap, which pandapower 2 saves as objects. Only their points are read."""

import json
import re
from dataclasses import replace

import numpy as np

from opfcore.formats.assembly import Assembly, ElementError
from opfcore.formats.pandapower.tables import ElementRow, Net

_COLUMN = re.compile(r"(vkr?(?:_[hml]v)?_percent)_characteristic")
_DEGREES = {"linear": 1, "slinear": 1, "quadratic": 2, "cubic": 3}


def on_splines(assembly: Assembly, net: Net, row: ElementRow) -> ElementRow:
    """The transformer with its short-circuit voltages at the present tap."""
    if not row.flag("tap_dependent_impedance"):
        return row
    assembly.note("the impedance is its characteristic's at tap_pos, and stays so if the tap moves")
    values = {
        match[1]: _value(net, row.whole(column), row.number("tap_pos"))
        for column in row.values
        if (match := _COLUMN.fullmatch(column)) and row.has(column)
    }
    return replace(row, values=row.values | values)


def _value(net: Net, index: int, position: float) -> float:
    from scipy.interpolate import PchipInterpolator, make_interp_spline

    try:
        saved = net.by_index("characteristic")[index].values["object"]
        curve = json.loads(saved["_object"]) if isinstance(saved["_object"], str) else saved["_object"]
        # An array of numpy's is wrapped, and a list is not.
        x, y = (
            np.array(points["_object"] if isinstance(points, dict) else points, dtype=float)
            for points in (curve["x_vals"], curve["y_vals"])
        )
        x, y = np.sort(x), y[np.argsort(x)]
        if saved["_class"] == "Characteristic":
            return float(np.interp(position, x, y))
        if curve.get("interpolator_kind") == "Pchip":
            return float(PchipInterpolator(x, y)(position))
        degree = _DEGREES[curve.get("kwargs", curve).get("kind", "quadratic")]
        return float(make_interp_spline(x, y, min(degree, len(x) - 1))(position))
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError):
        raise ElementError(
            f"names characteristic {index}, which is missing or is no curve of points"
        ) from None
