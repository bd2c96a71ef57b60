"""Fits the daemon's timers, which run on the wall clock, to a simulation's time."""

import math
from dataclasses import dataclass

from msgspec.structs import replace

from opfcore import InputError
from opfd.config import BusConfig, ClusterConfig, Config, RecordConfig
from opfd.simulation.plan import Plan
from opfd.simulation.scenario import Lose

TIMEOUT_TICKS = 2.5  # stands in for a feed timeout that would run out between any two ticks
STALL_S = 4.0  # the longest that a busy machine is expected to hold the harness up
WORK_S_PER_BUS = 1e-3  # generous, for one tick's power flows and full solve
NEVER_S = 1e9
ANY_AGE_S = 1e18  # with no limit at all, the daemon would alarm a time that is a minute off its clock
SLOWEST = 1e-3


@dataclass(frozen=True)
class Timing:
    """A fast run cannot wait for timers, and must not depend on them: it has to repeat exactly."""

    plan: Plan
    speed: float | None  # simulated seconds in a real one; None for as fast as the daemon answers

    def __post_init__(self) -> None:
        if self.speed is not None and not SLOWEST <= self.speed < math.inf:
            raise InputError(f"--speed is {self.speed:g}, but must be a number from {SLOWEST:g} up")

    @property
    def interval_s(self) -> float | None:
        return self.plan.tick_s / self.speed if self.speed else None

    @property
    def silent_ticks(self) -> float:
        """After so many ticks with no telemetry, the feed counts as lost."""
        tick_s, timeout_s = self.plan.tick_s, self.plan.config.telemetry.timeout_s
        return timeout_s / tick_s if timeout_s > tick_s else TIMEOUT_TICKS

    @property
    def feed_timeout_s(self) -> float:
        """The timeout on the wall clock. A fast run pauses for it at the tick in which the feed is lost."""
        scenario = self.plan.scenario
        at_random = scenario.telemetry.loss or scenario.telemetry.late
        lost_ticks = sum(event.ticks for event in scenario.events if isinstance(event, Lose))
        may_be_lost = at_random or lost_ticks >= self.silent_ticks
        if self.interval_s:
            # A shortened timeout could take a busy machine for a lost feed, so it is only used where needed.
            least_s = 0.0 if may_be_lost else self.plan.config.telemetry.timeout_s
            return max(self.silent_ticks * self.interval_s, least_s)
        if not may_be_lost:
            return math.inf
        return STALL_S + self.silent_ticks * WORK_S_PER_BUS * len(self.plan.network.buses)

    def daemon_config(self) -> Config:
        """The user's configuration for a daemon that touches nothing of theirs, and keeps this time."""
        config = self.plan.config
        config = replace(
            config,
            mode="closed_loop",
            state_dir=None,
            metrics=None,
            record=RecordConfig(),
            cluster=ClusterConfig(),
            bus=BusConfig(max_message_mb=config.bus.max_message_mb),
            telemetry=replace(config.telemetry, sources=(), timeout_s=self.feed_timeout_s),
        )
        if self.speed != 1:  # the telemetry has the simulated time
            config = replace(config, telemetry=replace(config.telemetry, max_age_s=ANY_AGE_S))
        if self.speed:
            return config
        return replace(
            config,
            setpoints=replace(config.setpoints, budget_ms=math.inf, valid_s=NEVER_S),
            alarms=replace(config.alarms, on_delay_s=0, off_delay_s=0),
        )
