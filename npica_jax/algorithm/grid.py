"""The grid on which every source density is stored, with binning and interpolation.

The nodes are `BEND * sinh(z)` for evenly spaced `z`. They are nearly evenly spaced across the bulk
of a source of unit variance, and further apart in its tails. Tables hold log densities, and are
interpolated linearly in `z`. Beyond the last node they keep falling linearly in `z`, which is a
power law in the source.

`bin_rows` is the exact adjoint of `interpolate`. The proof of descent depends on that.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

# Changing any of the first three would change the meaning of saved models.
BEND = 2.0  # the nodes are nearly even out to here, which holds 95% of a Gaussian
REACH = 64.0  # the last node: no row of a component of 4,096 can lie further out
TAIL_POWER = 4.0  # the heaviest whole power that leaves the variance finite
_FLAT = 1e-6  # a cell's logs differ by at least this, to avoid 0 / 0
_THINNEST_TAIL = 1e-12  # keeps the most extreme quantile finite
_ALMOST_ALL = 2**-23 - 1  # keeps a log finite in float32
_MOST_COPIES = 128  # of the bins, on an accelerator
_Z_MAX = math.asinh(REACH / BEND)


def nodes(size: int) -> Float[np.ndarray, " G"]:
    return BEND * np.sinh(np.linspace(-_Z_MAX, _Z_MAX, size))


def cell(size: int) -> float:
    """The distance in z between neighbouring nodes."""
    return 2 * _Z_MAX / (size - 1)


def spacing(size: int) -> Float[np.ndarray, " G"]:
    """The distance between neighbouring nodes, at each node."""
    return np.hypot(nodes(size), BEND) * cell(size)


def quadrature(size: int) -> Float[np.ndarray, " G"]:
    """The trapezoid rule's weights. Each end node also carries the tail beyond it."""
    weights = spacing(size)
    weights[[0, -1]] = weights[0] / 2 + REACH / (TAIL_POWER - 1)
    return weights


def _locate(
    v: Float[Array, "*each"], size: int
) -> tuple[Int[Array, "*each"], Float[Array, "*each"], Float[Array, "*each"]]:
    """Find each value's cell.

    Returns the flat index of the node below, the fraction of the way to the next node, and how far
    the log density has dropped if the value lies beyond the grid.
    """
    # With `jnp.arcsinh` a large step takes 60% longer. This form has the right gradient at zero.
    half = v / BEND
    far = jnp.where(v < 0, -half, half) + jnp.sqrt(half * half + 1)
    z = jnp.log(jnp.where(v < 0, 1 / far, far))
    position = (jnp.clip(z, -_Z_MAX, _Z_MAX) + _Z_MAX) * ((size - 1) / (2 * _Z_MAX))
    below = jnp.clip(position.astype(jnp.int32), 0, size - 2)
    first = size * jnp.arange(math.prod(v.shape[:-1]), dtype=jnp.int32).reshape(*v.shape[:-1], 1)
    drop = TAIL_POWER * jnp.maximum(jnp.abs(z) - _Z_MAX, 0)
    return below + first, position - below.astype(v.dtype), drop


def _linear(
    tables: list[Float[Array, "*batch G"]], v: Float[Array, "*batch k"]
) -> tuple[list[Float[Array, "*batch k"]], Float[Array, "*batch k"]]:
    """Interpolate several kinds of table at v. Also return the drop beyond the grid.

    One gather from a flat array is faster than a vmapped gather.
    """
    (index, fraction, drop), count = _locate(v, tables[0].shape[-1]), len(tables)
    flat = jnp.stack(tables, -1).ravel()

    def at(offset: int) -> Float[Array, "*batch k"]:
        return flat.at[count * index + offset].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

    pairs = [(at(i), at(count + i)) for i in range(count)]
    return [below + fraction * (above - below) for below, above in pairs], drop


def interpolate(
    tables: Float[Array, "*batch G"], v: Float[Array, "*batch k"]
) -> Float[Array, "*batch k"]:
    """Evaluate each table at its values."""
    (values,), drop = _linear([tables], v)
    return values - drop


def interpolate_with_slopes(
    tables: Float[Array, "*batch G"], v: Float[Array, "*batch k"]
) -> tuple[Float[Array, "*batch k"], Float[Array, "*batch k"]]:
    """Evaluate each table and its slope. Beyond the grid the slope is taken as zero.

    The slopes are interpolated central differences. The interpolant's own slope jumps at each node,
    which would make Newton's method erratic.
    """
    at, leading = nodes(tables.shape[-1]), v.ndim - 1
    spans = (at[2:] - at[:-2]).astype(tables.dtype).reshape((1,) * leading + (-1,))
    slopes = jnp.pad((tables[..., 2:] - tables[..., :-2]) / spans, [(0, 0)] * leading + [(1, 1)])
    (values, slopes), drop = _linear([tables, slopes], v)
    return values - drop, slopes


