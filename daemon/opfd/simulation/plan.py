"""Reads and checks everything that a run needs, before any process is started."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from opfcore import InputError, Network, resolve_settings, with_costs, with_interfaces
from opfd.builtin import SCENARIOS
from opfd.config import Config, overridden
from opfd.simulation.profile import read_profile
from opfd.simulation.scenario import MAX_TICKS, VERSION, WANDERING, ProfileFile, Restart, Scenario
from opfd.simulation.scenario_checks import checked_scenario
from opfd.simulation.schedule import Schedule
from opfd.tomlfile import read_toml

SETTLING_TICKS = 10  # that a scenario with no length of its own runs on after its last event
AMPLE = 5.0  # times the whole load: the capacity of a unit that has no limit


@dataclass(frozen=True)
class Plan:
    network: Network
    config: Config
    name: str | None  # of the scenario
    scenario: Scenario
    schedule: Schedule
    ticks: int | None  # None for a run with no end of its own
    notes: list[str]  # what the user should know of how the inputs were taken

    @property
    def tick_s(self) -> float:
        return self.schedule.tick_s

    @property
    def has_restart(self) -> bool:
        return any(isinstance(event, Restart) for event in self.scenario.events)

    @property
    def objective(self) -> str:
        return str(resolve_settings(self.config.settings, self.network).objective)


def make_plan(
    network: Network,
    config: Config,
    scenario: Scenario | str | Path | None = None,
    profiles: Sequence[str | Path] = (),
    ticks: int | None = None,
    seed: int | None = None,
    security: str | None = None,
) -> Plan:
    """`scenario` is a file, or the name of a shipped one. `profiles` take the place of its own.

    `security` takes the place of its mode, as that does of the configuration's.
    """
    if isinstance(scenario, str | Path):
        path = find_scenario(scenario)
        script = read_scenario(path)
    else:
        path, script = None, scenario or (Scenario() if profiles else WANDERING)
    if profiles:
        script = replace(script, profiles=tuple(ProfileFile(file=str(file)) for file in profiles))
    if seed is not None:
        script = replace(script, seed=seed)
    config = overridden(config, {"security.mode": security or script.security})
    network = _with_finite_capacity(with_interfaces(with_costs(network, config.settings), config.settings))
    script = checked_scenario(script, network, config.settings, str(path))
    read = [read_profile(source, network) for source in script.profiles]
    schedule = Schedule(network, read, [source.repeat for source in script.profiles], script.tick_s)
    notes = [note for profile in read for note in profile.notes]

    ticks = ticks or script.ticks or max(schedule.ticks or 0, _ticks_needed(script)) or None
    if ticks and ticks > MAX_TICKS:
        raise InputError(
            f"{ticks:,} ticks are more than the {MAX_TICKS:,} of one run: give --ticks, or a longer tick_s"
        )
    if ticks and schedule.ticks and ticks > schedule.ticks:
        notes.append(f"a profile ends at tick {schedule.ticks:,}; its last row holds from there")
    if ticks and (unreached := sum(event.tick > ticks for event in script.events)):
        notes.append(f"the run ends before {unreached} of the scenario's events")
    return Plan(network, config, path.stem if path else None, script, schedule, ticks, notes)


def find_scenario(name: str | Path) -> Path:
    shipped = {path.stem: path for path in sorted(SCENARIOS.glob("*.toml"))}
    if Path(name).is_file() or (Path(name).exists() and str(name) not in shipped):
        return Path(name)
    if str(name) not in shipped:
        raise InputError(f"{name}: no such scenario file; those that ship with opfd are {', '.join(shipped)}")
    return shipped[str(name)]


def read_scenario(path: Path) -> Scenario:
    """A profile's path is relative to the scenario that names it."""
    scenario = read_toml(path, Scenario, version=VERSION)
    if scenario == Scenario() and not path.stat().st_size:
        raise InputError(f"{path}: the file is empty")  # and would pass, having no expectations
    profiles = tuple(replace(source, file=str(path.parent / source.file)) for source in scenario.profiles)
    return replace(scenario, profiles=profiles)


def _with_finite_capacity(network: Network) -> Network:
    """Telemetry cannot carry an infinite p_max_mw, nor a factor scale one."""
    ample_mw = AMPLE * (np.abs(network.buses.p_load_mw).sum() or network.base_mva)
    gens = dataclasses.replace(network.gens, p_max_mw=np.nan_to_num(network.gens.p_max_mw, posinf=ample_mw))
    return dataclasses.replace(network, gens=gens)


def _ticks_needed(scenario: Scenario) -> int:
    ends = [event.tick + (getattr(event, "ticks", 0) or 0) + SETTLING_TICKS for event in scenario.events]
    for alarm in scenario.expect.alarms:
        ends += [alarm.after_tick + (alarm.within_ticks or 0), alarm.cleared_by_tick or 0]
    return max(ends, default=0)
