"""The sensitivity matrix (30), a row or a column at a time."""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.errors import InputError
from opfcore.model.limits import DEGREES, REACTIVE
from opfcore.powerflow.jacobian import SingularError
from opfcore.results.result import Result
from opfcore.sensitivity.operating_point import QUANTITIES, Control, ControlKind, OperatingPoint


class Response(NamedTuple):
    """How each quantity changes for one unit of a control; in file order."""

    voltage: Floats  # of each bus, per unit
    bus_angle: Floats  # degrees
    reactive: Floats  # of each generator, MVAr
    loading: Floats  # of each branch at its more loaded end, MVA
    angle: Floats  # across each branch, degrees


class Sensitivity:
    """First-order effects of the controls at a result, from one factorization and no dense inverse.

    All other controls stay as they are, and each island's reference bus takes the balance of real power.
    """

    def __init__(self, result: Result) -> None:
        self._point = point = OperatingPoint(result)
        try:
            point.linear.make_exact()
        except SingularError:
            raise InputError("the result is at voltage collapse, where sensitivities are infinite") from None
        self._places = np.flatnonzero(point.listed)
        self.controls: tuple[Control, ...] = tuple(map(point.control, self._places.tolist()))
        self._place_of = {
            (control.kind, control.element_id): place
            for control, place in zip(self.controls, self._places, strict=True)
        }

    def row(self, quantity: str, element_id: int) -> Floats:
        """The change of one quantity for one unit of each of `controls`."""
        return (self._point.rows([(quantity, element_id)])[0] / self._point.size)[self._places]

    def column(self, kind: ControlKind, element_id: int) -> Response:
        """The change of every quantity for one unit of one control."""
        point, space, base = self._point, self._point.space, self._point.network.base_mva
        place = self._place_of.get((kind, element_id))
        if place is None:
            raise InputError(f"there is no control {kind!r} with id {element_id}: `controls` lists them all")
        du = np.zeros(len(point.u))
        du[place] = 1 / point.size[place]
        tangent = point.linear.tangent(du)
        change = {limit: tangent.dh[places] for limit, places in point.places.items()}
        own = du[space.q] + space.fleet.q_per_p * du[space.p]
        change[REACTIVE] = (point.reactive_share * change[REACTIVE] + own)[: point.units]
        scaled = {
            name: change[limit] * limit.scale(base)
            for name, limit in QUANTITIES.items()
            if name in Response._fields
        }
        return Response(bus_angle=tangent.voltage.imag * DEGREES, **scaled)
