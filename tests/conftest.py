import numba
from numba._dispatcher import compute_fingerprint

from subsolvers import compiled

# Otherwise it would depend on the cache, and on the tests before, which code a test runs.
compiled.stop_interpreting()


def adopt_and_check(entries, entry, first):
    """A direct kernel trusts its caller with the types, so in the tests every call is checked."""
    wanted, passed = [numba.typeof(argument) for argument in first], set()

    def checked(*arguments):
        if (key := compute_fingerprint(arguments)) not in passed:
            for argument, kind in zip(arguments, wanted, strict=True):
                assert is_alike(numba.typeof(argument), kind), (entries.dispatcher, argument, kind)
            passed.add(key)
        return entry(*arguments)

    entries[type(first[0])] = checked


def is_alike(given, wanted):
    if isinstance(wanted, numba.types.BaseTuple):
        return len(given) == len(wanted) and all(map(is_alike, given, wanted))
    if isinstance(wanted, numba.types.Array):
        return isinstance(given, numba.types.Array) and given.copy(readonly=False) == wanted
    return given == wanted or isinstance(given, numba.types.Integer | numba.types.Boolean)


compiled._Entries.adopt = adopt_and_check
