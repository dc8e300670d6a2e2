"""What a saved estimator holds beside its state, as JSON in UTF-8 and one array."""

import json
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..extensions.streams import Stream
from ..inference.selection import BY_CRITERION
from ..state import Result, State, precision
from . import schema

DESCRIPTION, CONSENSUS = "estimator", "estimator.consensus"  # the entries of the file
_ARRAYS = "offset_", "feature_names_in_", "classes_", "labels_"
_RESULT = "status", "n_iter", "history", "score"


def describe(model: Any) -> tuple[State, dict[str, np.ndarray]]:
    if not hasattr(model, "state_"):
        raise ValueError(
            "Only a fitted NPICAMixture can be saved. Of a Pipeline, pass its last step."
        )
    if others := [name for name in model.get_params(deep=False) if name not in _parameters()]:
        raise ValueError(
            f"A saved model loads as an NPICAMixture, which has no place for {others}. Pickle this "
            f"{type(model).__name__} instead."
        )
    arrays = {name: getattr(model, name) for name in _ARRAYS if hasattr(model, name)}
    described = {
        "parameters": schema.without_rules({k: getattr(model, k) for k in _parameters()}),
        "result": {name: getattr(model.result_, name) for name in _RESULT},
        "selection": model.selection_[:4] if hasattr(model, "selection_") else None,
        "criterion": model.selection_.criterion if hasattr(model, "selection_") else None,
        "weight_unit": model._stream.weight_unit,
        "arrays": {name: [array.dtype.kind == "O", array] for name, array in arrays.items()},
    }
    entries = {DESCRIPTION: np.frombuffer(json.dumps(described, default=_plain).encode(), np.uint8)}
    if hasattr(model, "consensus_"):  # as text it would take several times the space
        entries[CONSENSUS] = model.consensus_
    restore(model.state_, entries)  # an attribute that the user has spoilt is refused now
    return model.state_, entries


def _parameters() -> list[str]:
    from ..estimator import NPICAMixture

    return list(NPICAMixture().get_params())


def _plain(value: Any) -> Any:
    if isinstance(value, np.random.RandomState):
        return {"RandomState": value.get_state()}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":
        return {"dtype": value.dtype.name, "ticks": value.astype(np.int64)}
    if isinstance(value, range) or hasattr(value, "tolist"):
        return np.asarray(value).tolist()
    raise ValueError(f"Cannot save {value!r}: name classes by numbers or strings.")


def _with_times(saved: dict[str, Any]) -> Any:
    return np.array(saved["ticks"]).astype(saved["dtype"])[()] if "ticks" in saved else saved


def restore(state: State, entries: dict[str, np.ndarray]) -> Any:
    from ..estimator import NPICAMixture

    described = json.loads(entries[DESCRIPTION].tobytes(), object_hook=_with_times)
    known = _parameters()  # earlier releases also saved those of a subclass
    parameters = {k: v for k, v in described["parameters"].items() if k in known}
    model = NPICAMixture(**schema.with_stand_ins(parameters))
    if isinstance(model.random_state, dict):
        saved, model.random_state = model.random_state["RandomState"], np.random.RandomState()
        model.random_state.set_state(tuple(saved))
    arrays = {
        name: np.array(values, object if boxed else None)
        for name, (boxed, values) in described["arrays"].items()
        if name in _ARRAYS
    }
    m, r = state.means.shape
    for name, length in {"offset_": r, "feature_names_in_": r, "classes_": m}.items():
        if name in arrays and arrays[name].shape != (length,):
            raise ValueError(f"{name} does not have {length} entries")
    if not np.isfinite(arrays["offset_"]).all():
        raise ValueError("offset_ holds NaN or infinity")
    if CONSENSUS in entries:
        arrays["consensus_"] = found = entries[CONSENSUS]
        if found.shape != (len(arrays["labels_"]), m) or not np.isfinite(found).all():
            raise ValueError("consensus_ does not hold finite memberships for each row")
    model.__dict__.update(arrays, n_features_in_=r)
    model._stream = Stream(float(described.get("weight_unit", 1)))
    if not 1 <= model._stream.weight_unit < np.inf:
        raise ValueError("weight_unit is not a finite number of at least one")
    kinds = jnp.int32, jnp.int32, precision(state), precision(state)
    run = (
        jnp.asarray(described["result"][name], kind)
        for name, kind in zip(_RESULT, kinds, strict=True)
    )
    model._adopt(Result(state, *run))
    if described["selection"]:
        chosen, candidates, scores, errors = described["selection"]
        model.selection_ = BY_CRITERION[described.get("criterion", "density")](
            chosen, tuple(candidates), np.array(scores), np.array(errors), model.result_
        )
    return model
