"""Opening what earlier releases stored: their files, and their pickles.

This module gives the records their `__setstate__`, so that no other module knows of old layouts.

An old model predicts as it did, but may go on differently. One saved without a penalty gets one
around its own matrices, and descends from its second step on. One saved without `solver.exposure`
has a slightly different objective if its columns have ties. One saved without its point masses
penalises every row for them, until `init_from` initialises it afresh.
"""

import functools
import sys
import types
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import config, objective, state
from ..config import Config, has_fixed_bandwidth, settings
from ..default import penalty
from ..extensions.streams import Stream
from ..inference.descent import Descent
from ..inference.summary import COLUMNS_SHOWN, Summary
from ..inputs import column_stats, frames
from ..inputs.view import inward
from ..runtime.compiling import compiled
from ..state import POINT_MASSES, Penalty, PointMasses, State
from . import schema
from .schema import Arrays

FIRST_WITH_SUBSPACE = 4  # before this version, there were as many sources as columns
_REQUIRED_IN_1 = {
    **schema.PUBLIC,
    "centres": "mr",
    "scales": "mr",
    "marginals.log_density": "mrG",
    "marginals.guide": "mrG",
    "marginals.information": "mr",
    "marginals.optimism": "m",
    "search.rate": "m",
    "search.direction": "mrr",
    "columns.scale": "r",
    "columns.floor": "r",
    "columns.active": "r",
    "n_rows": "",
    "prior.rows": "",
    "prior.correlation": "",
    "last_objective": "",
}
_RENAMED_IN_2 = {
    "scales": "densities.scale",
    "marginals.log_density": "densities.log_density",
    "search.rate": "solver.step_size",
    "columns.floor": "columns.rounding",
    "last_objective": "solver.last_objective",
}
# The modules that have held a pickled record. The package itself now stands for each.
_OLD_MODULES = (
    *("evaluation", "evaluation.simulation", "independence", "resampling", "fitting.resampling"),
    *("selection", "selection.choosing", "fitting.selection"),
    *("report", "reports", "reports.cautions", "reports.summary", "io.report"),
)


def required(version: int) -> dict[str, str]:
    """The arrays that a file of this version must have, with their axes."""
    return _REQUIRED_IN_1 if version == 1 else schema.REQUIRED


def migrated(version: int, arrays: Arrays) -> Arrays:
    """Convert the NumPy arrays of any version to those of the latest."""
    if version == 1:
        # Version 1 placed the grids by a second copy of the means.
        arrays = {_RENAMED_IN_2.get(name, name): array for name, array in arrays.items()}
        offsets = arrays["means"] - arrays.pop("centres")
        with np.errstate(all="ignore"):  # a corrupt file is refused afterwards
            origin = (arrays["unmixing"] @ offsets[..., None])[..., 0] / arrays["densities.scale"]
        arrays["densities.origin"] = origin
    return arrays


def upgraded_settings(given: dict[str, Any], name: str = "preset") -> dict[str, Any]:
    """Version 1 described its preset by a recipe of switches. Put the preset's name for it."""
    if "_recipe" not in given:
        return given
    given = {**given}
    recipe = given.pop("_recipe")
    recipe = vars(recipe) if isinstance(recipe, types.SimpleNamespace) else recipe
    unsmoothed = "paper" if recipe["stop"] == "weights" else "default"
    return {**given, name: "smoothed" if recipe["smoothed"] else unsmoothed}


def restored(config: Config, arrays: Arrays) -> State:
    """`schema.from_arrays`, with each optional array that is absent set afresh."""
    zero = jnp.zeros_like(arrays["n_rows"])
    if zero.ndim:  # earlier releases pickled one number for a whole batch
        config = jax.tree.map(lambda leaf: np.broadcast_to(leaf, zero.shape), config)
    # A model that was saved without point masses has their errors in its columns' rounding.
    none = jnp.zeros((*zero.shape, POINT_MASSES, arrays["bandwidths"].shape[-1]), zero.dtype)
    limits = column_stats.no_limits(none[..., 0, :])
    followed = config.bandwidth if has_fixed_bandwidth(config) else 0
    arrays = {
        "names": np.zeros((*zero.shape, 2), np.uint32),
        "solver.last_objective": zero,
        "solver.agreement": jnp.ones_like(zero),
        "solver.rule_taken": jnp.full_like(zero, callable(config.ica)),
        "solver.density_taken": zero,
        "solver.bandwidth": jnp.full_like(zero, followed),
        **{f"solver.point_masses.{name}": none for name in PointMasses._fields},
        **{f"solver.limits.{name}": array for name, array in limits._asdict().items()},
        **arrays,
    }
    # Earlier releases also stored values that were no point masses, but just cells of some rows.
    cells, is_mass = "solver.point_masses.values", arrays["solver.point_masses.variances"] > 0
    arrays[cells] = jnp.where(is_mass, arrays[cells], 0)
    lacking = set(schema.OPTIONAL) - set(arrays)
    if lacking == {"solver.exposure"}:
        root = np.asarray(arrays["solver.root"], float)
        root = root * np.asarray(arrays["columns.active"])[..., None, :, None]
        arrays["solver.exposure"] = jnp.asarray(np.linalg.pinv(root) ** 2, zero.dtype)
    elif lacking:
        # With a step size of zero, the next step refits the densities even if that raises the
        # objective.
        unknown = dict.fromkeys(f"solver.{name}" for name in Penalty._fields)
        arrays.update(unknown, **{"solver.step_size": jnp.zeros_like(arrays["weights"])})
        fresh = _afresh(inward(schema.from_arrays(config, arrays)), batch_axes=zero.ndim)
        arrays.update(zip(unknown, fresh, strict=True))
    return schema.from_arrays(config, arrays)


