"""Where the step's second derivatives come from (section VII). Both ways keep the matrix's inverse."""

from typing import Protocol

import numpy as np
from scipy.linalg import eigh

from opfcore.arrays import Floats, Ints
from opfcore.opf.gradient.active_set.step_model import PlannedStep, StepModel
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem
from opfcore.opf.gradient.steps.fixed_hessian import unit_blocks
from opfcore.opf.gradient.stopping import FLATTEST

LEAST_ALIGNMENT = 1e-4  # the cosine between a move and its change of gradient, below which it is not learned


class Curvature(Protocol):
    doubt: float  # what is left to gain may be this many times what the model expects
    lifetime: float  # cycles that reach no optimum, after which the matrix is made anew

    def inverse(self, reduced: ReducedProblem, point: Point, controls: Ints) -> Floats: ...

    def learn(self, model: StepModel, plan: PlannedStep, before: Point, after: Point) -> None: ...


class ComputedCurvature:
    """The reduced Hessian (53) of the Lagrangian, computed once and kept."""

    doubt, lifetime = 4.0, 6.0

    def inverse(self, reduced: ReducedProblem, point: Point, controls: Ints) -> Floats:
        blocks = unit_blocks(controls, len(point.x))
        columns = [reduced.curvature(point, steps, penalized=False)[:, controls] for steps in blocks]
        if not columns:
            return np.empty((0, 0))
        # It need not be positive definite, and (23) might lead uphill.
        eigenvalues, vectors = eigh(np.vstack(columns), check_finite=False, driver="evd")
        inverse: Floats = (vectors / np.maximum(np.abs(eigenvalues), FLATTEST)) @ vectors.T
        return inverse

    def learn(self, model: StepModel, plan: PlannedStep, before: Point, after: Point) -> None:
        pass


class LearnedCurvature:
    """The BFGS matrix of all the moves made. The scaling makes the identity a fair first guess."""

    doubt, lifetime = 300.0, np.inf

    def inverse(self, reduced: ReducedProblem, point: Point, controls: Ints) -> Floats:
        return np.eye(len(controls))

    def learn(self, model: StepModel, plan: PlannedStep, before: Point, after: Point) -> None:
        """With K the inverse:  K += ((1 + y'Ky / s'y) s s' - K y s' - s y'K) / s'y."""
        s = (after.x - before.x)[model.controls]
        y = model.keeping_balance((after.smooth_gradient - plan.gradient)[model.controls])
        if (sy := s @ y) > LEAST_ALIGNMENT * np.linalg.norm(s) * np.linalg.norm(y) > 0:
            ky = model.program.inverse @ y
            model.program.update_inverse(s, ((1 + y @ ky / sy) / 2 * s - ky) / sy)
