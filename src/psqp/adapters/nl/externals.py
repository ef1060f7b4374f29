"""External functions: what the reader needs of one, and those in AMPL's shared libraries."""

import ctypes
import math
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_double, c_int, c_long, c_size_t, c_void_p
from functools import cache
from typing import Any, Protocol

Derivatives = tuple[float, Sequence[float], Sequence[float]]


class External(Protocol):
    has_hessian: bool

    def __call__(self, arguments: list[Any], fixed: list[bool]) -> Derivatives:
        """Return the value, the gradient, and the Hessian's entry (i, j ≤ i) at j + i(i + 1)/2.

        Derivatives by `fixed` arguments are never read. The value is NaN where it is undefined.
        """


# Gives the function of a name, for a call whose constant arguments are floats and strings.
Finder = Callable[[str, list[Any]], External]

# The fields of the two structures of AMPL's funcadd.h. Lower case marks those that libc fills.
_EXPORTS = """stderr Addfunc ASLdate fprintf printf sprintf vfprintf vsprintf strtod Crypto Asl
    AtExit AtReset Tempmem Add_table_handler Private Qsortv stdin stdout clearerr fclose fdopen feof
    ferror fflush fgetc fgets fileno fopen fputc fputs fread freopen fscanf fseek ftell fwrite
    pclose perror popen puts rewind scanf setbuf setvbuf sscanf tempnam tmpfile tmpnam ungetc AI
    getenv Breakfunc Breakarg snprintf vsnprintf Addrand Addrandinit"""
_STREAMS = {"stdin": b"r", "stdout": b"w", "stderr": b"w"}
_DATE = 20160307  # of the interface, which tells a library the fields that it may use


class _Exports(ctypes.Structure):
    _fields_ = [(name, c_long if name == "ASLdate" else c_void_p) for name in _EXPORTS.split()]


class _Arguments(ctypes.Structure):
    _fields_ = (
        *((name, c_int) for name in ("n", "nr")),
        *(("at", POINTER(c_int)), ("ra", POINTER(c_double)), ("sa", POINTER(c_char_p))),
        *(("derivs", POINTER(c_double)), ("hes", POINTER(c_double)), ("dig", c_char_p)),
        *((name, c_void_p) for name in ("funcinfo", "AE", "f", "tva")),
        *(("Errmsg", c_char_p), ("TMI", c_void_p), ("Private", c_void_p)),
        *((name, c_int) for name in ("nin", "nout", "nsin", "nsout")),
    )


_Function = CFUNCTYPE(c_double, POINTER(_Arguments))


def libraries_in(variable: str) -> list[str]:
    """Return the paths in an environment variable, which has one on each line."""
    lines = (line.strip().strip("\"'") for line in os.environ.get(variable, "").splitlines())
    return [line for line in lines if line]


def in_libraries(paths: Iterable[str]) -> Finder:
    """Return a finder that looks in these libraries, and loads each only when it comes to it."""
    paths = list(dict.fromkeys(paths))

    def find(name: str, _: list[Any]) -> External:
        failures = ""
        for path in paths:
            try:
                if name in _library(path).functions:
                    return _InLibrary(path, name)
            except (OSError, AttributeError) as error:
                failures += f" ({error})"
        where = f"none of {', '.join(paths)} has" if paths else "no library in AMPLFUNC has"
        raise ValueError(f"the model calls the external function {name!r}, which {where}{failures}")

    return find


class _Scratch(threading.local):
    """The memory that a function has asked for, which lasts until its next call."""

    def __init__(self) -> None:
        self.blocks: list[Any] = []

    def allocate(self, _: int, size: int) -> int:
        self.blocks.append(ctypes.create_string_buffer(size))
        return ctypes.addressof(self.blocks[-1])


