"""Two measures of how well a fit recovers the truth."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..inputs import arrays, frames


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


def amari_distance(unmixing: ArrayLike, mixing: ArrayLike) -> Any:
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
