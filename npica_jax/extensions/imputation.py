"""Filling in missing values: by their conditional means, or by draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from .. import prediction
from ..algorithm.e_step import Terms, normalise
from ..config import integer
from ..inputs import transformations, validation
from ..inputs.placement import in_parts
from ..inputs.view import inward
from ..missing.draws import PREDICTION_DRAWS, sobol
from ..missing.incomplete import each_row, expected_rows
from ..runtime.compiling import on_rows, public
from ..runtime.rows import Rows
from ..state import State, Transformation

_POINTS = 1024  # Sobol' points, over which a component's mean is taken


@public
def impute(
    state: State,
    X: Real[ArrayLike, "n r"],
    *,
    key: PRNGKeyArray | None = None,
    n_draws: int | None = None,
    progress: bool = False,
) -> Float[Array, "*d n r"]:
    """Fill each missing value with its mean under the mixture, given the rest of its row.

    Where the conditional density has several modes, its mean may fall between them. Draws show its
    shape, and give quantiles and multiple imputation. With unmixing they are taken from 256
    weighted completions of the row in each component, so many draws will repeat values.

    With three or more values missing, a row's completions may be resampled and moved, so results
    are repeatable but noisy, and their gradients are estimates. Sharp edges are the hardest case.

    Args:
        state: a fitted mixture, whatever its setting of `missing`, but with no `n_sources`.
        X: any rows, with NaN where a value is missing.
        key: a JAX random key, for draws.
        n_draws: how many draws to make in place of the means; static under jit.
        progress: show a progress bar; not under jit. A row with many missing values can take
            a tenth of a second.

    Returns:
        The rows (n, r), or (n_draws, n, r), with their observed values as they were.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.fit(jax.random.key(0), X, 2).state
        >>> filled = npica.impute(state, [[1.0, float("nan")]])
        >>> float(filled[0, 0]), bool(X[:, 1].min() < filled[0, 1] < X[:, 1].max())
        (1.0, True)
        >>> npica.impute(state, [[1.0, float("nan")]], key=jax.random.key(1), n_draws=5).shape
        (5, 1, 2)
    """
    if (key is None) != (n_draws is None):
        raise ValueError("For draws, give both key and n_draws. For the means, give neither.")
    count = 1 if n_draws is None else integer("n_draws", n_draws, 1)
    rows, n = validation.whole_rows(state, X, allow_nan=True, copies=count)
    rows, t = validation.if_fitted(rows, state), state.transformation
    state = prediction.without_settings(inward(state))
    if key is None:
        return in_parts(lambda rows, _: _means(rows, state, t), rows, n, progress)
    validation.check_key(key)
    return in_parts(
        lambda rows, first: _draws(rows, state, t, key, first, count=count), rows, n, progress, 1
    )


@on_rows(row_axis=0)
def _means(rows: Rows, state: State, t: Transformation | None) -> Float[Array, "n r"]:
    if not rows.max_missing:
        return rows.X
    own = None if t is None else _component_means(state, t)

    def block(x: Float[Array, "r k"], terms: Terms) -> Float[Array, "r k"]:
        # The mean is taken in the column's own units: that of its logs would give a lower value.
        if t is not None and terms.completed is not None:
            completed = transformations.backward(terms.completed.swapaxes(1, 3), t).swapaxes(1, 3)
            terms = terms._replace(completed=completed)
        return (normalise(terms.joint)[0][:, None] * expected_rows(state, x, terms, own)).sum(0)

    tables = state.densities.log_density
    means = each_row(transformations.applied(rows, t), state, tables, PREDICTION_DRAWS, block)
    return _filled(rows, means.T[None])[0]


def _component_means(state: State, t: Transformation) -> Float[Array, "m r"]:
    """In the columns' own units."""
    m, r = state.means.shape
    uniform = jnp.asarray(np.tile((sobol(r, _POINTS)[0] + 0.5) / _POINTS, m), state.means.dtype)
    X = prediction.rows_of(state, jnp.arange(m).repeat(_POINTS), uniform)
    return transformations.backward(X, t).reshape(m, _POINTS, r).mean(1)


@on_rows(row_axis=1)
def _draws(
    rows: Rows, state: State, t: Transformation | None, key: PRNGKeyArray, first: Any, *, count: int
) -> Float[Array, "d n r"]:
    if not rows.max_missing:
        return jnp.broadcast_to(rows.X, (count, *rows.X.shape))
    m, r = state.means.shape

    def one_row(x: Float[Array, " r"], p: Any, shares: Any, completed: Any, position: Any) -> Any:
        # Each row has its own key, so that neither padding nor sharding changes its draws.
        for_choice, for_sources = jax.random.split(jax.random.fold_in(key, position))
        chances = p[:, None] if shares is None else p[:, None] * shares
        chosen = jax.random.choice(for_choice, chances.size, (count,), p=chances.ravel())
        j, completion = jnp.divmod(chosen, chances.size // m)
        # With no unmixing, or nothing observed, the component alone says what a missing value is.
        fresh = prediction.rows_of(state, j, prediction.uniforms(for_sources, (r, count), state))
        if shares is None:
            return fresh
        return jnp.where(jnp.isnan(x).all(), fresh, completed[j, :, completion])

    def block(x: Float[Array, "r k"], terms: Terms, positions: Int[Array, " k"]) -> Any:
        p = normalise(terms.joint)[0]
        return jax.vmap(one_row, -1, -1)(x, p, terms.shares, terms.completed, positions)

    tables = state.densities.log_density
    inner, positions = transformations.applied(rows, t), first + rows.positions()
    drawn = each_row(inner, state, tables, PREDICTION_DRAWS, block, extra=(positions,)).mT
    return _filled(rows, drawn if t is None else transformations.backward(drawn, t))


def _filled(rows: Rows, values: Float[Array, "d n r"]) -> Float[Array, "d n r"]:
    """A traced row that would have been refused is left as it is."""
    wanted = jnp.isnan(rows.X) & (rows.nan_if_invalid() == 0)[:, None]
    return jnp.where(wanted[None], values, rows.X[None])
