"""A stand-in for a CasADi function with a solver inside. It takes numbers, and no symbols."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from psqp.extras import require

casadi = require("casadi", "casadi")

# The methods that only describe the inputs and the outputs.
_DESCRIBING = re.compile(r"name|(n|name|index|has|size[12]?|numel|nnz|sparsity)_(in|out)")
_REASON = "psqp runs in Python, and cannot be part of a CasADi expression or of generated code."


class NumericFunction(ABC):
    """It is called as CasADi's are: with all inputs in order, or with any of them by name."""

    def __init__(self, signature: Any) -> None:
        """`signature` is a CasADi function with the same name, inputs and outputs."""
        self._signature = signature

    @abstractmethod
    def _evaluate(self, given: dict[str, Any]) -> dict[str, Any]:
        """Return all outputs by name."""

    def __call__(self, *positional: Any, **named: Any) -> Any:
        if not positional:
            return self.call(named)
        if named:
            raise TypeError(f"{self.name()}: expected inputs in order or by name, got both")
        outputs = self.call(positional)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def call(self, inputs: Any) -> Any:
        names = self._signature.name_in()
        if not isinstance(inputs, Mapping):
            if len(inputs) != len(names):
                raise TypeError(f"{self.name()}: expected {len(names)} inputs, got {len(inputs)}")
            outputs = self.call(dict(zip(names, inputs, strict=True)))
            return [outputs[name] for name in self._signature.name_out()]
        for name, value in inputs.items():
            if name not in names:
                raise TypeError(f"{name}: expected one of the inputs {', '.join(names)}")
            if _has_symbols(value):
                raise TypeError(f"{name}: expected numbers, got CasADi's symbols. {_REASON}")
        return dict(sorted(self._evaluate(dict(inputs)).items()))  # in CasADi's order

    def __getattr__(self, name: str) -> Any:
        if _DESCRIBING.fullmatch(name):
            return getattr(self._signature, name)
        reason = f" {_REASON}" if hasattr(casadi.Function, name) else ""
        raise AttributeError(f"psqp's solver has no {name!r}.{reason}")

    def __repr__(self) -> str:
        return str(self._signature).rpartition(" ")[0] + " psqp"


def _has_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_symbols, value))
    return isinstance(getattr(value, "cat", value), casadi.SX | casadi.MX)
