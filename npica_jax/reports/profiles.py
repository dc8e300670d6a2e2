"""Each column's distribution in each cluster, by a few statistics: the rows' or the model's."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from ..densities import grid
from ..runtime.compiling import compiled, public
from ..state import State
from . import moments

STATISTICS = "mean", "sd", "q25", "median", "q75"
_QUARTILES = 0.25, 0.5, 0.75
_POINTS = 4096  # Sobol' points, which place a quartile to about 0.01 standard deviations
_COLUMNS_AT_ONCE = 1024
_quantiles = compiled(jax.vmap(jax.vmap(grid.quantile), (0, None)))


def of_rows(
    X: Float[np.ndarray, "n r"], clusters: Int[np.ndarray, " n"], m: int, weights: Any
) -> Float[np.ndarray, "m r 5"]:
    """The `STATISTICS` of the values that each cluster's rows hold, or NaN if they hold none."""
    found = np.full((m, X.shape[1], len(STATISTICS)), np.nan)
    counted = True if weights is None else weights > 0
    for j in np.unique(clusters[counted & (clusters >= 0)]):
        own = (clusters == j) & counted
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # too few values
            found[j] = _plain(X[own]) if weights is None else _weighted(X[own], weights[own])
    return found


def _plain(X: Float[np.ndarray, "n r"]) -> Float[np.ndarray, "r 5"]:
    quartiles = (np.nanquantile if np.isnan(X).any() else np.quantile)(X, _QUARTILES, 0)
    return np.stack([np.nanmean(X, 0), np.nanstd(X, 0, ddof=1), *quartiles], 1)


def _weighted(X: Float[np.ndarray, "n r"], w: Float[np.ndarray, " n"]) -> Float[np.ndarray, "r 5"]:
    found = np.full((X.shape[1], len(STATISTICS)), np.nan)
    for k in np.flatnonzero(~np.isnan(X).all(0)):
        x, own = (a[~np.isnan(X[:, k])] for a in (X[:, k], w))
        mean = np.average(x, weights=own)
        quartiles = np.quantile(x, _QUARTILES, weights=own, method="inverted_cdf")
        found[k] = mean, np.average((x - mean) ** 2, weights=own) ** 0.5, *quartiles
    return found


@public
def of_model(
    state: State, means: Float[np.ndarray, "m width"], columns: Int[np.ndarray, " c"]
) -> Float[np.ndarray, "m c 5"]:
    """The `STATISTICS` of these columns under each component's density, placed at `means`."""
    from scipy import stats  # slow to import

    (tables, origin, scale), k = state.densities, len(state.columns.active)
    uniform = stats.qmc.Sobol(k + 1, scramble=False).random(_POINTS).T + 0.5 / _POINTS
    on_grid = np.asarray(_quantiles(tables, uniform[:k].astype(np.float32)), float)
    units = np.asarray(scale) * np.asarray(state.columns.active)
    sources = (on_grid - np.asarray(origin)[..., None]) * units[..., None]
    mixing, noise = moments.mixing_matrices(state), stats.norm.ppf(uniform[k])
    residual = np.sqrt(moments.residual_variances(state))

    def quartiles(j: int, some: np.ndarray) -> np.ndarray:
        values = mixing[j, some] @ sources[j] + np.outer(residual[some], noise)
        return np.quantile(values, _QUARTILES, 1).T

    parts = np.array_split(columns, -(-len(columns) // _COLUMNS_AT_ONCE))
    found = np.array([np.vstack([quartiles(j, some) for some in parts]) for j in range(len(means))])
    centres = means[:, columns, None]
    shifts = mixing[:, columns] @ moments.of_sources(state)[0][..., None]
    deviations = np.sqrt(moments.variances(state)[:, columns, None])
    return np.concatenate([centres + shifts, deviations, centres + found], 2)
