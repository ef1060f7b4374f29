"""The user's functions, each with its derivative and the names that errors give them."""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from psqp.evaluation import arguments
from psqp.evaluation.differences import SCHEMES, NotComplex
from psqp.evaluation.lengths import Lengths
from subsolvers.linalg.matrices import Array, Mask

_DOUBLE = float(np.finfo(np.float64).eps)


class Names(NamedTuple):
    """What the user called the parts of a function."""

    function: str
    derivative: str
    lower: str = "cl"
    upper: str = "cu"
    sparsity: str = "jacobian_sparsity"

    @property
    def whole(self) -> str:
        """The constraint of which these are parts."""
        return self.function.partition(".")[0].partition("['")[0]


@dataclass(eq=False)
class Function:
    """The objective, or a block of constraint rows lower ≤ function(x) ≤ upper.

    `derivative` is a function or a difference scheme, or True for an objective that returns its
    gradient with its value. The first call finds `size`, and `precision`, the values' rounding.
    `last` is the point of the latest call.
    """

    names: Names
    function: Callable[..., Any]
    derivative: Any
    lower: Any = None
    upper: Any = None
    sparsity: Any = None
    linear: bool = False
    step: Any = None
    size: int | None = None
    precision: float = 0.0
    last: Any = None

    def __post_init__(self) -> None:
        arguments.function(self.names.function, self.function)
        if callable(self.derivative):
            return
        if isinstance(self.derivative, bool | np.bool_ | None):
            self.derivative = bool(self.derivative) or "2-point"
        known = isinstance(self.derivative, str) and self.derivative in SCHEMES
        joint = self.derivative is True and isinstance(self, Objective)
        if not (known or joint):
            raise ValueError(
                f"{self.names.derivative}: expected a function or one of {SCHEMES}, "
                f"got {reprlib.repr(self.derivative)}"
            )

    @property
    def differenced(self) -> bool:
        return isinstance(self.derivative, str)

    def was_last_at(self, x: Array) -> bool:
        return self.last is x or self.last.tobytes() == x.tobytes()

    def values(self, x: Array) -> Array:
        """Call the function on a copy of x, and return a fresh vector."""
        returned, self.last = self.function(x.copy()), x
        values = arguments.vector(self.names.function, returned, self.size)
        if not self.precision:
            if _has_bools(returned):
                raise TypeError(
                    f"{self.names.function}: expected numbers, got True or False. Return a "
                    "difference, such as x[0] - 1, and not a comparison"
                )
            self.size, self.precision = len(values), _precision(returned)
        return values

    def sample(self, x: NDArray[Any], stand_in: Callable[..., Any] | None = None) -> NDArray[Any]:
        """Like `values`, but x may be complex. A `stand_in` gives what a worker has computed."""
        if stand_in is not None:
            self.last = x
            return replace(self, function=stand_in).sample(x)
        if x.dtype.kind != "c":
            return self.values(x)
        values, self.last = np.array(self.function(x.copy())).ravel(), x
        if values.size and values.dtype.kind != "c":
            raise NotComplex(f"{self.names.function} is real for complex x")
        return values


class Objective(Function):
    """A function with one value. If its `derivative` rests on differences, `scheme` is theirs."""

    scheme: Any = None

    def value(self, x: Array) -> tuple[float, Array | None]:
        """Return f(x), and ∇f(x) if it comes with it."""
        returned, gradient, self.last = self.function(x.copy()), None, x
        if self.derivative is True:
            if not isinstance(returned, tuple | list) or len(returned) != 2:
                raise TypeError(
                    f"{self.names.function}: expected a pair (value, gradient) because "
                    f"{self.names.derivative} is True, got {reprlib.repr(returned)}"
                )
            returned, gradient = returned
            gradient = arguments.vector(
                f"the gradient from {self.names.function}", gradient, len(x)
            )
        if not self.precision:
            self.size, self.precision = 1, _precision(returned)
        return float(returned) if isinstance(returned, float) else self._number(returned), gradient

    def values(self, x: Array) -> Array:
        return np.array([self.value(x)[0]])

    def __call__(self, x: Array) -> float:
        return self.value(x)[0]

    def _number(self, returned: Any) -> float:
        if isinstance(returned, tuple) and len(returned) == 2:
            raise ValueError(
                f"{self.names.function}: expected one number, got a pair. "
                f"If that is (value, gradient), pass {self.names.derivative}=True"
            )
        value = arguments.real_array(self.names.function, returned)
        if value.size != 1:
            raise ValueError(f"{self.names.function}: expected one number, got shape {value.shape}")
        return float(value.item())


class Fit(Objective, ABC):
    """A sum of squares, whose Hessian is Gauss and Newton's model."""

    lengths: Lengths  # which the differences of the residuals measure

    @abstractmethod
    def second_order(self, x: Array, trial: Array) -> Array:
        """Return Jᵀ times what the residuals at `trial` have beyond their linear model at x."""

    @abstractmethod
    def product(self, x: Array, direction: Array) -> Array:
        """Return Jᵀ(J·direction), which is accurate where JᵀJ is not."""

    @abstractmethod
    def newton_step(self, x: Array, free: Mask, rows: Any) -> tuple[Array, float]:
        """Return Gauss and Newton's step in the free variables and along the sparse rows.

        Also returns J's least singular value. If J is too large for that, the step is zero.
        """


class Blocks(tuple[Function, ...]):
    """Constraints in blocks, each with its own derivative and limits, as `minimize` gets them."""

    def __call__(self, x: Array) -> Array:
        return arguments.joined([block.values(x) for block in self])


def _has_bools(returned: Any) -> bool:
    if isinstance(returned, list | tuple):
        return any(map(_has_bools, returned))
    return isinstance(returned, bool) or getattr(getattr(returned, "dtype", 0), "kind", "") == "b"


def _precision(returned: Any) -> float:
    """Values in single precision need a longer difference step."""
    if isinstance(returned, list | tuple) and returned:
        returned = returned[0]
    dtype = getattr(returned, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8:
        return float(np.finfo(dtype).eps)
    return _DOUBLE