@cache
def _from_libc() -> dict[str, Any]:
    """Return the addresses of the C library's streams and functions, by the names of the fields.

    Each platform names its standard streams differently, so they are opened anew. Windows has some
    of the functions only with a leading underscore.
    """
    libc = ctypes.CDLL("msvcrt" if os.name == "nt" else None)
    found: dict[str, Any] = {}
    for name in filter(str.islower, _EXPORTS.split()):
        if name not in _STREAMS:
            function = getattr(libc, name, None) or getattr(libc, f"_{name}")
            found[name] = ctypes.cast(function, c_void_p).value
    fdopen = CFUNCTYPE(c_void_p, c_int, c_char_p)(found["fdopen"])
    fopen = CFUNCTYPE(c_void_p, c_char_p, c_char_p)(found["fopen"])
    setbuf = CFUNCTYPE(None, c_void_p, c_void_p)(found["setbuf"])
    for descriptor, (name, mode) in enumerate(_STREAMS.items()):
        # A program without a console has no such descriptor.
        found[name] = fdopen(descriptor, mode) or fopen(os.devnull.encode(), mode)
        setbuf(found[name], None)
    return found


class _Library:
    """A loaded library, and what it needs of the AMPL Solver Library."""

    def __init__(self, path: str) -> None:
        self.functions: dict[str, tuple[Any, int]] = {}
        self.scratch, self.exports = _Scratch(), _Exports(ASLdate=_DATE)
        for name, address in _from_libc().items():
            setattr(self.exports, name, address)
        nothing = CFUNCTYPE(None)(lambda: None)
        self._callbacks = dict.fromkeys(("AtExit", "AtReset", "Addrand", "Addrandinit"), nothing)
        self._callbacks |= {
            "Add_table_handler": nothing,
            "Addfunc": CFUNCTYPE(None, c_char_p, _Function, c_int, c_int, c_void_p)(self._add),
            "Tempmem": CFUNCTYPE(c_void_p, c_void_p, c_size_t)(self.scratch.allocate),
        }
        for name, callback in self._callbacks.items():
            setattr(self.exports, name, ctypes.cast(callback, c_void_p))
        ctypes.CDLL(path).funcadd_ASL(ctypes.byref(self.exports))

    def _add(self, name: bytes, function: Any, kind: int, count: int, info: int) -> None:
        self.functions[name.decode("latin-1")] = function, info


_library = cache(_Library)


class _InLibrary:
    has_hessian = True

    def __init__(self, path: str, name: str) -> None:
        self._path, self._name = path, name

    def __call__(self, arguments: list[Any], fixed: list[bool]) -> Derivatives:
        library = _library(self._path)
        library.scratch.blocks.clear()
        function, info = library.functions[self._name]
        reals = [k for k, each in enumerate(arguments) if not isinstance(each, str)]
        texts = [k for k, each in enumerate(arguments) if isinstance(each, str)]
        n, count = len(arguments), len(reals)
        places = [reals.index(k) if k in reals else ~texts.index(k) for k in range(n)]
        call = _Arguments(
            n=n,
            nr=count,
            at=(c_int * n)(*places),
            ra=(c_double * count)(*(arguments[k] for k in reals)),
            sa=(c_char_p * len(texts))(*(arguments[k].encode("latin-1") for k in texts)),
            derivs=(c_double * count)(),
            hes=(c_double * (count * (count + 1) // 2))(),
            dig=bytes(fixed[k] for k in reals),
            funcinfo=info,
            AE=ctypes.addressof(library.exports),
        )
        value = function(ctypes.byref(call))
        # A message that opens with a double quote concerns the second derivatives alone.
        if call.Errmsg is not None and not call.Errmsg.startswith(b'"'):
            value = math.nan
        pairs = [(i, j) for k, i in enumerate(places) for j in places[: k + 1]]
        hessian = [call.hes[j + i * (i + 1) // 2] if min(i, j) >= 0 else 0.0 for i, j in pairs]
        return value, [call.derivs[i] if i >= 0 else 0.0 for i in places], hessian
