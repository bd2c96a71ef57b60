"""Checks that a scenario fits its network, and finds the elements that it names."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import opfcore
from opfcore import LIMIT_KINDS, InputError, Names, Network, Settings, SettingsError
from opfd.simulation.meters import POINTS
from opfd.simulation.scenario import (
    ELEMENT_KEYS,
    AnyEvent,
    BadMeter,
    Coverage,
    ExpectedAlarm,
    Fault,
    Lose,
    ProfileFile,
    Reference,
    Restart,
    Scenario,
    Stuck,
    Trip,
    element_of,
)

Row = TypeVar("Row")

METERED = {"voltages": "bus", "flows": "branch", "taps": "branch", "shunts": "shunt"}
NOTHING_MW = 1e-6
HEAVIEST, WORST = "heaviest", "worst"


def checked_scenario(scenario: Scenario, network: Network, settings: Settings, name: str) -> Scenario:
    """The scenario with an id for every element. Raises with all that does not fit."""
    checker, problems = ScenarioChecker(network, settings), []

    def checked(rows: tuple[Row, ...], check: Callable[[Row], Row], place: str) -> tuple[Row, ...]:
        done = []
        for number, row in enumerate(rows, 1):
            try:
                done.append(check(row))
            except InputError as error:
                problems.append(f"{name}: {place.format(number=number, row=row)}: {error}")
        return tuple(done)

    events = checked(scenario.events, checker.event, "event number {number} (tick {row.tick})")
    profiles = checked(scenario.profiles, checker.profile, "wind_units")
    alarms = checked(scenario.expect.alarms, checker.alarm, "expected alarm number {number}")
    coverage = checked((scenario.coverage,), checker.coverage, "coverage")
    if problems:
        raise SettingsError("\n".join(problems))
    expect = replace(scenario.expect, alarms=alarms)
    return replace(scenario, events=events, profiles=profiles, coverage=coverage[0], expect=expect)


class ScenarioChecker:
    """Each method gives its table with ids for names, or raises `InputError`."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self._network, self._names = network, Names(network)
        self._settings = opfcore.resolve_settings(settings, network)

    def event(self, event: AnyEvent) -> AnyEvent:
        keys = ("area", *ELEMENT_KEYS)
        targets = {key: value for key in keys if (value := getattr(event, key, None)) is not None}
        if len(targets) > 1:
            raise SettingsError(f"it names both {' and '.join(targets)}; write an event for each")
        if isinstance(event, Trip | Fault) and not targets:
            needed = [repr(key) for key in event.__struct_fields__ if key in ELEMENT_KEYS]
            raise SettingsError(f"it needs the key {' or '.join(needed)}")
        if getattr(event, "reactive", False) and "gen" in targets:
            raise SettingsError("'reactive' scales a load, not a unit")
        if isinstance(event, Lose) and event.tick == 1:
            raise SettingsError("the first tick's telemetry starts the loop; lose it from tick 2 or later")
        if isinstance(event, Restart) and event.tick == 1:
            raise SettingsError("the daemon has only just started; restart it at tick 2 or later")
        if (area := targets.pop("area", None)) is not None and area not in self._network.buses.area.tolist():
            raise SettingsError(f"{self._network.name} has no area {area}")
        event = replace(event, **{key: self._id(key, value) for key, value in targets.items()})
        if isinstance(event, BadMeter):
            _check_bad_meter(event)
        elif isinstance(event, Stuck):
            self._check_stuck(event)
        return event

    def coverage(self, coverage: Coverage) -> Coverage:
        ids = {
            key: tuple(self._id(element, reference) for reference in listed)
            for key, element in METERED.items()
            if isinstance(listed := getattr(coverage, key), tuple)
        }
        return replace(coverage, **ids)

    def profile(self, source: ProfileFile) -> ProfileFile:
        return replace(source, wind_units=tuple(self._id("gen", unit) for unit in source.wind_units))

    def alarm(self, alarm: ExpectedAlarm) -> ExpectedAlarm:
        if not isinstance(alarm.element_id, str):
            return alarm
        element = alarm.element or (LIMIT_KINDS[alarm.kind].element if alarm.kind in LIMIT_KINDS else "bus")
        return replace(alarm, element_id=self._id(element, alarm.element_id))

    def _check_stuck(self, event: Stuck) -> None:
        (key, number), settings = element_of(event), self._settings
        controls = {
            "branch": [each.branch for each in settings.taps + settings.shifters],
            "shunt": [each.bus for each in settings.shunts],
            "dc_line": [each.id for each in settings.dc_lines],
        }
        if key == "dc_line" and (event.value is not None or event.manual):
            raise SettingsError("a stuck DC line takes neither 'value' nor 'manual'")
        if (event.value is None or key == "shunt") and number not in controls.get(key, [number]):
            raise SettingsError(
                f"{key} {number} is no control in the configuration, so it never moves anyway"
            )
        is_ratio = key == "branch" and (
            any(tap.branch == number for tap in settings.taps) or number not in controls[key]
        )
        if is_ratio and event.value is not None and event.value <= 0:
            raise SettingsError(f"value is {event.value:g}, but a tap's ratio must be above zero")

    def _id(self, element: Any, reference: Reference) -> int:
        if (element, reference) == ("branch", HEAVIEST):
            return self._heaviest
        if (element, reference) == ("branch", WORST):
            return self._worst
        try:
            return self._names.id(element, reference)
        except InputError as error:
            missing = f"{self._network.name} has no {element} {reference}"
            raise SettingsError(f"it {error}" if isinstance(reference, str) else missing) from None

    @cached_property
    def _heaviest(self) -> int:
        return heaviest_branch(self._network)

    @cached_property
    def _worst(self) -> int:
        return worst_branch(self._network, self._settings)


