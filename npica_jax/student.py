"""EM for a mixture of elliptical Student's t distributions, which the default starts from.

Its components are unimodal, so one cannot swallow two clusters as flexible marginals can, and its
tails keep a few stray rows from claiming a component.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import shrinkage
from .batching import cholesky, solve_lower
from .columns import Survey
from .config import Config
from .model import normalise
from .rows import Rows
from .state import Prior
from .whitening import Moments, distances, moments, project, restrict

_FREEDOMS = (4, 8, 16, 64, 512)  # degrees of freedom; the last is as good as Gaussian
_MAX_ITER = 40
_TOL = 5e-5


class Mixture(NamedTuple):
    mass: Array  # (m,)
    centres: Array  # (m, r)
    whiteners: Array  # (m, r, r)
    log_dets: Array  # (m,) of the whiteners, relative to that of all the data
    freedom: Array  # () shared by the components
    prior: Prior


def _log_kernel(squared: Array, freedom: Array, rank: Array) -> Array:
    return -(freedom + rank) / 2 * jnp.log1p(squared / freedom)


def _log_constant(freedom: Array, rank: Array) -> Array:
    return shrinkage.log_gamma_ratio(freedom / 2, rank / 2) - rank / 2 * jnp.log(jnp.pi * freedom)


def _log_factors(mixture: Mixture) -> Array:
    return jnp.log((mixture.mass + 1) / (mixture.mass + 1).sum()) + mixture.log_dets


def _expect(mixture: Mixture, x: Array, active: Array) -> tuple[Array, Array, Array, Array]:
    """Whitened rows, their squared lengths, memberships, and log densities up to a constant."""
    v = jax.vmap(project, (0, 0, None))(mixture.whiteners, mixture.centres, x)
    squared = jax.vmap(distances, (0, None))(v, active)
    kernel = _log_kernel(squared, mixture.freedom, active.sum(dtype=x.dtype))
    return v, squared, *normalise(_log_factors(mixture)[:, None] + kernel)


def fit(
    rows: Rows, assign: Callable[[Array], Array], overall: Survey, config: Config
) -> tuple[Mixture, Array]:
    """Run EM from the memberships `assign(x)`. Returns the mixture and its score, or -inf."""
    columns, dtype = overall.columns, rows.X.dtype
    active, rank = columns.active, columns.active.sum(dtype=dtype)
    freedoms = jnp.asarray(
        _FREEDOMS if config._recipe.start == "student" else _FREEDOMS[-1:], dtype
    )
    constants = _log_constant(freedoms, rank)
    Carry = tuple[Mixture, Moments, Array, Array, Array, Array]

    def iterate(carry: Carry) -> Carry:
        old, sums, freedom, previous, _, count = carry
        centres, covariances, prior = shrinkage.locations_and_covariances(
            sums, old.centres, old.whiteners, columns, config
        )
        roots = cholesky(jax.vmap(restrict, (0, None))(covariances, active))
        new = Mixture(
            sums.mass,
            centres,
            solve_lower(roots, old.whiteners),
            old.log_dets - jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(1),
            freedom,
            prior,
        )

        def gather(x: Array, w: Array) -> tuple[Moments, Array, Array]:
            v, squared, p, log_total = _expect(new, x, active)
            p *= w[None]
            kernels = _log_kernel(squared[None], freedoms[:, None, None], rank)
            trust = (freedom + rank) / (freedom + squared)
            return jax.vmap(moments)(v, p, trust), w @ log_total, jnp.tensordot(kernels, p, 2)

        sums, log_likelihood, fits = rows.sum(gather)
        n = sums.mass.sum()
        freedom = jnp.exp(jax.nn.softmax(fits + n * constants) @ jnp.log(freedoms))
        value = log_likelihood / n / rank
        return new, sums, freedom, value, jnp.abs(value - previous), count + 1

    def first_moments(x: Array, w: Array) -> Moments:
        v = project(overall.whitener, overall.centre, x)
        return jax.vmap(moments, (None, 0))(v, assign(x) * w[None])

    sums = rows.sum(first_moments)
    m, infinite = len(sums.mass), jnp.full((), jnp.inf, dtype)
    freedom = freedoms[min(1, len(freedoms) - 1)]
    centres, whiteners = (jnp.broadcast_to(a, (m, *a.shape)) for a in overall[1:])
    start = Mixture(
        sums.mass, centres, whiteners, jnp.zeros(m, dtype), freedom, Prior(freedom, freedom)
    )
    carry = start, sums, freedom, infinite, infinite, jnp.int32(0)
    mixture = lax.while_loop(lambda c: (c[4] > _TOL) & (c[5] < _MAX_ITER), iterate, carry)[0]
    return mixture, jnp.where((sums.mass > 0).all(), _score(mixture, rows, active), -jnp.inf)


def log_densities(
    squared: Array, own: Array, mass: Array, prior: Prior, freedom: Array, rank: Array
) -> tuple[Array, Array]:
    """Log densities (m, k) of whitened rows: as fitted, and had each row been left out.

    By Sherman and Morrison's formula; `own` is the membership that one copy of a row had.
    """
    n = mass[:, None] + 0.01
    total = n + prior.rows
    stretch = n / jnp.maximum(n - own, 0.01)
    trust = (freedom + rank) / (freedom + squared)
    # A row enters a covariance directly, and again through the pooled one.
    entry = own * (stretch + prior.correlation * prior.rows / mass.sum())
    kept = 1 - jnp.minimum(entry * trust * squared / total, 0.98)
    fewer = 1 - own / jnp.maximum(total, 2)
    left_out = _log_kernel(stretch**2 * fewer * squared / kept, freedom, rank)
    left_out += (rank * jnp.log(fewer) - jnp.log(kept)) / 2
    constant = _log_constant(freedom, rank)
    return constant + _log_kernel(squared, freedom, rank), constant + left_out


def _score(mixture: Mixture, rows: Rows, active: Array) -> Array:
    """The mean leave-one-out log density, less the memberships' entropy as in the ICL criterion."""
    rank = active.sum(dtype=rows.X.dtype)

    def total(x: Array, w: Array) -> Array:
        _, squared, p, _ = _expect(mixture, x, active)
        own = p * jnp.minimum(w, 1)[None]
        _, left_out = log_densities(
            squared, own, mixture.mass, mixture.prior, mixture.freedom, rank
        )
        joint = _log_factors(mixture)[:, None] + left_out
        return w @ (normalise(joint)[0] * joint).sum(0)

    score = rows.sum(total) / mixture.mass.sum()
    return jnp.where(jnp.isfinite(score), score, -jnp.inf)
