"""What a saved model contains, independent of how `State` arranges it.

A file has the arrays below, and `header`, a JSON string with `format`, `version` and `config`. In
`config`, a user's rule is {"rule": its name}. A source s lies at s / scale + origin on the grid. An
estimator adds `estimator`, which is UTF-8 JSON written by `estimators.py`, and any
`estimator.consensus` (n, m).

Both files and pickles pass through here. Arrays may have leading axes, as in a pickled batch.
"""

import dataclasses
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..algorithm import grid
from ..config import Config, Static, UnsavedRule, settings
from ..inference.descent import Descent
from ..inference.independence import Independence
from ..inputs import frames
from ..inputs.placement import SUM_TOLERANCE
from ..inputs.transformations import KINDS
from ..mm import Info
from ..presets import NAMED
from ..runtime.compiling import compiled
from ..state import (
    POINT_MASSES,
    Columns,
    Densities,
    Limits,
    Penalty,
    PointMasses,
    Result,
    Solver,
    State,
    Status,
    Subspace,
    Transformation,
)

VERSION = 6
Arrays = dict[str, Any]

# The arrays that a file must have, with their axes. There are k sources, and
# G is the grid size. A column has P places for point masses.
PUBLIC = {"weights": "m", "means": "mr", "unmixing": "mkr", "bandwidths": "mk", "status": ""}
REQUIRED = {
    **PUBLIC,
    "densities.log_density": "mkG",
    "densities.origin": "mk",
    "densities.scale": "mk",
    "columns.scale": "k",
    "columns.rounding": "k",
    "columns.active": "k",
    "n_rows": "",
}
# These are required too if k is less than r.
SUBSPACE = {
    "subspace.centre": "r",
    "subspace.projection": "kr",
    "subspace.basis": "rk",
    "subspace.noise": "r",
}
# And these if the settings have a transformation for any column.
TRANSFORMATION = {f"transformation.{name}": "r" for name in Transformation._fields}
# The solver's memory, which lets a fit continue exactly. An absent entry is set afresh and an
# unknown one is ignored, so these may be added or removed without a new version. Old files may
# contain the following names, so do not reuse them: pilot, information, last_step, overfit,
# prior_rows, correlation.
OPTIONAL = {
    "solver.step_size": "m",
    "solver.share": "m",
    "solver.level": "m",
    "solver.reference_share": "m",
    "solver.root": "mkk",
    "solver.exposure": "mkk",
    "solver.last_objective": "",
    "solver.agreement": "",
    "solver.rule_taken": "",
    "solver.density_taken": "",
    "solver.bandwidth": "",
    "solver.point_masses.values": "Pk",
    "solver.point_masses.variances": "Pk",
    **{f"solver.limits.{name}": "k" for name in Limits._fields},
}
NAMES = "column_names"  # optional, as JSON in UTF-8
_PARTS = "penalty", "point_masses", "limits"  # the solver's fields that are records
NOT_FLOAT = {
    "status": np.int32,
    "columns.active": bool,
    "transformation.kind": np.int32,
    "transformation.nonnegative": bool,
}

_NOT_NEGATIVE = (
    *("weights", "bandwidths", "n_rows", "densities.scale", "columns.scale", "columns.rounding"),
    *("solver.step_size", "solver.share", "solver.reference_share", "subspace.noise"),
    *("solver.exposure", "solver.point_masses.variances"),
)
_NEARLY_ONE = 0.5  # nats: on the coarsest grids, two ways to integrate a density differ by less
_log_integrals = compiled(jax.vmap(lambda tables: jnp.log(grid.cell_masses(tables).sum(1))))


def to_arrays(state: State) -> Arrays:
    densities, columns, solver = state.densities, state.columns, state.solver._asdict()
    solver.update(solver.pop("penalty")._asdict())
    for part in ("point_masses", "limits"):
        solver.update({f"{part}.{k}": a for k, a in solver.pop(part)._asdict().items()})
    return {
        **{name: getattr(state, name) for name in (*PUBLIC, "n_rows")},
        "densities.log_density": densities.log_density,
        "densities.origin": densities.origin,
        "densities.scale": densities.scale,
        "columns.scale": columns.scale,
        "columns.rounding": columns.rounding,
        "columns.active": columns.active,
        **{f"solver.{name}": array for name, array in solver.items()},
        **dict(zip(SUBSPACE, state.subspace or (), strict=False)),
        **dict(zip(TRANSFORMATION, state.transformation or (), strict=False)),
    }


def from_arrays(config: Config, arrays: Arrays) -> State:
    def group(prefix: str, kind: Any) -> Any:
        return kind(*(arrays[f"{prefix}.{name}"] for name in kind._fields))

    own = {name: arrays[name] for name in (*PUBLIC, "n_rows", "names")}
    own.update(densities=group("densities", Densities), columns=group("columns", Columns))
    own["subspace"] = group("subspace", Subspace) if set(SUBSPACE) <= set(arrays) else None
    if set(TRANSFORMATION) <= set(arrays):
        own["transformation"] = group("transformation", Transformation)
    own["solver"] = Solver(
        **{name: arrays[f"solver.{name}"] for name in Solver._fields if name not in _PARTS},
        penalty=group("solver", Penalty),
        point_masses=group("solver.point_masses", PointMasses),
        limits=group("solver.limits", Limits),
    )
    return State(config, **own)


