"""Every private name of numba that psqp uses. Only `release` imports this module.

Most serve pipelines that optimise a kernel once, together with all its routines. numba links each
function with all that it calls, optimises it and makes machine code of it. For a routine three
calls deep that is done four times, and only the last is used.
"""

import re
from typing import Any

from llvmlite.binding import Linkage, parse_assembly
from numba._dispatcher import compute_fingerprint
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

# A routine with more basic blocks stays a call. One huge function takes twice as long to optimise.
_INLINED_BLOCKS = 20
_OURS = re.compile(r"_ZN\d+(psqp|subsolvers)")


class _Routine(JITCodeLibrary):
    """Keeps its own code as it was lowered, and a list of what that `needs`."""

    def finalize(self) -> None:
        self.needs, self._linking_libraries = self._linking_libraries, list[Any]()
        self._code = self._final_module.clone()
        for kept, own in zip(self._code.functions, self._final_module.functions, strict=True):
            if not kept.is_declaration:
                own.linkage = Linkage.available_externally  # No machine code is made of it.
                if kept.linkage == Linkage.external:
                    kept.linkage = Linkage.linkonce_odr
        super().finalize()

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._code

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _verify_declare_only_symbols(self) -> None:
        pass


class _Kernel(JITCodeLibrary):
    def finalize(self) -> None:
        """Link callers before their callees, since a function that nothing calls yet is dropped."""
        order: dict[Any, None] = {}

        def visit(libraries: list[Any]) -> None:
            for library in libraries:
                if library not in order:
                    visit(getattr(library, "needs", []))
                    order[library] = None

        visit(self._linking_libraries)
        self._linking_libraries: list[Any] = list(reversed(order))
        super().finalize()

    def _optimize_final_module(self) -> None:
        """A private routine loses the arguments that it does not use, which are most of them."""
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
                if sum(1 for _ in function.blocks) > _INLINED_BLOCKS and _OURS.match(function.name):
                    function.add_function_attribute("noinline")
        super()._optimize_final_module()

    def serialize_using_object_code(self) -> Any:
        """Store only the names beside the machine code, since a loaded kernel is never linked."""
        module = self._final_module
        defined = (v for v in (*module.functions, *module.global_variables) if not v.is_declaration)
        names = "".join(f'@"{value.name}" = global i8 0\n' for value in defined if value.name)
        return (
            self.name,
            "object",
            (self._get_compiled_object(), parse_assembly(names).as_bitcode()),
        )


def spare_the_compiler(dispatcher: Any) -> None:
    """Let the dispatcher load from its cache without first importing all that numba can compile."""
    cache = dispatcher._cache

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return cache._load_overload(signature, context)

    cache.load_overload = load


def _compiler(kind: type) -> type:
    class WithLibrary(Compiler):
        def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
            library = library or kind(target.codegen(), kind.__name__)
            library.enable_object_caching()
            super().__init__(typing, target, library, *rest)

    return WithLibrary


type_key = compute_fingerprint
# "_nrt" says whether references to arrays are counted.
KERNEL_FLAGS = {"pipeline_class": _compiler(_Kernel), "no_cfunc_wrapper": True, "_nrt": True}
DIRECT_FLAGS = KERNEL_FLAGS | {"_nrt": False}
ROUTINE_FLAGS = DIRECT_FLAGS | {"pipeline_class": _compiler(_Routine)}
