"""Reads and tries the case, the configuration and the key lists again, away from the loop."""

from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from opfcore import InputError
from opfd.bus.keys import KeyFolder
from opfd.core.model import Model
from opfd.core.picture import Picture
from opfd.core.solver import Solver
from opfd.inputs import Inputs
from opfd.service.recorder import packed_case

FIXED_AT_START = ("mode", "state_dir", "metrics", "log_level", "bus", "record")


class Reloaded(NamedTuple):
    model: Model
    solver: Solver | None  # None if the present one can go on
    case_file: bytes | None
    keys: KeyFolder | None
    needs_restart: list[str]


def reload(
    inputs: Inputs, old: Model, old_case_file: bytes | None, picture: Picture, is_failing: bool
) -> Reloaded:
    """Raises `InputError` for anything that should leave the old in force."""
    network, config = inputs.read()
    case_file = packed_case(inputs.case_source)
    kept = {name: getattr(old.config, name) for name in FIXED_AT_START}
    needs_restart = [name for name, value in kept.items() if getattr(config, name) != value]
    model = Model(network, structs.replace(config, **kept))
    keys = KeyFolder.read(Path(old.config.bus.keys)) if old.config.bus.keys else None
    if case_file == old_case_file and config.settings == old.config.settings:
        return Reloaded(model, None, case_file, keys, needs_restart)
    trial = Solver(model).solve(picture.carried(old.places, model.places) or Picture.blank(model.places))
    if trial.status == "failed" and not is_failing:
        raise InputError(f"{inputs.case} has no power flow with these settings under the present telemetry")
    # A fresh one, so that a replay need not know of the trial.
    return Reloaded(model, Solver(model), case_file, keys, needs_restart)
