"""Two models of statistical learning, solved by RIPADM (Alvarez et al., section 4)."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from subsolvers.linalg.matrices import Array
from subsolvers.toolbox import inputs
from subsolvers.toolbox.functions import Function
from subsolvers.toolbox.result import Result
from subsolvers.toolbox.ripadm import ripadm


def constrained_lasso(
    D: Any,
    d: ArrayLike,
    B: Any,
    b: ArrayLike,
    weight: float = 1.0,
    slack_cost: float = 0.0,
    **options: Any,
) -> Result:
    """Minimise ½‖Dx − d‖² + weight·‖x‖₁ + slack_cost/2·‖b − Bx‖² subject to Bx ≤ b.

    The `options` are those of `ripadm`. In the result, `x` is the coefficients and `z` the slacks.
    """
    design = inputs.with_transpose("D", D)
    beta = inputs.nonnegative("slack_cost", slack_cost)
    result = ripadm(
        inputs.matrix("B", B, None, design.shape[1]),
        b,
        g=Function.l1_norm(weight),
        g_smooth=Function.least_squares(design, inputs.vector("d", d, design.shape[0])),
        f=Function(lambda x: beta / 2 * float(x @ x), lambda x: beta * x) if beta else None,
        **options,
    )
    assert result.z is not None
    return replace(result, x=result.z, z=result.x)


def twin_svm(
    positive: Any, negative: Any, regularization: float = 1.0, **options: Any
) -> tuple[Result, Result]:
    """Fit the two planes wᵀp + t = 0 of a twin support vector machine, one near each class.

    The first minimises max |wᵀp + t| over the `positive` samples plus regularization/2·‖(w, t)‖²,
    with wᵀp + t ≤ −1 on the `negative` ones. The second swaps the classes, with wᵀp + t ≥ 1.
    Samples are rows, and the `options` are those of `ripadm`. Each result's `x` is (w, t).
    """
    weight = inputs.positive("regularization", regularization)
    first = _samples("positive", positive, None)
    second = _samples("negative", negative, first.shape[1] - 1)
    return _plane(first, second, weight, options), _plane(second, -first, weight, options)


def _samples(name: str, samples: Any, features: int | None) -> Array:
    """Return the samples with a column of ones."""
    rows = inputs.explicit(name, inputs.matrix(name, samples, None, features)).to_scipy().toarray()
    return np.column_stack(
        [rows, np.ones(inputs.count(f"the number of rows of {name}", len(rows)))]
    )


def _plane(near: Array, far: Array, weight: float, options: dict[str, Any]) -> Result:
    """Minimise ‖near·v‖∞ + weight/2·‖v‖² subject to far·v ≤ −1.

    The norm has no cheap prox, so it becomes a variable τ with the rows ±near·v ≤ τ.
    """
    n, ones = near.shape[1], np.ones((len(near), 1))
    rows = np.block([[near, -ones], [-near, -ones], [far, np.zeros((len(far), 1))]])
    limits = np.append(np.zeros(2 * len(near)), -np.ones(len(far)))
    # In the variables R·(v, τ) the inner problems are well conditioned, whatever the units.
    triangle = np.linalg.qr(np.vstack([rows, np.sqrt(weight) * np.eye(n, n + 1)]), mode="r")
    back = scipy.linalg.solve_triangular(triangle, np.eye(n + 1))
    plane, margin = back[:n], back[n]
    cost = Function(
        lambda z: float(margin @ z + weight / 2 * np.square(plane @ z).sum()),
        lambda z: margin + weight * (plane @ z) @ plane,
    )
    result = ripadm(rows @ back, limits, g_smooth=cost, **options)
    assert result.z is not None
    return replace(result, x=plane @ result.z, z=result.x)
