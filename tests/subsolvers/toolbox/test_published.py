"""Figures that the papers print, and that do not depend on unknown random numbers."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

import psqp
from subsolvers import constrained_lasso


@pytest.mark.parametrize(("n", "printed"), [(100, -4.386294), (1000, -6.671064), (6000, -8.461093)])
def test_the_entropies_of_table_6_1_of_the_thesis(n, printed):
    a = np.linspace(-1, 1, n)
    moments = np.array([np.ones(n), a, a**2, 3 * a**3 - 2 * a, a < 0])
    result = psqp.minimize(
        lambda x: (x @ np.log(x), np.log(x) + 1),
        np.full(n, 1 / n),
        jac=True,
        bounds=Bounds(1e-12, np.inf),
        constraints=LinearConstraint(moments, [1, -0.1, 0.5, -0.3, 0.3], [1, 0.1, 0.6, -0.2, 0.4]),
    )
    assert result.success and result.fun == pytest.approx(printed, abs=1e-6)


@pytest.mark.parametrize(
    ("r", "n", "slack_cost", "printed"),
    [(10, 30, 0, 1.309512), (30, 50, 0, 3.343769), (10, 30, 1, 3.715823), (30, 50, 1, 6.855128)],
)
def test_the_lassos_of_tables_1_and_2_of_alvarez_et_al(r, n, slack_cost, printed):
    """MATLAB's stream with seed 1 is NumPy's legacy one; the paper stops 1e-5 from the optimum."""
    stream = np.random.RandomState(1)
    data = [stream.rand(*shape).T for shape in ((n, r), (r,), (n, n), (n,))]
    result = constrained_lasso(*data, 1.0, slack_cost)
    assert result.success and result.objective == pytest.approx(printed, abs=2e-5)
