"""Refuses settings that are out of range or name what the network lacks, and fills in their defaults."""

from collections import Counter
from collections.abc import Iterator
from math import inf, isfinite
from typing import Any, get_args

import numpy as np
from msgspec import structs

from opfcore.errors import InputError, SettingsError
from opfcore.model.costs import is_zero
from opfcore.model.given_costs import cost_mistakes, laid_over
from opfcore.model.interfaces import interfaces_laid_over, resolve_interfaces
from opfcore.model.limits import SOFT_LIMITS
from opfcore.model.names import NamedElement, Names
from opfcore.model.network import Network, TapRanges
from opfcore.model.settings import (
    OUTAGE_SETS,
    DcLine,
    MethodName,
    ObjectiveName,
    Price,
    Security,
    Settings,
    Shifter,
    Shunt,
    Tap,
)

MAX_STEPS = 10_000  # positions of one device; more is a typing mistake
MAX_PRICE_STEPS, MAX_PRICE = 10, 1e15

# For each field of `Settings` whose rows name an element: its table in a file, the key, and what that names.
_REFERENCES: dict[str, tuple[str, str, NamedElement, str]] = {
    "taps": ("tap", "branch", "branch", "branch"),
    "shifters": ("shifter", "branch", "branch", "branch"),
    "ties": ("tie", "branch", "branch", "branch"),
    "shunts": ("shunt", "bus", "shunt", "bus"),
    "units": ("gen", "id", "gen", "generator"),
    "dc_lines": ("dc_line", "id", "dc_line", "DC line"),
    "costs": ("cost", "gen", "gen", "generator"),
}


def check_settings(settings: Settings, network: Network) -> None:
    """Raise `SettingsError` with every mistake, one to a line."""
    resolve_settings(settings, network)


def with_costs(network: Network, settings: Settings) -> Network:
    """The network with the cost curves that the settings give, as a solve has it."""
    return laid_over(network, resolve_settings(settings, network))


def with_interfaces(network: Network, settings: Settings) -> Network:
    """The network with the settings' interfaces after its own, as a solve has it."""
    return interfaces_laid_over(network, resolve_settings(settings, network))


def resolve_settings(settings: Settings, network: Network) -> Settings:
    """Checked settings, with ids for names, and the objective and ranges as the network decides them."""
    settings, mistakes = _with_ids(settings, network)
    mistakes += _security(settings.security, network)
    if settings.interfaces:
        settings, of_interfaces = resolve_interfaces(settings, network)
        mistakes += of_interfaces
    if not (mistakes := [*_options(settings), *mistakes, *cost_mistakes(settings)]):
        gens = laid_over(network, settings).gens
        has_costs = not all(map(is_zero, (*(gens.cost or ()), *(gens.q_cost or ()))))
        objective = settings.objective or ("cost" if has_costs else "losses")
        devices = {"taps": _taps, "shifters": _shifters, "shunts": _shunts}
        listed = {name: tuple(resolved(settings, network)) for name, resolved in devices.items()}
        settings = structs.replace(settings, objective=objective, **listed)
    if mistakes := mistakes or list(_ranges(settings, network)):
        raise SettingsError("\n".join(mistakes))
    return settings


def _taps(settings: Settings, network: Network) -> Iterator[Tap]:
    """The tap controls, with the case file's range wherever the settings give none."""
    taps, ranges = {int(tap.branch): tap for tap in settings.taps}, network.branches.tap_ranges
    for row, *_ in _movable(ranges if settings.case_taps else None):
        taps.setdefault(row + 1, Tap(branch=row + 1))
    for branch, tap in taps.items():
        if ranges is not None and tap.min is None and tap.max is None and isfinite(ranges.min[branch - 1]):
            low, high, steps = (
                column[branch - 1].item() for column in (ranges.min, ranges.max, ranges.steps)
            )
            tap = Tap(branch=branch, min=low, max=high, steps=tap.steps or steps or None)
        yield tap


def _shifters(settings: Settings, network: Network) -> Iterator[Shifter]:
    yield from settings.shifters
    listed = {shifter.branch for shifter in settings.shifters}
    for row, low, high, steps in _movable(network.branches.shift_ranges if settings.case_shifters else None):
        if row + 1 not in listed:
            yield Shifter(branch=row + 1, min_deg=low, max_deg=high, steps=steps)


