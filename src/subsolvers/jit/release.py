"""What depends on the release of numba: the one guard around its private names.

They only make kernels quicker to compile, to load and to call. Any release but the tested one never
imports `internals`, and does the same work through numba's public API.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

TESTED = "0.68"

# Reordering sums lets loops vectorise. The flags that assume finite values stay off, because
# infinity means "no limit" here.
_FLAGS: Any = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}


def _describe(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_describe, value)
    return value.dtype if isinstance(value, np.void) else type(value)


# Returns a key that two tuples of arguments share only if numba gives them the same types.
type_key: Callable[[tuple[Any, ...]], object] = _describe
spare_the_compiler: Callable[[Any], object] = id
KERNEL_FLAGS = DIRECT_FLAGS = ROUTINE_FLAGS = _FLAGS

if numba.__version__.startswith(f"{TESTED}."):
    from subsolvers.jit import internals

    type_key, spare_the_compiler = internals.type_key, internals.spare_the_compiler
    KERNEL_FLAGS = _FLAGS | internals.KERNEL_FLAGS
    DIRECT_FLAGS = _FLAGS | internals.DIRECT_FLAGS
    ROUTINE_FLAGS = _FLAGS | internals.ROUTINE_FLAGS
