"""Random starting states."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import density, kmeans, mm, student, validation
from .batching import inverse
from .columns import Survey, survey, without_outliers
from .compiling import on_rows
from .config import Config
from .rows import Rows
from .state import State
from .whitening import nearest_rotation, project, symmetrise

# Scores this close count as equal and the earlier start wins, so that rounding error does not
# choose between relabellings of one solution.
TIE = 1e-4
SUBSAMPLE = 16384  # starts are sought among at most this many rows


def init(
    key: Array,
    X: ArrayLike,
    n_components: int,
    config: Config = Config(),
    *,
    sample_weight: ArrayLike | None = None,
) -> State:
    """A starting state: k-means, or for the default the best of several Student's t mixtures."""
    validation.check_key(key)
    rows, m = validation.rows_to_fit(X, n_components, config, sample_weight)
    return start(rows, key, np.int32(0), m=m, config=config)


def is_large(rows: Rows) -> bool:
    """Whether the data outnumber a subsample. For whole arrays, not one device's part."""
    return len(rows.X) > SUBSAMPLE


def subsample(rows: Rows, key: Array) -> Rows:
    """A stratified draw by weight, the same on every device however the rows are split."""
    jitter = jax.random.uniform(key, (SUBSAMPLE,), jnp.float32).astype(rows.X.dtype)
    X = rows.pick(rows.weights, (jnp.arange(SUBSAMPLE, dtype=jitter.dtype) + jitter) / SUBSAMPLE)
    share = jnp.minimum(rows.total(rows.weights.sum()) / SUBSAMPLE, 1)
    return Rows(X, jnp.full(SUBSAMPLE, share), rows.mesh)


def start(rows: Rows, key: Array, index: ArrayLike, *, m: int, config: Config) -> State:
    """The state that restart number `index` begins from."""
    return _start(rows, key, index, m=m, config=config, large=is_large(rows))


@on_rows("m", "config", "large")
def _start(rows: Rows, key: Array, index: Array, *, m: int, config: Config, large: bool) -> State:
    valid = rows.valid() & (rows.total((rows.weights > 0).sum()) >= max(m, 2))
    rows = rows.counted()
    overall = survey(rows, config)
    valid &= overall.columns.active.any()
    few = subsample(rows, key) if large else rows
    r = rows.X.shape[1]
    # A candidate costs n * r**2 per iteration, so wide data get only one of each kind.
    shape = (6 if r <= 64 else 2, m, kmeans.TRIALS)
    # One draw serves both uses, since each call of the generator is slow to compile.
    uniform = jax.random.uniform(
        jax.random.fold_in(key, index), (math.prod(shape) + r * r,), "float32"
    )
    draws, noise = jnp.split(uniform.astype(rows.X.dtype), [math.prod(shape)])
    draws = draws.reshape(shape)
    if config._recipe.start == "kmeans":
        raw = jnp.eye(len(overall.centre), dtype=rows.X.dtype) / overall.columns.scale.max()
        centroids = kmeans.kmeans(draws[0], few, raw, overall.centre, passes=100)
        posterior = rows.map(lambda x, _: kmeans.assign(centroids, project(raw, overall.centre, x)))
        state = mm.first_state(rows, posterior, overall, config)
    else:
        # Restarts often find one mixture, so all but the first begin ICA from a random rotation.
        matrix = jnp.where(index == 0, jnp.eye(r, dtype=noise.dtype), noise.reshape(r, r) - 0.5)
        turn = nearest_rotation(matrix, overall.columns.active)
        state = _as_state(_best_mixture(draws, few, overall, config), turn, overall, config)
    return mm.flag_invalid(state, valid)


def _as_state(mixture: student.Mixture, turn: Array, overall: Survey, config: Config) -> State:
    """The ICA mixture with the same weights, centres and scatters, and Student's t marginals."""
    columns, blank = overall.columns, mm.blank_state(len(mixture.mass), overall, config)
    if config.ica == "none":
        spread = jnp.linalg.norm(inverse(mixture.whiteners * columns.scale[None, None]), axis=2)
        unmixing, scales = blank.unmixing, spread * columns.scale[None]
    else:
        symmetric = jax.vmap(symmetrise, (0, None, None))
        unmixing, scales = (
            turn[None] @ symmetric(mixture.whiteners, columns.scale, columns.active),
            blank.scales,
        )
    marginals = density.student(mixture.freedom, config.grid_size)
    state = dataclasses.replace(
        blank,
        weights=mixture.mass / mixture.mass.sum(),
        means=mixture.centres,
        unmixing=unmixing,
        bandwidths=scales if config.bandwidth is None else jnp.full_like(scales, config.bandwidth),
        centres=mixture.centres,
        scales=scales,
        marginals=jax.tree.map(
            lambda a, b: jnp.broadcast_to(a, b.shape), marginals, blank.marginals
        ),
        n_rows=mixture.mass.sum(),
        prior=mixture.prior,
    )
    return mm.finite_or(mm.with_status(state, mixture.mass, jnp.bool_(False)), blank)


def _best_mixture(draws: Array, rows: Rows, overall: Survey, config: Config) -> student.Mixture:
    """Refine k-means partitions, of standardised and of whitened data in turn, and keep the best.

    Standardising suits round clusters. Whitening finds long ones that lie side by side.
    """
    columns, centre = overall.columns, overall.centre
    rows = without_outliers(rows, centre, columns.scale)

    def candidate(draws: Array, index: Array) -> tuple[student.Mixture, Array]:
        metric = jnp.where(index % 2 == 0, jnp.diag(1 / columns.scale), overall.whitener)
        metric = jnp.where(columns.active[:, None], metric, 0)
        centroids = kmeans.kmeans(draws, rows, metric, centre, passes=15)
        return student.fit(
            rows, lambda x: kmeans.assign(centroids, project(metric, centre, x)), overall, config
        )

    mixtures, scores = jax.vmap(candidate)(draws, jnp.arange(len(draws)))
    best = jax.tree.map(lambda a: a[(scores >= scores.max() - TIE).argmax()], mixtures)
    return best._replace(mass=jnp.where(jnp.isfinite(scores.max()), best.mass, 0))
