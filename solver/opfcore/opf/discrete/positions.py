"""Remembers where the devices are and what has been tried, and proposes the moves worth trying."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.grid.devices import Devices

HYSTERESIS = 0.75  # steps from its position that a device must want to be, before it follows
DWELL = 20  # changes of the problem during which a move counts as recent
NEW_WISH = 0.25  # steps: when a device wants to be this much elsewhere, earlier trials say nothing
FORGETTING = 0.9  # what is left of a lesson after each change of the problem


class Move(NamedTuple):
    positions: Floats
    promise: float  # the objective's fall to first order, which is more than the true one


class Positions:
    def __init__(self, devices: Devices) -> None:
        self.now = devices.nearest(devices.start)
        self.settled = False  # `now` has been that of a finished answer
        self._heading = np.zeros(len(devices))  # of each device's last move
        self._age = np.zeros(len(devices))  # problems since then
        self._wanted = self.now  # when the lessons below were begun
        self._shortfalls: dict[bytes, float] = {}  # by how much a trial from here fell short of its promise

    def grow_older(self) -> None:
        self._age += 1
        self._shortfalls = {key: FORGETTING * value for key, value in self._shortfalls.items()}

    def take_wish(self, devices: Devices, wanted: Floats) -> None:
        if (np.abs(wanted - self._wanted) > NEW_WISH * devices.step)[devices.step > 0].any():
            self._wanted = wanted
            self._shortfalls.clear()

    def move_to(self, positions: Floats) -> None:
        moved = positions != self.now
        if moved.any():
            self._shortfalls.clear()
        if self.settled:
            self._heading[moved], self._age[moved] = np.sign(positions - self.now)[moved], 0
        self.now = positions

    def learn(self, move: Move, gain: float) -> None:
        self._shortfalls[move.positions.tobytes()] = move.promise - max(gain, -abs(move.promise))

    def following(self, devices: Devices, wanted: Floats) -> Floats:
        """The positions after moving on each device that is far from where it wants to be."""
        far = np.abs(wanted - self.now) > (HYSTERESIS if self.settled else 0.5) * devices.step
        return np.where(far & (devices.step > 0) & ~self._reverses(wanted), devices.nearest(wanted), self.now)

    def neighbours(self, devices: Devices, wanted: Floats, pressure: Floats) -> Iterator[Floats]:
        """The wish rounded, then rounded towards here, then single steps in the order of their promise."""
        for short in (0.0, 0.5 * devices.step * np.sign(wanted - self.now)):
            yield np.where(devices.step > 0, devices.nearest(wanted - short), self.now)
        stepped = devices.nearest(self.now + np.sign(pressure) * devices.step)
        promise = pressure * (stepped - self.now)
        for device in np.argsort(-promise)[: np.count_nonzero(promise > 0)]:
            positions = self.now.copy()
            positions[device] = stepped[device]
            yield positions

    def hope(self, move: Move) -> float:
        """What the move may still be expected to gain."""
        return move.promise - self._shortfalls.get(move.positions.tobytes(), 0.0)

    def age_of_undone(self, positions: Floats) -> float:
        """Of the newest recent move that these positions would undo; infinite if there is none."""
        return max(float(self._age[self._reverses(positions)].min(initial=np.inf)), 1.0)

    def _reverses(self, towards: Floats) -> Bools:
        """Of each device: going that way would undo a recent move."""
        return (self._heading * (towards - self.now) < 0) & (self._age <= DWELL)
