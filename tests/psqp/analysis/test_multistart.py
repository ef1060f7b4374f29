"""Many starts, on functions whose local minima are published."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from psqp import Problem, multistart
from psqp.analysis import multistart as module


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


CAMEL = Problem(camel, [2.0, 1.0], xl=[-2, -1], xu=[2, 1])


@pytest.mark.parametrize("bounds", [{}, {"xl": -5, "xu": 5}, {"xl": -1e12, "xu": 1e12}])
def test_all_four_minima_are_found_once(bounds):
    found = multistart(Problem(himmelblau, [1.0, 1.0], **bounds), 40)
    minima = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
    assert np.allclose(sorted(tuple(each.x) for each in found), minima, atol=1e-4)
    assert sum(each.count for each in found) == 40 or bounds.get("xu") == 1e12


def test_the_best_comes_first_in_either_sense():
    lowest = [each.fun for each in multistart(CAMEL)]
    assert lowest == sorted(lowest) and lowest[:3] == pytest.approx(
        [-1.03163] * 2 + [-0.21546], 1e-4
    )
    highest = multistart(replace(CAMEL, objective=lambda x: -camel(x), maximize=True))
    assert [-each.fun for each in highest] == pytest.approx(lowest)


def test_the_scales_of_variables_in_other_units():
    units = np.array([1e-5, 1e4])
    assert len(multistart(Problem(lambda x: himmelblau(x / units), units))) == 4


def test_ones_own_starts_and_one_that_raises():
    def fragile(x):
        if x[0] > 50:
            raise RuntimeError("the model broke")
        return himmelblau(x)

    with pytest.warns(OptimizeWarning, match="1 of 4 starts raised .*the model broke"):
        found = multistart(Problem(fragile, [0, 0]), [[3.1, 2], [99, 0], [-3, 3], [2.9, 2]])
    assert sorted(each.count for each in found) == [1, 2]
    with pytest.raises(RuntimeError, match="the model broke"):
        multistart(Problem(fragile, [0, 0]), [[99, 0]])


def test_no_solution_is_explained():
    problem = Problem(None, [1.0], constraints=lambda x: x**2, cu=-1)
    with pytest.warns(OptimizeWarning, match="3 ended INFEASIBLE"):
        assert multistart(problem, 3) == []


def test_workers_and_seeds():
    def summary(**given):
        return [(each.count, *each.x.round(3)) for each in multistart(CAMEL, 12, **given)]

    with ThreadPoolExecutor(2) as pool:
        assert sorted(summary()) == sorted(summary(workers=2)) == sorted(summary(workers=pool.map))
    assert any(summary(seed=seed) != summary() for seed in (1, 2))


def test_the_map_of_a_dask_client():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        found = multistart(CAMEL, 6, workers=client.map)
    assert sum(each.count for each in found) == 6


def test_only_long_runs_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(module, "_QUIET_SECONDS", 1e9)
    multistart(CAMEL, 2)
    monkeypatch.setattr(module, "_QUIET_SECONDS", 0.0)
    multistart(CAMEL, 2, progress=False)
    assert capsys.readouterr() == ("", "")
    multistart(CAMEL, 2)
    assert "2 of 2 starts done, 2 solved" in capsys.readouterr().err


@pytest.mark.parametrize(
    "given", [{"starts": 0}, {"starts": [[1, 2, 3]]}, {"starts": 2.5}, {"seed": -1}, {"workers": 0}]
)
def test_bad_input_is_named(given):
    with pytest.raises(ValueError, match=f"{next(iter(given))}: expected"):
        multistart(CAMEL, **given)


def wavy(origin, unit, **bounds):
    def objective(x):
        u = (x[0] - origin) / unit
        return np.sin(3 * u) + u**2 / 10

    return Problem(objective, [origin + 3 * unit], **bounds)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1e4, 1), (-1e7, 1), (0, 1e-7), (1, 1e-5)])
def test_the_same_solutions_in_any_coordinates(origin, unit):
    found = multistart(wavy(origin, unit, xl=origin - 4 * unit, xu=origin + 4 * unit), 64)
    grid = np.linspace(-4, 4, 80001)
    f = np.pad(np.sin(3 * grid) + grid**2 / 10, 1, constant_values=np.inf)
    minima = grid[(f[1:-1] < f[:-2]) & (f[1:-1] < f[2:])]
    assert sorted((each.x[0] - origin) / unit for each in found) == pytest.approx(minima, abs=1e-2)
    assert all(each.value_count == each.count for each in found)


@pytest.mark.parametrize("bounds", [{}, {"xl": -1e20, "xu": 1e20}])
def test_starts_far_from_zero_spread_by_the_functions_length(bounds):
    points = module._points(wavy(1e6, 1, **bounds), 30, 0) - 1e6
    assert 3 < points.std() < np.abs(points).max() < 300


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1e5, 1), (0, 1e-5)])
def test_roots_are_told_apart_by_the_violation_between_them(origin, unit):
    def rows(x):
        u = (x - origin) / unit
        return [u @ u - 2, u[0] - u[1]]

    box = {"xl": origin - 3 * unit, "xu": origin + 3 * unit}
    problem = Problem(None, origin + unit * np.array([2, 1]), constraints=rows, cl=0, cu=0, **box)
    roots = sorted((each.x[0] - origin) / unit for each in multistart(problem, 10))
    assert roots == pytest.approx([-1, 1], abs=1e-3)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda x: (x**4).sum(), [1.0, 2.0]),
        Problem(lambda x: x @ x - 2 * x.sum() + 2, [3.0, 2.0]),
        Problem(np.sum, [1.0, 2.0], constraints=np.sum, cl=1, xl=0, xu=3),
        Problem(np.sum, [1.0, 2.0], constraints=lambda x: x @ x, cu=1),
    ],
)
def test_a_flat_minimum_a_face_and_a_point_of_a_curved_row_are_one_solution_each(problem):
    assert len(multistart(problem, 10)) == 1


def test_both_ends_of_a_concave_function_are_solutions():
    found = multistart(Problem(lambda x: -(x[0] ** 2), [1.0], xl=-0.1, xu=2), [1, -0.05, 0.5])
    assert [(each.x[0], each.count) for each in found] == [
        pytest.approx((2, 2)),
        pytest.approx((-0.1, 1)),
    ]


def test_symmetric_solutions_share_the_count_of_their_value():
    def energy(x):
        """Three charges on a circle, which may be turned and swapped."""
        return (1 / np.abs(np.sin((x - np.roll(x, 1)) / 2))).sum()

    found = multistart(Problem(energy, [0.0, 1.0, 3.0], xl=-7, xu=7), 12)
    lowest = [each for each in found if each.fun == pytest.approx(2 * 3**0.5)]
    assert len(lowest) > 3
    assert {each.value_count for each in lowest} == {sum(each.count for each in lowest)}
    first, second, third = multistart(CAMEL)[:3]
    assert first.value_count == second.value_count == first.count + second.count
    assert third.fun > first.fun + 0.5
