"""Imports run one way through the solver's folders, and the kernel cache knows what its kernels import."""

import ast
import shutil
from functools import cache
from pathlib import Path

import pytest

import opfcore
from opfcore import kernel_cache

PACKAGE = Path(opfcore.__file__).parent
# From the bottom up. A part may import itself and those before it.
ORDER = [
    *("lazy", "arrays", "errors", "kernel_cache", "jit"),
    *("model", "linalg", "grid", "problem", "results", "powerflow", "sensitivity", "formats", "security"),
    *("opf.newton", "opf.gradient", "opf.discrete", "opf", "estimation", "warmup", ""),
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


def test_a_kernels_digest_covers_all_that_it_imports_and_no_reader():
    kernels = [module for module in MODULES if "opfcore.jit" in imported_by(module)]
    assert len(kernels) > 5
    for module in kernels:
        covered = kernel_cache.sources_of(module).keys()
        assert {module, *(other for each in covered for other in imported_by(each))} <= covered
        assert not [each for each in covered if each.startswith("opfcore.formats")]


@pytest.mark.parametrize(
    "line",
    [
        "from opfcore.grid.constants import STEP",
        "from opfcore.grid import (\n    circuit,\n    constants as c,\n)",
        "import opfcore.grid.constants",
    ],
)
def test_an_edit_in_a_file_that_a_kernel_reaches_changes_its_cache_alone(tmp_path, monkeypatch, line):
    copy = shutil.copytree(PACKAGE, tmp_path / "opfcore", ignore=shutil.ignore_patterns("__pycache__"))
    with (copy / "grid" / "circuit.py").open("a") as between:
        between.write(f"{line}\n")
    monkeypatch.setattr(kernel_cache, "_PACKAGES", tmp_path)
    monkeypatch.setenv("OPFD_CACHE_DIR", str(tmp_path / "cache"))

    def folders(step):
        (copy / "grid" / "constants.py").write_text(f"STEP = {step}\n")
        monkeypatch.setattr(kernel_cache, "_read", cache(kernel_cache._read.__wrapped__))
        return [
            kernel_cache._cache_folder.__wrapped__(f"opfcore.{name}")
            for name in ("results.audit", "linalg.ldl")
        ]

    (audit, ldl), (new_audit, new_ldl) = folders(0.1), folders(0.2)
    assert (audit == new_audit, ldl == new_ldl) == (False, True)
