"""Controls that ignore their setpoints."""

import numpy as np

import opfcore
from opfcore import Network, Settings
from opfd.simulation.disturbances import with_value
from opfd.simulation.plant import ControlValues
from opfd.simulation.scenario import Stuck, element_of

# The fields of `ControlValues` that stand still, by the key that names the element. `value` sets the first.
FIELDS = {
    "gen": ("p_mw", "q_mvar", "vm_pu"),
    "branch": ("tap", "shift_deg"),
    "shifter": ("shift_deg", "tap"),
    "shunt": ("b_mvar",),
    "dc_line": ("dc_lines",),
}
# The live fields that fix one of those for the optimizer, where that is more than `held_FIELD`.
LIVE_NAMES = {
    "tap": ("held_tap", "branch_tap"),
    "shift_deg": ("held_shift_deg", "branch_shift_deg"),
    "dc_lines": ("dc_p_min_mw", "dc_p_max_mw"),
}
Held = list[tuple[str, int, np.ndarray]]  # a field, a row and its value


class StuckControls:
    def __init__(self, model: Network, settings: Settings) -> None:
        self._model, settings = model, opfcore.resolve_settings(settings, model)
        self._shifters = {each.branch for each in settings.shifters} - {each.branch for each in settings.taps}
        self._events: list[Stuck] = []
        self._held: dict[Stuck, Held] = {}

    def add(self, event: Stuck) -> None:
        self._events.append(event)

    def advance(self, tick: int, position: ControlValues) -> None:
        """`position` is where the controls stand as the tick begins."""
        lasting = [event for event in self._events if event.lasts_at(tick)]
        self._held = {event: self._held.get(event) or self._values(event, position) for event in lasting}

    def hold(self, controls: ControlValues) -> ControlValues:
        """These controls, but for the stuck ones."""
        for field, row, value in self._all():
            column = getattr(controls, field).copy()
            column[..., row] = value
            controls = controls._replace(**{field: column})
        return controls._replace(stuck_units=tuple(int(event.gen) for event in self._held if event.gen))

    def known_in(self, truth: Network) -> Network:
        """The network of an optimizer that knows what is stuck, and where."""
        for field, row, value in self._all():
            for name in LIVE_NAMES.get(field, (f"held_{field}",)):
                truth = with_value(truth, name, row + 1, value.flat[0])
        return truth

    def _all(self) -> Held:
        return [each for held in self._held.values() for each in held]

    def _values(self, event: Stuck, position: ControlValues) -> Held:
        key, number = element_of(event)
        row = int(self._model.buses.rows(number)) if key == "shunt" else number - 1
        fields = FIELDS["shifter" if key == "branch" and number in self._shifters else key]
        values = [getattr(position, field)[..., row] for field in fields]
        if event.value is not None:
            values[0] = np.array(event.value)
        return [(field, row, value) for field, value in zip(fields, values, strict=True)]
