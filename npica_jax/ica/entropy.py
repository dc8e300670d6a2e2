"""ICA on the paper's own criterion: the marginal entropies, less log |det W|.

It needs density estimates as it goes, so each preset picks one of the searches here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..component import Component
from ..densities import kernels
from . import fastica, guard, newton

_LEAST_STEP_SIZE = 2**-8  # so that a few good steps bring it back to one
_ACCEPTED, _REFUSED = 2, 1 / 4  # what multiplies the step size

# A step, from a component and its densities' Fisher information.
Direction = Callable[[Component, Float[Array, " r"]], Float[Array, "r r"]]


class _Pass(NamedTuple):
    best: guard.Candidate
    step_size: Float[Array, ""]
    turn: Float[Array, ""]  # 1 - cos of the largest turn, as in FastICA's test
    n_iter: Int[Array, ""]


def _backtrack(c: Component, start: Float[Array, "r r"], direction: Direction) -> Component:
    """A step that raises the criterion is undone, and the next is shorter."""
    smooth = kernels.smoother_of(c)

    def improve(last: _Pass) -> _Pass:
        current, size = last.best, last.step_size
        at = c._replace(unmixing=current.unmixing, marginals=current.log_smoothed)
        step, length = newton.capped(direction(at, current.information))
        proposal = guard.judge(c, smooth, newton.exponential(size * step) @ current.unmixing)
        factor = jnp.where(proposal.criterion <= current.criterion, _ACCEPTED, _REFUSED)
        next_size, turn = jnp.clip(factor * size, _LEAST_STEP_SIZE, 1), (size * length) ** 2 / 2
        return _Pass(guard.better(proposal, current), next_size, turn, last.n_iter + 1)

    infinite = jnp.full((), jnp.inf, c.mass.dtype)
    best, step_size, _, _ = lax.while_loop(
        lambda last: (last.turn > c.config.ica_tol) & (last.n_iter < c.config.ica_max_iter),
        improve,
        _Pass(guard.judge(c, smooth, start), c.step_size, infinite, jnp.int32(0)),
    )
    return c._replace(unmixing=best.unmixing, bins=best.bins, step_size=step_size)


def rotate_from_fastica(c: Component) -> Component:
    """With no warm start: FastICA avoids most of entropy's local minima."""
    return _backtrack(c, fastica.rotate(c, fastica.negentropy).unmixing, newton.rotation)


def rotate(c: Component) -> Component:
    return _backtrack(c, c.unmixing, newton.rotation)


def descend(c: Component) -> Component:
    """Go on from the last matrix, not from a whitened one, so that the majoriser cannot rise."""
    return _backtrack(c, c.previous.to_grid, newton.general)
