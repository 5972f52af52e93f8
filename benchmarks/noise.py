"""The law at the paper's highest noise, and how often two standard errors cover the truth."""

import argparse
import warnings

import numpy as np
import sympy as sp

import symanntex_keras as sx

# In the states, and in the derivatives.
HIGHEST = {
    "takens-bogdanov": (0.02, 0.075),
    "pendulum": (0.02, 0.075),
    "rossler": (0.01, 0.05),
    "lorenz": (0.01, 0.05),
    "fitzhugh-nagumo": (0.025, 0.025),
}
REPEATS = 100


def terms(equations):
    return [set(sp.expand(e.doit()).as_coefficients_dict()) for e in equations.sympy()]


def highest():
    for name, (states, derivatives) in HIGHEST.items():
        for seed in range(3):
            data = sx.datasets.load(
                name, state_noise=states, derivative_noise=derivatives, seed=seed
            )
            estimator = sx.SymANNTEx(random_state=seed, verbose=0)
            found = estimator.fit(data.x, data.y, names=data.names).equations_
            mark = "the true terms" if terms(found) == terms(data.equations) else "OTHER TERMS"
            print(f"{name:16} seed {seed} {mark}:", str(found).replace("\n", " | "), flush=True)


def coverage():
    """Logistic growth from times alone, with 100 rows at 2% noise and no part known."""
    t, truth = np.linspace(0, 10, 100), {"c x": 0.83, "c x^2": -0.0127}
    clean = sx.Equations(["0.83*x - 0.0127*x**2"], ["x"]).simulate([2], t)
    covered = dict.fromkeys(truth, 0)
    for seed in range(REPEATS):
        x = clean * (1 + 0.02 * np.random.default_rng(seed).standard_normal(clean.shape))
        for constant in sx.SymANNTEx(verbose=0).fit(x, t=t, names=["x"]).constants_:
            if constant.term in truth:
                covered[constant.term] += (
                    abs(constant.value - truth[constant.term]) < 2 * constant.error
                )
    print(f"covered in {REPEATS} repeats, a wrong form counting as a miss: {covered}")


if __name__ == "__main__":
    measures = {"highest": highest, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    warnings.simplefilter("ignore")
    measures[parser.parse_args().measure]()
