"""The decorators for compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from assocd.kernels.cache import KernelCache
from assocd.kernels.linking import KernelCompiler, PartCompiler
from assocd.kernels.processor import check_processor

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
PART_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": PartCompiler}


def kernel(function: _Function) -> _Function:
    """Compile on first call, cache, and release the GIL. Indices are not checked; division follows IEEE 754."""
    if numba.config.DISABLE_JIT:  # a call is refused, but not the import
        return cast(_Function, lambda *_, **__: check_processor())
    dispatcher = numba.njit(**_OPTIONS, pipeline_class=KernelCompiler)(function)
    dispatcher._cache = KernelCache(function)
    return cast(_Function, dispatcher)


def leaf(function: _Function) -> _Function:
    """A part of kernels. It allocates nothing, so is spared reference counting; from Python it runs as plain Python."""
    return cast(_Function, register_jitable(**PART_OPTIONS, _nrt=False)(function))


def inner_leaf(function: _Function) -> _Function:
    """A leaf that is always inlined: a call would pass seven words for each array, which in a hot loop costs most."""
    return cast(_Function, register_jitable(**PART_OPTIONS, _nrt=False, forceinline=True)(function))


def summing_leaf(function: _Function) -> _Function:
    """A leaf whose sums may be taken in any order, and so in vector lanes. Infinity and NaN are kept."""
    return cast(_Function, register_jitable(**PART_OPTIONS, _nrt=False, fastmath={"reassoc", "contract"})(function))


def allocating_leaf(function: _Function) -> _Function:
    """A part of kernels that makes arrays."""
    return cast(_Function, register_jitable(**PART_OPTIONS)(function))
