"""Simulated ICA mixtures, and two measures of how well a fit recovers one. NumPy, on the host."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from .config import integer, is_key
from .inputs import frames

# Each has mean 0 and variance 1.
_SOURCES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "uniform": lambda rng, n: rng.uniform(-1, 1, n) * 3**0.5,
    "laplace": lambda rng, n: rng.laplace(size=n) / 2**0.5,
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "t3": lambda rng, n: rng.standard_t(3, n) / 3**0.5,
    "bimodal": lambda rng, n: rng.choice([-0.9, 0.9], n) + rng.normal(size=n) * 0.19**0.5,
    "gaussian": lambda rng, n: rng.normal(size=n),
}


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

    Each component's standard deviations lie between 0.5 and 1.5.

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
    if not sources or not set(sources) <= set(_SOURCES):
        raise ValueError(
            f"sources must be a sequence of names from {list(_SOURCES)}; got {sources!r}."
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
        drawn = np.stack([_SOURCES[name](rng, members.sum()) for name in families[j]], axis=1)
        X[members] = drawn @ mixing[j].T + means[j]
    return Simulation(X, labels, weights, means, mixing)


def _entropy(seed: Any) -> Any:
    if isinstance(seed, jax.core.Tracer):
        raise ValueError("simulate runs in NumPy, so its seed cannot be traced. Use `sample`.")
    return np.asarray(jax.random.key_data(seed)) if is_key(seed) else integer("seed", seed, 0)


def error_rate(labels: ArrayLike, predicted: ArrayLike) -> float:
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


def amari_distance(unmixing: ArrayLike, mixing: ArrayLike) -> float:
    """Amari's index of how far an unmixing matrix is from undoing a mixing matrix.

    Args:
        unmixing: the estimate (k, r).
        mixing: the truth (r, k).

    Returns:
        A number from 0, if their product is a scaled permutation, to 1.

    Example:
        >>> import npica_jax as npica
        >>> npica.amari_distance([[0, -2], [3, 0]], [[1, 0], [0, 1]])
        0.0
    """
    W, A = (frames.filled(a).astype(float) for a in (unmixing, mixing))
    if W.ndim != 2 or W.shape != A.shape[::-1] or len(W) > W.shape[1]:
        raise ValueError(
            f"unmixing must be (k, r) and mixing (r, k), with k <= r; got {W.shape} and {A.shape}."
        )
    product, r = np.abs(W @ A), len(W)
    excess = sum((product.sum(axis) / product.max(axis) - 1).sum() for axis in (0, 1))
    return float(excess / max(2 * r * (r - 1), 1))
