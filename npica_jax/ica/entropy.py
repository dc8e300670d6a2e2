"""ICA on the paper's own criterion: the marginal entropies, less log |det W|.

It needs density estimates as it goes, so each preset picks one of the searches here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..component import Component, Rule
from ..densities import kernels
from ..state import Memory
from . import fastica, guard, newton

_LEAST_STEP_SIZE = 2**-8  # so that a few good steps bring it back to one
# What multiplies the step size. After a step is accepted or refused:
_ACCEPTED, _REFUSED = 2, 1 / 4
# And, with no criterion to consult, after one goes on or turns back:
_ONWARD, _REVERSED = 1.2, 1 / 2


class _Pass(NamedTuple):
    found: Any
    memory: Memory
    turn: Float[Array, ""]  # 1 - cos of the largest turn, as in FastICA's test
    n_iter: Int[Array, ""]


def _repeat(c: Component, improve: Callable[[_Pass], _Pass], start: Any) -> _Pass:
    first = _Pass(start, c.memory, jnp.full((), jnp.inf, c.mass.dtype), jnp.int32(0))
    if c.config.ica_max_iter == 1:
        return improve(first)
    return lax.while_loop(
        lambda last: (last.turn > c.config.ica_tol) & (last.n_iter < c.config.ica_max_iter),
        improve,
        first,
    )


def _backtrack(
    c: Component, start: Float[Array, "r r"], direction: Callable[[Component], Float[Array, "r r"]]
) -> Component:
    """A step that raises the criterion is undone, and the next is shorter."""
    smooth = kernels.smoother_of(c)

    def improve(last: _Pass) -> _Pass:
        current, size = last.found, last.memory.step_size
        at = c._replace(unmixing=current.unmixing)
        step, length = newton.capped(
            direction(at.remember(pilot=current.log_smoothed, information=current.information))
        )
        proposal = guard.judge(c, smooth, newton.exponential(size * step) @ current.unmixing)
        factor = jnp.where(proposal.criterion <= current.criterion, _ACCEPTED, _REFUSED)
        memory = last.memory._replace(step_size=jnp.clip(factor * size, _LEAST_STEP_SIZE, 1))
        turn = (size * length) ** 2 / 2
        return _Pass(guard.better(proposal, current), memory, turn, last.n_iter + 1)

    best, memory, _, _ = _repeat(c, improve, guard.judge(c, smooth, start))
    return c._replace(unmixing=best.unmixing, bins=best.bins, memory=memory)


def rotate_from_fastica(c: Component) -> Component:
    """With no warm start: FastICA avoids most of entropy's local minima."""
    return _backtrack(c, fastica.rotate(c, fastica.negentropy).unmixing, newton.rotation)


def rotate(c: Component) -> Component:
    return _backtrack(c, c.unmixing, newton.rotation)


def descend(c: Component) -> Component:
    """Go on from the last matrix, not from a whitened one, so that the majoriser cannot rise."""
    return _backtrack(c, c.previous.to_grid, newton.general)


def rotate_by_pilot(estimate: Rule) -> Rule:
    """Rotate by the pilots that `estimate` leaves, the last iteration's serving for the first pass.

    Every step is kept, and steps shorten when they turn back on the one before.
    """

    def rule(c: Component) -> Component:
        def improve(last: _Pass) -> _Pass:
            unmixing, _ = last.found
            at = c._replace(unmixing=unmixing, memory=last.memory)
            step, length = newton.capped(newton.rotation(at))
            size = last.memory.step_size
            reverses = (step * last.memory.last_step).sum() < 0
            size = jnp.where(reverses, _REVERSED * size, jnp.minimum(_ONWARD * size, 1))
            at, _ = kernels.binned(
                at._replace(unmixing=newton.exponential(size * step) @ at.unmixing)
            )
            at = at.remember(step_size=jnp.maximum(size, _LEAST_STEP_SIZE), last_step=step)
            # After a single pass, Step 4 itself renews the pilots.
            memory = (estimate(at) if c.config.ica_max_iter > 1 else at).memory
            return _Pass((at.unmixing, at.bins), memory, (size * length) ** 2 / 2, last.n_iter + 1)

        (unmixing, bins), memory, _, _ = _repeat(c, improve, (c.unmixing, c.bins))
        return c._replace(unmixing=unmixing, bins=bins, memory=memory)

    return rule
