"""Using a fitted mixture: memberships, densities, sources and samples."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import grid, validation
from .batching import inverse, log_det
from .compiling import on_rows
from .config import integer
from .rows import Rows
from .state import State
from .whitening import project


def grid_values(state: State, x: Array) -> Array:
    """A block (r, k) in every component's grid units: (m, r, k)."""
    return jax.vmap(project, (0, 0, None))(state.to_grid, state.centres, x)


def log_factors(state: State) -> Array:
    """(m,) each component's log weight plus its log Jacobian."""
    scale = state.columns.scale
    jacobians = log_det(state.to_grid * scale[None, None]) - jnp.log(scale).sum()
    return jnp.log(state.weights) + jacobians


def log_joint(factors: Array, tables: Array, v: Array) -> Array:
    """(m, k) the log of each component's weight times its density under `tables`."""
    return factors[:, None] + grid.interpolate(tables, v).sum(1)


def normalise(joint: Array) -> tuple[Array, Array]:
    """Memberships (m, k) and the log of their normaliser (k,)."""
    peak = jax.lax.stop_gradient(joint.max(0))
    odds = jnp.exp(joint - peak[None])
    total = odds.sum(0)
    return odds / total[None], peak + jnp.log(total)


def membership_tables(state: State) -> Array:
    """The marginals that Step 1 reads: log N_h q for the smoothed preset, else log q."""
    marginals = state.marginals
    return marginals.guide if state.config._recipe.smoothed else marginals.log_density


def _evaluate(rows: Rows, state: State, tables: Array, output: int) -> Array:
    factors = log_factors(state)
    return rows.map(
        lambda x, _: normalise(log_joint(factors, tables, grid_values(state, x)))[output]
    )


@on_rows(row_axis=0)
def _predict_proba(rows: Rows, state: State) -> Array:
    return _evaluate(rows, state, membership_tables(state), 0).T


@on_rows(row_axis=0)
def _log_density(rows: Rows, state: State) -> Array:
    return _evaluate(rows, state, state.marginals.log_density, 1)


@on_rows(row_axis=1)
def _sources(rows: Rows, state: State) -> Array:
    return (rows.X[None] - state.means[:, None]) @ state.unmixing.mT


def predict_proba(state: State, X: ArrayLike) -> Array:
    """Memberships (n, m) of any rows, by the preset's own weights (N_h for the smoothed one)."""
    return _predict_proba(validation.rows_for(state, X), state)


def predict(state: State, X: ArrayLike) -> Array:
    """The most probable component (n,) of each row."""
    return predict_proba(state, X).argmax(1)


def log_density(state: State, X: ArrayLike) -> Array:
    """The log (n,) of the fitted density, which integrates to one. Differentiable in X."""
    return _log_density(validation.rows_for(state, X), state)


def sources(state: State, X: ArrayLike) -> Array:
    """Every row's sources in every component: (m, n, r)."""
    return _sources(validation.rows_for(state, X), state)


def marginal_density(state: State, u: ArrayLike) -> Array:
    """Each source's density at the points `u`: (m, r, len(u))."""
    return _marginal_density(state, validation.points(state, u))


@jax.jit
def _marginal_density(state: State, u: Array) -> Array:
    origin = jnp.einsum("jab,jb->ja", state.to_grid, state.means - state.centres)
    v = jnp.clip(u[None, None] / state.scales[..., None] + origin[..., None], -1e12, 1e12)
    logs = grid.interpolate(state.marginals.log_density, v)
    return jnp.exp(logs) / state.scales[..., None]


def sample(key: Array, state: State, n: int) -> tuple[Array, Array]:
    """Draw rows (n, r) from the mixture, with their components (n,)."""
    validation.check_state(state)
    validation.check_key(key)
    return _sample(key, state, integer("n", n, 0))


@functools.partial(jax.jit, static_argnames="n")
def _sample(key: Array, state: State, n: int) -> tuple[Array, Array]:
    label_key, source_key = jax.random.split(key)
    m, r = state.means.shape
    labels = jax.random.choice(label_key, m, (n,), p=state.weights)
    uniform = jax.random.uniform(source_key, (r, n), state.means.dtype, minval=2**-25)

    def fill(j: Array, X: Array) -> Array:
        v = jax.vmap(grid.quantile)(state.marginals.log_density[j], uniform)
        # A constant or redundant column keeps its exact relation to the others.
        v = jnp.where(state.columns.active[:, None], v, 0)
        drawn = v.T @ inverse(state.to_grid[j]).T + state.centres[j][None]
        return jnp.where(labels[:, None] == j, drawn, X)

    return jax.lax.fori_loop(0, m, fill, jnp.zeros((n, r), state.means.dtype)), labels
