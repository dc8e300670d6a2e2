"""EM for a mixture of elliptical Student's t distributions, on standardised columns.

Its components are unimodal, so one cannot swallow two clusters as flexible marginals can, and its
tails keep a few stray rows from claiming a component.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..ica import shrinkage
from ..model import normalise, pinned
from ..runtime.linalg import TINY, cholesky, restrict, solve_lower
from ..runtime.rows import Rows
from . import mean_field
from .mean_field import Guess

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
    gaps: Bool[Array, "r n"] | None = None,
    is_round: Bool[Array, ""] | bool = False,
) -> Fit:
    """Run EM from `memberships`. Each row is blurred by its columns' `errors`.

    The rows hold zero in their `gaps`. If `is_round`, all components share one diagonal covariance.
    """
    z, w, dtype = rows.X.T, rows.weights, rows.X.dtype
    rank, eye = active.sum(dtype=dtype), jnp.eye(len(z), dtype=dtype)
    seen = rank if gaps is None else rank - gaps.sum(0, dtype=dtype)[None]
    constant = _log_gamma_ratio(freedom / 2, seen / 2) - seen / 2 * jnp.log(jnp.pi * freedom)

    def iterate(carry: tuple[Fit, Guess | None]) -> tuple[Fit, Guess | None]:
        last, guess = carry
        members = last.memberships * w[None]
        precisions = members * (freedom + seen) / (freedom + last.squared)
        first = precisions @ z.T if guess is None else (guess.rows * precisions[:, None]).sum(2)
        mass, weight, first = rows.total((members.sum(1), precisions.sum(1), first))
        weight = weight[:, None] + TINY
        # Centring before squaring keeps a tight cluster accurate in float32.
        means = (first / weight)[..., None]
        centred = (z[None] if guess is None else guess.rows) - means
        own = rows.total((centred * precisions[:, None]) @ centred.mT) / weight[..., None]
        if guess is not None:
            unseen = rows.total(members @ guess.gaps.T) * guess.variances / weight
            own += unseen[..., None] * eye[None]
        own = own * (1 + RIDGE * eye[None]) + jnp.diag(errors**2)[None]

        prior_rows, widths, pooled = shrinkage.target(own, mass, active)
        share = (prior_rows / (prior_rows + mass))[:, None, None]
        covariances = (1 - share) * own + share * pooled[None] * widths[:, None] * widths[..., None]
        covariances = jnp.where(is_round, (pooled * eye)[None], covariances)
        roots = cholesky(jax.vmap(restrict, (0, None))(covariances, active))
        whiteners = solve_lower(roots, jnp.broadcast_to(eye, roots.shape))
        offsets: Any = 0.0
        if guess is not None:
            guess, offsets = mean_field.refine(guess, means, whiteners)
            centred = guess.rows - means
        blur = ((whiteners * errors[None, None]) ** 2).sum((1, 2))
        squared = ((whiteners @ centred) ** 2).sum(1) + blur[:, None]
        counts = jnp.where(mass > 0, mass + 1, 0)
        factors = jnp.log(counts / counts.sum())
        factors += jnp.log(jnp.diagonal(whiteners, axis1=1, axis2=2)).sum(1)
        falls = (freedom + seen) / 2 * jnp.log1p(squared / freedom)
        p, logs = normalise(pinned(factors[:, None] + constant + offsets - falls, rows.labels))
        likelihood = rows.total(w @ logs) / mass.sum()
        change = jnp.abs(likelihood - last.likelihood)
        return Fit(p, squared, likelihood, change, last.n_iter + 1), guess

    infinite = jnp.full((), jnp.inf, dtype)
    start = Fit(memberships, jnp.zeros_like(memberships), infinite, infinite, jnp.int32(0))
    guess = None if gaps is None else mean_field.first(rows, memberships, gaps)
    return lax.while_loop(
        lambda last: (last[0].change > _TOL) & (last[0].n_iter < max_iter), iterate, (start, guess)
    )[0]


def _log_gamma_ratio(a: Float[Array, ""], b: Float[Array, "*each"]) -> Float[Array, "*each"]:
    """log Gamma(a + b) - log Gamma(a) by Stirling's series, to 1e-4 for a >= 4.

    Unlike a difference of two `gammaln`, it compiles quickly.
    """
    return (a - 0.5) * jnp.log1p(b / a) + b * (jnp.log(a + b) - 1) - b / (12 * a * (a + b))
