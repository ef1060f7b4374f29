"""The reader, against Pyomo's own evaluation, POUNCE's reader and formulas."""

import ctypes
import math
import pickle
import struct
import subprocess
from dataclasses import replace
from shutil import which

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import psqp
from psqp.adapters.nl import externals
from psqp.problem import as_minimisation

pyo = pytest.importorskip("pyomo.environ")

HEADER = (
    "3 1 1 0\n {} {} 1 0 0\n {} 1\n 0 0\n 0 0 0\n 0 0 {} 1\n 0 0 0 0 0\n {} 0\n 0 0\n {} 0 0 0 0\n"
)

# max x0·v − x1 with v = 2·x0 + sin x1, subject to 1 ≤ v² + 3·x1 ≤ 4 and x0 = 2; x0 ≥ −1, x1 ≤ 5.
# A record is its letter, the binary layout of its fields, and the fields.
RECORDS = [
    *[("S", "iii4s", 4, 1, 4, b"hint"), ("", "id", 0, 0.5)],
    *[("V", "iii", 2, 1, 0), ("", "id", 0, 2.0), ("o", "i", 41), ("v", "i", 1)],
    *[("C", "i", 0), ("o", "i", 5), ("v", "i", 2), ("s", "h", 2), ("C", "i", 1), ("l", "i", 0)],
    *[("O", "ii", 0, 1), ("o", "i", 54), ("", "i", 3), ("o", "i", 2), ("v", "i", 0), ("v", "i", 2)],
    *[("n", "d", 0.0), ("o", "i", 16), ("v", "i", 1)],
    *[("d", "i", 1), ("", "id", 1, 7.0), ("x", "i", 1), ("", "id", 1, 0.25)],
    *[("r", ""), ("0", "dd", 1.0, 4.0), ("4", "d", 2.0), ("b", ""), ("2", "d", -1), ("1", "d", 5)],
    *[("k", "i", 1), ("", "i", 2), ("J", "ii", 0, 2), ("", "id", 0, 0.0), ("", "id", 1, 3.0)],
    *[("J", "ii", 1, 1), ("", "id", 0, 1.0)],
]


def encode(form):
    if form in "<>":
        body = b"".join(r[0].encode() + struct.pack(form + r[1], *r[2:]) for r in RECORDS)
        return b"b" + HEADER.format(2, 2, 1, 1 + (form == ">"), 3, 1).encode() + body
    lines = [r[0] + " " * r[0].isdigit() + " ".join(map(str, r[2:])) for r in RECORDS]
    text = "g" + HEADER.format(2, 2, 1, 0, 3, 1) + "\n".join(["S4 1 hint", *lines[1:], ""])
    if form == "unended":
        return text.rstrip().encode()
    ending = {"commented": "\t# é\r\n", "cr": "\r"}.get(form, "\n")
    return text.replace("\n", ending).encode("utf-16" if form == "utf-16" else "utf-8")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("nl") / "model.nl"


def load(path, data):
    path.write_bytes(data)
    return psqp.from_nl(path)


def objective(path, expression, n=2, defined=()):
    """Load the unconstrained model whose objective has these words as its lines."""
    lines = [f"V{n + k} 0 0\n" + "\n".join(words.split()) for k, words in enumerate(defined)]
    lines += ["O0 0", *expression.split(), "b", *"3" * n, ""]
    return load(
        path, ("g" + HEADER.format(n, 0, 0, 0, 0, len(defined)) + "\n".join(lines)).encode()
    )


def written(model, path, **options):
    model.write(str(path), io_options=options)
    return psqp.from_nl(path)


