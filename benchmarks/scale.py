"""How a fit's time and memory grow with rows, with states, and with the age of the process."""

import argparse
import resource
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import joblib
import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.special import gamma, j0

import symanntex_keras as sx

NOISE = 0.01


def noisy(values, random):
    size = np.sqrt(np.mean(values**2, axis=0))
    return values + NOISE * size * random.standard_normal(values.shape)


def timed_fit(*data, **options):
    start = time.process_time()
    estimator = sx.SymANNTEx(verbose=0).fit(*data, **options)
    return estimator, time.process_time() - start


def megabytes():
    """The memory in use now. Linux only."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def lorenz(_, s):
    return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]


def fit_rows(count, seed=0):
    """Lorenz over 100 time units from times alone: the seconds, and what was found."""
    t = np.linspace(0, 100, count)
    clean = solve_ivp(lorenz, (0, 100), [-8, 7, 27], "DOP853", t, rtol=1e-10, atol=1e-10).y.T
    estimator, seconds = timed_fit(noisy(clean, np.random.default_rng(seed)), t=t)
    error = np.median([abs(c.error / c.value) for c in estimator.constants_])
    size = estimator.candidates_[0].size
    return seconds, f"{size} terms of 7, median relative standard error {error:.1e}"


def lorenz96(_, s):
    return (np.roll(s, -1, 0) - np.roll(s, 2, 0)) * np.roll(s, 1, 0) - s + 8


def fit_lorenz96(count, seed=0, derivatives=False):
    """Lorenz-96 on two runs of 500 rows: the seconds, and how much of it was found."""
    t, random = np.linspace(0, 10, 500), np.random.default_rng(seed)
    starts = random.uniform(-2, 8, (2, count))
    clean = [solve_ivp(lorenz96, (0, 10), s, "DOP853", t, rtol=1e-9).y.T for s in starts]
    x = noisy(np.vstack(clean), random)
    if derivatives:
        estimator, seconds = timed_fit(x, noisy(lorenz96(0, np.vstack(clean).T).T, random))
    else:
        estimator, seconds = timed_fit(np.split(x, 2), t=[t, t])
    symbols = np.array([sp.Symbol(name, real=True) for name in estimator.equations_.names])
    pairs = list(zip(estimator.equations_.sympy(), lorenz96(0, symbols), strict=True))
    terms = sum(_terms(found) == _terms(true) for found, true in pairs)
    exact = sum(sp.expand(found - true) == 0 for found, true in pairs)
    return seconds, f"{terms} equations with the true terms, {exact} with the exact constants too"


def states():
    """Lorenz-96 with derivatives and from times alone."""
    for derivatives in (True, False):
        for count in (5, 20):
            seconds, outcome = fit_lorenz96(count, derivatives=derivatives)
            data = "derivatives" if derivatives else "times alone"
            print(f"{count:2} states, {data}: {seconds:5.1f} s, {outcome}", flush=True)


def deadline(n_jobs=None):
    """Lorenz-96 on 500 rows with `max_time=5`, as a series, as derivatives and as a formula."""
    for count in (60, 200):
        t, random = np.linspace(0, 10, 500), np.random.default_rng(0)
        clean = solve_ivp(lorenz96, (0, 10), random.uniform(-2, 8, count), t_eval=t, rtol=1e-7).y
        x, y = noisy(clean.T, random), noisy(lorenz96(0, clean).T, random)
        for name, data in (
            ("series", {"t": t}),
            ("derivatives", {"y": y}),
            ("formula", {"y": y[:, 0]}),
        ):
            estimator = sx.SymANNTEx(max_time=5, n_jobs=n_jobs, verbose=0)
            start = time.perf_counter()
            estimator.fit(x, **data)
            print(f"{count:3} columns, {name}: {time.perf_counter() - start:.1f} s", flush=True)


def unfinished_fits():
    """By name, the arguments of fits that need more than a few seconds."""
    t, random = np.linspace(0, 10, 500), np.random.default_rng(0)
    clean = solve_ivp(lorenz96, (0, 10), random.uniform(-2, 8, 20), t_eval=t, rtol=1e-7).y.T
    yield "20 states", {"x": noisy(clean, random), "t": t}
    x = random.uniform(1, 3, (500, 4))
    y = np.column_stack([gamma(x[:, i] * x[:, i - 1]) ** np.sin(x[:, i - 2]) for i in range(4)])
    yield "4 formulas with no law", {"x": x, "y": noisy(y, random), "targets": list("abcd")}
    places = np.linspace(0, 2 * np.pi, 128)
    waves = [j0(3 * places - k * t[:100, None] ** 2 - k) for k in (1, 2)]
    u = noisy(np.stack(waves, axis=-1), random)
    yield "2 fields with no law", {"x": u, "t": t[:100], "space": {"x": places}}


def cluster():
    """Fits that `max_time` stops, in one job and on a local Dask cluster of two workers."""
    from dask.distributed import Client

    def seconds(data, **options):
        estimator, start = sx.SymANNTEx(verbose=0, **options), time.perf_counter()
        estimator.fit(**data)
        elapsed, stopped = time.perf_counter() - start, "stopped before" in estimator.report()
        return f"{elapsed:.1f} s" + ("" if stopped else " (finished)")

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        # Workers that stay up import the estimator only once.
        client.run(lambda: sx.SymANNTEx and None)
        for name, data in unfinished_fits():
            for limit in (2, 5):
                alone = seconds(data, max_time=limit)
                with joblib.parallel_config(backend="dask"):
                    shared = seconds(data, max_time=limit, n_jobs=-1)
                print(f"{name}, max_time={limit}: one job {alone}, Dask {shared}", flush=True)
        with joblib.parallel_config(backend="dask"):
            deadline(n_jobs=-1)


def kept():
    """A fit of a million rows is saved and loaded, and forecasts and validates all of them."""
    t = np.linspace(0, 110, 1_100_000)
    clean = np.column_stack([np.cos(2 * t), -2 * np.sin(2 * t)])
    x, given = noisy(clean, np.random.default_rng(0)), slice(1_000_000)
    estimator, seconds = timed_fit(x[given], t=t[given])

    def timed(name, function, *arguments, **keywords):
        start, result = time.perf_counter(), function(*arguments, **keywords)
        print(f"{name}: {time.perf_counter() - start:.1f} s", flush=True)
        return result

    print(f"fit: {seconds:.1f} s")
    with TemporaryDirectory() as folder:
        timed("save", estimator.save, path := Path(folder, "fit.json"))
        estimator, size = timed("load", sx.SymANNTEx.load, path), path.stat().st_size
    errors = timed("validate", estimator.validate, x[given], t=t[given])
    x[given.stop :] = np.nan
    mean, low, high = timed("forecast", estimator.forecast, x, t=t)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{size / 2**20:.0f} MB file, {peak:.0f} MB peak, validation {max(errors.values()):.2%}")
    covered = np.mean((low <= clean) & (clean <= high))
    print(f"largest error {np.abs(mean - clean).max():.1e}, band covers {covered:.0%}")


def logistic_runs(count, t, random):
    """Runs of x' = r x - 0.08 x^2 in closed form, each with its own r of 0.85 ± 0.1."""
    rates, starts = random.normal(0.85, 0.1, (count, 1)), random.uniform(0.3, 1, (count, 1))
    ceilings = rates / 0.08
    clean = ceilings / (1 + (ceilings / starts - 1) * np.exp(-rates * t))
    return np.split(noisy(clean.reshape(-1, 1), random), count)


def fit_runs(count, seed=0):
    """Many runs of ten rows whose rates differ: the seconds, and what was found."""
    t = np.linspace(0, 9, 10)
    x = logistic_runs(count, t, np.random.default_rng(seed))
    estimator, seconds = timed_fit(x, t=[t] * count, names=["x"])
    return seconds, f"{estimator.equations_}, {len(set(estimator.run_equations_))} distinct laws"


def _terms(expression):
    return set(sp.expand(expression).as_coefficients_dict())


def lifetime():
    """Two hundred fits of varying shapes, a tenth of which train networks."""
    random = np.random.default_rng(0)
    for fit in range(1, 201):
        x = random.uniform(-2, 2, (random.integers(30, 400), random.integers(1, 5)))
        y = np.sin(x.sum(axis=1) * 2.3 + 0.4) if fit % 10 == 1 else x[:, 0] - x[:, -1] ** 2
        timed_fit(x, noisy(y, random))
        if fit % 40 == 0:
            print(f"after {fit:3} fits: {megabytes():.0f} MB", flush=True)


if __name__ == "__main__":
    measures = {each.__name__: each for each in (states, lifetime, deadline, cluster, kept)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    warnings.simplefilter("ignore")
    measures[parser.parse_args().measure]()
