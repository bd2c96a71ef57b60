"""Makes the list of outages that the settings ask for."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from opfcore.errors import SettingsError
from opfcore.model.injections import Roles
from opfcore.model.live_fields import LIVE_FIELDS
from opfcore.model.network import InjectionKind, Network
from opfcore.model.settings import OUTAGE_SETS, Settings
from opfcore.model.settings_checks import check_settings
from opfcore.security.lists.catalogue import Catalogue
from opfcore.security.outages import Outage

MAX_OUTAGES = 5_000_000  # every pair of 3,000 branches; the list and its result take about 2 GB


def list_outages(
    network: Network, settings: Settings | None = None
) -> tuple[tuple[Outage, ...], tuple[str, ...]]:
    """The outages of `settings.security`, and a warning for each entry of a file that is left out."""
    security, catalogue, warnings = (settings or Settings()).security, Catalogue(network), list[str]()
    check_settings(Settings(security=security), network)
    listed: list[Outage] = []
    files = set(security.files)
    for entry in dict.fromkeys(security.outages):
        if entry in OUTAGE_SETS:
            listed += _set(entry, catalogue)
        elif entry in files:
            from opfcore.security.lists.files import read_outages  # brings in the parsers

            outages, left_out = read_outages(entry, catalogue)
            listed, warnings = listed + outages, warnings + left_out
        else:
            kind, number = catalogue.names.element(entry)
            first = catalogue.legs(number)[0] if kind == "branch" else number
            listed.append(catalogue.outage(f"{kind}:{first}", [(kind, number)]))
        _require_room(len(listed))
    for group in security.groups:
        listed.append(catalogue.outage(group.name, map(catalogue.names.element, group.elements)))
    return tuple(_named_once(listed, warnings)), tuple(warnings)


def _set(name: str, catalogue: Catalogue) -> list[Outage]:
    """Of the elements in service. A converter goes only with its line."""
    network = catalogue.network
    if name == "gens":
        running = network.gens.in_service & (Roles.of(network.gens).kind != InjectionKind.CONVERTER)
        return [Outage(f"gen:{gen}", gens=(gen,)) for gen in _ids(running)]
    if name == "dc_lines":
        lines = _ids(LIVE_FIELDS["dc_in_service"].of(network))
        return [Outage(f"dc_line:{line}", dc_lines=(line,)) for line in lines]
    devices = dict.fromkeys(map(catalogue.legs, _ids(network.branches.in_service)))
    singles = [Outage(f"branch:{legs[0]}", legs) for legs in devices]
    if name == "branches":
        return singles
    _require_room(len(singles) * (len(singles) - 1) // 2)
    return [Outage(f"{a.name}+{b.name}", a.branches + b.branches) for a, b in combinations(singles, 2)]


def _ids(chosen: np.ndarray) -> list[int]:
    return (np.flatnonzero(chosen) + 1).tolist()


def _require_room(count: int) -> None:
    if count > MAX_OUTAGES:
        raise SettingsError(f"security.outages makes {count:,} outages, but the limit is {MAX_OUTAGES:,}")


def _named_once(outages: list[Outage], warnings: list[str]) -> Iterator[Outage]:
    """One that is listed twice counts once. Another of the same name gets a number."""
    named, seen, repeats = set[str](), set[Outage](), dict[str, int]()
    for outage in outages:
        if outage in seen:
            continue
        seen.add(outage)
        name = given = outage.name
        while name in named:
            repeats[given] = repeats.get(given, 1) + 1
            name = f"{given} ({repeats[given]})"
        if name != given:
            warnings.append(f"different outages have the name {given!r}, so one is called {name!r}")
            outage = outage._replace(name=name)
        named.add(name)
        yield outage
