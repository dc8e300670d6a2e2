"""What a saved model contains, independent of how `State` arranges it. See docs/api.md.

Both files and pickles pass through here. Arrays may have leading axes, as in a pickled batch.
"""

import dataclasses
import functools
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..config import Config, Static, UnsavedRule, has_fixed_bandwidth, preset_of_recipe, settings
from ..constants import POINT_MASSES
from ..densities import grid
from ..ica import penalty
from ..independence import Independence
from ..inputs import names as column_names
from ..inputs.admission import SUM_TOLERANCE
from ..inputs.subspace import inward
from ..mm import Info
from ..objective import Descent
from ..presets import NAMED
from ..runtime.compiling import compiled
from ..starts import outliers
from ..state import (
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
)

VERSION = 5
Arrays = dict[str, Any]

# For each version, the arrays that a file must have, with their axes. There are k sources, and
# G is the grid size. A column has P places for point masses.
_PUBLIC = {"weights": "m", "means": "mr", "unmixing": "mkr", "bandwidths": "mk", "status": ""}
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
        "densities.log_density": "mkG",
        "densities.origin": "mk",
        "densities.scale": "mk",
        "columns.scale": "k",
        "columns.rounding": "k",
        "columns.active": "k",
        "n_rows": "",
    },
}
REQUIRED[5] = REQUIRED[4] = REQUIRED[3] = REQUIRED[2]  # they differ in their settings
# From version 4, k may be less than r. These are then required too.
SUBSPACE = {
    "subspace.centre": "r",
    "subspace.projection": "kr",
    "subspace.basis": "rk",
    "subspace.noise": "r",
}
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
NOT_FLOAT = {"status": np.int32, "columns.active": bool}

_NOT_NEGATIVE = (
    *("weights", "bandwidths", "n_rows", "densities.scale", "columns.scale", "columns.rounding"),
    *("solver.step_size", "solver.share", "solver.reference_share", "subspace.noise"),
    *("solver.exposure", "solver.point_masses.variances"),
)
_NEARLY_ONE = 0.5  # nats: on the coarsest grids, two ways to integrate a density differ by less
_log_integrals = compiled(jax.vmap(lambda tables: jnp.log(grid.cell_masses(tables).sum(1))))

_RENAMED_IN_2 = {
    "scales": "densities.scale",
    "marginals.log_density": "densities.log_density",
    "search.rate": "solver.step_size",
    "columns.floor": "columns.rounding",
    "last_objective": "solver.last_objective",
}


def to_arrays(state: State) -> Arrays:
    densities, columns, solver = state.densities, state.columns, state.solver._asdict()
    solver.update(solver.pop("penalty")._asdict())
    for part in ("point_masses", "limits"):
        solver.update({f"{part}.{k}": a for k, a in solver.pop(part)._asdict().items()})
    return {
        **{name: getattr(state, name) for name in (*_PUBLIC, "n_rows")},
        "densities.log_density": densities.log_density,
        "densities.origin": densities.origin,
        "densities.scale": densities.scale,
        "columns.scale": columns.scale,
        "columns.rounding": columns.rounding,
        "columns.active": columns.active,
        **{f"solver.{name}": array for name, array in solver.items()},
        **dict(zip(SUBSPACE, state.subspace or (), strict=False)),
    }


def from_arrays(config: Config, arrays: Arrays) -> State:
    def group(prefix: str, kind: Any) -> Any:
        return kind(*(arrays[f"{prefix}.{name}"] for name in kind._fields))

    own = {name: arrays[name] for name in (*_PUBLIC, "n_rows")}
    own.update(densities=group("densities", Densities), columns=group("columns", Columns))
    own["subspace"] = group("subspace", Subspace) if set(SUBSPACE) <= set(arrays) else None
    zero, fixed = jnp.zeros_like(own["n_rows"]), has_fixed_bandwidth(config)
    own["names"] = arrays.get("names", np.zeros((*zero.shape, 2), np.uint32))
    if zero.ndim:  # earlier releases pickled one number for a whole batch
        config = jax.tree.map(lambda leaf: np.broadcast_to(leaf, zero.shape), config)
    fresh = {
        "solver.last_objective": zero,
        "solver.agreement": jnp.ones_like(zero),
        "solver.rule_taken": jnp.full_like(zero, callable(config.ica)),
        "solver.density_taken": zero,
        "solver.bandwidth": jnp.full_like(zero, config.bandwidth if fixed else 0),
    }
    # A model that was saved without point masses has their errors in its columns' rounding.
    none = jnp.zeros((*zero.shape, POINT_MASSES, own["bandwidths"].shape[-1]), zero.dtype)
    masses = {f"solver.point_masses.{name}": none for name in PointMasses._fields}
    limits = {f"solver.limits.{k}": a for k, a in outliers.none(none[..., 0, :])._asdict().items()}
    arrays = {**fresh, **masses, **limits, **arrays}
    values, variances = group("solver.point_masses", PointMasses)
    # Earlier releases also stored values that were no point masses, but just cells of some rows.
    kept = PointMasses(jnp.where(variances > 0, values, 0), variances)
    last: Any = [*(arrays[name] for name in fresh), kept, group("solver.limits", Limits)]
    lacking = set(OPTIONAL) - set(arrays)
    if lacking == {"solver.exposure"}:
        root = np.asarray(arrays["solver.root"], float)
        root = root * np.asarray(own["columns"].active)[..., None, :, None]
        arrays["solver.exposure"] = jnp.asarray(np.linalg.pinv(root) ** 2, zero.dtype)
    if lacking <= {"solver.exposure"}:
        solver = Solver(arrays["solver.step_size"], group("solver", Penalty), *last)
        return State(config, **own, solver=solver)
    # With a step size of zero, the next step refits the densities even if that raises the
    # objective.
    unknown: Any = None
    bare = State(config, **own, solver=unknown)
    solver = Solver(
        jnp.zeros_like(bare.weights), _afresh(inward(bare), batch_axes=zero.ndim), *last
    )
    return dataclasses.replace(bare, solver=solver)


