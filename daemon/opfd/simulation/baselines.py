"""What the same grid would have done otherwise: solved in full each tick or now and then, held, unsecured."""

from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

import opfcore
from opfcore import MoveCost, Network, Result, Security, Settings
from opfd.simulation.plant import ControlValues, Plant, PlantState
from opfd.simulation.stuck import StuckControls

RESOLVE_PERIOD_S = 900.0  # the usual interval of a dispatch that is not continuous


class Alternatives(NamedTuple):
    full: Result  # a cold solve of the true network
    plants: dict[str, PlantState]  # "held", "periodic", and with `enforce` "unsecured"
    unsecured_before: Result | None = None  # that plant, before its controls move


class Baselines:
    """The periodic dispatch is given every advantage: true data, and controls that move at once."""

    def __init__(self, model: Network, settings: Settings, stuck: StuckControls) -> None:
        # The true network has the settings' costs already.
        self._settings = msgspec.structs.replace(
            opfcore.resolve_settings(settings, model),
            method="newton",
            max_cycles=None,
            move_cost=MoveCost(),
            costs=(),
        )
        self._unsecured_settings = msgspec.structs.replace(self._settings, security=Security())
        self._is_secured = settings.security.mode == "enforce"
        self._unsecured_plant = Plant(model, settings)
        self._unsecured: ControlValues | None = None
        self._stuck = stuck
        self._held_plant, self._periodic_plant = Plant(model, settings), Plant(model, settings)
        self._held: ControlValues | None = None
        self._periodic: ControlValues | None = None
        self._period = -1

    def at(
        self, time_s: float, truth: Network, p_mw: NDArray[np.float64] | None, goal: ControlValues
    ) -> Alternatives:
        """`p_mw` is the units' present output, and `goal` the daemon's present setpoints."""
        scheduled = truth if p_mw is None else replace(truth, gens=replace(truth.gens, p_mw=p_mw))
        unsecured = opfcore.solve(known := self._stuck.known_in(scheduled), self._unsecured_settings)
        full = opfcore.solve(known, self._settings) if self._is_secured else unsecured
        self._held = self._held or goal
        self._periodic = self._periodic or goal
        period = int(round(time_s / RESOLVE_PERIOD_S, 9))
        if period > self._period and full.status != "failed":
            state = full.to_dict()
            self._period, self._periodic = period, self._periodic.following(state, state, truth)
        held = self._held_plant.flow(truth, self._stuck.hold(self._held))
        plants = {
            "held": held,
            "periodic": self._periodic_plant.flow(truth, self._stuck.hold(self._periodic)),
        }
        if not self._is_secured:
            return Alternatives(full, plants)
        last, self._unsecured = self._unsecured, self._unsecured or goal
        if unsecured.status != "failed":
            state = unsecured.to_dict()
            self._unsecured = self._unsecured.following(state, state, truth)
        before, after = (
            self._unsecured_plant.flow(truth, self._stuck.hold(each))
            for each in (last or self._unsecured, self._unsecured)
        )
        return Alternatives(full, plants | {"unsecured": after}, before.result)
