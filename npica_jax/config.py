"""`Config`, which holds the settings, and the checks on them."""

import dataclasses
import math
import numbers
import typing
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import dtypes
from jax.core import Tracer
from jaxtyping import Array, Bool

Ica = Literal["fastica", "entropy", "none", "ics", "fixed"]
Scale = Literal["log", "arcsinh", "auto"] | None
Rule = Callable[[Any, Any], Any]
MAX_GRID_SIZE = 8192
MAX_SOURCES = 2048
_MOST_SHRINKAGE = 1e6  # beyond this, the rows would count for nothing
_UNPENALISED = "paper", "smoothed"
# The leaves of the pytree. Compiled code takes them as data, so a new value needs no new program.
_NUMBERS = "bandwidth", "shrinkage", "tol"

Static = tuple[tuple[str, Any], ...]


def _is_concrete(value: Any) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic) and not isinstance(value, Tracer)


def _plain(value: Any) -> Any:
    """A concrete array as a Python number, or as a tuple if it holds several different ones.

    A float becomes the shortest decimal that stands for it, so 0.3 comes back from float32 as 0.3.
    """
    if not _is_concrete(value) or (is_key(value) and not value.shape):
        return value
    found = [float(str(a)) if isinstance(a, np.floating) else a for a in np.asarray(value).flat]
    return np.asarray(found[0]).item() if len(set(found)) == 1 else tuple(found)


