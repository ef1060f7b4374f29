"""Expressions that only seem affine.

CasADi calls an expression linear if its derivative is constant. That of t + if_else(t > 1, 5, 0) or
of fmod(t, 2) is, so the operations themselves must be looked at.
"""

from typing import Any

import numpy as np

from psqp.extras import require
from subsolvers.linalg.matrices import Mask

_JUMPING = "LT LE EQ NE NOT AND OR IF_ELSE_ZERO FLOOR CEIL FMOD REMAINDER SIGN COPYSIGN FIND LOW"
_INDEXING = "GETNONZEROS_PARAM SETNONZEROS_PARAM ADDNONZEROS_PARAM"
_ARITHMETIC = "ASSIGN ADD SUB NEG TWICE MUL DIV"
_CONSTANT, _ARITHMETIC_IN_X, _OTHER = range(3)  # how a value depends on x


def truly_affine(x: Any, p: Any, rows: Any) -> Mask:
    """Tell which of these rows, whose derivatives by x are constant, have no jumps in x."""
    casadi = require("casadi", "casadi")
    function = casadi.Function("rows", [x, p], [rows])
    if not any(map(_may_jump, [function, *function.find_functions()])):
        return np.ones(rows.numel(), np.bool_)
    try:
        function = function.expand()
    except RuntimeError:  # Some operations on matrices have no scalar form.
        return np.zeros(rows.numel(), np.bool_)
    arithmetic, kinds = _codes(_ARITHMETIC), dict[int, int]()
    affine = np.ones(rows.numel(), np.bool_)
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        inputs, outputs = function.instruction_input(k), function.instruction_output(k)
        if code == casadi.OP_OUTPUT:
            affine[outputs[1]] = kinds[inputs[0]] != _OTHER
        elif code == casadi.OP_INPUT:
            kinds[outputs[0]] = _ARITHMETIC_IN_X if inputs[0] == 0 else _CONSTANT
        else:
            kind = max((kinds[each] for each in inputs), default=_CONSTANT)
            plain = kind == _CONSTANT or code in arithmetic
            kinds |= dict.fromkeys(outputs, kind if plain else _OTHER)
    return affine


def _may_jump(function: Any) -> bool:
    if not (function.is_a("SXFunction") or function.is_a("MXFunction")):
        return bool(function.class_name() == "Switch")
    codes = map(function.instruction_id, range(function.n_instructions()))
    return not _codes(f"{_JUMPING} {_INDEXING}").isdisjoint(codes)


def _codes(names: str) -> set[int]:
    casadi = require("casadi", "casadi")
    return {getattr(casadi, f"OP_{name}") for name in names.split()}
