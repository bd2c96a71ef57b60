"""The closed loop, one tick at a time."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import opfcore
from opfcore import InputError, Network, Result
from opfd.bus.sockets import Message
from opfd.simulation.baselines import Alternatives, Baselines
from opfd.simulation.channel import Channel
from opfd.simulation.disturbances import Disturbances
from opfd.simulation.emergency import EmergencyRatings
from opfd.simulation.link import Link, TickReply
from opfd.simulation.meters import PlantMeters
from opfd.simulation.plant import ActuatorModel, ControlValues, Plant, PlantState, excess_pu, flows_mva
from opfd.simulation.record import RunRecord, Tick, violation_id
from opfd.simulation.scenario import (
    MAX_TICKS,
    AnyEvent,
    BadMeter,
    Freeze,
    Lose,
    Restart,
    Resume,
    Stuck,
    WrongBreaker,
)
from opfd.simulation.session import OwnDaemon
from opfd.simulation.stuck import StuckControls
from opfd.simulation.timing import Timing

STILL = 1e-6  # of a tap ratio, a degree or an MVAr: a smaller move is a solver's rounding
FEED_LOST_MARGIN_S = 5.0  # beyond its timeout, for the daemon to say that the feed is lost


class Simulation:
    def __init__(self, timing: Timing, joined: OwnDaemon | Link, *, compare: bool = True) -> None:
        """A bare link leads to a daemon that was running. That gets the clock's time, and no restart."""
        daemon, link = (joined, joined.link) if isinstance(joined, OwnDaemon) else (None, joined)
        self.plan = plan = timing.plan
        self.record, self.tick = RunRecord(notes=list(plan.notes)), 0
        self.flow: PlantState | None = None
        self.truth = plan.network
        self.setpoints: Message | None = None  # the newest, applied or not
        self.alarms: list[Message] = []
        self._timing, self._link, self._daemon, self._objective = timing, link, daemon, plan.objective
        settings = plan.config.settings
        self._disturbances = Disturbances(plan.network, plan.scenario, plan.schedule)
        self._meters = PlantMeters(plan.network, plan.scenario, settings)
        self._channel = Channel(plan.scenario, plan.tick_s if daemon and timing.speed != 1 else None)
        self._plant, self._stuck = Plant(plan.network, settings), StuckControls(plan.network, settings)
        self._baselines = Baselines(plan.network, settings, self._stuck) if compare else None
        is_judged = settings.security.mode != "off" or plan.scenario.expect.max_emergency_loading is not None
        self._emergency = EmergencyRatings(settings) if is_judged else None
        self._position = self._goal = ControlValues.of_case(plan.network)
        self._actuators: ActuatorModel | None = None
        self._resumes: set[int] = set()
        self._restarts: dict[int, Restart] = {}
        self._silence = 0
        self._follows_advice = link.status["mode"] == "advisory" and not link.status["suspended"]
        if self._follows_advice:
            self.record.note("the daemon is advisory; the plant follows its advice")
        for event in plan.scenario.events:
            self.add(event)

    def add(self, event: AnyEvent) -> None:
        if isinstance(event, Resume):
            self._resumes.add(event.tick)
        elif isinstance(event, Lose):
            self._channel.add(event)
        elif isinstance(event, Restart):
            self._restarts[event.tick] = event
        elif isinstance(event, Freeze | BadMeter | WrongBreaker | Stuck):
            self._meters.add(event)
            if isinstance(event, Stuck):
                self._stuck.add(event)
        else:
            self._disturbances.add(event)

    def run(self, ticks: int | None) -> Iterator[Tick]:
        """So many ticks, or as many as a run can have, at the timing's pace."""
        due, interval_s = time.monotonic(), self._timing.interval_s
        for _ in range(ticks or MAX_TICKS):
            if interval_s:
                self._link.idle(due - time.monotonic())
                # After a hold-up the run goes on from there, with no rush to catch up.
                due = max(due, time.monotonic() - interval_s / 2) + interval_s
            yield self.step()

    def step(self) -> Tick:
        """The grid changes and is measured; the daemon answers; the controls move; the grid settles."""
        self.tick += 1
        self.truth = truth = self._disturbances.advance(self.tick)
        if self._daemon and (restart := self._restarts.get(self.tick)):
            self._daemon.restart(kill=restart.kill)
        self._stuck.advance(self.tick, self._position)
        self._position = self._stuck.hold(self._position)
        before, position = self._before_moving(truth), self._position if self._actuators else None
        measured = before.gens.p_mw if before else None
        answer = self._exchange(self._meters.read(self.tick, self._as_drawn(truth, before), before, position))
        state, last_goal = self._published_state(answer.setpoints), self._goal if self._actuators else None
        applied = self._take(answer.setpoints, state)
        last = self._position
        self._position = self._stuck.hold(self._actuators.move(last, self._goal) if self._actuators else last)
        self.flow = self._plant.flow(truth, self._position)
        if self.tick in self._resumes and (refusal := self._link.close_loop()):
            self.record.note(f"tick {self.tick}: the loop could not be closed: {refusal}")
        self.alarms = self._link.alarms()

        row = self._row(answer, applied, self.flow, last)
        self._note_stress(row, self.flow, state, last_goal or self._goal)
        if self._emergency:  # at the first tick the plant has no earlier position
            row.emergency_loading = self._emergency.loading(truth, before if position else self.flow.result)
        if (security := self._link.status.get("security")) and security["status"]:
            row.insecure_outages = security["violated"] + security["unsolved"]
        if self._baselines and self._actuators:
            self._compare(row, self._baselines.at(row.time_s, truth, measured, self._goal))
        self.record.note_alarms(self.tick, self.alarms)
        for violation in self.flow.violations:
            self.record.note_violation(self.tick, violation, excess_pu(violation, self._plant.base_mva))
        self.record.ticks.append(row)
        return row

    def _before_moving(self, truth: Network) -> Result | None:
        """The plant's power flow before the controls move, if it has one.

        A run for cost starts at its first setpoints, whatever the case's dispatch. One for losses keeps
        that dispatch, and so needs it balanced against the first load.
        """
        if self._actuators is None and self._objective == "cost":
            return None
        result = self._plant.flow(truth, self._position).result
        return None if result.status == "failed" else result

    def _as_drawn(self, truth: Network, flow: Result | None) -> Network:
        """With each load at its present voltage. Before the first setpoints, that is the case's optimum's."""
        if truth.loads is None or truth.loads.zip_shares is None:
            return truth
        if self._actuators is None:
            flow = opfcore.solve(self.plan.network, self.plan.config.settings)
        if flow is None or flow.status == "failed":
            return truth
        p_mw, q_mvar = opfcore.loads_at(truth, np.where(flow.buses.vm_pu > 0, flow.buses.vm_pu, 1.0))
        return replace(truth, buses=replace(truth.buses, p_load_mw=p_mw, q_load_mvar=q_mvar))

    def _exchange(self, tables: Message) -> TickReply:
        timing, link = self._timing, self._link
        # The first answer may need a cold solve, and the run has no state to start from without it.
        answer = link.exchange(
            self._channel.carry(self.tick, tables), timing.interval_s if self.tick > 1 else None
        )
        if answer.outcome == "answered" and answer.setpoints and not timing.speed:
            answer = answer._replace(setpoints=link.after_sweeps(answer.setpoints))
        if answer.outcome == "rejected":
            cause = link.status["last_rejection"]
            if self.tick == 1:
                raise InputError(
                    f"the daemon rejects the first telemetry ({cause}): does it run the same case?"
                )
            if not any(row.outcome == "rejected" for row in self.record.ticks):
                self.record.note(f"tick {self.tick}: the daemon rejected the telemetry: {cause}")
        self._silence = self._silence + 1 if answer.outcome == "silent" else 0
        if not timing.speed and self._silence - 1 < timing.silent_ticks <= self._silence:
            self.record.note(
                f"tick {self.tick}: waited for the daemon's feed timeout, which runs on the wall clock"
            )
            longest_s = max(timing.feed_timeout_s, self.plan.config.telemetry.timeout_s)
            link.idle(longest_s + FEED_LOST_MARGIN_S, until=lambda status: status["feed_lost"])
        return answer

    def _published_state(self, setpoints: Message | None) -> Message | None:
        expect = self.plan.scenario.expect
        is_judged = expect.max_price is not None or expect.max_state_error_pu is not None
        return setpoints and self._link.state(setpoints, wait=is_judged or setpoints["status"] != "optimal")

    def _take(self, setpoints: Message | None, state: Message | None) -> bool:
        """Aim the controls at these setpoints, if they are fit to apply."""
        if setpoints is None:
            return False
        if self.setpoints is None:
            self._require_same_case(setpoints, self.plan.network)
        self.setpoints = setpoints
        self._follows_advice &= setpoints["mode"] == "advisory" and not setpoints.get("withheld")
        if setpoints["valid_until"] < time.time() or not (
            self._follows_advice or setpoints["mode"] == "closed_loop"
        ):
            return False
        self._goal = self._goal.following(setpoints, state, self.plan.network)
        if self._actuators is None:
            self._position = self._stuck.hold(self._goal)
            self._actuators = ActuatorModel(self._goal, self.plan.scenario.actuators, self.plan.tick_s)
        return True

    def _require_same_case(self, setpoints: Message, network: Network) -> None:
        if (
            len(setpoints["gens"]["id"]) != len(network.gens)
            or ("dc_lines" in setpoints and len(setpoints["dc_lines"]["id"]) != len(network.dc_lines or ()))
            or max(setpoints["branches"]["id"], default=0) > len(network.branches)
            or (network.buses.rows(setpoints["shunts"]["bus"]) < 0).any()
        ):
            raise InputError(
                f"the daemon runs {self._link.status['case']}, whose controls are not those of "
                f"{network.name}: start it on the same case"
            )

    def _row(self, answer: TickReply, applied: bool, flow: PlantState, last: ControlValues) -> Tick:
        setpoints, now, result = answer.setpoints or {}, self._position, flow.result
        solved, running = result.status != "failed", self.truth.gens.in_service
        devices = (now.tap - last.tap, now.shift_deg - last.shift_deg, now.b_mvar - last.b_mvar)
        return Tick(
            tick=self.tick,
            time_s=(self.tick - 1) * self.plan.tick_s,
            load_mw=float(self.truth.buses.p_load_mw.sum()),
            outcome=answer.outcome,
            status=setpoints.get("status"),
            applied=applied,
            cost=result.cost if solved else None,
            losses_mw=result.losses_mw if solved else None,
            objective=self._value(result),
            excess_pu=flow.excess_pu,
            violations=len(flow.violations),
            worst=violation_id(flow.violations[0]) if flow.violations else None,
            moved_mw=float(np.abs(now.p_mw - last.p_mw) @ running),
            moved_vm_pu=float(np.abs(now.vm_pu - last.vm_pu) @ running),
            device_moves=int((np.abs(np.concatenate(devices)) > STILL).sum()),
            alarms=len(self.alarms),
            cycles=setpoints.get("cycles"),
            factorizations=setpoints.get("factorizations"),
            solve_ms=setpoints.get("solve_ms"),
            latency_ms=answer.latency_ms,
        )

    def _note_stress(
        self, row: Tick, flow: PlantState, state: Message | None, last_goal: ControlValues
    ) -> None:
        steps = np.abs(self._goal.vm_pu - last_goal.vm_pu) * self.truth.gens.in_service
        row.vm_step_pu = float(steps.max(initial=0))
        if state:
            row.price = float(np.abs(state["buses"]["price_p"]).max())
        if flow.excess_pu is None:
            return
        imbalances = [each for each in flow.violations if each.unit == "MW"]
        mva = flows_mva(flow.result, self.plan.config.ratings)
        row.loading = float((mva / self.truth.branches.rate_mva).max(initial=0))
        row.unserved_mw = math.fsum(each.value for each in imbalances if each.kind == "load_unserved")
        row.surplus_mw = math.fsum(each.value for each in imbalances if each.kind == "generation_surplus")
        voltages = (each for each in flow.violations if each.kind.startswith("voltage"))
        row.vm_excess_pu = max((abs(each.value - each.limit) for each in voltages), default=0.0)
        if state:
            row.state_error_pu = float(np.abs(flow.result.buses.vm_pu - state["buses"]["vm_pu"]).max())

    def _compare(self, row: Tick, others: Alternatives) -> None:
        row.full_objective = None if others.full.status == "partial" else self._value(others.full)
        if row.objective is not None and row.full_objective:
            row.gap = (row.objective - row.full_objective) / abs(row.full_objective)
        elif row.objective == row.full_objective == 0:
            row.gap = 0.0
        for name, state in others.plants.items():
            setattr(row, f"{name}_objective", self._value(state.result))
            setattr(row, f"{name}_excess_pu", state.excess_pu)
        if self._emergency:
            row.unsecured_emergency_loading = self._emergency.loading(self.truth, others.unsecured_before)

    def _value(self, result: Result) -> float | None:
        if result.status == "failed":
            return None
        return float(result.cost if self._objective == "cost" else result.losses_mw)
