"""The immutable pytrees that the functions pass around."""

import dataclasses
import enum
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .batching import inverse
from .config import Config, preset_name

T = TypeVar("T")


class Status(enum.IntEnum):
    """How a run ended. Results hold these as integer arrays, so they compare under jit."""

    CONVERGED = 0
    MAX_ITER = 1
    RUNNING = 2  # The status of a healthy state; never that of a result.
    EMPTY_COMPONENT = 3
    SINGULAR = 4
    INVALID_INPUT = 5


class Columns(NamedTuple):
    """What the start learnt about the columns of X. Each field is (r,)."""

    scale: Array  # standard deviation, or 1 for a constant column
    floor: Array  # standard deviation of the rounding error
    active: Array  # False for a column that the earlier ones determine


class Marginals(NamedTuple):
    """One component's source densities on the grid. A state stacks m of them."""

    log_density: Array  # (r, G)
    guide: Array  # (r, G) the smoother log density that ICA climbs; log N_h q for a plain kernel
    information: Array  # (r,) Fisher information, the curvature of that climb
    optimism: Array  # () by how much the summed in-sample log density flatters these estimates


class Prior(NamedTuple):
    """How the covariances were shrunk. Both fields are scalars."""

    rows: Array  # the number of rows that the pooled covariance counted for
    correlation: Array  # the share of its correlations that was kept


class Search(NamedTuple):
    """What one component's entropy ICA remembers between iterations."""

    rate: Array  # () the share of a Newton step to take
    direction: Array  # (r, r) the last step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class State:
    """A mixture's parameters. No field grows with the number of rows.

    The sources of `x` in component `j` are `unmixing[j] @ (x - means[j])`. The public fields are
    the first six and `mixing`; the rest may change between releases.
    """

    config: Config = dataclasses.field(metadata={"static": True})
    weights: Array  # (m,)
    means: Array  # (m, r)
    unmixing: Array  # (m, r, r)
    bandwidths: Array  # (m, r) in source units
    status: Array  # () RUNNING, or the failure that froze this state
    # x lies on component j's grids at unmixing[j] @ (x - centres[j]) / scales[j].
    centres: Array  # (m, r) the means, unless the grid must stay put
    scales: Array  # (m, r) ones, unless ica="none"
    marginals: Marginals
    search: Search
    columns: Columns
    n_rows: Array  # () the total weight of the rows last fitted
    prior: Prior
    last_objective: Array  # () of the state before this one, as Step 1 met it

    @property
    def mixing(self) -> Array:
        """(m, r, r), the inverses of `unmixing`."""
        return jax.jit(inverse)(self.unmixing)

    @property
    def to_grid(self) -> Array:
        """(m, r, r), from `x - centres[j]` to grid units."""
        return self.unmixing / self.scales[..., None]

    def __repr__(self) -> str:
        shape: tuple[int, ...] = getattr(self.means, "shape", ())
        if len(shape) < 2:
            return f"State(means={self.means!r}, ...)"
        status = _status(self.status)
        failure = "" if status == Status.RUNNING.name else f", status={status}"
        return (
            f"State({preset_name(self.config)}, m={shape[-2]}, r={shape[-1]}, "
            f"weights={_short(self.weights, 1)}{failure})"
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """One run.

    Attributes:
        state: the last finite state.
        status: a `Status` code.
        n_iter: the number of steps that succeeded.
        history: (max_iter,) the preset's objective after each step, lower being better. Entries
            past `n_iter` repeat the last.
        score: what restarts are ranked by, higher being better.
    """

    state: State
    status: Array
    n_iter: Array
    history: Array
    score: Array

    def __repr__(self) -> str:
        return (
            f"Result({_status(self.status)}, n_iter={_short(self.n_iter)}, "
            f"score={_short(self.score)}, state={self.state!r})"
        )


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _readable(value: object, ndim: int) -> bool:
    concrete = isinstance(value, (Array, np.ndarray)) and not isinstance(value, jax.core.Tracer)
    return concrete and getattr(value, "ndim", None) == ndim


def _short(value: Array, ndim: int = 0) -> str:
    if not _readable(value, ndim):
        return f"<shape {getattr(value, 'shape', '?')}>"
    return np.array2string(np.asarray(value), precision=3, threshold=8, separator=", ")


def _status(value: Array) -> str:
    known = _readable(value, 0) and value.item() in list(Status)
    return Status(value.item()).name if known else _short(value)
