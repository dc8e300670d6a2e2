"""What a saved model holds, apart from how `State` arranges it. docs/api.md gives the rules.

Files and pickles both pass through here. Arrays may have leading axes, as a pickled batch does.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..config import Config, preset_of_recipe
from ..presets import NAMED
from ..state import Columns, Densities, Memory, Shrinkage, Solver, State

VERSION = 2
Arrays = dict[str, Any]

# For each version, the arrays that a file must have, with their axes. G is the grid size.
_PUBLIC = {"weights": "m", "means": "mr", "unmixing": "mrr", "bandwidths": "mr", "status": ""}
REQUIRED = {
    1: {
        **_PUBLIC,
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
    },
    2: {
        **_PUBLIC,
        "densities.log_density": "mrG",
        "densities.origin": "mr",
        "densities.scale": "mr",
        "columns.scale": "r",
        "columns.rounding": "r",
        "columns.active": "r",
        "n_rows": "",
    },
}
# The solver's memory, which lets a fit go on exactly. An entry that is absent starts afresh and an
# unknown one is ignored, so these may come and go with no new version. Never reuse a name.
OPTIONAL = {
    "solver.pilot": "mrG",
    "solver.information": "mr",
    "solver.step_size": "m",
    "solver.last_step": "mrr",
    "solver.overfit": "m",
    "solver.prior_rows": "",
    "solver.correlation": "",
    "solver.last_objective": "",
}
NOT_FLOAT = {"status": np.dtype(np.int32), "columns.active": np.dtype(bool)}
NOT_NEGATIVE = "weights", "bandwidths", "densities.scale", "columns.scale"

_RENAMED_IN_2 = {
    "scales": "densities.scale",
    "marginals.log_density": "densities.log_density",
    "marginals.guide": "solver.pilot",
    "marginals.information": "solver.information",
    "marginals.optimism": "solver.overfit",
    "search.rate": "solver.step_size",
    "search.direction": "solver.last_step",
    "columns.floor": "columns.rounding",
    "prior.rows": "solver.prior_rows",
    "prior.correlation": "solver.correlation",
    "last_objective": "solver.last_objective",
}


def to_arrays(state: State) -> Arrays:
    densities, columns, (memory, shrinkage, objective) = (
        state.densities,
        state.columns,
        state.solver,
    )
    solver = {**memory._asdict(), **shrinkage._asdict(), "last_objective": objective}
    return {
        **{name: getattr(state, name) for name in (*_PUBLIC, "n_rows")},
        "densities.log_density": densities.log_density,
        "densities.origin": densities.origin,
        "densities.scale": densities.scale,
        "columns.scale": columns.scale,
        "columns.rounding": columns.rounding,
        "columns.active": columns.active,
        **{f"solver.{name}": array for name, array in solver.items()},
    }


def from_arrays(config: Config, arrays: Arrays) -> State:
    def group(prefix: str, kind: Any) -> Any:
        return kind(*(arrays[f"{prefix}.{name}"] for name in kind._fields))

    if not set(OPTIONAL) <= set(arrays):
        arrays = {**_fresh_solver(arrays), **arrays}
    objective = arrays["solver.last_objective"]
    return State(
        config=config,
        **{name: arrays[name] for name in (*_PUBLIC, "n_rows")},
        densities=group("densities", Densities),
        columns=group("columns", Columns),
        solver=Solver(group("solver", Memory), group("solver", Shrinkage), objective),
    )


def _fresh_solver(arrays: Arrays) -> Arrays:
    like = {"": "n_rows", "m": "weights", "mrr": "unmixing"}
    zeros = {
        name: jnp.zeros_like(arrays[like[axes]]) for name, axes in OPTIONAL.items() if axes in like
    }
    return {
        **zeros,
        "solver.pilot": arrays["densities.log_density"],
        "solver.information": jnp.ones_like(arrays["means"]),
        "solver.step_size": jnp.ones_like(arrays["weights"]),
    }


def migrate(version: int, arrays: Arrays) -> Arrays:
    """NumPy arrays of any version, as those of the latest."""
    if version == 1:
        # It placed the grids by a second copy of the means.
        arrays = {_RENAMED_IN_2.get(name, name): array for name, array in arrays.items()}
        offsets = arrays["means"] - arrays.pop("centres")
        with np.errstate(all="ignore"):  # a corrupt file is refused afterwards
            origin = (arrays["unmixing"] @ offsets[..., None])[..., 0] / arrays["densities.scale"]
        arrays["densities.origin"] = origin
    return arrays


def to_settings(config: Config) -> dict[str, Any]:
    if not isinstance(config._preset, str):
        raise ValueError("A state of a custom preset cannot be saved, as it holds functions.")
    names = [field.name for field in dataclasses.fields(config) if field.name != "_preset"]
    return {**{name: getattr(config, name) for name in names}, "preset": config._preset}


def from_settings(version: int, settings: dict[str, Any]) -> Config:
    settings = {**settings}
    preset = preset_of_recipe(settings.pop("_recipe")) if version == 1 else settings.pop("preset")
    if preset not in NAMED:
        raise KeyError(preset)
    return Config(**settings, _preset=preset)


def to_pickle(state: State) -> dict[str, Any]:
    return {"version": VERSION, "config": state.config, "arrays": to_arrays(state)}


def from_pickle(pickled: dict[str, Any]) -> State:
    version, arrays = pickled.get("version", 1), pickled.get("arrays", {})
    if version > VERSION:
        raise ValueError(f"This pickle has format version {version}. Upgrade npica_jax.")
    if version == 1:
        # Its fields are arrays and tuples of arrays, in the order that the table lists them.
        for field, value in pickled.items():
            names = [name for name in REQUIRED[1] if name.split(".")[0] == field]
            arrays.update(zip(names, value if isinstance(value, tuple) else [value], strict=False))
    if version < VERSION:
        migrated = migrate(version, {name: np.asarray(array) for name, array in arrays.items()})
        arrays = {name: jnp.asarray(array) for name, array in migrated.items()}
    return from_arrays(pickled["config"], arrays)