def _check_bad_meter(event: BadMeter) -> None:
    key, _ = element_of(event)
    if event.quantity not in POINTS[key]:
        raise SettingsError(f"quantity is {event.quantity!r}, but a {key} has {', '.join(POINTS[key])}")
    if (event.factor, event.offset, event.frozen) == (1, 0, False):
        raise SettingsError("it needs a 'factor', an 'offset' or 'frozen = true'")


def worst_branch(network: Network, settings: Settings) -> int:
    """Of those whose loss cuts nothing off, the one that loads another most at the unsecured optimum."""
    security = replace(settings.security, mode="off", outages=("branches",), groups=())
    # The network has the settings' costs already.
    settings = replace(settings, security=security, method="newton", max_cycles=None, costs=())
    table = opfcore.contingencies(network, settings).outages
    loading = np.nan_to_num(table.worst_loading) * (table.lost_load_mw + table.lost_gen_mw < NOTHING_MW)
    if not loading.any():
        raise SettingsError(
            f"{network.name} has no worst branch whose loss has a power flow and cuts nothing off"
        )
    return int(table.name[loading.argmax()].removeprefix("branch:"))


def heaviest_branch(network: Network) -> int:
    """The branch that carries most power at the case's optimum, of those whose loss cuts nothing off."""
    result, branches, count = opfcore.solve(network), network.branches, len(network.buses)
    ends = network.buses.rows(branches.from_bus), network.buses.rows(branches.to_bus)

    def parts(closed: np.ndarray) -> int:
        graph = coo_array((np.ones(closed.sum()), (ends[0][closed], ends[1][closed])), shape=(count, count))
        return connected_components(graph, directed=False)[0]

    joins = branches.in_service.copy()
    if switches := network.switches:
        joins[switches.branch[~switches.closed] - 1] = False
    whole = parts(joins)
    for row in np.argsort(-np.abs(result.branches.p_from_mw), kind="stable").tolist():
        if joins[row] and parts(joins & (np.arange(len(branches)) != row)) == whole:
            return row + 1
    raise SettingsError(
        f"{network.name} has no heaviest branch that can be lost without a split; name one by its row"
    )
