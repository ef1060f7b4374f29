import numba

from subsolvers import compiled
from subsolvers.jit.kernels import DirectKernel
from subsolvers.jit.release import type_key

# Otherwise it would depend on the cache, and on the tests before, which code a test runs.
compiled.stop_interpreting()


def adopt_and_check(kernel, key, native):
    """A direct kernel trusts its caller with the types, so in the tests every call is checked."""
    passed = set()

    def checked(*arguments):
        if (types := type_key(arguments)) not in passed:
            for argument, kind in zip(arguments, native.signature, strict=True):
                assert is_alike(numba.typeof(argument), kind), (kernel.function, argument, kind)
            passed.add(types)
        return native.call(*arguments)

    kernel[key] = checked


def is_alike(given, wanted):
    if isinstance(wanted, numba.types.BaseTuple):
        return len(given) == len(wanted) and all(map(is_alike, given, wanted))
    if isinstance(wanted, numba.types.Array):
        return isinstance(given, numba.types.Array) and given.copy(readonly=False) == wanted
    return given == wanted or isinstance(given, numba.types.Integer | numba.types.Boolean)


DirectKernel.adopt = adopt_and_check
