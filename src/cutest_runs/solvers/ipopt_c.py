"""The Ipopt library inside CasADi's wheel, called through Ipopt's C interface.

`Problem` is the part of cyipopt's class that the lab uses, so one adapter serves both builds.
CasADi's own `nlpsol` is not used, because it would wrap the callbacks in matrices of its own.
"""

import ctypes
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_bool, c_char_p, c_double, c_int, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cutest_runs.errors import UsageError, require
from cutest_runs.problem import Pattern, Vector

FILE_NAMES = ("libipopt.so.3", "libipopt.3.dylib", "libipopt-3.dll", "ipopt-3.dll")
# Ipopt's names for its return codes.
MESSAGES = {
    0: "Solve succeeded",
    1: "Solved to acceptable level",
    2: "Infeasible problem detected",
    3: "Search direction becomes too small",
    4: "Diverging iterates",
    5: "User requested stop",
    6: "Feasible point found",
    -1: "Maximum iterations exceeded",
    -2: "Restoration failed",
    -3: "Error in step computation",
    -4: "Maximum CPU time exceeded",
    -5: "Maximum wall time exceeded",
    -10: "Not enough degrees of freedom",
    -11: "Invalid problem definition",
    -12: "Invalid option",
    -13: "Invalid number detected",
    -102: "Insufficient memory",
}

# The callbacks of IpStdCInterface.h. Each begins with (n, x, new_x) and ends with the user's data.
_AT_X = c_int, c_void_p, c_bool
_SPARSE = c_int, c_void_p, c_void_p, c_void_p
VALUES = CFUNCTYPE(c_bool, *_AT_X, c_void_p, c_void_p)
CONSTRAINTS = CFUNCTYPE(c_bool, *_AT_X, c_int, c_void_p, c_void_p)
JACOBIAN = CFUNCTYPE(c_bool, *_AT_X, c_int, *_SPARSE, c_void_p)
HESSIAN = CFUNCTYPE(c_bool, *_AT_X, c_double, c_int, c_void_p, c_bool, *_SPARSE, c_void_p)
INTERMEDIATE = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)

_BOUNDED = c_int, c_void_p, c_void_p
_CALLBACKS = VALUES, CONSTRAINTS, VALUES, JACOBIAN, HESSIAN
SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "CreateIpoptProblem": (c_void_p, [*_BOUNDED, *_BOUNDED, c_int, c_int, c_int, *_CALLBACKS]),
    "FreeIpoptProblem": (None, [c_void_p]),
    "AddIpoptStrOption": (c_bool, [c_void_p, c_char_p, c_char_p]),
    "AddIpoptNumOption": (c_bool, [c_void_p, c_char_p, c_double]),
    "AddIpoptIntOption": (c_bool, [c_void_p, c_char_p, c_int]),
    "SetIntermediateCallback": (c_bool, [c_void_p, INTERMEDIATE]),
    "IpoptSolve": (c_int, [c_void_p] * 8),
    "GetIpoptVersion": (None, [c_void_p] * 3),
}
NO_ENTRIES: Pattern = np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)


@cache
def _library() -> ctypes.CDLL:
    folder = Path(require("casadi", "peers").__path__[0])
    file = next((folder / name for name in FILE_NAMES if (folder / name).is_file()), None)
    if file is None:
        raise UsageError(f"casadi-ipopt needs CasADi's wheel from pip; {folder} holds no Ipopt")
    try:
        library = ctypes.CDLL(str(file))
        for name, (result, arguments) in SIGNATURES.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
    except (OSError, AttributeError) as error:
        raise UsageError(f"casadi-ipopt cannot use {file}: {error}; upgrade casadi") from None
    return library


def version() -> str:
    """Ipopt's version. Raises UsageError if the library cannot be used."""
    parts = [c_int() for _ in range(3)]
    _library().GetIpoptVersion(*map(ctypes.byref, parts))
    return ".".join(str(part.value) for part in parts)


def _view(address: int | None, size: int, kind: Any = c_double) -> Vector:
    """Ipopt's array at `address`, without a copy."""
    return np.frombuffer((kind * size).from_address(address), kind) if size else np.empty(0)


