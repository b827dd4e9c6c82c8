"""Decorators that compile functions with Numba."""

from __future__ import annotations

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal, cast

import numba
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps
from numba.extending import is_jitted, register_jitable

# A wrapper for C callers would duplicate each kernel, which costs compilation time and memory.
_KERNEL_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_CHECKSUM_BYTES = hashlib.sha256().digest_size

KernelState = Literal["loaded", "cached", "uncompiled"]


def kernel[F: Callable[..., object]](function: F) -> F:
    """Compile `function`, which must not be a closure, on its first call. It releases the GIL and checks no bounds.

    The machine code is cached in NUMBA_CACHE_DIR, the installation or the user's cache directory. If none of them is
    writable, each process compiles for itself.
    """
    dispatcher: Any = numba.njit(**_KERNEL_OPTIONS)(function)
    with suppress(RuntimeError):  # no writable cache directory
        dispatcher._cache = _ChecksumCache(function)
    return cast(F, dispatcher)


def inline[F: Callable[..., object]](function: F) -> F:
    """Compile `function` into each kernel that calls it, where constant arguments are folded. It must not allocate."""
    register_jitable(_nrt=False, forceinline=True, fastmath=True, error_model="numpy")(function)
    return function


def get_kernel_state(dispatcher: Any) -> KernelState:
    """Return where the machine code of the kernel `dispatcher` is, for any signature."""
    if not is_jitted(dispatcher) or dispatcher.signatures:
        return "loaded"
    disk_cache = cast(Any, dispatcher)._cache
    return "cached" if isinstance(disk_cache, _ChecksumCache) and disk_cache.has_valid_file() else "uncompiled"


class _ChecksumCache(NullCache):
    """One file for each signature of a kernel, which starts with a checksum of its content and of the source code.

    A file that is stale, damaged or half written fails the checksum, and is overwritten. With ``cache=True``, Numba
    would hash only the kernel's own file, share an index among processes without a lock, and raise on a full disk.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self._serialiser: Any = CompileResultCacheImpl(function)
        self._directory = Path(self._serialiser.locator.get_cache_path())
        source_path = Path(inspect.getfile(function))
        self._name = f"{source_path.stem}.{function.__qualname__}.{sys.implementation.cache_tag}"
        self._source_digest = _hash_sources(source_path.parent) + _hash_sources(Path(__file__).parent)

    def load_overload(self, signature: object, context: Any) -> Any:
        context.refresh()
        payload = self._read_payload(self._get_path(signature, context.codegen()))
        return self._serialiser.rebuild(context, pickle.loads(payload)) if payload else None

    def save_overload(self, signature: object, compiled: Any) -> None:
        if self._serialiser.check_cachable(compiled):
            payload = dumps(self._serialiser.reduce(compiled))
            with suppress(OSError):
                self._get_path(signature, compiled.codegen).write_bytes(self._compute_checksum(payload) + payload)

    def has_valid_file(self) -> bool:
        return any(map(self._read_payload, self._directory.glob(f"{self._name}.*.nbc")))

    def _read_payload(self, path: Path) -> bytes | None:
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return payload if checksum == self._compute_checksum(payload) else None

    def _get_path(self, signature: object, codegen: Any) -> Path:
        key = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode())  # the latter identifies the CPU
        return self._directory / f"{self._name}.{key.hexdigest()[:16]}.nbc"

    def _compute_checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._source_digest + numba.__version__.encode() + payload).digest()


@cache
def _hash_sources(directory: Path) -> bytes:
    """Return a digest of the modules in `directory`, from which a kernel may inline functions and constants."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(directory.glob("[!.]*.py")))).digest()
