"""Checks that a scenario fits its network, and finds the branch that it calls the heaviest."""

import numpy as np
from msgspec.structs import replace
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import opfcore
from opfcore import Network, SettingsError
from opfd.simulation.scenario import AnyEvent, Lose, Scenario, Trip

TARGET_KEYS = ("area", "bus", "gen", "branch")


def checked_scenario(scenario: Scenario, network: Network, name: str) -> Scenario:
    """The scenario with a number for every branch. Raises with all that does not fit."""
    problems = [
        f"{name}: event number {number} (tick {event.tick}): {problem}"
        for number, event in enumerate(scenario.events, 1)
        if (problem := event_problem(event, network))
    ]
    for source in scenario.profiles:
        problems += [
            f"{name}: wind_units: {network.name} has no gen {unit}"
            for unit in source.wind_units
            if not 1 <= unit <= len(network.gens)
        ]
    if problems:
        raise SettingsError("\n".join(problems))
    if not any(map(_names_heaviest, scenario.events)):
        return scenario
    branch = heaviest_branch(network)
    events = tuple(
        replace(event, branch=branch) if _names_heaviest(event) else event for event in scenario.events
    )
    return replace(scenario, events=events)


def event_problem(event: AnyEvent, network: Network) -> str | None:
    targets = {key: value for key in TARGET_KEYS if (value := getattr(event, key, None)) is not None}
    if len(targets) > 1:
        return f"it names both {' and '.join(targets)}; write an event for each"
    if isinstance(event, Trip) and not targets:
        return "it needs the key 'branch' or 'gen'"
    if getattr(event, "reactive", False) and "gen" in targets:
        return "'reactive' scales a load, not a unit"
    if isinstance(event, Lose) and event.tick == 1:
        return "the first tick's telemetry starts the loop; lose it from tick 2 or later"
    known = {
        "area": network.buses.area.tolist(),
        "bus": network.buses.id.tolist(),
        "gen": range(1, len(network.gens) + 1),
        "branch": range(1, len(network.branches) + 1),
    }
    for key, number in targets.items():
        if number != "heaviest" and number not in known[key]:
            return f"{network.name} has no {key} {number}"
    return None


def heaviest_branch(network: Network) -> int:
    """The branch that carries most power at the case's optimum, of those whose loss cuts nothing off."""
    result, branches, count = opfcore.solve(network), network.branches, len(network.buses)
    ends = network.buses.rows(branches.from_bus), network.buses.rows(branches.to_bus)

    def parts(closed: np.ndarray) -> int:
        graph = coo_array((np.ones(closed.sum()), (ends[0][closed], ends[1][closed])), shape=(count, count))
        return connected_components(graph, directed=False)[0]

    whole = parts(branches.in_service)
    for row in np.argsort(-np.abs(result.branches.p_from_mw), kind="stable").tolist():
        if (
            branches.in_service[row]
            and parts(branches.in_service & (np.arange(len(branches)) != row)) == whole
        ):
            return row + 1
    raise SettingsError(
        f"{network.name} has no heaviest branch that can be lost without a split; name one by its row"
    )


def _names_heaviest(event: AnyEvent) -> bool:
    return getattr(event, "branch", None) == "heaviest"
