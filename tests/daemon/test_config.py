import re
from pathlib import Path

import msgspec
import pytest

from driving.core import DEMO
from opfcore import InputError, Settings, Tap, solve
from opfd.config import Config, load_config, write_config
from opfd.core.model import NetworkModel
from opfd.logs import printable

PAGE = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
TEXT = """\
objective = "losses"  # für später
method = "mixed"
state_dir = "state"

[penalty]
mode = "fixed"
voltage = 7.5

[[tap]]
branch = 8
min = 0.9
max = 1.1
steps = 33

[setpoints]
budget_ms = inf
"""


def load(tmp_path, text, flags=None, encoding="utf-8"):
    (tmp_path / "opfd.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "opfd.toml", flags)


def test_a_flag_overrides_the_file_and_the_solver_gets_its_own_part(tmp_path):
    config = load(tmp_path, TEXT, {"method": "newton", "objective": None, "bus.publish": "ipc://out"})
    assert (config.method, config.objective, config.bus.publish) == ("newton", "losses", "ipc://out")
    assert type(config.settings) is Settings
    assert config.settings.taps == (Tap(branch=8, min=0.9, max=1.1, steps=33),)


def test_a_path_in_the_file_is_relative_to_the_file_and_a_flags_is_not(tmp_path):
    assert load(tmp_path, TEXT).state_dir == str(tmp_path / "state")
    assert load(tmp_path, TEXT, {"state_dir": Path("here")}).state_dir == "here"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it_reads_the_same(tmp_path, encoding):
    assert load(tmp_path, TEXT.replace("\n", "\r\n"), encoding=encoding) == load(tmp_path, TEXT)


def test_a_written_configuration_reads_back(tmp_path):
    config = load(tmp_path, TEXT)
    write_config(config, tmp_path / "again.toml")
    assert load_config(tmp_path / "again.toml") == config


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nmehtod = 1", "line 2: unknown key 'mehtod'"),
        ("[[tap]]\nbranch = 1\n[[tap]]\nbranch = 2\nmni = 1", "line 5: unknown key 'mni' in tap number 2"),
        ("[alarms]\n\non_delay_s = -1", "line 3: alarms on_delay_s: expected a number >= 0"),
        ("[telemetry]\ntimeout_s = nan", "line 2: telemetry timeout_s"),
        ("[[shunt]]\nbus = 1", "line 1: shunt number 1 needs the key 'min_mvar'"),
        ('mode = "closed"', "must be one of advisory, closed_loop"),
        ('max_cycles = "4"', "expected a whole number, got text"),
        ("[tap]\nbranch = 1", "write [[tap]], with two brackets"),
        ("method = mixed", "not valid TOML"),
        ("\nmethod =\xa0'mixed'", "line 2, column 9); the character there is NO-BREAK SPACE"),
        ("method = \u201cmixed\u201d", "LEFT DOUBLE QUOTATION MARK"),
        ("version = 2\nnew_key = 1", "has version 2, but this opfd reads up to 1"),
    ],
)
def test_a_mistake_is_named_with_its_file_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"opfd\.toml.*{re.escape(message)}"):
        load(tmp_path, text)


def test_every_key_is_documented():
    def keys(struct):
        for field in struct.fields:
            inner = getattr(field.type, "item_type", field.type)
            yield from keys(inner) if hasattr(inner, "fields") else [field.encode_name]

    assert [key for key in keys(msgspec.inspect.type_info(Config)) if f"`{key}`" not in PAGE] == []


def test_the_manuals_example_fits_the_built_in_network(tmp_path):
    config = load(tmp_path, re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    assert NetworkModel(DEMO, config).ramp_mw[2] == 12
    assert solve(DEMO, config.settings).controlled_branches.tolist() == [33]


def test_control_characters_cannot_reach_a_terminal():
    assert printable("Zürich \x1b[2J\n") == "Zürich \\x1b[2J\\n"
