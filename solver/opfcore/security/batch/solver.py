"""Solves outages in batches: by the chord method, and those that it leaves by Newton's."""

from collections.abc import Sequence

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.linalg.lane_lu import LaneFactors, SharedFactors
from opfcore.linalg.lanes import LANES
from opfcore.model.network import Network
from opfcore.security.batch.iteration import solve_outages
from opfcore.security.batch.origin import OriginBuilder
from opfcore.security.batch.special_cases import SpecialCases, suits_lanes
from opfcore.security.batch.tables import Batch, Job
from opfcore.security.emergency_limits import EmergencyLimits, Thresholds
from opfcore.security.findings import FIGURES, Findings
from opfcore.security.full_flow import FullFlows, Supply
from opfcore.security.outages import Members, Outage

# A batch lasts as long as its slowest lane, and shares work along common paths in the elimination tree.
# So outages are sorted by the power that they interrupt, in classes of this ratio, and then by place.
CLASS_RATIO = 4.0
LEAST_POWER = 0.02  # per unit: all with less are one class


class BatchSolver:
    """Several threads may use it at once."""

    @classmethod
    def of(cls, flows: FullFlows, limits: EmergencyLimits, thresholds: Thresholds) -> "BatchSolver | None":
        """None for a network that lanes cannot solve. There must be a power flow before the outages."""
        flow, before = flows.without_q_limits(), flows.base.solution
        if not (before and flow.flow and suits_lanes(flow)):
            return None
        builder = OriginBuilder(flow, SpecialCases.of(flow, flows.setpoints))
        supply = Supply.of(flows.problem, before)
        return cls(flows.problem.case, builder, limits, thresholds, supply, before.p)

    def __init__(
        self, case: Network, builder: OriginBuilder, limits: EmergencyLimits, thresholds: Thresholds,
        supply: Supply, before: Floats,
    ) -> None:  # fmt: skip
        self._case = case
        self._origin, self._branch_place, self._unit_place = builder.build(limits, thresholds, supply, before)
        self._zeros = SharedFactors.zeros(builder.order.pattern, builder.precision)
        batch, factors = self._new_work()
        self._idle = [(batch, factors)]
        # Newton's method on no outage leaves the factors at the origin in each lane.
        unlimited, nothing = self._origin._replace(switches=False), self._job([Outage("")])
        solve_outages(unlimited, self._zeros, batch, factors, nothing, np.zeros(1, np.int64), True)
        upper, lower = factors.upper[:, 0].copy(), factors.lower[:, 0].copy()
        self._shared = self._zeros._replace(upper=upper, lower=lower)

    def findings(self, rows: Ints, outages: Sequence[Outage]) -> tuple[Findings, Bools]:
        """And which outages those are of. The others need a full power flow."""
        job = self._job(outages)
        order = self._order(job)
        order = order[Members.of(outages, "dc_lines", self._case).counts[order] == 0]
        entries = self._run(job, order, by_newton=False)
        entries += self._run(job, order[~job.done[order]], by_newton=True)
        outage, place, value = map(np.concatenate, zip(*entries, strict=True))
        return Findings(rows[job.done], job.figures[job.done], rows[outage], place, value), job.done

    def _new_work(self) -> tuple[Batch, LaneFactors]:
        return Batch.empty(self._origin), LaneFactors.empty(self._zeros.pattern, self._zeros.upper.dtype)

    def _job(self, outages: Sequence[Outage]) -> Job:
        branches, gens = (Members.of(outages, table, self._case) for table in ("branches", "gens"))
        origin = self._origin
        room = 2 * LANES * (len(origin.branches) + len(origin.buses) + len(origin.units))
        return Job(
            branch_start=branches.start,
            branches=self._branch_place[branches.rows],
            unit_start=gens.start,
            units=self._unit_place[gens.rows],
            done=np.zeros(len(outages), bool),
            figures=np.empty((len(outages), FIGURES)),
            outage=np.empty(room, np.int64),
            place=np.empty(room, np.int64),
            value=np.empty(room),
        )

    def _order(self, job: Job) -> Ints:
        origin, count = self._origin, len(job.done)
        power, bus = np.full(count, LEAST_POWER), np.zeros(count, np.int64)
        for start, places, powers, buses in (
            (job.branch_start, job.branches, origin.flows["from_end"], origin.branches["from_bus"]),
            (job.unit_start, job.units, origin.units["target"], origin.units["bus"]),
        ):
            owner, live = np.arange(count).repeat(np.diff(start))[places >= 0], places[places >= 0]
            power += np.bincount(owner, np.abs(powers[live]), count)
            bus[owner] = buses[live]
        return np.lexsort((bus, np.floor(np.log(power / LEAST_POWER) / np.log(CLASS_RATIO))))

    def _run(self, job: Job, outages: Ints, by_newton: bool) -> list[tuple[Ints, Ints, Floats]]:
        origin, shared = self._origin, self._zeros if by_newton else self._shared
        try:
            work = self._idle.pop()
        except IndexError:
            work = self._new_work()
        entries: list[tuple[Ints, Ints, Floats]] = []
        while len(outages) or not entries:
            done, count = solve_outages(origin, shared, *work, job, outages, by_newton)
            kept = np.flatnonzero(job.done[job.outage[:count]])
            entries.append((job.outage[kept], job.place[kept], job.value[kept]))
            outages = outages[done:]
        self._idle.append(work)
        return entries
