"""How every numba kernel of the package is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordered sums let reductions vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, without the GIL, and cache it on disk.

    The cache goes beside the source or, where that is read-only, into the user's cache folder.
    Kernels never use numba's own threads: its fallback threading layer aborts the process when
    two threads call in at once.
    """
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither folder is writable, so each process compiles for itself.
        return cast(_Function, numba.njit(**_OPTIONS)(function))
