"""How finely a column was recorded, as its ties show it.

A likelihood grows without bound as a component closes in on equal values. So each column is taken
to carry an error: that of rounding, or more where one value holds a large share of the rows.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..constants import POINT_MASS_BLUR
from ..runtime.rows import Rows

_SKETCH = 1024  # rows, evenly spread by weight: enough to show a step, or a point mass of 1%
_FLOAT_ERROR = 8  # in rounding errors: values this close differ only by how they were computed
_UNIFORM_SPREAD = 12**-0.5  # the standard deviation of the error of rounding to whole numbers
_CHANCE_TIES = 2  # rows; a repeated row is no point mass


def errors(rows: Rows, scale: Float[Array, " r"]) -> tuple[Float[Array, " r"], Float[Array, " r"]]:
    """Standard deviations for each column: of its rounding, and of its largest point mass."""
    dtype, index = scale.dtype, jnp.arange(_SKETCH, dtype=jnp.int32)
    values = lax.sort(rows.pick(rows.weights, (index.astype(dtype) + 0.5) / _SKETCH), 0, False)
    gaps = jnp.diff(values, axis=0, prepend=values[:1])
    distinct = gaps > _FLOAT_ERROR * jnp.finfo(dtype).eps * jnp.minimum(abs(values), scale[None])
    step = jnp.where(distinct, gaps, jnp.inf).min(0)

    run = index[:, None] - lax.cummax(jnp.where(distinct, index[:, None], 0))
    commonest = jnp.take_along_axis(values, run.argmax(0)[None], 0)
    tied, n = rows.sum(lambda x, w: (jnp.where(x == commonest.T, w[None], 0).sum(1), w.sum()))
    share = jnp.maximum(tied - _CHANCE_TIES, 0) / n
    return jnp.where(step < jnp.inf, step, 0) * _UNIFORM_SPREAD, POINT_MASS_BLUR * share * scale
