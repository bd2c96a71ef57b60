"""What is true of the grid at each tick, whatever the daemon does: loads, outages, prices, impedances."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from opfcore import LIVE_FIELDS, Network, SwitchPlace
from opfd.simulation.profile.targets import Scope, element_rows
from opfd.simulation.rng import Stream
from opfd.simulation.scenario import (
    Freeze,
    Price,
    Ramp,
    Rating,
    Restore,
    Scenario,
    StepEvent,
    Trip,
    element_of,
)
from opfd.simulation.schedule import Schedule

VARIATION_MEMORY = 0.9  # of a bus's random offset is left at the next tick
SWING_TICKS = 200  # for the load to sink and return
MOST_ERROR = 0.9  # of an impedance, so that a normal error leaves its sign
# The live field that a trip changes, by the key that names its element.
STATES = {
    "branch": "branch_in_service",
    "gen": "gen_in_service",
    "switch": "switch_closed",
    "dc_line": "dc_in_service",
}

Disturbance = StepEvent | Trip | Rating | Price
FactorKey = tuple[Scope, int, bool]  # the scope, its number, and whether the factor is on reactive load alone


def scope_of(event: StepEvent | Freeze) -> tuple[Scope, int]:
    scopes: tuple[Scope, ...] = ("gen", "bus", "area")
    named = [(scope, number) for scope in scopes if (number := getattr(event, scope, None)) is not None]
    return named[0] if named else ("system", 0)


class Disturbances:
    def __init__(self, model: Network, scenario: Scenario, schedule: Schedule) -> None:
        self._model, self._schedule, self._load = model, schedule, scenario.load
        self._network = _with_impedance_error(model, scenario)
        self._random = Stream.LOAD.seeded(scenario.seed)
        self._offsets = np.zeros(len(model.buses))
        self._factors: dict[FactorKey, float] = {}
        self._ramps: dict[FactorKey, tuple[float, int, float]] = {}  # from, its ticks left, to
        self._events: dict[int, list[Disturbance]] = defaultdict(list)

    def add(self, event: Disturbance) -> None:
        self._events[event.tick].append(event)

    def advance(self, tick: int) -> Network:
        """The true network at the next tick, with the case's own setpoints."""
        for event in self._events.pop(tick, ()):
            self._apply(event)
        for scope, (start, left, goal) in list(self._ramps.items()):
            self._factors[scope] = goal if left == 1 else start + (goal - start) / left
            self._ramps[scope] = self._factors[scope], left - 1, goal
            if left == 1:
                del self._ramps[scope]

        self._offsets *= VARIATION_MEMORY
        self._offsets += self._load.variation * self._random.standard_normal(len(self._offsets))
        swing = self._load.swing * np.sin(np.pi * (tick - 1) / SWING_TICKS) ** 2
        load, available = (1 + self._offsets).clip(0) * (1 - swing), np.ones(len(self._model.gens))
        q_load = np.ones(len(load))
        for (kind, number, is_reactive), factor in self._factors.items():
            scaled = available if kind == "gen" else q_load if is_reactive else load
            scaled[element_rows(self._model, kind, number)] *= factor

        network, scheduled = self._network, self._schedule.at(tick)
        buses = replace(
            network.buses,
            p_load_mw=scheduled.p_load_mw * load,
            q_load_mvar=scheduled.q_load_mvar * load * q_load,
        )
        p_max = np.maximum(scheduled.p_max_mw * available, np.minimum(network.gens.p_max_mw, 0))
        gens = replace(network.gens, p_max_mw=p_max, p_min_mw=np.minimum(network.gens.p_min_mw, p_max))
        return replace(network, buses=buses, gens=gens)

    def _apply(self, event: Disturbance) -> None:
        if isinstance(event, StepEvent):
            scope = *scope_of(event), event.reactive
            ticks = event.ticks if isinstance(event, Ramp) else 1
            self._factors.setdefault(scope, 1.0)
            if ticks == 1:
                self._factors[scope] = event.factor  # so that a ramp in the same tick starts from it
            self._ramps[scope] = self._factors[scope], ticks, event.factor
        elif isinstance(event, Rating):
            self._network = with_value(self._network, "rate_mva", int(event.branch), event.rate_mva or np.inf)
        elif isinstance(event, Price):
            self._network = with_value(self._network, "cost_per_mwh", int(event.gen), event.cost_per_mwh)
        else:
            self._network = switched(self._network, *element_of(event), isinstance(event, Restore))


def switched(network: Network, key: str, number: int, state: bool) -> Network:
    """With one element in that state. A switch that is a whole branch has one state with that branch."""
    elements = {key: number}
    if switches := network.switches:
        for row in np.flatnonzero(switches.place == SwitchPlace.WHOLE).tolist():
            if (pair := {"switch": row + 1, "branch": int(switches.branch[row])}).get(key) == number:
                elements |= pair
    for element, element_id in elements.items():
        network = with_value(network, STATES[element], element_id, state)
    return network


def with_value(network: Network, name: str, number: int, value: float) -> Network:
    field = LIVE_FIELDS[name]
    column = field.of(network).copy()
    column[number - 1] = value
    return replace(network, **{field.table: replace(getattr(network, field.table), **{field.column: column})})


def _with_impedance_error(model: Network, scenario: Scenario) -> Network:
    error, branches, random = (
        scenario.plant.impedance_error,
        model.branches,
        Stream.IMPEDANCE.seeded(scenario.seed),
    )
    if scenario.plant.distribution == "normal":
        r, x, b = 1 + random.normal(0, error, (3, len(branches))).clip(-MOST_ERROR, MOST_ERROR)
    else:
        r, x, b = 1 + random.uniform(-error, error, (3, len(branches)))
    wrong = replace(branches, r_pu=branches.r_pu * r, x_pu=branches.x_pu * x, b_pu=branches.b_pu * b)
    return replace(model, branches=wrong)
