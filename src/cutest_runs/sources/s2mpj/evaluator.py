"""Values and derivatives of a group partially separable problem, on fixed patterns.

Group i is gᵢ(tᵢ)/sᵢ with tᵢ = aᵢᵀx + Σₑ wᵢₑ e(x) − bᵢ. Its gradient is gᵢ′∇tᵢ/sᵢ, and its Hessian
(gᵢ″∇tᵢ∇tᵢᵀ + gᵢ′ Σₑ wᵢₑ∇²e)/sᵢ. Every sum over elements is a product with a sparse matrix that is
made once.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, tril

from cutest_runs.problem import CutestProblem, Indices, Pattern, Vector, as_vector, merge_entries
from cutest_runs.sources.s2mpj.batches import Batches, Functions
from cutest_runs.sources.s2mpj.structure import Family, Structure

# Outer products are summed by dense algebra once, listed pair by pair, they would outnumber the
# entries of the dense result by this factor.
DENSE_OVERLAP = 4

# A solver's trial points may leave a function's domain; NaN says so without a warning.
quietly = np.errstate(all="ignore")


class SeparableProblem(CutestProblem):
    def __init__(self, name: str, structure: Structure) -> None:
        super().__init__(name, structure.x0, structure.xl, structure.xu, structure.cl, structure.cu)
        functions = Functions(structure)
        self._objective = _Groups(structure, structure.objective_groups, functions)
        self._constraints = _Groups(structure, structure.constraint_groups, functions)
        self._quadratic = structure.quadratic if structure.quadratic.nnz else None
        self._quadratic_triangle = tril(structure.quadratic, format="coo")

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._constraints.pattern

    @property
    def hessian_pattern(self) -> Pattern:
        return self._hessian_layout[0]

    @quietly
    def objective(self, x: Vector) -> float:
        x = as_vector(x, self.n, "x")
        value = self._objective.values(x).sum()
        if self._quadratic is not None:
            value += 0.5 * (x @ (self._quadratic @ x))
        return float(value)

    @quietly
    def gradient(self, x: Vector) -> Vector:
        x = as_vector(x, self.n, "x")
        gradient = _add_up(self._objective.pattern[1], self._objective.gradients(x), self.n)
        if self._quadratic is not None:
            gradient += self._quadratic @ x
        return gradient

    @quietly
    def constraints(self, x: Vector) -> Vector:
        return self._constraints.values(as_vector(x, self.n, "x"))

    @quietly
    def jacobian(self, x: Vector) -> Vector:
        return self._constraints.gradients(as_vector(x, self.n, "x"))

    @quietly
    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        x, y = as_vector(x, self.n, "x"), as_vector(y, self.m, "y")
        pattern, places = self._hessian_layout
        terms = self._constraints.hessian_terms(x, y)
        if weight:
            terms += self._objective.hessian_terms(x, np.full(self._objective.size, float(weight)))
            terms.append(weight * self._quadratic_triangle.data)
        values = np.concatenate(terms)
        return _add_up(places[: values.size], values, pattern[0].size)

    @cached_property
    def _hessian_layout(self) -> tuple[Pattern, Indices]:
        """The pattern, and the place in it of each term: the constraints' first."""
        pairs = np.hstack(
            [
                *self._constraints.hessian_pairs(),
                *self._objective.hessian_pairs(),
                np.array(self._quadratic_triangle.coords),
            ]
        )
        return merge_entries(pairs.max(axis=0), pairs.min(axis=0), self.n)


