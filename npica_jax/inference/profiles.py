"""Each column's distribution in each cluster: the rows' or the model's, in NumPy's float64."""

import jax
import numpy as np
from jaxtyping import Float, Int

from ..algorithm import grid
from ..inputs import transformations
from ..inputs.view import inward
from ..runtime.compiling import compiled, public
from ..state import State

STATISTICS = "mean", "sd", "q25", "median", "q75"
_QUARTILES = 0.25, 0.5, 0.75
_POINTS = 4096  # Sobol' points, which place a quartile to about 0.01 standard deviations
_COLUMNS_AT_ONCE, _VALUES_AT_ONCE = 1024, 2**20
_moments_on_the_grid = compiled(grid.moments)
_quantiles = compiled(jax.vmap(jax.vmap(grid.quantile), (0, None)))


def of_rows(
    X: Float[np.ndarray, "n r"], clusters: Int[np.ndarray, " n"], m: int, w: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "m r 5"]:
    """The `STATISTICS` of the values that each cluster's rows hold, or NaN if they hold none."""
    found = np.full((m, X.shape[1], len(STATISTICS)), np.nan)
    for j in np.unique(clusters[(w > 0) & (clusters >= 0)]):
        own = (clusters == j) & (w > 0)
        for first in range(0, X.shape[1], step := max(_VALUES_AT_ONCE // own.sum(), 1)):
            found[j, first : first + step] = _statistics(X[own, first : first + step].T, w[own])
    return found


@np.errstate(invalid="ignore", divide="ignore")  # there may be too few values
def _statistics(
    x: Float[np.ndarray, "c n"], w: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "c 5"]:
    """A weight counts rows: with whole numbers these are NumPy's statistics of repeated rows."""
    order = x.argsort(1)
    x = np.take_along_axis(x, order, 1)
    x, w = np.nan_to_num(x), np.where(np.isnan(x), 0, w[order])
    upto = w.cumsum(1)
    n = upto[:, -1:]

    def average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (values * weights).sum(1, keepdims=True) / weights.sum(1, keepdims=True)

    mean = average(x, w)
    sd = np.sqrt(average((x - mean) ** 2, w) * np.where(n > 1, n / (n - 1), np.nan))
    # A quartile is the mean of one row's worth of the sorted values.
    starts = (share * np.maximum(n - 1, 0) for share in _QUARTILES)
    overlaps = (np.diff(np.clip(upto - start, 0, 1), prepend=0) for start in starts)
    return np.hstack([mean, sd, *(average(x, each) for each in overlaps)])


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
    mixing, noise = mixing_matrices(state), stats.norm.ppf(uniform[k])
    residual = np.sqrt(residual_variances(state))

    centres = means[:, columns] + (mixing[:, columns] @ source_moments(state)[0][..., None])[..., 0]
    moments = np.stack([centres, np.sqrt(variances(state)[:, columns])], 2)
    t = jax.device_get(state.transformation)

    def statistics(j: int, places: np.ndarray) -> np.ndarray:
        some, known = columns[places], moments[j, places]
        values = (
            mixing[j, some] @ sources[j] + np.outer(residual[some], noise) + means[j, some, None]
        )
        if t is not None:  # in a transformed column's own units, even the moments need the points
            own = transformations.backward(values.T, jax.tree.map(lambda a: a[some], t)).T
            changed = t.kind[some, None] != transformations.NONE
            values = np.where(changed, own, values)
            known = np.where(changed, np.stack([values.mean(1), values.std(1)], 1), known)
        return np.hstack([known, np.quantile(values, _QUARTILES, 1).T])

    parts = np.array_split(np.arange(len(columns)), -(-len(columns) // _COLUMNS_AT_ONCE))
    return np.array([np.vstack([statistics(j, part) for part in parts]) for j in range(len(means))])


# The model's moments. With many columns a covariance is large, so only `covariances` forms one.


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
def source_moments(state: State) -> tuple[Float[np.ndarray, "m k"], Float[np.ndarray, "m k"]]:
    """Each source's mean and standard deviation. Both are zero for one that was set aside."""
    tables, origin, scale = state.densities
    means, variances = (np.asarray(a, float) for a in _moments_on_the_grid(tables))
    units = np.asarray(scale) * np.asarray(state.columns.active)
    return (means - np.asarray(origin)) * units, np.sqrt(variances) * units


def loadings(state: State) -> Float[np.ndarray, "m r k"]:
    """What one standard deviation of each source adds to each column."""
    return mixing_matrices(state) * source_moments(state)[1][:, None]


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
