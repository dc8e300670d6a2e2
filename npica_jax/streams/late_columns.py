"""Columns of a stream that were constant or redundant in its first batch, and vary later.

This is rare, and so is done in NumPy, where it costs other streams no compiling.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .. import prediction
from ..config import unmixes
from ..densities import pooled, shrunk
from ..fitting import initial
from ..runtime.linalg import TINY
from ..runtime.rows import Rows
from ..state import Columns, Densities, PointMasses, State

_BROKEN = 10  # a row this many units out along an inactive source breaks its relation
_FEWEST = 3  # it takes this many such rows, since one or two may be outliers
_LEAST_ERROR = 1e-3  # this share of its spread stops a collapse if the column is constant again
_NO_LOADING = 1e-5  # the principal axes give a constant column only rounding error


def restored(rows: Rows, state: State) -> State:
    """Bring each inactive source back into use if these rows break its relation to the others.

    It starts uncorrelated with the other sources, with the reference density at the rows' mean and
    spread.
    """
    if np.asarray(state.columns.active).all():
        return state
    old: Any = jax.tree.map(_in_float64, state)
    X, w = np.asarray(rows.X, float), np.asarray(rows.weights, float)
    sources = np.nan_to_num(X - old.means[:, None]) @ old.unmixing.mT
    seen = (w > 0)[:, None] & ~(np.isnan(X) @ (old.unmixing[0] != 0).T)
    broken = seen & (abs(sources[0]) > _BROKEN * old.densities.scale[0])
    late = ~old.columns.active & (pooled(broken.sum(0), state.config) >= _FEWEST)
    if not late.any():
        return state

    shares = np.asarray(prediction.row_responsibilities(rows, state)).T[..., None] * seen
    if unmixes(state.config):
        change = np.stack(
            [
                _regression(*each, old.columns.active, late)
                for each in zip(sources, shares, strict=True)
            ]
        )
        old, sources = dataclasses.replace(old, unmixing=change @ old.unmixing), sources @ change.mT
    # Each component's mean gets one pseudo-observation at the overall mean, and the spread gets one
    # at the old constant value.
    totals, counts = (pooled(a.sum(1).T, state.config).T for a in (shares * sources, shares))
    overall = totals.sum(0) / (counts.sum(0) + 1)
    centres = np.where(late, (totals + overall) / (counts + 1), 0)
    squares = (shares * (sources - centres[:, None]) ** 2).sum((0, 1)) + overall**2
    spreads = np.where(late, np.sqrt(pooled(squares, state.config) / (counts.sum(0) + 1)), 1)
    # Such a source is its own column less the part that others determine, in some unit.
    units = 1 / np.where(late, np.diagonal(old.unmixing[0]), 1)
    divisors = spreads if unmixes(state.config) else np.ones_like(spreads)
    new = _with_sources(old, late, old.unmixing / divisors[:, None], spreads / divisors)
    new = dataclasses.replace(new, means=old.means + centres * units)
    new = _with_columns(new, late, abs(spreads * units), rows)
    return jax.tree.map(lambda a, like: jax.device_put(np.asarray(a, like.dtype)), new, state)


def _regression(
    sources: np.ndarray, shares: np.ndarray, active: np.ndarray, late: np.ndarray
) -> np.ndarray:
    """The matrix that removes from a component's late sources what its active ones explain."""
    w, change = shares[:, late].min(1), np.eye(len(late))
    centred = sources - w @ sources / max(w.sum(), TINY)
    given = centred[:, active].T * w
    # The ridge is worth r + 2 rows, which is about what such a regression needs.
    scatter = given @ centred[:, active] + (len(late) + 2) * np.eye(len(given))
    change[np.ix_(late, active)] = -np.linalg.solve(scatter, given @ centred[:, late]).T
    return change


def _in_float64(leaf: Any) -> np.ndarray:
    return np.asarray(leaf, float if leaf.dtype.kind == "f" else None)


def _with_sources(state: Any, late: np.ndarray, unmixing: Any, scale: np.ndarray) -> Any:
    tables, origin, old_scale = state.densities
    reference, _ = shrunk.reference(tables.shape[-1], float)
    scale, bandwidths = np.where(late, scale, old_scale), state.bandwidths
    if state.config.bandwidth is None:  # the same on the grid
        bandwidths = bandwidths / old_scale * scale
    densities = Densities._make([np.where(late[:, None], reference, tables), origin * ~late, scale])
    return dataclasses.replace(state, unmixing=unmixing, bandwidths=bandwidths, densities=densities)


def _with_columns(state: Any, late: np.ndarray, spreads: np.ndarray, rows: Rows) -> Any:
    """Set the late columns' scales, rounding and point masses from these rows."""
    found, old = jax.tree.map(_in_float64, initial.described(rows, state.config)), state.columns
    scale = np.where(
        late, pooled(np.maximum(found.columns.scale, spreads), state.config), old.scale
    )
    rounding = pooled(np.maximum(found.columns.rounding, _LEAST_ERROR * spreads), state.config)
    values, variances = found.point_masses
    masses = values, variances * (found.columns.scale / scale) ** 2
    masses = PointMasses(*np.where(late, masses, state.solver.point_masses))
    columns = Columns(scale, np.where(late, rounding, old.rounding), old.active | late)
    return dataclasses.replace(
        state, columns=columns, solver=state.solver._replace(point_masses=masses)
    )


def off_the_subspace(state: Any, X: np.ndarray, weights: np.ndarray, rate: float) -> State:
    """Move the mean and variance of each column outside the subspace toward those of these rows.

    The subspace is fixed, so such a column remains a Gaussian that all components share.
    """
    centre, _, basis, noise = map(_in_float64, state.subspace)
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