def is_key(value: Any) -> bool:
    """Whether the value is a single JAX random key, typed or raw."""
    dtype, shape = getattr(value, "dtype", np.dtype(object)), getattr(value, "shape", None)
    typed = dtypes.issubdtype(dtype, dtypes.prng_key) and shape == ()
    return typed or (dtype == np.uint32 and shape in ((2,), (4,)))


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an int within the bounds, or raise a ValueError that names it."""
    value = value if getattr(value, "shape", ()) else _plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        hint = " Under jit, make it a static argument." if isinstance(value, Tracer) else ""
        raise ValueError(f"{name} must be an integer, got {value!r}.{hint}")
    _real(name, value, low, high)
    return int(value)


def _real(name: str, value: Any, low: float, high: float = math.inf) -> float:
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    if not low <= float(value) <= high:
        bounds = f"at least {low}" if high == math.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {bounds}, got {value}.")
    return float(value)


def _number(name: str, value: Any, high: float = math.inf) -> Any:
    """Check a concrete number. A traced one is checked later, by `has_valid_numbers`."""
    if not isinstance(value, Tracer):
        return _real(name, value, 0, high)
    if value.shape or not jnp.isdtype(value.dtype, ("integral", "real floating")):
        raise ValueError(f"{name} must be one real number, got {value!r}. Sweep it with jax.vmap.")
    return value


def _one_of(name: str, value: Any, allowed: tuple[Any, ...]) -> None:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {allowed}, got {value!r}.")


def _check_rule(name: str, rule: Any) -> None:
    if not isinstance(rule, Hashable):
        raise ValueError(f"The {name} rule must be hashable, as a function is; got {rule!r}.")


def _blocks(config: "Config") -> tuple[int, ...]:
    blocks, ica = config.blocks, config.ica
    if unmixes(config):
        raise ValueError(
            f'blocks needs ica="none", not {ica!r}: unmixed sources are combinations of the '
            "columns in no fixed order, so no source is a column of a block."
        )
    if not isinstance(blocks, Iterable):
        raise ValueError(f"blocks must give an integer for each column, got {blocks!r}.")
    listed = blocks.tolist() if hasattr(blocks, "tolist") else blocks
    return tuple(integer("each of blocks", block, 0) for block in listed)


def _transformation(config: "Config") -> Any:
    given: Any = config.transformation
    if config.blocks is not None:
        raise ValueError(
            "transformation cannot be combined with blocks, whose columns must share one scale. "
            "Transform them yourself."
        )
    is_each = isinstance(given, list | tuple | np.ndarray)
    for name in given if is_each else [given]:
        if not (name is None or (isinstance(name, str) and name in ("log", "arcsinh", "auto"))):
            raise ValueError(
                'transformation must be "log", "arcsinh", "auto" or None, or a tuple with one of '
                f"these for each column; got {given!r}."
            )
    return tuple(name and str(name) for name in given) if is_each else given


def _n_sources(config: "Config") -> int | str:
    if not allows_n_sources(config):
        other = "blocks" if config.missing == "raise" else f'missing="{config.missing}"'
        raise ValueError(f"n_sources cannot be combined with {other}.")
    if not isinstance(config.n_sources, str):
        return integer("n_sources", config.n_sources, 1, MAX_SOURCES)
    if config.n_sources != "auto":
        raise ValueError(f'n_sources must be an integer, "auto" or None, got {config.n_sources!r}.')
    return config.n_sources


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Config:
    """Frozen, hashable settings. `Config()` is the recommended preset.

    A number given as `bandwidth`, `shrinkage` or `tol` may be traced, so that `jax.vmap` can sweep
    it. A bad traced value gives `Status.INVALID_INPUT`. After your own `jit` or `vmap`, those three
    are arrays. The other settings are static.

    Args:
        ica: how the unmixing matrices are found: "entropy", "fastica" or "ics". With "none" the
            sources are the columns of X, in their own units. With "fixed" a step keeps the state's
            matrices, apart from each source's scale. It may also be a function that takes whitened
            `sources` (n, r) and their `weights` (n,), and returns a rotation R (r, r). The new
            sources are then `sources @ R.T`. The default whitens by its penalised covariance, so
            its sources are only nearly white. Rows of weight zero hold zeros, and an incomplete row
            comes as 16 completions that share its weight.
        bandwidth: the kernel's standard deviation in source units, or None for the preset's rule.
            It may also be a function that takes `sources` and `weights`, and returns a bandwidth
            for each source (r,). A number takes a kernel as wide as the grid, which is slower.
        shrinkage: multiplies the default's penalty. The other presets have none.
        grid_size: the number of grid nodes at which each source's density is stored.
        max_iter: the largest number of steps that a run may take.
        tol: the tolerance of the preset's stopping rule. With zero, a run takes `max_iter` steps.
        ica_max_iter: the largest number of ICA iterations in one step. The initialisation
            allows at least 20.
        ica_tol: ICA stops once no unmixing direction changes by more than this, measured as
            1 - cos of the angle.
        nonlinearity: FastICA's function g. "tanh" is `tanh(alpha * s)`, and "gauss" is
            `s * exp(-s**2 / 2)`.
        alpha: the factor in FastICA's "tanh", from 1 to 2.
        missing: with "raise", NaN is an error. With "marginalise", it is missing at random.
        blocks: with `ica="none"`, an integer for each column. Columns with equal integers share
            one density in each component.
        n_sources: for wide data, the number k of principal components within which the mixture is
            fitted. The residual is modelled as Gaussian. "auto" chooses k from the numbers of rows,
            columns and components: it is 24, or 0.75 n / m if that is fewer, but at least m - 1 and
            at most r. None keeps all the columns.
        density: a function that takes increasing `nodes` (G,) in source units, and Step 4's
            estimate of one source's `density` (G,) at them. It returns the density to use instead
            (G,), up to a factor. It holds from the first state on. Where it gives zero, a trace of
            the estimate remains. With unmixing, each source takes the sign that it fits better.
        start: "kmeans" is the paper's start, and "search" the default's; None means the preset's
            own. On data simulated from the model, k-means is about as accurate, and faster. On real
            tables it is clearly less accurate.
        transformation: "log", "arcsinh" or "auto", or a tuple with one of these or None for each
            column. The mixture is fitted to the transformed columns, and densities, draws and
            imputed values are in the columns' own units. The start chooses each column's shift or
            cofactor, which `summary` reports, and later steps and batches keep them.

    Example:
        >>> import npica_jax as npica
        >>> npica.Config(max_iter=50).max_iter
        50
    """

    ica: Ica | Rule = "entropy"
    bandwidth: Any = None
    shrinkage: Any = 1.0
    grid_size: int = 256
    max_iter: int = 300
    tol: Any = 2e-5
    ica_max_iter: int = 1
    ica_tol: float = 1e-6
    nonlinearity: Literal["tanh", "gauss"] = "tanh"
    alpha: float = 1.0
    missing: Literal["raise", "marginalise"] = "raise"
    blocks: tuple[int, ...] | None = None
    n_sources: int | Literal["auto"] | None = None
    density: Rule | None = None
    start: Literal["kmeans", "search"] | None = None
    transformation: Scale | tuple[Scale, ...] = None
    # A name in `presets.NAMED`, or a `Preset` of one's own.
    _preset: Hashable = "default"

    @classmethod
    def paper(cls, **overrides: Any) -> "Config":
        """Steps 1-4 as published, with the defaults of the authors' R package.

        Args:
            **overrides: any of `Config`'s settings.

        Returns:
            The settings.

        Example:
            >>> import npica_jax as npica
            >>> npica.Config.paper().ica
            'fastica'
        """
        preset: dict[str, Any] = dict(ica="fastica", grid_size=1024, tol=1e-6, ica_max_iter=150)
        return cls(**{**preset, "_preset": "paper", **overrides})

    @classmethod
    def smoothed(cls, **overrides: Any) -> "Config":
        """NSMM-ICA proper: on complete rows, no step raises `smoothed_objective`.

        Args:
            **overrides: any of `Config`'s settings.

        Returns:
            The settings.

        Example:
            >>> import npica_jax as npica
            >>> npica.Config.smoothed(bandwidth=0.3).bandwidth
            0.3
        """
        passes = 150 if overrides.get("ica") == "fastica" else 2
        preset: dict[str, Any] = dict(grid_size=1024, tol=1e-6, ica_max_iter=passes)
        return cls(**{**preset, "_preset": "smoothed", **overrides})

    def __post_init__(self) -> None:
        if callable(self.ica):
            _check_rule("ica", self.ica)
        elif not isinstance(self.ica, str) or self.ica not in typing.get_args(Ica):
            raise ValueError(
                f"ica must be one of {typing.get_args(Ica)} or a function, got {self.ica!r}."
            )
        _one_of("nonlinearity", self.nonlinearity, ("tanh", "gauss"))
        _one_of("missing", self.missing, ("raise", "marginalise"))
        _one_of("start", self.start, ("kmeans", "search", None))
        checked: dict[str, Any] = {
            "grid_size": integer("grid_size", self.grid_size, 16, MAX_GRID_SIZE),
            "max_iter": integer("max_iter", self.max_iter, 1, 10**6),
            "ica_max_iter": integer("ica_max_iter", self.ica_max_iter, 1, 10**6),
            "tol": _number("tol", self.tol),
            "ica_tol": _real("ica_tol", self.ica_tol, 0),
            "alpha": _real("alpha", self.alpha, 1, 2),
            "shrinkage": _number("shrinkage", self.shrinkage, _MOST_SHRINKAGE),
        }
        other_shrinkage = isinstance(checked["shrinkage"], float) and checked["shrinkage"] != 1
        if other_shrinkage and self._preset in _UNPENALISED:
            raise ValueError(f"shrinkage scales a penalty, and the {self._preset} preset has none.")
        if callable(self.bandwidth):
            _check_rule("bandwidth", self.bandwidth)
        elif self.bandwidth is not None:
            checked["bandwidth"] = _number("bandwidth", self.bandwidth)
            if not isinstance(self.bandwidth, Tracer) and self.bandwidth == 0:
                raise ValueError("bandwidth must be positive, or None for the preset's rule.")
        if self.blocks is not None:
            checked["blocks"] = _blocks(self)
        if self.density is not None:
            if not callable(self.density):
                raise ValueError(f"density must be a function or None, got {self.density!r}.")
            _check_rule("density", self.density)
        if self.n_sources is not None:
            checked["n_sources"] = _n_sources(self)
        if self.transformation is not None:
            checked["transformation"] = _transformation(self)
        # Store plain Python numbers, since a NumPy float64 would promote float32 arrays.
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        shown = [f"{name}={_plain(value)!r}" for name, value in settings(self).items()]
        preset = preset_name(self)
        return f"Config{'' if preset == 'default' else '.' + preset}({', '.join(shown)})"

    def __eq__(self, other: object) -> bool:
        """Numbers are compared in float32 if either side has been through it."""
        if not isinstance(other, Config):
            return False
        narrow = any(getattr(a, "dtype", None) == "f4" for a in jax.tree.leaves((self, other)))
        return self._key(narrow) == other._key(narrow)

    def __hash__(self) -> int:
        return hash(self._key(narrow=True))

    def _key(self, narrow: bool) -> tuple[Any, ...]:
        def number(leaf: Any) -> Any:
            if not _is_concrete(leaf):
                return id(leaf)  # a traced number equals only itself
            with np.errstate(over="ignore"):
                return _plain(np.asarray(leaf, "f4" if narrow else "f8"))

        leaves, structure = jax.tree.flatten(self)
        return structure, *map(number, leaves)


def _flatten(config: Config) -> tuple[list[tuple[Any, Any]], Static]:
    static = {name: getattr(config, name) for name in config.__dataclass_fields__}
    leaves = {name: static.pop(name) for name in _NUMBERS}
    if callable(config.bandwidth):
        static["bandwidth"], leaves["bandwidth"] = config.bandwidth, None
    # A Python float is weakly typed, and would be traced a second time once it had become an array.
    return [
        (jax.tree_util.GetAttrKey(name), np.float64(leaf) if type(leaf) is float else leaf)
        for name, leaf in leaves.items()
    ], tuple(static.items())


def _unflatten(static: Static, leaves: Iterable[Any]) -> Config:
    """There are no checks, since JAX also puts placeholders in the leaves."""
    config = object.__new__(Config)
    vars(config).update(zip(_NUMBERS, leaves, strict=True), **dict(static))
    return config


jax.tree_util.register_pytree_with_keys(Config, _flatten, _unflatten)


def changed(config: Config, **settings: Any) -> Config:
    """Like `dataclasses.replace`, but with no checks."""
    new = object.__new__(Config)
    vars(new).update(vars(config), **settings)
    return new


def stripped(config: Config, use: Literal["fit", "steps", "predictions"]) -> Config:
    """Reset the static settings that this use never reads, so that their values share programs.

    The input has been checked and adapted by then. Only a new fit reads `start`. Predictions read
    nothing, except that the smoothed preset's memberships need its kernel.
    """
    unread: dict[str, Any] = {"n_sources": None, "missing": "raise", "transformation": None}
    if use == "steps":
        unread["start"] = None
    elif use == "predictions":
        unread = {f.name: f.default for f in dataclasses.fields(Config)}
        kernel = ["_preset", "grid_size", "bandwidth", *["ica"] * (not unmixes(config))]
        for name in ["shrinkage", "tol", *kernel * (_family(config) == "smoothed")]:
            del unread[name]
    return changed(config, **unread)


def in_precision(config: Config, dtype: np.dtype) -> Config:
    """The settings with their numbers in `dtype`. A positive number stays positive and finite."""
    tiny, largest = float(np.finfo(dtype).tiny), float(np.finfo(dtype).max)

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, int | float):
            return dtype.type(min(max(leaf, tiny), largest) if 0 < leaf < math.inf else leaf)
        return leaf if leaf.dtype == dtype and not isinstance(leaf, Tracer) else leaf.astype(dtype)

    return jax.tree.map(cast, config)


def settings(config: Config) -> dict[str, Any]:
    """The public settings, by name."""
    return {k: getattr(config, k) for k in config.__dataclass_fields__ if not k.startswith("_")}


def has_valid_numbers(config: Config) -> Bool[Array, ""]:
    """Repeat the checks of `Config` on numbers that may be traced."""
    low, high = (1, 1) if config._preset in _UNPENALISED else (0, _MOST_SHRINKAGE)
    valid = (low <= config.shrinkage) & (config.shrinkage <= high)
    valid &= (config.tol >= 0) & jnp.isfinite(config.tol)
    if not has_fixed_bandwidth(config):
        return valid
    return valid & (config.bandwidth > 0) & jnp.isfinite(config.bandwidth)


def has_fixed_bandwidth(config: Config) -> bool:
    """Whether the bandwidth is a number, and not a rule."""
    return config.bandwidth is not None and not callable(config.bandwidth)


def unmixes(config: Config) -> bool:
    """Whether sources combine the columns. If not they are the columns, in their own units."""
    return config.ica != "none"


def scales_wanted(config: Config, r: int) -> tuple[Scale, ...]:
    """The setting of `transformation` for each of r columns."""
    given = config.transformation
    if not isinstance(given, tuple):
        return (given,) * r
    if len(given) != r:
        raise ValueError(f"transformation has {len(given)} entries, but X has {r} columns.")
    return given


def keeps_directions(config: Config) -> bool:
    """Whether a step may change only the sources' scales."""
    return config.ica in ("none", "fixed")


