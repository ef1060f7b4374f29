"""A sequence of fits with falling weights, each started from the last."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from subsolvers.graphical import hubs, latent
from subsolvers.graphical.covariance import Covariance
from subsolvers.graphical.hub_covariance import hub_covariance
from subsolvers.graphical.hub_precision import hub_graphical_lasso
from subsolvers.graphical.result import GraphResult, HubResult
from subsolvers.toolbox import inputs

Fit = TypeVar("Fit", bound=GraphResult)


def graphical_path(
    model: Callable[..., Fit],
    S: Any,
    weights: ArrayLike = 30,
    *,
    max_hubs: int | None = None,
    rank_ratio: float | None = None,
    **options: Any,
) -> list[Fit]:
    """Fit a graphical model for a range of weights, and return the results from the largest down.

    Args:
        model: `hub_graphical_lasso`, `hub_covariance` or `latent_graphical_lasso`.
        S: A covariance matrix, as an array or a DataFrame.
        weights: A list of weights, or how many to take. They are then evenly spaced, from the
            least weight that gives a diagonal estimate towards 0.
        max_hubs: For a hub model, end the path with the first fit that has more hubs than this.
        rank_ratio: For the latent model, which needs it, the rank weight over the sparsity weight.
        options: For the model. Its limits hold for each fit.
    """
    S = Covariance.of(S)
    if model is latent.latent_graphical_lasso:
        if max_hubs is not None:
            raise ValueError("max_hubs is for the hub models, but the model is the latent one")
        multiples = [1.0, inputs.positive("rank_ratio", rank_ratio)]
        largest = latent.largest_weight(S, multiples[1], options.get("penalize_diagonal", True))
    elif model in (hub_graphical_lasso, hub_covariance):
        if rank_ratio is not None:
            raise ValueError("rank_ratio is for the latent model, but the model has hubs")
        multiples, largest = [1.0], hubs.largest_weight(S)
    else:
        raise ValueError(
            "model must be the function hub_graphical_lasso, hub_covariance or "
            f"latent_graphical_lasso, but is {model!r}"
        )
    most = S.size if max_hubs is None else inputs.count("max_hubs", max_hubs)
    if isinstance(weights, Integral):
        # For a diagonal S every weight gives the same estimate.
        grid = np.linspace(largest or 1.0, 0, inputs.count("weights", weights), endpoint=False)
    else:
        grid = np.sort(inputs.vector("weights", weights))[::-1]
        if not len(grid) or grid[-1] <= 0:
            raise ValueError(f"weights must be a count or positive numbers, but is {weights!r}")
    path: list[Fit] = []
    result = options.pop("warm_start", None)
    for weight in grid:
        result = model(S, *(weight * each for each in multiples), warm_start=result, **options)
        path.append(result)
        if isinstance(result, HubResult) and len(result.hubs) > most:
            break
    return path
