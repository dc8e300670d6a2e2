"""Known truths to check a fit against, and measures of how well it recovers one."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from ..algorithm import grid, kernels
from ..algorithm.paper import bandwidth_rule
from ..config import MAX_SOURCES, Config, in_precision, integer, is_key
from ..inputs import arrays, column_stats, frames
from ..inputs.column_stats import blank_state
from ..inputs.placement import SUM_TOLERANCE
from ..inputs.validation import MAX_COMPONENTS
from ..mm import is_finite
from ..runtime.compiling import compiled, public
from ..runtime.linalg import inverse
from ..runtime.loops import choose, inspectable
from ..state import Columns, State, Status

_CONFIG = Config.paper()
_N_ROWS = 10_000  # a state has a number of rows, which sets its bandwidths and its summary's sizes
_PARTS = 32  # a density is evaluated at this many points in each cell of the grid, to find edges
_WORST_ERROR = 0.01  # in a source's distribution function, as the grid holds it
_FAR = np.geomspace(grid.REACH, 1e4, 8192)  # mass beyond the grid is looked for at these points
_DEVIATIONS = 0.05, 20  # the grid cannot hold a source that is much narrower, or much wider


class Family(NamedTuple):
    """A named distribution of sources, with mean 0 and variance 1."""

    draw: Callable[[np.random.Generator, int], np.ndarray]
    density: Callable[[np.ndarray], np.ndarray]  # up to a factor


FAMILIES = {
    "uniform": Family(lambda rng, n: rng.uniform(-1, 1, n) * 3**0.5, lambda s: abs(s) <= 3**0.5),
    "laplace": Family(
        lambda rng, n: rng.laplace(size=n) / 2**0.5, lambda s: np.exp(-(2**0.5) * abs(s))
    ),
    "exponential": Family(
        lambda rng, n: rng.exponential(size=n) - 1, lambda s: np.exp(-s) * (s >= -1)
    ),
    "t3": Family(lambda rng, n: rng.standard_t(3, n) / 3**0.5, lambda s: (1 + s**2) ** -2),
    "bimodal": Family(
        lambda rng, n: rng.choice([-0.9, 0.9], n) + rng.normal(size=n) * 0.19**0.5,
        lambda s: np.exp(-((s - 0.9) ** 2) / 0.38) + np.exp(-((s + 0.9) ** 2) / 0.38),
    ),
    "gaussian": Family(lambda rng, n: rng.normal(size=n), lambda s: np.exp(-(s**2) / 2)),
}


@public
def from_parameters(
    weights: Real[ArrayLike, " m"],
    means: Real[ArrayLike, "m r"],
    mixing: Real[ArrayLike, "m r r"],
    densities: Any,
) -> State:
    """The state of a mixture that you specify, to serve as a known truth or as a start.

    A row of component j is `means[j] + mixing[j] @ sources`. `sample` draws such rows, `predict`
    is the Bayes classifier, and `log_density` and `marginal_density` are the true densities.

    The densities are stored on a grid, whose cells are about 0.02 wide near zero. A smooth source's
    log density is right to about 1e-4 in its bulk. An edge, such as a uniform source has, keeps its
    mass but is spread over the cell that it falls in. Where a density is zero it becomes 1e-20.
    A density is refused if the grid would misplace 1% of its mass, as at a pole or far from zero.

    Args:
        weights: the components' shares (m,), which sum to one.
        means: the components' means (m, r).
        mixing: their mixing matrices (m, r, r), each of which must be invertible.
        densities: `densities[j][k]` is the density of source k in component j; or give one for
            all the sources. Each is a name that `simulate` knows, or a function from a NumPy array
            of source values to their densities, up to a factor. Its variance should be about one.

    Returns:
        A state of the paper preset, which counts as fitted to 10,000 rows. For another preset, go
        on from `init_from(X, predict_proba(state, X), config)`. Bad traced values give the status
        `INVALID_INPUT`.

    Example:
        >>> import npica_jax as npica
        >>> truth = npica.from_parameters([1], [[0]], [[[1]]], "gaussian")
        >>> round(float(npica.log_density(truth, [[0]])[0]), 3)
        -0.919
    """
    named = {"weights": weights, "means": means, "mixing": mixing}
    given = [arrays.real(value, name) for name, value in named.items()]
    m, r = _sizes(*given)
    dtype = arrays.working_dtype(given[1])
    _check_values(dtype, *given)
    listed = _listed(densities, m, r)
    values = [[_on_the_grid(each, name, dtype) for name, each in row.items()] for row in listed]
    weights, means, mixing = (jnp.asarray(a, dtype) for a in given)
    state = _state(weights, means, mixing, _module(values).array(values))
    return dataclasses.replace(state, config=_CONFIG)


def _module(values: Any) -> Any:
    return jnp if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(values)) else np


def _sizes(weights: Any, means: Any, mixing: Any) -> tuple[int, int]:
    if means.ndim != 2:
        raise ValueError(f"means must have shape (components, columns); got {means.shape}.")
    m = integer("The number of components in means", means.shape[0], 1, MAX_COMPONENTS)
    r = integer("The number of columns in means", means.shape[1], 1, MAX_SOURCES)
    for name, array, shape in [("weights", weights, (m,)), ("mixing", mixing, (m, r, r))]:
        if array.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape}, since means has shape {means.shape}; "
                f"got {array.shape}."
            )
    return m, r


def _check_values(dtype: np.dtype, weights: Any, means: Any, mixing: Any) -> None:
    for name, array in {"weights": weights, "means": means, "mixing": mixing}.items():
        if inspectable(array) and not (abs(np.asarray(array)) <= np.finfo(dtype).max).all():
            raise ValueError(f"{name} holds NaN, infinity or a value too large for {dtype}.")
    if inspectable(weights) and not _are_shares(np.asarray(weights, float)):
        raise ValueError(f"weights must not be negative, and must sum to one; got {weights}.")
    if inspectable(mixing):
        matrices = np.asarray(mixing, dtype)
        # Each row is scaled, so that the columns of the data may be in any units.
        sizes = np.maximum(abs(matrices).max(2, keepdims=True), np.finfo(dtype).tiny)
        singular = np.linalg.matrix_rank(matrices / sizes) < matrices.shape[1]
        if singular.any():
            raise ValueError(f"mixing[{singular.argmax()}] is singular, or too nearly so.")
        if inspectable(means):
            spreads = np.linalg.norm(matrices.astype(float), axis=2)
            loss = (arrays.rounding_errors(np.asarray(means), dtype) / spreads).max(0)
            arrays.judge_rounding(loss.max(), f"column {loss.argmax()}", dtype)


def _are_shares(weights: Any) -> Any:
    return (weights >= 0).all() & (abs(weights.sum() - 1) < SUM_TOLERANCE)


def _listed(densities: Any, m: int, r: int) -> list[dict[str, Any]]:
    """For each component, its sources' densities under the names that errors call them by."""
    if isinstance(densities, str) or callable(densities):
        densities = [[densities] * r] * m
    table = np.array(densities, object)
    if table.shape != (m, r):
        raise ValueError(
            f"densities must be one name or function, or {m} lists of {r}: one for each source of "
            f"each component. Got {densities!r}."
        )
    return [{f"densities[{j}][{k}]": table[j, k] for k in range(r)} for j in range(m)]