@compiled
def _afresh(state: State, batch_axes: int) -> Penalty:
    return functools.reduce(lambda f, _: jax.vmap(f), range(batch_axes), penalty.afresh)(state)


def migrate(version: int, arrays: Arrays) -> Arrays:
    """Convert the NumPy arrays of any version to those of the latest."""
    if version == 1:
        # Version 1 placed the grids by a second copy of the means.
        arrays = {_RENAMED_IN_2.get(name, name): array for name, array in arrays.items()}
        offsets = arrays["means"] - arrays.pop("centres")
        with np.errstate(all="ignore"):  # a corrupt file is refused afterwards
            origin = (arrays["unmixing"] @ offsets[..., None])[..., 0] / arrays["densities.scale"]
        arrays["densities.origin"] = origin
    return arrays


def check(arrays: Arrays) -> None:
    """Refuse NumPy arrays that no fit could have made. A failed fit need only be finite."""
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds NaN or infinity.")
        if name in _NOT_NEGATIVE and (array < 0).any():
            raise ValueError(f"{name} holds a negative value.")
    if int(arrays["status"]) not in list(Status):
        raise ValueError(f"status {arrays['status']} is unknown.")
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
    (names,) = column_names.text(state.names)
    return {NAMES: np.frombuffer(json.dumps(names).encode(), np.uint8)} if names else {}


def names_from_entry(entry: np.ndarray, r: int) -> np.ndarray:
    names = json.loads(entry.tobytes())
    if not isinstance(names, list) or len(names) != r:
        raise ValueError(f"{NAMES} does not list {r} names.")
    return column_names.digest(names)


def without_rules(given: dict[str, Any]) -> dict[str, Any]:
    """Replace each function by its name, which is all that is saved of it."""

    def named(rule: Any) -> dict[str, str]:
        kind = rule.name if isinstance(rule, UnsavedRule) else type(rule).__name__
        return {"rule": getattr(rule, "__name__", kind)}

    return {k: named(v) if callable(v) else v for k, v in given.items()}


def with_stand_ins(given: dict[str, Any]) -> dict[str, Any]:
    named = [k for k in ("ica", "bandwidth", "density") if isinstance(given.get(k), dict)]
    return {**given, **{k: UnsavedRule(k, str(given[k]["rule"])) for k in named}}


def from_settings(version: int, given: dict[str, Any]) -> Config:
    given = with_stand_ins({**given})
    preset = preset_of_recipe(given.pop("_recipe")) if version == 1 else given.pop("preset")
    if preset not in NAMED:
        raise KeyError(preset)
    return Config(**given, _preset=preset)


def _to_pickle(state: State) -> dict[str, Any]:
    arrays, text = {**to_arrays(state), "names": state.names}, set(column_names.text(state.names))
    return {"version": VERSION, "config": state.config, "arrays": arrays, "names": list(text)}


def _from_pickle(state: Any, pickled: dict[str, Any]) -> None:
    version, arrays = pickled.get("version", 1), pickled.get("arrays", {})
    if version > VERSION:
        raise ValueError(f"This pickle has format version {version}. Upgrade npica_jax.")
    if version == 1:
        # Its fields are arrays and tuples of arrays, in the order that the table lists them.
        for field, value in pickled.items():
            names = [name for name in REQUIRED[1] if name.split(".")[0] == field]
            arrays.update(zip(names, value if isinstance(value, tuple) else [value], strict=False))
        migrated = migrate(version, {name: np.asarray(array) for name, array in arrays.items()})
        arrays = {name: jnp.asarray(array) for name, array in migrated.items()}
    for names in pickled.get("names", ()):
        column_names.digest(names)
    vars(state).update(vars(from_arrays(pickled["config"], arrays)))


# Pickles go through the saved format too, so that they outlive changes to the fields. Python looks
# for these hooks on the class itself.
State.__getstate__, State.__setstate__ = _to_pickle, _from_pickle  # type: ignore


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
    Info,
    Descent,
    Independence,
):
    jax.export.register_namedtuple_serialization(
        _kind, serialized_name=f"npica_jax.{_kind.__name__}"
    )
