"""Keeps compiled kernels in a cache that belongs to the user.

The cache is not beside the source, so that a read-only install starts quickly too. Each module's folder
is named by a digest of its source and of all that it imports: numba alone would miss a change in a callee
or a constant. A file holds one kernel for one signature, after a checksum: damaged machine code would
crash the process. There is no index, so processes that compile at once cannot confuse each other.
"""

import getpass
import hashlib
import os
import pickle
import re
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_PACKAGES = Path(__file__).parents[1]
_IMPORT = re.compile(r"(?:from|import) (opfcore[\w.]*)(?: import (\([^)]*|.*))?")
_VERSIONS = f"{numba.__version__} {llvmlite.__version__} {sys.implementation.cache_tag}"


class KernelCache(NullCache):
    """Takes the place of numba's cache for one function. `on_miss` gets its name before it is compiled."""

    def __init__(self, function: Any, on_miss: Callable[[str], None]) -> None:
        self._function, self._on_miss = function, on_miss

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (path := self._path(signature, context)) and (payload := _read_checked(path)):
            # numba's own cache first imports all that a compiler could need, which takes 0.3 s.
            rtsys.initialize(context)
            return CompileResult._rebuild(context, *pickle.loads(payload))
        self._on_miss(self._function.__name__)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        path = self._path(signature, compiled.target_context)
        if path and not compiled.library.has_dynamic_globals:  # addresses hold in this process only
            _write_checked(path, dumps(compiled._reduce()))

    def _path(self, signature: Any, context: Any) -> Path | None:
        function = self._function
        if (folder := _cache_folder(function.__module__)) is None:
            return None
        closure = dumps([cell.cell_contents for cell in function.__closure__ or ()])
        processor = context.codegen().magic_tuple()
        key = (function.__module__, function.__code__.co_firstlineno, closure, str(signature), processor)
        return folder / f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(4)


def _read_checked(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content[4:] if content[:4] == _checksum(content[4:]) else None


def _write_checked(path: Path, payload: bytes) -> None:
    """On a full disk nothing is kept, and the next start compiles again."""
    partial = path.with_suffix(f".{os.urandom(8).hex()}")
    try:
        partial.write_bytes(_checksum(payload) + payload)
        partial.replace(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()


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
    digest = hashlib.sha256(b"".join([_VERSIONS.encode(), *sources_of(module).values()]))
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