@pytest.mark.parametrize("form", ["text", "commented", "cr", "unended", "utf-16", "<", ">"])
def test_every_segment_is_read_in_every_form(path, form):
    problem = load(path, encode(form))
    x = a, b = np.array([0.3, 0.8])
    v, dv = 2 * a + np.sin(b), np.array([2, np.cos(b)])
    assert problem.maximize and not problem.linear
    assert_allclose(problem.objective(x), a * v - b)
    assert_allclose(problem.gradient(x), [v, -1] + a * dv)
    assert_allclose(problem.constraints(x), [v**2 + 3 * b, a])
    assert_allclose(problem.jacobian(x).toarray(), [2 * v * dv + [0, 3], [1, 0]])
    of_f = np.array([[4, np.cos(b)], [np.cos(b), -a * np.sin(b)]])
    of_c = 2 * np.outer(dv, dv) - np.diag([0, 2 * v * np.sin(b)])
    assert_allclose(problem.hessian(x, np.array([3.0, 9.0]), 0.5).toarray(), of_f / 2 + 3 * of_c)
    limits = [problem.x0, problem.xl, problem.xu, problem.cl, problem.cu]
    assert_array_equal(limits, [[0, 0.25], [-1, -np.inf], [np.inf, 5], [1, 2], [4, 2]])
    assert_array_equal(problem.warm_start["multipliers"], [0, 7])


@pytest.mark.parametrize("form", ["text", "<"])
def test_a_file_cut_anywhere_is_refused(path, form):
    data = encode(form)
    last_number = len("1.0") * (form == "text")  # A part of it is a number too.
    for length in range(1, len(data) - last_number):
        with pytest.raises(ValueError, match=r"model\.nl: .*truncated"):
            load(path, data[:length])


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.sampled_from(["text", "<"]), st.integers(0, 10**6), st.binary(max_size=3))
def test_a_damaged_file_loads_or_is_refused(path, form, place, damage):
    data = encode(form)
    place %= len(data)
    try:
        problem = load(path, data[:place] + damage + data[place + 1 :])
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")
    else:
        assert problem.gradient(problem.x0).shape == problem.x0.shape


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("g3", "var x;", "expected a .nl file"),
        (" 2 2 1 0 0", " 2000000000000 2 1 0 0", "too short for the sizes"),
        (" 2 2 1 0 0", " 2 -2 1 0 0", "line 2: expected 3 or more counts"),
        (" 2 2 1 0 0", " 2 2 1 0 0 1", "logical constraints"),
        (" 2 2 1 0 0", " 0 2 1 0 0", "no variables"),
        ("o41", "o99", "line 15: .* unknown code 99"),
        ("o41", "o74", "uses alldiff"),
        ("o41\nv1", "o41\nv3", "line 16: expected a variable from 0 to 2, got 3"),
        ("o41\nv1", "o41\nv2", "depends on itself"),
        ("o54\n3", "o54\n3000000000000", "number of operands"),
        ("n0.0", "n0,5", "expected a part of an expression, got 'n0,5'"),
        ("C1", "C0", "C0 comes twice"),
        ("J1 1", "J2 1", "J2 is beyond"),
        ("1 0.25", "1 nan", "finite start for variable 1"),
        ("0 1.0 4.0", "0 4.0 1.0", "no value of constraint 0 lies from 4.0 to 1.0"),
        ("0 1.0 4.0", "5 1 2", "complementarity"),
        ("o41", "f0 1", "expected a call of a declared function"),
        ("n0.0", "h2:no", "expected a number in an expression, got the text 'no'"),
        ("S4 1 hint", "S4 1 sosno", "special ordered sets"),
    ],
)
def test_a_refusal_gives_its_reason(path, old, new, message):
    with pytest.raises(ValueError, match=message):
        load(path, encode("text").replace(old.encode(), new.encode(), 1))


