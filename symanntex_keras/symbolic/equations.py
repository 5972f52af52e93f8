"""`Equations`: the result of every kind of fit."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from symanntex_keras.checks import as_names, check_names, check_times
from symanntex_keras.symbolic import definition, operands, simulation, storage, tree
from symanntex_keras.symbolic.delays import separate_delays
from symanntex_keras.symbolic.drive import RightSides
from symanntex_keras.symbolic.equilibria import Equilibrium, find_equilibria
from symanntex_keras.symbolic.evaluation import Function, to_function
from symanntex_keras.symbolic.exports import c_source, m_file, python, sbml
from symanntex_keras.symbolic.inputs import check_input_kinds
from symanntex_keras.symbolic.latex import LatexPrinter
from symanntex_keras.symbolic.linearization import Steady, linearize
from symanntex_keras.symbolic.printing import Printer
from symanntex_keras.symbolic.spatial.grid import Grid, evaluate
from symanntex_keras.symbolic.spatial.method_of_lines import simulate_fields
from symanntex_keras.symbolic.spatial.partials import partials_in


class Equations:
    """Ordinary or partial differential equations, a map, or formulas for other targets.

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
        units: By name, and "t" for time, labels for the plots. Dates are counted in that of time.
        space: The names of one or two axes. The states are then fields, and expressions may use
            the place and derivatives such as `u_x`, `u_xx` and `u_xy`, up to the fourth.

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
        >>> rod, x = Equations(["0.1 u_xx"], ["u"], space=["x"]), np.linspace(0, 1, 51)
        >>> rod.simulate(np.sin(np.pi * x), [0, 1], space={"x": x}, boundary=0)[:, 25].round(2)
        array([[1.  ],
               [0.37]])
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
        space: Iterable[str] = (),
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
        self.space = definition.check_space(
            space, delays=delays, discrete=discrete, targets=targets
        )
        words = definition.symbols(self._variables, self.names, self.space)
        if not given or not self.names:
            raise ValueError("Equations need at least one expression and one name.")
        if self.targets is None and len(given) != len(self.names):
            raise ValueError(
                f"Expected one expression for each of the names {list(self.names)}, but got "
                f"{len(given)}. If they are not derivatives of the states, name them in `targets`."
            )
        clock = self.time or "t"
        self._expressions = tuple(definition.bind(each, words, clock, delays) for each in given)
        plain, past = separate_delays(self._expressions, self.names + self.inputs, clock)
        self.delays = bool(past)
        if past and (self.discrete or self.targets or self.space):
            raise ValueError(
                "Only differential equations can have delays, not a map, targets or fields."
            )
        if past and clock in self.names + self.inputs:
            raise ValueError("Delays are written in t, which names a variable here. Set `time`.")
        spatial = self.space, partials_in(plain, self.names, self.space)
        self._sides = RightSides(plain, self.names, self.input_kinds, past, self.time, *spatial)
        definition.check_symbols(self._sides, self._variables)
        self.units = definition.check_units({} if units is None else units, self._quantities)

    def sympy(self) -> list[sp.Expr]:
        """One expression for each output, in real symbols that carry the names."""
        return list(self._expressions)

    def with_units(self, units: Mapping[str, str]) -> "Equations":
        """A copy with these labels as its units. Those of other names are left out."""
        own = {name: label for name, label in units.items() if name in self._quantities}
        options: dict[str, Any] = self._options | {"units": own}
        return Equations(self._expressions, self.names, **options)

    def __call__(
        self, x: Any, u: Any = None, t: Any = None, *, space: Any = None, boundary: Any = None
    ) -> np.ndarray:
        """Evaluate the right-hand sides, and return a float64 array (rows, outputs).

        Args:
            x: The states (rows, states), or one state.
            u: The inputs (rows, inputs), if the equations have any.
            t: The times (rows,) or one time, if the equations use time. With delays the rows
                are one run, from which earlier values are interpolated.
            space: The places, as for `simulate`. `x` and the result are then fields
                (nx[, ny], states), or (rows, nx[, ny], states).
            boundary: As for `simulate`. By default the differences at the ends are one-sided.
        """
        t = operands.elapsed(self._sides, t, self.units.get("t")) if self.delays else t
        if self._is_on_grid(space, boundary):
            grid = Grid(self._sides, space, "open" if boundary is None else boundary)
            return evaluate(grid, x, u, t)
        columns = operands.all_columns(self._sides, x, u, t)
        result = np.empty((len(columns[0]), len(self._expressions)))
        with np.errstate(all="ignore"):
            for output, function in enumerate(self._functions):
                result[:, output] = function(columns)
        return result

    def simulate(
        self, x0: Any, t: Any, u: Any = None, *, space: Any = None, boundary: Any = None
    ) -> np.ndarray:
        """Follow the equations from `x0` at `t[0]`, and return the states (len(t), states).

        A map takes one step for each row. After a blow-up the rows are NaN, and a
        `RuntimeWarning` gives its time. A row is read just after its impulses. Before the first
        row, a delayed variable keeps its first value.

        Args:
            x0: The first state (states,), before any impulse of the first row.
            t: The times to report (rows,), which may be uneven or repeated.
            u: The inputs (len(t), inputs), which act as `input_kinds` says.
            space: For equations in space, the rising places of each axis, as in `{"x": x}`.
                `x0` is then (nx[, ny], states), and the result (len(t), nx[, ny], states).
            boundary: "periodic", "no-flux", "fixed" at the first values, "open", a number, or an
                array with a row for each time. Also a tuple (low, high) of those, or a dictionary
                by axis or by state.
        """
        self._require_dynamics("there is nothing to simulate")
        t = operands.elapsed(self._sides, t, self.units.get("t"))
        times = check_times(t)
        inputs = operands.input_rows(self._sides, u, len(times))
        if self._is_on_grid(space, boundary):
            return simulate_fields(Grid(self._sides, space, boundary), x0, times, inputs)
        start = operands.one_state(x0, "x0", self.names)
        if self.discrete:
            return simulation.iterate(self._functions, start, times, inputs)
        return simulation.integrate(self._sides, start, times, inputs)

    def equilibria(self, low: Any, high: Any, u: Any = None) -> list[Equilibrium]:
        """The states within a box at which nothing changes, or a map's fixed points.

        Each has its `state`, its `eigenvalues`, and whether it is `stable` and `isolated`.

        Args:
            low: The box's lower corner (states,), or one number for all states.
            high: Its upper corner.
            u: The steady value of each input (inputs,).

        Example:
            >>> for each in Equations(["x - x^3"], ["x"]).equilibria(-2, 2):
            ...     print(each.state, each.eigenvalues.real, each.stable)
            [-1.] [-2.] True
            [0.] [1.] False
            [1.] [-2.] True
        """
        self._refuse_space("equilibria()")
        self._require_dynamics("they have no equilibria")
        if self.time and any(expr.has(tree.symbol(self.time)) for expr in self._sides.expressions):
            raise ValueError(
                f"These equations depend on time, {self.time!r}, so they have no equilibria. "
                "Make what varies an input, and give its steady value as u."
            )
        steady = Steady(self._sides, operands.input_rows(self._sides, u, 1)[0])
        return find_equilibria(steady, *operands.box(low, high, self.names), discrete=self.discrete)

    def linearize(self, x: Any, u: Any = None, t: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the right-hand sides: A (outputs, states) and B (outputs, inputs).

        Args:
            x: The state (states,), which is usually an equilibrium.
            u: The inputs (inputs,), if the equations have any.
            t: The time, if the equations use it.

        Example:
            >>> pendulum = Equations(["v", "-4 sin(x) + 2 u"], ["x", "v"], inputs=["u"])
            >>> A, B = pendulum.linearize([0, 0], u=[0])
            >>> A.tolist(), B.tolist()
            ([[0.0, 1.0], [-4.0, 0.0]], [[0.0], [2.0]])
        """
        self._refuse_space("linearize()")
        inputs = operands.input_rows(self._sides, u, 1)[0]
        time = [times[0] for times in operands.time_column(self._sides, t, 1)]
        return linearize(Steady(self._sides, inputs, *time), operands.one_state(x, "x", self.names))

    def latex(self) -> str:
        """The equations as an `aligned` environment, for use in display mathematics."""
        lines = [f"{left} &= {' '.join(terms)}" for left, terms in LatexPrinter.lines(self)]
        for name, kind in self._options["input_kinds"].items():
            lines.append(rf"{LatexPrinter().name(name)} &: \text{{{kind}}}")
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def to_python(self) -> str:
        """The source of a module with `equations(x, u=None, t=None)`, which needs only NumPy."""
        return python.to_python(self, self._sides)

    def to_c(self, *, name: str = "equations") -> str:
        """The source of the C function `void name(t, x, u, out)`, which needs only math.h."""
        self._refuse_space("The export to C")
        return c_source.to_c(self, self._sides, name)

    def to_matlab(self, *, name: str = "equations") -> str:
        """The function `name(t, x, u)` for MATLAB and Octave, to be saved as `name.m`."""
        self._refuse_space("The export to MATLAB")
        return m_file.to_matlab(self, self._sides, name)

    def to_sbml(self, *, x0: Any = None, t: Any = None, u: Any = None) -> str:
        """An SBML document. Given the arguments of `simulate`, it holds that run.

        Args:
            x0: The first state (states,). By default the states are 0.
            t: The times of the inputs (rows,).
            u: The inputs (rows, inputs). By default they are parameters, with the value 0.
        """
        self._refuse_space("The export to SBML")
        start = operands.one_state(
            np.zeros(len(self.names)) if x0 is None else x0, "x0", self.names
        )
        times = check_times(
            [0] if t is None else operands.elapsed(self._sides, t, self.units.get("t"))
        )
        if u is None:
            u = np.zeros((len(times), len(self.inputs)))
        inputs = operands.input_rows(self._sides, u, len(times))
        return sbml.to_sbml(self, self._sides, start, times, inputs)

    def to_keras(self, *, dtype: str | None = None, name: str | None = None) -> Any:
        """A Keras model of the equations, whose constants can be trained further.

        It takes one tensor, whose columns are the states, then the inputs, then time.

        Args:
            dtype: By default float64 on TensorFlow. Give "float32" for use among float32 layers,
                or for TFLite.
            name: The model's name; by default `equations`, then `equations_1` and so on.
        """
        self._refuse_space("The export to Keras")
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
        texts = list(map(Printer.of(self).sum, self._expressions))
        return f"Equations({texts}, {list(self.names)}{options})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple:
        return _unpack, (list(map(definition.pack, self._expressions)), self.names, self._options)

    @property
    def _variables(self) -> tuple[str, ...]:
        return (*self.names, *self.inputs, *self.space, *([] if self.time is None else [self.time]))

    @property
    def _quantities(self) -> tuple[str, ...]:
        return (*self._variables, *(self.targets or ()), "t")

    @property
    def _options(self) -> dict[str, Any]:
        kinds = {name: kind for name, kind in self.input_kinds.items() if kind != "smooth"}
        others = {
            key: getattr(self, key) for key in ("delays", "time", "discrete", "targets", "units")
        }
        space = {"space": self.space} if self.space else {}  # Release 0.2.0 has no such option.
        return {"inputs": self.inputs, "input_kinds": kinds, **others, **space}

    @property
    def _identity(self) -> tuple:
        options = (tuple(o.items()) if isinstance(o, dict) else o for o in self._options.values())
        return self._expressions, self.names, *options

    @cached_property
    def _functions(self) -> list[Function]:
        return [to_function(expr, self._sides.columns) for expr in self._sides.expressions]

    def _is_on_grid(self, space: Any, boundary: Any) -> bool:
        if not self.space and (space is not None or boundary is not None):
            raise ValueError("These equations are not in space. Leave out space and boundary.")
        return bool(self.space)

    def _refuse_space(self, what: str) -> None:
        if self.space:
            raise ValueError(
                f"{what} is for ordinary differential equations, but these are in space "
                f"({', '.join(self.space)}). Use to_python(), or simulate them."
            )

    def _require_dynamics(self, consequence: str) -> None:
        if self.targets is not None:
            raise ValueError(
                f"These equations give {', '.join(self.targets)}, not the change of the states, "
                f"so {consequence}. Evaluate them with equations(x)."
            )


def _unpack(packed: list, names: tuple[str, ...], options: dict[str, Any]) -> Equations:
    """Stored pickles call this by its name."""
    return Equations(map(definition.unpack, packed), names, **options)
