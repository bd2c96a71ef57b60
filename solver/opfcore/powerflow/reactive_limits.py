"""Switches buses between holding a voltage and holding their units' reactive limit (section V)."""

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.grid.voltage_control import Sharing, VoltageControl
from opfcore.powerflow.equations import add_up
from opfcore.powerflow.sharing import Fleet

SWITCH_TOLERANCE = 1e-7  # per unit beyond its reactive limit, before a bus lets its voltage go
MAX_RETURNS = 3  # times that a bus takes its voltage back, which ends a cycle of switching


class BusTypes:
    """`able` are the units that hold a voltage within their limits. Buses that are `exempt` have none."""

    def __init__(self, fleet: Fleet, able: Bools, control: VoltageControl, exempt: Bools) -> None:
        self._fleet, self.able, self._groups = fleet, able, control.sharing
        count = len(exempt)
        self._pilot = np.arange(count)
        self._pilot[control.sharing.bus] = control.sharing.pilot
        self._has_units = np.bincount(fleet.bus[able], minlength=count) > 0
        self._may_switch = self._has_units & ~exempt
        # Of each bus: 1 at its upper reactive limit, -1 at its lower one, else 0.
        self.side, self._returns = np.zeros((2, count), np.int64)

    @property
    def has_switched(self) -> bool:
        return bool(self.side.any() or self._returns.any())

    def held(self) -> Bools:
        """The buses whose voltage is held."""
        return np.bincount(self._pilot[self._has_units & (self.side == 0)], minlength=len(self.side)) > 0

    def sharing(self) -> Sharing:
        groups = self._groups
        return groups.among(self.side[groups.bus] == 0) if len(groups.bus) else groups

    def switch(self, needed: Floats, vm_excess: Floats, q_min: Floats, q_max: Floats) -> bool:
        """Make a P,Q-node of each bus beyond its units' limits; whether any type changed.

        `needed` is what follows at each bus, and `vm_excess` how far each is above its setpoint.
        """
        fleet, able, old = self._fleet, self.able, self.side
        low, high = (add_up(fleet.bus[able], limit[able], len(old)) for limit in (q_min, q_max))
        passed = 1 * (needed - high > SWITCH_TOLERANCE) - (low - needed > SWITCH_TOLERANCE)
        side: Ints = np.where(old == 0, passed * self._may_switch, old)
        side[self._backs_off(needed, vm_excess, low, high) & (self._returns < MAX_RETURNS)] = 0
        # The reference switches last, as the others' limits change what is asked of it.
        reference = fleet.reference
        others_changed = fleet.by_island(1.0 * (side != old)) > (side[reference] != 0)
        side[reference[others_changed & (old[reference] == 0)]] = 0
        # An island needs one held voltage, so its reference is the last resort, whatever that asks of it.
        last_resort = reference[fleet.by_island(1.0 * (self._has_units & (side == 0))) == 0]
        side[last_resort], self._may_switch[last_resort] = 0, False

        self._returns += (side != old) & (side == 0)
        self.side = side
        return bool((side != old).any())

    def _backs_off(self, needed: Floats, vm_excess: Floats, low: Floats, high: Floats) -> Bools:
        """Where units would come off their limit: by the voltage, or by their share while others hold it."""
        backs_off, groups = self.side * vm_excess[self._pilot] > SWITCH_TOLERANCE, self._groups
        if len(groups.bus):
            side = self.side[groups.bus]
            given, weight = (
                add_up(groups.pilot, each * (side == 0), len(needed))[groups.pilot]
                for each in (needed[groups.bus] - groups.offset, groups.weight)
            )
            part = groups.offset + groups.weight * given / np.where(weight > 0, weight, 1.0)
            room = side * (np.where(side > 0, high[groups.bus], low[groups.bus]) - part)
            backs_off[groups.bus] |= (weight > 0) & (room > SWITCH_TOLERANCE)
        return backs_off
