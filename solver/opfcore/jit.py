"""Compiles kernels with numba, and keeps them in a cache that belongs to the user.

The cache is not beside the source, so that a read-only install starts quickly too. Its folder is
named by a digest of every file with a kernel, and of all that those import: numba alone would miss a
change in a callee or a constant.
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
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
_IMPORT = re.compile(r"(?:from|import) (opfcore[\w.]*)(?: import (\([^)]*|.*))?")


def kernel(function: Function) -> Function:
    """A loop that works in its caller's arrays. It makes none, and so need not count references."""
    return _compiled(function, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    return _compiled(function)


def _compiled(function: Function, **options: bool) -> Function:
    folder = _cache_folder()
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiler = numba.njit(cache=folder is not None, no_cfunc_wrapper=True, **_OPTIONS, **options)
        return cast(Function, compiler(function))
    finally:
        numba.config.CACHE_DIR = theirs


def inlined(function: Function) -> Function:
    """A piece of a kernel, compiled into each of its callers."""
    return cast(
        Function,
        numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)(
            function
        ),
    )


def kernel_sources(package: Path) -> dict[str, bytes]:
    """By module. Imports are found by a pattern, since parsing would slow every start."""
    sources = {}
    for path in package.rglob("*.py"):
        name = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        sources[name.removesuffix(".__init__")] = path.read_bytes()
    needed = [name for name, source in sources.items() if b"jit" in source]
    for name in needed:  # it grows meanwhile
        for module, names in _IMPORT.findall(sources[name].decode()):
            candidates = {module, *(f"{module}.{each}" for each in re.findall(r"\w+", names))}
            needed += (candidates & sources.keys()).difference(needed)
    return {name: sources[name] for name in needed}


@cache
def _cache_folder() -> Path | None:
    digest = hashlib.sha256(numba.__version__.encode())
    for _, source in sorted(kernel_sources(Path(__file__).parent).items()):
        digest.update(source)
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
