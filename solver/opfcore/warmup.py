"""Loads the kernels of the parts that a program is going to use."""

from collections.abc import Callable, Iterable
from importlib import import_module

from opfcore.errors import SettingsError
from opfcore.jit import announcing_compilation

# Each module has a `load_kernels`, marked by `jit.warm_up`.
_PARTS = {
    "flow": "opfcore.powerflow.power_flow",
    "opf": "opfcore.opf.warmup",
    "outages": "opfcore.security.solver",
    "gradient": "opfcore.opf.gradient.active_set.dual",
    "coupling": "opfcore.opf.newton.coupling_warmup",
    "estimate": "opfcore.estimation.estimator",
}


def compile_kernels(
    on_compile: Callable[[], object] | None = None,
    *,
    parts: Iterable[str] = ("opf",),
    on_kernel: Callable[[str], object] | None = None,
) -> None:
    """Load kernels from the user's cache. A solve does this by itself; call it to choose when the wait comes.

    If some must be compiled first, `on_compile` is called once, and `on_kernel` with the name of each.
    """
    with announcing_compilation(on_compile, on_kernel):
        for part in parts:
            if part not in _PARTS:
                raise SettingsError(f"there is no part {part!r}; there are {', '.join(_PARTS)}")
            import_module(_PARTS[part]).load_kernels()
