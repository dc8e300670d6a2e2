"""Fitting by batches: part of a step, and the schedule on which `partial_fit` takes it."""

import dataclasses
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from .. import ica, mm, presets, separation
from ..constants import FORGETTING
from ..densities import grid
from ..ica import penalty
from ..inputs import arrays, placement, subspace, validation
from ..runtime.compiling import compiled, on_rows, public
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import Result, State, Status, components, with_components
from . import subsample

_SOME_ROWS = 0.01  # a component with less of a batch than this learns nothing from it


@public
def blend(
    state: State, new: Annotated[State, "of its shapes"], rate: Real[ArrayLike, "*each"]
) -> State:
    """A state moved part of the way to a later step of it: for batches, inertia and frozen parts.

    Means, matrices and bandwidths are interpolated, and densities are mixed. The result need not
    lower the objective.

    Args:
        state: where to move from.
        new: a later step of it. If that failed, as on a batch with no row of some component, it
            is passed over and `state` is returned.
        rate: the share of the way, from 0 to 1; or one for each component (m,). Zero freezes a
            component, and the weights go by the largest.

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
    shapes = [jax.tree.map(np.shape, jax.tree.leaves(each)) for each in (state, new)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"new must be a later step of state, but {new!r} is not like {state!r}.")
    rates = arrays.real(rate, "rate")
    if rates.shape not in ((), state.weights.shape):
        raise ValueError(
            f"rate must be a number or of shape {state.weights.shape}; got {rates.shape}."
        )
    if (
        arrays.inspectable(rates)
        and not ((np.asarray(rates) >= 0) & (np.asarray(rates) <= 1)).all()
    ):
        raise ValueError(f"rate must lie between 0 and 1, got {rates}.")
    new = dataclasses.replace(new, config=state.config)
    return _blend(state, new, placement.on_device(rates, arrays.working_dtype(state.means)))


@compiled
def _blend(state: State, new: State, rate: Float[Array, "*m"]) -> State:
    rates = jnp.broadcast_to(rate, state.weights.shape)
    valid = ((rates >= 0) & (rates <= 1)).all()
    moved = _between(state, new, rates, rates.max())
    moved = choose(valid & (new.status == Status.RUNNING), moved, state)
    return dataclasses.replace(
        moved, status=jnp.where(valid, moved.status, Status.INVALID_INPUT).astype(jnp.int32)
    )


def _between(state: State, new: State, rates: Float[Array, " m"], rate: Float[Array, ""]) -> State:
    """Each component at its own of the `rates`, and the weights at `rate`."""
    if ica.of(state.config).rule:  # it may have permuted the sources, or turned them round
        order, turned, _ = separation.alignment(subspace.inward(new), subspace.inward(state))
        new = separation.rearranged(new, order, turned)

    def part_way(old: Any, new: Any, rate: Float[Array, ""]) -> Any:
        return jax.tree.map(lambda a, b: a + rate * (b - a), old, new)

    def component(old: Any, new: Any, rate: Float[Array, ""]) -> Any:
        mixed = jnp.logaddexp(old.log_density + jnp.log1p(-rate), new.log_density + jnp.log(rate))
        moved = part_way(old, new, rate)
        moved = moved._replace(log_density=grid.normalised(mixed), step_size=new.step_size)
        return choose(rate > 0, moved, old)

    weights, n_rows = part_way((state.weights, state.n_rows), (new.weights, new.n_rows), rate)
    whole = dataclasses.replace(state, weights=weights, n_rows=n_rows, solver=new.solver)
    return with_components(whole, jax.vmap(component)(components(state), components(new), rates))


def absorb(state: State, X: Any, sample_weight: Any, labels: Any) -> Result:
    """The state after one more batch, with the objective that it met there."""
    view = validation.rows_to_score(state, X, sample_weight, labels)[0]
    return view.result(_absorb(view.rows, view.state))


@on_rows()
def _absorb(rows: Rows, state: State) -> Result:
    """A step on the batch, as if it stood for all the rows seen, and then part of the way there."""
    n = rows.mass()
    seen, preset = state.n_rows + n, presets.of(state.config)
    rows = rows.reweighted(rows.weights * (seen / n))
    grown = subsample.with_bandwidths_for(rows, state)
    # A batch may hold no rows of a component, and then a rule has no bandwidth for it.
    h = jnp.where(jnp.isfinite(grown.bandwidths), grown.bandwidths, state.bandwidths)
    grown = dataclasses.replace(grown, bandwidths=h)
    if preset.prior is not None:
        grown = dataclasses.replace(
            grown, solver=grown.solver._replace(penalty=penalty.following(grown))
        )

    new, info = mm.iterate(rows, grown, lenient=True)
    # Without a prior, it takes more rows than columns to say anything of a component's shape.
    mass, least = n * new.weights, _SOME_ROWS if preset.prior else len(state.columns.scale) + 2
    shares = jnp.where(mass > least, mass / (mass + state.weights * state.n_rows), 0)
    moved = _between(grown, new, shares**FORGETTING, n / seen)
    state = choose(new.status == Status.RUNNING, moved, state)
    history = jnp.full(state.config.max_iter, info.objective)
    return Result(
        state,
        new.status,
        (new.status == Status.RUNNING).astype(jnp.int32),
        history,
        -info.objective,
    )
