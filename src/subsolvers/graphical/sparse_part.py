"""Steps in the sparse part Y of the latent model, a row and column at a time (Algorithm 7)."""

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.graphical import rank_two
from subsolvers.graphical.rank_two import add_multiple
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import dot

_LARGEST_BATCH = 32  # columns; their corrections then fit the cache, and BLAS is near its peak
_LEAST_BATCHES = 16  # so that the inverse that models the curvature is never far behind
_MAX_PASSES = 10
_SOLVED = 1e-3  # decrease in a pass of coordinate descent, over that in the first


def sweep(Y: Array, inverse: Array, covariances: Array, variances: Array, weight: float) -> float:
    """Step in every column of Y, from its top down to the diagonal. Return a bound on the decrease.

    `inverse` is W = (Y − L)⁻¹. Going from the last column to the first, only a shrinking corner of
    W has to be kept up. The corrections of a batch of columns are added to it in one product, since
    one at a time they would run at the speed of memory.
    """
    decrease, batch = 0.0, min(max(len(Y) // _LEAST_BATCHES, 1), _LARGEST_BATCH)
    while size := len(inverse):
        left = max(size - batch, 0)
        images, partners = np.empty((2, 2 * (size - left), size))
        decrease += _step(Y, inverse, covariances, variances, weight, images, partners)
        corner = images[:, :left].T @ partners[:, :left]
        inverse = np.add(corner, inverse[:left, :left], out=corner)
    return decrease


@kernel
def off_diagonal_error(Y: Array, inverse: Array, covariances: Array, weight: float) -> float:
    """Return the largest distance of (W − S)ᵢⱼ/weight from the subgradients of |Yᵢⱼ|, i ≠ j."""
    error = 0.0
    for i in range(len(Y)):
        for j in range(i):
            force = inverse[i, j] - covariances[i, j]
            if Y[i, j] == 0:
                error = max(error, abs(force) - weight)
            else:
                error = max(error, abs(force - weight if Y[i, j] > 0 else force + weight))
    return error / weight


@kernel
def _step(
    Y: Array,
    inverse: Array,
    covariances: Array,
    variances: Array,
    weight: float,
    images: Array,
    partners: Array,
) -> float:
    """Step in the last few columns that `inverse` covers. W is then inverse + imagesᵀ·partners.

    A column's direction is Newton's, with the curvature of `inverse`, in the entries that are not
    zero or should not stay so. The line search uses the true W.
    """
    size, decrease = len(inverse), 0.0
    free, gradient = np.empty(size, np.intp), np.empty(size)
    values, step = np.empty(size), np.empty(size)
    for done in range(0, len(images), 2):
        i, image, column = size - 1 - done // 2, images[done], images[done + 1]
        for j in range(size):
            image[j], column[j] = 0.0, inverse[i, j]
        for t in range(done):
            add_multiple(column, partners[t, i], images[t])
        pivot, count = column[i], 0
        stretch = variances[i] / pivot
        for j in range(i):
            force = covariances[i, j] - stretch * column[j]
            if Y[i, j] != 0 or abs(force) > weight:
                free[count], gradient[count], values[count] = j, force, Y[i, j]
                count += 1

        hessian = np.empty((count, count))
        for a in range(count):
            row, share = inverse[free[a]], inverse[i, free[a]] / inverse[i, i]
            for b in range(count):
                hessian[a, b] = pivot * (row[free[b]] - share * inverse[i, free[b]])
        slope = 2 * _lasso(hessian, gradient, values, weight, step[:count])

        for a in range(count):
            add_multiple(image, step[a], inverse[free[a]])
        for t in range(done):
            share = 0.0
            for a in range(count):
                share += partners[t, free[a]] * step[a]
            add_multiple(image, share, images[t])
        form = 0.0
        for a in range(count):
            form += step[a] * image[free[a]]
        cross, spread = (1 - stretch) / 2, pivot * form - image[i] ** 2
        length, gain = rank_two.armijo(slope - 4 * cross**2, cross, spread)
        decrease += gain

        corner = (cross - image[i]) / pivot  # half the step in Yᵢᵢ
        Y[i, i] += 2 * length * corner
        for a in range(count):
            Y[i, free[a]] = Y[free[a], i] = values[a] + length * step[a]
        for j in range(size):
            image[j] = length * (image[j] + corner * column[j])
        form = length**2 * (spread + cross**2) / pivot
        pair = slice(done, done + 2)
        rank_two.correction(images[pair], form, length * cross, pivot, partners[pair])
    return decrease


@routine
def _lasso(hessian: Array, gradient: Array, values: Array, weight: float, step: Array) -> float:
    """Lower gᵀd + ½dᵀHd + weight·‖values + d‖₁ by coordinate descent, with d in `step`.

    Return gᵀd plus the change of the last term.
    """
    for a in range(len(step)):
        step[a] = 0.0
    first_gain = 0.0
    for _ in range(_MAX_PASSES):
        gain = 0.0
        for a in range(len(step)):
            curvature = hessian[a, a]
            if curvature > 0:
                force = gradient[a] + dot(hessian[a], step) - curvature * step[a]
                lowest, highest = (-force - weight) / curvature, (-force + weight) / curvature
                best = min(max(-values[a], lowest), highest)
                gain += curvature * (best - step[a]) ** 2
                step[a] = best
        first_gain = max(first_gain, gain)
        if gain <= _SOLVED * first_gain:
            break
    slope = 0.0
    for a in range(len(step)):
        old, new = values[a], values[a] + step[a]
        if old * new > 0:  # Subtracting the two norms would lose a short step in rounding.
            slope += (gradient[a] + (weight if old > 0 else -weight)) * step[a]
        else:
            slope += gradient[a] * step[a] + weight * (abs(new) - abs(old))
    return slope
