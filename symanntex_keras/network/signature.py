"""What a model's input and output columns stand for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import sympy as sp

from symanntex_keras.checks import as_names, check_names
from symanntex_keras.network.differences import derivatives_in
from symanntex_keras.network.formula import Formula
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.spatial.partials import all_partials


@dataclass(frozen=True)
class Columns:
    """The names of the input columns, and the keyword arguments of the `Equations` that result."""

    names: tuple[str, ...]
    options: dict[str, Any]

    @classmethod
    def given(
        cls,
        count: int,
        names: Iterable[str] | None,
        inputs: Iterable[str] = (),
        time: str | None = None,
        discrete: bool = False,
        targets: Iterable[str] | None = None,
    ) -> "Columns":
        """Check a user's description. Inputs and time that `names` lacks come after it."""
        inputs, targets = as_names(inputs), None if targets is None else as_names(targets)
        further = [*inputs, *([] if time is None else [str(time)])]
        listed = check_names(None, count - len(further)) if names is None else as_names(names)
        every = check_names([*listed, *(name for name in further if name not in listed)], count)
        return cls(
            every, {"inputs": inputs, "time": time, "discrete": discrete, "targets": targets}
        )

    @classmethod
    def of(cls, model: keras.Model, names: Iterable[str] | None, **options: Any) -> "Columns":
        """The same for a model. One from `Equations.to_keras` knows what the user leaves out."""
        count, formula = count_columns(model, "inputs"), sole_formula(model)
        if layer := derivatives_in(model):
            fields = cls.given(model.inputs[0].shape[-1], names, **options)
            added = (each.label for each in layer.partials(fields.names))
            return cls((*fields.names, *added), fields.options | {"space": layer.axes})
        stated = {key: value for key, value in options.items() if _is_stated(value)}
        if formula is None or formula.kind is None:
            keys = single_keys(model, "inputs") if names is None else None
            columns = cls.given(count, keys or names, **options)
            labels = single_keys(model, "outputs")
            if labels and "targets" not in stated and not set(labels) & set(columns.names):
                columns.options["targets"] = labels
            return columns
        if stated.keys() & {"inputs", "time"}:
            return cls.given(count, names, **options)
        kind, given = formula.kind, formula.names if names is None else as_names(names)
        states = count - len(kind["inputs"]) - (kind["time"] is not None)
        own = check_names(
            [*given, *formula.names[states:]] if len(given) == states else given, count
        )
        new = dict(zip(formula.names, own, strict=True))
        kind |= {"inputs": [new[name] for name in kind["inputs"]], "time": new.get(kind["time"])}
        for key in ("input_kinds", "units"):
            kind[key] = {new.get(name, name): value for name, value in kind[key].items()}
        return cls(own, kind | stated)

    @property
    def states(self) -> tuple[str, ...]:
        """The columns that are neither inputs, time nor derivatives."""
        others = {*self.options["inputs"], self.options["time"]}
        others |= {each.label for each in all_partials(self.names, self.options.get("space", ()))}
        return tuple(name for name in self.names if name not in others)

    def equations(self, expressions: Sequence[sp.Expr]) -> Equations:
        """Equations for the states, or for numbered targets if nothing else fits their count."""
        targets = self.options["targets"]
        if (
            targets is None
            and len(expressions) != len(self.states)
            and not self.options["discrete"]
        ):
            stem = "y"
            while any(f"{stem}{index}" in self.names for index in range(len(expressions))):
                stem += "_"
            targets = [f"{stem}{index}" for index in range(len(expressions))]
        return Equations(expressions, self.states, **self.options | {"targets": targets})

    def evaluate(self, equations: Equations, x: np.ndarray) -> np.ndarray:
        """The equations (rows, outputs) on a table (rows, columns)."""
        if equations.space:
            outputs = [f"d{name}/dt" for name in equations.names]
            return Equations(equations.sympy(), self.names, targets=outputs)(x)

        def pick(names: Iterable[str]) -> np.ndarray:
            return x[:, [self.names.index(name) for name in names]]

        time = None if equations.time is None else pick([equations.time])
        return equations(pick(equations.names), pick(equations.inputs), time)


def count_columns(model: keras.Model, side: str) -> int:
    """The total width of a model's "inputs" or "outputs"."""
    tensors = getattr(model, side, None)
    if tensors and len(tensors) == 1 and (layer := derivatives_in(model)):
        shape = tensors[0].shape
        return (layer.compute_output_shape(shape) if side == "inputs" else shape)[-1]
    if not tensors or any(len(tensor.shape) != 2 for tensor in tensors):
        raise ValueError(
            f"Only a model whose {side} have a known shape (batch, columns) can be read out. Use "
            "`build_model`, a functional model, or a `Sequential` that starts with `keras.Input`. "
            "Of a larger model, such as one with a `Flow`, pass the part that holds the equations."
        )
    return sum(tensor.shape[-1] for tensor in tensors)


def places(model: keras.Model, side: str, names: Sequence[str]) -> list[list[int]]:
    """For each of the model's "inputs" or "outputs", its columns' positions among `names`.

    The tensors of a list take their columns in turn. A dictionary has no order that Keras keeps,
    so its tensors go by their keys, and one tensor at most may take the columns that remain.
    """
    tensors, structure = getattr(model, side), structure_of(model, side)
    found: dict[int, list[int]] = {}
    if any(
        isinstance(step, str)
        for path, _ in keras.tree.flatten_with_path(structure)
        for step in path
    ):
        keys = [path[-1] for path, _ in keras.tree.flatten_with_path(structure)]
        for index, (key, tensor) in enumerate(zip(keys, tensors, strict=True)):
            if key in names and tensor.shape[-1] == 1:
                found[index] = [names.index(key)]
        if len(tensors) - len(found) > 1:
            raise ValueError(
                f"The model's {side} are a dictionary with the keys {keys}, which do not say which "
                f"column is which of {list(names)}. Use the keys as names, or a list of {side}."
            )
    spare = (i for i in range(count_columns(model, side)) if [i] not in found.values())
    return [
        found.get(index) or [next(spare) for _ in range(tensor.shape[-1])]
        for index, tensor in enumerate(tensors)
    ]


def structure_of(model: keras.Model, side: str) -> Any:
    """The model's "inputs" or "outputs" as it takes or gives them: alone, in a list or by key."""
    if isinstance(model, keras.Sequential):
        tensors = getattr(model, side)
        return tensors[0] if len(tensors) == 1 else tensors
    return getattr(model, side.removesuffix("s"))


def single_keys(model: keras.Model, side: str) -> list[str] | None:
    """The keys of the "inputs" or "outputs", if they are a dictionary of single columns."""
    structure = structure_of(model, side)
    if isinstance(structure, dict) and count_columns(model, side) == len(structure):
        return list(structure)
    return None


def sole_formula(layer: Any) -> Formula | None:
    """The `Formula` that is all of a model, if there is one."""
    if not isinstance(layer, keras.Model):
        return layer if isinstance(layer, Formula) else None
    # The graph's operations include arithmetic on tensors, which `layers` leaves out.
    steps = getattr(layer, "operations", layer.layers)
    steps = [step for step in steps if not isinstance(step, keras.layers.InputLayer)]
    return sole_formula(steps[0]) if len(steps) == 1 else None


def _is_stated(option: Any) -> bool:
    return len(option) > 0 if hasattr(option, "__len__") else bool(option)