def axis_lengths(m: int, r: int, k: int, config: Config) -> dict[str, int]:
    return {"m": m, "r": r, "k": k, "G": config.grid_size, "P": POINT_MASSES}


def check(arrays: Arrays) -> None:
    """Refuse NumPy arrays that no fit could have made. A failed fit need only be finite."""
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds NaN or infinity.")
        if name in _NOT_NEGATIVE and (array < 0).any():
            raise ValueError(f"{name} holds a negative value.")
    if int(arrays["status"]) not in list(Status):
        raise ValueError(f"status {arrays['status']} is unknown.")
    kinds, constants = (arrays.get(f"transformation.{name}", 1) for name in ("kind", "constant"))
    if not np.all(np.isin(kinds, KINDS) & (constants > 0)):
        raise ValueError(
            "transformation holds an unknown kind, or a constant that is not positive."
        )
    if arrays["status"] > Status.RUNNING:
        return
    for name in "densities.scale", "columns.scale", "subspace.noise":
        if name in arrays and not arrays[name].all():
            raise ValueError(f"{name} holds a zero.")
    for name in "weights", "n_rows", "columns.active":
        if not arrays[name].any():
            raise ValueError(f"{name} is all zero.")
    if abs((total := arrays["weights"].sum(dtype=float)) - 1) > SUM_TOLERANCE:
        raise ValueError(f"weights sum to {total:.4g}, not to one.")
    tables, scale = arrays["densities.log_density"], arrays["densities.scale"]
    with np.errstate(all="ignore"):
        unmixing = arrays["unmixing"]
        if "subspace.basis" in arrays:
            unmixing = unmixing @ arrays["subspace.basis"]
            there_and_back = arrays["subspace.projection"] @ arrays["subspace.basis"]
            if not np.allclose(there_and_back, np.eye(len(there_and_back)), atol=1e-2):
                raise ValueError("subspace.projection does not undo subspace.basis.")
        standard = unmixing / scale[..., None] * arrays["columns.scale"]
        standard = standard.astype(float) / np.abs(standard).max(2, keepdims=True)
    if not np.isfinite(standard).all() or (np.linalg.matrix_rank(standard) < len(scale[0])).any():
        raise ValueError("unmixing holds a singular matrix.")
    if not (abs(np.asarray(_log_integrals(tables.astype(np.float32)))) < _NEARLY_ONE).all():
        raise ValueError("densities.log_density holds a density that does not integrate to one.")


def to_settings(config: Config) -> dict[str, Any]:
    if not isinstance(config._preset, str):
        raise ValueError("A state of a custom preset cannot be saved, as it holds functions.")
    checked = dataclasses.replace(config)  # a traced number may have been bad
    return {**without_rules(settings(checked)), "preset": config._preset}


def names_to_entry(state: State) -> Arrays:
    (names,) = frames.names_of(state.names)
    return {NAMES: np.frombuffer(json.dumps(names).encode(), np.uint8)} if names else {}


def names_from_entry(entry: np.ndarray, r: int) -> np.ndarray:
    names = json.loads(entry.tobytes())
    if not isinstance(names, list) or len(names) != r:
        raise ValueError(f"{NAMES} does not list {r} names.")
    return frames.digest_of(names)


def without_rules(given: dict[str, Any]) -> dict[str, Any]:
    """Replace each function by its name, which is all that is saved of it."""

    def named(rule: Any) -> dict[str, str]:
        kind = rule.name if isinstance(rule, UnsavedRule) else type(rule).__name__
        return {"rule": getattr(rule, "__name__", kind)}

    return {k: named(v) if callable(v) else v for k, v in given.items()}


def with_stand_ins(given: dict[str, Any]) -> dict[str, Any]:
    named = [k for k in ("ica", "bandwidth", "density") if isinstance(given.get(k), dict)]
    return {**given, **{k: UnsavedRule(k, str(given[k]["rule"])) for k in named}}


def from_settings(given: dict[str, Any]) -> Config:
    given = with_stand_ins({**given})
    preset = given.pop("preset")
    if preset not in NAMED:
        raise KeyError(preset)
    return Config(**given, _preset=preset)


def to_pickle(state: State) -> dict[str, Any]:
    """Pickles go through the saved format too, so that they outlive changes to the fields."""
    arrays, text = {**to_arrays(state), "names": state.names}, set(frames.names_of(state.names))
    return {"version": VERSION, "config": state.config, "arrays": arrays, "names": list(text)}


def _static_as_bytes(static: Static) -> bytes:
    return json.dumps(without_rules(dict(static))).encode()


def _static_from_bytes(stored: bytes) -> Static:
    fields = with_stand_ins(json.loads(stored))
    return tuple((k, tuple(v) if isinstance(v, list) else v) for k, v in fields.items())


# `jax.export` stores the structure of a function's arguments under these names.
jax.export.register_pytree_node_serialization(
    Config,
    serialized_name="npica_jax.Config",
    serialize_auxdata=_static_as_bytes,
    deserialize_auxdata=_static_from_bytes,
)
for _record in (State, Result):
    jax.export.register_pytree_node_serialization(
        _record,
        serialized_name=f"npica_jax.{_record.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
for _kind in (
    Columns,
    Densities,
    Limits,
    Penalty,
    PointMasses,
    Solver,
    Subspace,
    Transformation,
    Info,
    Descent,
    Independence,
):
    jax.export.register_namedtuple_serialization(
        _kind, serialized_name=f"npica_jax.{_kind.__name__}"
    )