def _shunts(settings: Settings, network: Network) -> Iterator[Shunt]:
    """Like any other, a case's shunt is added to the bus's, which has it at its position in the file."""
    yield from settings.shunts
    if settings.case_shunts and (shunts := network.switched_shunts):
        listed = {shunt.bus for shunt in settings.shunts}
        for row, low, high, steps in _movable(shunts.ranges):
            if (bus := int(shunts.bus[row])) not in listed:
                present = float(shunts.b_mvar[row])
                yield Shunt(bus=bus, min_mvar=low - present, max_mvar=high - present, steps=steps)


def _movable(ranges: TapRanges | None) -> Iterator[tuple[int, float, float, int | None]]:
    if ranges is not None:
        for row in (ranges.min < ranges.max).nonzero()[0].tolist():
            yield row, float(ranges.min[row]), float(ranges.max[row]), int(ranges.steps[row]) or None


def _options(settings: Settings) -> Iterator[str]:
    penalty, move = settings.penalty, settings.move_cost
    choices = [
        ("method", settings.method, get_args(MethodName)),
        ("objective", settings.objective or "cost", get_args(ObjectiveName)),
        ("penalty.mode", penalty.mode, ("adaptive", "fixed", "priced")),
        ("security.mode", settings.security.mode, ("off", "monitor", "enforce")),
        ("security.sharing", settings.security.sharing, ("capacity", "slack")),
        ("ratings", settings.ratings, ("power", "current")),
        ("step.parabola", settings.step.parabola, ("exploratory", "theoretical", "closed-form")),
        *(
            (f"control of generator {unit.id}", unit.control, ("voltage", "reactive"))
            for unit in settings.units
        ),
    ]
    for name, choice, known in choices:
        if choice not in known:
            yield f"{name} is {choice!r}, but must be one of {', '.join(known)}"
    factors = {kind.name: getattr(penalty, kind.name) for kind in SOFT_LIMITS if hasattr(penalty, kind.name)}
    if penalty.mode == "fixed" and all(factor is None for factor in factors.values()):
        yield f"penalty.mode is 'fixed', but no factor is given: set one of {', '.join(factors)}"
    positive = {"max_cycles": settings.max_cycles, "step.length": settings.step.length}
    positive |= {f"move_limit.{name}": value for name, value in structs.asdict(settings.move_limit).items()}
    for name, value in ({f"penalty.{kind}": factor for kind, factor in factors.items()} | positive).items():
        if value is not None and not (isfinite(value) and value > 0):
            yield f"{name} is {value}, but must be above zero"
    if (steps := settings.move_limit.steps) is not None and steps % 1:
        yield f"move_limit.steps is {steps}, but must be a whole number"
    for name, price in structs.asdict(penalty.prices).items():
        if price is not None and (mistake := _price(price)):
            yield f"penalty.prices.{name} {mistake}"
    for name, value in (("per_mw_squared", move.per_mw_squared), ("per_step", move.per_step)):
        if not (isfinite(value) and value >= 0):
            yield f"move_cost.{name} is {value}, but must be zero or more"


def _security(security: Security, network: Network) -> Iterator[str]:
    if not (isfinite(security.rating_factor) and security.rating_factor > 0):
        yield f"security.rating_factor is {security.rating_factor}, but must be above zero"
    if not security.voltage_margin_pu >= 0:
        yield f"security.voltage_margin_pu is {security.voltage_margin_pu}, but must be zero or more"
    if isinstance(security.outages, str):
        yield f"security.outages must be a list, such as [{security.outages!r}]"
        return
    names, others = Names(network), {*OUTAGE_SETS, *security.files}
    listed = [("security.outages", [entry for entry in security.outages if entry not in others])]
    listed += [(f"[[security.group]] {group.name!r}", list(group.elements)) for group in security.groups]
    for place, elements in listed:
        for element in elements:
            try:
                names.element(element)
            except InputError as error:
                yield f"{place} {error}"
    for name, count in Counter(group.name for group in security.groups).items():
        if count > 1:
            yield f"[[security.group]] has the name {name!r} twice"
    if not all(group.name.strip() and group.elements for group in security.groups):
        yield "[[security.group]] needs a name and at least one element"


