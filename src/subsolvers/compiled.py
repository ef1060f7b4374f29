"""The decorators that turn functions into kernels, which numba compiles.

Compiling the solver takes far longer than a small problem does in plain Python. So a kernel that
is not in the disk cache is interpreted while its arrays are small, until a few seconds have been
spent in that way. Every kernel must therefore be valid Python too.
"""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from subsolvers.jit import interpreter, kernels, patience
from subsolvers.jit.release import DIRECT_FLAGS, KERNEL_FLAGS, ROUTINE_FLAGS, type_key

Function = TypeVar("Function", bound=Callable[..., Any])

clock = kernels.clock
_NEVER_COMPILE = numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def stop_interpreting(announce: bool = True) -> None:
    """From now on, compile each kernel at its first call."""
    patience.overrule(interpret=False)
    kernels.Process.announced |= not announce


def kernel(function: Function) -> Function:
    """Compile `function` once that pays, and keep the machine code on disk if possible.

    Python calls it with positional arguments. A kernel that calls it gets a copy of its own.
    """
    if _NEVER_COMPILE:
        return _like(function, partial(interpreter.run, function))
    code = kernels.Kernel(function, KERNEL_FLAGS)

    def call(*arguments: Any) -> Any:
        return code[type_key(arguments)](*arguments)

    overload(call, strict=False, jit_options=KERNEL_FLAGS)(lambda *types: function)
    return _like(function, call)


def direct(function: Function) -> Function:
    """Make a kernel for the iteration, which is called without a look at its arguments' types.

    That look takes ten times as long as the rest of the call. The class of the first argument alone
    picks the machine code, so every other type must be the same in each call, and every array
    contiguous. It must not allocate, and only Python may call it.
    """
    return _direct(function, DIRECT_FLAGS)


def allocating(function: Function) -> Function:
    """Make a direct kernel that may allocate, at the price of counting references to its arrays."""
    return _direct(function, KERNEL_FLAGS)


def routine(function: Function) -> Function:
    """Compile `function` into the kernels that call it. It must not allocate or return arrays.

    Counting references to every array of every argument would double the time to compile.
    """
    return cast(Function, register_jitable(**ROUTINE_FLAGS)(function))


def compiled_as(native: Callable[..., Any]) -> Callable[[Function], Function]:
    """Mark a Python function in whose place kernels compile `native`, such as a call of LAPACK."""
    return compiled_by_types(lambda *types: native)


def compiled_by_types(choose: Callable[..., Any]) -> Callable[[Function], Function]:
    """Do as `compiled_as`, with the routine that `choose` returns for numba's argument types."""

    def register(function: Function) -> Function:
        overload(function, strict=False, jit_options=ROUTINE_FLAGS)(choose)
        return function

    return register


def _direct(function: Function, flags: dict[str, Any]) -> Function:
    if _NEVER_COMPILE:
        return kernel(function)
    return _like(function, kernels.DirectKernel(function, flags).caller)


def _like(function: Function, wrapper: Any) -> Function:
    return cast(Function, update_wrapper(wrapper, function))
