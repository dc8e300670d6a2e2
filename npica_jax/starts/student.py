"""EM for a mixture of elliptical Student's t distributions, on standardised columns.

Its components are unimodal, so one cannot swallow two clusters as flexible marginals can, and its
tails keep a few stray rows from claiming a component.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..ica import shrinkage
from ..model import normalise
from ..runtime.linalg import TINY, cholesky, restrict, solve_lower
from ..runtime.rows import Rows

_TOL = 1e-4  # in nats per row: a start need only find the basin
RIDGE = 1e-5  # of each variance: keeps a covariance invertible in float32


class Fit(NamedTuple):
    memberships: Float[Array, "m n"]
    squared: Float[Array, "m n"]  # each row's squared distance from each component
    likelihood: Float[Array, ""]  # the mean log density
    change: Float[Array, ""]
    n_iter: Int[Array, ""]


def fit(
    rows: Rows,
    memberships: Float[Array, "m n"],
    errors: Float[Array, " r"],
    active: Bool[Array, " r"],
    freedom: Float[Array, ""],
    max_iter: Int[Array, ""],
) -> Fit:
    """Run EM from `memberships`. Each row is blurred by its columns' `errors`."""
    z, w, dtype = rows.X.T, rows.weights, rows.X.dtype
    rank, eye = active.sum(dtype=dtype), jnp.eye(len(z), dtype=dtype)
    constant = _log_gamma_ratio(freedom / 2, rank / 2) - rank / 2 * jnp.log(jnp.pi * freedom)

    def iterate(last: Fit) -> Fit:
        members = last.memberships * w[None]
        precisions = members * (freedom + rank) / (freedom + last.squared)
        mass, weight, first = rows.total((members.sum(1), precisions.sum(1), precisions @ z.T))
        weight = weight[:, None] + TINY
        # Centring before squaring keeps a tight cluster accurate in float32.
        centred = z[None] - (first / weight)[..., None]
        own = rows.total((centred * precisions[:, None]) @ centred.mT) / weight[..., None]
        own = own * (1 + RIDGE * eye[None]) + jnp.diag(errors**2)[None]

        prior_rows, widths, pooled = shrinkage.target(own, mass, active)
        share = (prior_rows / (prior_rows + mass))[:, None, None]
        covariances = (1 - share) * own + share * pooled[None] * widths[:, None] * widths[..., None]
        roots = cholesky(jax.vmap(restrict, (0, None))(covariances, active))
        whiteners = solve_lower(roots, jnp.broadcast_to(eye, roots.shape))
        blur = ((whiteners * errors[None, None]) ** 2).sum((1, 2))
        squared = ((whiteners @ centred) ** 2).sum(1) + blur[:, None]
        counts = jnp.where(mass > 0, mass + 1, 0)
        factors = jnp.log(counts / counts.sum())
        factors += jnp.log(jnp.diagonal(whiteners, axis1=1, axis2=2)).sum(1)
        p, logs = normalise(factors[:, None] - (freedom + rank) / 2 * jnp.log1p(squared / freedom))
        likelihood = rows.total(w @ logs) / mass.sum() + constant
        return Fit(p, squared, likelihood, jnp.abs(likelihood - last.likelihood), last.n_iter + 1)

    infinite = jnp.full((), jnp.inf, dtype)
    start = Fit(memberships, jnp.zeros_like(memberships), infinite, infinite, jnp.int32(0))
    return lax.while_loop(
        lambda last: (last.change > _TOL) & (last.n_iter < max_iter), iterate, start
    )


def _log_gamma_ratio(a: Float[Array, ""], b: Float[Array, ""]) -> Float[Array, ""]:
    """log Gamma(a + b) - log Gamma(a) by Stirling's series, to 1e-4 for a >= 4.

    Unlike a difference of two `gammaln`, it compiles quickly.
    """
    return (a - 0.5) * jnp.log1p(b / a) + b * (jnp.log(a + b) - 1) - b / (12 * a * (a + b))
