"""The peer: the optimal power flow in polar form, solved by Ipopt through CasADi.

The model is expanded to scalar expressions with exact sparse derivatives, and built once. Every
limit is hard. Devices with steps are continuous here, so their optimum is a lower bound.
"""

import time
from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np
from scipy.sparse import csc_matrix

from opfcore import BusKind, PiecewiseLinear, Polynomial, Settings
from peers import elements
from peers.islands import bus_rows, find_islands, is_dispatchable_load

COLD = {"tol": 1e-6, "max_iter": 500, "print_level": 0, "sb": "yes"}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "mu_strategy": "adaptive",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
QUIET = {"print_time": False, "no_nlp_grad": True, "calc_lam_p": False, "show_eval_warnings": False}


@dataclass(frozen=True, eq=False)
class Optimum:
    """Ipopt's answer, in the file's order and units. The numbers mean little unless `solved`."""

    solved: bool
    status: str
    objective: float  # $/h, or MW at the slack for losses
    cost: float
    losses_mw: float
    vm_pu: np.ndarray
    va_deg: np.ndarray
    p_mw: np.ndarray
    q_mvar: np.ndarray
    price_p: np.ndarray  # the objective's rise for each MW of load
    price_q: np.ndarray
    tap: np.ndarray  # of every branch
    shift_deg: np.ndarray
    shunt_mvar: np.ndarray  # of the switched shunts
    dc_p_mw: np.ndarray  # at the from ends
    iterations: int
    seconds: float  # in the solver's call alone
    restart: dict  # the primal and dual solution


