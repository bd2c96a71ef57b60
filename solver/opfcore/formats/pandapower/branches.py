"""Lines, impedances and switches of a pandapower network.

No buses are merged: a switch between two is a branch of its own, which telemetry can open and close.
"""

import math
from collections import defaultdict

from opfcore.formats.assembly import Assembly, Branch, Bus, ElementError
from opfcore.formats.pandapower.tables import Net, Row
from opfcore.formats.pandapower.transformers import three_windings, two_windings
from opfcore.model.network import BusKind

_SWITCHED_TABLE = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SWITCH_DIRECTION = complex(2, 1) / math.sqrt(5)  # pandapower gives a switch twice as much R as X
ROOT_3 = math.sqrt(3)


def add_branches(assembly: Assembly, net: Net) -> None:
    opened: dict[tuple[str, int], dict[int, Row]] = defaultdict(dict)  # an element's open switches, by bus
    switches: dict[int, Branch] = {}
    for row in net.rows("switch"):
        with row.blamed(assembly):
            if row.text("et") == "b":
                switches[row.index] = _switch(assembly, row, row.bus(assembly, "element"))
            elif row.text("et") not in _SWITCHED_TABLE:
                raise ElementError(f"has et {row.text('et')[:20]!r}; it must be b, l, t or t3")
            elif not row.flag("closed", True):
                opened[_SWITCHED_TABLE[row.text("et")], row.whole("element")][row.bus(assembly).id] = row

    for table, convert in (
        ("line", _line),
        ("trafo", two_windings),
        ("trafo3w", three_windings),
        ("impedance", _impedance),
    ):
        for row in net.rows(table):
            with row.blamed(assembly):
                branches, open_at = convert(assembly, net, row), opened[table, row.index]
                ends = {bus for branch in branches for bus in (branch.from_bus, branch.to_bus)}
                if stray := [switch.label for bus, switch in open_at.items() if bus not in ends]:
                    raise ElementError(f"has {stray[0]} at a bus that is not one of its ends")
                for branch in branches:
                    switches |= _open_ends(assembly, row, branch, open_at)
                    assembly.add_branch(branch)

    for row in net.rows("switch"):
        if row.index in switches:
            with row.blamed(assembly):
                assembly.add_branch(switches[row.index])


def _open_ends(assembly: Assembly, row: Row, branch: Branch, open_at: dict[int, Row]) -> dict[int, Branch]:
    """A branch that is open at one end still draws its charging, so that end gets a bus of its own.

    Returns the open switch between that bus and the old one.
    """
    ends = {end: assembly.bus(getattr(branch, end)) for end in ("from_bus", "to_bus")}
    loose = [
        (end, bus)
        for end, bus in ends.items()
        if bus.id in open_at or (row.table == "line" and bus.kind == BusKind.ISOLATED)
    ]
    if len(loose) != 1 or not branch.in_service:
        branch.in_service &= not loose
        return {}
    ((end, bus),) = loose
    inner = assembly.add_inner_bus(f"open end of {row.label}", bus)
    setattr(branch, end, inner.id)
    return {open_at[bus.id].index: _switch(assembly, open_at[bus.id], inner)} if bus.id in open_at else {}


def _switch(assembly: Assembly, row: Row, other: Bus) -> Branch:
    bus = row.bus(assembly)
    ohms = max(row.number("z_ohm", 0.0), 0.0) if row.text("et") == "b" else 0.0
    return Branch(
        from_bus=bus.id,
        to_bus=other.id,
        name=row.name,
        in_service=row.flag("closed", True) and bus is not other,
        z=ohms * _SWITCH_DIRECTION * assembly.base_mva / bus.base_kv**2,
        rate_mva=ROOT_3 * bus.base_kv * row.number("in_ka", math.inf),
    )


def _line(assembly: Assembly, net: Net, row: Row) -> list[Branch]:
    bus, number, count = row.bus(assembly, "from_bus"), row.number, row.positive("parallel", 1.0)
    base_ohm, length = bus.base_kv**2 / assembly.base_mva, number("length_km")
    per_siemens_km = length * count * base_ohm
    leakage = number("g_us_per_km", 0.0) * 1e-6 * per_siemens_km / 2
    rated_mva = ROOT_3 * bus.base_kv * number("max_i_ka", math.inf) * number("df", 1.0) * count
    return [
        Branch(
            from_bus=bus.id,
            to_bus=row.bus(assembly, "to_bus").id,
            name=row.name,
            in_service=row.in_service,
            z=row.power("r_ohm_per_km", "x_ohm_per_km") * length / count / base_ohm,
            b_pu=2 * math.pi * net.frequency_hz() * number("c_nf_per_km") * 1e-9 * per_siemens_km,
            y_from=leakage,
            y_to=leakage,
            rate_mva=row.rating(rated_mva),
        )
    ]


def _impedance(assembly: Assembly, net: Net, row: Row) -> list[Branch]:
    z, own_mva = row.power("rft_pu", "xft_pu"), row.positive("sn_mva")
    if row.power("rtf_pu", "xtf_pu") != z:
        if row.in_service:
            raise ElementError("differs by direction, which cannot be represented")
        assembly.note("differs by direction; if it is put in service, it has its from-to value in both")
    scale = own_mva / assembly.base_mva
    y_from, y_to = (complex(row.number(f"g{end}_pu", 0.0), row.number(f"b{end}_pu", 0.0)) for end in "ft")
    return [
        Branch(
            from_bus=row.bus(assembly, "from_bus").id,
            to_bus=row.bus(assembly, "to_bus").id,
            name=row.name,
            in_service=row.in_service,
            z=z / scale,
            y_from=y_from * scale,
            y_to=y_to * scale,
            rate_mva=own_mva,
        )
    ]
