import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from psqp import Options, Problem
from psqp.evaluation.evaluator import BudgetExhausted, Evaluator
from psqp.evaluation.hessian import MAX_OPERATOR_SIZE
from psqp.evaluation.patterns import Pattern

FORMATS = ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]
MATRIX = np.array([[1.0, 0, 2], [0, 3, 4]])


def square(x):
    return x @ x


def evaluator(objective=square, x0=(1.0, 2.0, 3.0), options=None, **parts):
    return Evaluator(Problem(objective, x0, **parts), Options.of(options))


def derivatives(functions, x=None):
    x = functions.x0 if x is None else np.array(x, float)
    return functions.derivatives(x, *functions.values(x))


def counted(function, calls):
    def call(x, *rest):
        calls.append(tuple(x))
        return function(x, *rest)

    return call


def test_limits_are_broadcast_and_the_start_is_clipped():
    functions = evaluator(
        x0=[5, -5, 0],
        xl=[None, -1, -1e20],
        xu=np.array([2, None, 1e19], dtype=object),
        constraints=MATRIX.dot,
        cl=np.zeros((2, 1)),
        cu=7,
    )
    assert_array_equal(functions.x0, [2, -1, 0])
    assert_array_equal(functions.xl, [-np.inf, -1, -1e20])
    assert_array_equal(functions.xu, [2, np.inf, 1e19])
    assert_array_equal([functions.cl, functions.cu], [[0, 0], [7, 7]])


def test_without_objective_or_constraints_the_parts_are_empty():
    functions = evaluator(None)
    gradient, jacobian = derivatives(functions)
    assert (functions.has_objective, functions.m, jacobian.shape) == (False, 0, (0, 3))
    assert_array_equal(gradient, 0)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"x0": [1, np.nan]}, "x0: expected finite numbers, got nan at index 1"),
        ({"x0": []}, "x0: expected at least one"),
        ({"x0": np.ones((2, 2))}, r"x0: expected a vector, got shape \(2, 2\)"),
        ({"x0": ["1"]}, "x0: expected real numbers"),
        ({"x0": [1j]}, "x0: expected real numbers"),
        ({"xl": [0, 0]}, r"xl: expected shape \(3,\), got shape \(2,\)"),
        ({"xl": [0, 2, 0], "xu": 1}, "xl: expected at most xu, got 2.0 > 1.0 at index 1"),
        ({"xu": np.nan}, "xu: expected a number, None or inf, got nan"),
        ({"xl": np.inf}, "xl: expected a number, None or -inf, got inf"),
        ({"objective": 3}, "objective: expected a function"),
        ({"objective": lambda x: x}, r"objective: expected one number, got shape \(3,\)"),
        ({"objective": lambda x: None}, "objective: expected real numbers, got None"),
        ({"objective": lambda x: (1.0, x)}, "pass gradient=True"),
        ({"gradient": True}, "objective: expected a pair"),
        ({"gradient": "4-point"}, "gradient: expected a function or one of"),
        ({"gradient": lambda x: x[:2]}, r"gradient: expected shape \(3,\)"),
        ({"cl": 0}, "cl: expected None, because there are no constraints"),
        ({"constraints": MATRIX.dot}, "constraints: expected limits"),
        ({"constraints": MATRIX.dot, "cl": [0, 0, 0]}, r"cl: expected shape \(2,\)"),
        (
            {"constraints": MATRIX.dot, "cl": 0, "jacobian": lambda x: MATRIX.T},
            r"jacobian: expected shape \(2, 3\), got shape \(3, 2\)",
        ),
        (
            {"constraints": MATRIX.dot, "cl": 0, "jacobian": lambda x: aslinearoperator(MATRIX.T)},
            r"jacobian: expected shape \(2, 3\)",
        ),
        (
            {"constraints": MATRIX.dot, "cl": 0, "jacobian_sparsity": np.eye(3)},
            r"jacobian_sparsity: expected shape \(2, 3\)",
        ),
        ({"options": {"hessian": "exact"}}, "needs Problem.hessian"),
        ({"options": {"difference_step": [1e-6, 1e-6]}}, r"step: expected shape \(3,\)"),
    ],
)
def test_bad_input_is_refused_by_name(parts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        derivatives(evaluator(**parts))


def test_constraints_may_not_change_their_number():
    functions = evaluator(constraints=lambda x: x[x > 0], cl=0)
    with pytest.raises(ValueError, match=r"constraints: expected shape \(3,\), got shape \(2,\)"):
        functions.values(np.array([-1.0, 1, 1]))


@pytest.mark.parametrize(
    "convert",
    [getattr(scipy.sparse, f"{name}_{kind}") for name in FORMATS for kind in ("array", "matrix")]
    + [np.ndarray.tolist, np.asfortranarray, np.float32, np.int64],
)
def test_every_matrix_format_gives_the_same_jacobian_on_one_pattern(convert):
    functions = evaluator(constraints=MATRIX.dot, jacobian=lambda x: convert(x[0] * MATRIX), cl=0)
    first, second = derivatives(functions)[1], derivatives(functions, [2, 0, 0])[1]
    assert_array_equal(second.to_scipy().toarray(), 2 * MATRIX)
    assert first.indices is second.indices and first.indptr is second.indptr
    assert second.data.dtype == np.float64 and second.data.flags.c_contiguous


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.lists(st.sampled_from([*FORMATS, "dense"]), max_size=6))
def test_a_changing_pattern_grows_to_the_union(seed, formats):
    random = np.random.default_rng(seed)
    pattern, seen, last = Pattern("J", (4, 5), full=False), np.zeros((4, 5), bool), None
    for name in formats:
        count = random.integers(0, 9)
        places = random.integers(0, 4, count), random.integers(0, 5, count)  # with repeats
        entries = scipy.sparse.coo_array((random.uniform(1, 2, count), places), shape=(4, 5))
        dense = entries.toarray()
        for _ in range(2):  # the second time takes the stored scatter map
            matrix = pattern.conform(dense if name == "dense" else entries.asformat(name, True))
            assert_allclose(matrix.to_scipy().toarray(), dense)
        seen |= dense != 0
        assert matrix.to_scipy().has_canonical_format
        assert matrix.with_data(np.ones(len(matrix.data))).to_scipy().toarray()[seen].all()
        if last is not None:
            assert (matrix.indices is last.indices) == (len(matrix.data) == len(last.data))
        last = matrix


