"""What a warm cycle keeps of each limit.

At a fixed mu, each row's multiplier z and its value c should lie on one rising curve:

    c = -mu/z + mu/(cap - z) + k z

A warm step is taken whole, so it may leave a row on the wrong side: past its limit, or with z below
zero. The row is then put back on its curve along a line of slope -sigma, which stands for how the
rest of the network answers its multiplier, and the next step follows the curve's tangent from there.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats, Indices
from opfcore.opf.newton.formulation.formulation import Model


class _Kind(NamedTuple):
    """Per unit or radians. The cycles are not sensitive to these: a factor of three changes them by 1%."""

    sigma: float
    margin: float
    overshoot: float


VOLTAGE = _Kind(sigma=100.0, margin=0.02, overshoot=0.003)
REAL = _Kind(sigma=0.3, margin=np.inf, overshoot=0.05)
REACTIVE = _Kind(sigma=1.0, margin=0.5, overshoot=0.05)
DEVICE = _Kind(sigma=10.0, margin=np.inf, overshoot=0.03)
ANGLE = _Kind(sigma=100.0, margin=0.05, overshoot=0.03)
FLOW = _Kind(sigma=2.0, margin=0.3, overshoot=0.05)  # this margin is a share of the limit


class Curves(NamedTuple):
    z: Floats
    sigma: Floats
    margin: Floats  # a row further than this from its limit is left out
    overshoot: Floats  # how far past its limit one step may take it
    weight: Floats  # the slope that the factors have
    tangent: Floats  # the curve's slope now
    gap: Floats  # c less the curve's c
    watched: Indices  # the rows that are not left out come first

    @classmethod
    def of(cls, model: Model, z: Floats) -> "Curves":
        table = np.empty((len(_Kind._fields), model.quantities))
        parts = model.vm, model.real, model.reactive, model.shed, model.devices, model.angles, model.flows
        for part, kind in zip(parts, (VOLTAGE, REAL, REACTIVE, REAL, DEVICE, ANGLE, FLOW), strict=True):
            table[:, part] = np.array(kind)[:, None]
        table[1, model.flows] *= model.ranges.high[model.flows]
        sigma, margin, overshoot = table.take(model.rows.quantity, axis=1)
        weight, tangent, gap = np.zeros((3, len(z)))
        return cls(z, sigma, margin, overshoot, weight, tangent, gap, np.zeros(len(z), np.uint32))


class Levels(NamedTuple):
    """Of each quantity. Near a limit that gives way, prices are far above those elsewhere."""

    price: Floats  # the size of the prices around it
    ease: Floats  # the factor on its mu, and on the error that it may have