def bin_rows(
    v: Float[Array, "r k"], weights: Float[Array, "#r k"], size: int
) -> tuple[Float[Array, "r G"], Float[Array, ""]]:
    """Share each value's weight between the two nodes beside it.

    Returns the bins, and the weighted sum of the drops of the values that lie beyond the grid.
    """
    index, fraction, drop = _locate(v, size)
    upper, count = weights * fraction, len(v) * size

    def scattered(shares: Array, index: Array, count: int) -> Array:
        cells = jnp.zeros(count, shares.dtype).at[index.ravel()]
        return cells.add(shares.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)

    def together(lower: Array, upper: Array) -> tuple[Array, Array]:
        """With two scatters, a large step on a CPU takes 17% longer."""
        cells = scattered(lax.complex(lower, upper), index, count)
        return cells.real, cells.imag

    def in_copies(*both: Array) -> tuple[Array, ...]:
        """A GPU cannot add complex numbers atomically, and its threads queue for a shared bin.

        With one copy of the bins, a large step there takes three times as long.
        """
        rows = v.shape[1]  # which an exported function may leave open
        copies = min(max(rows // size, 1), _MOST_COPIES) if isinstance(rows, int) else 1
        own = index + jnp.arange(rows, dtype=jnp.int32)[None] % copies * count
        return tuple(scattered(a, own, copies * count).reshape(copies, -1).sum(0) for a in both)

    below, above = lax.platform_dependent(weights - upper, upper, cpu=together, default=in_copies)
    bins = below + jnp.roll(above, 1)  # a table's last cell is always empty
    return jnp.where(bins < 0, 0, bins).reshape(-1, size), (drop * weights).sum()


def cell_masses(log_density: Float[Array, "r G"]) -> Float[Array, "r G+1"]:
    """Integrals of the interpolated density: the left tail, the G - 1 cells, the right tail."""
    size = log_density.shape[-1]
    logs = log_density + jnp.asarray(np.log(spacing(size)), log_density.dtype)[None]
    change = jnp.maximum(jnp.abs(logs[:, 1:] - logs[:, :-1]), _FLAT)
    cells = jnp.exp(jnp.maximum(logs[:, 1:], logs[:, :-1])) * -jnp.expm1(-change) / change
    tails = jnp.exp(log_density[:, :: size - 1]) * REACH / (TAIL_POWER - 1)
    return jnp.concatenate([tails[:, :1], cells, tails[:, 1:]], axis=1)


def normalised(log_density: Float[Array, "r G"]) -> Float[Array, "r G"]:
    """Shift node values so that their interpolant integrates to one."""
    return log_density - jnp.log(cell_masses(log_density).sum(1, keepdims=True))


def moments(log_density: Float[Array, "... G"]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Each density's mean and variance, tails included."""
    size = log_density.shape[-1]
    powers = spacing(size) * nodes(size) ** np.arange(3)[:, None]
    for k, row in enumerate(powers):
        tail = REACH ** (k + 1) / (TAIL_POWER - 1 - k)
        row[[0, -1]] = row[[0, -1]] / 2 + tail * np.array([(-1) ** k, 1])
    sums = jnp.exp(log_density) @ powers.T.astype(log_density.dtype)
    mean = sums[..., 1] / sums[..., 0]
    return mean, sums[..., 2] / sums[..., 0] - mean**2


def quantile(
    log_density: Float[Array, " G"], probabilities: Float[Array, " k"]
) -> Float[Array, " k"]:
    """Invert the distribution function of one interpolated density."""
    size, masses = len(log_density), cell_masses(log_density[None])[0]
    upto = lax.cummax(jnp.cumsum(masses))[:-1] / masses.sum()
    below = jnp.clip(jnp.searchsorted(upto, probabilities) - 1, 0, size - 2)
    share = (probabilities - upto[below]) / jnp.maximum(
        upto[below + 1] - upto[below], _THINNEST_TAIL
    )
    # Within a cell the density of z is an exponential, which is inverted from its higher end.
    rise = jnp.diff(log_density + np.log(spacing(size)).astype(log_density.dtype))[below]
    share, fall = (
        jnp.clip(jnp.where(rise > 0, 1 - share, share), 0, 1),
        jnp.maximum(abs(rise), _FLAT),
    )
    part = jnp.minimum(-jnp.log1p(jnp.maximum(share * jnp.expm1(-fall), _ALMOST_ALL)) / fall, 1)
    z = (below.astype(part.dtype) + jnp.where(rise > 0, 1 - part, part)) * cell(size) - _Z_MAX
    # For a point in a tail, this is the share of that tail that lies beyond it. Within the grid it
    # exceeds one.
    beyond = jnp.minimum(probabilities / masses[0], (1 - probabilities) / masses[-1])
    return BEND * jnp.sinh(z) * jnp.clip(beyond, _THINNEST_TAIL, 1) ** (-1 / (TAIL_POWER - 1))
