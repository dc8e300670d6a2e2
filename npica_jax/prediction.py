"""Using a fitted mixture: memberships, densities, sources and samples."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real, Shaped

from . import presets
from .algorithm import grid
from .algorithm.e_step import Terms, log_scales, normalise
from .config import integer, stripped
from .inputs import arrays, frames, subspace, transformations, validation
from .inputs.placement import in_parts, trim
from .inputs.view import inward, view_of
from .missing.draws import PREDICTION_DRAWS
from .missing.incomplete import each_row, expected_rows
from .runtime import loops
from .runtime.compiling import compiled, on_rows, public
from .runtime.linalg import FARTHEST, TINY, inverse, unused_shares
from .runtime.loops import inspectable
from .runtime.rows import Rows
from .state import Densities, State, Transformation, precision

_LEAST_UNIFORM = 2**-25  # half of float32's step: a draw of zero would lie at minus infinity


@public
def predict_proba(
    state: State, X: Real[ArrayLike, "n r"], *, progress: bool = False
) -> Float[Array, "n m"]:
    """Each row's memberships under the fitted density. The smoothed preset uses N_h q instead.

    Args:
        state: a fitted mixture.
        X: any rows, seen or new.
        progress: show a progress bar if there are missing values to draw; not under jit.

    Returns:
        Probabilities (n, m), each row summing to one.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.fit(jax.random.key(0), X, 2).state
        >>> npica.predict_proba(state, X).shape
        (250, 2)
    """
    return _each_row(row_responsibilities, state, X, progress)


@public
def predict(state: State, X: Real[ArrayLike, "n r"], *, progress: bool = False) -> Int[Array, " n"]:
    """Each row's most probable component.

    Args:
        state: a fitted mixture.
        X: any rows, seen or new.
        progress: as in `predict_proba`.

    Returns:
        Labels (n,), from 0 to m - 1. Under jit, a row that would have been refused gets -1.

    Example:
        >>> import jax, npica_jax as npica
        >>> sim = npica.simulate(0, 250, 2, 2)
        >>> state = npica.fit(jax.random.key(0), sim.X, 2).state
        >>> npica.error_rate(sim.labels, npica.predict(state, sim.X)) < 0.02
        True
    """
    return _each_row(_predict, state, X, progress)


@public
def log_density(
    state: State,
    X: Real[ArrayLike, "n r"],
    *,
    given: Bool[ArrayLike, " r"] | None = None,
    progress: bool = False,
) -> Float[Array, " n"]:
    """The log of the fitted density, which integrates to one. It is differentiable in X.

    With `n_sources` it is still a density of all the columns, and the residual is Gaussian. With a
    `transformation` it includes the Jacobian, and is minus infinity for a value that has no log.

    Args:
        state: a fitted mixture.
        X: any rows, seen or new.
        given: booleans (r,), or a pandas Series of them by name. If given, the density is that of
            the other columns, conditional on those marked true. It is approximate in the way that
            densities of rows with missing values are. The state may have any setting of `missing`,
            but no `n_sources`.
        progress: as in `predict_proba`.

    Returns:
        One value for each row.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.fit(jax.random.key(0), X, 2).state
        >>> bool(npica.log_density(state, X).mean() > npica.log_density(state, X + 3).mean())
        True
    """

    def logs(rows: Rows) -> Float[Array, " given"]:
        def part(rows: Rows, _: int) -> Float[Array, " n"]:
            view = view_of(rows, state)
            return view.log_densities(row_log_densities(view.rows, without_settings(view.state)))

        return in_parts(part, rows, n, progress)

    rows, n = validation.whole_rows(state, X)
    rows = validation.if_fitted(rows, state)
    found = logs(rows)
    if given is not None:
        found -= logs(validation.whole_rows(state, _only(given, state, X), allow_nan=True)[0])
    if state.transformation is None:
        return found
    return jnp.where(trim(_impossible(rows, state.transformation), n), -jnp.inf, found)


@on_rows(row_axis=0)
def _impossible(rows: Rows, t: Transformation) -> Bool[Array, " n"]:
    return transformations.outside(rows.X, t).any(1) & (rows.nan_if_invalid() == 0)


def _only(given: Any, state: State, X: Any) -> Any:
    """The rows, with NaN in the columns that are not given."""
    (values, columns), dtype = validation.matching(state, X), precision(state)
    given = frames.in_column_order(given, columns or frames.names_of(state.names)[0], "given")
    marks = arrays.booleans(given, "given", values.shape[1:], "column")
    xp: Any = jnp if isinstance(values, Array) or not inspectable(marks) else np
    return xp.where(marks[None], values.astype(dtype), np.nan)


@public
def transformed(state: State, X: Real[ArrayLike, "n r"]) -> Float[Array, "n r"]:
    """The columns as the mixture sees them, which its `means` and `unmixing` describe.

    Args:
        state: a fitted mixture. Without a `transformation` it sees the columns as they are.
        X: any rows, seen or new. A value that has no log is taken for a small one.

    Returns:
        The rows (n, r). A missing value stays missing.

    Example:
        >>> import jax, numpy as np, npica_jax as npica
        >>> X = np.exp(npica.simulate(0, 250, 2, 2).X)
        >>> state = npica.fit(jax.random.key(0), X, 2, npica.Config(transformation="log")).state
        >>> np.allclose(npica.transformed(state, X), np.log(X), atol=1e-5)
        True
    """
    validation.check_state(state)
    rows, n = validation.whole_rows(state, X, allow_nan=state.subspace is None)
    t = state.transformation
    return trim(rows.X if t is None else transformations.of_rows(rows, t)[0], n)


@public
def sources(state: State, X: Real[ArrayLike, "n r"]) -> Float[Array, "m n k"]:
    """Every row's sources in every component.

    Args:
        state: a fitted mixture.
        X: any rows, seen or new.

    Returns:
        An array (m, n, k), holding `unmixing[j] @ (X[i] - means[j])` at [j, i], where X has been
        `transformed`. A missing value is replaced by its conditional mean in component j.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.fit(jax.random.key(0), X, 2).state
        >>> npica.sources(state, X).shape
        (2, 250, 2)
    """
    return _each_row(_sources, state, X, axis=1)


@public
def marginal_density(state: State, u: Real[ArrayLike, " u"]) -> Float[Array, "m k u"]:
    """Each source's density.

    Args:
        state: a fitted mixture.
        u: the points at which to evaluate, in source units.

    Returns:
        Densities (m, k, len(u)).

    Example:
        >>> import jax, npica_jax as npica
        >>> state = npica.fit(jax.random.key(0), npica.simulate(0, 250, 2, 2).X, 2).state
        >>> npica.marginal_density(state, [-1.0, 0.0, 1.0]).shape
        (2, 2, 3)
    """
    points = validation.points(state, u)
    return source_densities(state.densities, points)


@public
def sample(key: PRNGKeyArray, state: State, n: int) -> tuple[Float[Array, "n r"], Int[Array, " n"]]:
    """Draw from the mixture.

    Args:
        key: a JAX random key.
        state: a fitted mixture.
        n: how many rows to draw; static under jit.

    Returns:
        The rows (n, r), and the component (n,) of each.

    Example:
        >>> import jax, npica_jax as npica
        >>> state = npica.fit(jax.random.key(0), npica.simulate(0, 250, 2, 2).X, 2).state
        >>> X, labels = npica.sample(jax.random.key(1), state, 100)
        >>> X.shape
        (100, 2)
    """
    validation.check_state(state)
    validation.check_key(key)
    X, labels = _sample(key, without_settings(inward(state)), n=integer("n", n, 0))
    if state.subspace is not None:
        X = subspace.drawn(jax.random.fold_in(key, 2), X, state.subspace)
    if state.transformation is not None:
        X = transformations.backward(X, state.transformation)
    if inspectable(blank := validation.is_blank(state)) and not blank:
        return X, labels
    return jnp.where(blank, jnp.nan, X), jnp.where(blank, -1, labels)


def _each_row(
    program: Callable[..., Any], state: State, X: Any, progress: bool = False, axis: int = 0
) -> Shaped[Array, "..."]:
    view, n = validation.rows_to_score(state, X)
    return in_parts(
        lambda rows, _: program(rows, without_settings(view.state)), view.rows, n, progress, axis
    )


def without_settings(state: State) -> State:
    """The state with only the settings that predictions read, so that fits share their programs."""
    return dataclasses.replace(state, config=stripped(state.config, "predictions"))


def evaluate(
    rows: Rows, state: State, tables: Float[Array, "m r G"]
) -> tuple[Float[Array, "m n"], Float[Array, " n"]]:
    """Each row's responsibilities and log density. An invalid row gets NaN."""
    unlabelled, invalid = dataclasses.replace(rows, labels=None), rows.nan_if_invalid()
    # A component of no weight is given a trace of it, for the derivative in that weight.
    unused = state.weights == 0
    traces = dataclasses.replace(state, weights=jnp.where(unused, TINY, state.weights))

    def block(_: Float[Array, "r k"], terms: Terms) -> tuple:
        p, logs = normalise(jnp.where(unused[:, None], -jnp.inf, terms.joint))
        more = unused_shares(state.weights, terms.joint - math.log(TINY) - logs[None])
        return p + more - p * more.sum(0, keepdims=True), logs + more.sum(0)

    p, logs = each_row(unlabelled, traces, tables, PREDICTION_DRAWS, block)
    return p + invalid[None], logs - log_scales(rows, state) + invalid


