"""Lines, transformers and boundary lines, with their ratings."""

import math

from opfcore.formats.powsybl import taps
from opfcore.formats.powsybl.frames import Row, limit
from opfcore.formats.powsybl.substations import Substations, Terminal
from opfcore.formats.rows import Branch, Bus, Switch
from opfcore.model.network import SwitchPlace

_SIDES = {1: "ONE", 2: "TWO", 3: "THREE"}
_PERMANENT = -1  # as an acceptable duration

Boundary = tuple[Row, Bus, bool]  # a boundary line with no partner, its far end, and whether it is connected


def add_branches(substations: Substations) -> list[Boundary]:
    frames, builder = substations.frames, _BranchBuilder(substations)
    for row in frames.rows("lines"):
        with substations.element("line", row):
            ends = substations.terminal(row, 1), substations.terminal(row, 2)
            builder.add_line(row, ends, complex(row.g1, row.b1), complex(row.g2, row.b2))
    for row in frames.rows("2_windings_transformers"):
        with substations.element("transformer", row):
            builder.add_winding(row, "", (substations.terminal(row, 1), substations.terminal(row, 2)))
    for row in frames.rows("3_windings_transformers"):
        with substations.element("transformer", row):
            builder.add_three_windings(row)
    boundaries = builder.add_boundary_lines()
    substations.add_switches()
    return boundaries


