"""The state of the grid before any outage, as one solve knew it."""

from typing import NamedTuple

import numpy as np

from opfcore import BindingPair, Result
from opfd.bus.columns import Floats
from opfd.core.answer import Answer
from opfd.core.observing.moved_limits import FIELD_OF
from opfd.core.solver import conditions


class BaseCase(NamedTuple):
    """Plain data, which another process can be given."""

    result: Result
    bounds: dict[str, Floats]  # of the units, where the optimizer had ramp windows in their place
    limits: dict[str, Floats]  # the true ones, where feedback has moved the optimizer's
    estimated: dict[str, Floats] | None  # where the controls are, by the keywords of `Tracker.flow_at`
    watched: int  # the pairs that it was solved with
    binding: tuple[BindingPair, ...]

    @classmethod
    def of(cls, answer: Answer) -> "BaseCase":
        model, grid, seen = answer.model, answer.grid, answer.observation
        bounds, limits, estimated = {}, {}, None
        if model.ramp_mw is not None:  # a governor does not keep to the rate of dispatch
            high = grid.values["p_max_mw"]
            bounds = {"p_min_mw": np.minimum(grid.values["p_min_mw"], high), "p_max_mw": high}
        if seen and (estimate := seen.scan.solved):
            gens, limits = model.network.gens, conditions(model, grid, set(FIELD_OF.values()))
            regulated = model.network.buses.rows(
                gens.bus if gens.regulated_bus is None else gens.regulated_bus
            )
            estimated = seen.scan.devices | {
                "p_mw": estimate.gens.p_mw,
                "q_mvar": estimate.gens.q_mvar,
                "vm_pu": estimate.buses.vm_pu[regulated],
            }
        binding = answer.pairs.binding(answer.result) if answer.pairs else ()
        return cls(answer.result.under(), bounds, limits, estimated, len(answer.pairs or ()), binding)

    @property
    def optimum(self) -> Result:
        return self.result.under(**self.bounds)
