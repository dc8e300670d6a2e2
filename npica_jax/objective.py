"""The smoothed objective, written out from its definition in docs/method.md and docs/default.md.

Steps descend any objective that they are consistent with, so their own value of it would prove
nothing. This module therefore shares no arithmetic with them, and restates their constants. Only
the draws of missing values are theirs.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Real

from .algorithm.grid import nodes
from .config import Config, has_valid_numbers, is_penalised, unmixes
from .inputs import validation
from .missing import draws
from .runtime import loops
from .runtime.compiling import on_rows, public
from .runtime.linalg import in_small_groups, log_or_nothing, unused_shares
from .runtime.rows import Rows, in_groups
from .state import Component, State, components

Table = Float[Array, "r G"]  # a value at each node, for each source of one component

_ROUNDING = 4  # the rounding errors that are allowed in each term
_log_det = in_small_groups(lambda matrices: jnp.linalg.slogdet(matrices)[1])
_inverse = in_small_groups(jnp.linalg.inv)


class Value(NamedTuple):
    """An objective in two parts, so that the units of X add nothing to its rounding error."""

    standard: Float[Array, "..."]  # for standardised columns
    units: Float[Array, "..."]  # what their scales add
    error: Float[Array, "..."]  # a bound on the rounding error of `standard`


@public
def smoothed_objective(
    state: State,
    X: Real[ArrayLike, "n r"],
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """The smoothed objective of the state's preset, as a mean over rows.

    For the paper and smoothed presets this is the paper's. The default has an N_h of its own, adds
    a penalty and leaves out gross outliers, so its value differs even at `shrinkage=0`. For the
    paper's objective at any state, give it the smoothed preset's settings, as below.

    Args:
        state: of any preset.
        X: the rows.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        The objective, where lower is better. It is NaN if traced input is invalid.

    Example:
        >>> import dataclasses, jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.init(jax.random.key(0), X, 2)
        >>> kept = "ica", "bandwidth", "grid_size", "missing", "blocks"
        >>> config = npica.Config.smoothed(**{name: getattr(state.config, name) for name in kept})
        >>> papers = npica.smoothed_objective(dataclasses.replace(state, config=config), X)
        >>> bool(papers > 1 - npica.log_density(state, X).mean())
        True
    """
    view, _ = validation.rows_to_score(state, X, sample_weight, labels)
    return view.objective(_smoothed_objective(view.rows, view.state))


@on_rows()
def _smoothed_objective(rows: Rows, state: State) -> Float[Array, ""]:
    standard, units, _ = smoothed(rows, state)
    # This makes a NaN only for bad input, since `jax.debug_nans` would report any other.
    bad = jnp.where(has_valid_numbers(state.config), 0, jnp.inf).astype(units.dtype)
    return standard + units + 0 * bad + rows.total(rows.nan_if_invalid().sum())


def smoothed(rows: Rows, state: State) -> Value:
    """l = -mean log sum_j f_ij + sum_j integral e_j, and the default's penalty."""
    each, log_masses = components(state), jax.vmap(_log_integrals)(state.densities.log_density)
    masses = state.weights * jnp.exp(log_masses.sum(1))
    if not is_penalised(state.config):
        tables = jax.vmap(lambda c: _log_nh_q(c, state.config))(each)
        value, units, error = _minus_mean_log(rows, state, masses, tables)
        return Value(value + masses.sum(), units, error)
    tables = jax.vmap(lambda c: _default_log_nh_q(c, state))(each)
    value, units, error = _minus_mean_log(_inliers(rows, state), state, masses, tables, _tie_costs)
    penalties, sizes = jax.vmap(lambda c, own: _penalty(c, own, state))(each, tables)
    value += masses.sum() + jnp.where(state.weights > 0, penalties, 0).sum()
    return Value(value, units, error + _ROUNDING * jnp.finfo(value.dtype).eps * sizes.sum())


def unsmoothed(rows: Rows, state: State) -> Value:
    """Minus the mean log density, which the paper's practical algorithm reports."""
    return _minus_mean_log(rows, state, state.weights, state.densities.log_density)


