"""EM for a batch of mixtures of Student's t distributions, on standardised columns.

A t component has one mode, so it cannot absorb two clusters as a flexible density can. Its heavy
tails keep a few outliers from claiming a component. The E-step and the M-step are each one matrix
product with the rows' quadratic terms, which all the mixtures share. That makes restarts three
times as fast.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from ..algorithm.e_step import normalise, pinned
from ..runtime import loops
from ..runtime.linalg import TINY, restrict, whitener
from ..runtime.rows import Rows
from . import penalty

_EM_TOL = 2e-4  # EM stops once it gains less than this many nats per row and column
NARROW = 48  # with more columns, the quadratic terms would fill the memory and EM is slow
RIDGE = 1e-5  # this share of each mean square keeps a covariance invertible in float32


class Family(NamedTuple):
    """The constraints on one mixture, or on each of a batch."""

    freedom: Float[Array, "..."]
    pooling: Float[Array, "..."]  # the pooled covariance's share of each component's
    diagonal: Bool[Array, "..."]


class Fit(NamedTuple):
    responsibilities: Float[Array, "... m n"]
    squared: Float[Array, "... m n"]  # each row's squared distance from each component
    likelihood: Float[Array, "..."]  # the mean log density


def fit(
    rows: Rows,
    responsibilities: Float[Array, "batch m n"],
    families: Family,
    variances: Float[Array, "r n"],
    active: Bool[Array, " r"],
    max_iter: Int[Array, ""],
) -> Fit:
    """Run EM from these responsibilities. The cells' errors have these `variances`."""
    w, rank = rows.weights, active.sum(dtype=variances.dtype)
    (summed, evaluated), nu = _quadratic(rows.X, variances), families.freedom[:, None, None]
    constants = gammaln((nu + rank) / 2) - gammaln(nu / 2) - rank / 2 * jnp.log(jnp.pi * nu)

    def iterate(carry: tuple) -> tuple:
        (p, squared, likelihood), _, n_iter = carry
        mass, sums = rows.total((p @ w, summed(p * w[None, None] / (nu + squared))))
        forms, log_dets = jax.vmap(_m_step, (0, 0, 0, None))(mass, sums, families, active)
        squared = jnp.maximum(evaluated(forms), 0)
        counts = jnp.where(mass > 0, mass + 1, 0)
        factors = jnp.log(counts / counts.sum(1, keepdims=True)) - log_dets / 2
        joint = factors[..., None] + constants - (nu + rank) / 2 * jnp.log(1 + squared * (1 / nu))
        p, logs = jax.vmap(lambda each: normalise(pinned(each, rows.labels)))(joint)
        new = Fit(p, squared, rows.total(logs @ w) / mass.sum(1))
        return new, (jnp.abs(new.likelihood - likelihood) > _EM_TOL * rank).any(), n_iter + 1

    unknown = jnp.full_like(families.freedom, jnp.inf)
    first = Fit(responsibilities, jnp.zeros_like(responsibilities), unknown), True, jnp.int32(0)
    return loops.while_loop(lambda carry: carry[1] & (carry[2] < max_iter), iterate, first)[0]


def _quadratic(
    X: Float[Array, "n r"], variances: Float[Array, "r n"]
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Two functions of z = (1, x), which are expectations over the cells' errors.

    The first takes the rows' weights to the sum of z z'. The second takes a matrix A to each row's
    z'A z. The errors add their variances to the squares.
    """
    z, padded = jnp.hstack([jnp.ones_like(X[:, :1]), X]), jnp.pad(variances, ((1, 0), (0, 0)))
    size, across = z.shape[1], z.T
    if size > NARROW + 1:

        def summed(w: Float[Array, "m n"]) -> Float[Array, "m s s"]:
            return across[None] * w[:, None] @ z + jax.vmap(jnp.diag)(w @ padded.T)

        def evaluated(form: Float[Array, "m s s"]) -> Float[Array, "m n"]:
            return (form @ across * across[None]).sum(1) + jnp.diagonal(form, 0, 1, 2) @ padded

        return functools.partial(lax.map, summed), functools.partial(lax.map, evaluated)
    a, b = np.triu_indices(size)
    terms = across[a] * across[b] + jnp.where((a == b)[:, None], padded[a], 0)
    place = np.zeros((size, size), int)
    place[a, b] = place[b, a] = np.arange(len(a))
    twice = (1 + (a != b)).astype(X.dtype)
    return (
        lambda weights: (weights @ terms.T)[..., place],
        lambda forms: forms[..., a, b] * twice[None, None] @ terms,
    )


def _m_step(
    mass: Float[Array, " m"],
    sums: Float[Array, "m s s"],
    family: Family,
    active: Bool[Array, " r"],
) -> tuple[Float[Array, "m s s"], Float[Array, " m"]]:
    """From sums of products of (1, x) to squared distances, as quadratic forms in (1, x).

    Also returns the covariances' log determinants.
    """
    moments, eye = sums / (sums[:, :1, :1] + TINY), jnp.eye(len(active), dtype=sums.dtype)
    means = moments[:, 1:, :1]
    own = moments[:, 1:, 1:] * (1 + RIDGE * eye[None]) - means * means.mT
    prior_rows, widths, pooled = penalty.target(own, mass, active)
    share = (prior_rows / (prior_rows + mass))[:, None, None]
    own += share * (pooled[None] * widths[:, None] * widths[..., None] - own)
    own += family.pooling * (pooled[None] - own)
    own = jnp.where(family.diagonal, own * eye[None], own)

    white = whitener(jax.vmap(restrict, (0, None))(own, active))
    affine = jnp.concatenate([-white @ means, white], 2)
    return affine.mT @ affine, -2 * jnp.log(jnp.diagonal(white, 0, 1, 2)).sum(1)


def n_parameters(families: Family, m: Array, rank: Array) -> Float[Array, " batch"]:
    """The number of parameters in the covariances. The pooled part counts only once."""
    each = jnp.where(families.diagonal, rank, rank * (rank + 1) / 2)
    return each * (1 + (m - 1) * (1 - families.pooling) ** 2)
