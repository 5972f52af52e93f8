"""What is asked after a fit: whether intervals cover the truth, and whether advice pays."""

import argparse
from typing import NamedTuple

import numpy as np
import sympy as sp
from runner import generator, run_all
from scipy.integrate import solve_ivp

import symanntex_keras as sx
from symanntex_keras.inference.results.planning import best_plan

HALF_LIFE = 2.0
DECAY, APPROACH = {"known": {"c": "-k*c"}}, {"known": {"c": "k*(top - c)"}}
# The last time of the eight rows, the curve from the share that is left, and the options.
DECAYS = {
    "decay, 3% of the start": (7, lambda left, z: left + 0.03 * z, DECAY),
    "decay, 10% of the start": (7, lambda left, z: left + 0.1 * z, DECAY),
    "decay, 15% of each value": (7, lambda left, z: left * np.exp(0.15 * z), DECAY),
    "decay, 5% of each value": (7, lambda left, z: left * np.exp(0.05 * z), DECAY),
    "half of a half-life, 10%": (1, lambda left, z: left + 0.1 * z, DECAY),
    "approach to a ceiling, 3%": (4, lambda left, z: 1.2 - left + 0.03 * z, APPROACH),
    "decay, 3%, form not given": (7, lambda left, z: left + 0.03 * z, {}),
}


def covers(name, seed):
    """Whether the interval does, and whether two linear errors do. None without a half-life."""
    until, curve, options = DECAYS[name]
    t = np.linspace(0, until, 8)
    c = curve(0.5 ** (t / HALF_LIFE), generator(seed, name).standard_normal(8))
    estimator = sx.SymANNTEx(verbose=0, **options).fit(c, t=t, names=["c"])
    if not options and estimator.candidates_[0].name != "exponential decay":
        return None
    value, low, high = estimator.interval("log(2)/k")
    rate = estimator.constants_[0]
    return low <= HALF_LIFE <= high, abs(value - HALF_LIFE) < 2 * abs(
        value * rate.error / rate.value
    )


def intervals(seeds, jobs):
    for name in DECAYS:
        rows = run_all(covers, ((name, seed) for seed in seeds), jobs)
        profile, linear = np.sum(rows := list(filter(None, rows)), axis=0)
        print(f"{name:28} interval {profile}, two errors {linear}, of {len(rows)}", flush=True)


class Experiment(NamedTuple):
    """A first run that is too short or too gentle to settle its law."""

    law: dict[str, str]
    start: list[float]
    until: float
    rows: int
    noise: float
    levels: tuple[float, float, float] | None = None  # a held input q, in three equal parts


EXPERIMENTS = {
    "logistic growth": Experiment({"n": "0.8*n - 0.008*n**2"}, [5], 5, 12, 1.5),
    "saturable elimination": Experiment({"c": "-3*c/(4 + c)"}, [5], 5, 12, 0.12),
    "pendulum": Experiment({"x": "v", "v": "-4*sin(x)"}, [0.7, 0], 5, 20, 0.03),
    "predator and prey": Experiment(
        {"a": "0.6*a - 0.03*a*r", "r": "-0.4*r + 0.01*a*r"}, [20, 8], 3.5, 8, 1.0
    ),
    "draining tank": Experiment({"h": "q - 0.5*sqrt(h)"}, [3], 30, 30, 0.04, (1.0, 1.2, 0.8)),
}


def measured(experiment, start, t, q, random):
    """With the input held from row to row."""
    symbols = sp.symbols([*experiment.law, "q"])
    field = sp.lambdify(symbols, list(map(sp.sympify, experiment.law.values())))
    rows = [np.array(start, float)]
    for span, level in zip(np.diff(t), q, strict=False):
        rows.append(
            solve_ivp(lambda _, s, q=level: field(*s, q), (0, span), rows[-1], rtol=1e-9).y[:, -1]
        )
    return random.normal(rows, experiment.noise), t, q[:, None]


def shape(expression):
    """An expression with 1 for every number but its exponents."""
    if expression.is_Pow:
        return shape(expression.base) ** expression.exp
    if expression.is_Atom:
        return sp.Symbol(expression.name) if expression.is_Symbol else sp.S.One
    if expression.is_Add or expression.is_Mul:
        return expression.func(*map(shape, expression.args))
    return expression.func(
        expression.args[0].xreplace({s: sp.Symbol(s.name) for s in expression.free_symbols})
    )


def chances(name, seed):
    """The true law's probability after the first run, a repeat, and the run that was suggested."""
    experiment, random = EXPERIMENTS[name], generator(seed, name)
    truth = [shape(sp.sympify(text)) for text in experiment.law.values()]

    def fitted(*runs):
        x, t, u = map(list, zip(*runs, strict=True))
        driven = {"input_kinds": {"q": "held"}} if experiment.levels else {}
        estimator = sx.SymANNTEx(verbose=0, **driven)
        estimator.fit(x, t=t, u=u if driven else None, names=[*experiment.law, *"q" * len(driven)])
        forms = ((list(map(shape, c.equations.sympy())), c) for c in estimator.candidates_)
        return estimator, sum(each.probability for form, each in forms if form == truth)

    t = np.linspace(0, experiment.until, experiment.rows)
    q = np.array(experiment.levels or [0] * 3)[3 * np.arange(len(t)) // len(t)]
    first, again = (measured(experiment, experiment.start, t, q, random) for _ in range(2))
    estimator, before = fitted(first)
    repeated = fitted(first, again)[1]
    plan = best_plan(estimator._result) if estimator.verdict_ == "ambiguous" else None
    if plan is None:  # With no advice, the user can only repeat the run.
        return before, repeated, repeated, False
    t = np.linspace(0, plan.until, plan.rows)
    q = np.where(t < plan.switch, *plan.inputs.get("q", (0, 0)))
    suggested = measured(experiment, list(plan.start.values()), t, q, random)
    return before, repeated, fitted(first, suggested)[1], True


def plans(seeds, jobs):
    for name in EXPERIMENTS:
        rows = run_all(chances, ((name, seed) for seed in seeds), jobs)
        before, repeated, suggested, advised = np.mean(rows, axis=0)
        print(
            f"{name:22} first run {before:.2f}, repeated {repeated:.2f}, "
            f"suggested {suggested:.2f}, advised in {advised:.0%}",
            flush=True,
        )


if __name__ == "__main__":
    measures = {"intervals": intervals, "plans": plans}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    measures[args.measure](range(args.first, args.first + args.repeats), args.jobs)
