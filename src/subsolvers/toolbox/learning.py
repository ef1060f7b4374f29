"""Two models of statistical learning, solved by RIPADM (Alvarez et al., section 4)."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from subsolvers.linalg.matrices import Array, Csr
from subsolvers.splitting.stacked import row_squares
from subsolvers.toolbox import inputs
from subsolvers.toolbox.functions import Function
from subsolvers.toolbox.result import Result
from subsolvers.toolbox.ripadm import ripadm

# The other class is at least 1 from a plane. With its own this far away, it separates nothing.
_AS_FAR = 0.99
_OVERLAP = (
    "A plane is no nearer to its own class than to the other, so w is about 0 and does not "
    "classify. The classes overlap, which this model does not allow, or the regularization is too "
    "strong. Use a model with soft margins."
)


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
    (m, n), beta = design.shape, inputs.nonnegative("slack_cost", slack_cost)
    rows, weight = (
        inputs.with_transpose("B", inputs.matrix("B", B, None, n)),
        inputs.nonnegative("weight", weight),
    )
    adapts = options.get("penalty") is None  # A fixed one belongs to the units of the problem.
    units = _balancing(row_squares(_transposed(design)) * adapts)
    rows = _scaled(rows, np.ones(rows.shape[0]), units)
    scales = _balancing(row_squares(rows) * adapts)
    costs, slack_costs = weight * units, beta / scales**2
    for name, factors in ("x0", scales), ("z0", 1 / units), ("multipliers0", 1 / scales):
        if name in options:
            options[name] = factors * inputs.vector(name, options[name], len(factors))
    result = ripadm(
        _scaled(rows, scales, np.ones(n)),
        scales * inputs.vector("b", b, len(scales)),
        g=Function(
            lambda z: float(costs @ np.abs(z)), prox=lambda z, t: z - z.clip(-t * costs, t * costs)
        ),
        g_smooth=Function.least_squares(
            _scaled(design, np.ones(m), units), inputs.vector("d", d, m)
        ),
        f=Function(lambda x: float(slack_costs @ x**2) / 2, lambda x: slack_costs * x)
        if beta
        else None,
        **options,
    )
    assert result.z is not None and result.multipliers is not None
    return replace(
        result, x=units * result.z, z=result.x / scales, multipliers=scales * result.multipliers
    )


def _transposed(matrix: Any) -> Any:
    return Csr.of(matrix.to_scipy().T) if isinstance(matrix, Csr) else matrix.T


def _balancing(squares: Array) -> Array:
    return np.asarray(np.where(squares > 0.0, squares, 1.0) ** -0.5)


def _scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    if isinstance(matrix, Csr):
        factors = rows.repeat(np.diff(matrix.indptr)) * columns[matrix.indices]
        return matrix.with_data(factors * matrix.data)
    return LinearOperator(
        matrix.shape,
        lambda v: rows * matrix.matvec(columns * v.ravel()),
        lambda v: columns * matrix.rmatvec(rows * v.ravel()),
        dtype=float,
    )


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
    planes = _plane(first, second, weight, options), _plane(second, -first, weight, options)
    if any(plane._caution for plane in planes):
        warnings.warn(f"twin_svm: {_OVERLAP}", RuntimeWarning, stacklevel=2)
    return planes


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
    v = plane @ result.z
    useless = result.success and np.abs(near @ v).max() >= _AS_FAR
    return replace(result, x=v, z=result.x, _caution=_OVERLAP * bool(useless))
