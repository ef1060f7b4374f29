"""A picture of one run."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from psqp.extras import require
from psqp.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_history(result: Result, path: str | PathLike[str] | None = None) -> Figure:
    """Plot the objective, the two convergence measures and ρ against the iterations.

    The figure is saved to `path`, in the format of its ending. Without a path it is left open in
    pyplot, for a notebook or `pyplot.show()`. Dots mark the changes of ρ within an iteration.
    """
    history = result.get("history") if isinstance(result, dict) else None
    if not history:
        raise ValueError("result: expected a result of psqp with a history, got none")
    if path is None:
        make = require("matplotlib.pyplot", "plot").figure
    else:  # This needs no display, and leaves nothing open.
        make = require("matplotlib.figure", "plot").Figure
    figure: Figure = make(figsize=(6.4, 6.4), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True)
    iterations = [row.iteration for row in history]

    top.plot(iterations, [row.fun for row in history], ".-")
    top.set(ylabel="objective", title=f"{result.status.name} after {result.nit} iterations")
    for name in ("violation", "optimality"):
        values = np.array([getattr(row, name) for row in history])
        # A logarithmic axis has no zero, and smaller values are rounding anyway.
        middle.semilogy(iterations, np.maximum(values, np.finfo(float).eps), ".-", label=name)
    middle.legend()
    bottom.semilogy(iterations, [row.rho for row in history], drawstyle="steps-post")
    changes = [(row.iteration, change) for row in history for change in row.rho_changes]
    for rule in dict.fromkeys(change.rule for _, change in changes):
        dots = [(iteration, change.rho) for iteration, change in changes if change.rule == rule]
        bottom.semilogy(*zip(*dots, strict=True), "o", markersize=4, label=rule)
    if changes:
        bottom.legend(title="changed by")
    bottom.set(xlabel="iteration", ylabel="ρ")
    bottom.xaxis.get_major_locator().set_params(integer=True)
    if path is not None:
        figure.savefig(path)
    return figure
