"""Matching one mixture's components and sources to another's.

A mixture is the same density in any order of its components, and in any order and signs of each
component's sources. So two fits, or a fit and the truth, must be matched before they are compared.
"""

import dataclasses
from typing import Annotated

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .. import prediction
from ..config import unmixes
from ..inputs import validation
from ..inputs.view import view_of
from ..runtime import loops
from ..runtime.compiling import compiled, public
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import Densities, State, Status, components, consistent, with_components

Reference = Annotated[State, "whose grid may be of another size"]
_DRAWS = 64  # rows that are drawn from each component, on average, to match the components by


@public
def align(state: State, reference: Reference) -> State:
    """The same model, with its components and sources in the order and signs of a reference.

    Components are matched so that the two models' memberships agree most, on rows drawn from both.
    Each source is then matched to the reference's source with which it is most correlated. With
    `ica="none"` the sources are the columns, and keep their order and signs. So does a source that
    was set aside for a constant or redundant column. Models are compared in their transformed
    columns, so a fit with logs can be aligned with the truth of those logs.

    Args:
        state: a mixture. If its fit failed, it is returned as it is, with its status.
        reference: a mixture of any preset, with as many components, sources and columns. It may
            be another fit, or the truth from `from_parameters`.

    Returns:
        A state that has the same density as `state`, and can go on as `state` would.

    Example:
        >>> import jax, npica_jax as npica
        >>> mixing = [[[1, 0], [0, 1]], [[1, 0.5], [0, 1]]]
        >>> truth = npica.from_parameters([0.3, 0.7], [[0, 0], [8, 0]], mixing, "uniform")
        >>> X, labels = npica.sample(jax.random.key(0), truth, 250)
        >>> state = npica.align(npica.fit(jax.random.key(1), X, 2).state, truth)
        >>> bool((npica.predict(state, X) == labels).all())
        True
    """
    validation.check_state(state)
    validation.check_state(reference, "reference")
    if state.unmixing.shape != reference.unmixing.shape:
        raise ValueError(
            "state and reference must have the same numbers of components, sources and columns; "
            f"they have {state.unmixing.shape} and {reference.unmixing.shape}."
        )
    new, _ = aligned(consistent(state), prediction.without_settings(reference))
    return dataclasses.replace(new, config=state.config)


@compiled
def aligned(state: State, reference: Reference) -> tuple[State, Float[Array, "m k"]]:
    """`align`, and each source's correlation with its match."""
    return in_order(state, _component_order(*jax.lax.stop_gradient((state, reference))), reference)


def in_order(
    state: State, order: Int[Array, " m"], reference: Reference
) -> tuple[State, Float[Array, "m k"]]:
    """`aligned`, given each of the reference's components' match."""
    new = dataclasses.replace(state, weights=state.weights[order])
    new = with_components(new, jax.tree.map(lambda a: a[order], components(state)))
    new, correlations = with_matched_sources(new, reference)
    return choose(state.status == Status.RUNNING, new, state), correlations


def _component_order(state: State, reference: Reference) -> Int[Array, " m"]:
    """For each component of the reference, its match in `state`."""
    m, key = len(state.weights), jax.random.key(0)
    if m == 1:
        return jnp.zeros(1, int)

    state, reference = (dataclasses.replace(s, transformation=None) for s in (state, reference))

    def draws(model: State) -> Float[Array, "n r"]:
        even = dataclasses.replace(model, weights=jnp.full_like(model.weights, 1 / m))
        return prediction.sample(key, even, _DRAWS * m)[0]

    X = jnp.concatenate([draws(state), draws(reference)])

    def memberships(model: State) -> Float[Array, "m n"]:
        dtype = model.means.dtype
        view = view_of(Rows(X.astype(dtype), jnp.ones(len(X), dtype)), model)
        return prediction.evaluate(view.rows, view.state, model.densities.log_density)[0]

    # With square roots, a rare component's entries are not lost in the rounding of the others'.
    ours, theirs = (jnp.sqrt(jnp.nan_to_num(memberships(model))) for model in (state, reference))
    return assignment(theirs @ ours.T)


def with_matched_sources(state: State, reference: Reference) -> tuple[State, Float[Array, "m k"]]:
    """The second half of `aligned`, for a state whose components already match."""
    if not unmixes(state.config):
        return state, jnp.ones_like(state.bandwidths)
    loadings = jax.lax.stop_gradient(
        state.unmixing @ (reference.mixing * reference.densities.scale[:, None])
    )
    correlations = (loadings / jnp.linalg.norm(loadings, axis=2, keepdims=True)).mT
    active = state.columns.active
    free = active[:, None] & active[None]
    order = jax.vmap(assignment)(jnp.where(free[None], abs(correlations), jnp.diag(~active)[None]))
    correlations = jnp.take_along_axis(correlations, order[..., None], 2)[..., 0]
    flipped = (correlations < 0) & active[None]
    return rearranged(state, order, flipped), abs(correlations).astype(state.means.dtype)


def rearranged(state: State, order: Int[Array, "m k"], flipped: Bool[Array, "m k"]) -> State:
    """Put each component's sources in this order, and then change the signs of those marked."""
    unmixing, bandwidths, (tables, origin, scale) = jax.tree.map(
        lambda a: jax.vmap(lambda own, rank: own[rank])(a, order),
        (state.unmixing, state.bandwidths, state.densities),
    )
    # The grid is symmetric, so changing a source's sign reverses its table.
    tables = jnp.where(flipped[..., None], tables[..., ::-1], tables)
    return dataclasses.replace(
        state,
        unmixing=jnp.where(flipped[..., None], -unmixing, unmixing),
        bandwidths=bandwidths,
        densities=Densities(tables, jnp.where(flipped, -origin, origin), scale),
    )


def assignment(similarity: Float[Array, "a a"]) -> Int[Array, " a"]:
    """For each row a column of its own, so that the chosen entries have the greatest sum."""
    import optax  # slow to import

    costs = -jax.lax.stop_gradient(jnp.nan_to_num(similarity, posinf=0))
    rows, columns = loops.foreign(optax.assignment.hungarian_algorithm, costs)
    return jnp.zeros_like(columns).at[rows].set(columns)
