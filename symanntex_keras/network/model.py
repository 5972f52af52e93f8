"""A Keras model whose `fit` runs each epoch inside XLA."""

import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import keras
from keras import ops

from symanntex_keras.network import batches, fitting, precision
from symanntex_keras.network.guards import constant_like

# The name of the layer with which `build_model` returns to the data's units.
OUTPUT_SCALE = "output_scale"


class _FastFit:
    """What `FastModel` and its subclasses add to `keras.Model`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Keras would track a list or a dictionary as part of the model.
        self._fast = SimpleNamespace(declined_xla=False, given={}, reasons=set(), epochs=None)

    def compile(self: Any, *args: Any, **kwargs: Any) -> None:
        """Configure training as `keras.Model.compile` does."""
        options = _bind(_stock(self).compile, args, kwargs)
        given = {key: options[key] for key in ("loss", "metrics", "weighted_metrics")}
        if precision.is_float64(self):
            options["loss"] = precision.losses_in_float64(given["loss"])
            for key in ("metrics", "weighted_metrics"):
                options[key] = precision.metrics_in_float64(given[key])
        _stock(self).compile(**options)
        self.loss = self.loss if given["loss"] is None else given["loss"]
        self._fast.given, self._fast.declined_xla = given, not options["jit_compile"]

    @property
    def jit_compile(self) -> bool:
        """Whether the stock path uses XLA. Setting it to False also turns the fast path off."""
        return _stock(self).jit_compile

    @jit_compile.setter
    def jit_compile(self, value: bool) -> None:
        keras.Model.jit_compile.fset(self, value)
        self._fast.declined_xla = not value

    def get_compile_config(self) -> dict[str, Any]:
        config = _stock(self).get_compile_config()
        if not config:
            return config
        # Keras stores "auto" as the False that it means on a CPU, so a real False needs a mark.
        mark = {"declined_xla": True} if self._fast.declined_xla else {}
        return config | keras.saving.serialize_keras_object(self._fast.given) | mark

    def compile_from_config(self: Any, config: dict[str, Any]) -> None:
        if type(self).compile is not _FastFit.compile:
            return _stock(self).compile_from_config(config)
        options = keras.saving.deserialize_keras_object(dict(config))
        declined = options.pop("declined_xla", False)
        options["jit_compile"] = not declined and (options.get("jit_compile") or "auto")
        self.compile(**options)
        if self.built and self.optimizer is not None:
            self.optimizer.build(self.trainable_variables)

    @property
    def losses(self) -> list:
        """The penalties, in `floatx`, since Keras cannot add any other type to its loss."""
        return [ops.cast(loss, keras.config.floatx()) for loss in _stock(self).losses]

    def compute_loss(
        self: Any,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Any:
        """As in Keras. A model that was built with `adapt` compares y in its own scales."""
        last = self.layers[-1] if len(getattr(self, "outputs", ())) == 1 else None
        if isinstance(last, keras.layers.Rescaling) and last.name == OUTPUT_SCALE and y is not None:
            (output,) = keras.tree.flatten(y_pred)
            scales = constant_like(last.scale, output)
            y, y_pred = keras.tree.map_structure(
                lambda a: ops.cast(a, output.dtype) / scales, (y, y_pred)
            )
        return _stock(self).compute_loss(x, y, y_pred, sample_weight, training)

    def fit(self: Any, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """Train as `keras.Model.fit` does, with the same arguments and the same result."""
        options = _bind(_stock(self).fit, args, kwargs)
        training, held_out = batches.for_fit(self, options)
        batches.rehearse(self, training, held_out)
        if not self.compiled:
            return _stock(self).fit(**options)
        reason = fitting.obstacle(self, options, training, held_out, self._fast.declined_xla)
        if reason is None and training is not None:
            return fitting.fit(self, options, training, held_out, self._fast)
        fitting.explain(self._fast, f"takes Keras's slower stock path, because {reason}")
        if training is not None and precision.would_round(self):
            options = precision.fit_options(options, training, held_out)
        return _stock(self).fit(**options)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """As `keras.Model.evaluate`, which would round a float64 model's arrays to float32."""
        return self._unrounded(_stock(self).evaluate, args, kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """As `keras.Model.predict`, which would round a float64 model's arrays to float32."""
        return self._unrounded(_stock(self).predict, args, kwargs)

    def _unrounded(self, method: Callable, args: tuple, kwargs: dict) -> Any:
        options = _bind(method, args, kwargs)
        data = batches.gather(self, options["x"], options.get("y"), options.get("sample_weight"))
        batches.rehearse(self, data)
        if data is not None and precision.would_round(self):
            blank = dict.fromkeys(options.keys() & {"y", "sample_weight", "batch_size"})
            options |= blank | {"x": precision.as_dataset(data, options["batch_size"])}
        return method(**options)


def unused_name(stem: str) -> str:
    """The next of `stem`, `stem_1` and so on, from the count that Keras keeps for each class."""
    return type(stem, (keras.Operation,), {})().name


def _stock(model: Any) -> Any:
    return super(_FastFit, model)


def _bind(method: Callable, args: tuple, kwargs: dict) -> dict[str, Any]:
    """Every argument of a call by its name, the defaults included."""
    call = inspect.signature(method).bind(*args, **kwargs)
    call.apply_defaults()
    options = dict(call.arguments)
    further = options.pop("kwargs", {})
    return options | further


class _FreshBases(type(keras.Model)):  # type: ignore[misc]
    """Gives each subclass of `FastModel` the bases that `FastModel` was written with.

    Keras rewrites the bases of a class when it makes a functional model of it. After that, a
    subclass with a `call` of its own could not be made.
    """

    def __new__(cls, name: str, bases: tuple, namespace: dict, **options: Any) -> Any:
        fresh = (_FastFit, keras.Model)
        groups = (fresh if base is globals().get("FastModel") else (base,) for base in bases)
        flat = tuple(dict.fromkeys(base for group in groups for base in group))
        return super().__new__(cls, name, flat, namespace, **options)

    def __subclasscheck__(cls, other: type) -> bool:
        return issubclass(other, _FastFit) if cls is FastModel else super().__subclasscheck__(other)

    def __instancecheck__(cls, other: Any) -> bool:
        return issubclass(type(other), cls)


@keras.saving.register_keras_serializable("symanntex_keras")
class FastModel(_FastFit, keras.Model, metaclass=_FreshBases):
    """A Keras model whose `fit` runs the batches of each epoch in one XLA program.

    Networks this small otherwise spend nearly all their time between steps. The steps are Keras's
    own, with your optimizer, loss and metrics. Whatever needs Python between batches, such as a
    dataset or a callback with batch hooks, takes the stock path, and a warning says why.

    Make one from inputs and outputs, or subclass it. A functional one from (batch, d) to
    (batch, outputs) also takes (batch, time, d), and treats every row alike.

    Example:
        >>> inputs = keras.Input((2,))
        >>> powers = sx.PolyComb(4)(sx.AppendConstant()(inputs))
        >>> model = sx.FastModel(inputs, keras.layers.Dense(1)(powers))
        >>> model.compile("adam", "mae")
        >>> model.fit(np.ones((8, 2)), np.ones((8, 1)), epochs=3, verbose=0).epoch
        [0, 1, 2]
        >>> tuple(model(np.ones((8, 5, 2))).shape)
        (8, 5, 1)
    """

    @property
    def input_spec(self) -> Any:
        # No one specification allows both rows and series, so `call` checks those.
        return super().input_spec if self._width is None else None

    @input_spec.setter
    def input_spec(self, value: Any) -> None:
        super(FastModel, FastModel).input_spec.fset(self, value)

    def call(self, inputs: Any, training: Any = None, mask: Any = None, **kwargs: Any) -> Any:
        shape = tuple(getattr(inputs, "shape", ()))
        if self._width and len(shape) > 1 and not {self._width, None} & {shape[1], shape[-1]}:
            raise ValueError(f"The model takes {self._width} columns, but x has shape {shape}.")
        if not self._is_series(shape):
            return super().call(inputs, training=training, mask=mask, **kwargs)
        rows = super().call(ops.reshape(inputs, (-1, self._width)), training=training, **kwargs)
        return ops.reshape(rows, (*ops.shape(inputs)[:-1], rows.shape[-1]))

    def compute_output_spec(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        if not self._is_series(getattr(inputs, "shape", ())):
            return super().compute_output_spec(inputs, *args, **kwargs)
        return keras.KerasTensor(self.compute_output_shape(inputs.shape), self.outputs[0].dtype)

    def compute_output_shape(self, input_shape: Any) -> Any:
        if self._is_series(input_shape):
            return (*input_shape[:-1], self.outputs[0].shape[-1])
        return super().compute_output_shape(input_shape)

    @property
    def _width(self) -> int | None:
        """The columns of the input, if the model maps one table of rows to another."""
        ends = [getattr(self, "input", None), getattr(self, "output", None)]
        on_rows = all(isinstance(end, keras.KerasTensor) and end.ndim == 2 for end in ends)
        return self.input.shape[-1] if on_rows else None

    def _is_series(self, shape: Any) -> bool:
        return len(shape) > 2 and self._width is not None and shape[-1] == self._width
