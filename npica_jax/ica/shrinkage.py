"""Covariances that stay sound on little or contaminated data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..component import Spread
from ..runtime.linalg import cholesky, eigh, restrict, solve_lower, squared_lengths
from ..state import Shrinkage
from .whitening import Moments, weighted_moments

# Candidate weights of the pooled covariance, in units of r + 2 rows: next to none, to nearly tied.
_STRENGTHS = (0.25, 0.5, 1, 2, 4, 8, 16, 64)
_LEAST_DIAGONAL_SHARE = 1e-4  # keeps the pooled covariance invertible in float32
_NO_CORRELATION = 1e-12  # avoids 0 / 0 for a single column

Shrink = Callable[[Spread, Bool[Array, " r"]], tuple[Float[Array, "m r r"], Shrinkage]]


def robust_moments(
    v: Float[Array, "r k"], weights: Float[Array, " k"], active: Bool[Array, " r"]
) -> Moments:
    """A row counts in full out to twice the typical distance and one more, then less and less."""
    limit = (2 * jnp.sqrt(active.sum(dtype=v.dtype)) + 1) ** 2
    discount = (limit / jnp.maximum(squared_lengths(v, active), limit)) ** 2
    return weighted_moments(v, weights, discount)


def none(spread: Spread, active: Bool[Array, " r"]) -> tuple[Float[Array, "m r r"], Shrinkage]:
    zero = jnp.zeros((), spread.mass.dtype)
    return spread.covariances, Shrinkage(zero, zero)


def toward_pooled(
    spread: Spread, active: Bool[Array, " r"]
) -> tuple[Float[Array, "m r r"], Shrinkage]:
    """Each covariance's mean under an inverse-Wishart prior, whose strength the data choose."""
    mass, counts = spread.mass, spread.mass[:, None, None]
    scatters = jax.vmap(lambda a, c: restrict(a @ restrict(c, active, 0) @ a.T, active, 0))(
        spread.inverses, counts * spread.covariances
    )
    pooled, kept = _pooled(scatters.sum(0), mass.sum(), active)
    root = cholesky(pooled)
    whitener = solve_lower(root, jnp.eye(len(root), dtype=root.dtype))[None]
    spectra = jnp.maximum(eigh(whitener @ scatters @ whitener.mT)[0], 0)
    strength = _strength(spectra, mass, active.sum(dtype=mass.dtype))
    factor = spread.transforms @ root[None]
    shrunk = (counts * spread.covariances + strength * factor @ factor.mT) / (counts + strength)
    return shrunk, Shrinkage(strength, kept)


def _pooled(
    scatter: Float[Array, "r r"], n: Float[Array, ""], active: Bool[Array, " r"]
) -> tuple[Float[Array, "r r"], Float[Array, ""]]:
    """The pooled covariance less the share of its correlations that is noise; the share kept."""
    pooled = restrict(scatter / n, active)
    variances = jnp.diagonal(pooled)
    squares = pooled**2 / jnp.outer(variances, variances)
    pairs = restrict(1 - jnp.eye(len(active), dtype=n.dtype), active, 0)
    noise = (pairs * (1 - squares) ** 2).sum() / n / ((pairs * squares).sum() + _NO_CORRELATION)
    # Strong correlations have little noise, yet go singular as the columns near the rows.
    share = jnp.clip(noise + (active.sum(dtype=n.dtype) / n) ** 2, _LEAST_DIAGONAL_SHARE, 1)
    return (1 - share) * pooled + share * jnp.diag(variances), 1 - share


def _strength(
    spectra: Float[Array, "m r"], mass: Float[Array, " m"], rank: Float[Array, ""]
) -> Float[Array, ""]:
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


def log_gamma_ratio(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """log Gamma(a + b) - log Gamma(a) by Stirling's series, to 0.003 for a >= 1.

    Unlike a difference of two `gammaln`, it does not cancel in float32, and it compiles quickly.
    """
    return (a - 0.5) * jnp.log1p(b / a) + b * (jnp.log(a + b) - 1) - b / (12 * a * (a + b))