A, B = 0.7, -2.6
UNARY = "tanh tan sqrt sinh sin log10 log exp cosh cos atanh - atan asinh asin - acos"


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        *(
            (f"o{code} v0", getattr(math, name)(A))
            for code, name in enumerate(UNARY.split(), 37)
            if name != "-"
        ),
        ("o48 v0 v1", math.atan2(A, B)),
        ("o52 o16 v1", math.acosh(-B)),
        ("o3 o1 v0 v1 o0 v0 n1", (A - B) / (A + 1)),
        ("o4 v1 v0", math.fmod(B, A)),
        ("o5 o5 v0 v1 n2", A ** (2 * B)),
        ("o5 n2 o5 v1 n-3", 2 ** (B**-3)),
        ("o0 o6 v0 v1 o6 v1 v0", A - B),
        ("o1 o11 3 v0 v1 n0 o12 3 v0 v1 n0", B - A),
        ("o54 3 o13 v1 o14 v0 o15 v1", -3 + 1 - B),
        ("o55 v1 v0", -3),
        ("o79 v1", 1 / (1 + math.exp(-B))),
        ("o80 v1 v0", -((-B) ** A)),
        ("o80 v0 n2", A**2),
        ("o0 o57 v1 n0 o58 o2 v0 v1 n1", -3 - 1.8),
        ("o59 6 o22 v1 v0 o23 v0 v0 o24 v0 v1 o28 v1 v0 o29 v0 v1 o30 v0 v1", 4),
        ("o35 o21 o29 v0 n0 o34 o20 o29 v1 n0 n0 v1 v0", B),
        ("o35 o73 o70 3 n1 n1 n0 o71 3 n0 n0 n0 v0 v1", A),
        ("o64 3 n-1 n-2 n3 n0.5 n5 v0", 3 * 0.5 + 5 * 0.2),
        ("o64 3 n-1 n-2 n3 n0.5 n5 v1", 3 * -2 + -1 * -0.6),
    ],
)
def test_each_operator_and_its_derivatives(path, expression, value):
    problem, x, steps = objective(path, expression), np.array([A, B]), 1e-6 * np.eye(2)
    assert problem.objective(x) == pytest.approx(value)
    hessian = problem.hessian(x, [], 1.0).toarray()
    for function, derivative in (
        (problem.objective, problem.gradient(x)),
        (problem.gradient, hessian),
    ):
        slopes = [(function(x + step) - function(x - step)) / 2e-6 for step in steps]
        assert_allclose(derivative, slopes, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("defined", [[], ["o39 v0"]])
def test_a_branch_that_is_not_taken_may_be_undefined(path, defined):
    root = "v2" if defined else "o39 v0"
    problem = objective(path, f"o35 o29 v0 n0 o5 {root} n3 o2 v0 o2 v0 v1", defined=defined)
    x = np.array([-1.0, 3.0])
    assert problem.objective(x) == 3
    assert_allclose(problem.gradient(x), [-6, 1])
    assert_allclose(problem.hessian(x, [], 1.0).toarray(), [[6, -2], [-2, 0]])


@pytest.mark.parametrize(
    "expression",
    [
        *(f"o{code} 2 {pair}" for code in (11, 12) for pair in ("U n-5", "n-5 U")),
        *(f"o{code} {pair}" for code in (6, 22, 23, 24, 28, 29, 30) for pair in ("U n1", "n1 U")),
        *("o35 o29 U n0 n1 n2", "o35 U n1 n2", "o34 U", "o59 1 U", "o21 n1 U", "o20 n0 U"),
        *("o5 U n0", "o5 n1 U", "o64 2 n1 n0 n2 U"),
    ],
)
def test_what_is_undefined_stays_so_inside_any_operator(path, expression):
    """U stands for a logarithm, a quotient or a power, each undefined at the first point only."""
    for part, bad in ("o43 v0", -1), ("o43 v0", 0), ("o3 n1 v0", 0), ("o5 v0 n-2", 0):
        problem = objective(path, expression.replace("U", part))
        assert np.isnan(problem.objective([bad, 0])) and np.isfinite(problem.objective([2, 0]))


def test_a_decided_condition_ignores_its_second_part(path):
    assert objective(path, "o21 o29 v0 n0 o29 o43 v0 n1").objective([-1, 0]) == 0
    assert objective(path, "o20 o23 v0 n0 o29 o43 v0 n1").objective([-1, 0]) == 1


def test_a_solve_stays_where_a_hidden_logarithm_is_defined(path):
    """max(log x, −5) + (x + 1)² falls towards x = 0, and is undefined from there."""
    problem = objective(path, "o0 o12 2 o43 v0 n-5 o5 o0 v0 n1 n2", n=1)
    result = psqp.solve(replace(problem, x0=[1.0]))
    assert result.x[0] > 0 and result.fun == pytest.approx(-4, abs=1e-2)


def test_round_gives_the_nearest_decimal_as_ampl_and_python_do(path):
    problem = objective(path, "o57 v0 v1")
    for decimals in range(-3, 6):
        for digits in range(-995, 1000, 10):
            x = float(f"{digits}e{-decimals - 1}")
            assert problem.objective([x, decimals]) == round(x, decimals)
    assert problem.objective([1.26, 1.9]) == 1.3 and problem.objective([1.26, 400]) == 1.26


@pytest.mark.parametrize(
    ("x", "decimals", "expected"),
    [(0.29, 2, 0.29), (-1.13, 2, -1.13), (2.679, 2, 2.67), (-2.7, 0, -2), (1299, -2, 1200)],
)
def test_trunc_keeps_the_digits_that_are_written(path, x, decimals, expected):
    assert objective(path, "o58 v0 v1").objective([x, decimals]) == expected


def test_whole_powers_are_smooth_at_zero(path):
    problem, zero = objective(path, "o54 3 o5 v0 n1 o5 v0 n0 o5 v1 n2"), np.zeros(2)
    assert_array_equal(problem.gradient(zero), [1, 0])
    assert_array_equal(problem.hessian(zero, [], 1.0).toarray(), [[0, 0], [0, 2]])


def test_depth_is_no_obstacle(path):
    depth = 1500  # beyond Python's stack
    assert objective(path, "o0 v0 " * depth + "v1").objective([1, 2]) == depth + 2
    assert objective(path, "o41 " + "o16 " * depth + "v1").objective([1, 2]) == math.sin(2)
    chain = "".join(f"o35 o23 v0 n{k} o2 n{k} o5 v1 n2 " for k in range(8000))
    assert_array_equal(objective(path, chain + "v0").gradient([7776.5, 1]), [0, 2 * 7777])
    # Written out, the last of these defined variables would have 2^60 terms.
    halves = [f"o2 o39 v{k} o39 v{k}" for k in range(1, 61)]
    assert_allclose(objective(path, "v61", defined=halves).gradient([1, 2]), [0, 1])


def test_a_huge_dense_hessian_is_left_out(path):
    n = 5000
    total = f"o54 {n} " + " ".join(f"v{j}" for j in range(n))
    problem = objective(path, f"o5 {total} n2", n)
    assert problem.hessian is None
    assert_array_equal(problem.gradient(np.ones(n)), 2 * n)
    assert objective(path, f"o2 v0 {total}", n).hessian(np.ones(n), [], 1.0).nnz == 2 * n - 1


def random_model(seed):
    """Sums short and long, and named expressions that use each other."""
    rng, model = np.random.default_rng(seed), pyo.ConcreteModel()
    model.x = pyo.Var(range(6), initialize=lambda *_: rng.uniform(-1, 1))
    leaves = list(model.x.values())

    def grow(depth):
        if depth == 0:
            return leaves[rng.integers(len(leaves))]
        a, b, k = grow(depth - 1), grow(rng.integers(depth)), rng.uniform(0.5, 2)
        total = sum(rng.normal() * pyo.cos(grow(0)) for _ in range(rng.choice([3, 12])))
        forms = [a + k * b, a * b, pyo.sin(a - b), a / (k + b**2), (k + a**2) ** k, k**a, a * total]
        return [*forms, pyo.Expr_if(a >= b, a**3, -b)][rng.integers(len(forms) + 1)]

    model.e = pyo.Expression(range(4))
    for named in model.e.values():
        named.set_value(pyo.sin(grow(2)) + rng.normal() * grow(0))
        leaves.append(named)
    model.f = pyo.Objective(expr=grow(3) + sum(leaves), sense=rng.choice([1, -1]))
    model.c = pyo.Constraint(range(3), rule=lambda *_: (-1, grow(2) + 2 * grow(0) + 1, 9))
    return model


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_random_models_agree_with_pyomo_and_pounce(tmp_path_factory, seed):
    pounce = pytest.importorskip("pounce")
    model, path = random_model(seed), tmp_path_factory.mktemp("random") / "model.nl"
    problem = written(model, path, symbolic_solver_labels=True)
    theirs, x, y = pounce.read_nl(str(path)), problem.x0, np.array([0.5, -2, 1.5])
    assert_array_equal(x, [model.find_component(name).value for name in problem.variable_names])
    assert_allclose(problem.objective(x), pyo.value(model.f))
    problem = as_minimisation(problem)  # as POUNCE's is
    slacks = [model.find_component(name).uslack() for name in problem.constraint_names]
    assert_allclose(problem.cu - problem.constraints(x), slacks)
    assert_allclose(problem.gradient(x), theirs.gradient(x), atol=1e-10)
    first = scipy.sparse.coo_array((theirs.jacobian(x), theirs.jacobianstructure()), (3, 6))
    assert_allclose(problem.jacobian(x).toarray(), first.toarray(), atol=1e-10)
    second = theirs.hessian_vector_product(x, np.eye(6), y, 0.3)
    assert_allclose(problem.hessian(x, y, 0.3).toarray(), second, atol=1e-10)


def test_one_row_over_a_long_chain_of_defined_variables(path):
    """Forwards, the k-th defined variable would have k derivatives."""
    n = 400
    sums = ["v0", *(f"o0 o2 n0.99 v{n + k - 1} o41 v{k}" for k in range(1, n))]
    problem, x = objective(path, f"v{2 * n - 1}", n, sums), np.linspace(0, 1, n)
    assert_allclose(problem.gradient(x), 0.99 ** np.arange(n)[::-1] * np.cos(x))


def contradiction():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    model.capacity = pyo.Constraint(expr=model.x - model.y <= 5)
    model.demand = pyo.Constraint(["north east"], rule=lambda *_: model.x + model.y >= 3)
    return model


def test_messages_use_the_names_beside_the_file(tmp_path):
    problem = written(contradiction(), tmp_path / "model.nl", symbolic_solver_labels=True)
    assert problem.linear and problem.objective is None and problem.variable_names == ["x", "y"]
    assert "demand[north east] >= 3 by 1" in psqp.solve(problem).message
    (tmp_path / "model.row").write_text("of\nanother\nmodel\n")
    with pytest.warns(UserWarning, match="model.row is ignored: expected 2 names, got 3"):
        assert psqp.from_nl(tmp_path / "model.nl").constraint_names is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ["Größe\r\n€ b\r\n", "\n  Größe \n\n€ b\t\n\n", "Größe\r€ b"])