def _on_the_grid(density: Any, name: str, dtype: np.dtype) -> Any:
    """The density's values at the nodes, scaled so that the greatest is one."""
    if isinstance(density, str) and density in FAMILIES:
        density = FAMILIES[density].density
    if not callable(density):
        raise ValueError(f"{name} must be a function or one of {list(FAMILIES)}; got {density!r}.")
    fine = grid.nodes(_PARTS * (_CONFIG.grid_size - 1) + 1)
    points = np.concatenate([-_FAR[::-1], fine, _FAR])
    with np.errstate(all="ignore"):  # the points reach far into the tails
        found = arrays.real(density(points), f"What {name} returns")
    if found.shape != points.shape:
        raise ValueError(
            f"{name} must return a density for each of the values that it is given: shape "
            f"{points.shape}, not {found.shape}."
        )
    xp = _module(found)
    found = xp.asarray(found, float)
    inside = found[len(_FAR) : -len(_FAR)]
    if xp is np:
        _check_density(inside[::_PARTS], name)
    values = _with_edges(inside / inside[::_PARTS].max(), xp)
    if xp is np:
        _check_table(values, points, found, name)
    return values.astype(dtype)


def _check_table(values: np.ndarray, points: np.ndarray, density: np.ndarray, name: str) -> None:
    """Refuse a density whose `values` at the nodes do not stand for it."""
    tails, fine = _FAR / grid.REACH, np.linspace(0, len(values) - 1, len(points) - 2 * len(_FAR))
    inside = np.exp(np.interp(fine, np.arange(len(values)), np.log(values + 1e-20)))
    left, right = np.outer(values[[0, -1]], tails**-grid.TAIL_POWER)
    both = np.stack([np.concatenate([left[::-1], inside, right]), density])
    upto = np.cumsum(np.where(np.isfinite(both), both, 0) * np.gradient(points), 1)
    errors = abs(upto[0] / upto[0, -1] - upto[1] / upto[1, -1])
    if errors.max() > _WORST_ERROR:
        raise ValueError(
            f"The grid cannot hold {name}: it would misplace {errors.max():.0%} of the mass, near "
            f"{points[errors.argmax()]:.3g}. A source must have no pole or spike, and lie near "
            "zero. Put its scale in mixing, and its location in means."
        )


