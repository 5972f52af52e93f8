"""An estimator's state, as pickles and files hold it: its options, and a record of its fit."""

import os
from collections.abc import Callable, Iterable, Mapping
from importlib import import_module
from typing import Any

import numpy as np

from symanntex_keras.inference.record import (
    equations_of,
    equations_record,
    from_json,
    from_record,
    to_json,
    to_record,
)
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.operators import Operator
from symanntex_keras.symbolic import storage
from symanntex_keras.symbolic.equations import Equations

# These attributes follow from the record.
_DERIVED = (
    "candidates_",
    "verdict_",
    "constants_",
    "covariance_",
    "noise_",
    "forcing_",
    "starts_",
    "states_",
    "run_equations_",
)
# What a file keeps beside the options.
_KEPT = ("_record", "_flat", "n_features_in_", "feature_names_in_")


def state_of(attributes: dict[str, Any]) -> dict[str, Any]:
    state = {key: value for key, value in attributes.items() if key not in _DERIVED}
    if result := state.pop("_result", None):
        state |= {"_record": to_record(result), "equations_": equations_record(state["equations_"])}
    return state


def restore(state: dict[str, Any]) -> tuple[dict[str, Any], Result | None]:
    """The attributes in a state, and its fit."""
    if "_findings" in state:
        # `discovery` imports the estimator, so it cannot be imported at the top. Unpickling an old
        # estimator has loaded it already.
        state = import_module("symanntex_keras.discovery").upgraded(state)
    state = {key: value for key, value in state.items() if key not in _DERIVED}
    if "_record" not in state:
        return state, None
    result = from_record(state.pop("_record"))
    return state | {"equations_": equations_of(state["equations_"])}, result


def save_state(path: str | os.PathLike, equations: Equations, state: dict[str, Any]) -> None:
    options = {
        key: _encode_option(v)
        for key, v in state.items()
        if not key.startswith("_") and not key.endswith("_")
    }
    kept = {key.strip("_"): state[key] for key in _KEPT if key in state}
    if "feature_names_in" in kept:
        kept["feature_names_in"] = list(kept["feature_names_in"])
    storage.save(path, equations, to_json({"options": options, **kept}))


def load_state(
    path: str | os.PathLike, accept: Callable[[dict], None], allowed: Iterable[str]
) -> None:
    """Pass a file's state to `accept`, with only the options that are allowed."""
    try:
        equations, fit = storage.load_with_fit(path)
        if fit is None:
            raise ValueError("It has equations but no fit. Read it with Equations.load.")
        try:
            fit = from_json(fit)
            state = {
                key: _decode_option(fit["options"][key]) for key in allowed if key in fit["options"]
            }
            state |= {key: fit[key.strip("_")] for key in _KEPT if key != "feature_names_in_"}
            if "feature_names_in" in fit:
                state["feature_names_in_"] = np.array(fit["feature_names_in"], object)
            accept(state | {"equations_": equations})
        except (KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
            raise ValueError(f"Its fit is damaged ({error!r:.80}).") from None
    except ValueError as error:
        raise ValueError(f"Cannot load {os.fspath(path)}. {error}") from None


def _encode_option(option: Any) -> Any:
    """An option as JSON can hold it. A generator of random numbers cannot be kept."""
    if isinstance(option, Equations):
        return {"$equations": equations_record(option)}
    if isinstance(option, Operator):
        return option.name
    if isinstance(option, os.PathLike):
        return os.fspath(option)
    if isinstance(option, Mapping):
        return {str(key): _encode_option(value) for key, value in option.items()}
    if isinstance(option, str | np.generic | int | float | None):
        return option
    return list(map(_encode_option, option)) if np.iterable(option) else None


def _decode_option(option: Any) -> Any:
    if not isinstance(option, dict):
        return option
    if option.keys() == {"$equations"}:
        return equations_of(option["$equations"])
    return {key: _decode_option(value) for key, value in option.items()}
