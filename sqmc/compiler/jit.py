"""The compiler options, in one place, and the decorators that make kernels."""

import functools
from collections.abc import Callable
from typing import Any

import numba

from sqmc.compiler.cache import LazyCache
from sqmc.compiler.linking import link_calls_to

# No fastmath: it deletes NaN and infinity checks, and reassociation breaks the range
# reduction in exp.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True}
#: These kernels are only ever linked into others that are cached whole. The rest go into models'
#: loops in every process, where their own cached code saves time.
_ENGINE = ("sqmc.filtering.", "sqmc.kernels.", "sqmc.compiler.calling")


def require_compiler() -> None:
    """Refuse to go on if numba has been switched off."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but sqmc's engine is machine code and has no form in "
            "Python. Unset it. To debug a model, call its methods yourself: they are plain Python."
        )


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return functools.wraps(function)(lambda *arguments, **keywords: require_compiler())
    dispatcher = numba.njit(**OPTIONS, **options)(function)
    dispatcher._cache = LazyCache(function)
    if function.__module__.startswith(_ENGINE):
        link_calls_to(dispatcher, function, OPTIONS | options)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that may allocate arrays, and cache it on disk."""
    return _compile(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """Compile and cache a function that allocates nothing, so that views cost no atomic counts."""
    return _compile(function, _nrt=False, no_cfunc_wrapper=True)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small allocation-free function that is always inlined, so that loops vectorise."""
    return _compile(function, _nrt=False, no_cfunc_wrapper=True, forceinline=True)