def _minus_mean_log(
    rows: Rows,
    state: State,
    weights: Float[Array, " m"],
    tables: Float[Array, "m r G"],
    costs: Callable[[Component, Float[Array, "r k"], State], Any] = lambda *_: 0,
) -> Value:
    """-mean log sum_j f_ij, where f_ij = weight_j |det W_j| prod_k exp(table_jk at s_ijk)."""
    scale, each = state.columns.scale, components(state)

    def summed(group: Rows) -> tuple:
        def block(x: Float[Array, "r k"], w: Float[Array, " k"], labels: Any) -> tuple:
            def log_f(c: Component, own: Table, drawn: Any) -> tuple:
                logs, sizes = _log_product(group, c, own, x, scale, drawn)
                return logs - costs(c, x, state), sizes

            drawn = draws.sample(group, x, state, tables) if group.draws_missing else None
            logs, sizes = jax.vmap(log_f)(each, tables, drawn)
            if labels is not None:
                pinned = (labels >= 0) & ((w > 0) | (weights[labels] > 0))
                others = labels[None] != jnp.arange(len(logs))[:, None]
                logs = jnp.where(others & pinned[None], -jnp.inf, logs)
            joint = log_or_nothing(weights)[:, None] + logs
            total = jax.nn.logsumexp(joint, 0)
            total += unused_shares(weights, logs - total[None]).sum(0)
            units = jnp.log(scale) @ (~jnp.isnan(x)).astype(x.dtype)
            sizes = (jax.nn.softmax(joint, 0) * sizes).sum(0)
            return w.sum(), -total @ w, units @ w, sizes @ w

        return group.sum(block, group.labels)

    parts = [summed(draws.in_blocks(group, len(weights))) for group, _ in in_groups(rows)]
    n, value, units, size = jnp.array(parts).sum(0)
    size = abs(value / n) + size / n + weights @ jax.vmap(lambda c: _volume_error(c, state))(each)
    return Value(value / n, units / n, _ROUNDING * jnp.finfo(n.dtype).eps * size)


