"""Every example runs, and reaches what an independent source says that it should."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from psqp import Status

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


def check_optimal_control(names):
    """An integrator, driven by the control found, follows the collocated states."""
    position, _, control = names["result"].x.reshape(3, -1)
    times = np.linspace(0, 10, len(control))

    def motion(time, state):
        p, v = state
        return v, (1 - p**2) * v - p + np.interp(time, times, control)

    early = times[times <= 3]  # Open-loop errors grow, because the rest point is unstable.
    path = solve_ivp(motion, (0, 3), [1, 0], t_eval=early, rtol=1e-8, atol=1e-8)
    assert path.y[0] == pytest.approx(position[: len(early)], abs=1e-2)
    assert abs(position[-1]) < 1e-2


def check_speed_reducer(names):
    assert names["result"].fun == pytest.approx(2994.471, abs=1e-2)  # the published optimum


def check_warm_start(names):
    """The chain hangs close to the catenary of the same length."""
    half_span = names["span"] / 2
    scale = brentq(lambda scale: scale * np.sinh(half_span / scale) - 1, 0.1, 10)
    sag = scale * (np.cosh(half_span / scale) - 1)
    assert -names["result"].x.min() == pytest.approx(sag, rel=1e-2)
    assert names["result"].nit < names["cold"].nit


def check_infeasible_model(names):
    assert names["failed"].status == Status.INFEASIBLE
    assert names["force"][1] > 1e-4  # octane


def check_matrix_free(names):
    """The state satisfies the five-point stencil, which the example never forms."""
    side = names["SIDE"]
    state, control = names["result"].x.reshape(2, side, side)
    padded = np.pad(state, 1)
    around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    assert (4 * state - around) * (side + 1) ** 2 + state**3 == pytest.approx(control, abs=1e-2)


def check_hub_graph(names):
    """The hubs are the planted ones, and nearly all of the links drawn are."""
    planted = set(map(tuple, np.argwhere(np.triu(names["precision"], 1))))
    assert sorted(names["result"].hubs) == names["HUBS"]
    assert len(planted ^ set(map(tuple, names["edges"]))) < 0.1 * len(planted)
    assert Path("hub_graph.png").stat().st_size > 0


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(path), run_name="__main__")
    assert names["result"].success
    globals()[f"check_{path.stem}"](names)
