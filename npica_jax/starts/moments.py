"""The components' first moments, from given responsibilities and no earlier state.

Moments are accurate only in coordinates that already suit the component, so those are found first.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .. import model
from ..component import components
from ..e_step import fallback
from ..e_step.expectation import Expected, Statistic, expect
from ..ica import shrinkage, whitening
from ..ica.whitening import Spread
from ..runtime.linalg import inverse, restrict, whitener
from ..runtime.rows import Rows
from ..runtime.trees import choose
from ..state import State

_CENTRING_ROUNDS = 2
_COMPLETING_ROUNDS = 20  # of EM for Gaussians, where gaps are drawn
_LEAST_SHARE = 1e-4  # keeps a covariance invertible in float32


def first(rows: Rows, blank: State, moments: Statistic) -> tuple[State, Expected, Spread]:
    """The state in whose coordinates the moments were taken, the rows' weights, and the moments."""
    drawn = rows.drawn

    @jax.jit  # traced once, for its shapes and for the loop
    def measure(at: State) -> tuple[State, Expected, Spread]:
        expected = expect(rows, at, model.log_marginals(at), moments, held=True)[2]
        each = jax.vmap(lambda e, c: whitening.centre(e.members(rows, at, at.n_rows), c, e.sums))
        return at, expected, each(expected, components(at))

    def again(i: Int[Array, ""], last: tuple[State, Expected, Spread]) -> tuple:
        at, _, spread = last
        moved = _gaussians(spread, at) if drawn else dataclasses.replace(at, means=spread.mean)
        return measure(choose(i == 0, at, moved))

    at = _at_the_fallback(rows, blank) if drawn else blank
    # The first round only measures, which spares compiling the pass twice.
    _, *nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(measure, at))
    rounds = _COMPLETING_ROUNDS if drawn else _CENTRING_ROUNDS
    return lax.fori_loop(0, 1 + rounds, again, (at, *nothing))


def _gaussians(spread: Spread, state: State) -> State:
    """The means and whiteners of Gaussians with these moments.

    Covariances are shrunk, or a component with few rows would fit them exactly and put their gaps
    anywhere. The last covariance counts for one row too, which keeps the new one invertible.
    """
    rows, prior, own = shrinkage.scatters(spread, state.columns.active)
    total = (spread.mass + rows)[:, None, None]
    share = jnp.maximum(1 / (1 + total), _LEAST_SHARE)
    last = jnp.eye(len(state.columns.scale), dtype=share.dtype)
    covariances = (1 - share) * (own + prior) / total + share * last[None]
    whiteners = whitener(jax.vmap(restrict, (0, None))(covariances, state.columns.active))
    return dataclasses.replace(state, means=spread.mean, unmixing=whiteners @ state.unmixing)


def _at_the_fallback(rows: Rows, blank: State) -> State:
    """EM leaves its start only as fast as cells are observed, so it starts at their moments."""
    means, deviations, _ = fallback.observed(rows, rows.posterior.T, blank)
    scale, _, active = blank.columns
    # Only the active sources move, so that a redundant column keeps its relation to the others.
    standard = blank.unmixing * scale[None, None]
    away = jnp.where(active[None], jnp.einsum("jab,jb->ja", blank.unmixing, means - blank.means), 0)
    stretched = blank.unmixing * (scale[None] / deviations)[:, None]
    return dataclasses.replace(
        blank,
        means=blank.means + scale[None] * jnp.einsum("jab,jb->ja", inverse(standard), away),
        unmixing=jnp.where(active[None, :, None], stretched, blank.unmixing),
    )
