"""Transformers of a pandapower network: a T circuit between the ratios of two windings."""

import cmath
import math
from typing import NamedTuple

from opfcore.formats.assembly import Assembly, Branch, Bus, ElementError, other_leg, star
from opfcore.formats.pandapower.splines import on_splines
from opfcore.formats.pandapower.tables import Net, Row

_SIDES = ("hv", "mv", "lv")
_UNRATED_MVA = 99.999  # what pandapower's converter has given a transformer whose source had no rating


class _Tap(NamedTuple):
    side: str
    factor: complex  # on the voltage of that side's winding
    span: tuple[float, float, int] | None  # the lowest and highest factor, and the count of positions


def two_windings(assembly: Assembly, net: Net, row: Row) -> list[Branch]:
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
    _set_taps(branch, [tap for tap in taps if tap.side != "mv"])
    return [branch]


def three_windings(assembly: Assembly, net: Net, row: Row) -> list[Branch]:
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
        branch.shift_deg = row.number(f"shift_{side}_degree", 0.0)
        branch.rate_mva = row.rating(rated_mva[k])
        y = _magnetizing(row, rated_mva[k]) / assembly.base_mva if side == loss_side else 0j
        _set_circuit(net, branch, z / 2, z / 2, y)
        if tap and tap.side == side:
            outer, inner = ("lv", "hv") if k else ("hv", "lv")
            if not row.flag("tap_at_star_point"):
                _set_taps(branch, [tap._replace(side=outer)])
            elif entry or row.has("tap_step_degree") or "tap_step_degree" not in row.values:
                _set_taps(branch, [_Tap(inner, 1 / tap.factor, None)])
            elif tap.factor != 1:
                assembly.note(
                    "a tap at the star point without tap_step_degree has no effect, as in pandapower"
                )
        branches.append(branch)
    return branches


def _branch(row: Row, name: str, ends: tuple[Bus, Bus], rated_kv: tuple[float, float]) -> Branch:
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


def _characteristic(net: Net, row: Row) -> Row | None:
    if row.flag("tap_dependency_table"):
        return net.characteristic(row, "trafo_characteristic_table", row.number("tap_pos"))
    return None


def _short_circuit(row: Row, side: str) -> complex:
    """In per unit of the transformer's own rating."""
    total, real = row.number(f"vk{side}_percent"), row.number(f"vkr{side}_percent")
    return complex(real, other_leg(total, real, f"has vkr{side}_percent above vk{side}_percent")) / 100


def _magnetizing(row: Row, rated_mva: float) -> complex:
    """The admittance, in MVA at rated voltage."""
    loss_mw, total_mva = row.number("pfe_kw") / 1000, row.number("i0_percent") / 100 * rated_mva
    return complex(loss_mw, -math.sqrt(max(total_mva**2 - loss_mw**2, 0.0)))


def _set_circuit(net: Net, branch: Branch, z_high: complex, z_low: complex, y: complex) -> None:
    """The pi section that equals the T of two leakages with the magnetizing admittance between them."""
    branch.z, branch.y_from, branch.y_to = z_high + z_low, y / 2, y / 2
    if y and branch.z and net.options.get("trafo_model") != "pi":
        branch.z += z_high * z_low * y
        branch.y_from, branch.y_to = z_low * y / branch.z, z_high * y / branch.z


def _tap(assembly: Assembly, row: Row, prefix: str, entry: Row | None) -> _Tap | None:
    side, kind = row.text(f"{prefix}_side"), row.text(f"{prefix}_changer_type")
    if side not in _SIDES or not row.has(f"{prefix}_pos"):
        return None
    if entry:
        return _Tap(
            side, cmath.rect(entry.number("voltage_ratio"), math.radians(entry.number("angle_deg"))), None
        )
    if f"{prefix}_changer_type" not in row.values:  # before version 3
        kind = "Ideal" if row.flag(f"{prefix}_phase_shifter") else "Ratio"
    neutral = row.number(f"{prefix}_neutral", row.number(f"{prefix}_pos"))
    moved = row.number(f"{prefix}_pos") - neutral
    step = row.number(f"{prefix}_step_percent", 0.0) / 100
    angle = math.radians(row.number(f"{prefix}_step_degree", 0.0))
    if kind == "Ideal":
        if (step and angle) or abs(moved * step) > 2:
            raise ElementError(f"is an ideal shifter, whose {prefix}_step_percent contradicts its angle")
        return _Tap(side, cmath.rect(1, moved * angle or 2 * math.asin(moved * step / 2)), None)
    if kind not in ("Ratio", "Symmetrical"):
        if moved:
            assembly.note(
                f"the tap has no effect without a {prefix}_changer_type or a table, as in pandapower"
            )
        return None
    first, last = row.number(f"{prefix}_min", math.nan), row.number(f"{prefix}_max", math.nan)
    low, high = sorted(1 + (position - neutral) * step for position in (first, last))
    has_span = 0 < low < high < math.inf and not angle and row.has(f"{prefix}_neutral")
    span = (low, high, round(abs(last - first)) + 1) if has_span else None
    return _Tap(side, 1 + cmath.rect(moved * step, angle), span)


def _set_taps(branch: Branch, taps: list[_Tap]) -> None:
    """A tap with a range is put at the from end, where its steps are even and the impedance stays put."""
    for tap in taps:
        turn_deg = math.degrees(cmath.phase(tap.factor))
        if tap.side == "hv":
            branch.from_ratio, branch.shift_deg = (
                branch.from_ratio * abs(tap.factor),
                branch.shift_deg + turn_deg,
            )
        else:
            branch.to_ratio, branch.shift_deg = branch.to_ratio * abs(tap.factor), branch.shift_deg - turn_deg
    for tap in taps:
        if tap.span:
            if tap.side == "lv":
                branch.turn_round()
            low, high, positions = tap.span
            neutral = branch.from_ratio / abs(tap.factor)
            branch.from_range = neutral * low, neutral * high, positions
            return