def rotates_by_rule(config: Config) -> bool:
    """Whether Step 3c rotates whitened sources by a rule: FastICA, ICS or the user's."""
    return config.ica != "entropy" and not keeps_directions(config)


def is_penalised(config: Config) -> bool:
    """Whether the objective is the default's."""
    return _family(config) == "default"


def _family(config: Config) -> str:
    """The name of the preset, or of the one that a preset of one's own was made from."""
    return getattr(config._preset, "name", str(config._preset))


def allows_n_sources(config: Config) -> bool:
    """Whether the other settings can be combined with `n_sources`."""
    return config.missing == "raise" and config.blocks is None


def has_rules(config: Config) -> bool:
    """Whether the settings include a function of the user's that is given all the rows."""
    return callable(config.ica) or callable(config.bandwidth)


@dataclasses.dataclass(frozen=True)
class UnsavedRule:
    """Stands for a user's function in a loaded model, since a file holds no code."""

    setting: str
    name: str

    def __call__(self, *_: Any) -> Any:
        raise ValueError(
            f"This model was fitted with the {self.setting} rule {self.name}, which a file cannot "
            "hold. To go on fitting, put it back: dataclasses.replace(state, config="
            f"dataclasses.replace(state.config, {self.setting}=rule)), or on an estimator, "
            f"set_params({self.setting}=rule)."
        )


def preset_name(config: Config) -> str:
    """The name of the preset that `config` came from."""
    return config._preset if isinstance(config._preset, str) else "custom"
