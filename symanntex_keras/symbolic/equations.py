"""`Equations`: the value that every way of fitting ends in."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from symanntex_keras.checks import as_floats, as_names, check_array, check_names, check_times
from symanntex_keras.symbolic import simulation, storage, tree
from symanntex_keras.symbolic.delays import separate_delays
from symanntex_keras.symbolic.drive import RightSides, rounding_slack
from symanntex_keras.symbolic.evaluation import Function, to_function
from symanntex_keras.symbolic.inputs import check_input_kinds, interpolate_inputs
from symanntex_keras.symbolic.latex import LatexPrinter
from symanntex_keras.symbolic.parser import parse
from symanntex_keras.symbolic.printing import Printer
from symanntex_keras.symbolic.python import to_python


class Equations:
    """Differential equations, a map, or formulas for other targets.

    Text, evaluation, simulation and every export are one and the same model.

    Args:
        expressions: One right-hand side for each state, or for each target, as text or SymPy.
        names: The states, in order.
        inputs: The names of sampled inputs.
        input_kinds: By input, what it does between rows. "held" keeps a row's value until the
            next, "impulse" is an amount that arrives at its row, and "smooth" is the default.
        delays: Read `x(t - 1.5)` as a state or an input at an earlier time, not as a product.
        time: The name of time, if the expressions use it.
        discrete: The expressions give the next state, not the derivative.
        targets: The names of the outputs, when they are not derivatives of the states.
        units: By name, and "t" for time, labels for the plots. They are never computed with.

    Example:
        >>> spring = Equations(["v", "-4*x - 0.1*v"], ["x", "v"])
        >>> print(spring)
        dx/dt = v
        dv/dt = -4 x - 0.1 v
        >>> spring.simulate([1, 0], np.linspace(0, 10, 101)).shape
        (101, 2)
        >>> drug = Equations(["dose(t - 1)"], ["c"], inputs=["dose"],
        ...                  input_kinds={"dose": "impulse"}, delays=True)
        >>> drug.simulate([0], [0, 0.5, 1, 1.5], u=[5, 0, 0, 0]).ravel()
        array([0., 0., 5., 5.])
    """

    def __init__(
        self,
        expressions: Iterable[sp.Expr | str | float],
        names: Iterable[str] | None = None,
        *,
        inputs: Iterable[str] = (),
        input_kinds: Mapping[str, str] | None = None,
        delays: bool = False,
        time: str | None = None,
        discrete: bool = False,
        targets: Iterable[str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        given = list(expressions) if np.iterable(expressions) else [expressions]
        given = [expressions] if isinstance(expressions, str) else given
        self.names = check_names(None, len(given)) if names is None else as_names(names)
        self.inputs = as_names(inputs)
        self.input_kinds = dict.fromkeys(self.inputs, "smooth")
        self.input_kinds |= check_input_kinds(input_kinds, self.inputs)
        self.time = None if time is None else str(time)
        self.discrete = bool(discrete)
        self.targets = None if targets is None else check_names(targets, len(given))
        check_names(self._variables, len(self._variables))
        if not given or not self.names:
            raise ValueError("Equations need at least one expression and one name.")
        if self.targets is None and len(given) != len(self.names):
            raise ValueError(
                f"Expected one expression for each of the names {list(self.names)}, but got "
                f"{len(given)}. If they are not derivatives of the states, name them in `targets`."
            )
        self._expressions = tuple(self._bind(each, delays) for each in given)
        plain, past = separate_delays(self._expressions, self.names + self.inputs, self._clock)
        self._sides = RightSides(plain, self.names, self.input_kinds, past, self.time)
        self.delays = bool(past)
        self._check_symbols()
        self.units = self._check_units({} if units is None else units)

    def sympy(self) -> list[sp.Expr]:
        """One expression for each output, in real symbols that carry the names."""
        return list(self._expressions)

    def with_units(self, units: Mapping[str, str]) -> "Equations":
        """A copy with these labels as its units. Those of other names are left out."""
        own = {name: label for name, label in units.items() if name in self._quantities}
        options: dict[str, Any] = self._options | {"units": own}
        return Equations(self._expressions, self.names, **options)

    def __call__(self, x: Any, u: Any = None, t: Any = None) -> np.ndarray:
        """Evaluate the right-hand sides, and return a float64 array (rows, outputs).

        Args:
            x: The states (rows, states), or one state.
            u: The inputs (rows, inputs), if the equations have any.
            t: The times (rows,) or one time, if the equations use time. With delays the rows
                are one run, from which earlier values are interpolated.
        """
        states = _columns(x, "x", self.names, allow_nan=True)
        columns = [*states.T, *self._check_inputs(u, len(states)).T]
        if self.delays:
            columns += self._delayed_columns(columns, t)
        if self.time is not None:
            if t is None:
                raise ValueError(f"These equations depend on time, {self.time!r}. Pass t.")
            times = check_array(np.atleast_1d(t), "t", columns=1)[:, 0]
            if len(times) not in (1, len(states)):
                raise ValueError(f"t has {len(times)} rows, but x has {len(states)}.")
            columns.append(times)
        result = np.empty((len(states), len(self._expressions)))
        with np.errstate(all="ignore"):
            for output, function in enumerate(self._functions):
                result[:, output] = function(columns)
        return result

    def simulate(self, x0: Any, t: Any, u: Any = None) -> np.ndarray:
        """Follow the equations from `x0` at `t[0]`, and return the states (len(t), states).

        A map takes one step for each row. After a blow-up the rows are NaN, and a
        `RuntimeWarning` gives its time. A row is read just after its impulses. Before the first
        row, a delayed variable keeps its first value.

        Args:
            x0: The first state (states,), before any impulse of the first row.
            t: The times to report (rows,), which may be uneven or repeated.
            u: The inputs (len(t), inputs), which act as `input_kinds` says.
        """
        if self.targets is not None:
            raise ValueError(
                f"These equations give {', '.join(self.targets)}, not the change of the states, "
                "so there is nothing to simulate. Evaluate them with equations(x)."
            )
        start = as_floats(_by_name(x0, self.names), "x0").reshape(1, -1)
        if start.size != len(self.names):
            raise ValueError(
                f"x0 must have one value for each of {', '.join(self.names)}, but has {start.size}."
            )
        start, times = check_array(start, "x0")[0], check_times(t)
        inputs = self._check_inputs(u, len(times))
        if self.discrete:
            return simulation.iterate(self._functions, start, times, inputs)
        return simulation.integrate(self._sides, start, times, inputs)

    def latex(self) -> str:
        """The equations as an `aligned` environment, for use in display mathematics."""
        lines = [f"{left} &= {' '.join(terms)}" for left, terms in LatexPrinter.lines(self)]
        for name, kind in self._options["input_kinds"].items():
            lines.append(rf"{LatexPrinter().name(name)} &: \text{{{kind}}}")
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def to_python(self) -> str:
        """The source of a module with `equations(x, u=None, t=None)`, which needs only NumPy."""
        return to_python(self, self._sides)

    def to_keras(self, *, dtype: str | None = None, name: str | None = None) -> Any:
        """A Keras model of the equations, whose constants can be trained further.

        It takes one tensor, whose columns are the states, then the inputs, then time.

        Args:
            dtype: By default float64 on TensorFlow. Give "float32" for use among float32 layers,
                or for TFLite.
            name: The model's name; by default `equations`, then `equations_1` and so on.
        """
        if self.delays:
            raise ValueError(
                "A Keras model sees one row at a time, so it cannot hold the delay in "
                f"{self._sides.delayed[0].label}. Use to_python() or save()."
            )
        # Nothing else here needs Keras, which takes seconds to import.
        from symanntex_keras.network.formula import to_keras

        return to_keras(self, dtype, name)

    def save(self, path: str | os.PathLike) -> None:
        """Write readable JSON at full precision. A failed write keeps the old file."""
        storage.save(path, self)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Equations":
        """Read a file that `save` wrote, or the equations of a saved fit. Nothing in it is run."""
        try:
            return cls(**storage.load(path))
        except ValueError as error:
            raise ValueError(f"Cannot load {os.fspath(path)}. {error}") from None

    def __str__(self) -> str:
        return "\n".join(f"{left} = {' '.join(terms)}" for left, terms in Printer.lines(self))

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self._options.items() if value)
        return f"Equations({self._texts}, {list(self.names)}{options})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple:
        # SymPy's own pickling evaluates each node again, and would multiply out `t - t0`.
        return _unpack, ([_pack(expr) for expr in self._expressions], self.names, self._options)

    @property
    def _variables(self) -> tuple[str, ...]:
        return (*self.names, *self.inputs, *([] if self.time is None else [self.time]))

    @property
    def _quantities(self) -> tuple[str, ...]:
        return (*self._variables, *(self.targets or ()), "t")

    @property
    def _texts(self) -> list[str]:
        return list(map(Printer(self._variables).sum, self._expressions))

    @property
    def _options(self) -> dict[str, Any]:
        kinds = {name: kind for name, kind in self.input_kinds.items() if kind != "smooth"}
        others = {
            key: getattr(self, key) for key in ("delays", "time", "discrete", "targets", "units")
        }
        return {"inputs": self.inputs, "input_kinds": kinds, **others}

    @property
    def _clock(self) -> str:
        """The name of time within a delayed variable."""
        return self.time or "t"

    @property
    def _identity(self) -> tuple:
        options = (tuple(o.items()) if isinstance(o, dict) else o for o in self._options.values())
        return self._expressions, self.names, *options

    @cached_property
    def _functions(self) -> list[Function]:
        return [to_function(expr, self._sides.columns) for expr in self._sides.expressions]

    def _bind(self, given: Any, delays: bool) -> sp.Expr:
        if isinstance(given, str):
            return parse(given, self._variables, delays_in=self._clock if delays else None)
        if isinstance(given, sp.Expr):
            # Beside a variable called pi, the constant could not be told from it in print.
            given = given.xreplace({sp.pi: sp.Float(np.pi)}) if "pi" in self._variables else given
            symbols = {name: tree.symbol(name) for name in (*self._variables, self._clock)}
            return tree.rebuild(given, symbols)
        if isinstance(given, int | float | np.integer | np.floating):
            return tree.number(float(given))
        raise ValueError(f"An expression must be text or SymPy, not {given!r:.60}.")

    def _check_symbols(self) -> None:
        if self.delays and (self.discrete or self.targets):
            raise ValueError("Only differential equations can have delays, not a map or targets.")
        if self.delays and self._clock in self.names + self.inputs:
            raise ValueError("Delays are written in t, which names a variable here. Set `time`.")
        check_names(self._sides.columns, len(self._sides.columns))
        used = {symbol.name for expr in self._sides.expressions for symbol in expr.free_symbols}
        if unknown := sorted(used - set(self._sides.columns)):
            hint = " For a delay such as x(t - 1), pass delays=True." * (unknown[0] == "t")
            raise ValueError(
                f"An expression uses {unknown[0]!r}, which is not among {list(self._variables)}. "
                f"Give it a value, or list it in `names`, `inputs` or `time`.{hint}"
            )

    def _check_units(self, units: Any) -> dict[str, str]:
        if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
            raise ValueError(f"units must be a dictionary such as {{'x': 'm'}}, not {units!r:.60}.")
        for name in units.keys() - set(self._quantities):
            raise ValueError(f"units names {name!r:.60}, which is not among {self._quantities}.")
        return {name: units[name] for name in self._quantities if units.get(name)}

    def _delayed_columns(self, columns: list[np.ndarray], t: Any) -> list[np.ndarray]:
        """Each delayed variable at the rows of one run, whose states and inputs are `columns`."""
        if t is None or np.size(t) != len(columns[0]):
            raise ValueError(
                "These equations have delays, so x must be the rows of one run. "
                "Pass the time of each row as t."
            )
        times, result = check_times(np.atleast_1d(t)), []
        for name, lag in self._sides.delayed:
            values, kind = (
                columns[self._variables.index(name)],
                self.input_kinds.get(name, "smooth"),
            )
            known = np.isfinite(values) | np.isnan(values).all()
            curve = interpolate_inputs(times[known], np.nan_to_num(values[known]), [kind])
            past = curve(times - lag + rounding_slack(np.abs(times) + lag))[:, 0]
            result.append(past if np.isfinite(values).any() else values)
        return result

    def _check_inputs(self, u: Any, rows: int) -> np.ndarray:
        if not self.inputs:
            if u is not None and np.size(u):
                raise ValueError("u was given, but these equations have no inputs.")
            return np.empty((rows, 0))
        if u is None:
            raise ValueError(f"These equations have inputs ({', '.join(self.inputs)}). Pass u.")
        inputs = _columns(u, "u", self.inputs)
        if len(inputs) != rows:
            raise ValueError(
                f"u must have one row for each of the {rows} times or states, "
                f"but has {len(inputs)}."
            )
        return inputs


def _by_name(values: Any, names: tuple[str, ...]) -> Any:
    """Order a DataFrame's columns, or the cells of one of its rows, if it has all the names."""
    labelled = hasattr(values, "loc") and set(names) <= set(values.keys())
    return values[list(names)] if labelled else values


def _columns(values: Any, what: str, names: tuple[str, ...], allow_nan: bool = False) -> np.ndarray:
    """A table (rows, names), in which a lone row is one row."""
    array = np.atleast_1d(as_floats(_by_name(values, names), what))
    if array.shape == (len(names),):
        array = array[None]
    return check_array(array, what, columns=len(names), allow_nan=allow_nan)


def _pack(expr: sp.Expr) -> Any:
    if expr.args and all(isinstance(part, sp.Expr) for part in expr.args):
        return expr.func, [_pack(part) for part in expr.args]
    return expr


def _unpack(packed: list, names: tuple[str, ...], options: dict[str, Any]) -> Equations:
    def build(node: Any) -> sp.Expr:
        if not isinstance(node, tuple):
            return node
        head, parts = node
        return tree.assemble(head, [build(part) for part in parts])

    return Equations(map(build, packed), names, **options)