def _check_density(values: np.ndarray, name: str) -> None:
    nodes, bad = grid.nodes(len(values)), ~np.isfinite(values) | (values < 0)
    if bad.any():
        raise ValueError(
            f"{name} must be finite and not negative, but is {values[bad.argmax()]} at "
            f"{nodes[bad.argmax()]:.4g}. It must return a density, not its log."
        )
    if not values.any():
        raise ValueError(f"{name} has no mass: it is zero from {nodes[0]:.0f} to {nodes[-1]:.0f}.")
    masses = values / values.max() * grid.spacing(len(values))
    mean = np.average(nodes, weights=masses)
    deviation = np.average((nodes - mean) ** 2, weights=masses) ** 0.5
    if not _DEVIATIONS[0] < deviation < _DEVIATIONS[1]:
        raise ValueError(
            f"{name} has a standard deviation of {deviation:.2g} on the grid, but should have one "
            "of about 1. Put its scale in mixing, and its location in means."
        )


def _with_edges(fine: Any, xp: Any) -> Any:
    """The values at the nodes, with the first node beyond each edge raised above zero.

    Logs are interpolated, so a zero there would take all the mass from the cell that holds the
    edge. A fall of 1 / f - f nats across that cell leaves it very nearly the share f.
    """
    values = fine[::_PARTS]
    inside = xp.maximum((fine[:-1].reshape(-1, _PARTS) > 0).mean(1, values.dtype), 1 / _PARTS)
    ratios = xp.exp(inside - 1 / inside)
    beyond = xp.maximum(xp.pad(values[:-1] * ratios, (1, 0)), xp.pad(values[1:] * ratios, (0, 1)))
    return xp.where(values == 0, beyond, values)


@compiled
def _state(
    weights: Float[Array, " m"],
    means: Float[Array, "m r"],
    mixing: Float[Array, "m r r"],
    values: Float[Array, "m r G"],
) -> State:
    (m, r), shares = means.shape, weights / weights.sum()
    centre = shares @ means
    # Each column's standard deviation, measured in a unit whose squares cannot overflow.
    parts = jnp.concatenate([mixing, (means - centre[None])[..., None]], 2)
    unit = abs(parts).max((0, 2))
    scale = unit * jnp.sqrt(shares @ ((parts / unit[None, :, None]) ** 2).sum(2))
    columns = Columns(scale, jnp.zeros_like(scale), jnp.ones(r, bool))
    n_rows = jnp.asarray(_N_ROWS, means.dtype)
    stats = column_stats.exact(columns, centre, jnp.diag(1 / scale), n_rows)
    blank = blank_state(m, jnp.int32(m), stats, in_precision(_CONFIG, means.dtype))

    area = grid.quadrature(_CONFIG.grid_size).astype(values.dtype)
    tables = jax.vmap(kernels.floored_logs)(values / (values @ area)[..., None])
    state = dataclasses.replace(
        blank,
        weights=shares,
        means=means,
        unmixing=inverse(mixing / scale[None, :, None]) / scale[None, None],
        bandwidths=bandwidth_rule(jnp.maximum(n_rows * shares, 1))[:, None] * blank.bandwidths,
        densities=blank.densities._replace(log_density=tables),
    )
    valid = is_finite(state) & _are_shares(weights) & (values >= 0).all()
    failed = dataclasses.replace(blank, status=jnp.int32(Status.INVALID_INPUT), n_rows=0 * n_rows)
    return choose(valid, state, failed)


# Random mixtures and their rows, drawn in NumPy.


class Simulation(NamedTuple):
    """Rows `X[i] = means[j] + mixing[j] @ sources`, where `j = labels[i]`."""

    X: Float[np.ndarray, "n r"]
    labels: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, " m"]
    means: Float[np.ndarray, "m r"]
    mixing: Float[np.ndarray, "m r r"]


