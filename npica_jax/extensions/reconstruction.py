"""Using the sources: putting them in order, and taking some out of the rows."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Real

from .. import prediction
from ..algorithm import grid
from ..config import unmixes
from ..fitting.alignment import rearranged
from ..inputs import arrays, placement, transformations, validation
from ..inputs.view import view_of
from ..runtime.compiling import compiled, on_rows, public
from ..runtime.linalg import largest_is_negative
from ..runtime.rows import Rows
from ..state import State, Transformation, consistent


@public
def ordered(state: State) -> State:
    """The same model, with its sources in a standard order and with standard signs.

    In each component the sources are sorted by the variance that they explain in the units of X,
    the largest first. The largest entry in each column of `mixing` is made positive. A source that
    stands for a constant or redundant column keeps its place. With `ica="none"` the sources are the
    columns, so nothing changes.

    Args:
        state: a fitted mixture.

    Returns:
        A state that predicts the same, and can go on.

    Example:
        >>> import jax, npica_jax as npica
        >>> state = npica.fit(jax.random.key(0), npica.simulate(0, 250, 2, 2).X, 2).state
        >>> explained = (npica.ordered(state).mixing ** 2).sum(1)
        >>> bool((explained[:, 0] >= explained[:, 1]).all())
        True
    """
    validation.check_state(state)
    if not unmixes(state.config):
        return state
    return dataclasses.replace(_ordered(consistent(state), state.mixing), config=state.config)


@compiled
def _ordered(state: State, mixing: Float[Array, "m r k"]) -> State:
    mixing, active = mixing / jnp.abs(mixing).max(), state.columns.active  # so squares stay finite
    variances = grid.moments(state.densities.log_density)[1] * state.densities.scale**2
    falling = jnp.argsort(jnp.where(active[None], -variances * (mixing**2).sum(1), jnp.inf), 1)
    order = jnp.zeros_like(falling).at[:, jnp.argsort(~active)].set(falling)
    negative = largest_is_negative(mixing, 1) & active[None]
    return rearranged(state, order, jnp.take_along_axis(negative, order, 1))


@public
def reconstruct(
    state: State, X: Real[ArrayLike, "n r"], exclude: Bool[ArrayLike, "m k"]
) -> Float[Array, "n r"]:
    """The rows with some of their sources removed, such as those of an artefact.

    Each component contributes in proportion to the row's membership. Any residual outside the
    sources' subspace is kept, and a missing value stays missing. Sources are removed from the
    transformed columns, which then return to their own units.

    Gross outliers are treated differently. If a row lies more than sqrt(n) standard deviations out
    along the marked sources of a component of n rows, the rest of it is mostly error. It is then
    drawn toward the component's mean.

    Args:
        state: a fitted mixture.
        X: any rows, seen or new.
        exclude: booleans (m, k), true for each source to take out.

    Returns:
        The rows (n, r). With no source marked, they are X.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.fit(jax.random.key(0), X, 2).state
        >>> bare = npica.reconstruct(state, X, [[True, True], [True, True]])
        >>> bool(abs(bare - npica.predict_proba(state, X) @ state.means).max() < 1e-4)
        True
    """
    table = validation.matching(state, X)
    removed = excluded(state, table, exclude)
    return placement.place(table.values, removed) - removed


def excluded(state: State, X: arrays.Table, exclude: Bool[ArrayLike, "m k"]) -> Float[Array, "n r"]:
    """The part of each row that `reconstruct` removes."""
    marks = arrays.booleans(exclude, "exclude", state.bandwidths.shape, "source of each component")
    rows, n = validation.whole_rows(state, X)
    view = view_of(validation.if_fitted(rows, state), state)
    found = _excluded(view.rows, prediction.without_settings(view.state), state.mixing, marks)
    return placement.trim(_in_own_units(rows, *found, state.means, state.transformation), n)


@on_rows(row_axis=0)
def _excluded(
    rows: Rows, state: State, mixing: Float[Array, "m width r"], marks: Bool[Array, "m r"]
) -> tuple[Float[Array, "n width"], Float[Array, "n m"]]:
    """The marked sources' part of each row, and the share of the row that each mean replaces.

    From n rows, a source's direction is known to about 1 / sqrt(n). So beyond sqrt(n) standard
    deviations, what leaks from it into the other sources and the residual outweighs their own
    values.
    """
    p = prediction.responsibilities(rows, state).T
    marked = jnp.where(marks[:, None], prediction.each_source(rows, state), 0)
    variances = grid.moments(state.densities.log_density)[1] * state.densities.scale**2
    squares = jnp.where(state.columns.active[None, None], marked**2 / variances[:, None], 0).sum(2)
    sizes = (state.weights * state.n_rows)[:, None] + 1
    kept = jnp.where(squares > sizes, sizes / jnp.maximum(squares, sizes), 1)  # exact on a GPU too
    return jnp.einsum("jn,jnk,jak->na", p * kept, marked, mixing), (p * (1 - kept)).T


@on_rows(row_axis=0, per_row=2)
def _in_own_units(
    rows: Rows,
    marked: Float[Array, "n r"],
    shares: Float[Array, "n m"],
    means: Float[Array, "m r"],
    t: Transformation | None,
) -> Float[Array, "n r"]:
    """What is removed from each row, if the means replace these shares of it."""
    Y = jnp.nan_to_num(transformations.applied(rows, t).X)
    removed = marked + shares.sum(1, keepdims=True) * Y - shares @ means
    if t is None:
        return removed
    return jnp.where(removed == 0, 0, rows.X - transformations.backward(Y - removed, t))
