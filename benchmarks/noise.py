"""The law at the paper's highest noise, and how often errors and bands cover the truth."""

import argparse
import warnings
from functools import partial

import numpy as np
import sympy as sp
from flaws import wander
from runner import attempt, run_all
from scale import logistic_runs, noisy
from scipy.integrate import solve_ivp

import symanntex_keras as sx

# In the states, and in the derivatives.
HIGHEST = {
    "takens-bogdanov": (0.02, 0.075),
    "pendulum": (0.02, 0.075),
    "rossler": (0.01, 0.05),
    "lorenz": (0.01, 0.05),
    "fitzhugh-nagumo": (0.025, 0.025),
}
# The share of a new run from which the rest is forecast.
GIVEN = 0.3


def terms(equations):
    return [set(sp.expand(e.doit()).as_coefficients_dict()) for e in equations.sympy()]


def highest(first):
    for name, (states, derivatives) in HIGHEST.items():
        for seed in range(first, first + 3):
            data = sx.datasets.load(
                name, state_noise=states, derivative_noise=derivatives, seed=seed
            )
            estimator = sx.SymANNTEx(random_state=seed, verbose=0)
            found = estimator.fit(data.x, data.y, names=data.names).equations_
            mark = "the true terms" if terms(found) == terms(data.equations) else "OTHER TERMS"
            print(f"{name:16} seed {seed} {mark}:", str(found).replace("\n", " | "), flush=True)


def covered(estimator, truth):
    """By term, whether two standard errors cover the truth. A missing term is a miss."""
    found = {constant.term: constant for constant in estimator.constants_}
    return {
        term: term in found and abs(found[term].value - value) < 2 * found[term].error
        for term, value in truth.items()
    }


def coverage(random):
    """Logistic growth from times alone, with 100 rows at 2% noise and no part known."""
    t = np.linspace(0, 10, 100)
    clean = sx.Equations(["0.83*x - 0.0127*x**2"], ["x"]).simulate([2], t)
    x = clean * (1 + 0.02 * random.standard_normal(clean.shape))
    estimator = sx.SymANNTEx(verbose=0).fit(x, t=t, names=["x"])
    return covered(estimator, {"c x": 0.83, "c x^2": -0.0127})


def band(memory, random):
    """The share of a new run's later rows at which the 95% band holds the true states.

    A damped spring is found from one run of 150 rows, with noise of 2% of the spread.
    """
    t = np.linspace(0, 12, 150)

    def run():
        start = random.uniform([1, -1], [2, 1])
        clean = solve_ivp(
            lambda _, s: [s[1], -2.3 * s[0] - 0.27 * s[1]],
            (0, 12),
            start,
            t_eval=t,
            rtol=1e-9,
            atol=1e-11,
        ).y.T
        return clean, clean + 0.02 * clean.std(0) * wander(random, clean.shape, memory)

    (_, x), (truth, head), given = run(), run(), int(GIVEN * len(t))
    head[given:] = np.nan
    forecast = sx.SymANNTEx(verbose=0).fit(x, t=t, names=["x", "v"]).forecast(head, t=t)
    return {"rows": np.mean(((forecast.low <= truth) & (truth <= forecast.high))[given:])}


def varying(random):
    """The mean r of the population from which 12 logistic runs of 20 rows draw their own."""
    t = np.linspace(0, 9, 20)
    estimator = sx.SymANNTEx(known={"x": "r*x - b*x^2"}, varying=["r"], verbose=0)
    estimator.fit(logistic_runs(12, t, random), t=[t] * 12, names=["x"])
    return covered(estimator, {"r": 0.85, "b": 0.08})


def hidden(random):
    """A known model of a sensor that lags behind a driven, unmeasured state, on 150 rows."""
    t = np.linspace(0, 30, 150)

    def drive(time):
        return 1 + np.sin(0.6 * time) + 0.5 * np.sin(1.7 * time)

    def field(time, state):
        sensor, inside = state
        return [1.3 * (inside - sensor), drive(time) - 0.37 * inside]

    clean = solve_ivp(field, (0, 30), [0, 1], t_eval=t, rtol=1e-9, atol=1e-11).y[0]
    estimator = sx.SymANNTEx(known={"s": "a*(h - s)", "h": "u - b*h"}, hidden=["h"], verbose=0)
    estimator.fit(noisy(clean, random), t=t, u=drive(t), names=["s", "u"])
    return covered(estimator, {"a": 1.3, "b": 0.37})


REPEATED = {
    "coverage": coverage,
    "band": partial(band, 0.0),
    "band-correlated": partial(band, 0.9),
    "varying": varying,
    "hidden": hidden,
}


def once(name, seed):
    return attempt(f"{name} seed {seed}", REPEATED[name], np.random.default_rng(seed)).result or {}


def repeat(name, first, repeats, jobs):
    rows = run_all(once, ((name, seed) for seed in range(first, first + repeats)), jobs)
    keys = dict.fromkeys(key for row in rows for key in row)
    shares = ", ".join(f"{key} {np.mean([row.get(key, 0) for row in rows]):.1%}" for key in keys)
    print(f"{name}, covered in {repeats} repeats, a failure counting as a miss: {shares or 'none'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="+", choices=["highest", *REPEATED])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for measure in args.measures:
        if measure == "highest":
            highest(args.first)
        else:
            repeat(measure, args.first, args.repeats, args.jobs)
