"""Lines, impedances and switches of a pandapower network.

No buses are merged: a switch between two is a branch of its own, and so is one that the file has
open at one end of a branch. Any other is at an end of its branch, and has no row there.
"""

import math
from collections import defaultdict

from opfcore.formats.assembly import Assembly, ElementError
from opfcore.formats.pandapower.tables import ElementRow, Net
from opfcore.formats.pandapower.transformers import three_windings, two_windings
from opfcore.formats.rows import Branch, Bus, Switch
from opfcore.model.network import BusKind, SwitchPlace

_SWITCHED_TABLE = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SWITCH_DIRECTION = complex(2, 1) / math.sqrt(5)  # pandapower gives a switch twice as much R as X
ROOT_3 = math.sqrt(3)


def add_branches(assembly: Assembly, net: Net) -> None:
    on_element: dict[tuple[str, int], list[ElementRow]] = defaultdict(list)
    switches: dict[int, Branch | Switch] = {}  # by index
    for row in net.rows("switch"):
        with row.blamed(assembly):
            if row.text("et") == "b":
                switches[row.index] = _switch(assembly, row, row.bus(assembly, "element"))
            elif row.text("et") not in _SWITCHED_TABLE:
                raise ElementError(f"has et {row.text('et')[:20]!r}; it must be b, l, t or t3")
            else:
                row.whole("bus"), row.flag("closed")  # so that a fault in these is put down to the switch
                on_element[_SWITCHED_TABLE[row.text("et")], row.whole("element")].append(row)

    for table, convert in (
        ("line", _line),
        ("trafo", two_windings),
        ("trafo3w", three_windings),
        ("impedance", _impedance),
    ):
        for row in net.rows(table):
            with row.blamed(assembly):
                own = on_element.get((table, row.index), [])
                for branch in convert(assembly, net, row):
                    switches |= _place_switches(assembly, row, branch, own)
                if stray := [
                    one.label for one in own if one.index not in switches and not one.flag("closed", True)
                ]:
                    raise ElementError(f"has {stray[0]} at a bus that is not one of its ends")

    for row in net.rows("switch"):
        with row.blamed(assembly):
            if isinstance(switch := switches.get(row.index), Branch):
                assembly.add_switch_branch(switch)
            elif switch:
                assembly.switches.append(switch)
            elif not assembly.errors:
                assembly.note("left out, since it is at no end of the element that it names")


def _place_switches(
    assembly: Assembly, row: ElementRow, branch: Branch, own: list[ElementRow]
) -> dict[int, Branch | Switch]:
    """Adds the branch. One that is open at one end still draws its charging, so that end gets a bus."""
    number = assembly.add_branch(branch)
    placed: dict[int, Branch | Switch] = {}
    loose: list[tuple[str, Bus, ElementRow | None]] = []
    for end, place in (("from_bus", SwitchPlace.FROM_END), ("to_bus", SwitchPlace.TO_END)):
        bus, opened = assembly.bus(getattr(branch, end)), None
        for switch in (switch for switch in own if switch.whole("bus") == bus.id):
            closed = switch.flag("closed", True)
            placed[switch.index] = Switch(name=switch.name, branch=number, place=place, closed=closed)
            opened = opened if closed else switch
        if opened or (row.table == "line" and bus.kind == BusKind.ISOLATED):
            loose.append((end, bus, opened))
    if len(loose) == 1 and branch.in_service:
        ((end, bus, opened),) = loose
        inner = assembly.add_inner_bus(f"open end of {row.label}", bus)
        setattr(branch, end, inner.id)
        if opened:
            placed[opened.index] = _switch(assembly, opened, inner)
    elif not all(opened for _, _, opened in loose):
        branch.in_service = False
    return placed


def _switch(assembly: Assembly, row: ElementRow, other: Bus) -> Branch:
    bus = row.bus(assembly)
    ohms = max(row.number("z_ohm", 0.0), 0.0) if row.text("et") == "b" else 0.0
    return Branch(
        from_bus=bus.id,
        to_bus=other.id,
        name=row.name,
        in_service=row.flag("closed", True) and bus is not other,
        z=ohms * _SWITCH_DIRECTION * assembly.base_mva / bus.base_kv**2,
        is_jumper=not ohms,
        rate_mva=ROOT_3 * bus.base_kv * row.number("in_ka", math.inf),
    )


def _line(assembly: Assembly, net: Net, row: ElementRow) -> list[Branch]:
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


def _impedance(assembly: Assembly, net: Net, row: ElementRow) -> list[Branch]:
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
