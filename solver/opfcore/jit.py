"""Compiles kernels with numba, and keeps them in a cache that belongs to the user.

The cache is not beside the source, so that a read-only install starts quickly too. Each module's folder
is named by a digest of its source and of all that it imports: numba alone would miss a change in a callee
or a constant.
"""

import getpass
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused and reordered arithmetic lets loops use vector instructions. NaN and infinity keep their
# meaning: absent limits are infinite, and a diverged cycle is known by its NaNs.
_FASTMATH = {"contract", "reassoc", "nsz", "arcp"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FASTMATH, "no_cfunc_wrapper": True}
_PACKAGES = Path(__file__).parents[1]
_IMPORT = re.compile(r"(?:from|import) (opfcore[\w.]*)(?: import (\([^)]*|.*))?")


def kernel(function: Function) -> Function:
    """A loop that works in its caller's arrays. It makes none, and so need not count references."""
    return _compiled(function, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    return _compiled(function)


def _compiled(function: Function, **options: bool) -> Function:
    folder = _cache_folder(function.__module__)
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiler = numba.njit(cache=folder is not None, **_OPTIONS, **options)
        return cast(Function, compiler(function))
    finally:
        numba.config.CACHE_DIR = theirs


def inlined(function: Function) -> Function:
    """A piece of a kernel, compiled into each of its callers."""
    compiler = numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
    return cast(Function, compiler(function))


def sources_of(module: str) -> dict[str, bytes]:
    """Of a module and of all that it imports from this package, directly or not."""
    modules = [module]
    for name in modules:  # it grows meanwhile
        modules += {other for other in _read(name)[1] if _read(other)[0]}.difference(modules)
    return {name: _read(name)[0] for name in sorted(modules)}


@cache
def _read(module: str) -> tuple[bytes, set[str]]:
    """Its source, if it is a module, and what it imports. A pattern finds that far faster than a parser."""
    path = _PACKAGES.joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    source = path.read_bytes() if path.is_file() else b""
    imports = _IMPORT.findall(source.decode())
    members = {f"{parent}.{name}" for parent, names in imports for name in re.findall(r"\b[a-z]\w*", names)}
    return source, members | {parent for parent, _ in imports}


@cache
def _cache_folder(module: str) -> Path | None:
    digest = hashlib.sha256(b"".join([numba.__version__.encode(), *sources_of(module).values()]))
    for root in _cache_roots():
        folder = root / f"kernels-{digest.hexdigest()[:16]}"
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # What is read from the cache is run, so a folder that someone else made is not used.
            if hasattr(os, "geteuid") and root.lstat().st_uid not in (0, os.geteuid()):
                continue
            folder.mkdir(exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    return None


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("OPFD_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    if base := os.environ.get("XDG_CACHE_HOME"):
        yield Path(base, "opfd")
    if (home := Path(os.path.expanduser("~"))).is_absolute():
        yield home / ".cache" / "opfd"
    user = os.geteuid() if hasattr(os, "geteuid") else getpass.getuser()
    yield Path(tempfile.gettempdir(), f"opfd-{user}")
