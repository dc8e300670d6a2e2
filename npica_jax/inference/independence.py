"""A test of the model itself: are the sources independent within each component?

Each source is turned into polynomials of degrees one to three in its quantile, made orthonormal
over the component's rows. For independent sources, the nine correlations between two sources'
polynomials are zero, and half their summed squares approximates the mutual information.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array, ArrayLike, Float, Real

from .. import presets
from ..algorithm import grid
from ..algorithm.e_step import complete, normalise, pinned, without_impossible_labels
from ..config import unmixes
from ..default import errors, outliers
from ..inputs import validation
from ..missing.draws import scrambled
from ..prediction import without_settings
from ..runtime.compiling import on_rows, public
from ..runtime.linalg import TINY, whitener
from ..runtime.rows import Rows
from ..state import State

_DEGREES = 3
_RIDGE = 1e-4  # a source of few values has fewer polynomials, and the others then come out as zero
# Under the model, a correlation errs by more than chance for three reasons. An error in the
# unmixing has this many times its variance, and a bias of about this many radians.
_UNMIXING_ERROR, _BIAS = 10, 0.01
_OVERLAP_ERROR = 0.2  # smoothing biases the memberships, by this share of their doubt
_ROUNDING_ERROR = 0.5  # a lattice adds this share of the product of two sources' rounding errors


class Independence(NamedTuple):
    """What `check_independence` found."""

    p_value: Float[Array, ""]
    dependence: Float[Array, ""]  # in nats a row
    pairs: Float[Array, "m k k"]  # symmetric; the entries above the diagonals sum to `dependence`


@public
def check_independence(
    state: State,
    X: Real[ArrayLike, "n r"],
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
) -> Independence:
    """Test whether the sources are independent within every component, as the model assumes.

    It looks at each pair of sources, and finds curves, shared scales and wrong rotations. So it
    may also reject a poor fit of a true model. A large table rejects almost any model, so read
    `dependence` too. It understates a strong dependence, cannot see one that needs three sources,
    and leaves out rows with missing values.

    Args:
        state: a mixture, fitted to these rows or to others.
        X: the rows.
        sample_weight: how many rows each counts for. Copies of a row add no evidence, unless the
            columns are rounded so coarsely that equal rows are to be expected.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        The `p_value` of that hypothesis; the `dependence`, in nats a row, which is about zero under
        the model and may be slightly negative; and each pair of sources' part in it, as symmetric
        `pairs` (m, k, k). All are NaN if traced input is invalid.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.fit(jax.random.key(0), X, 2).state
        >>> bool(npica.check_independence(state, X).p_value > 0.01)
        True
    """
    view, _ = validation.rows_to_score(state, X, sample_weight, labels)
    fitted = unmixes(state.config) and state.config.ica != "fixed"
    return _checked(view.rows, without_settings(view.state), fitted)


class _Sums(NamedTuple):
    """Over a component's rows. The features are one, and then the sources' powers by degree."""

    products: Float[Array, "... features features"]
    slopes: Float[Array, "... degrees r"]  # of each power, in its source
    levers: Float[Array, "... degrees r"]  # each power times its source
    variance: Float[Array, "..."]  # of the sum of any feature that has a variance of one
    doubt: Float[Array, "..."]  # the memberships that the other components have in these rows


@on_rows()
def _checked(rows: Rows, state: State, fitted: Any) -> Independence:
    invalid, gaps = rows.total(rows.nan_if_invalid().sum()), jnp.isnan(rows.X)
    X, w = jnp.where(gaps, state.means[:1], rows.X), jnp.where(gaps.any(1), 0, rows.weights)
    whole = Rows(X, w, rows.mesh, rows.axis, labels=rows.labels)
    rows = outliers.left_out(without_impossible_labels(whole, state), state.solver.limits)
    rounding = errors.of_rounding(rows, state.columns.scale) / state.columns.scale
    sums = _summed(rows, state, rounding)
    standard = state.to_grid * state.columns.scale[None, None] * rounding[None, None]
    each = jax.vmap(_pairs, (0, 0, None))(sums, jnp.linalg.norm(standard, axis=2), fitted)

    active, mass = state.columns.active, sums.products[:, 0, 0]
    tested = jnp.triu(jnp.outer(active, active), 1)[None] & (mass > 1)[:, None, None]
    tested &= each.freedom > 0.5
    pairs = jnp.where(tested, each.information * (mass / mass.sum())[:, None, None], 0)
    squares, freedom = (jnp.where(tested, a, 0) for a in (each.squares, each.freedom))
    # The sum finds a little dependence in many pairs, and the largest a lot in one.
    total = _tail(squares.sum(), freedom.sum())
    largest = _tail(squares, freedom).min() * tested.sum(dtype=total.dtype)
    p_value = jnp.minimum(jnp.where(tested.sum() > 1, 2 * jnp.minimum(total, largest), total), 1)
    return Independence(p_value + invalid, pairs.sum() + invalid, pairs + pairs.mT + invalid)


def _tail(squares: Array, freedom: Array) -> Array:
    """The chance that a chi-squared variable is larger."""
    return jnp.where(freedom > 0, gammaincc(jnp.maximum(freedom, 0.5) / 2, squares / 2), 1)


def _summed(rows: Rows, state: State, rounding: Float[Array, " r"]) -> _Sums:
    tables = state.densities.log_density
    terms = complete(state, presets.of(state.config).memberships(state))
    masses = jax.vmap(grid.cell_masses)(tables)
    quantiles, n = 2 * jnp.cumsum(masses, 2)[..., :-1] - 1, rows.mass()

    def block(x: Float[Array, "r k"], w: Float[Array, " k"], labels: Any, copies: Any) -> _Sums:
        joint, sources, *_ = terms(x)
        p, logs = normalise(pinned(joint, labels))
        v = jnp.clip(sources.on_grid, -grid.REACH, grid.REACH)
        u, slopes = grid.interpolate_with_slopes(quantiles, v)
        # The chance that another row equals this one is its density times the size of its cell.
        tied = errors.cell_variances(x, state)
        cell = jnp.log(12 * (rounding[:, None] ** 2 + tied) + TINY).sum(0) / 2
        copies = copies / (1 + n * jnp.exp(jnp.minimum(logs + cell, 0)))

        def one(p: Array, u: Array, slopes: Array, v: Array) -> _Sums:
            powers, own = jnp.stack([u, u * u, u * u * u]), p * w
            features = jnp.vstack([jnp.ones_like(u[:1]), *powers])
            rates = jnp.stack([slopes, 2 * u * slopes, 3 * u * u * slopes])
            products = features * own[None] @ features.T
            return _Sums(products, rates @ own, powers * v[None] @ own, own @ copies, own @ (1 - p))

        return jax.vmap(one)(p, u, slopes, jnp.clip(sources.centred, -grid.REACH, grid.REACH))

    return rows.sum(block, rows.labels, _copies(rows))


def _copies(rows: Rows) -> Float[Array, " n"]:
    """For each row, the total weight of the rows that equal it."""
    hashes, weights = rows.gathered((scrambled(rows.X.T), rows.weights))
    order = jnp.argsort(hashes, stable=False)
    begins = jnp.diff(hashes[order], prepend=hashes[order[:1]]) != 0
    groups = jnp.zeros_like(order).at[order].set(jnp.cumsum(begins))
    return jnp.zeros_like(weights).at[groups].add(weights)[groups[rows.positions()]]


class _Pairs(NamedTuple):
    squares: Float[Array, "... r r"]  # chi-squared under the model
    freedom: Float[Array, "... r r"]
    information: Float[Array, "... r r"]


def _pairs(sums: _Sums, rounded: Float[Array, " r"], fitted: Any) -> _Pairs:
    """One component's statistics, given the standard deviation of each source's rounding error."""
    mass, r = sums.products[0, 0] + TINY, len(rounded)
    means = sums.products[0, 1:] / mass
    covariance = sums.products[1:, 1:] / mass - jnp.outer(means, means)
    covariance = covariance.reshape(_DEGREES, r, _DEGREES, r)
    eye = jnp.eye(_DEGREES, dtype=mass.dtype)
    white = whitener(jnp.einsum("akbk->kab", covariance) + _RIDGE * eye[None])
    correlations = jnp.einsum("kac,ckdl,lbd->klab", white, covariance, white)
    ranks = jnp.einsum("kkaa->k", correlations)
    slopes, levers = (jnp.einsum("kab,bk->ka", white, a) / mass for a in (sums.slopes, sums.levers))

    # Some patterns of correlation arise under the model too. They are those from adding a little of
    # one source to the other, and from errors of rounding that the two share.
    noise = sums.variance / mass**2
    errors = jnp.outer(rounded, rounded)[..., None, None]
    variance = noise + (_OVERLAP_ERROR * sums.doubt / mass) ** 2 + (_ROUNDING_ERROR * errors) ** 2
    angle = jnp.sqrt(jnp.where(fitted, _UNMIXING_ERROR * noise + _BIAS**2, 0))
    mixed = angle * jnp.einsum("ka,lb->klab", slopes, levers)
    shared = errors * jnp.einsum("ka,lb->klab", slopes, slopes)
    patterns = [a / jnp.sqrt(variance) for a in (mixed, mixed.transpose(1, 0, 3, 2), shared)]
    # The covariance of the correlations is the identity plus each pattern's outer product. Its
    # inverse takes one update of rank one for each.
    z, freedom = correlations / jnp.sqrt(variance), jnp.outer(ranks, ranks)
    squares = (z * z).sum((2, 3))
    parts: list[Array] = []
    for pattern in patterns:
        solved = pattern - sum(part * (part * pattern).sum((2, 3), keepdims=True) for part in parts)
        parts.append(solved / jnp.sqrt(1 + (solved * pattern).sum((2, 3), keepdims=True)))
        squares -= (parts[-1] * z).sum((2, 3)) ** 2
        freedom -= (parts[-1] ** 2).sum((2, 3))
    squares = jnp.maximum(squares, 0)
    return _Pairs(squares, freedom, (squares * variance[..., 0, 0] - freedom * noise) / 2)
