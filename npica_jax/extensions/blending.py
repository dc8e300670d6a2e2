"""Moving a state part of the way to a later one."""

import dataclasses
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from ..algorithm import grid
from ..fitting.alignment import aligned
from ..inputs import arrays, placement, validation
from ..runtime.compiling import compiled, public
from ..runtime.loops import choose, inspectable
from ..state import State, Status, components, consistent, precision, with_components


@public
def blend(
    state: State, new: Annotated[State, "of its shapes"], rate: Real[ArrayLike, "*each"]
) -> State:
    """Move a state part of the way to a later step of it.

    This serves to learn from batches, to damp steps, or to freeze components. `new` is first
    matched to `state`, as by `align`. Then the means, matrices and bandwidths are interpolated, and
    the densities are mixed. The result need not lower the objective.

    Args:
        state: where to move from.
        new: a later step of it. If that failed, as on a batch with no row of some component, it
            is ignored and `state` is returned.
        rate: the share of the way, from 0 to 1, or one such share for each component (m,). Zero
            freezes a component. The weights move at the largest rate.

    Returns:
        The blended state. A traced `rate` out of range gives `INVALID_INPUT`.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.init(jax.random.key(0), X, 2)
        >>> moved = npica.blend(state, npica.step(state, X + 0.1), [0, 0.5])
        >>> (moved.means == state.means).all(1).tolist()
        [True, False]
    """
    validation.check_state(state)
    validation.check_state(new)
    new = dataclasses.replace(new, config=state.config)
    shapes = [jax.tree.map(np.shape, jax.tree.leaves(each)) for each in (state, new)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"new must be a later step of state, but {new!r} is not like {state!r}.")
    rates = arrays.real(rate, "rate")
    if rates.shape not in ((), state.weights.shape):
        raise ValueError(
            f"rate must be a number or of shape {state.weights.shape}; got {rates.shape}."
        )
    if inspectable(rates) and not ((np.asarray(rates) >= 0) & (np.asarray(rates) <= 1)).all():
        raise ValueError(f"rate must lie between 0 and 1, got {rates}.")
    moved = _blend(consistent(state), consistent(new), placement.on_device(rates, precision(state)))
    return dataclasses.replace(moved, config=state.config)


@compiled
def _blend(state: State, new: State, rate: Float[Array, "*m"]) -> State:
    rates = jnp.broadcast_to(rate, state.weights.shape)
    valid = ((rates >= 0) & (rates <= 1)).all()
    moved = between(state, aligned(new, state)[0], rates, rates.max())
    moved = choose(valid & (new.status == Status.RUNNING), moved, state)
    return dataclasses.replace(
        moved, status=jnp.where(valid, moved.status, Status.INVALID_INPUT).astype(jnp.int32)
    )


def between(state: State, new: State, rates: Float[Array, " m"], rate: Float[Array, ""]) -> State:
    """Move each component at its own rate, and the weights at `rate`. The states must match."""

    def part_way(old: Any, new: Any, rate: Float[Array, ""]) -> Any:
        return jax.tree.map(lambda a, b: a + rate * (b - a), old, new)

    def component(old: Any, new: Any, rate: Float[Array, ""]) -> Any:
        mixed = jnp.logaddexp(old.log_density + jnp.log1p(-rate), new.log_density + jnp.log(rate))
        moved = part_way(old, new, rate)
        moved = moved._replace(
            log_density=grid.normalised(mixed), step_size=new.step_size, penalty=new.penalty
        )
        return choose(rate > 0, moved, old)

    weights, n_rows = part_way((state.weights, state.n_rows), (new.weights, new.n_rows), rate)
    whole = dataclasses.replace(state, weights=weights, n_rows=n_rows, solver=new.solver)
    return with_components(whole, jax.vmap(component)(components(state), components(new), rates))
