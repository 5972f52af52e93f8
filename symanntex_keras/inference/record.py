"""A fit as text and arrays, in one versioned form for files and pickles alike.

A record holds only dictionaries, lists, text, numbers and NumPy arrays, so it names no class of
ours. Its keys are the fields of the classes below. To rename or add one, raise `VERSION` and
upgrade older records in `from_record`.
"""

import base64
import math
from dataclasses import fields
from typing import Any

import numpy as np

from symanntex_keras.inference.fields.field_result import FieldResult
from symanntex_keras.inference.fields.gridded import Field
from symanntex_keras.inference.fields.jets import Jet
from symanntex_keras.inference.findings import Candidate, Constant, Findings
from symanntex_keras.inference.observations import Kind, Observations, Run
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.stored import Model
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.printing import Printer

VERSION = 1
_DTYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}
_EQUATION_FIELDS = (
    "names",
    "inputs",
    "input_kinds",
    "delays",
    "time",
    "discrete",
    "targets",
    "units",
    "space",
)


def to_record(result: Result) -> dict[str, Any]:
    findings, observations = _fields(result.findings), result.observations
    findings["constants"] = list(map(_fields, result.findings.constants))
    findings["candidates"] = [
        _fields(each) | {"equations": equations_record(each.equations)}
        for each in result.findings.candidates
    ]
    data = observations and _fields(observations) | {
        "kind": observations.kind.name.lower(),
        "runs": [run._asdict() for run in observations.runs],
    }
    differ = len(set(result.run_equations)) > 1
    return {
        "version": VERSION,
        "findings": findings,
        "states": result.states,
        "run_equations": list(map(equations_record, result.run_equations))
        if differ
        else len(result.run_equations),
        "models": [model and _fields(model) for model in result.models],
        "observations": data,
        "temperature": result.temperature,
        "fields": _fields_record(result) if isinstance(result, FieldResult) else None,
    }


def from_record(record: dict[str, Any]) -> Result:
    if record["version"] > VERSION:
        raise ValueError(
            f"The fit has version {record['version']}, newer than the version {VERSION} that this "
            "release reads. Upgrade symanntex-keras."
        )
    own, data, runs = record["findings"], record["observations"], record["run_equations"]
    candidates = [
        Candidate(**each | {"equations": equations_of(each["equations"])})
        for each in own["candidates"]
    ]
    constants = [Constant(**each) for each in own["constants"]]
    findings = Findings(**own | {"candidates": candidates, "constants": constants})
    if data:
        listed = ("names", "derived", "inputs", "input_kinds", "targets", "noise_kinds")
        data = data | {key: data[key] if data[key] is None else tuple(data[key]) for key in listed}
        data |= {"kind": Kind[data["kind"].upper()], "runs": [Run(**run) for run in data["runs"]]}
    choice = candidates[findings.chosen].equations
    result = Result(
        findings=findings,
        states=record["states"],
        run_equations=[choice] * runs if isinstance(runs, int) else list(map(equations_of, runs)),
        models=[model and Model(**model) for model in record["models"]],
        observations=data and Observations(**data),
        temperature=record["temperature"],
    )
    return _with_fields(result, record["fields"]) if record.get("fields") else result


def _fields_record(result: FieldResult) -> dict[str, Any]:
    examined = [e | {"constants": list(map(_fields, e["constants"]))} for e in result.examined]
    runs = [run._asdict() for run in result.runs]
    return {"jet": _fields(result.jet), "runs": runs, "examined": examined}


def _with_fields(result: Result, own: dict[str, Any]) -> FieldResult:
    jet: dict = {k: tuple(v) if isinstance(v, list) else v for k, v in own["jet"].items()}
    return FieldResult(
        **_fields(result),
        jet=Jet(**jet),
        runs=[Field(tuple(run["axes"]), run["values"]) for run in own["runs"]],
        examined=[
            e | {"constants": [Constant(**c) for c in e["constants"]]} for e in own["examined"]
        ],
    )


def equations_record(equations: Equations) -> dict[str, Any] | Equations:
    """The arguments of `Equations`, with its expressions as text.

    Text cannot hold a function that no operator has as its name. A pickle can, so such equations
    stay as they are.
    """
    texts = list(map(Printer.of(equations).sum, equations.sympy()))
    record = {"expressions": texts} | {key: getattr(equations, key) for key in _EQUATION_FIELDS}
    try:
        return record if equations_of(record) == equations else equations
    except ValueError:
        return equations


def equations_of(record: dict[str, Any] | Equations) -> Equations:
    return record if isinstance(record, Equations) else Equations(**record)


def to_json(value: Any) -> Any:
    """With each array as base64 text, and each number that is not finite by name."""
    if isinstance(value, np.ndarray):
        dtype = _DTYPES[value.dtype.kind]
        text = base64.b64encode(np.ascontiguousarray(value, dtype).tobytes()).decode()
        return {"$array": text, "dtype": dtype, "shape": value.shape}
    if isinstance(value, Equations):
        raise ValueError(
            f"Not saved, as the file would not load again: {value!r:.200} cannot be read from "
            "text. Pass its functions to `register_operator`, or pickle the estimator."
        )
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(to_json, value))
    value = value.item() if isinstance(value, np.generic) else value
    return (
        {"$number": str(value)} if isinstance(value, float) and not math.isfinite(value) else value
    )


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(from_json, value))
    if not isinstance(value, dict):
        return value
    if value.keys() == {"$array", "dtype", "shape"} and value["dtype"] in _DTYPES.values():
        try:
            flat = np.frombuffer(base64.b64decode(value["$array"]), value["dtype"])
            return flat.reshape(value["shape"]).copy()
        except ValueError as error:
            raise ValueError(f"An array in its fit is damaged ({error}).") from None
    if value.keys() == {"$number"}:
        return float(value["$number"])
    return {key: from_json(item) for key, item in value.items()}


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}
