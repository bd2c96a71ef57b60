"""The package's layers: imports run one way, and a client does not pay for the solver."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import opfcore
import opfd

PACKAGE = Path(opfd.__file__).parent
# From the bottom up. A part may import itself and the layers below its own.
LAYERS = [
    {"__init__", "bus", "builtin", "csvfile", "exit_codes", "logs", "tomlfile"},
    {"binding", "config"},
    {"cost_file", "readings_file"},
    {"inputs", "core"},
    {"service", "simulation", "dashboard", "reports", "gateways"},
    {"cli", "testing"},
    {"__main__"},
]
LAYER_OF = {part: height for height, parts in enumerate(LAYERS) for part in parts}


def imported_names(package):
    """Each file's part of opfd, with each dotted name that it imports, inside functions too."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    if name.startswith(f"{package}."):
                        yield path, part, name.split(".")[1:]


def test_no_import_runs_upward_or_sideways():
    found = list(imported_names("opfd"))
    assert len(found) > 100
    wrong = [
        (path, name) for path, part, name in found if name[0] != part and LAYER_OF[name[0]] >= LAYER_OF[part]
    ]
    assert not wrong


def test_only_the_solvers_public_names_are_imported():
    found = {".".join(name) for _, _, name in imported_names("opfcore")}
    assert "Network" in found
    assert found <= set(opfcore.__all__)


def test_the_bus_does_not_load_the_solver():
    modules = ", ".join(f"opfd.bus.{path.stem}" for path in (PACKAGE / "bus").glob("[a-z]*.py"))
    code = f"import sys, {modules}; print('opfd.bus.client' in sys.modules, 'opfcore' in sys.modules)"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert ended.stdout.split() == ["True", "False"]


def test_no_class_name_is_used_twice():
    trees = (
        ast.parse(path.read_text())
        for top in (opfd, opfcore)
        for path in Path(top.__file__).parent.rglob("*.py")
    )
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
