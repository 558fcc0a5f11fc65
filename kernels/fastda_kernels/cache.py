"""Machine code on disk, safe for many processes and many kinds of CPU at once.

Numba keeps one index for each function, and numbers the compiled variants from it without a lock.
Two processes can then give one number to different code, and a third loads the wrong one. Here
each variant has an index of its own, named after all that decides its code.
"""

import hashlib
from typing import Any

from numba import config
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

# Numba's own key has the signature and the CPU, but none of these.
_SWITCHES = (
    *("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DISABLE_INTEL_SVML"),
    *("DEBUG", "DEBUG_JIT", "DEBUG_NRT", "DEBUGINFO_DEFAULT", "EXTEND_VARIABLE_LIFETIMES"),
    *("ENABLE_PROFILING", "LLVM_REFPRUNE_PASS", "LLVM_REFPRUNE_FLAGS"),
)


class _Variants:
    """Stands in for Numba's one index."""

    def __init__(self, folder: str, name: str, stamp: Any) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def _index(self, key: Any) -> Any:
        switches = [getattr(config, name, None) for name in _SWITCHES]
        digest = hashlib.sha256(repr((key, switches)).encode()).hexdigest()[:16]
        return IndexDataCacheFile(self._folder, f"{self._name}.{digest}", self._stamp)

    def load(self, key: Any) -> Any:
        return self._index(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        self._index(key).save(key, data)


class KernelCache(FunctionCache):
    """A kernel's cache on disk. Raises RuntimeError if there is no writable directory."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Variants(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Skip Numba's import of all it can compile, which takes longer than a small job."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