class Ipopt:
    """One network's model, for solves under other loads, unit states, bounds and ratings.

    With `general`, branch states and polynomial coefficients are parameters too. That slows the
    model a little, so leave it off where Ipopt is timed. `further` takes the variables by name, in
    per unit, and gives more constraints as (expression, low, high).
    """

    def __init__(self, network, settings=None, *, general=False, further=None, **ipopt_options):
        self.network, self.settings, self.general = network, settings or Settings(), general
        self._options = COLD | ipopt_options
        self._for_losses = self.settings.objective == "losses" or network.gens.cost is None
        branches = network.branches
        self.gen_bus, self._near, self._far = (
            bus_rows(network, ids) for ids in (network.gens.bus, branches.from_bus, branches.to_bus)
        )
        self._closed = find_islands(network).live_branch
        self.rated = np.flatnonzero(np.isfinite(branches.rate_mva))
        low, high = self._angle_limits(network)
        self._angled = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        self._flexible = np.flatnonzero(is_dispatchable_load(network.gens))
        self._dc_count = 0 if network.dc_lines is None else len(network.dc_lines)
        self._state_model(further)

    def solve(self, network=None, *, warm=None):
        """Solve `network`, a variant of the one built: cold, or from the `warm` Optimum."""
        network = network or self.network
        islands = find_islands(network)
        if not self.general and not (
            np.array_equal(islands.live_branch, self._closed) and network.gens.cost is self.network.gens.cost
        ):
            raise ValueError("other branch states or costs need a model built with general=True")
        start, low, high = self.variable_bounds(network, islands)
        arguments = {"lbx": low, "ubx": high, "p": self.parameters(network, islands)}
        arguments["lbg"], arguments["ubg"] = self.constraint_bounds(network, islands)
        arguments = {name: casadi.DM(values) for name, values in arguments.items()}
        solver, initial = (self._warm, warm.restart) if warm else (self._cold, {"x0": casadi.DM(start)})
        began = time.perf_counter()
        answer = solver(**arguments, **initial)
        seconds = time.perf_counter() - began
        return self._optimum(answer, arguments["p"], solver.stats(), seconds, islands)

    def _state_model(self, further):
        network, settings, base = self.network, self.settings, self.network.base_mva
        buses, gens = network.buses, network.gens
        curves = [("p", gens.cost or ()), ("q", gens.q_cost or ())]
        piecewise = [
            (name, gen, curve)
            for name, column in curves
            for gen, curve in enumerate(column)
            if isinstance(curve, PiecewiseLinear)
        ]
        self._sizes = {
            **dict.fromkeys(("va", "vm"), len(buses)),
            **dict.fromkeys(("p", "q"), len(gens)),
            "tap": len(settings.taps),
            "shift": len(settings.shifters),
            "shunt": len(settings.shunts),
            "height": len(piecewise),
            **dict.fromkeys(("forward", "backward", "q_from", "q_to"), self._dc_count),
        }
        x = {name: casadi.SX.sym(name, size) for name, size in self._sizes.items()}
        p_load, q_load = (casadi.SX.sym(name, len(buses)) for name in ("p_load", "q_load"))
        running = casadi.SX.sym("running", len(gens))
        closed, p_terms = casadi.DM(self._closed * 1.0), casadi.DM(_coefficients(gens.cost, len(gens)))
        parameters = [p_load, q_load, running]
        if self.general:
            closed, p_terms = casadi.SX.sym("closed", closed.shape[0]), casadi.SX.sym("c", *p_terms.shape)
            parameters += [closed, casadi.vec(p_terms)]

        tap, shift = self._ratios(x)
        p_from, q_from, p_to, q_to = (closed * flow for flow in self._flows(x["vm"], x["va"], tap, shift))
        at, near, far = (_incidence(rows, len(buses)) for rows in (self.gen_bus, self._near, self._far))
        switched = _incidence(bus_rows(network, [shunt.bus for shunt in settings.shunts]), len(buses))
        square, susceptance = x["vm"] ** 2, casadi.DM(buses.b_shunt_mvar / base) + switched @ x["shunt"]
        p_drawn, q_drawn = elements.loads(network, p_load, q_load, x["vm"])
        if self._dc_count:
            p_dc, q_dc = elements.dc_demand(
                network, x, lambda ids: _incidence(bus_rows(network, ids), len(buses))
            )
            p_drawn, q_drawn = p_drawn + p_dc, q_drawn + q_dc
        p_balance = p_drawn + square * (buses.g_shunt_mw / base) + near @ p_from + far @ p_to - at @ x["p"]
        q_balance = q_drawn - square * susceptance + near @ q_from + far @ q_to - at @ x["q"]
        squares = p_from**2 + q_from**2, p_to**2 + q_to**2
        if settings.ratings == "current":
            squares = squares[0] / _pick(square, self._near), squares[1] / _pick(square, self._far)
        limited = [
            *(_pick(each, self.rated) for each in squares),
            _pick(x["va"], self._near[self._angled]) - _pick(x["va"], self._far[self._angled]),
        ]
        power_factors = [x["q"][gen] - gens.q_per_p[gen] * x["p"][gen] for gen in self._flexible.tolist()]

        q_terms = casadi.DM(_coefficients(gens.q_cost, len(gens)))
        cost = casadi.dot(running, _horner(p_terms, base * x["p"]) + _horner(q_terms, base * x["q"]))
        # Each piecewise-linear curve is a height, in $/h per base MVA, that lies above all its segments.
        segments = []
        for index, (name, gen, curve) in enumerate(piecewise):
            cost += base * running[gen] * x["height"][index]
            for (x0, y0), (x1, y1) in zip(curve.points, curve.points[1:], strict=False):
                line = y0 / base + (y1 - y0) / (x1 - x0) * (x[name][gen] - x0 / base)
                segments.append(line - x["height"][index])
        self._segment_count = len(segments)

        more = [
            *elements.interface_limits(network, settings, p_from),
            *elements.capability_limits(network, x, running),
            *(further(x) if further else ()),
        ]
        self._further_bounds = np.reshape([bounds for _, *bounds in more], (-1, 2)).T
        segments += [expression for expression, _, _ in more]

        self._slack_gen = buses.kind[self.gen_bus] == BusKind.SLACK
        slack_mw = base * casadi.sum1(_pick(x["p"], np.flatnonzero(self._slack_gen)))
        self.model = {
            "x": casadi.vertcat(*x.values()),
            "p": casadi.vertcat(*parameters),
            "f": slack_mw if self._for_losses else cost,
            "g": casadi.densify(casadi.vertcat(p_balance, q_balance, *limited, *power_factors, *segments)),
        }
        outputs = [cost, base * casadi.sum1(p_from + p_to), tap, shift]
        self._outputs = casadi.Function("outputs", [self.model["x"], self.model["p"]], outputs)

    def _ratios(self, x):
        branches = self.network.branches
        tap, shift = casadi.SX(branches.tap), casadi.SX(np.radians(branches.shift_deg))
        for index, control in enumerate(self.settings.taps):
            tap[control.branch - 1] = x["tap"][index]
        for index, control in enumerate(self.settings.shifters):
            shift[control.branch - 1] = x["shift"][index]
        return tap, shift

    def _flows(self, vm, va, tap, shift):
        """P and Q into the from end, then into the to end, of each branch."""
        branches = self.network.branches
        series = 1 / (branches.r_pu + 1j * branches.x_pu)
        own_from, own_to = (
            series + 0.5j * branches.b_pu + (0 if extra is None else extra)
            for extra in (branches.y_from_pu, branches.y_to_pu)
        )
        g, b = casadi.DM(series.real), casadi.DM(series.imag)
        v_from, v_to = _pick(vm, self._near) / tap, _pick(vm, self._far)
        angle = _pick(va, self._near) - _pick(va, self._far) - shift
        product = v_from * v_to
        cos, sin = product * casadi.cos(angle), product * casadi.sin(angle)
        return (
            v_from**2 * own_from.real - g * cos - b * sin,
            -(v_from**2) * own_from.imag + b * cos - g * sin,
            v_to**2 * own_to.real - g * cos + b * sin,
            -(v_to**2) * own_to.imag + b * cos + g * sin,
        )

    @cached_property
    def _cold(self):
        return casadi.nlpsol("cold", "ipopt", self.model, QUIET | {"ipopt": self._options})

    @cached_property
    def _warm(self):
        names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
        derivatives = {option: self._cold.get_function(name) for option, name in names.items()}
        return casadi.nlpsol(
            "warm", "ipopt", self.model, QUIET | derivatives | {"ipopt": self._options | _WARM}
        )

    def _angle_limits(self, network):
        low, high = network.branches.angle_min_deg.copy(), network.branches.angle_max_deg.copy()
        for tie in self.settings.ties:
            low[tie.branch - 1] = max(low[tie.branch - 1], tie.angle_deg - tie.tolerance_deg)
            high[tie.branch - 1] = min(high[tie.branch - 1], tie.angle_deg + tie.tolerance_deg)
        return np.radians(low), np.radians(high)

    def parameters(self, network, islands):
        demand = (network.buses.p_load_mw + 1j * network.buses.q_load_mvar) / network.base_mva
        values = [demand.real, demand.imag, islands.live_gen]
        if self.general:
            values += [islands.live_branch, _coefficients(network.gens.cost, len(network.gens)).T.ravel()]
        return np.concatenate(values)

    def variable_bounds(self, network, islands):
        """Rows: the cold start, which is the case's own state, and the lower and upper bounds."""
        buses, gens, branches, settings = network.buses, network.gens, network.branches, self.settings
        va = np.radians([buses.va_deg, np.full(len(buses), -np.inf), np.full(len(buses), np.inf)])
        vm = np.array([buses.vm_pu, buses.vm_min_pu, buses.vm_max_pu])
        p = np.array([gens.p_mw, gens.p_min_mw, gens.p_max_mw]) / network.base_mva
        q = np.array([gens.q_mvar, gens.q_min_mvar, gens.q_max_mvar]) / network.base_mva
        p[:, ~islands.live_gen] = q[:, ~islands.live_gen] = 0
        va[:, islands.references] = va[0, islands.references]
        va[:, ~islands.live_bus], vm[:, ~islands.live_bus] = 0, 1

        scheduled = ~self._slack_gen if self._for_losses else np.zeros(len(gens), bool)
        for unit in settings.units:
            gen, bus = unit.id - 1, self.gen_bus[unit.id - 1]
            scheduled[gen] |= unit.hold
            if unit.hold and unit.control == "reactive":
                q[:, gen] = np.clip(*q[:, gen])
            elif unit.hold and np.count_nonzero(self.gen_bus[islands.live_gen] == bus) == 1:
                vm[:, bus] = np.clip(gens.vm_pu[gen], *vm[1:, bus])
        p[:, scheduled] = np.clip(*p[:, scheduled])

        devices = [(branches.tap[tap.branch - 1], tap.min, tap.max) for tap in settings.taps]
        for shifter in settings.shifters:
            angles = branches.shift_deg[shifter.branch - 1], shifter.min_deg, shifter.max_deg
            devices.append(np.radians(angles))
        devices += [
            np.divide((0, bank.min_mvar, bank.max_mvar), network.base_mva) for bank in settings.shunts
        ]
        devices += [(0, -np.inf, np.inf)] * self._sizes["height"]
        dc = elements.dc_bounds(network, settings) if self._dc_count else ()
        start, low, high = np.hstack([va, vm, p, q, np.reshape(devices, (-1, 3)).T, *dc])
        return start.clip(low, high), low, high

    def constraint_bounds(self, network, islands):
        if np.count_nonzero(np.isfinite(network.branches.rate_mva)) > len(self.rated):
            raise ValueError("a branch that had no rating when the model was built cannot be given one")
        balance = np.tile(np.where(islands.live_bus, 0, np.inf), 2)
        square = np.tile((network.branches.rate_mva[self.rated] / network.base_mva) ** 2, 2)
        closed, (low, high) = islands.live_branch[self._angled], self._angle_limits(network)
        factors, segments = np.zeros(len(self._flexible)), np.zeros(self._segment_count)
        lower = [-balance, np.full(len(square), -np.inf), np.where(closed, low[self._angled], -np.inf)]
        upper = [balance, square, np.where(closed, high[self._angled], np.inf)]
        lower += [factors, segments - np.inf, self._further_bounds[0]]
        return np.concatenate(lower), np.concatenate([*upper, factors, segments, self._further_bounds[1]])

    def _optimum(self, answer, parameters, stats, seconds, islands):
        base, count = self.network.base_mva, len(self.network.buses)
        ends = np.cumsum(list(self._sizes.values()))[:-1]
        x = dict(zip(self._sizes, np.split(answer["x"].full().ravel(), ends), strict=True))
        cost, losses, tap, shift = self._outputs(answer["x"], parameters)
        prices = answer["lam_g"].full().ravel() / base
        return Optimum(
            solved=stats["success"],
            status=stats["return_status"],
            objective=float(answer["f"]),
            cost=float(cost),
            losses_mw=float(losses),
            vm_pu=x["vm"] * islands.live_bus,
            va_deg=np.degrees(x["va"]),
            p_mw=x["p"] * base,
            q_mvar=x["q"] * base,
            price_p=prices[:count],
            price_q=prices[count : 2 * count],
            tap=tap.full().ravel(),
            shift_deg=np.degrees(shift.full().ravel()),
            shunt_mvar=x["shunt"] * base,
            dc_p_mw=(x["forward"] - x["backward"]) * base,
            iterations=stats["iter_count"],
            seconds=seconds,
            restart={f"{name}0": answer[name] for name in ("x", "lam_x", "lam_g")},
        )


def _coefficients(curves, count):
    """A row for each unit, the constant first; zeros where its curve is no polynomial."""
    rows = [curve.coefficients if isinstance(curve, Polynomial) else () for curve in curves or ()]
    table = np.zeros((count, max([3, *map(len, rows)])))
    for gen, row in enumerate(rows):
        table[gen, : len(row)] = row
    return table


def _horner(coefficients, x):
    total = 0
    for power in reversed(range(coefficients.shape[1])):
        total = total * x + coefficients[:, power]
    return total


def _incidence(rows, count):
    return casadi.DM(csc_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(count, len(rows))))


def _pick(column, rows):
    return column[rows.tolist(), 0]
