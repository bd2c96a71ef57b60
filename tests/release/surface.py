"""Describes the installed opfd's public surface, as one fact on each line.

A release is guarded by running this with that release installed. It also writes the release's state
folder, recording and report, beside the inputs that the folder must already hold:

    cd tests && python -m release.surface release/stored/REVISION
"""

import dataclasses
import enum
import inspect
import json
import re
import sys
import typing
from pathlib import Path
from urllib.request import urlopen

import msgspec
import typer

import opfcore
import opfd.bus.client
import opfd.cli
import opfd.testing
from opfd.bus.keys import ClientKeys
from opfd.cli.app import application
from opfd.config import Config
from release import outside

REQUIRES = " requires "  # the one kind of fact that a later version may not add to a released name
TYPES = {str: "text", bool: "a flag", int: "a number", float: "a number"}
ALARM = "voltage_low:bus:30"
CLIENT = "SetpointClient SetpointFilter Setpoints GenSetpoints BranchSetpoints ShuntSetpoints".split()  # noqa: SIM905


def python_facts():
    named = {f"opfcore.{name}": getattr(opfcore, name) for name in opfcore.__all__}
    named |= {f"opfd.bus.client.{name}": getattr(opfd.bus.client, name) for name in CLIENT}
    named |= {f"opfd.testing.{name}": getattr(opfd.testing, name) for name in opfd.testing.__all__}
    named["opfd.bus.keys.ClientKeys"] = ClientKeys
    for name, thing in named.items():
        yield name
        if inspect.isfunction(thing):
            yield from _signature(name, thing)
        elif inspect.isclass(thing):
            yield from _class(name, thing, set(filter(inspect.isclass, named.values())))


def _class(name, kind, public):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
        return
    if issubclass(kind, Exception):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-2])
        return
    yield from _signature(name, kind)
    yield from _attributes(name, kind, public)
    for member, function in inspect.getmembers(kind, inspect.isroutine):
        if member in ("__iter__", "__len__", "__enter__", "__call__"):
            yield f"{name}.{member}"
        elif not member.startswith("_") and not inspect.ismethoddescriptor(function):
            yield from _signature(f"{name}.{member}", function)


def _attributes(name, kind, public):
    """Its members, and those of the tables that it holds and that have no public name."""
    fields = typing.get_type_hints(kind)
    assigned = re.findall(r"\bself\.(\w+)", inspect.getsource(kind))
    yield from (
        f"{name}.{member}" for member in {*dir(kind), *fields, *assigned} if not member.startswith("_")
    )
    for member, hint in fields.items():
        for held in (hint, *typing.get_args(hint)):
            is_record = dataclasses.is_dataclass(held) or hasattr(held, "__struct_fields__")
            if is_record and held not in public and not member.startswith("_"):
                yield from _attributes(f"{name}.{member}", held, public)


def _signature(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name.startswith("_") or parameter.name == "self":
            continue
        yield f"{name}({parameter.name})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name}) is argument {place}"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}) = {_default(parameter.default)}"
        elif parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield f"{name}{REQUIRES}{parameter.name}"


def _default(value):
    """A record's own fields are facts by themselves, and may grow."""
    return repr(value) if isinstance(value, str | int | float | None) or value == () else "..."


def command_facts(command=None, name="opfd"):
    command = command or typer.main.get_command(application(opfd.cli.COMMANDS))
    yield name
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for parameter in command.params:
        is_argument = parameter in arguments
        for flag in [f"#{arguments.index(parameter)}"] if is_argument else parameter.opts:
            yield f"{name} {flag}"
            if parameter.required:
                yield f"{name}{REQUIRES}{flag}"
            elif parameter.default is not None:
                # An option that has become repeatable has its old default as a list of one.
                for each in parameter.default if parameter.multiple else [parameter.default]:
                    yield f"{name} {flag} = {_default(each)}"
            if parameter.multiple:
                yield f"{name} {flag} is repeatable"
    for word, inner in getattr(command, "commands", {}).items():
        yield from command_facts(inner, f"{name} {word}")


def configuration_facts(kind=None, name="configuration"):
    kind = kind or msgspec.inspect.type_info(Config)
    for field in getattr(kind, "fields", ()):
        key = f"{name}.{field.encode_name}"
        yield key
        if field.required:
            yield f"{name}{REQUIRES}{field.encode_name}"
        elif field.default is not msgspec.NODEFAULT and not hasattr(field.type, "fields"):
            yield f"{key} = {_default(field.default)}"
        yield from configuration_facts(field.type, key)
    yield from (f"{name} may be {value!r}" for value in getattr(kind, "values", ()))
    for inner in filter(None, [*getattr(kind, "types", ()), getattr(kind, "item_type", None)]):
        yield from configuration_facts(inner, name)


