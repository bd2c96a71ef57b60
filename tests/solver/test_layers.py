"""Imports run one way through the solver's folders, and the kernel cache knows what its kernels import."""

import ast
import shutil
from pathlib import Path

import pytest

import opfcore
from opfcore.jit import kernel_sources

PACKAGE = Path(opfcore.__file__).parent
# From the bottom up. A part may import itself and those before it.
ORDER = [
    *("arrays", "errors", "jit", "model", "linalg", "grid", "problem", "results", "powerflow", "sensitivity"),
    *("opf.newton", "opf.gradient", "opf.discrete", "opf", "formats", ""),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(module):
    """The solver's modules that it imports, inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from {
                node.module,
                *(f"{node.module}.{alias.name}" for alias in node.names),
            } & MODULES.keys()


def height(module):
    if module == "opfcore":
        return ORDER.index("")
    return next(k for k, part in enumerate(ORDER) if f"{module}.".startswith(f"opfcore.{part}."))


def test_no_import_runs_upward():
    pairs = [(module, other) for module in MODULES for other in imported_by(module)]
    assert len(pairs) > 300
    assert not [(module, other) for module, other in pairs if height(other) > height(module)]


def test_the_digest_covers_every_kernel_and_all_that_it_imports_but_no_reader():
    covered = kernel_sources(PACKAGE).keys()
    assert {module for module in MODULES if "opfcore.jit" in imported_by(module)} <= covered
    assert {other for module in covered for other in imported_by(module)} <= covered
    assert not [module for module in covered if module.startswith("opfcore.formats")]


@pytest.mark.parametrize(
    "line",
    [
        "from opfcore.grid.constants import STEP",
        "from opfcore.grid import (\n    circuit,\n    constants as c,\n)",
        "import opfcore.grid.constants",
    ],
)
def test_a_new_file_of_constants_is_covered_once_a_kernel_reaches_it(tmp_path, line):
    copy = shutil.copytree(PACKAGE, tmp_path / "opfcore", ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "grid" / "constants.py").write_text("STEP = 0.1\n")
    assert "opfcore.grid.constants" not in kernel_sources(copy)
    with (copy / "arrays.py").open("a") as between:
        between.write(f"{line}\n")
    assert kernel_sources(copy)["opfcore.grid.constants"] == (copy / "grid" / "constants.py").read_bytes()