def test_names_are_read_as_editors_save_them(tmp_path, encoding, text):
    (tmp_path / "model.col").write_bytes(text.encode(encoding))
    assert load(tmp_path / "model.nl", encode("text")).variable_names == ["Größe", "€ b"]


def test_a_maximum_is_reported_as_that_of_any_problem(path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], bounds=(0, None), initialize=1)
    model.area = pyo.Objective(expr=model.x[0] * model.x[1], sense=pyo.maximize)
    model.wire = pyo.Constraint(expr=2 * model.x[0] + model.x[1] <= 40)
    result = psqp.solve(written(model, path))
    assert_allclose([result.fun, result.history[0].fun], [200, 1], rtol=1e-6)
    assert_allclose([*result.jac, *result.multipliers], [20, 10, 10], rtol=1e-5)


def test_a_problem_pickles(path):
    problem = load(path, encode("text"))
    expected = psqp.solve(problem)
    assert_array_equal(psqp.solve(pickle.loads(pickle.dumps(problem))).x, expected.x)


@pytest.mark.parametrize("name", ["both", "row", "goal", "linear"])
def test_an_integer_variable_is_refused_by_name(tmp_path, name):
    """The file orders the variables by where they are nonlinear."""
    model, kinds = pyo.ConcreteModel(), ["both", "row", "goal", "linear"]
    x = model.x = pyo.Var(kinds, [0, 1])
    model.f = pyo.Objective(expr=sum(x["both", k] ** 2 + x["goal", k] ** 2 for k in (0, 1)))
    terms = (x["both", k] * x["row", k] + x["linear", k] for k in (0, 1))
    model.c = pyo.Constraint(expr=sum(terms) >= 1)
    x[name, 0].domain = pyo.Integers
    with pytest.raises(ValueError, match=rf"integer or binary variables \(1\): x\[{name},0\];"):
        written(model, tmp_path / "model.nl", symbolic_solver_labels=True)


