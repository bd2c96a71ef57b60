"""Remembers where the devices are and what has been tried, and proposes the moves worth trying."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.grid.devices import Devices

HYSTERESIS = 0.75  # steps from its position that a device's target must be, before it follows
DWELL = 20  # changes of the problem during which a move counts as recent
NEW_TARGET = 0.25  # steps: when a target has moved this far, earlier trials say nothing
FORGETTING = 0.9  # what is left of a prediction's error after each change of the problem


class Candidate(NamedTuple):
    positions: Floats
    predicted: float  # the objective's fall to first order, which is more than the true one


class Positions:
    def __init__(self, devices: Devices) -> None:
        self.now = devices.nearest(devices.start)
        self.settled = False  # `now` has been that of a finished answer
        self._direction = np.zeros(len(devices))  # of each device's last move; NaN if that is unknown
        self._age = np.zeros(len(devices))  # problems since then
        self._target = self.now  # when the errors below were begun
        self._errors: dict[bytes, float] = {}  # predicted less true gain, of each trial from here

    def next_problem(self) -> None:
        self._age += 1
        self._errors = {key: FORGETTING * value for key, value in self._errors.items()}

    def note_target(self, devices: Devices, target: Floats) -> None:
        if (np.abs(target - self._target) > NEW_TARGET * devices.step)[devices.step > 0].any():
            self._target = target
            self._errors.clear()

    def move_to(self, positions: Floats) -> None:
        moved = positions != self.now
        if moved.any():
            self._errors.clear()
        if self.settled:
            self._direction[moved], self._age[moved] = np.sign(positions - self.now)[moved], 0
        self.now = positions

    def jump_to(self, values: Floats, *, has_past: bool) -> None:
        """The devices are found to be there, where that is not NaN.

        With `has_past`, another search has put them there, and any move may undo one that it has just made.
        """
        is_known = ~np.isnan(values)
        self.now, self.settled = np.where(is_known, values, self.now), True
        self._direction[is_known], self._age[is_known] = np.nan if has_past else 0, 0
        self._errors.clear()

    def record(self, move: Candidate, gain: float) -> None:
        self._errors[move.positions.tobytes()] = move.predicted - max(gain, -abs(move.predicted))

    def following(self, devices: Devices, target: Floats) -> Floats:
        """The positions after moving on each device that is far from its target."""
        far = np.abs(target - self.now) > (HYSTERESIS if self.settled else 0.5) * devices.step
        return np.where(far & (devices.step > 0) & ~self._reverses(target), devices.nearest(target), self.now)

    def neighbours(self, devices: Devices, target: Floats, prices: Floats) -> Iterator[Floats]:
        """The targets rounded, then rounded towards here, then single steps by their predicted gain."""
        for short in (0.0, 0.5 * devices.step * np.sign(target - self.now)):
            yield np.where(devices.step > 0, devices.nearest(target - short), self.now)
        stepped = devices.nearest(self.now + np.sign(prices) * devices.step)
        predicted = prices * (stepped - self.now)
        for device in np.argsort(-predicted)[: np.count_nonzero(predicted > 0)]:
            positions = self.now.copy()
            positions[device] = stepped[device]
            yield positions

    def has_tried(self, move: Candidate) -> bool:
        return move.positions.tobytes() in self._errors

    def expected_gain(self, move: Candidate) -> float:
        """What the move may still be expected to gain."""
        return move.predicted - self._errors.get(move.positions.tobytes(), 0.0)

    def age_of_undone(self, positions: Floats) -> float:
        """Of the newest recent move that these positions would undo; infinite if there is none."""
        return max(float(self._age[self._reverses(positions)].min(initial=np.inf)), 1.0)

    def _reverses(self, towards: Floats) -> Bools:
        """Of each device: going that way would undo a recent move."""
        is_back = np.where(
            np.isnan(self._direction), towards != self.now, self._direction * (towards - self.now) < 0
        )
        return is_back & (self._age <= DWELL)
