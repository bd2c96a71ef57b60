"""Each kind of limit, stated once. Whatever treats limits loops over `SOFT_LIMITS` or `LIMIT_KINDS`.

Values are in per unit or radians. A quantity of branch ends lists the from ends, then the to ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from opfcore.arrays import Complexes, Floats, Ints
from opfcore.model.network import Network
from opfcore.model.settings import Price, Settings

Element = Literal["bus", "gen", "branch", "dc_line", "interface"]
Range = tuple[Floats, Floats]  # the lower and the upper limits; infinite where there is none
# A derivative g by a complex z means d(value) = Re(conj(g) dz), entry by entry. z may be each bus's
# "voltage" as dV/V + j dtheta, that change "across" each branch or at each "end", "reactive" output, or the
# power "entering"; or the real power across an "interface".
Variable = Literal["voltage", "across", "end", "reactive", "entering", "interface"]
Derivative = dict[Variable, Complexes | Floats | complex]

DEGREES = 180 / np.pi
LIMIT_TOLERANCE = 1e-4  # per unit or radians: a limit exceeded by less still holds
# For a limit on power, no more than this share of it; but no less than the mismatch of a power flow.
RELATIVE_TOLERANCE, LEAST_TOLERANCE = 5e-3, 1e-6

_NONE = np.empty(0)


class FlowValues(NamedTuple):
    """What a limited quantity may depend on."""

    vm: Floats
    va: Floats
    q: Floats
    entering: Complexes  # the power into each branch end
    from_bus: Ints
    to_bus: Ints
    on_current: bool = False  # the ratings are
    interface_signs: csr_array | None = None  # as in `Topology`

    @property
    def rated_vm(self) -> Floats | float:
        """What the power at each branch end is divided by, to be compared with its rating."""
        if not self.on_current:
            return 1.0
        vm = self.vm.take(np.concatenate([self.from_bus, self.to_bus]))
        return np.where(vm > 0, vm, 1.0)


@dataclass(frozen=True, eq=False)
class LimitKind:
    """The words and the unit of a limited quantity."""

    name: str
    element: Element
    unit: str
    subject: str  # comes before an element's name in a sentence
    limit_word: str = "limit"
    _sided: bool = True

    @property
    def sides(self) -> tuple[str, str]:
        """What a result calls the lower and the upper limit."""
        return (f"{self.name}_low", f"{self.name}_high") if self._sided else (self.name, self.name)

    def ids(self, network: Network) -> Ints:
        if self.element == "bus":
            return network.buses.id
        table = {"gen": "gens", "branch": "branches", "dc_line": "dc_lines", "interface": "interfaces"}
        return np.arange(1, len(getattr(network, table[self.element]) or ()) + 1)

    @property
    def relative_tolerance(self) -> float:
        return np.inf if self.unit in ("pu", "deg") else RELATIVE_TOLERANCE

    def tolerance(self, low: Floats, high: Floats) -> Floats:
        """The excess that still counts as none, for these limits in per unit."""
        size = np.where(low == -np.inf, high, np.maximum(-low, high))
        share = self.relative_tolerance * np.where(size > 0, size, np.inf)
        return share.clip(LEAST_TOLERANCE, LIMIT_TOLERANCE)

    def scale(self, base_mva: float) -> float:
        """How many of `unit` make one per unit or radian."""
        return 1.0 if self.unit == "pu" else DEGREES if self.unit == "deg" else float(base_mva)

    def __reduce__(self) -> str:
        return self.name.upper()  # kinds are keys by identity, also in a result that was pickled


@dataclass(frozen=True, eq=False, kw_only=True)
class SoftLimit(LimitKind):
    """A limit on a dependent quantity (18), which gives way at a price."""

    quantity: str  # its name in `Sensitivity`
    ends: int = 1  # values for each element, each of which has the limit
    cap: float  # in multiples of the price of power: a limit whose multiplier would be higher cannot hold
    price: Price  # by default, in $/h for each `unit` of excess
    is_relative: bool = False  # the steps of its price are by share of the upper limit
    bounds: Callable[[Network, Settings], Range]  # in `unit`
    value: Callable[[FlowValues], Floats]
    derivative: Callable[[FlowValues], Derivative]

    def per_unit_bounds(self, network: Network, settings: Settings) -> Range:
        (low, high), scale = self.bounds(network, settings), self.scale(network.base_mva)
        return low / scale, high / scale

    def fixed_factor(self, settings: Settings) -> float | None:
        """The s of the penalty s * excess^2 (20), if the user has fixed it."""
        return getattr(settings.penalty, self.name, None) if settings.penalty.mode == "fixed" else None


def _reactive_bounds(network: Network, _: Settings) -> Range:
    gens = network.gens
    if gens.q_per_p is None:
        return gens.q_min_mvar, gens.q_max_mvar
    limited = np.isnan(gens.q_per_p)  # a dispatchable load's limits only state its power factor
    return np.where(limited, gens.q_min_mvar, -np.inf), np.where(limited, gens.q_max_mvar, np.inf)


def _angle_bounds(network: Network, settings: Settings) -> Range:
    low, high = network.branches.angle_min_deg, network.branches.angle_max_deg
    if settings.ties:
        low, high = low.astype(float), high.astype(float)
    for tie in settings.ties:
        low[int(tie.branch) - 1] = max(low[int(tie.branch) - 1], tie.angle_deg - tie.tolerance_deg)
        high[int(tie.branch) - 1] = min(high[int(tie.branch) - 1], tie.angle_deg + tie.tolerance_deg)
    return low, high


def _loading(flow: FlowValues) -> Floats:
    return np.abs(flow.entering) / flow.rated_vm if flow.on_current else np.abs(flow.entering)


def _loading_derivative(flow: FlowValues) -> Derivative:
    by_power: Derivative = {"entering": np.sign(flow.entering) / flow.rated_vm}
    return by_power | {"end": -_loading(flow)} if flow.on_current else by_power


def _interface_bounds(network: Network, _: Settings) -> Range:
    if not network.interfaces:
        return _NONE, _NONE
    low, high = np.array([[each.min_mw, each.max_mw] for each in network.interfaces], dtype=float).T.copy()
    return low, high


def _interface_flows(flow: FlowValues) -> Floats:
    signs = flow.interface_signs
    return _NONE if signs is None else signs @ flow.entering.real[: signs.shape[1]]


# One per unit of voltage, or one radian, is a far larger excess than one of power, so its cap is higher.
VOLTAGE = SoftLimit(
    "voltage", "bus", "pu", "voltage at", quantity="voltage", cap=1e6,
    price=((0, 2e5), (0.05, 1e8)),
    bounds=lambda network, _: (network.buses.vm_min_pu, network.buses.vm_max_pu),
    value=lambda flow: flow.vm,
    derivative=lambda flow: {"voltage": flow.vm},
)  # fmt: skip
REACTIVE = SoftLimit(
    "reactive", "gen", "MVAr", "reactive output of", quantity="reactive", cap=1e5,
    price=1e3,  # paid only where no power flow keeps the limit; less than an overload, so it causes none
    bounds=_reactive_bounds,
    value=lambda flow: flow.q,
    derivative=lambda flow: {"reactive": 1.0},
)  # fmt: skip
OVERLOAD = SoftLimit(
    "overload", "branch", "MVA", "flow on", "rating", _sided=False, quantity="loading", ends=2, cap=1e5,
    price=((0, 2e3), (0.2, 1e5)), is_relative=True,
    bounds=lambda network, _: (np.full(len(network.branches), -np.inf), network.branches.rate_mva),
    value=_loading,
    derivative=_loading_derivative,
)  # fmt: skip
ANGLE = SoftLimit(
    "angle", "branch", "deg", "angle across", _sided=False, quantity="angle", cap=1e6,
    price=1e6,  # more than shedding the load that one degree carries
    bounds=_angle_bounds,
    value=lambda flow: flow.va.take(flow.from_bus) - flow.va.take(flow.to_bus),
    derivative=lambda flow: {"across": 1j},
)  # fmt: skip
INTERFACE = SoftLimit(
    "interface", "interface", "MW", "flow across", quantity="interface", cap=1e5,
    price=2e3,  # as an overload
    bounds=_interface_bounds,
    value=_interface_flows,
    derivative=lambda flow: {} if flow.interface_signs is None else {"interface": 1.0},
)  # fmt: skip
SOFT_LIMITS = (VOLTAGE, REACTIVE, OVERLOAD, ANGLE, INTERFACE)

# Bounds on controls (15), which never give way.
POWER = LimitKind("power", "gen", "MW", "output of")
TRANSFER = LimitKind("transfer", "dc_line", "MW", "transfer on")
TAP = LimitKind("tap", "branch", "pu", "tap of")
SHIFT = LimitKind("shift", "branch", "deg", "phase shift of")
SHUNT = LimitKind("shunt", "bus", "MVAr", "shunt at")
DEVICE_LIMITS = (TAP, SHIFT, SHUNT)  # in the order of `DeviceKind`
LIMIT_KINDS = {name: kind for kind in (*SOFT_LIMITS, POWER, TRANSFER, *DEVICE_LIMITS) for name in kind.sides}