def responsibilities(rows: Rows, state: State) -> Float[Array, "n m"]:
    memberships, _ = evaluate(rows, state, presets.of(state.config).memberships(state))
    return memberships.T


row_responsibilities = on_rows(row_axis=0)(responsibilities)


@on_rows(row_axis=0)
def _predict(rows: Rows, state: State) -> Int[Array, " n"]:
    return jnp.where(rows.nan_if_invalid() == 0, responsibilities(rows, state).argmax(1), -1)


@on_rows(row_axis=0)
def row_log_densities(rows: Rows, state: State) -> Float[Array, " n"]:
    _, logs = evaluate(rows, state, state.densities.log_density)
    return logs


def each_source(rows: Rows, state: State) -> Float[Array, "m n r"]:
    X = rows.X[None]
    if rows.max_missing:
        filled = functools.partial(expected_rows, state)
        X = each_row(rows, state, state.densities.log_density, PREDICTION_DRAWS, filled).mT
    found = (X - state.means[:, None]) @ state.unmixing.mT
    return found + rows.nan_if_invalid()[None, :, None]


_sources = on_rows(row_axis=1)(each_source)


@compiled
def source_densities(densities: Densities, u: Float[Array, " k"]) -> Float[Array, "m r k"]:
    tables, origin, scale = densities
    v = jnp.clip(u[None, None] / scale[..., None] + origin[..., None], -FARTHEST, FARTHEST)
    return jnp.exp(grid.interpolate(tables, v)) / scale[..., None]