@pytest.mark.parametrize("symmetric", [False, True])
def test_first_compressed_rows_give_the_pattern_of_their_triplets(symmetric):
    random = np.random.default_rng(0)
    for k in range(40):
        dense = random.uniform(1, 2, (4, 4)) * (random.random((4, 4)) < 0.3)
        dense += dense.T * (k % 2)
        ours, theirs = (
            Pattern("H", (4, 4), full=False, symmetric=symmetric).conform(form(dense))
            for form in (scipy.sparse.csr_array, scipy.sparse.coo_array)
        )
        assert all(map(np.array_equal, ours, theirs))


def test_unsorted_rows_and_structure_changed_in_place_are_followed():
    matrix = scipy.sparse.csr_array(([1.0, 2.0], [2, 0], [0, 2]), shape=(1, 3))
    pattern = Pattern("J", (1, 3), full=False)
    assert_array_equal(pattern.conform(matrix).to_scipy().toarray(), [[2, 0, 1]])
    matrix.indices[0] = 1
    assert_array_equal(pattern.conform(matrix).to_scipy().toarray(), [[2, 1, 0]])


@pytest.mark.parametrize(("n", "stored"), [(20, 400), (21, 21)])
def test_only_a_small_dense_jacobian_keeps_its_zeros(n, stored):
    functions = evaluator(x0=np.ones(n), constraints=np.sin, jacobian=np.diag, cl=0)
    assert len(derivatives(functions)[1].data) == stored


def test_no_array_is_shared_with_the_user():
    buffer, rows = np.zeros(3), scipy.sparse.csr_array(MATRIX)

    def reusing(x):
        buffer[:] = 2 * x
        x[:] = 0
        return buffer

    functions = evaluator(gradient=reusing, constraints=reusing, cl=0, jacobian=np.diag)
    c = functions.values(functions.x0)[1]
    gradient, jacobian = derivatives(functions)
    derivatives(functions, [7, 7, 7])
    assert_array_equal([functions.x0 * 2, c, gradient], [[2, 4, 6]] * 3)
    assert jacobian.data.sum() == 6
    assert_array_equal(functions.values(functions.x0)[1], [2, 4, 6])
    assert_array_equal(derivatives(functions)[0], [2, 4, 6])
    assert derivatives(functions)[1].data.sum() == 6
    sparse = derivatives(evaluator(constraints=rows.dot, jacobian=lambda x: rows, cl=0))[1]
    assert not np.shares_memory(sparse.data, rows.data)
    assert not np.shares_memory(sparse.indices, rows.indices)