def _price(price: Price) -> str | None:
    try:
        starts, prices = np.array([(0, price)] if np.isscalar(price) else price, dtype=float).T
    except (TypeError, ValueError):
        return "must be a number, or steps of [excess from which it applies, price]"
    if len(starts) > MAX_PRICE_STEPS:
        return f"has {len(starts)} steps, but may have {MAX_PRICE_STEPS} at most"
    if not ((prices > 0) & (prices <= MAX_PRICE)).all():
        return f"must be above zero, and at most {MAX_PRICE:g}"
    if starts[0] != 0 or not (np.isfinite(starts).all() and (np.diff(starts) > 0).all()):
        return "needs a first step from an excess of 0, and a larger excess for each further step"
    return "must not fall from one step to the next" if (np.diff(prices) < 0).any() else None


def _with_ids(settings: Settings, network: Network) -> tuple[Settings, list[str]]:
    """And a mistake for each row that names no one element, or one that its table has already."""
    names, tables, mistakes = Names(network), dict[str, Any](), list[str]()
    for field, (table, key, element, noun) in _REFERENCES.items():
        rows: dict[int, Any] = {}
        for row in getattr(settings, field):
            try:
                number = names.id(element, getattr(row, key))
            except InputError as error:
                mistakes.append(f"[[{table}]] {error}")
                continue
            if number in rows:
                mistakes.append(f"[[{table}]] names {noun} {number} twice")
            rows[number] = structs.replace(row, **{key: number})
        tables[field] = tuple(rows.values())
    return structs.replace(settings, **tables), mistakes


def _ranges(settings: Settings, network: Network) -> Iterator[str]:
    branches = network.branches
    for tap in settings.taps:
        name, low, high = f"tap on branch {tap.branch}", tap.min, tap.max
        if low is None or high is None:
            yield f"{name} needs both min and max, unless the case file gives its range"
        elif low <= 0:
            yield f"{name} has min {low:g}, but a ratio must be above zero"
        else:
            yield from _range(name, "", low, high, tap.steps)
    for item in settings.shifters:
        yield from _range(f"shifter on branch {item.branch}", "_deg", item.min_deg, item.max_deg, item.steps)
    for shunt in settings.shunts:
        yield from _range(f"shunt at bus {shunt.bus}", "_mvar", shunt.min_mvar, shunt.max_mvar, shunt.steps)
    for line in settings.dc_lines:
        yield from _dc_range(line, network)
    for tie in settings.ties:
        low, high = branches.angle_min_deg[int(tie.branch) - 1], branches.angle_max_deg[int(tie.branch) - 1]
        if not (isfinite(tie.angle_deg + tie.tolerance_deg) and tie.tolerance_deg >= 0):
            yield f"tie on branch {tie.branch} needs a finite angle_deg, and a tolerance_deg of zero or more"
        elif not low <= tie.angle_deg <= high:
            yield (
                f"tie on branch {tie.branch} has angle_deg {tie.angle_deg:g}, "
                f"outside the branch's limits of {low:g} to {high:g}"
            )


def _dc_range(line: DcLine, network: Network) -> Iterator[str]:
    least, most = (
        default if (column := getattr(network.dc_lines, name)) is None else column[int(line.id) - 1]
        for name, default in (("p_min_mw", -inf), ("p_max_mw", inf))
    )
    low, high = least if line.min_mw is None else line.min_mw, most if line.max_mw is None else line.max_mw
    if not isfinite(low + high):
        yield f"DC line {line.id} needs finite min_mw and max_mw, unless the case file gives its range"
    elif low > high:
        yield f"DC line {line.id} has min_mw {low:g} above max_mw {high:g}"
    elif low > most or high < least:
        yield f"DC line {line.id} has a range outside the case file's, which is {least:g} to {most:g} MW"


def _range(name: str, unit: str, low: float, high: float, steps: int | None) -> Iterator[str]:
    if not (isfinite(low) and isfinite(high)):
        yield f"{name} needs finite min{unit} and max{unit}"
    elif low > high:
        yield f"{name} has min{unit} {low:g} above max{unit} {high:g}"
    if steps is not None and not (1 if low == high else 2) <= steps <= MAX_STEPS:
        yield f"{name} has {steps} steps, but needs 2 to {MAX_STEPS}: they count positions from min to max"
