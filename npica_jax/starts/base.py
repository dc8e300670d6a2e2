"""What a start is given, and the state that stands in until it succeeds."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..config import Config
from ..densities import blocks, grid
from ..runtime.rows import Rows
from ..runtime.trees import repeat
from ..state import Columns, Densities, Penalty, Solver, State, Status
from .survey import Survey

# Scores this close count as equal and the earlier start wins, so that rounding error does not
# choose between relabellings of one solution.
TIE = 1e-4
_ROUNDING = 8  # errors: centres this close are equal
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Task(NamedTuple):
    key: PRNGKeyArray
    m: int
    used: Int[Array, ""]  # components; the rest of the m are unused, and get no rows
    survey: Survey
    rows: Rows
    sample: Any  # `Rows` of another length: the same, or a subsample small enough to search


class Starts(NamedTuple):
    """Responsibilities to begin from. The first stands, unless another does clearly better."""

    responsibilities: Float[Array, "starts m n"]
    n_tried: Int[Array, ""]  # how many of them are worth trying


def _pooled(survey: Survey, config: Config) -> Survey:
    """One centre and scale for the columns of a block."""
    centre, (scale, rounding, active) = blocks.pooled(survey.centre, config), survey.columns
    gaps = jnp.abs(survey.centre - centre)
    scale, rounding = (blocks.pooled(a, config) for a in (jnp.hypot(scale, gaps), rounding))
    varies = active | (gaps > _ROUNDING * jnp.finfo(gaps.dtype).eps * jnp.abs(centre))
    active = blocks.pooled(varies.astype(scale.dtype), config) > 0
    return survey._replace(centre=centre, columns=Columns(scale, rounding, active))


def blank_state(m: int, used: Int[Array, ""], survey: Survey, config: Config) -> State:
    """m copies of one Gaussian for all the data, of which all but `used` have no weight."""
    survey = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, jnp.ones_like(a)), survey)
    survey = survey if config.blocks is None else _pooled(survey, config)
    r, dtype = len(survey.centre), survey.centre.dtype
    zero, ones, eye = jnp.zeros((), dtype), jnp.ones(r, dtype), jnp.eye(r, dtype=dtype)
    unmixing, scale = (
        (eye, survey.columns.scale) if config.ica == "none" else (survey.whitener, ones)
    )
    gaussian = -0.5 * grid.nodes(config.grid_size) ** 2 - _LOG_ROOT_TWO_PI
    tables = repeat(jnp.asarray(gaussian, dtype), r)
    return State(
        config=config,
        weights=(jnp.arange(m) < used).astype(dtype) / used.astype(dtype),
        means=repeat(survey.centre, m),
        unmixing=repeat(unmixing, m),
        bandwidths=repeat(ones, m),
        status=jnp.int32(Status.RUNNING),
        densities=Densities(*repeat((tables, jnp.zeros_like(ones), scale), m)),
        columns=survey.columns,
        n_rows=survey.n_rows,
        solver=Solver(
            jnp.ones(m, dtype),
            repeat(Penalty(zero, eye, zero, zero), m),
            zero,
            zero + 1,
            jnp.bool_(False),
        ),
    )
