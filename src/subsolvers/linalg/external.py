"""SciPy's BLAS and LAPACK, for kernels."""

from typing import Any

import llvmlite.binding
from numba import types
from numba.extending import get_cython_function_address


def linked(library: str, name: str, arguments: int) -> Any:
    """Return a routine of "blas" or "lapack" that takes so many addresses.

    It is linked by name, because a kernel that holds an address cannot be cached on disk.
    """
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol := f"subsolvers_{name}", address)
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))
