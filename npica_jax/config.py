"""Settings."""

import dataclasses
import math
import numbers
import types
import typing
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal

import numpy as np
from jax import dtypes
from jax.core import Tracer

Ica = Literal["fastica", "entropy", "none", "ics", "fixed"]
Rule = Callable[[Any, Any], Any]
MAX_GRID_SIZE = 8192
MAX_SOURCES = 2048
_MOST_SHRINKAGE = 1e6  # by then the rows count for nothing


def _plain(value: Any) -> Any:
    """The number in a concrete array of no axes, such as `labels.max() + 1`."""
    scalar = getattr(value, "shape", 0) == () and not isinstance(value, Tracer)
    return value.item() if scalar and not is_key(value) else value


def is_key(value: Any) -> bool:
    """Whether it is one JAX random key, typed or raw."""
    dtype, shape = getattr(value, "dtype", np.dtype(object)), getattr(value, "shape", None)
    typed = dtypes.issubdtype(dtype, dtypes.prng_key) and shape == ()
    return typed or (dtype == np.uint32 and shape in ((2,), (4,)))


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an int within the bounds, or a ValueError that names it."""
    value = _plain(value)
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


def _n_sources(config: "Config") -> int | str:
    if config.missing != "raise" or config.blocks is not None:
        other = "blocks" if config.missing == "raise" else f'missing="{config.missing}"'
        raise ValueError(f"n_sources cannot be combined with {other}.")
    if not isinstance(config.n_sources, str):
        return integer("n_sources", config.n_sources, 1, MAX_SOURCES)
    if config.n_sources != "auto":
        raise ValueError(f'n_sources must be an integer, "auto" or None, got {config.n_sources!r}.')
    return config.n_sources


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Config:
    """Frozen, hashable settings. `Config()` is the recommended preset.

    Args:
        ica: "entropy", "fastica" or "ics"; "none" for identity unmixing in the units of X; or
            "fixed", for steps that keep the state's matrices up to each source's scale. Or a
            function of whitened `sources` (n, r) and their `weights` (n,) that returns a rotation
            R (r, r), the new sources being `sources @ R.T`.
        bandwidth: the kernel's standard deviation in source units, or None for the preset's rule.
            Or a function of `sources` and `weights` that returns one for each source (r,).
        shrinkage: multiplies the default's penalty. The other presets have none.
        grid_size: the number of nodes on which each marginal density is held.
        max_iter: the most steps in a run.
        tol: of the preset's stopping rule. Zero runs all `max_iter` steps.
        ica_max_iter: the most ICA passes in a step. The start allows at least 20.
        ica_tol: on 1 - cos of the largest turn in a pass.
        nonlinearity: for FastICA: "tanh" is `tanh(alpha * s)`, and "gauss" `s * exp(-s**2 / 2)`.
        alpha: from 1 to 2.
        missing: "raise" refuses NaN; "marginalise" takes it for a value missing at random.
        blocks: with `ica="none"`, an integer for each column. Equal ones share a density.
        n_sources: for wide data, the number k of principal components within which the mixture is
            fitted; what they leave is Gaussian. "auto" goes by the numbers of rows, columns and
            components. None keeps all the columns.
        density: a function of rising `nodes` (G,), in source units, and Step 4's estimate of one
            source's `density` (G,) at them. It returns the density to use (G,), up to a factor.

    Example:
        >>> import npica_jax as npica
        >>> npica.Config(max_iter=50).max_iter
        50
    """

    ica: Ica | Rule = "entropy"
    bandwidth: float | Rule | None = None
    shrinkage: float = 1.0
    grid_size: int = 256
    max_iter: int = 300
    tol: float = 2e-5
    ica_max_iter: int = 1
    ica_tol: float = 1e-6
    nonlinearity: Literal["tanh", "gauss"] = "tanh"
    alpha: float = 1.0
    missing: Literal["raise", "marginalise"] = "raise"
    blocks: tuple[int, ...] | None = None
    n_sources: int | Literal["auto"] | None = None
    density: Rule | None = None
    # The name of a module of `presets`, or a `Preset` of one's own.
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
        checked: dict[str, Any] = {
            "grid_size": integer("grid_size", self.grid_size, 16, MAX_GRID_SIZE),
            "max_iter": integer("max_iter", self.max_iter, 1, 10**6),
            "ica_max_iter": integer("ica_max_iter", self.ica_max_iter, 1, 10**6),
            "tol": _real("tol", self.tol, 0),
            "ica_tol": _real("ica_tol", self.ica_tol, 0),
            "alpha": _real("alpha", self.alpha, 1, 2),
            "shrinkage": _real("shrinkage", self.shrinkage, 0, _MOST_SHRINKAGE),
        }
        if self.shrinkage != 1 and self._preset in ("paper", "smoothed"):
            raise ValueError(f"shrinkage scales a penalty, and the {self._preset} preset has none.")
        if callable(self.bandwidth):
            _check_rule("bandwidth", self.bandwidth)
        elif self.bandwidth is not None:
            checked["bandwidth"] = _real("bandwidth", self.bandwidth, 0)
            if self.bandwidth == 0:
                raise ValueError("bandwidth must be positive, or None for the preset's rule.")
        if self.blocks is not None:
            checked["blocks"] = _blocks(self)
        if self.density is not None:
            if not callable(self.density):
                raise ValueError(f"density must be a function or None, got {self.density!r}.")
            _check_rule("density", self.density)
        if self.n_sources is not None:
            checked["n_sources"] = _n_sources(self)
        # Plain Python numbers: a NumPy float64 would promote float32 arrays.
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        shown = [f"{k}={getattr(self, k)!r}" for k in self.__dataclass_fields__ if k != "_preset"]
        preset = preset_name(self)
        return f"Config{'' if preset == 'default' else '.' + preset}({', '.join(shown)})"

    def __setstate__(self, fields: dict[str, Any]) -> None:
        fields = dict(fields)
        if "_recipe" in fields:
            fields["_preset"] = preset_of_recipe(vars(fields.pop("_recipe")))
        vars(self).update(fields)


def unmixes(config: Config) -> bool:
    """Whether sources combine the columns. If not they are the columns, in their own units."""
    return config.ica != "none"


def has_rules(config: Config) -> bool:
    """Whether it holds a function of the user's that is given the rows."""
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


def preset_of_recipe(recipe: dict[str, Any]) -> str:
    """The preset that format version 1 describes by these switches."""
    if recipe["smoothed"]:
        return "smoothed"
    return "paper" if recipe["stop"] == "weights" else "default"


def __getattr__(name: str) -> type:
    """The class that pickles of format version 1 name."""
    if name == "Recipe":
        return types.SimpleNamespace
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
