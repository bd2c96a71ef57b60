"""The network and the scenarios that ship with opfd."""

from pathlib import Path

_FOLDER = Path(__file__).parent

DEMO_CASE = _FOLDER / "demo.m"
DEMO_CONFIG = _FOLDER / "demo.toml"
SCENARIOS = _FOLDER / "scenarios"
