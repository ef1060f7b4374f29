"""A disk cache that loads a kernel without starting the compiler.

Before its first load numba imports and registers all that it could compile, and with each kernel it
parses the code that another kernel would link. Running needs neither, and they take longest.
"""

from functools import cache, partial
from typing import Any

from llvmlite.binding import parse_assembly, parse_bitcode
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

from subsolvers.linking import TESTED


class _LinkedOnDemand(CompileResultCacheImpl):
    def reduce(self, compiled: Any) -> Any:
        """Leave out the environments of callees, whose modules a load would have to import.

        Only code that calls back into Python uses them, and no kernel does.
        """
        return *super().reduce(compiled)[:-1], ()

    def rebuild(self, context: Any, payload: Any) -> Any:
        (name, kind, (machine_code, bitcode)), description, *rest = payload
        context.codegen()._engine._defined_symbols.add(description.llvm_cpython_wrapper_name)
        library = name, kind, (machine_code, parse_assembly("").as_bitcode())
        loaded = super().rebuild(context, (library, description, *rest))
        loaded.library._get_module_for_linking = cache(partial(parse_bitcode, bitcode))
        return loaded


class _LeanCache(FunctionCache):
    _impl_class = _LinkedOnDemand

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # the allocator
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


KernelCache = _LeanCache if TESTED else FunctionCache