class _BranchBuilder:
    def __init__(self, substations: Substations) -> None:
        self._substations, self._assembly, frames = substations, substations.assembly, substations.frames
        self._limits = frames.grouped("loading_limits", "element_id")
        self._changers = {kind: frames.grouped(f"{kind}_tap_changers") for kind in ("ratio", "phase")}
        self._steps = {kind: frames.grouped(f"{kind}_tap_changer_steps") for kind in ("ratio", "phase")}

    def add_line(
        self, row: Row, ends: tuple[Terminal, Terminal], y_from: complex, y_to: complex, group: str = ""
    ) -> None:
        """Between different nominal voltages, an ideal transformer makes up for the two bases."""
        branch = self._branch(row.name, ends, complex(row.r, row.x), y_from, y_to, rho=1.0)
        branch.b_pu = 2 * min(branch.y_from.imag, branch.y_to.imag, key=abs)
        branch.y_from -= 0.5j * branch.b_pu
        branch.y_to -= 0.5j * branch.b_pu
        branch.is_transformer, branch.group = branch.from_ratio != 1, group
        self._rate(branch, row, {"ONE": ends[0].bus, "TWO": ends[1].bus, "NONE": ends[0].bus})
        self._add(branch, ends)

    def add_winding(self, row: Row, leg: int | str, ends: tuple[Terminal, Terminal]) -> None:
        """From side 1: the ideal transformer rho e^(j alpha), the magnetizing admittance, the impedance."""
        r, x, g, b = (getattr(row, f"{name}{leg}_at_current_tap") for name in "rxgb")
        name, rho = f"{row.name} winding {leg}" if leg else row.name, getattr(row, f"rho{leg}")
        branch = self._branch(name, ends, complex(r, x), complex(g, b), 0j, rho)
        branch.is_transformer, branch.shift_deg = True, 0.0 - getattr(row, f"alpha{leg}")
        branch.group, side = (row.name, _SIDES[int(leg)]) if leg else ("", "")
        self._rate(branch, row, {side: ends[0].bus} if leg else {"ONE": ends[0].bus, "TWO": ends[1].bus})
        if changer := self._changer("phase", row, side):
            taps.set_shift_range(self._assembly, branch, *changer)
        if (changer := self._changer("ratio", row, side)) and taps.set_ratio_range(
            self._assembly, branch, *changer
        ):
            ends = ends[::-1]
        self._add(branch, ends)

    def add_three_windings(self, row: Row) -> None:
        ends = {leg: self._substations.terminal(row, leg) for leg in _SIDES}
        star = self._assembly.add_inner_bus(f"star point of {row.name}", ends[1].bus)
        star.base_kv, star.va_deg = row.rated_u0, star.va_deg + row.alpha1
        star.vm_pu *= row.rho1 * ends[1].bus.base_kv / row.rated_u0
        for leg, end in ends.items():
            self.add_winding(row, leg, (end, Terminal(star, True, True)))

    def add_boundary_lines(self) -> list[Boundary]:
        """Each ends at a bus of its own, which the two halves of a tie line share."""
        frames, unpaired = self._substations.frames, []
        ties, shared = frames.by_id("tie_lines"), dict[str, Bus]()
        for row in frames.rows("boundary_lines"):
            with self._substations.element("boundary line", row):
                near, tie = self._substations.terminal(row), ties.get(row.tie_line_id)
                far = shared.get(row.tie_line_id) or self._assembly.add_inner_bus(
                    f"boundary of {(tie or row).name}", near.bus
                )
                if tie:
                    shared[tie.id] = far
                else:
                    unpaired.append((row, far, near.is_connected))
                ends = near, Terminal(far, True, True)
                self.add_line(row, ends, complex(row.g, row.b), 0j, tie.name if tie else "")
        return unpaired

    def _branch(
        self,
        name: str,
        ends: tuple[Terminal, Terminal],
        z: complex,
        y_from: complex,
        y_to: complex,
        rho: float,
    ) -> Branch:
        near, far = ends[0].bus, ends[1].bus
        base_ohm = far.base_kv**2 / self._assembly.base_mva
        return Branch(
            from_bus=near.id,
            to_bus=far.id,
            name=name,
            in_service=ends[0].is_attached or ends[1].is_attached,
            z=z / base_ohm,
            y_from=y_from * base_ohm,
            y_to=y_to * base_ohm,
            from_ratio=far.base_kv / (rho * near.base_kv),
        )

    def _add(self, branch: Branch, ends: tuple[Terminal, Terminal]) -> None:
        if branch.in_service and branch.from_bus == branch.to_bus:
            branch.in_service = False
            self._assembly.note("both its ends are at one bus, so it is out of service")
        number = self._assembly.add_branch(branch)
        for end, place in zip(ends, (SwitchPlace.FROM_END, SwitchPlace.TO_END), strict=True):
            self._assembly.switches += [
                Switch(name=row.name, branch=number, closed=not row.open, place=place) for row in end.bay
            ]
            if branch.in_service and not end.is_attached:
                name = f"{branch.name} at {end.bus.name}"
                self._assembly.switches.append(Switch(name=name, branch=number, closed=False, place=place))

    def _changer(self, kind: str, row: Row, side: str) -> tuple[Row, list[Row]] | None:
        """With its steps, if it can move under load."""
        steps = [step for step in self._steps[kind].get(row.id, ()) if step.side == side]
        steps.sort(key=lambda step: step.position)
        found = [one for one in self._changers[kind].get(row.id, ()) if one.side == side]
        can_move = found and len(steps) > 1 and (found[0].oltc or not self._substations.frames.marks_on_load)
        return (found[0], steps) if can_move else None

    def _rate(self, branch: Branch, row: Row, sides: dict[str, Bus]) -> None:
        """Each rating is the lowest of any side and any kind of limit."""
        sets: dict[tuple[str, str], dict[int, float]] = {}
        for one in self._limits.get(row.id, ()):
            if one.side in sides and 0 < (value := limit(one.value, math.inf)) < math.inf:
                if one.type == "CURRENT":
                    value *= math.sqrt(3) * sides[one.side].base_kv / 1000
                elif one.type == "ACTIVE_POWER":
                    self._assembly.note("its limit on active power is taken as one on apparent power")
                sets.setdefault((one.side, one.type), {})[one.acceptable_duration] = value
            elif one.side in sides and one.value <= 0:
                self._assembly.note("a limit of zero is taken as none")
        ratings = [_ratings(limits) for limits in sets.values()]
        given = max(map(len, ratings), default=0)
        lowest = [min(one[min(k, len(one) - 1)] for one in ratings) for k in range(given)]
        branch.rate_mva, branch.rate_b_mva, branch.rate_c_mva = [*lowest, *[math.inf] * 3][:3]
        if given > 3:
            self._assembly.note("of its temporary limits, only the two that last longest are kept")


def _ratings(mva_by_seconds: dict[int, float]) -> list[float]:
    """The permanent one, then the temporary ones from the longest to the shortest."""
    temporary = [mva_by_seconds[key] for key in sorted(mva_by_seconds, reverse=True) if key != _PERMANENT]
    return [mva_by_seconds.get(_PERMANENT) or temporary[0], *temporary]
