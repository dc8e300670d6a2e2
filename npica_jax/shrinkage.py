"""Covariances that stay sound on little, rounded or contaminated data."""

import jax
import jax.numpy as jnp
from jax import Array

from .batching import cholesky, eigh, inverse, solve_lower
from .config import Config
from .state import Columns, Prior
from .whitening import Moments, mean_and_covariance, restrict

# Candidate weights of the pooled covariance, in units of r + 2 rows.
_STRENGTHS = (0.25, 0.5, 1, 2, 4, 8, 16, 64)


def trust(squared_distances: Array, active: Array) -> Array:
    """One for any row that a component could plausibly have produced, then falling fast."""
    limit = (2 * jnp.sqrt(active.sum(dtype=squared_distances.dtype)) + 1) ** 2
    return (limit / jnp.maximum(squared_distances, limit)) ** 2


def locations_and_covariances(
    sums: Moments, centres: Array, transforms: Array, columns: Columns, config: Config
) -> tuple[Array, Array, Prior]:
    """From all components' moments about `centres` in the coordinates `transforms`.

    Returns the means in the units of X, the covariances in those coordinates, and their prior.
    """
    shifts, covariances = jax.vmap(mean_and_covariance, (0, None))(sums, columns.active)
    standard = transforms * columns.scale[None, None]
    inverses = inverse(standard)
    means = centres + columns.scale[None] * jnp.einsum("jab,jb->ja", inverses, shifts)
    rounding = transforms * columns.floor[None, None]
    covariances += rounding @ rounding.mT
    if config._recipe.covariance != "shrunk":
        return means, covariances, Prior(*jnp.zeros(2, means.dtype))
    return means, *_shrink(covariances, sums.mass, standard, inverses, columns.active)


def _shrink(
    covariances: Array, mass: Array, transforms: Array, inverses: Array, active: Array
) -> tuple[Array, Prior]:
    counts = mass[:, None, None]
    scatters = jax.vmap(lambda a, c: restrict(a @ restrict(c, active, 0) @ a.T, active, 0))(
        inverses, counts * covariances
    )
    pooled, kept = _pooled(scatters.sum(0), mass.sum(), active)
    root = cholesky(pooled)
    whitener = solve_lower(root, jnp.eye(len(root), dtype=root.dtype))[None]
    spectra = jnp.maximum(eigh(whitener @ scatters @ whitener.mT)[0], 0)
    strength = _strength(spectra, mass, active.sum(dtype=mass.dtype))
    factor = transforms @ root[None]
    shrunk = (counts * covariances + strength * factor @ factor.mT) / (counts + strength)
    return shrunk, Prior(strength, kept)


def _pooled(scatter: Array, n: Array, active: Array) -> tuple[Array, Array]:
    """The pooled covariance less the share of its correlations that is noise; the share kept."""
    pooled = restrict(scatter / n, active)
    variances = jnp.diagonal(pooled)
    squares = pooled**2 / jnp.outer(variances, variances)
    pairs = restrict(1 - jnp.eye(len(active), dtype=n.dtype), active, 0)
    noise = (pairs * (1 - squares) ** 2).sum() / n / ((pairs * squares).sum() + 1e-12)
    # Strong correlations have little noise, yet go singular as the columns near the rows.
    share = jnp.clip(noise + (active.sum(dtype=n.dtype) / n) ** 2, 1e-4, 1)
    return (1 - share) * pooled + share * jnp.diag(variances), 1 - share


def _strength(spectra: Array, mass: Array, rank: Array) -> Array:
    """Average the candidate strengths by their inverse-Wishart marginal likelihoods."""
    strengths = (rank + 2) * jnp.asarray(_STRENGTHS, mass.dtype)
    k, n = strengths[:, None, None], mass[None, :, None]
    # Eigenvalues ascend, so the inactive columns' zeros come first.
    order = jnp.arange(spectra.shape[1], dtype=mass.dtype)[None, None, ::-1]
    freedom = k + rank + 1
    half = jnp.maximum(freedom - order, 1) / 2
    terms = log_gamma_ratio(half, n / 2) - n / 2 * jnp.log(k + spectra[None])
    terms -= freedom / 2 * jnp.log1p(spectra[None] / k)
    evidence = jnp.where(order < rank, terms, 0).sum((1, 2))
    return jnp.exp(jax.nn.softmax(evidence) @ jnp.log(strengths))


def log_gamma_ratio(a: Array, b: Array) -> Array:
    """log Gamma(a + b) - log Gamma(a) by Stirling's series, to 0.003 for a >= 1.

    Unlike a difference of two `gammaln`, it does not cancel in float32, and it compiles quickly.
    """
    return (a - 0.5) * jnp.log1p(b / a) + b * (jnp.log(a + b) - 1) - b / (12 * a * (a + b))