@compiled
def _sample(
    key: PRNGKeyArray, state: State, n: int
) -> tuple[Float[Array, "n r"], Int[Array, " n"]]:
    label_key, source_key = jax.random.split(key)
    m, r = state.means.shape
    labels = jax.random.choice(label_key, m, (n,), p=state.weights)
    return rows_of(state, labels, uniforms(source_key, (r, n), state)), labels


def uniforms(key: PRNGKeyArray, shape: tuple[int, ...], state: State) -> Float[Array, "..."]:
    return jax.random.uniform(key, shape, state.means.dtype, minval=_LEAST_UNIFORM)


def rows_of(
    state: State, labels: Int[Array, " n"], uniform: Float[Array, "r n"]
) -> Float[Array, "n r"]:
    """Rows of these components, whose sources lie at these quantiles of their densities."""
    (tables, origin, _), from_grid = state.densities, inverse(state.to_grid)

    def fill(j: Int[Array, ""], X: Float[Array, "n r"]) -> Float[Array, "n r"]:
        v = jax.vmap(grid.quantile)(tables[j], uniform) - origin[j][:, None]
        # A constant or redundant column keeps its exact relation to the others.
        v = jnp.where(state.columns.active[:, None], v, 0)
        drawn = v.T @ from_grid[j].T + state.means[j][None]
        return jnp.where(labels[:, None] == j, drawn, X)

    return loops.fori_loop(len(tables), fill, jnp.zeros_like(uniform.T))
