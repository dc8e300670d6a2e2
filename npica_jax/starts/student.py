"""EM for a mixture of elliptical Student's t distributions.

Its components are unimodal, so one cannot swallow two clusters as flexible marginals can, and its
tails keep a few stray rows from claiming a component.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..ica import shrinkage, whitening
from ..ica.whitening import Moments, weighted_moments
from ..inputs.survey import Survey
from ..model import normalise
from ..runtime.linalg import cholesky, project, restrict, solve_lower, squared_lengths
from ..runtime.rows import Rows
from ..runtime.trees import repeat
from ..state import Shrinkage

FREEDOMS = (4, 8, 16, 64, 512)  # degrees of freedom; the last is as good as Gaussian
# A start need only find the basin, so EM ends early. The tolerance is per row and column.
_MAX_ITER, _TOL = 40, 5e-5
_LEAST_MASS = 0.01  # what is left of a component when its only row is left out
_LARGEST_LEVERAGE = 0.98  # a row with all of a direction's variance would score minus infinity


class Mixture(NamedTuple):
    mass: Float[Array, " m"]
    centres: Float[Array, "m r"]
    whiteners: Float[Array, "m r r"]
    log_dets: Float[Array, " m"]  # of the whiteners, relative to that of all the data
    freedom: Float[Array, ""]  # shared by the components
    shrinkage: Shrinkage


class _Iteration(NamedTuple):
    mixture: Mixture
    sums: Moments  # under `mixture`, for the next one
    freedom: Float[Array, ""]  # likewise
    likelihood: Float[Array, ""]
    change: Float[Array, ""]
    n_iter: Int[Array, ""]


class _Expectation(NamedTuple):
    whitened: Float[Array, "m r k"]
    squared: Float[Array, "m k"]  # their lengths
    memberships: Float[Array, "m k"]
    log_density: Float[Array, " k"]  # up to a constant


def _log_kernel(
    squared: Float[Array, "..."], freedom: Float[Array, "..."], rank: Float[Array, ""]
) -> Float[Array, "..."]:
    return -(freedom + rank) / 2 * jnp.log1p(squared / freedom)


def _log_constant(freedom: Float[Array, "*each"], rank: Float[Array, ""]) -> Float[Array, "*each"]:
    return shrinkage.log_gamma_ratio(freedom / 2, rank / 2) - rank / 2 * jnp.log(jnp.pi * freedom)


def _log_factors(mixture: Mixture) -> Float[Array, " m"]:
    return jnp.log((mixture.mass + 1) / (mixture.mass + 1).sum()) + mixture.log_dets


def _expect(mixture: Mixture, x: Float[Array, "r k"], active: Bool[Array, " r"]) -> _Expectation:
    v = jax.vmap(project, (0, 0, None))(mixture.whiteners, mixture.centres, x)
    squared = jax.vmap(squared_lengths, (0, None))(v, active)
    kernel = _log_kernel(squared, mixture.freedom, active.sum(dtype=x.dtype))
    return _Expectation(v, squared, *normalise(_log_factors(mixture)[:, None] + kernel))


def fit(
    rows: Rows,
    assign: Callable[[Float[Array, "r k"]], Float[Array, "m k"]],
    survey: Survey,
    shrink: shrinkage.Shrink,
    candidates: tuple[int, ...],
) -> tuple[Mixture, Float[Array, ""]]:
    """Run EM from the memberships `assign(x)`, with degrees of freedom among `candidates`.

    Returns the mixture and its score, or -inf.
    """
    columns, dtype = survey.columns, rows.X.dtype
    active, rank = columns.active, columns.active.sum(dtype=dtype)
    freedoms = jnp.asarray(candidates, dtype)
    constants = _log_constant(freedoms, rank)

    def iterate(last: _Iteration) -> _Iteration:
        old = last.mixture
        spread = whitening.centre(last.sums, old.centres, old.whiteners, columns)
        covariances, shrunk = shrink(spread, active)
        roots = cholesky(jax.vmap(restrict, (0, None))(covariances, active))
        new = Mixture(
            spread.mass,
            spread.means,
            solve_lower(roots, old.whiteners),
            old.log_dets - jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(1),
            last.freedom,
            shrunk,
        )

        def gather(x: Float[Array, "r k"], w: Float[Array, " k"]) -> tuple:
            v, squared, p, log_total = _expect(new, x, active)
            p *= w[None]
            kernels = _log_kernel(squared[None], freedoms[:, None, None], rank)
            precisions = (new.freedom + rank) / (new.freedom + squared)
            sums = jax.vmap(weighted_moments)(v, p, precisions)
            return sums, w @ log_total, jnp.tensordot(kernels, p, 2)

        sums, log_likelihood, fits = rows.sum(gather)
        n = sums.mass.sum()
        freedom = jnp.exp(jax.nn.softmax(fits + n * constants) @ jnp.log(freedoms))
        value = log_likelihood / n / rank
        change = jnp.abs(value - last.likelihood)
        return _Iteration(new, sums, freedom, value, change, last.n_iter + 1)

    def first_moments(x: Float[Array, "r k"], w: Float[Array, " k"]) -> Moments:
        v = project(survey.whitener, survey.centre, x)
        return jax.vmap(whitening.moments, (None, 0, None))(v, assign(x) * w[None], active)

    sums = rows.sum(first_moments)
    m, infinite = len(sums.mass), jnp.full((), jnp.inf, dtype)
    freedom = freedoms[min(1, len(freedoms) - 1)]
    centres, whiteners = repeat((survey.centre, survey.whitener), m)
    start = Mixture(
        sums.mass, centres, whiteners, jnp.zeros(m, dtype), freedom, Shrinkage(freedom, freedom)
    )
    mixture = lax.while_loop(
        lambda last: (last.change > _TOL) & (last.n_iter < _MAX_ITER),
        iterate,
        _Iteration(start, sums, freedom, infinite, infinite, jnp.int32(0)),
    ).mixture
    return mixture, jnp.where((sums.mass > 0).all(), _score(mixture, rows, active), -jnp.inf)


def log_densities(
    squared: Float[Array, "m k"],
    own: Float[Array, "m k"],
    mass: Float[Array, " m"],
    shrunk: Shrinkage,
    freedom: Float[Array, ""],
    rank: Float[Array, ""],
) -> tuple[Float[Array, "m k"], Float[Array, "m k"]]:
    """Log densities of whitened rows: as fitted, and had each row been left out.

    By Sherman and Morrison's formula; `own` is the membership that one copy of a row had.
    """
    n = mass[:, None] + _LEAST_MASS
    total = n + shrunk.prior_rows
    stretch = n / jnp.maximum(n - own, _LEAST_MASS)
    precisions = (freedom + rank) / (freedom + squared)
    # A row enters a covariance directly, and again through the pooled one.
    entry = own * (stretch + shrunk.correlation * shrunk.prior_rows / mass.sum())
    kept = 1 - jnp.minimum(entry * precisions * squared / total, _LARGEST_LEVERAGE)
    fewer = 1 - own / jnp.maximum(total, 2)
    left_out = _log_kernel(stretch**2 * fewer * squared / kept, freedom, rank)
    left_out += (rank * jnp.log(fewer) - jnp.log(kept)) / 2
    constant = _log_constant(freedom, rank)
    return constant + _log_kernel(squared, freedom, rank), constant + left_out


def _score(mixture: Mixture, rows: Rows, active: Bool[Array, " r"]) -> Float[Array, ""]:
    """The mean leave-one-out log density, less the memberships' entropy as in the ICL criterion."""
    rank = active.sum(dtype=rows.X.dtype)

    def total(x: Float[Array, "r k"], w: Float[Array, " k"]) -> Float[Array, ""]:
        _, squared, p, _ = _expect(mixture, x, active)
        own = p * jnp.minimum(w, 1)[None]
        _, left_out = log_densities(
            squared, own, mixture.mass, mixture.shrinkage, mixture.freedom, rank
        )
        joint = _log_factors(mixture)[:, None] + left_out
        return w @ (normalise(joint)[0] * joint).sum(0)

    score = rows.sum(total) / mixture.mass.sum()
    return jnp.where(jnp.isfinite(score), score, -jnp.inf)
