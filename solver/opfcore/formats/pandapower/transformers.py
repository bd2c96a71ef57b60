"""Transformers of a pandapower network: a T circuit between the ratios of two windings."""

import cmath
import math
from typing import NamedTuple

from opfcore.formats.assembly import Assembly, ElementError, other_leg, star
from opfcore.formats.pandapower.splines import on_splines
from opfcore.formats.pandapower.tables import ElementRow, Net
from opfcore.formats.rows import Branch, Bus, Range
from opfcore.formats.shunt_steps import MAX_POSITIONS

_SIDES = ("hv", "mv", "lv")
_UNRATED_MVA = 99.999  # what pandapower's converter has given a transformer whose source had no rating


class _Tap(NamedTuple):
    side: str
    factor: complex  # on the voltage of that side's winding
    span: Range | None = None  # of the factor, if that is real
    turn: Range | None = None  # of its angle in degrees, if nothing else changes
    moves: bool = True  # the file gives it several positions that differ


def two_windings(assembly: Assembly, net: Net, row: ElementRow) -> list[Branch]:
    high, low = row.bus(assembly, "hv_bus"), row.bus(assembly, "lv_bus")
    entry, rated_mva = _characteristic(net, row), row.positive("sn_mva")
    count = row.positive("parallel", 1.0)
    z = _short_circuit(entry or on_splines(assembly, net, row), "") * assembly.base_mva / rated_mva / count
    branch = _branch(row, row.name, (high, low), (row.positive("vn_hv_kv"), row.positive("vn_lv_kv")))
    branch.shift_deg = row.number("shift_degree", 0.0)
    branch.rate_mva = row.rating(rated_mva * count * row.positive("df", 1.0))
    if math.isclose(rated_mva, _UNRATED_MVA):
        branch.rate_mva = math.inf
        assembly.note(f"sn_mva {_UNRATED_MVA} is pandapower's stand-in for no rating, and is not enforced")
    shares = (row.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    z_high = complex(z.real * next(shares), z.imag * next(shares))
    _set_circuit(net, branch, z_high, z - z_high, _magnetizing(row, rated_mva) * count / assembly.base_mva)
    taps = [tap for tap in (_tap(assembly, row, "tap", entry), _tap(assembly, row, "tap2", None)) if tap]
    _set_taps(assembly, branch, [tap for tap in taps if tap.side != "mv"])
    return [branch]


def three_windings(assembly: Assembly, net: Net, row: ElementRow) -> list[Branch]:
    """Three transformers round a star point, which is at the voltage level of the high side."""
    buses = [row.bus(assembly, f"{side}_bus") for side in _SIDES]
    rated_mva = [row.positive(f"sn_{side}_mva") for side in _SIDES]
    rated_kv = [row.positive(f"vn_{side}_kv") for side in _SIDES]
    entry = _characteristic(net, row)
    # The short circuit named after a side is between that side and the next, on the smaller rating.
    pairs = [
        _short_circuit(entry or on_splines(assembly, net, row), f"_{side}")
        * assembly.base_mva
        / min(rated_mva[k], rated_mva[(k + 1) % 3])
        for k, side in enumerate(_SIDES)
    ]
    tap, centre = (
        _tap(assembly, row, "tap", entry),
        assembly.add_inner_bus(f"star point of {row.label}", buses[0]),
    )
    loss_side = row.text("loss_side") or "hv"
    if loss_side not in _SIDES:
        assembly.note(f"the no-load loss is left out, as pandapower does for loss_side {loss_side[:20]!r}")
    branches = []
    for k, (side, z) in enumerate(zip(_SIDES, star(*pairs), strict=True)):
        ends = (centre, buses[k]) if k else (buses[0], centre)
        branch = _branch(row, f"{row.name} {side}", ends, (rated_kv[0], rated_kv[k]))
        branch.shift_deg, branch.group = row.number(f"shift_{side}_degree", 0.0), row.name
        branch.rate_mva = row.rating(rated_mva[k])
        y = _magnetizing(row, rated_mva[k]) / assembly.base_mva if side == loss_side else 0j
        _set_circuit(net, branch, z / 2, z / 2, y)
        if tap and tap.side == side:
            outer, inner = ("lv", "hv") if k else ("hv", "lv")
            if not row.flag("tap_at_star_point"):
                _set_taps(assembly, branch, [tap._replace(side=outer)])
            elif entry or row.has("tap_step_degree") or "tap_step_degree" not in row.values:
                _set_taps(assembly, branch, [_Tap(inner, 1 / tap.factor, moves=tap.moves)])
            elif tap.factor != 1:
                assembly.note(
                    "a tap at the star point without tap_step_degree has no effect, as in pandapower"
                )
        branches.append(branch)
    return branches


def _branch(row: ElementRow, name: str, ends: tuple[Bus, Bus], rated_kv: tuple[float, float]) -> Branch:
    return Branch(
        from_bus=ends[0].id,
        to_bus=ends[1].id,
        name=name,
        in_service=row.in_service,
        z=0j,
        is_transformer=True,
        from_ratio=rated_kv[0] / ends[0].base_kv,
        to_ratio=rated_kv[1] / ends[1].base_kv,
    )


def _characteristic(net: Net, row: ElementRow) -> ElementRow | None:
    if row.flag("tap_dependency_table"):
        return net.entry(row, "trafo_characteristic_table", row.number("tap_pos"))
    return None


def _short_circuit(row: ElementRow, side: str) -> complex:
    """In per unit of the transformer's own rating."""
    total, real = row.number(f"vk{side}_percent"), row.number(f"vkr{side}_percent")
    return complex(real, other_leg(total, real, f"has vkr{side}_percent above vk{side}_percent")) / 100


def _magnetizing(row: ElementRow, rated_mva: float) -> complex:
    """The admittance, in MVA at rated voltage."""
    loss_mw, total_mva = row.number("pfe_kw") / 1000, row.number("i0_percent") / 100 * rated_mva
    return complex(loss_mw, -math.sqrt(max(total_mva**2 - loss_mw**2, 0.0)))


def _set_circuit(net: Net, branch: Branch, z_high: complex, z_low: complex, y: complex) -> None:
    """The pi section that equals the T of two leakages with the magnetizing admittance between them."""
    branch.z, branch.y_from, branch.y_to = z_high + z_low, y / 2, y / 2
    if y and branch.z and net.options.get("trafo_model") != "pi":
        branch.z += z_high * z_low * y
        branch.y_from, branch.y_to = z_low * y / branch.z, z_high * y / branch.z


def _tap(assembly: Assembly, row: ElementRow, prefix: str, entry: ElementRow | None) -> _Tap | None:
    side, kind = row.text(f"{prefix}_side"), row.text(f"{prefix}_changer_type")
    if side not in _SIDES or not row.has(f"{prefix}_pos"):
        return None
    if entry:
        return _Tap(side, cmath.rect(entry.number("voltage_ratio"), math.radians(entry.number("angle_deg"))))
    if f"{prefix}_changer_type" not in row.values:  # before version 3
        kind = "Ideal" if row.flag(f"{prefix}_phase_shifter") else "Ratio"
    neutral = row.number(f"{prefix}_neutral", row.number(f"{prefix}_pos"))
    moved = row.number(f"{prefix}_pos") - neutral
    step = row.number(f"{prefix}_step_percent", 0.0) / 100
    angle = math.radians(row.number(f"{prefix}_step_degree", 0.0))
    positions = _positions(row, prefix)
    moves = bool(positions and (step or angle))
    if kind == "Ideal":
        if (step and angle) or abs(moved * step) > 2:
            raise ElementError(f"is an ideal shifter, whose {prefix}_step_percent contradicts its angle")
        turn = positions.scaled(math.degrees(angle)) if positions and angle else None
        return _Tap(side, cmath.rect(1, moved * angle or 2 * math.asin(moved * step / 2)), None, turn, moves)
    if kind not in ("Ratio", "Symmetrical"):
        if moved:
            assembly.note(
                f"the tap has no effect without a {prefix}_changer_type or a table, as in pandapower"
            )
        return None
    span = positions.scaled(step).moved(1) if positions and not angle else None
    return _Tap(
        side,
        1 + cmath.rect(moved * step, angle),
        span if span and 0 < span.min < span.max else None,
        None,
        moves,
    )


def _positions(row: ElementRow, prefix: str) -> Range | None:
    """Counted from the neutral one."""
    first, last, neutral = (row.number(f"{prefix}_{name}", math.nan) for name in ("min", "max", "neutral"))
    if not (0 < abs(last - first) < MAX_POSITIONS and math.isfinite(neutral)):
        return None
    first, last = sorted((first, last))
    return Range(first - neutral, last - neutral, round(last - first) + 1, first, last)


def _set_taps(assembly: Assembly, branch: Branch, taps: list[_Tap]) -> None:
    """A tap with a range is put at the from end, where its steps are even and the impedance stays put."""
    turns_deg = [math.degrees(cmath.phase(tap.factor)) * (1 if tap.side == "hv" else -1) for tap in taps]
    for tap in taps:
        if tap.side == "hv":
            branch.from_ratio *= abs(tap.factor)
        else:
            branch.to_ratio *= abs(tap.factor)
    branch.shift_deg += sum(turns_deg)
    spans = [(tap, tap.span) for tap in taps if tap.span][:1]
    turns = [
        (tap.turn.scaled(1 if tap.side == "hv" else -1), now)
        for tap, now in zip(taps, turns_deg, strict=True)
        if tap.turn
    ][:1]
    for turn, now_deg in turns:
        branch.shift_range = turn.moved(branch.shift_deg - now_deg)
    for tap, span in spans:
        if tap.side == "lv":
            branch.turn_round()
        branch.from_range = span.scaled(branch.from_ratio / abs(tap.factor))
    if len(spans) + len(turns) < sum(tap.moves for tap in taps):
        assembly.note(
            "the range from tap_min to tap_max is left out: a control needs even steps of ratio or angle"
        )
