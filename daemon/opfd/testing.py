"""A pytest fixture: a simulated grid in a closed loop with a real daemon.

from opfd.testing import simulated_grid

def test_the_grid_rides_through_a_trip(simulated_grid):
    grid = simulated_grid("grid.m", config="opfd.toml")
    grid.event("trip", branch=7)
    assert grid.step().excess_pu < 1e-3
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import msgspec
import pytest

import opfcore
from opfd.inputs import Inputs
from opfd.simulation.closed_loop import Simulation
from opfd.simulation.plan import make_plan
from opfd.simulation.record import Tick
from opfd.simulation.report.files import write_report
from opfd.simulation.scenario import AnyEvent, Lose, Scenario
from opfd.simulation.scenario_checks import checked_scenario
from opfd.simulation.session import OwnDaemon
from opfd.simulation.summary import summarize
from opfd.simulation.timing import Timing

__all__ = ["SimulatedGrid", "simulated_grid"]


class SimulatedGrid:
    """Moves only when it is told to. `endpoints` are its daemon's, for the clients under test."""

    def __init__(
        self,
        case: str | Path = "demo",
        *,
        config: str | Path | None = None,
        scenario: str | Path | None = None,
        profiles: Sequence[str | Path] = (),
        seed: int | None = None,
        record: str | Path | None = None,
        security: str | None = None,
    ) -> None:
        network, settings = Inputs(str(case), Path(config) if config else None).read()
        timing = Timing(
            make_plan(network, settings, scenario or Scenario(), profiles, seed=seed, security=security), None
        )
        opfcore.compile_kernels()
        with ExitStack() as stack:
            daemon = OwnDaemon(
                stack, str(case), timing, may_restart=True, record=Path(record) if record else None
            )
            self.endpoints, self._simulation = daemon.endpoints, Simulation(timing, daemon)
            self._stack = stack.pop_all()

    def close(self) -> None:
        """End the daemon. The fixture does this when the test is over."""
        self._stack.close()

    def event(self, kind: str, **keys: Any) -> None:
        """Make an event of a scenario file happen at the next tick."""
        simulation = self._simulation
        try:
            event = msgspec.convert({"kind": kind, "tick": simulation.tick + 1, **keys}, AnyEvent)
        except msgspec.ValidationError as error:
            raise opfcore.InputError(f"event {kind!r}: {error}") from None
        if isinstance(event, Lose):
            raise opfcore.InputError(
                "put a 'lose' event in the scenario: the daemon's feed timeout is set from it"
            )
        if event.tick <= simulation.tick:
            raise opfcore.InputError(f"event {kind!r}: tick {event.tick} is over")
        plan = simulation.plan
        simulation.add(
            checked_scenario(Scenario(events=(event,)), plan.network, plan.config.settings, kind).events[0]
        )

    def step(self) -> Tick:
        """Run one tick. Its attributes are the columns of the CSV report."""
        return self._simulation.step()

    def run(self, ticks: int | None = None) -> list[Tick]:
        """Run so many ticks, or the rest of the scenario."""
        if ticks is None:
            if self._simulation.plan.ticks is None:
                raise opfcore.InputError("this grid has no scenario with an end: say how many ticks to run")
            ticks = self._simulation.plan.ticks - self._simulation.tick
        return [self.step() for _ in range(ticks)]

    @property
    def flow(self) -> opfcore.Result | None:
        """The plant's power flow after the last tick."""
        return self._simulation.flow.result if self._simulation.flow else None

    @property
    def setpoints(self) -> dict[str, Any] | None:
        """The daemon's newest `setpoints` message."""
        return self._simulation.setpoints

    @property
    def alarms(self) -> list[dict[str, Any]]:
        """The daemon's alarms in force after the last tick."""
        return self._simulation.alarms

    def summary(self) -> dict[str, Any]:
        """What `opfd simulate --json` would print for the ticks so far."""
        return summarize(self._simulation.plan, self._simulation.record)

    def report(self, path: str | Path) -> None:
        """Write a .html, .csv or .json report of the ticks so far."""
        write_report(Path(path), self._simulation.plan, self.summary(), self._simulation.record.ticks)


@pytest.fixture
def simulated_grid() -> Iterator[Callable[..., SimulatedGrid]]:
    """Makes a `SimulatedGrid` from the same arguments, and closes it after the test."""
    with ExitStack() as stack:

        def start(*arguments: Any, **keywords: Any) -> SimulatedGrid:
            grid = SimulatedGrid(*arguments, **keywords)
            stack.callback(grid.close)
            return grid

        yield start
