"""The one place that says how kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. The flags that assume finite values stay off, because
# infinity means "no limit" here.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
_KERNEL_FLAGS: Any = {**_FLAGS, "_nrt": True}
ROUTINE_FLAGS: Any = {**_FLAGS, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, and keep the machine code on disk if possible."""
    try:
        return cast(Function, numba.njit(cache=True, **_KERNEL_FLAGS)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return cast(Function, numba.njit(**_KERNEL_FLAGS)(function))


def routine(function: Function) -> Function:
    """Compile `function` into the kernels that call it. It must not allocate or return arrays.

    Counting references to every array of every argument would double the time to compile.
    """
    return cast(Function, register_jitable(**ROUTINE_FLAGS)(function))
