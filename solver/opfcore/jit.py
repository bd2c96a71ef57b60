"""Compiles kernels with numba. Importing this module loads the compiler, so what solves nothing must not."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numba

from opfcore.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused and reordered arithmetic lets loops use vector instructions. NaN and infinity keep their
# meaning: absent limits are infinite, and a diverged cycle is known by its NaNs.
_FASTMATH = {"contract", "reassoc", "nsz", "arcp"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FASTMATH, "no_cfunc_wrapper": True}

_listeners: list[Callable[[str], object]] = []


def kernel(function: Function) -> Function:
    """A loop that works in its caller's arrays. It makes none, and so need not count references."""
    return _compiled(function, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    return _compiled(function)


def _compiled(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if dispatcher is not function:  # it is with NUMBA_DISABLE_JIT
        dispatcher._cache = KernelCache(function, _announce)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A piece of a kernel, compiled into each of its callers."""
    compiler = numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
    return cast(Function, compiler(function))


def subroutine(function: Function) -> Function:
    """A larger piece of a kernel, which Python cannot call. It is kept in that kernel's cache."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def warm_up(small_run: Callable[[], None]) -> Callable[[], None]:
    """Marks a run that calls each kernel of one part. It runs once; other threads wait for it."""
    once, lock = cache(small_run), threading.RLock()

    @wraps(small_run)
    def load() -> None:
        with lock:
            once()

    return load


@contextmanager
def announcing_compilation(
    on_compile: Callable[[], object] | None, on_kernel: Callable[[str], object] | None = None
) -> Iterator[None]:
    """Call `on_compile` before the first kernel that is compiled meanwhile, and `on_kernel` before each."""
    first = [on_compile] if on_compile else []

    def listener(name: str) -> None:
        if first:
            first.pop()()
        if on_kernel:
            on_kernel(name)

    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def _announce(name: str) -> None:
    for listener in _listeners.copy():
        listener(name)
