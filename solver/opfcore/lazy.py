"""Makes a package import each public name when it is first used (PEP 562)."""

import ast
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(package: dict[str, Any]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__getattr__` and `__dir__`, from the imports that it states for type checkers."""
    tree = ast.parse(package["__loader__"].get_source(package["__name__"]))
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    homes = {alias.name: node.module for node in imports for alias in node.names}

    def find(name: str) -> Any:
        if not (home := homes.get(name)):
            raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")
        package[name] = getattr(import_module(home), name)
        return package[name]

    return find, lambda: sorted({*package, *homes})