def _fields(name, value):
    """The path of every key in a message, and the type of every value that is there."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{name}.{key}"
            yield from _fields(f"{name}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _fields(f"{name}[]", inner)
    elif value is not None:
        yield f"{name} is {TYPES[type(value)]}"


def bus_facts(inputs, folder):
    """Takes a daemon through every topic and command. It leaves a state folder and a recording."""
    flags = ["--config", inputs / "opfd.toml", "--mode", "closed_loop", "--metrics", "127.0.0.1:0"]
    flags += ["--state-dir", folder / "state", "--record", folder / "telemetry.rec"]
    with outside.running(inputs / "grid.m", *flags) as daemon:
        daemon.tick(
            1,
            loads={"bus": [3, 4], "p_mw": [21.0, 0.0], "q_mvar": [5.0, 0.0], "quality": ["good", "invalid"]},
            gens={"id": [2], "in_service": [True], "p_mw": [58.0], "p_min_mw": [10.0], "p_max_mw": [150.0]},
            branches={"id": [1, 2], "in_service": [True, False], "rate_mva": [900.0, 800.0]},
        )
        said = {"setpoints": daemon.tick(2, loads={"bus": [30], "p_mw": [19.2], "q_mvar": [6.4]})}
        said["state"] = daemon.next("state", lambda state: state["based_on"].get("scada") == 2)
        said["alarms"] = daemon.next(
            "alarms", lambda alarms: any(each["relief"] for each in alarms["active"])
        )
        said["status"] = daemon.next("status")
        for topic, message in said.items():
            yield from _fields(f"topic {topic}", message)
        shelve = ("shelve", {"alarm": ALARM, "duration_s": 3600, "reason": "reactor on order"})
        commands = [("reload", {}), shelve, ("unshelve", {"alarm": ALARM}), ("ack", {"alarm": ALARM})]
        commands += [("mode", {"mode": "closed_loop"}), ("network", {}), ("journal", {"limit": 100})]
        for command, fields in commands:
            reply = daemon.ask(command, **fields)
            assert reply["ok"], reply
            yield from _fields(f"reply {command}", reply)
        for command in ("snapshot", "status", "alarms", "nonsense"):  # their bodies are the topics'
            yield from (f"reply {command}.{key}" for key in daemon.ask(command))
        yield from _fields("log ready", daemon.ready)
        yield from _http_facts(daemon.ready)


def _http_facts(ready):
    with urlopen(f"http://{ready['metrics']}/metrics") as page:
        for name, labels in re.findall(r"^(opfd_\w+)(\{.*\})? ", page.read().decode(), re.MULTILINE):
            yield f"metric {name}{labels}"
    flags = ["--http", "127.0.0.1:0", "--publish", ready["publish"], "--command", ready["command"]]
    with outside.started("dashboard", *flags) as dashboard:
        url = dashboard.stdout.readline().strip()
        for method, route in (("GET", ""), ("GET", "static/main.js"), ("GET", "live"), ("POST", "command")):
            try:
                with urlopen(url + route, b"{}" if method == "POST" else None) as page:
                    status = page.status
            except OSError as refusal:
                status = refusal.code
            yield f"route {method} /{route} answers {status}"


def output_facts(inputs, folder):
    """What the commands print as JSON, and the columns of a report. It leaves that report."""
    case, config = inputs / "grid.m", ["--config", inputs / "opfd.toml"]
    reports = ["--report", folder / "report.json", "--report", folder / "report.csv"]
    for command, *flags in (
        ["solve", *config],
        ["flow"],
        ["check"],
        ["compare", "--method", "newton", "--no-plot"],
        ["simulate", *config, "--scenario", inputs / "scenario.toml", *reports],
    ):
        done = outside.opfd(command, case, *flags, "--json")
        assert done.returncode == 0, done.stdout + done.stderr
        yield from _fields(f"output {command}", json.loads(done.stdout))
    yield from _fields("report per_tick", json.loads((folder / "report.json").read_text())["per_tick"])
    header = (folder / "report.csv").read_text().splitlines()[0].split(",")
    yield from (f"report column {place} is {name}" for place, name in enumerate(header))


if __name__ == "__main__":
    stored = Path(sys.argv[1])
    parts = {
        "python": python_facts(),
        "commands": command_facts(),
        "configuration": configuration_facts(),
        "bus": bus_facts(stored, stored),
        "output": output_facts(stored, stored),
    }
    (stored / "surface").mkdir()
    for part, facts in parts.items():
        (stored / "surface" / f"{part}.txt").write_text("".join(f"{fact}\n" for fact in sorted(set(facts))))
