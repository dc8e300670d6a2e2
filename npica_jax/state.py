"""The immutable pytrees that the functions pass around."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .config import Config, has_fixed_bandwidth, in_precision, preset_name
from .runtime.compiling import compiled
from .runtime.linalg import inverse

# The number of point masses that are recorded for each column: enough for a floor, a ceiling and a
# special code. The saved arrays have this length.
POINT_MASSES = 3


class Status(enum.IntEnum):
    """How a run ended. Results hold these as integer arrays, so they compare under jit.

    Attributes:
        CONVERGED: code 0; the preset's stopping rule was met.
        MAX_ITER: code 1; it was not met in `max_iter` steps.
        RUNNING: code 2; a healthy state. Of results, only that of `partial_fit` has it.
        EMPTY_COMPONENT: code 3; a component's memberships sum to less than 0.001 rows.
        SINGULAR: code 4; a covariance went singular, or a value was not finite.
        INVALID_INPUT: code 5; traced input held NaN, infinity, bad weights or labels, an empty
            column or too few rows.
    """

    CONVERGED = 0
    MAX_ITER = 1
    RUNNING = 2
    EMPTY_COMPONENT = 3
    SINGULAR = 4
    INVALID_INPUT = 5


class Columns(NamedTuple):
    """What the initialisation measured about the columns of X."""

    scale: Float[Array, " r"]  # standard deviation, or a tiny stand-in for a constant column
    rounding: Float[Array, " r"]  # standard deviation of the error that all its cells carry
    active: Bool[Array, " r"]  # False for a column that the earlier ones determine


class PointMasses(NamedTuple):
    """Each column's largest point masses. A place that is not needed has a variance of zero."""

    values: Float[Array, "masses r"]
    # Of the error that a cell of this value carries beyond its rounding, in standard units.
    variances: Float[Array, "masses r"]


class Limits(NamedTuple):
    """Fitting leaves out a row that has a cell beyond its column's limits."""

    low: Float[Array, "... r"]
    high: Float[Array, "... r"]
    codes: Float[Array, "... r"]  # the share of the rows that hold a code, cut off or not


class ColumnStats(NamedTuple):
    """All that is measured of the columns before a fit."""

    columns: Columns
    centre: Float[Array, " r"]
    whitener: Float[Array, "r r"]  # an inactive column's row gives its residual on the active ones
    n_rows: Float[Array, ""]
    point_masses: PointMasses
    limits: Limits


class Densities(NamedTuple):
    """The sources' densities, as tables. A source s lies on its grid at s / scale + origin."""

    log_density: Float[Array, "... r G"]
    origin: Float[Array, "... r"]  # where the mean lies on the grid
    scale: Float[Array, "... r"]  # source units per grid unit


class Penalty(NamedTuple):
    """The default's penalty, as the initialisation set it. Shares are of all the rows."""

    share: Float[Array, "..."]  # what the prior covariance counts for
    root: Float[Array, "... r r"]  # a square root of the prior's scatter, in standard units
    level: Float[Array, "..."]  # a constant that makes the prior's lowest penalty zero
    reference_share: Float[Array, "..."]  # what the reference density counts for
    # The columns of `root` mix the first sources. These are the squared entries of its inverse.
    exposure: Float[Array, "... r r"]


class Solver(NamedTuple):
    """What fitting remembers. No prediction depends on it."""

    step_size: Float[Array, " m"]  # the share of a Newton step to take
    penalty: Penalty
    last_objective: Float[Array, ""]  # the previous state's, as Step 1 computed it
    agreement: Float[Array, ""]  # mean adjusted Rand index between restarts
    rule_taken: Float[Array, ""]  # how many matrices have been taken from the user's rule
    density_taken: Float[Array, ""]  # and how many densities
    bandwidth: Float[Array, ""]  # the `config.bandwidth` that the bandwidths follow, or else zero
    point_masses: PointMasses
    limits: Limits


class Subspace(NamedTuple):
    """Where k sources lie among r columns. A row x is at `projection @ (x - centre)` in it."""

    centre: Float[Array, "... columns"]
    projection: Float[Array, "... sources columns"]
    basis: Float[Array, "... columns sources"]  # maps coordinates back to columns
    # The standard deviations of a Gaussian, whose part off the subspace is a row's residual.
    noise: Float[Array, "... columns"]


