"""Seeded randomness. Each use has its own stream, so that turning one on leaves the others as they were."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    LOAD = 0
    NOISE = 1
    DELIVERY = 2
    IMPEDANCE = 3
    COVERAGE = 4
    GRID_NOISE = 5  # of the readings that coverage adds

    def seeded(self, seed: int) -> np.random.Generator:
        return np.random.default_rng([seed, self.value])
