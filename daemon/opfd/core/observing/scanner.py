"""Gives the estimator each scan, and tells a bad reading from old ones that the grid has left behind."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import opfcore
from opfcore import BadReading, Estimate, Result
from opfd.bus.columns import Bools, Floats, Ints
from opfd.core.fields import FLOWS, WEIGHED
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.observing.ageing import Ageing
from opfd.core.observing.corroboration import Point, corroborated, estimated_columns
from opfd.core.observing.unmetered import Positions, UnmeteredDevices

FIELD_OF = {key: field for field, key in WEIGHED.items()}
_STATES = {
    "gen_in_service": ("gen", "in_service"),
    "branch_in_service": ("branch", "in_service"),
    "dc_in_service": ("dc_line", "in_service"),
    "switch_closed": ("switch", "closed"),
}
_DEVICES = {
    "tap": ("branch", "tap"),
    "shift_deg": ("branch", "shift_deg"),
    "shunt_b_mvar": ("shunt", "b_mvar"),
}

CONFIRMED = 2  # scans. In one, a breaker's state and its flow may have been read either side of its trip.
# Old readings give way to a lone new one that has contradicted them this often.
MOST_STRIKES = 3
LEAST_MODEL_ERROR = 0.005  # a rise beyond twice this, or twice the last, is a contradiction too
# So is a mean squared residual of the old readings that is this many times that of the new ones, and that of
# the last scan in which all were new: wrong impedances leave residuals too.
OUTDATED = 2.5
LOOSE_VM_PU = 0.2  # a standard deviation at which voltages fix only the level of an estimate
MOST_SQUARE = 25.0  # what one reading adds to a sum of squared residuals


class Suspect(NamedTuple):
    """A reading that the estimator dropped, or a breaker that it found wrong."""

    reading: BadReading
    scans: int  # running, in which it was reported anew and found bad
    is_corroborated: bool  # other meters bear it out, so the fault may be the model's


class Scan(NamedTuple):
    readings: dict[str, Floats]  # by field; NaN where none counts
    sound: dict[str, Floats]  # of those, the new ones that were not found bad
    devices: dict[str, Floats]  # their positions, measured or assumed; NaN for the case's
    estimate: Estimate | None  # None if the estimator is off, or has no voltage or flow to go on
    suspects: dict[Point, Suspect]
    stray_taps: Floats | None  # of the taps with no meter, those that the estimate finds off their setpoints
    is_partial: bool  # the rest of its batch is still to come

    @property
    def solved(self) -> Estimate | None:
        return self.estimate if self.estimate and self.estimate.status == "solved" else None

    def unmetered(self, ends: Ints) -> tuple[Bools, Bools]:
        """The buses with no voltage reading and the branches with no flow, that a solved scan determines."""
        assert self.estimate
        buses, is_seen = self.estimate.buses, self.estimate.buses.vm_pu > 0
        if len(self.estimate.unobservable):
            is_seen &= ~np.isin(buses.id, self.estimate.unobservable)
        has_no_flow = np.isnan([self.readings[name] for name in FLOWS]).all(axis=0)
        return is_seen & np.isnan(self.readings["vm_pu"]), is_seen[ends[0]] & is_seen[ends[1]] & has_no_flow

    def believed(self, field: str) -> Floats:
        """The estimate of a solved scan, but a dropped reading where other meters bear it out."""
        assert self.estimate
        column = estimated_columns(self.estimate)[field].copy()
        for (own, row), suspect in self.suspects.items():
            if own == field and suspect.is_corroborated:
                column[row] = suspect.reading.value
        return column


class Scanner:
    def __init__(self, model: NetworkModel, grid: GridState, on_compile: Callable[[], object] | None) -> None:
        self._model, self._ageing, self._unmetered = model, Ageing(model, grid), UnmeteredDevices(model)
        self._estimator = None
        if model.config.estimator.enabled:
            self._estimator = opfcore.Estimator(
                model.network, model.config.meters, steady_loads=True, on_compile=on_compile
            )
        self._suspects: dict[Point, Suspect] = {}
        self._convicted: set[Point] = set()  # found bad beside readings that were no older
        self._model_error, self._mean_square = 0.0, 1.0

    def inherit(self, old: "Scanner") -> None:
        """From before a reload that left the elements as they were."""
        self._ageing = old._ageing
        self._ageing.adopt(self._model)
        self._suspects, self._convicted, self._model_error = old._suspects, old._convicted, old._model_error
        self._mean_square, self._unmetered.assumed = old._mean_square, old._unmetered.assumed

    def scan(self, grid: GridState, setpoints: Result | None) -> Scan:
        ageing, estimate = self._ageing, None
        ageing.take(grid)
        measured = {field: grid.reported[field] for field in _DEVICES}
        choices = self._unmetered.choices(measured, setpoints)
        devices = choices[0]
        if self._estimator and ageing.has_grid_readings():
            if setpoints:
                self._estimator.expect(_expected(setpoints))
            tried = [(self._estimate(grid, each), each) for each in choices]
            estimate, devices = (
                tried[0] if len(tried) == 1 else min(tried, key=lambda it: self._misfit(it[0]))
            )
            if ageing.has_old() and self._has_grid_moved(estimate):
                ageing.retire_old()
                devices = choices[-1]
                estimate = self._estimate(grid, devices) if ageing.has_grid_readings() else None
        if estimate and self._model.settings.taps:
            estimate, devices = self._with_taps_found(grid, estimate, devices)
        self._unmetered.assumed = devices
        if estimate and estimate.status == "solved" and not ageing.has_old():
            self._mean_square = float(np.nanmean(self._squares(estimate)))
        readings, sound = ageing.columns(), ageing.columns(np.where(ageing.batch.news, ageing.values, np.nan))
        self._judge(estimate, readings)
        for (field, row), suspect in self._suspects.items():
            if field in sound and not suspect.is_corroborated:
                sound[field][row] = np.nan
        stray = self._unmetered.stray_taps(grid, setpoints) if estimate else None
        return Scan(readings, sound, devices, estimate, self._suspects, stray, ageing.batch.is_partial)

    def _with_taps_found(
        self, grid: GridState, estimate: Estimate, devices: Positions
    ) -> tuple[Estimate, Positions]:
        """A tap with no meter that is not where it is assumed to be makes voltages contradict reactive power.

        The powers alone give the ratio of the voltages at its ends. It is off by as much as that ratio is.
        """
        unmetered, measured = self._unmetered, grid.reported["tap"]
        if estimate.status == "solved" and not any(
            bad.quantity.startswith(("vm_", "q_")) for bad in estimate.bad
        ):
            return estimate, devices
        read = unmetered.ratios(measured, self._ageing.columns()["vm_pu"])
        if np.isnan(read).all():
            return estimate, devices
        by_powers = self._estimate(grid, devices, LOOSE_VM_PU)
        if by_powers.status == "solved" and (
            found := unmetered.scaled(devices, read / unmetered.ratios(measured, by_powers.buses.vm_pu))
        ):
            other = self._estimate(grid, found)
            if self._misfit(other) < self._misfit(estimate) - MOST_SQUARE / 2:
                return other, found
        return estimate, devices

    def _estimate(self, grid: GridState, devices: Positions, vm_sigma: float | None = None) -> Estimate:
        assert self._estimator
        readings = {WEIGHED[field]: column for field, column in self._ageing.columns().items()}
        dc_p = readings["dc_line", "p_from_mw"]
        readings["dc_line", "p_from_mw"] = np.where(np.isnan(dc_p), devices["dc_p_from_mw"], dc_p)
        readings |= {key: grid.values[field] for field, key in _STATES.items()}
        readings |= {key: devices[field] for field, key in _DEVICES.items()}
        sigmas = {WEIGHED[field]: column for field, column in self._ageing.sigmas().items()}
        if vm_sigma:
            sigmas["bus", "vm_pu"] = np.full(len(self._model.network.buses), vm_sigma)
        return self._estimator.scan(readings, sigmas)

    def _squares(self, estimate: Estimate) -> Floats:
        """Of each reading's residual, in its meter's variance; NaN where there is none."""
        ageing, meters = self._ageing, self._model.config.meters
        readings, squares = ageing.columns(), np.full(len(ageing.values), np.nan)
        for field, column in estimated_columns(estimate).items():
            squares[ageing.part[field]] = (readings[field] - column) / meters.sigma(field, readings[field])
        return np.minimum(squares**2, MOST_SQUARE)

    def _misfit(self, estimate: Estimate) -> float:
        return np.inf if estimate.status == "failed" else float(np.nansum(self._squares(estimate)))

    def _has_grid_moved(self, estimate: Estimate) -> bool:
        """Whether new readings contradict the old ones in more than a bad meter would."""
        if estimate.status == "failed" or estimate.model_error > 2 * max(
            self._model_error, LEAST_MODEL_ERROR
        ):
            return True
        squares, is_fresh = self._squares(estimate), self._ageing.batch.has
        new, old = (squares[where & (squares == squares)] for where in (is_fresh, ~is_fresh))
        usual = max(1.0, self._mean_square, new.sum() / max(len(new), 1))
        if old.sum() > MOST_SQUARE + OUTDATED * len(old) * usual:
            return True
        elements = set()
        for bad in estimate.bad:
            point = self._point(bad)
            if point not in self._convicted and self._is_fresh(point):
                if point[0] not in WEIGHED or self._scans(point) + 1 >= MOST_STRIKES:
                    return True
                elements.add((bad.element, bad.element_id))
        return len(elements) > 1

    def _judge(self, estimate: Estimate | None, readings: dict[str, Floats]) -> None:
        bad = {self._point(each): each for each in estimate.bad} if estimate else {}
        self._model_error = estimate.model_error if estimate else 0.0
        if not (bad and estimate):
            self._suspects, self._convicted = {}, set()
            return
        has_old, borne_out = self._ageing.has_old(), corroborated(self._model, readings, estimate, bad)
        self._convicted = {p for p in bad if p in self._convicted or not (has_old and self._is_fresh(p))}
        is_whole = not self._ageing.batch.is_partial
        self._suspects = {
            point: Suspect(
                reading, self._scans(point) + (is_whole and self._is_fresh(point)), point in borne_out
            )
            for point, reading in bad.items()
        }

    def _scans(self, point: Point) -> int:
        return self._suspects[point].scans if point in self._suspects else 0

    def _is_fresh(self, point: Point) -> bool:
        """What has no reading, a breaker or a load that the case lacks, is judged anew by each scan."""
        if (part := self._ageing.part.get(point[0])) is None:
            return True
        return bool(self._ageing.batch.has[part][point[1]] or np.isnan(self._ageing.values[part][point[1]]))

    def _point(self, bad: BadReading) -> Point:
        row = self._model.bus_row[bad.element_id] if bad.element in ("bus", "load") else bad.element_id - 1
        return FIELD_OF.get((bad.element, bad.quantity), f"{bad.element}_{bad.quantity}"), row


def _expected(setpoints: Result) -> dict[tuple[str, str], Floats]:
    """A unit that the readings do not determine is taken to follow."""
    buses, gens = setpoints.buses, setpoints.gens
    vm_pu = np.where(buses.vm_pu > 0, buses.vm_pu, np.nan)
    return {("gen", "p_mw"): gens.p_mw, ("gen", "q_mvar"): gens.q_mvar, ("bus", "vm_pu"): vm_pu}
