"""The variances and covariances of a fitted mixture's components, in NumPy's float64.

With many columns a covariance matrix is large, so only `covariances` forms one.
"""

import numpy as np
from jaxtyping import Float

from ..densities import grid
from ..inputs.subspace import inward
from ..runtime.compiling import compiled, public
from ..state import State

_moments_on_the_grid = compiled(grid.moments)


@public
def mixing_matrices(state: State) -> Float[np.ndarray, "m r k"]:
    """A failed fit's unmixing matrix may be singular, and then gives NaN."""
    unmixing = np.asarray(inward(state).unmixing, float)
    singular = np.linalg.slogdet(unmixing)[0][:, None, None] == 0
    inverses = np.linalg.inv(np.where(singular, np.eye(unmixing.shape[1]), unmixing))
    inverses = np.where(singular, np.nan, inverses)
    if state.subspace is None:
        return inverses
    return np.asarray(state.subspace.basis, float) @ inverses


@public
def of_sources(state: State) -> tuple[Float[np.ndarray, "m k"], Float[np.ndarray, "m k"]]:
    """Each source's mean and standard deviation. Both are zero for one that was set aside."""
    tables, origin, scale = state.densities
    means, variances = (np.asarray(a, float) for a in _moments_on_the_grid(tables))
    units = np.asarray(scale) * np.asarray(state.columns.active)
    return (means - np.asarray(origin)) * units, np.sqrt(variances) * units


def loadings(state: State) -> Float[np.ndarray, "m r k"]:
    """What one standard deviation of each source adds to each column."""
    return mixing_matrices(state) * of_sources(state)[1][:, None]


@public
def residual_variances(state: State) -> Float[np.ndarray, " r"]:
    """Each column's variance outside the sources' subspace, which all components share."""
    if state.subspace is None:
        return np.zeros(state.means.shape[1])
    _, projection, basis, noise = (np.asarray(a, float) for a in state.subspace)
    return noise**2 * np.maximum(1 - (basis * projection.T).sum(1), 0)


def variances(state: State) -> Float[np.ndarray, "m r"]:
    """Each column's variance in each component."""
    return (loadings(state) ** 2).sum(2) + residual_variances(state)


@public
def covariances(state: State) -> Float[np.ndarray, "m r r"]:
    roots = loadings(state)
    if state.subspace is None:
        return roots @ roots.mT
    _, projection, basis, noise = (np.asarray(a, float) for a in state.subspace)
    return roots @ roots.mT + np.diag(noise**2) - basis @ (projection * noise**2)