def simulate(
    seed: int | PRNGKeyArray,
    n: int,
    r: int,
    n_components: int,
    *,
    separation: float = 6.0,
    sources: Sequence[str] = ("uniform", "laplace", "exponential", "t3", "bimodal"),
) -> Simulation:
    """Draw a random ICA mixture, and `n` rows from it.

    Each component's standard deviations lie between 0.5 and 1.5. To choose the parameters
    yourself, or to draw many replicates from one model, use `from_parameters` and `sample`.

    Args:
        seed: an integer, or a JAX random key outside jit.
        n: the number of rows.
        r: the number of columns.
        n_components: the number of clusters.
        separation: the distance between the closest two means.
        sources: the families from which each source's is drawn; "gaussian" is allowed too.

    Returns:
        The rows `X` and their `labels`, with the true `weights`, `means` and `mixing`.

    Example:
        >>> import npica_jax as npica
        >>> npica.simulate(0, n=250, r=3, n_components=2).X.shape
        (250, 3)
    """
    n, r, m = integer("n", n, 1), integer("r", r, 1), integer("n_components", n_components, 1)
    if not sources or not set(sources) <= set(FAMILIES):
        raise ValueError(
            f"sources must be a sequence of names from {list(FAMILIES)}; got {sources!r}."
        )
    if not 0 <= separation < np.inf:
        raise ValueError(f"separation must be finite and not negative, got {separation}.")
    rng = np.random.default_rng(_entropy(seed))
    weights = rng.uniform(1, 2, m)
    weights /= weights.sum()
    means = rng.normal(size=(m, r))
    if m > 1:
        means *= (
            separation / np.linalg.norm(means[:, None] - means, axis=2)[np.triu_indices(m, 1)].min()
        )
    left, right = np.linalg.qr(rng.normal(size=(2, m, r, r)))[0]
    mixing = left * rng.uniform(0.5, 1.5, (m, 1, r)) @ right
    families = rng.choice(list(sources), (m, r))
    labels = rng.choice(m, n, p=weights)
    X = np.empty((n, r))
    for j in range(m):
        members = labels == j
        drawn = np.stack([FAMILIES[name].draw(rng, members.sum()) for name in families[j]], axis=1)
        X[members] = drawn @ mixing[j].T + means[j]
    return Simulation(X, labels, weights, means, mixing)


def _entropy(seed: Any) -> Any:
    if isinstance(seed, jax.core.Tracer):
        raise ValueError(
            "simulate runs in NumPy, so its seed cannot be traced. Use `from_parameters` and "
            "`sample`."
        )
    return np.asarray(jax.random.key_data(seed)) if is_key(seed) else integer("seed", seed, 0)


# Measures of recovery.


def error_rate(labels: Any, predicted: Any) -> float:
    """The share of rows misclassified under the best one-to-one matching of clusters to classes.

    Args:
        labels: each row's class, under any names.
        predicted: each row's cluster.

    Returns:
        A number from 0 to 1.

    Example:
        >>> import npica_jax as npica
        >>> npica.error_rate(["a", "a", "b", "b"], [1, 1, 0, 1])
        0.25
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    (truth, unknown), (guess, unplaced) = map(frames.unwrapped, (labels, predicted))
    if unknown.any() or unplaced.any():
        raise ValueError("A label is masked or missing: leave its row out of both labellings.")
    if truth.ndim != 1 or truth.shape != guess.shape or not len(truth):
        raise ValueError(
            f"Both labellings must be 1-D and of one length, got {truth.shape} and {guess.shape}."
        )
    classes, clusters = (np.unique(a, return_inverse=True)[1] for a in (truth, guess))
    counts = np.zeros((classes.max() + 1, clusters.max() + 1))
    np.add.at(counts, (classes, clusters), 1)
    return float(1 - counts[linear_sum_assignment(counts, maximize=True)].sum() / len(truth))


def amari_distance(unmixing: Any, mixing: Any) -> Any:
    """Amari's index of how far an unmixing matrix is from undoing a mixing matrix.

    Args:
        unmixing: the estimate (k, r).
        mixing: the truth (r, k).

    Returns:
        A number from 0, if their product is a scaled permutation, to 1. It is a float, or a
        traced scalar if either matrix is traced.

    Example:
        >>> import npica_jax as npica
        >>> npica.amari_distance([[0, -2], [3, 0]], [[1, 0], [0, 1]])
        0.0
    """
    W, A = arrays.real(unmixing, "unmixing"), arrays.real(mixing, "mixing")
    if W.ndim != 2 or W.shape != A.shape[::-1] or len(W) > W.shape[1]:
        raise ValueError(
            f"unmixing must be (k, r) and mixing (r, k), with k <= r; got {W.shape} and {A.shape}."
        )
    traced = any(isinstance(a, jax.core.Tracer) for a in (W, A))
    if traced:
        product = abs(jnp.matmul(*(jnp.asarray(a, float) for a in (W, A)), precision="highest"))
    else:
        product = abs(np.asarray(W, float) @ np.asarray(A, float))
    excess = sum((product.sum(axis) / product.max(axis) - 1).sum() for axis in (0, 1))
    distance = excess / max(2 * len(W) * (len(W) - 1), 1)
    return distance if traced else float(distance)