# f("tag", a, b) = a²·b·(length of the tag), for a > 0, by the layout of AMPL's funcadd.h.
LIBRARY = """
#include <string.h>
typedef struct { int n, nr, *at; double *ra; char **sa; double *derivs, *hes; char *dig;
    void *info, *AE, *f, *tva; char *Errmsg; } arglist;
typedef struct { void *err; void (*Addfunc)(char*, void*, int, int, void*, void*); } exports;
static double f(arglist *al) {
    double a = al->ra[al->at[1]], b = al->ra[al->at[2]], k = strlen(al->sa[-al->at[0] - 1]);
    if (a <= 0) al->Errmsg = "a must be positive";
    al->derivs[0] = 2 * a * b * k, al->derivs[1] = a * a * k;
    al->hes[0] = 2 * b * k, al->hes[1] = 2 * a * k, al->hes[2] = 0;
    return a * a * b * k;
}
void funcadd_ASL(exports *ae) { ae->Addfunc("tagged", f, 1, 3, 0, ae); }
"""


@pytest.mark.skipif(not which("cc"), reason="needs a C compiler")
def test_external_functions_come_from_the_libraries_in_amplfunc(tmp_path, monkeypatch):
    library, model = tmp_path / "tagged.so", pyo.ConcreteModel()
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-o", library, "-"]
    subprocess.run(command, input=LIBRARY, text=True, check=True)
    model.x = pyo.Var([0, 1])
    model.tagged = pyo.ExternalFunction(library=str(library), function="tagged")
    model.f = pyo.Objective(expr=model.tagged("a #", model.x[0], model.x[1] ** 2))
    monkeypatch.delenv("AMPLFUNC", raising=False)
    with pytest.raises(ValueError, match="'tagged', which no library in AMPLFUNC has"):
        written(model, tmp_path / "model.nl")
    monkeypatch.setenv("AMPLFUNC", str(library))
    problem, x = pickle.loads(pickle.dumps(psqp.from_nl(tmp_path / "model.nl"))), np.array([2.0, 5])
    assert problem.objective(x) == 300 and np.isnan(problem.objective(-x))
    assert_allclose(problem.gradient(x), [300, 120])
    assert_allclose(problem.hessian(x, [], 1.0).toarray(), [[150, 120], [120, 24]])


