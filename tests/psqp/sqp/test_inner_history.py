"""What the history keeps of the work inside the subproblems."""

import numpy as np
import pytest

import psqp


def solve(**options):
    circle = {"type": "eq", "fun": lambda x: x @ x - 2, "jac": lambda x: 2 * x}
    return psqp.minimize(
        lambda x: 50 * x.sum(),
        [-3.0, -1.0],
        jac=lambda x: np.full(2, 50.0),
        constraints=circle,
        options=options,
    )


@pytest.mark.parametrize("name", ["cd", "irwa", "adal"])
def test_recording_the_inner_iterates_changes_no_result(name):
    plain, recorded = solve(subsolver=name), solve(subsolver=name, record_inner=True)
    assert np.array_equal(plain.x, recorded.x) and not any(row.inner for row in plain.history)
    for row in recorded.history[1:]:
        counts = [inner.iteration for inner in row.inner]
        assert counts == sorted(counts) and 0 < counts[-1] <= row.inner_iterations
        assert row.inner[-1].r_phi >= 0.7


def test_the_plot_draws_rho_against_the_inner_iterations(tmp_path):
    result = solve(subsolver="cd", record_inner=True, rho=1e3)
    figure = psqp.plot_history(result, tmp_path / "run.png")
    (panel,) = (axes for axes in figure.axes if axes.get_xlabel() == "inner iteration")
    counts, values = panel.lines[0].get_data()
    assert list(values) == [inner.rho for row in result.history for inner in row.inner]
    assert (np.diff(counts) > 0).all() and values[1] < values[0] == 1e3
    assert len(psqp.plot_history(solve(subsolver="cd"), tmp_path / "run.png").axes) == 3


def test_record_inner_must_be_true_or_false():
    with pytest.raises(TypeError, match="record_inner: expected True or False"):
        psqp.Options(record_inner="yes")
