"""Fits the state to a scan's readings in one topology, dropping those that are bad."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.estimation.bad_data import ResidualTest
from opfcore.estimation.energized import Energized
from opfcore.estimation.least_squares import COLD_TOLERANCE, WARM_TOLERANCE, LeastSquares
from opfcore.estimation.observability import Observability
from opfcore.estimation.readings import VOLTAGE, PointTable, is_unknown
from opfcore.estimation.summation import add_up, share_out

REFERENCE_VARIANCE = 1e-10  # of an island's reference angle; nothing contradicts it, so any value is exact
USUAL_SIGMA_PU = 0.005  # of a power, where none is read
# An unknown injection that the readings determine has no residual, and this many times that standard
# deviation: it damps the step a little, and keeps the pivots regular.
DAMPING = 1e4
CREDIBLE_VM_PU = 0.5, 1.5  # at an energized bus
MAX_ROUNDS = 60  # of dropping and fitting again
MOST_BAD_SHARE, MOST_BAD = 0.25, 8  # beyond both, it is not the meters that are wrong
# The test of an earlier scan is made anew when a residual comes this near its threshold, when a variance has
# changed by this factor, and after this many scans.
NEAR, MOST_DRIFT, MAX_SCANS = 0.92, 100.0, 50
DRIFT = 1.3  # a variance that has changed by this factor asks for new factors
SOUND_AGAIN = 0.7  # of the threshold: a dropped reading is taken back when it is this near the estimate


class Fit:
    """It keeps the state, the factors and the dropped readings from one scan to the next."""

    test: ResidualTest | None = None
    observability: Observability
    _has_state: bool
    first_squares: Floats | None = None  # the residuals of this scan's first test, if it made one

    def __init__(self, grid: Energized, readings: PointTable, last: "Fit | None" = None) -> None:
        self.grid, self.points, self._readings = grid, readings.points(grid), readings
        self.problem = problem = LeastSquares(grid.ports, grid.order.pattern)
        self.estimates = np.zeros(len(readings.value))  # of each point
        self.bad: dict[int, bool] = {}  # the dropped points, and whether each is ambiguous
        self.reason = ""  # why the last scan failed
        size, self._angles = len(problem.z), slice(0, 4 * len(problem.state), 4)
        self._unknown, self._pseudo = np.zeros((2, size), dtype=bool)
        self._unweighed, self._spare, self._gap = np.full((3, size), np.inf)
        self._angle, self._angle_variance = np.zeros(len(problem.state)), np.full(len(problem.state), np.inf)
        references = grid.topology.reference
        self._angle[grid.order.bus_place[references]] = np.radians(grid.network.buses.va_deg[references])
        self._angle_variance[grid.order.bus_place[references]] = REFERENCE_VARIANCE
        self._sigma_pu, self._scans, self._is_analysed = USUAL_SIGMA_PU, 0, False
        self._has_state = bool(
            last and last._has_state and (last.grid.topology.island == grid.topology.island).all()
        )
        if last and self._has_state:
            problem.state[:, :2] = last.problem.state[:, :2]

    def scan(self, most_bad: float = np.inf) -> bool:
        """Fit the present readings. If that fails, `reason` says why."""
        points, taken_back = self.points, set[int]()
        self.first_squares = None
        self._screen()
        for _ in range(MAX_ROUNDS):
            if len(self.bad) > MOST_BAD:
                most_bad = min(most_bad, MOST_BAD_SHARE * np.count_nonzero(points.value == points.value))
            if len(self.bad) > most_bad:
                break
            self._add_up()
            factored_at = self.problem.factored_at
            if not self._converge():
                if self._drop_from_linearized():
                    continue
                return self._fail("no state of the network fits the readings")
            if self._drop_bad(self.problem.factored_at is not factored_at):
                continue
            share_out(points, self.problem.h, self.problem.variance, self._spare, self._gap, self.estimates)
            if not (
                sound := [point for point in self.bad if point not in taken_back and self._is_sound(point)]
            ):
                self.reason = ""
                return True
            taken_back.update(sound)
            self._take_back(sound)
        return self._fail("too many of the readings contradict the others")

    def remember(self) -> None:
        """What this scan determined is the prior of the next."""
        readings, points = self._readings, self.points
        is_known = points.coefficient != 0
        if self._has_pseudo:
            is_known &= ~self._pseudo[points.row] | ((points.value == points.value) & ~points.dropped)
        np.copyto(readings.prior, self.estimates, where=is_known)
        readings.is_warm = True

    def forget(self) -> None:
        """Let a failed scan leave nothing to the next."""
        self._take_back(list(self.bad))

    def _fail(self, reason: str) -> bool:
        self.reason, self._has_state, self.test = reason, False, None
        return False

    def _screen(self) -> None:
        """A voltage that no energized bus can have would throw the first steps far off."""
        points, (low, high) = self.points, CREDIBLE_VM_PU
        self._take_back(
            [point for point in self.bad if points.exists[point] and np.isnan(points.value[point])]
        )
        vm = points.value[self._readings.part[VOLTAGE]]
        if np.fmin.reduce(vm) < low or np.fmax.reduce(vm) > high:
            for point in np.flatnonzero(((vm < low) & self.grid.topology.live_bus) | (vm > high)).tolist():
                self._drop(point, False)

    def _drop(self, point: int, is_ambiguous: bool) -> None:
        self.points.dropped[point], self.bad[point] = True, is_ambiguous

    def _take_back(self, points: list[int]) -> None:
        for point in points:
            self.points.dropped[point] = False
            del self.bad[point]

    def _add_up(self) -> None:
        problem, count = self.problem, len(self.problem.state)
        arrays = self._pseudo, self._unweighed, self._unknown, problem.z, problem.variance, self._spare
        if add_up(self.points, *arrays) or not self._is_analysed:
            self.observability, self._is_analysed = Observability(self.grid, self._unknown), True
            self._pseudo[:] = self.observability.pseudo
            if self._readings.steady_loads:
                self._steady_loads()
            self._has_pseudo = bool(self._pseudo.any())
            is_power = ~self._unknown & (problem.variance > 0)
            is_power[1 : 4 * count : 4] = False
            self._sigma_pu = (
                float(np.sqrt(problem.variance[is_power]).mean()) if is_power.any() else USUAL_SIGMA_PU
            )
            self._readings.scale_priors(self.points, self._sigma_pu, self._pseudo)
            self._unweighed.reshape(-1, 4)[:count, 2:] = (DAMPING * self._sigma_pu) ** 2
            add_up(self.points, *arrays)
            problem.has_factors, self.test = False, None
        if self._has_pseudo:
            self._readings.take_expected(self.points, self._pseudo)
            add_up(self.points, *arrays)
        problem.z[self._angles], problem.variance[self._angles] = self._angle, self._angle_variance
        if self.test and (drift := self.test.follow_variances()) > DRIFT:
            problem.has_factors, self.test = False, self.test if drift < MOST_DRIFT else None

    def _steady_loads(self) -> None:
        """A reactive load that only voltages determine takes its last value as a pseudo-measurement too.

        Across a short line, the noise of two voltages is many times the load: dQ = dV / x.
        """
        loads = self._readings.part["load", "q_mvar"]
        if len(rows := self.points.row[loads][is_unknown(self.points)[loads]]):
            without_voltages = self._unknown.copy()
            without_voltages[1 : 4 * len(self._angle) : 4] = True
            self._pseudo[rows] |= Observability(self.grid, without_voltages).pseudo[rows]

    def _converge(self) -> bool:
        problem = self.problem
        if self._has_state and problem.converge(WARM_TOLERANCE if self.test else COLD_TOLERANCE):
            return True
        self.test = None
        for start in (self.grid.flat_start, self.grid.case_start):
            problem.state[:], problem.has_factors = start(), False
            if problem.converge(COLD_TOLERANCE):
                self._has_state = True
                return True
        self._has_state = False
        return False

    def _new_test(self) -> ResidualTest:
        # A critical reading that differs from a pseudo-measurement is the one to believe.
        tested = ~(self.observability.unchecked if self._has_pseudo else self._unknown)
        tested[self._angles] = False
        tested.reshape(-1, 4)[: len(self._angle), 2:] &= self.grid.ports.live[:, None]
        self._scans = 0
        return ResidualTest(self.problem, tested, self._sigma_pu)

    def _drop_bad(self, is_refactored: bool) -> bool:
        problem = self.problem
        self._scans += 1
        if self.test is None and is_refactored:
            self.test = self._new_test()
            self._note(self.test.squares(problem.y))
        if self.test and self._scans < MAX_SCANS and self.test.squares(problem.y).max() < NEAR**2:
            return False
        self.test = self._new_test() if problem.factor() else None
        return self.test is not None and self._drop_culprits(self.test, problem.y)

    def _drop_from_linearized(self) -> bool:
        """An error so gross that no state fits it shows in the first step's residuals."""
        problem = self.problem
        problem.state[:] = self.grid.flat_start()
        problem.evaluate()
        if not problem.factor():
            return False
        problem.y[:] = problem.response(problem.r)
        return self._drop_culprits(self._new_test(), problem.y)

    def _note(self, squares: Floats) -> None:
        if self.first_squares is None:
            self.first_squares = squares.copy()
            self.first_squares[self.points.row[list(self.bad)]] = 1.0

    def _drop_culprits(self, test: ResidualTest, y: Floats) -> bool:
        self._note(squares := test.squares(y))
        if not squares.max() > 1:
            return False
        culprits = list(test.culprits(y, self._readings, self.points))
        for culprit in culprits:
            self._drop(*culprit)
        return bool(culprits)

    def _is_sound(self, point: int) -> bool:
        points, test = self.points, self.test
        value, at, coefficient = points.value[point], points.row[point], points.coefficient[point]
        is_voltage = point < len(self._angle)
        if test is None or (is_voltage and not CREDIBLE_VM_PU[0] <= value <= CREDIBLE_VM_PU[1]):
            return is_voltage and abs(value - self.estimates[point]) < points.sigma[point]
        value, sigma = (0.0, 0.0) if np.isnan(value) else (value, points.sigma[point])
        variance = (coefficient * sigma) ** 2 + max(test.of_estimates[at], 0.0) + test.allowance[at]
        return bool(
            abs(coefficient * (value - self.estimates[point])) <= SOUND_AGAIN * test.threshold * variance**0.5
        )
