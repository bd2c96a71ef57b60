"""Where a command's network and configuration come from, kept so that they can be read again."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import opfcore
from opfcore import Network, SettingsError
from opfd.builtin import DEMO_CASE, DEMO_CONFIG
from opfd.config import Config, load_config


@dataclass(frozen=True)
class Inputs:
    case: str
    config_file: Path | None = None
    flags: Mapping[str, Any] = field(default_factory=dict)  # by dotted key, as `load_config` takes them

    @property
    def is_demo(self) -> bool:
        return self.case == "demo" and not Path(self.case).is_file()

    @property
    def case_source(self) -> str:
        return str(DEMO_CASE) if self.is_demo else self.case

    def read(self) -> tuple[Network, Config]:
        config = load_config(self.config_file or (DEMO_CONFIG if self.is_demo else None), self.flags)
        network = opfcore.read_case(self.case_source)
        if config.cost_table is not None:
            from opfd.cost_file import with_cost_table

            config, warnings = with_cost_table(config, network)
            network = replace(network, warnings=(*network.warnings, *warnings))
        if self.config_file:
            try:
                opfcore.check_settings(config.settings, network)
            except SettingsError as error:
                mistakes = (f"{self.config_file}: {mistake}" for mistake in str(error).split("\n"))
                raise SettingsError("\n".join(mistakes)) from None
        return network, config
