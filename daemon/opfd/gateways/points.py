"""A point: an address at a station, tied to one quantity of one element."""

from math import ceil, floor, inf
from typing import NamedTuple

VALID = "valid"  # no column of telemetry: a state that says whether the element's other points can be used

_FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
_TAPS = ("tap", "tap_position", "shift_deg")
_P_RANGE = ("p_min_mw", "p_max_mw")
MEASURED = {"vm_pu", "p_mw", "q_mvar", "b_mvar", *_FLOWS, *_TAPS}
STATES = {"in_service", "closed", "manual", VALID}

# The columns of telemetry, and of setpoints, for each element.
READ = {
    "bus": ("vm_pu", "vm_min_pu", "vm_max_pu", VALID),
    "load": ("p_mw", "q_mvar", VALID),
    "gen": (
        "in_service",
        "p_mw",
        "q_mvar",
        *_P_RANGE,
        "q_min_mvar",
        "q_max_mvar",
        "cost_per_mwh",
        "manual",
        VALID,
    ),
    "branch": ("in_service", *_FLOWS, *_TAPS, "rate_mva", "rate_emergency_mva", "manual", VALID),
    "shunt": ("b_mvar", "manual", VALID),
    "switch": ("closed", VALID),
    "dc_line": ("in_service", "p_from_mw", *_P_RANGE, VALID),
}
WRITTEN = {
    "gen": ("p_mw", "q_mvar", "vm_pu"),
    "branch": (*_TAPS, "shift_position"),
    "shunt": ("b_mvar", "position"),
    "dc_line": ("p_from_mw", "q_from_mvar", "q_to_mvar", "vm_from_pu", "vm_to_pu"),
}


class PointType(NamedTuple):
    """How a value travels."""

    low: float
    high: float
    step: float = 1.0  # between the values that it can carry; 0 for a float
    is_state: bool = False
    code: str = ""  # of a Modbus value, for `struct`
    size: int = 1  # in addresses


_STATE = PointType(0, 1, is_state=True)
_MOST_FLOAT32 = 3.4e38
_NORMALIZED_STEP = 1 / 0x7FFF

# The least signed and the largest unsigned Modbus value mean "no value" in many devices.
TYPES = {
    "iec104": {
        "single": _STATE,
        "double": _STATE,
        "step": PointType(-64, 63),
        "normalized": PointType(-1 - _NORMALIZED_STEP, 1, _NORMALIZED_STEP),
        "scaled": PointType(-(2**15), 2**15 - 1),
        "float": PointType(-_MOST_FLOAT32, _MOST_FLOAT32, 0),
    },
    "modbus": {
        "bit": _STATE,
        "int16": PointType(1 - 2**15, 2**15 - 1, code="h"),
        "uint16": PointType(0, 2**16 - 2, code="H"),
        "int32": PointType(1 - 2**31, 2**31 - 1, code="i", size=2),
        "uint32": PointType(0, 2**32 - 2, code="I", size=2),
        "float32": PointType(-_MOST_FLOAT32, _MOST_FLOAT32, 0, code="f", size=2),
        "float64": PointType(-1e300, 1e300, 0, code="d", size=4),
        **{f"bit{place}": _STATE._replace(code="H") for place in range(16)},
    },
}
BIT_TABLES, REGISTER_TABLES = ("coil", "discrete"), ("input", "holding")


class MappedPoint(NamedTuple):
    """Its value is raw * scale + offset, in the quantity's unit. A state with a scale of -1 is inverted."""

    line: int
    station: int  # IEC 104's common address, or Modbus's unit identifier
    table: str  # of Modbus; else empty
    address: int
    type: str
    carried: PointType
    element: str
    id: int | str  # text for one load among those of a bus
    quantity: str
    is_written: bool = False
    scale: float = 1.0
    offset: float = 0.0
    min: float = -inf
    max: float = inf
    deadband: float = 0.0

    @property
    def label(self) -> str:
        return f"{self.element} {self.id} {self.quantity} (line {self.line} of the map)"

    def raw_bounds(self) -> tuple[float, float]:
        """The least and the largest raw value that the type can carry within `min` and `max`."""
        low, high = sorted((bound - self.offset) / self.scale for bound in (self.min, self.max))
        if step := self.carried.step:
            # The margin keeps a bound that is on a step, but for the rounding of the division.
            return ceil(low / step - 1e-6) * step, floor(high / step + 1e-6) * step
        return low, high

    def raw(self, value: float) -> float:
        """The nearest raw value within the bounds."""
        raw, step = (value - self.offset) / self.scale, self.carried.step
        low, high = self.raw_bounds()
        return min(max(round(raw / step) * step if step else raw, low), high)
