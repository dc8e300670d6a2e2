"""Columns of a stream that outgrow the scale that its first batch gave them.

This is rare, and so is looked for in NumPy, where it costs other streams no compiling.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .. import prediction
from ..alignment import with_matched_sources
from ..constants import BANDWIDTH_RATE
from ..densities import pooled
from ..fitting import initial
from ..inputs import placement, validation
from ..runtime.compiling import compiled
from ..runtime.rows import Rows
from ..starts.column_stats import ColumnStats
from ..state import Columns, PointMasses, State, Status, consistent

_OUTGROWN = 4  # a column has outgrown its scale if it spreads this many times as far
_STRAYS = 2  # so few rows may be outliers
_DRAWS = 4096  # these many rows of the model stand for the rows seen so far
_ANY_DONOR = 1e-3  # a component that the batch lacks takes its values from all the rows
_NO_LOADING = 1e-5  # the principal axes give a constant column only rounding error


def restored(rows: Rows, state: Any) -> State:
    """Initialise the state again if these rows outgrow any column.

    The rows seen so far are gone, so draws from the model stand in for them. In those columns they
    take their values from the batch, whose memberships are judged by the other columns alone.
    """
    used = np.asarray(rows.weights) > 0
    X, w = np.asarray(rows.X)[used], np.asarray(rows.weights, float)[used]
    if not _are_far(X, state):
        return state
    m, rng = len(state.weights), np.random.default_rng(0)
    even = dataclasses.replace(state, weights=np.full(m, 1 / m, X.dtype))
    past, labels = map(np.array, prediction.sample(jax.random.key(0), even, _DRAWS))
    filled = np.where(np.isnan(X), np.resize(past, X.shape), X)
    before, after, own = (
        _described(past, filled, state, *each) for each in ((1, 0), (1, 1), (0, 1))
    )
    # The diagonal holds the reciprocal of each column's spread, given the earlier columns.
    late = np.diagonal(before.whitener) > _OUTGROWN * np.diagonal(after.whitener)
    inliers = ((after.limits.low <= filled) & (after.limits.high >= filled)).all(1)
    if not (late.any() and inliers.any()):
        return state

    view, n = validation.rows_to_score(state, np.where(late, np.nan, X), allow_nan=True)
    p = np.asarray(prediction.row_responsibilities(view.rows, view.state), float)[:n]
    for j, chances in enumerate((p.T + _ANY_DONOR) * w * inliers):
        donors = X[rng.choice(n, (labels == j).sum(), p=chances / chances.sum())]
        past[labels == j] = np.where(late & ~np.isnan(donors), donors, past[labels == j])
    shares = m * np.asarray(state.weights)[labels]
    new = initial.init_from(past, np.eye(m)[labels], state.config, sample_weight=shares)
    return (
        _in_place_of(consistent(new), state, own, late) if new.status == Status.RUNNING else state
    )


@compiled
def _in_place_of(new: State, old: State, batch: ColumnStats, late: Bool[Array, " r"]) -> State:
    """The new state for all the rows seen. Draws show no ties, so those come from real rows."""

    def of_cells(stats: Any, columns: Columns) -> tuple:
        values, variances = stats.point_masses
        variances *= (columns.scale / new.columns.scale)[None] ** 2
        return columns.rounding, PointMasses(values, variances), stats.limits

    rounding, masses, limits = jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(late, a.shape), a, b),
        of_cells(batch, batch.columns),
        of_cells(old.solver, old.columns),
    )
    ratio = old.n_rows / new.n_rows if old.config.bandwidth is None else 1
    new = dataclasses.replace(
        new,
        weights=old.weights,
        bandwidths=new.bandwidths * ratio**BANDWIDTH_RATE,
        n_rows=old.n_rows,
        columns=new.columns._replace(rounding=pooled(rounding, new.config)),
        solver=new.solver._replace(point_masses=masses, limits=limits),
    )
    return with_matched_sources(new, old)[0]


def _are_far(X: np.ndarray, state: State) -> bool:
    """Whether the rows lie far out along some source of even their nearest component."""
    means, to_grid = (np.asarray(a, float) for a in (state.means, state.unmixing))
    to_grid = to_grid / np.asarray(state.densities.scale)[..., None]
    distances = abs(np.nan_to_num(X - means[:, None]) @ to_grid.mT).max(2).min(0)
    return (np.sort(distances)[:-_STRAYS] ** 2).sum() > _OUTGROWN**2 * len(X)


def _described(past: np.ndarray, X: np.ndarray, state: State, *weights: int) -> ColumnStats:
    """The columns' statistics, with the past and the batch weighted in these proportions."""
    w = np.repeat([weights[0] * len(X) / len(past), weights[1]], [len(past), len(X)])
    rows = placement.rows(np.vstack([past, X]), w, None, X.dtype, padded=True)
    return jax.device_get(initial.described(rows, state.config))


def off_the_subspace(state: Any, X: np.ndarray, weights: np.ndarray, rate: float) -> State:
    """Move the mean and variance of each column outside the subspace toward those of these rows.

    The subspace is fixed, so such a column remains a Gaussian that all components share.
    """
    centre, _, basis, noise = (np.asarray(a, float) for a in state.subspace)
    loadings = np.linalg.norm(basis / noise[:, None], axis=1)
    late = loadings < _NO_LOADING * loadings.max()
    if not late.any():
        return state
    away = np.where(late, X - centre, 0)
    shift, squares = (rate * np.average(a, 0, weights) for a in (away, away**2))
    spread = np.sqrt(np.maximum((1 - rate) * noise**2 + squares - shift**2, noise.min() ** 2))
    moved = np.asarray(state.means) + shift, centre + shift, np.where(late, spread, noise)
    means, centre, noise = (jax.device_put(a.astype(state.means.dtype)) for a in moved)
    subspace = state.subspace._replace(centre=centre, noise=noise)
    return dataclasses.replace(state, means=means, subspace=subspace)
