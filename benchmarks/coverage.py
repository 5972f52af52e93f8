"""How often two standard errors, and a 95% band, cover the truth for each way of measuring.

The series is logistic growth and the formula is a saturation curve. Each has 60 rows, and its form
is given. The band is that of a new run of the series, forecast from its first half.
"""

import argparse

import numpy as np
from runner import attempt, generator, run_all

import symanntex_keras as sx

ROWS = 60
TIMES, LEVELS = np.linspace(0, 10, ROWS), np.geomspace(0.1, 30, ROWS)


def constant(truth, random):
    return random.normal(truth, 8), {}


def proportional(truth, random):
    return random.normal(truth, np.hypot(2, 0.1 * truth)), {}


def lognormal(truth, random):
    return truth * random.lognormal(0, 0.2, ROWS), {}


def poisson(truth, random):
    return random.poisson(truth).astype(float), {}


def overdispersed(truth, random):
    return poisson(truth * random.gamma(20, 1 / 20, ROWS), random)


def error_bars(truth, random):
    sigma = random.lognormal(1.5, 0.8, ROWS)
    return random.normal(truth, sigma), {"sigma": sigma}


def censored(measure):
    def censored(truth, random):
        values, limit = measure(truth, random)[0], np.quantile(truth, 1 / 3)
        return np.maximum(values, limit), {"censored": values < limit}

    return censored


# How each case is measured, and its option `noise`.
CASES = {
    "constant": (constant, "constant"),
    "proportional": (proportional, "proportional"),
    "lognormal": (lognormal, "lognormal"),
    "poisson": (poisson, "counts"),
    "overdispersed": (overdispersed, "counts"),
    "constant-chosen": (constant, None),
    "proportional-chosen": (proportional, None),
    "lognormal-chosen": (lognormal, None),
    "error-bars": (error_bars, None),
    "censored": (censored(constant), None),
    "censored-lognormal": (censored(lognormal), "lognormal"),
    "censored-counts": (censored(overdispersed), "counts"),
}


def covered(estimator, **truth):
    return {c.term: abs(c.value - truth[c.term]) < 2 * c.error for c in estimator.constants_}


def series(measure, noise, random):
    def logistic(start):
        return 200 / (1 + (200 / start - 1) * np.exp(-0.9 * TIMES))

    (x, how), truth = measure(logistic(5), random), logistic(12)
    estimator = sx.SymANNTEx(known={"n": "r*n*(1 - n/K)"}, noise=noise, verbose=0)
    estimator.fit(x, t=TIMES, names=["n"], **how)
    head, how = measure(truth, random)
    later = np.arange(ROWS) >= ROWS // 2
    how |= {"censored": how["censored"] & ~later} if "censored" in how else {}
    _, low, high = estimator.forecast(np.where(later, np.nan, head), t=TIMES, **how)
    band = np.mean(((low[:, 0] <= truth) & (truth <= high[:, 0]))[later])
    return covered(estimator, r=0.9, K=200) | {"band": band}


def formula(measure, noise, random):
    y, how = measure(200 * LEVELS / (3 + LEVELS), random)
    estimator = sx.SymANNTEx(known={"y": "V*s/(H + s)"}, noise=noise, verbose=0)
    return covered(estimator.fit(LEVELS, y, names=["s"], targets=["y"], **how), V=200, H=3)


def once(name, seed):
    found = {}
    for fit in (series, formula):
        label = f"{name} {fit.__name__}"
        found |= attempt(f"{label} seed {seed}", fit, *CASES[name], generator(seed, label))[0] or {}
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.repeats)
    print(f"Covered in {args.repeats} repeats, a failure counting as a miss:")
    for name in args.only:
        rows = run_all(once, ((name, seed) for seed in seeds), args.jobs)
        keys = ("r", "K", "band", "V", "H")
        shares = (f"{key} {np.mean([row.get(key, 0) for row in rows]):4.0%}" for key in keys)
        print(f"{name:20}", *shares, sep="  ", flush=True)