def test_an_operator_stays_an_operator_and_cannot_touch_its_argument():
    def spoiling(vector):
        product = MATRIX @ vector
        vector[:] = 0
        return product

    operator = LinearOperator((2, 3), matvec=spoiling, dtype=float)
    functions = evaluator(constraints=MATRIX.dot, jacobian=lambda x: operator, cl=0)
    jacobian, vector = derivatives(functions)[1], np.ones(3)
    assert_array_equal(jacobian.matvec(vector), [3, 7])
    assert_array_equal(vector, 1)
    with pytest.raises(TypeError, match="jacobian: expected an operator with rmatvec"):
        jacobian.rmatvec(np.ones(2))


def test_a_point_is_evaluated_once_even_with_a_joint_gradient():
    calls = []
    functions = evaluator(counted(lambda x: (x @ x, 2 * x), calls), gradient=True)
    for x in ([0.0, 1, 1], [2, 2, 2], [0.0, 1, 1]):
        functions.values(np.array(x, float))
    assert_array_equal(derivatives(functions)[0], [2, 4, 6])
    assert len(calls) == functions.nfev == 3


def test_refining_differences_does_not_repeat_the_exact_gradient():
    calls = []
    functions = evaluator(gradient=counted(lambda x: 2 * x, calls), constraints=np.exp, cl=0)
    coarse = derivatives(functions)[1].to_scipy().diagonal()
    functions.refine_differences()
    fine = derivatives(functions)[1].to_scipy().diagonal()
    assert np.abs(fine - np.exp([1, 2, 3])).max() < np.abs(coarse - np.exp([1, 2, 3])).max() / 10
    assert len(calls) == 1


@pytest.mark.parametrize("differenced", [False, True])
def test_a_linear_jacobian_is_evaluated_once(differenced):
    calls = []
    jacobian = None if differenced else counted(lambda x: MATRIX, calls)
    functions = evaluator(None, constraints=MATRIX.dot, jacobian=jacobian, cl=0, linear=True)
    first, second = derivatives(functions)[1], derivatives(functions, [0, 0, 1])[1]
    assert first is second and functions.linear and not functions.uses_differences
    assert_allclose(first.to_scipy().toarray(), MATRIX, atol=1e-14)
    assert (len(calls), functions.nfev) == ((0, 5) if differenced else (1, 2))


def test_the_budget_holds_inside_differences():
    calls = []
    functions = evaluator(counted(square, calls), options={"maxfev": 3})
    with pytest.raises(BudgetExhausted):
        derivatives(functions)
    assert len(calls) == functions.nfev == 3


@pytest.mark.parametrize("convert", [np.array, scipy.sparse.coo_array, aslinearoperator])
def test_a_hessian_of_any_kind_becomes_a_matrix(convert):
    full = MATRIX.T @ MATRIX
    functions = evaluator(hessian=lambda x, y, weight: convert(weight * full))
    assert_array_equal(
        functions.user_hessian(functions.x0, np.empty(0), 2.0).to_scipy().toarray(), 2 * full
    )
    assert functions.has_hessian and functions.nhev == 1


def test_a_lone_triangle_is_refused():
    functions = evaluator(hessian=lambda x, y, weight: np.tril(np.ones((3, 3))))
    with pytest.raises(ValueError, match="hessian: expected the whole symmetric matrix"):
        functions.user_hessian(functions.x0, np.empty(0), 1.0)


@pytest.mark.parametrize(
    ("convert", "choice", "used"),
    [
        (aslinearoperator, "auto", False),
        (aslinearoperator, "exact", True),
        (scipy.sparse.csr_array, "auto", True),
        (scipy.sparse.csr_array, "lbfgs", False),
    ],
)
def test_a_large_operator_hessian_is_formed_only_on_request(convert, choice, used):
    n = MAX_OPERATOR_SIZE + 1
    functions = evaluator(
        x0=np.ones(n), hessian=lambda x, y, w: convert(np.eye(n)), options={"hessian": choice}
    )
    assert functions.has_hessian == used
