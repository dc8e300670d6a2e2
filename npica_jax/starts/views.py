"""The rows as the default's start sees them: standardised, and also straightened."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..runtime.rows import Rows
from . import hot_deck, skew
from .base import Task
from .survey import without_outliers

_FARTHEST = 1e3  # deviations: only rows of no weight lie further out


class Views(NamedTuple):
    """Both hold zero in gaps and in inactive columns. Gross outliers weigh nothing."""

    plain: Rows
    straight: Float[Array, "n r"]
    log_jacobian: Float[Array, ""]  # from one to the other, per row
    errors: Float[Array, " r"]
    gaps: Any  # (r, n), if there are any


def of(task: Task, straighten: bool) -> Views:
    (scale, rounding, active), centre = task.survey.columns, task.survey.centre
    rows = without_outliers(hot_deck.filled(task.rows), centre, scale)
    z = jnp.clip((rows.X - centre[None]) / scale[None], -_FARTHEST, _FARTHEST)
    plain, errors = (
        rows.with_values(jnp.where(active[None], z, 0)),
        jnp.where(active, rounding / scale, 0),
    )
    straight, jacobians = skew.straighten(plain, errors) if straighten else (plain.X, 0 * errors)
    if not task.rows.gaps:
        return Views(plain, straight, jacobians.sum(), errors, None)
    gaps, w = jnp.isnan(task.rows.X) & active[None], rows.weights
    seen = jnp.divide(*rows.total((w @ (~gaps).astype(w.dtype), w.sum())))
    plain = plain.with_values(jnp.where(gaps, 0, plain.X))
    return Views(plain, jnp.where(gaps, 0, straight), jacobians @ seen, errors, gaps.T)
