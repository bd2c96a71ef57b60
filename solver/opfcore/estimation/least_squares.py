"""One weighted least-squares problem: its measurements, its state, and the factors that it keeps."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.estimation import equations
from opfcore.estimation.equations import TwoPorts
from opfcore.linalg import ldl
from opfcore.linalg.ordering import BlockPattern
from opfcore.linalg.selected_inverse import invert

# Of the last step, in per unit and radians. A warm scan's steps fall steadily, by 20 times or more each.
COLD_TOLERANCE, WARM_TOLERANCE = 4e-7, 5e-6
MAX_STEPS = 50  # from a flat start, five to ten are usual
MAX_MOVE = 0.4  # in one step, of a voltage or a branch's angle: further, the linearization says little
SLOW = 0.15  # a step that is more than this share of the one before asks for new factors
FAR = 0.025  # so does one that moves a voltage or a branch's angle by this much


class LeastSquares:
    """The tables are those of `equations`, flattened. A caller sets `z`, `variance` and the start."""

    def __init__(self, ports: TwoPorts, pattern: BlockPattern) -> None:
        self.ports, self._pattern = ports, pattern
        buses, branches = len(ports.shunt), len(ports.branch)
        self.z, self.variance, self.h, self.r, self.y = np.zeros((5, 4 * (buses + branches)))
        self.state, self._step = np.zeros((2, buses, 4))
        self._phasors, self._terms = np.empty((2, buses)), np.empty((branches, 4), dtype=complex)
        self._blocks = ldl.empty_blocks(pattern)
        self.has_factors, self.factored_at = False, (self.state, self._terms)

    def evaluate(self) -> None:
        equations.evaluate(self.ports, self.state, self.z, self._phasors, self._terms, self.h, self.r)

    def factor(self) -> bool:
        """At the state that was last evaluated."""
        equations.assemble(self.ports, self.state, self._terms, self.variance, self._blocks)
        self.factored_at = self.state.copy(), self._terms.copy()
        self.has_factors = ldl.factor(self._pattern, self._blocks) >= 0
        return self.has_factors

    def converge(self, tolerance: float) -> bool:
        """Leaves `h` at the optimum, and the weighted residuals in `y`."""
        last, taken, before = np.nan, 1.0, self._step
        for _ in range(MAX_STEPS):
            self.evaluate()
            if (is_fresh := not self.has_factors) and not self.factor():
                return False
            size, move = equations.step_size(self.ports, self._solve(self.state, self.r))
            if size != size:
                break
            if is_last := size < tolerance:
                self._weigh(self.state, self.r, self.y)
            # Large residuals make Gauss-Newton overshoot, so that one step undoes the last.
            share = 1.0
            if is_fresh and size > SLOW * last:
                back = -float(np.vdot(self._step[:, :2], before) / np.vdot(before, before))
                share = min(taken / (1 + back), 1.0) if back > -0.5 else 1.0
            taken, before = min(share, MAX_MOVE / max(move, MAX_MOVE)), self._step[:, :2].copy()
            equations.advance(self.state, self._step, taken)
            if is_last:
                self.evaluate()
                return True
            self.has_factors, last = not (size > SLOW * last or move > FAR), size
        self.has_factors = False
        return False

    def response(self, r: Floats) -> Floats:
        """The weighted residuals that the linearized problem leaves of these. `step` has its solution."""
        state, y = self.state * (1, 1, 0, 0), np.empty_like(r)
        self._solve(state, r)
        self._weigh(state, r, y)
        return y

    @property
    def step(self) -> Floats:
        return self._step

    def variances(self) -> tuple[Floats, Floats]:
        """Of each weighted residual, and of each measurement's estimate, where the factors were made."""
        inverse, out, variance = ldl.empty_blocks(self._pattern), np.empty_like(self.z), self.variance
        invert(self._pattern, self._blocks, inverse)
        equations.spread_of_estimates(self.ports, *self.factored_at, inverse, out)
        injections = np.s_[: len(self.state), 2:]
        of_mu, own = out.reshape(-1, 4)[injections].copy(), variance.reshape(-1, 4)[injections]
        with np.errstate(divide="ignore", invalid="ignore"):
            of_residuals = (1 - out / variance) / variance
        of_residuals.reshape(-1, 4)[injections] = of_mu
        out.reshape(-1, 4)[injections] = own * (1 - own * of_mu)
        return of_residuals, out

    def _solve(self, state: Floats, r: Floats) -> Floats:
        equations.right_side(self.ports, state, self._terms, self.variance, r, self._step)
        ldl.solve(self._pattern, self._blocks, self._step)
        return self._step

    def _weigh(self, state: Floats, r: Floats, y: Floats) -> None:
        equations.weigh_residuals(self.ports, state, self._terms, self.variance, r, self._step, y)