# It formats and prints through the fields 0, 3 and 54 of AMPL's exports.
TALKER = """
static double one(void *al) { return 1; }
void funcadd_ASL(void **ae) {
    char text[20];
    ((int (*)(char*, unsigned long, const char*, ...)) ae[54])(text, 20, "version %d", 7);
    ((int (*)(void*, const char*, ...)) ae[3])(ae[0], "%s", text);
    ((void (*)(char*, void*, int, int, void*, void*)) ae[1])("one", one, 0, 0, 0, ae);
}
"""


@pytest.mark.skipif(not which("cc"), reason="needs a C compiler")
def test_a_library_can_print_where_libc_has_the_names_of_windows(tmp_path, monkeypatch, capfd):
    library, load_library = tmp_path / "talker.so", ctypes.CDLL
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-o", library, "-"]
    subprocess.run(command, input=TALKER, text=True, check=True)

    class Windows:
        def __getattr__(self, name):
            if name in ("stdin", "stdout", "stderr", "snprintf", "vsnprintf", "fdopen"):
                raise AttributeError(name)
            return getattr(load_library(None), name.removeprefix("_"))

    monkeypatch.setattr(ctypes, "CDLL", lambda path: load_library(path) if path else Windows())
    monkeypatch.setattr(externals, "_from_libc", externals._from_libc.__wrapped__)
    assert externals.in_libraries([str(library)])("one", [])([], [])[0] == 1
    assert capfd.readouterr().err == "version 7"