class _Groups:
    """Some of a problem's groups, as a vector function of x with its Jacobian on `pattern`."""

    def __init__(self, structure: Structure, groups: Indices, functions: Functions) -> None:
        self.size = groups.size
        families = _renumbered(structure.groups, groups, structure.scales.size)
        self._outer = Batches(families, np.arange(self.size), functions)
        self._nonlinear = self._outer.owners[0]
        scales = structure.scales[groups]
        self._outer_factors = 1 / scales[self._nonlinear]
        # Where g is the identity, the scale goes into t once and for all.
        factors = 1 / scales
        factors[self._nonlinear] = 1.0
        self._linear = diags_array(factors, format="csr") @ structure.linear[groups]
        self._constants = factors * structure.constants[groups]
        self._weights = (diags_array(factors, format="csr") @ structure.weights[groups]).tocsr()
        self._elements = Batches(structure.elements, self._weights.indices, functions)
        self._value_weights = self._weights[:, self._elements.owners[0]]

        linear = self._linear.tocoo()
        uses = self._weights[:, self._elements.owners[1]].tocoo()
        rows = np.concatenate((linear.row, uses.row))
        columns = np.concatenate((linear.col, self._elements.columns[uses.col]))
        self.pattern, places = merge_entries(rows, columns, structure.x0.size)
        entries = self.pattern[0].size
        self._linear_gradients = _add_up(places[: linear.nnz], linear.data, entries)
        self._gradient_weights = csr_array(
            (uses.data, (places[linear.nnz :], uses.col)), shape=(entries, uses.shape[1])
        )

    def values(self, x: Vector) -> Vector:
        values = self._inner(x, *self._elements.evaluate(x, (0,)))
        if self._nonlinear.size:
            values[self._nonlinear] = self._outer_factors * self._outer.evaluate(values, (0,))[0]
        return values

    def gradients(self, x: Vector) -> Vector:
        if not self._nonlinear.size:
            return self._inner_gradients(*self._elements.evaluate(x, (1,)))
        values, first = self._elements.evaluate(x, (0, 1))
        slopes = self._slopes(*self._outer.evaluate(self._inner(x, values), (1,)))
        return slopes[self.pattern[0]] * self._inner_gradients(first)

    def hessian_terms(self, x: Vector, y: Vector) -> list[Vector]:
        """The terms of Σ yᵢ∇²(group i), to be added up at `hessian_pairs`."""
        if not self._nonlinear.size:
            return [(self._hessian_weights @ y) * self._elements.evaluate(x, (2,))[0]]
        values, first, second = self._elements.evaluate(x, (0, 1, 2))
        slopes, curvatures = self._outer.evaluate(self._inner(x, values), (1, 2))
        coefficients = curvatures * (y * self._slopes(1.0))[self._outer.owners[2]]
        return [
            (self._hessian_weights @ (y * self._slopes(slopes))) * second,
            self._outer_products.terms(self._inner_gradients(first), coefficients),
        ]

    def hessian_pairs(self) -> list[Indices]:
        """The two variables of each term, in columns."""
        return [self._elements.pairs, self._outer_products.pairs]

    def _inner(self, x: Vector, element_values: Vector) -> Vector:
        """t, the arguments of the group functions."""
        inner = self._linear @ x - self._constants if self._linear.nnz else -self._constants
        if element_values.size:
            inner += self._value_weights @ element_values
        return inner

    def _inner_gradients(self, element_gradients: Vector) -> Vector:
        """The Jacobian of t on `pattern`."""
        if not element_gradients.size:
            return self._linear_gradients.copy()
        gradients = self._gradient_weights @ element_gradients
        gradients += self._linear_gradients
        return gradients

    def _slopes(self, derivatives: Vector | float) -> Vector:
        """For every group g′/s, given g′ for the nonlinear ones."""
        slopes = np.ones(self.size)
        slopes[self._nonlinear] = self._outer_factors * derivatives
        return slopes

    @cached_property
    def _hessian_weights(self) -> csr_array:
        """From the groups' multipliers to that of each second derivative of an element."""
        weights = self._weights[:, self._elements.owners[2]].T
        return (diags_array(self._elements.repeats.astype(float), format="csr") @ weights).tocsr()

    @cached_property
    def _outer_products(self) -> "_OuterProducts":
        return _OuterProducts(self.pattern, self._outer.owners[2])


class _OuterProducts:
    """One triangle of Σₖ cₖvₖvₖᵀ, where vₖ is row `rows[k]` of a matrix on `pattern`."""

    def __init__(self, pattern: Pattern, rows: Indices) -> None:
        starts = np.searchsorted(pattern[0], rows)
        lengths = np.searchsorted(pattern[0], rows, side="right") - starts
        self._owners, offsets = _ranges(lengths)
        self._entries = starts[self._owners] + offsets
        variables, self._columns = np.unique(pattern[1][self._entries], return_inverse=True)
        self._shape = rows.size, variables.size
        self._dense = (offsets + 1).sum() > DENSE_OVERLAP * variables.size**2
        if self._dense:
            mask = self._spread(1.0)
            self._left, self._right = np.nonzero(np.tril(mask.T @ mask))
            self.pairs = variables[np.array([self._left, self._right])]
        else:
            # Each entry pairs with itself and with those before it in its row.
            self._left, back = _ranges(offsets + 1)
            self._right = self._left - back
            self.pairs = variables[self._columns[np.array([self._left, self._right])]]

    def terms(self, values: Vector, coefficients: Vector) -> Vector:
        """The terms at `pairs`, for the matrix with these values."""
        values = values[self._entries]
        if self._dense:
            vectors = self._spread(values)
            return ((vectors.T * coefficients) @ vectors)[self._left, self._right]
        return (coefficients[self._owners] * values)[self._left] * values[self._right]

    def _spread(self, values: Vector | float) -> Vector:
        matrix = np.zeros(self._shape)
        matrix[self._owners, self._columns] = values
        return matrix


def _ranges(lengths: Indices) -> tuple[Indices, Indices]:
    """All (k, i) with 0 ≤ i < lengths[k], as two arrays."""
    owners = np.repeat(np.arange(lengths.size), lengths)
    return owners, np.arange(owners.size) - (np.cumsum(lengths) - lengths)[owners]


def _renumbered(families: list[Family], groups: Indices, count: int) -> list[Family]:
    """The families with each group numbered by its place in `groups`, or −1 if it has none."""
    places = np.full(count, -1)
    places[groups] = np.arange(groups.size)
    return [Family(f.name, places[f.members], places[f.inputs], f.parameters) for f in families]


def _add_up(places: Indices, terms: Vector, size: int) -> Vector:
    # Without terms, bincount would return integers.
    return np.bincount(places, terms, size).astype(np.float64, copy=False)
