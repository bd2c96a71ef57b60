"""Limits on sums of real flows: those of the case, and those that the settings add."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf

from msgspec import structs

from opfcore.errors import InputError
from opfcore.model.names import MOST_LETTERS, Names, Reference
from opfcore.model.network import Interface, Network
from opfcore.model.network_checks import MAX_INTERFACES, interface_fault
from opfcore.model.settings import Settings


def interfaces_laid_over(case: Network, settings: Settings) -> Network:
    """The settings must be resolved. One of theirs takes the place of the case's of that name."""
    if not settings.interfaces:
        return case
    by_name = {each.name: each for each in (*case.interfaces, *settings.interfaces)}
    return replace(case, interfaces=tuple(by_name.values()))


def resolve_interfaces(settings: Settings, network: Network) -> tuple[Settings, list[str]]:
    """With ids for names, and the mistakes."""
    names, resolved, mistakes = Names(network), dict[str, Interface](), []
    for each in settings.interfaces:
        place = f"[[interface]] {each.name[:MOST_LETTERS]!r}"
        if each.name in resolved:
            mistakes.append(f"{place} is given twice")
        try:
            each = resolved[each.name] = structs.replace(each, branches=(*_signed_ids(names, each.branches),))
        except InputError as error:
            mistakes.append(f"{place} {error}")
            continue
        if (each.min_mw, each.max_mw) == (-inf, inf) and all(
            each.name != its.name for its in network.interfaces
        ):
            mistakes.append(f"{place} needs min_mw or max_mw")
        elif fault := interface_fault(each, network):
            mistakes.append(f"{place} {fault}")
    if (count := len({*resolved, *(each.name for each in network.interfaces)})) > MAX_INTERFACES:
        mistakes.append(f"there are {count:,} interfaces, but the most is {MAX_INTERFACES:,}")
    return structs.replace(settings, interfaces=tuple(resolved.values())), mistakes


def _signed_ids(names: Names, branches: Sequence[Reference]) -> Iterator[int]:
    """A minus sign before a name reverses it too, unless that is a branch's whole name."""
    for branch in branches:
        if not isinstance(branch, str):
            yield names.id("branch", abs(branch)) * (1 if branch > 0 else -1)
        elif branch.startswith("-") and not names.find("branch", branch):
            yield -names.id("branch", branch[1:])
        else:
            yield names.id("branch", branch)
