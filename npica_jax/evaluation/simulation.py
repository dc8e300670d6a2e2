"""Random ICA mixtures and rows from them, drawn in NumPy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from ..config import integer, is_key
from .families import FAMILIES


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
