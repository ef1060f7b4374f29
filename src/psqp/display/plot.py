"""A picture of one run."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from psqp.extras import require
from psqp.result import Iteration, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec


def plot_history(result: Result, path: str | PathLike[str] | None = None) -> Figure:
    """Plot the objective, the two convergence measures and ρ against the iterations.

    The figure is saved to `path`, in the format of its ending. Without a path it is left open in
    pyplot, for a notebook or `pyplot.show()`. Dots mark the changes of ρ within an iteration.
    After a run with `record_inner`, three more panels show the duality gap, DUST's ratios and ρ
    against the inner iterations.
    """
    history = result.get("history") if isinstance(result, dict) else None
    if not history:
        raise ValueError("result: expected a result of psqp with a history, got none")
    if path is None:
        make = require("matplotlib.pyplot", "plot").figure
    else:  # This needs no display, and leaves nothing open.
        make = require("matplotlib.figure", "plot").Figure
    recorded = any(row.inner for row in history)
    figure: Figure = make(figsize=(12.8 if recorded else 6.4, 6.4), layout="constrained")
    columns = figure.add_gridspec(1, 1 + recorded)
    top, middle, bottom = _stack(columns[0], 3)
    if recorded:
        _plot_inner(history, *_stack(columns[1], 3))
    iterations = [row.iteration for row in history]

    top.plot(iterations, [row.fun for row in history], ".-")
    top.set(ylabel="objective", title=f"{result.status.name} after {result.nit} iterations")
    for name in ("violation", "optimality"):
        values = np.array([getattr(row, name) for row in history])
        # A logarithmic axis has no zero, and smaller values are rounding anyway.
        middle.semilogy(iterations, np.maximum(values, np.finfo(float).eps), ".-", label=name)
    middle.legend()
    levels = [(row.iteration, each.rho) for row in history for each in (*row.rho_changes, row)]
    bottom.semilogy(*zip(*levels, strict=True), drawstyle="steps-post")
    changes = [(row.iteration, change) for row in history for change in row.rho_changes]
    for rule in dict.fromkeys(change.rule for _, change in changes):
        dots = [(iteration, change.rho) for iteration, change in changes if change.rule == rule]
        bottom.semilogy(*zip(*dots, strict=True), "o", markersize=4, label=rule)
    if changes:
        bottom.legend(title="changed by")
    bottom.set(xlabel="iteration", ylabel="ρ")
    bottom.locator_params(axis="x", integer=True)
    if path is not None:
        figure.savefig(path)
    return figure


def _stack(column: SubplotSpec, count: int) -> list[Axes]:
    return list(np.ravel(np.asarray(column.subgridspec(count, 1).subplots(sharex=True))))


def _plot_inner(history: Sequence[Iteration], gaps: Axes, ratios: Axes, penalty: Axes) -> None:
    """Draw the recorded iterates end to end, with a grey line where a subproblem begins."""
    starts = np.cumsum([0, *(row.inner_iterations for row in history[:-1])])
    rows = [(start, row) for start, row in zip(starts, history, strict=True) if row.inner]
    counts = [start + inner.iteration for start, row in rows for inner in row.inner]
    iterates = [inner for _, row in rows for inner in row.inner]
    for start, row in rows:
        values = np.maximum([inner.gap for inner in row.inner], np.finfo(float).eps)
        gaps.semilogy([start + inner.iteration for inner in row.inner], values, "C0.-")
    gaps.set(ylabel="relative duality gap", title="Inside the subproblems")
    for name, label in (("r_phi", "$r_φ$"), ("r_v", "$r_v$")):
        # A step that does harm has a negative ratio, of any size.
        values = np.clip([getattr(inner, name) for inner in iterates], 0.0, 1.0)
        ratios.plot(counts, values, ".-", label=label)
    ratios.legend()
    ratios.set(ylabel="share of the possible decrease")
    penalty.semilogy(counts, [inner.rho for inner in iterates], drawstyle="steps-pre")
    penalty.set(xlabel="inner iteration", ylabel="ρ")
    for axes in (gaps, ratios, penalty):
        edges, span = [start for start, _ in rows], axes.get_xaxis_transform()
        axes.vlines(edges, 0, 1, colors="0.85", linewidth=0.5, zorder=0, transform=span)
