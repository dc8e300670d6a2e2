"""Start from the best of several Student's t mixtures."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..densities import grid
from ..ica import shrinkage, whitening
from ..inputs import health
from ..inputs.survey import without_outliers
from ..runtime.linalg import inverse, nearest_rotation, project
from ..state import State
from . import kmeans, student
from .base import TIE, Task, blank_state, finite_or

# A candidate costs n * r**2 per iteration, so wide data get only one of each kind.
_CANDIDATES, _WIDE_CANDIDATES, _WIDE = 6, 2, 64
_KMEANS_PASSES = 15  # EM does the rest


def start(
    task: Task,
    shrink: shrinkage.Shrink = shrinkage.toward_pooled,
    freedoms: tuple[int, ...] = student.FREEDOMS,
) -> State:
    """Refine k-means partitions, of standardised and of whitened data in turn, and keep the best.

    Standardising suits round clusters. Whitening finds long ones that lie side by side.
    """
    columns, centre, whitener = task.survey
    rows, r = without_outliers(task.sample, centre, columns.scale), len(centre)
    shape = (_CANDIDATES if r <= _WIDE else _WIDE_CANDIDATES, task.m, kmeans.TRIALS)
    # One draw serves both uses, since each call of the generator is slow to compile.
    uniform = jax.random.uniform(task.key, (math.prod(shape) + r * r,), "float32")
    draws, noise = jnp.split(uniform.astype(centre.dtype), [math.prod(shape)])

    def candidate(
        draws: Float[Array, "m trials"], index: Int[Array, ""]
    ) -> tuple[student.Mixture, Float[Array, ""]]:
        metric = jnp.where(index % 2 == 0, jnp.diag(1 / columns.scale), whitener)
        metric = jnp.where(columns.active[:, None], metric, 0)
        centroids = kmeans.kmeans(draws, rows, metric, centre, _KMEANS_PASSES)
        return student.fit(
            rows,
            lambda x: kmeans.assign(centroids, project(metric, centre, x)),
            task.survey,
            shrink,
            freedoms,
        )

    mixtures, scores = jax.vmap(candidate)(draws.reshape(shape), jnp.arange(shape[0]))
    index = (scores >= scores.max() - TIE).argmax()
    best = jax.tree.map(lambda a: a[index], mixtures)
    best = best._replace(mass=jnp.where(jnp.isfinite(scores.max()), best.mass, 0))
    # Restarts often find one mixture, so all but the first begin ICA from a random rotation.
    matrix = jnp.where(task.restart == 0, jnp.eye(r, dtype=noise.dtype), noise.reshape(r, r) - 0.5)
    return _as_state(best, nearest_rotation(matrix, columns.active), task)


def _as_state(mixture: student.Mixture, turn: Float[Array, "r r"], task: Task) -> State:
    """The ICA mixture with the same weights, centres and scatters, and Student's t marginals."""
    config, columns = task.config, task.survey.columns
    blank = blank_state(task.m, task.survey, config)
    unmixing, scale = blank.unmixing, blank.densities.scale
    if config.ica == "none":
        spread = jnp.linalg.norm(inverse(mixture.whiteners * columns.scale[None, None]), axis=2)
        scale = spread * columns.scale[None]
    else:
        symmetric = jax.vmap(whitening.symmetric, (0, None, None))
        unmixing = turn[None] @ symmetric(mixture.whiteners, columns.scale, columns.active)
    squares = jnp.asarray(grid.nodes(config.grid_size) ** 2, scale.dtype)[None]
    table = grid.normalised(-(mixture.freedom + 1) / 2 * jnp.log1p(squares / mixture.freedom))
    tables = jnp.broadcast_to(table, blank.densities.log_density.shape)
    state = dataclasses.replace(
        blank,
        weights=mixture.mass / mixture.mass.sum(),
        means=mixture.centres,
        unmixing=unmixing,
        bandwidths=scale if config.bandwidth is None else jnp.full_like(scale, config.bandwidth),
        densities=blank.densities._replace(log_density=tables, scale=scale),
        n_rows=mixture.mass.sum(),
        solver=blank.solver._replace(
            memory=blank.solver.memory._replace(pilot=tables), shrinkage=mixture.shrinkage
        ),
    )
    return finite_or(health.with_status(state, mixture.mass, jnp.bool_(False)), blank)
