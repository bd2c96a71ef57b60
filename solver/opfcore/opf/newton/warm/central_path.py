"""What a warm cycle keeps of each inequality.

At a fixed mu, a row's multiplier z and its value c should lie on the central path, a rising curve:

    c = -mu/z + mu/(cap - z) + k z

A warm step is taken whole, so it may leave c > 0 or z < 0. The row is then projected onto its curve
along dz = -sigma dc, and the next step follows the curve's tangent from there.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats, Indices
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Formulation


class CentralPath(NamedTuple):
    z: Floats
    sigma: Floats
    margin: Floats  # a row further than this from its limit is left out
    overshoot: Floats  # how far past its limit one step may take it
    weight: Floats  # the slope that the factors have
    tangent: Floats  # the curve's slope now
    gap: Floats  # c less the curve's c
    working_set: Indices  # the rows that are not left out come first

    @classmethod
    def of(cls, form: Formulation, z: Floats) -> "CentralPath":
        table = np.empty((len(tuning.Smoothing._fields), form.quantities))
        for part, kind in (
            (form.vm, tuning.VOLTAGE),
            (form.powers, tuning.REAL),
            (form.reactive, tuning.REACTIVE),
            (form.devices, tuning.DEVICE),
            (form.angles, tuning.ANGLE),
            (form.flows, tuning.FLOW),
            (form.linked, tuning.REACTIVE),
            (form.coupled, tuning.COUPLED_FLOW),
            (form.coupling_rows, tuning.CIRCLE),
        ):
            table[:, part] = np.array(kind)[:, None]
        if rows := form.problem.coupling:
            table[:, form.coupling_rows][:, ~rows.is_circle] = np.array(tuning.VOLTAGE)[:, None]
        table[1, form.flows] *= form.ranges.high[form.flows]
        sigma, margin, overshoot = table.take(form.rows.quantity, axis=1)
        weight, tangent, gap = np.zeros((3, len(z)))
        return cls(z, sigma, margin, overshoot, weight, tangent, gap, np.zeros(len(z), np.uint32))


class LocalScales(NamedTuple):
    """Of each quantity. Near a limit that gives way, prices are far above those elsewhere."""

    price: Floats  # the size of the prices around it
    relaxation: Floats  # the factor on its mu, and on the error that it may have
