"""Machine code on disk, under a name that is the hash of all that went into it.

A kernel's file is written whole, renamed into place and never changed, so there is no index to
fall out of step, and stale code has no name by which it could be loaded.
"""

import functools
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba

_KERNELS = Path(__file__).parent
_IMPORT = re.compile(r"^from obikmer_dask\.kernels\.([\w.]+) import", re.MULTILINE)
_DIGEST_BYTES = 32

compile_listeners: list[Callable[[], None]] = []
"""Called whenever a kernel is missing from the cache and is about to be compiled."""


@functools.cache
def _source_digest(path: Path) -> str:
    """Hash a module together with the kernel modules that it imports, which numba would ignore."""
    source = path.read_text(encoding="utf-8")
    imported = (_KERNELS / f"{name.replace('.', '/')}.py" for name in _IMPORT.findall(source))
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()


def _folders() -> list[Path]:
    """Where kernels are looked for. A new one goes to the first that can be written."""
    if chosen := numba.config.CACHE_DIR:
        return [Path(chosen, "obikmer-dask")]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_KERNELS / "__pycache__", Path(home, "obikmer-dask")]


def _write_whole(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary.write_bytes(data)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


class KernelCache:
    """What a numba dispatcher asks of its cache. Any failure only costs a compilation."""

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        # Now, not at the first call: by then an upgrade may have replaced the files.
        self._source = _source_digest(Path(function.__code__.co_filename))

    def _file_name(self, signature: Any, codegen: Any) -> str:
        tools = sys.version, numba.__version__, llvmlite.__version__, codegen.magic_tuple()
        options = bool(numba.config.BOUNDSCHECK), int(numba.config.OPT)
        described = repr((self._source, signature, tools, options))
        return f"{self._name}-{hashlib.sha256(described.encode()).hexdigest()[:32]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in _folders():
            with suppress(Exception):
                from numba.core.compiler import CompileResult

                data = (folder / self._file_name(signature, context.codegen())).read_bytes()
                digest, code = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
                if hashlib.sha256(code).digest() == digest:
                    return CompileResult._rebuild(context, *pickle.loads(code))
        for listener in compile_listeners:
            listener()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            from numba.core.serialize import dumps

            if compiled.library.has_dynamic_globals:  # addresses that hold in this process only
                return
            name, code = self._file_name(signature, compiled.codegen), dumps(compiled._reduce())
            for folder in _folders():
                with suppress(OSError):
                    _write_whole(folder / name, hashlib.sha256(code).digest() + code)
                    return

    def flush(self) -> None:
        """Nothing here can be out of date."""