class Transformation(NamedTuple):
    """How each column is transformed before the mixture sees it. See `inputs.transformations`."""

    kind: Int[Array, "..."]
    # An arcsinh's cofactor or a log's shift. It also stands in for a value that has no log.
    constant: Float[Array, "..."]
    nonnegative: Bool[Array, "..."]  # whether the fitted rows held no negative value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class State:
    """A fitted mixture, and what its solver remembers. No field grows with the number of rows.

    The sources of `x` in component `j` are `unmixing[j] @ (x - means[j])`. The fields below are
    public, and `dataclasses.replace` on them changes the model. The rest are internal.
    There are k sources: r, unless `n_sources` is fewer. With a `transformation`, `x` is the
    `transformed` row, and the fields describe that.

    The densities are tables that Step 4 has already smoothed. So new `bandwidths`, or a new number
    for `config.bandwidth`, change N_h alone: `smoothed_objective`, the smoothed preset's
    memberships, and its and the default's later steps. The default gives each source its own
    kernel. Otherwise a component's sources share one, of their mean bandwidth on the grid, unless
    `bandwidth` is a function, or is fixed with `ica="none"`. A state keeps its precision, whatever
    arrays are put in its fields.

    Attributes:
        config: the settings.
        weights: the components' shares (m,).
        means: their means (m, r).
        unmixing: their unmixing matrices (m, k, r).
        mixing: the mixing matrices (m, r, k). They are derived, so they cannot be replaced.
        bandwidths: the bandwidths (m, k), in source units, of N_h and of the last kernel estimates.
        status: `Status.RUNNING`, or the failure after which steps leave this state unchanged.
    """

    config: Config
    weights: Float[Array, " m"]
    means: Float[Array, "m columns"]
    unmixing: Float[Array, "m r columns"]
    bandwidths: Float[Array, "m r"]
    status: Int[Array, ""]
    densities: Densities
    columns: Columns
    n_rows: Float[Array, ""]  # the total weight of the rows last fitted; zero if the start failed
    solver: Solver
    subspace: Subspace | None = None  # if there is one, `columns` describes its coordinates
    # A digest of the columns' names; see `inputs.frames`.
    names: Any = dataclasses.field(default_factory=lambda: np.zeros(2, np.uint32))
    transformation: Transformation | None = None

    @property
    def mixing(self) -> Float[Array, "... r k"]:
        """The inverses of `unmixing`, within the subspace if there is one."""
        return _mixing(self.unmixing, self.subspace)

    @property
    def to_grid(self) -> Float[Array, "... k r"]:
        """`unmixing`, in the units of the grids."""
        return self.unmixing / self.densities.scale[..., None]

    def __repr__(self) -> str:
        shape: tuple[int, ...] = getattr(self.means, "shape", ())
        if len(shape) < 2:
            return f"State(means={self.means!r}, ...)"
        status = _status(self.status)
        failure = "" if status == Status.RUNNING.name else f", status={status}"
        sources = "" if self.subspace is None else f"k={self.bandwidths.shape[-1]}, "
        return (
            f"State({preset_name(self.config)}, m={shape[-2]}, r={shape[-1]}, {sources}"
            f"weights={_short(self.weights, 1)}{failure})"
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of one run.

    Attributes:
        state: the last finite state.
        status: a `Status` code.
        n_iter: the number of steps that succeeded.
        history: the preset's objective after each step (max_iter,), where lower is better. Entries
            past `n_iter` repeat the last. The paper preset's objective is minus the mean log
            density, and the others' is `smoothed_objective`.
        score: minus the last objective, by which restarts are ranked.
    """

    state: State
    status: Int[Array, ""]
    n_iter: Int[Array, ""]
    history: Float[Array, " max_iter"]
    score: Float[Array, ""]

    def __repr__(self) -> str:
        return (
            f"Result({_status(self.status)}, n_iter={_short(self.n_iter)}, "
            f"score={_short(self.score)}, state={self.state!r})"
        )


@compiled
def _mixing(
    unmixing: Float[Array, "... k r"], subspace: Subspace | None
) -> Float[Array, "... r k"]:
    if subspace is None:
        return inverse(unmixing)
    basis = subspace.basis[..., None, :, :]
    return basis @ inverse(unmixing @ basis)


def precision(state: State) -> np.dtype:
    """A float64 state that outlives `jax.enable_x64` goes on in float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(state.n_rows.dtype))


def consistent(state: State) -> State:
    """The state with whatever the user has replaced brought into line with the rest.

    The public fields and the settings take its precision, and its bandwidths follow a new setting.
    """
    dtype, names = precision(state), ("weights", "means", "unmixing", "bandwidths")
    fields = {name: getattr(state, name) for name in names}
    fields = {k: jnp.asarray(a, dtype) for k, a in fields.items() if a.dtype != dtype}
    state = dataclasses.replace(state, config=in_precision(state.config, dtype), **fields)
    if not has_fixed_bandwidth(state.config):
        return state
    h, followed = _following(state.bandwidths, state.solver.bandwidth, state.config.bandwidth)
    return dataclasses.replace(
        state, bandwidths=h, solver=state.solver._replace(bandwidth=followed)
    )


@compiled
def _following(bandwidths: Float[Array, "... m k"], old: Any, new: Any) -> tuple[Any, Any]:
    """Rescale the bandwidths, which keeps any edit to them. Also return the setting followed."""
    new = jnp.where((new > 0) & (new < jnp.inf), new, old)  # a bad number is reported elsewhere
    ratio = (new / jnp.where(old > 0, old, 1))[..., None, None]
    scaled = ratio * jnp.where(old[..., None, None] > 0, bandwidths, 1)
    return jnp.where(ratio > 0, scaled, bandwidths), new


def ended_well(status: Any) -> Any:
    """Whether a run converged or ran out of steps, and did not fail."""
    return status <= Status.MAX_ITER


class Component(NamedTuple):
    """One component of a `State`, or all of them stacked.

    A row x lies on the grids at `to_grid @ (x - mean) + origin`.
    """

    mean: Float[Array, "... columns"]
    unmixing: Float[Array, "... r columns"]
    bandwidths: Float[Array, "... r"]
    log_density: Float[Array, "... r G"]
    origin: Float[Array, "... r"]
    scale: Float[Array, "... r"]
    step_size: Float[Array, "..."]
    penalty: Penalty

    @property
    def to_grid(self) -> Float[Array, "... r r"]:
        return self.unmixing / self.scale[..., None]

    def recentred(self, mean: Float[Array, " r"]) -> "Component":
        """The same density, described about another point."""
        return self._replace(mean=mean, origin=self.origin + self.to_grid @ (mean - self.mean))


def components(state: State) -> Component:
    step_size, penalty, *_ = state.solver
    return Component(
        state.means, state.unmixing, state.bandwidths, *state.densities, step_size, penalty
    )


def with_components(state: State, c: Component) -> State:
    return dataclasses.replace(
        state,
        means=c.mean,
        unmixing=c.unmixing,
        bandwidths=c.bandwidths,
        densities=Densities(c.log_density, c.origin, c.scale),
        solver=state.solver._replace(step_size=c.step_size, penalty=c.penalty),
    )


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
