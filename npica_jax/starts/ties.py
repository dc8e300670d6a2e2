"""Finding each column's rounding step and point masses, from its tied values.

A likelihood grows without bound as a component closes in on equal values. Treating those values as
having errors keeps it finite.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..constants import COARSE_SHARE, POINT_MASSES
from ..runtime.rows import Rows

_SKETCH = 1024  # this many sampled rows show a rounding step, or a point mass of 1%
_FLOAT_ERROR = 8  # in rounding errors: values this close differ only by how they were computed
_UNIFORM_SPREAD = 12**-0.5  # the standard deviation of the error of rounding to whole numbers
_CHANCE_TIES = 2  # this many equal values may be just a repeated row
_CHANCE_SHARE = 0.01  # and so may ties in under this share of the rows, or one heavy row
_CHANCE_EXCESS = 3  # a count may exceed its neighbours' by this many standard errors


class _Runs(NamedTuple):
    """A sorted sample of each column. Each entry describes the run of equal values it lies in."""

    values: Float[Array, "3 sketch r"]  # of the previous run, its own and the next; or infinity
    lengths: Int[Array, "3 sketch r"]  # of the same three runs; or zero


class Ties(NamedTuple):
    rounding: Float[Array, " r"]  # the standard deviation of the error that a column's steps imply
    values: Float[Array, "listed r"]  # where its point masses lie, the sample's largest first
    shares: Float[Array, "listed r"]  # each one's share of the rows beyond chance, or zero


def sketch(rows: Rows) -> Float[Array, "sketch r"]:
    """A sample of the rows, with each column sorted."""
    return lax.sort(rows.spread(rows.weights, _SKETCH), 0, False)


def of(rows: Rows, sample: Float[Array, "sketch r"], scale: Float[Array, " r"]) -> Ties:
    runs = _runs(sample, scale)
    return Ties(_UNIFORM_SPREAD * _step(runs, rows.mass()), *_point_masses(rows, runs))


def rounding(rows: Rows, scale: Float[Array, " r"]) -> Float[Array, " r"]:
    return of(rows, sketch(rows), scale).rounding


def _runs(values: Float[Array, "sketch r"], scale: Float[Array, " r"]) -> _Runs:
    dtype, index = scale.dtype, jnp.arange(_SKETCH, dtype=jnp.int32)
    steps = jnp.diff(values, axis=0, prepend=values[:1])
    begins = steps > _FLOAT_ERROR * jnp.finfo(dtype).eps * jnp.minimum(abs(values), scale[None])
    first = lax.cummax(jnp.where(begins, index[:, None], 0))
    after = lax.cummin(
        jnp.where(jnp.roll(begins, -1, 0), index[:, None] + 1, _SKETCH), reverse=True
    )
    at = jnp.stack([first - 1, after - 1, after])

    def around(a: Array, beyond: float) -> Array:
        return jnp.take_along_axis(a[None], at, 1, "fill", beyond, wrap_negative_indices=False)

    return _Runs(around(values, jnp.inf), around(after - first, 0))


def _step(runs: _Runs, n: Float[Array, ""]) -> Float[Array, " r"]:
    """Each column's rounding step: the smallest spacing between its values.

    If tied values are unevenly spaced, as logged counts are, a wide spacing is taken instead. A
    spacing over three times that on the value's other side separates two clusters, and does not
    count.
    """
    below, above = abs(jnp.diff(runs.values, axis=0))
    nearest, length = jnp.minimum(below, above), runs.lengths[1].astype(n.dtype)
    tied = length > 1 + _SKETCH * jnp.maximum(_CHANCE_TIES / n, _CHANCE_SHARE)
    cells = jnp.where(tied & (below + above < 4 * nearest), (below + above) / 2, 0)
    coarse = lax.top_k(cells.T, round(COARSE_SHARE * _SKETCH))[0][:, -1]
    return jnp.maximum(jnp.nan_to_num(nearest.min(0), posinf=0), coarse)


def _point_masses(rows: Rows, runs: _Runs) -> tuple[Array, Array]:
    """The values that most outnumber both their neighbours. Rounding alone does not cause that."""
    own = runs.values[1]
    last_of_run = own != jnp.roll(own, -1, 0).at[-1].set(jnp.inf)
    excess = jnp.where(last_of_run, runs.lengths[1] - runs.lengths[::2].max(0), -_SKETCH)
    excess, places = (a.T for a in lax.top_k(excess.T, POINT_MASSES + 1))
    values = jnp.take_along_axis(runs.values, places[None], 1)
    counts = rows.sum(lambda x, w: (x[None, None] == values[..., None]).astype(w.dtype) @ w)
    neighbour = counts[::2].max(0)
    chance = neighbour + _CHANCE_EXCESS * jnp.sqrt(jnp.maximum(neighbour - 1, 0) * 2)
    beyond = jnp.maximum(counts[1] - jnp.maximum(chance, _CHANCE_TIES), 0)
    counted = (excess > -_SKETCH) & (counts[1] > _CHANCE_SHARE * rows.mass())
    return values[1], jnp.where(counted, beyond, 0) / rows.mass()
