"""The default's penalty on one component: what it charges, and how the start settles it.

It acts as made-up rows would. Some draw the unmixing matrix toward one that whitens a prior
covariance, some keep it from resolving the columns' errors, and some draw each density toward the
reference.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..component import Component, Spread
from ..densities import shrunk
from ..runtime.linalg import TINY, cholesky, inverse, log_det, restrict
from ..state import Columns, Penalty, State
from . import shrinkage

# The prior covariance counts for this share of a component's rows too. Inflating a source imitates
# a smaller bandwidth, and this holds its variance on the grid below 1 + 1 / share.
_PIN = 0.05
_REFERENCE_ROWS = 10  # and one more for each column, as a search among more directions finds more


def settle(spread: Spread, state: State, pool: bool = False) -> tuple[Spread, State]:
    """At the start: the prior covariances in place of the components' own, and their shares.

    With `pool`, covariances that differ no more than by chance are held together. Memberships that
    are far from any fit must not ask for it, as they make all covariances alike.
    """
    active, mass = state.columns.active, spread.mass
    rows, made_up, own = shrinkage.scatters(spread, active)
    total, scatters = rows + _PIN * mass, made_up + _PIN * own
    if pool:
        chance, shared = _shared(spread, (made_up + own) / (rows + mass)[:, None, None], active)
        total, scatters = total + chance * mass, scatters + (chance * mass)[:, None, None] * shared
    covariances = scatters / total[:, None, None]
    solver = state.solver._replace(penalty=state.solver.penalty._replace(share=total / mass.sum()))
    return spread._replace(covariances=covariances), dataclasses.replace(state, solver=solver)


def _shared(
    spread: Spread, covariances: Float[Array, "m r r"], active: Bool[Array, " r"]
) -> tuple[Float[Array, ""], Float[Array, "m r r"]]:
    """`shrinkage.sharing`, for covariances in each component's own coordinates."""
    there, back = spread.transforms[:1] @ spread.inverses, spread.transforms @ spread.inverses[:1]
    chance, shared = shrinkage.sharing(there @ covariances @ there.mT, spread.mass, active)
    return chance, back @ shared[None] @ back.mT


def _around(
    to_grid: Float[Array, "r r"],
    share: Float[Array, ""],
    weight: Float[Array, ""],
    n_rows: Float[Array, ""],
    columns: Columns,
) -> Penalty:
    """The penalty whose prior covariance is the one that `to_grid` whitens."""
    standard, errors = to_grid * columns.scale[None], to_grid * columns.rounding[None]
    scatter = share * jnp.eye(len(standard), dtype=share.dtype) + weight * errors @ errors.T
    root = inverse(standard) @ restrict(
        cholesky(restrict(scatter, columns.active)), columns.active, 0
    )
    rank = columns.active.sum(dtype=share.dtype)
    return Penalty(share, root, log_det(standard) - rank / 2, (_REFERENCE_ROWS + rank) / n_rows)


def anchor(c: Component) -> Component:
    """At the start, once the prior covariance has been whitened."""
    weight = c.mass / c.n_rows
    return c._replace(penalty=_around(c.to_grid, c.penalty.share, weight, c.n_rows, c.columns))


def afresh(state: State) -> Penalty:
    """A penalty for a state that has none, as if its matrices had been the start's."""
    each, weights = jax.vmap(_around, (0, 0, 0, None, None)), state.weights
    n_rows = jnp.maximum(state.n_rows, 1)
    return each(state.to_grid, _PIN * weights + TINY, weights, n_rows, state.columns)


def with_prior(spread: Spread, state: State) -> tuple[Spread, State]:
    """Each covariance with the made-up rows added, for the kinds of ICA that whiten."""
    penalty, weights = state.solver.penalty, (spread.mass / spread.mass.sum())[:, None, None]
    roots = spread.transforms @ penalty.root
    scatters = weights * spread.covariances + roots @ roots.mT
    return spread._replace(covariances=scatters / (weights + penalty.share[:, None, None])), state


def charge(
    penalty: Penalty,
    to_grid: Float[Array, "r r"],
    log_smoothed: Float[Array, "r G"],
    columns: Columns,
) -> Float[Array, ""]:
    """The penalty per row of the data, given log N_h q. It is a sum of divergences."""
    logs, masses = shrunk.reference(log_smoothed.shape[-1], log_smoothed.dtype)
    standard = to_grid * columns.scale[None]
    volume = penalty.share * (penalty.level - log_det(standard))
    squares = (jnp.where(columns.active[:, None], standard @ penalty.root, 0) ** 2).sum()
    return (
        volume
        + squares / 2
        + penalty.reference_share * ((logs[None] - log_smoothed) @ masses).sum()
    )


def total(state: State, log_smoothed: Float[Array, "m r G"]) -> Float[Array, ""]:
    each = jax.vmap(charge, (0, 0, 0, None))
    charges = each(state.solver.penalty, state.to_grid, log_smoothed, state.columns)
    return jnp.where(state.weights > 0, charges, 0).sum()