@compiled
def _afresh(state: Any, batch_axes: int) -> Penalty:
    return functools.reduce(lambda f, _: jax.vmap(f), range(batch_axes), penalty.afresh)(state)


def estimator_attributes(pickled: dict[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """An old estimator lacks newer parameters, and holds the parts of its `Stream` one by one."""
    found = {**defaults, **pickled}
    if "weights_" in found:
        found.setdefault("n_components_", len(found["weights_"]))
    before, buffer = found.pop("_buffer", None) or (None, None)
    first_rows = found.pop("_first_rows", None)
    found.setdefault("_stream", Stream(found.pop("_weight_unit", 1.0), first_rows, buffer, before))
    return found


def _open_config(config: Config, fields: dict[str, Any]) -> None:
    vars(config).update(settings(Config()), **upgraded_settings(fields, "_preset"))


def _open_state(state: Any, pickled: dict[str, Any]) -> None:
    version, arrays = pickled.get("version", 1), pickled.get("arrays", {})
    if version > schema.VERSION:
        raise ValueError(f"This pickle has format version {version}. Upgrade npica_jax.")
    if version == 1:
        # Its fields are arrays and tuples of arrays, in the order that the table lists them.
        for field, value in pickled.items():
            names = [name for name in _REQUIRED_IN_1 if name.split(".")[0] == field]
            arrays.update(zip(names, value if isinstance(value, tuple) else [value], strict=False))
        arrays = migrated(version, {name: np.asarray(array) for name, array in arrays.items()})
        arrays = {name: jnp.asarray(array) for name, array in arrays.items()}
    for names in pickled.get("names", ()):
        frames.digest_of(names)
    vars(state).update(vars(restored(pickled["config"], arrays)))


def _open_summary(summary: Any, fields: dict[str, Any]) -> None:
    vars(summary).update(fields)
    if summary._state is None:
        object.__setattr__(summary, "__class__", _SummaryOfMoments)


class _SummaryOfMoments(Summary):
    """The oldest summaries hold their covariances, but no state, and so no quartiles."""

    cautions = ()

    @functools.cached_property
    def explained_variance(self) -> np.ndarray:
        raise AttributeError("This summary predates explained_variance. Call summary again.")

    def _n_sources(self) -> int:
        return self.means.shape[1]

    def _telling_columns(self) -> np.ndarray:
        return np.arange(self.means.shape[1])[:COLUMNS_SHOWN]

    def _profile(self, columns: np.ndarray) -> np.ndarray:
        deviations = np.sqrt(np.diagonal(self.covariances, 0, 1, 2))
        return np.stack([self.means, deviations, *[self.means * np.nan] * 3], 2)[:, columns]

    def _spreads(self, columns: np.ndarray) -> tuple[str, tuple[np.ndarray, ...]]:
        mean, sd, *_ = np.moveaxis(self._profile(columns), 2, 0)
        return "Mean (less and plus one standard deviation):", (mean, mean - sd, mean + sd)


class _Fields(tuple):
    """Stands for the named tuples of version 1."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


Config.__setstate__, Summary.__setstate__ = _open_config, _open_summary  # type: ignore
State.__getstate__, State.__setstate__ = schema.to_pickle, _open_state  # type: ignore
vars(config).update(Recipe=types.SimpleNamespace)
vars(state).update(Marginals=_Fields, Prior=_Fields, Search=_Fields)
vars(objective).update(Descent=Descent)
sys.modules.update({f"npica_jax.{name}": sys.modules["npica_jax"] for name in _OLD_MODULES})