def _log_product(
    rows: Rows,
    c: Component,
    tables: Table,
    x: Float[Array, "r k"],
    scale: Float[Array, " r"],
    drawn: Any,
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """log (|det W| prod_k exp(table_k at s_k)) for each row, and the size of what rounds in it.

    A source is a sum of terms. If columns are nearly collinear, these are large and cancel.
    """
    W, seen = _standard(c, scale), ~jnp.isnan(x)
    z = jnp.clip(
        (jnp.where(seen, x, c.mean[:, None]) - c.mean[:, None]) / scale[:, None], -1e20, 1e20
    )
    logs, slopes = _interpolated(tables, W @ z + c.origin[:, None])
    sizes = lax.stop_gradient((abs(slopes) * jnp.sqrt(W**2 @ jnp.minimum(z**2, 1e20))).sum(0))
    if not rows.max_missing:
        return _log_det(W) + logs.sum(0), sizes
    if not rows.draws_missing:  # W is diagonal, and a missing value's factor integrates to one
        return jnp.where(seen, logs + jnp.log(abs(jnp.diagonal(W)))[:, None], 0).sum(0), sizes
    sources, _, log_weights = drawn
    logs, _ = _interpolated(
        tables, sources.reshape(len(x), -1) / c.scale[:, None] + c.origin[:, None]
    )
    integrals = jax.nn.logsumexp(logs.sum(0).reshape(log_weights.shape) + log_weights, 0)
    return jnp.where(seen.any(0), _log_det(W) + integrals, 0), sizes


def _standard(c: Component, scale: Float[Array, " r"]) -> Float[Array, "r r"]:
    """W, from standardised columns to the units of the grids."""
    return c.unmixing * scale[None] / c.scale[:, None]


def _volume_error(c: Component, state: State) -> Float[Array, ""]:
    """The size of what rounds in log |det W|."""
    W, active = lax.stop_gradient(_standard(c, state.columns.scale)), state.columns.active
    return jnp.sqrt(jnp.where(jnp.outer(active, active), W**2 @ _inverse(W) ** 2, 0).sum(1)).sum()


# The grid. Its nodes are v = 2 sinh z, and a density falls as v ** -4 beyond them.


class _Grid(NamedTuple):
    v: Float[np.ndarray, " G"]
    dz: float
    spacing: Float[np.ndarray, " G"]
    area: Float[np.ndarray, " G"]  # the trapezoid rule's weights, with the tails


def _grid(size: int, dtype: Any) -> _Grid:
    v = nodes(size)
    dz = float(np.diff(np.arcsinh(v / 2)).mean())
    spacing = np.hypot(v, 2) * dz
    area = spacing.copy()
    area[0] = area[-1] = spacing[-1] / 2 + v[-1] / 3
    return _Grid(v.astype(dtype), dz, spacing.astype(dtype), area.astype(dtype))


def _interpolated(tables: Table, s: Float[Array, "r k"]) -> tuple[Array, Array]:
    """Each table at its source's values, linearly in z, and its slope there."""
    size, s = tables.shape[1], jnp.clip(s, -1e12, 1e12)
    dz = _grid(size, s.dtype).dz
    place = jnp.arcsinh(s / 2) / dz + (size - 1) / 2
    within = jnp.clip(place, 0, size - 1)
    cell = jnp.minimum(within.astype(jnp.int32), size - 2)
    low, high = (jnp.take_along_axis(tables, cell + i, 1, mode="clip") for i in (0, 1))
    logs = low + (within - cell.astype(s.dtype)) * (high - low) - 4 * dz * abs(place - within)
    return logs, jnp.where(place == within, (high - low) / dz, 4) / jnp.hypot(s, 2)


def _log_integrals(log_q: Table) -> Float[Array, " r"]:
    """Of the interpolated densities. Within a cell, q dv/dz is an exponential in z."""
    v, _, spacing, _ = _grid(log_q.shape[1], log_q.dtype)
    logs = log_q + np.log(spacing)[None]
    fall = jnp.maximum(abs(jnp.diff(logs)), 1e-6)
    cells = jnp.exp(jnp.maximum(logs[:, 1:], logs[:, :-1])) * -jnp.expm1(-fall) / fall
    return jnp.log(cells.sum(1) + (jnp.exp(log_q[:, 0]) + jnp.exp(log_q[:, -1])) * v[-1] / 3)


def _gaussian(offsets: Any, spacing: Any, h: Array) -> Array:
    """Binning has added a variance of a sixth of a cell, and no kernel is under 0.6 of a cell."""
    return jnp.exp(offsets**2 * (-0.5 / jnp.maximum(h**2 - spacing**2 / 6, (0.6 * spacing) ** 2)))


# The paper's smoother.


def _log_nh_q(c: Component, config: Config) -> Table:
    """log N_h q = K log q, where q is rescaled to integrate to one."""
    area = _grid(config.grid_size, c.scale.dtype).area
    logs = c.log_density - jnp.log(jnp.exp(c.log_density) @ area)[:, None]
    return _with_kernel(lambda _, adjoint, logs: adjoint(logs), c, config, logs)


def _with_kernel(fn: Callable[..., Array], c: Component, config: Config, tables: Table) -> Table:
    """`fn(S_h, S_h*, tables)`. Row g of the matrix K of S_h* is a Gaussian kernel about node g."""
    size, h = config.grid_size, c.bandwidths / c.scale
    v, _, spacing, area = _grid(size, h.dtype)

    def operators(h: Float[Array, ""]) -> tuple[Callable, Callable]:
        """The second half of K is the first reversed, since the grid is symmetric."""
        half, rest = (size + 1) // 2, size // 2
        K = _gaussian(jnp.asarray(v)[None] - v[:half, None], spacing[:half, None], h) * area[None]
        sums = K.sum(1)[None]

        def smooth(a: Table) -> Table:
            return (
                a[:, :half] / sums @ K
                + ((a[:, ::-1][:, :rest] / sums[:, :rest]) @ K[:rest])[:, ::-1]
            )

        def adjoint(a: Table) -> Table:
            first, second = jnp.split(jnp.vstack([a, a[:, ::-1]]) @ K.T / sums, 2)
            return jnp.hstack([first, second[:, :rest][:, ::-1]])

        return smooth, adjoint

    if config.bandwidth is None or (unmixes(config) and not callable(config.bandwidth)):
        return fn(*operators(h.mean()), tables)
    return lax.map(lambda each: fn(*operators(each[0]), each[1][None])[0], (h, tables))


# What the default adds.


def _default_log_nh_q(c: Component, state: State) -> Table:
    """log tau + S_h* log (q / S_h tau) - e ** 2 / 2. A source that is set aside has log tau."""
    (scale, rounding, active), config = state.columns, state.config
    (log_tau, tau), gains = _reference(c), _gains(c, state)
    log_q = jax.nn.log_softmax(
        c.log_density + np.log(_grid(config.grid_size, tau.dtype).area)[None]
    )

    def smoothed_ratio(smooth: Callable, adjoint: Callable, log_q: Array) -> Array:
        ratios = log_q - jnp.log(smooth(jnp.broadcast_to(tau[None], log_q.shape)))
        return adjoint(jnp.maximum(ratios, math.log(1e-20)))

    if config.bandwidth is None:
        bridging = gains @ (3 * jnp.minimum(rounding / scale, 0.2) ** 2)
        smooth = _widening(jnp.sqrt(jnp.maximum((c.bandwidths / c.scale) ** 2, bridging)), len(tau))
        ratio = smoothed_ratio(smooth, smooth, log_q)
    else:
        ratio = _with_kernel(smoothed_ratio, c, config, log_q)
    errors = gains @ (rounding / scale) ** 2
    return log_tau[None] + jnp.where(active[:, None], ratio - errors[:, None] / 2, 0)


def _reference(c: Component) -> tuple[Float[np.ndarray, " G"], Float[np.ndarray, " G"]]:
    """Student's t with 20 degrees of freedom and unit variance: its logs, and its masses."""
    v, _, _, area = _grid(c.log_density.shape[1], float)
    tau = (1 + v**2 / 18) ** -10.5
    tau /= tau @ area
    return np.log(tau).astype(c.scale.dtype), (tau * area).astype(c.scale.dtype)


def _widening(h: Float[Array, " r"], size: int) -> Callable[[Table], Table]:
    """S_h, a Gaussian in z that reaches an eighth of the grid and is reflected at its ends."""
    reach = -(-size // 8)
    offsets = np.arange(-reach, reach + 1)
    kernels = _gaussian(offsets.astype(h.dtype)[None], 1, h[:, None] / 2 / _grid(size, float).dz)
    kernels /= kernels.sum(1, keepdims=True)

    def smooth(tables: Table) -> Table:
        wider = jnp.pad(tables, ((0, 0), (reach, reach)), "symmetric")

        def add(i: Int[Array, ""], total: Table) -> Table:
            return total + kernels[:, i, None] * lax.dynamic_slice_in_dim(wider, i, size, 1)

        return loops.fori_loop(len(offsets), add, jnp.zeros_like(tables))

    return smooth


def _gains(c: Component, state: State) -> Float[Array, "r r"]:
    """The diagonal of E_j(V) is this matrix times that of V."""
    return (_standard(c, state.columns.scale) @ c.penalty.root) ** 2 @ c.penalty.exposure


def _tie_costs(c: Component, x: Float[Array, "r k"], state: State) -> Float[Array, " k"]:
    """tr E_j(V_i) / 2, for the cells that lie on point masses."""
    (values, variances), eps = state.solver.point_masses, jnp.finfo(x.dtype).eps
    near = 1e-5 * state.columns.scale[None] + 2 * eps * abs(values)
    on = abs(x[None] - values[..., None]) <= near[..., None]
    return _gains(c, state).sum(0) @ jnp.where(on, variances[..., None], 0).max(0) / 2


def _penalty(c: Component, log_nh_q: Table, state: State) -> tuple[Array, Array]:
    """One component's penalty, and the size of what rounds in it."""
    W, (share, root, level, reference_share, _) = _standard(c, state.columns.scale), c.penalty
    (log_tau, tau), shrinkage = _reference(c), state.config.shrinkage
    shape = reference_share * ((log_tau[None] - log_nh_q) @ tau).sum()
    trace = jnp.where(state.columns.active, ((W @ root) ** 2).sum(1), 0).sum()
    size = (share + reference_share) * (_volume_error(c, state) + abs(level))
    return shrinkage * (shape + trace / 2 + share * (level - _log_det(W))), shrinkage * size


def _inliers(rows: Rows, state: State) -> Rows:
    """The rows within the columns' limits, or all of them if those are not the majority."""
    low, high, _ = state.solver.limits
    kept = jnp.where(((low[None] > rows.X) | (high[None] < rows.X)).any(1), 0, rows.weights)
    most = 2 * rows.total(kept.sum()) > rows.mass()
    return dataclasses.replace(rows, weights=jnp.where(most, kept, rows.weights))