class Problem:
    """A problem of n variables and m rows, whose `functions` are named as for cyipopt."""

    def __init__(
        self, n: int, m: int, functions: Any, lb: Vector, ub: Vector, cl: Vector, cu: Vector
    ) -> None:
        self._n, self._m, self._functions = n, m, functions
        self._limits = [np.ascontiguousarray(limit, dtype=float) for limit in (lb, ub, cl, cu)]
        self._jacobian_pattern = functions.jacobianstructure()
        self._hessian_pattern = getattr(functions, "hessianstructure", lambda: NO_ENTRIES)()
        # Ipopt refuses constraints whose Jacobian has no entry, so it is then given one zero.
        self._padded = m > 0 and not self._jacobian_pattern[0].size
        if self._padded:
            self._jacobian_pattern = np.zeros(1, dtype=np.intp), np.zeros(1, dtype=np.intp)
        self._options: dict[str, Any] = {}
        self._error: BaseException | None = None

    def add_option(self, name: str, value: str | int | float) -> None:
        self._options[name] = value

    def solve(self, x0: Vector) -> tuple[Vector, dict[str, Any]]:
        """The last point, and `status`, `status_msg` and `mult_g` as cyipopt gives them."""
        library = _library()
        methods: list[Any] = [self._objective, self._constraints, self._gradient]
        methods += [self._jacobian, self._hessian]
        callbacks = [kind(self._guarded(f)) for kind, f in zip(_CALLBACKS, methods, strict=True)]
        intermediate = INTERMEDIATE(self._guarded(self._functions.intermediate))
        xl, xu, cl, cu = (limit.ctypes.data if limit.size else None for limit in self._limits)
        entries = self._jacobian_pattern[0].size, self._hessian_pattern[0].size
        handle = library.CreateIpoptProblem(
            self._n, xl, xu, self._m, cl, cu, *entries, 0, *callbacks
        )
        if not handle:
            raise ValueError("Ipopt refused the sizes of the problem")
        x, y = np.array(x0, dtype=float), np.zeros(self._m)
        try:
            for name, value in self._options.items():
                _set_option(handle, name, value)
            library.SetIntermediateCallback(handle, intermediate)
            code = library.IpoptSolve(
                handle, x.ctypes.data, None, None, y.ctypes.data, None, None, None
            )
        finally:
            library.FreeIpoptProblem(handle)
        if self._error is not None:
            raise self._error
        message = MESSAGES.get(code, f"Return code {code}")
        return x, {"status": code, "status_msg": message, "mult_g": y}

    def _guarded(self, callback: Callable[..., bool | None]) -> Callable[..., bool]:
        """ctypes would print an exception and go on, so it is kept and Ipopt is made to stop."""

        def guarded(*arguments: Any) -> bool:
            if self._error is not None:
                return False
            try:
                return callback(*arguments) is not False
            except BaseException as error:
                self._error = error
                return False

        return guarded

    def _objective(self, n: int, x: int, new_x: bool, out: int, data: None) -> None:
        c_double.from_address(out).value = self._functions.objective(_view(x, n).copy())

    def _gradient(self, n: int, x: int, new_x: bool, out: int, data: None) -> None:
        _view(out, n)[:] = self._functions.gradient(_view(x, n).copy())

    def _constraints(self, n: int, x: int, new_x: bool, m: int, out: int, data: None) -> None:
        _view(out, m)[:] = self._functions.constraints(_view(x, n).copy())

    def _jacobian(self, n: int, x: int, new_x: bool, m: int, *matrix: Any) -> None:
        size, rows, columns, out, _ = matrix
        if out is None:
            _view(rows, size, c_int)[:], _view(columns, size, c_int)[:] = self._jacobian_pattern
        else:
            values = 0.0 if self._padded else self._functions.jacobian(_view(x, n).copy())
            _view(out, size)[:] = values

    def _hessian(
        self, n: int, x: int, new_x: bool, weight: float, m: int, y: int, *matrix: Any
    ) -> None:
        _, size, rows, columns, out, _ = matrix
        if out is None:
            _view(rows, size, c_int)[:], _view(columns, size, c_int)[:] = self._hessian_pattern
        else:
            point, multipliers = _view(x, n).copy(), _view(y, m).copy()
            _view(out, size)[:] = self._functions.hessian(point, multipliers, weight)


def _set_option(handle: int, name: str, value: str | int | float) -> None:
    library, key = _library(), name.encode()
    if isinstance(value, str):
        accepted = library.AddIpoptStrOption(handle, key, value.encode())
    elif isinstance(value, int):
        accepted = library.AddIpoptIntOption(handle, key, value)
    else:
        accepted = library.AddIpoptNumOption(handle, key, value)
    if not accepted:
        raise ValueError(f"Ipopt refused the option {name} = {value!r}")
