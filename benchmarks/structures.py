"""Score the estimator on systems with hidden states, delays, held inputs, doses or differing runs.

Such laws have many spellings, so one counts as found when it is as short as the truth and forecasts
a run that the fit never saw from that run's first rows.
"""

import sys
from typing import NamedTuple

import numpy as np
import sympy as sp
from runner import attempt, entries, generator, options, run_all, show
from shapes import size

SUBSTEPS = 12
GIVEN = 0.3  # the share of the unseen run that sets its hidden states and its own constants
TOLERANCE = 0.1  # the forecast's RMS error, as a share of each measured state's spread


class Run(NamedTuple):
    t: np.ndarray
    clean: np.ndarray  # the measured states
    noisy: np.ndarray
    u: np.ndarray | None


def draw_input(kind, low, high, t, rng):
    """The input at the rows, and its value within a row's step as a function of (row, time)."""
    if kind == "smooth":
        rates, phases = rng.uniform(5, 60, 6) / t[-1], rng.uniform(0, 7, 6)

        def wave(s):
            return (
                low + (high - low) * (1 + np.sin(np.multiply.outer(s, rates) + phases).mean(-1)) / 2
            )

        return wave(t), lambda _, s: wave(s)
    changes = rng.random(len(t)) < 10 / len(t)
    changes[0] = True
    levels = rng.uniform(low, high, len(t))
    if kind == "impulse":
        return levels * changes, lambda *_: 0.0
    count = np.cumsum(changes)
    values = np.where(count % 2, high, low) if kind == "switch" else levels[count - 1]
    return values, lambda row, _: values[max(row, 0)]


def simulate(entry, rng):
    """One clean run, by the midpoint rule. Before it, variables keep their first values."""
    names, inputs = entry["states"], entry.get("inputs", {})
    own = {name: rng.uniform(*limits) for name, limits in entry.get("varying", {}).items()}
    lags = entry.get("lags", {})  # a name for each delayed variable: [variable, delay]
    symbols = sp.symbols([*names, *inputs, *lags], real=True)
    scope = {symbol.name: symbol for symbol in symbols} | own
    truth = [sp.sympify(text, scope) for text in entry["equations"]]
    function = sp.lambdify(symbols, truth, "numpy")
    t = np.linspace(0, entry["duration"], entry["points"])
    drawn = {name: draw_input(*spec, t, rng) for name, spec in inputs.items()}
    step, path = t[1] / SUBSTEPS, [rng.uniform(*np.transpose(entry["starts"]))]

    def past(name, s):
        if name in drawn:
            return drawn[name][1](int(s // t[1]), max(s, 0))
        whole, part = divmod(max(s, 0) / step, 1)
        early, late = (path[min(int(whole) + k, len(path) - 1)][names.index(name)] for k in (0, 1))
        return early + part * (late - early)

    def rate(x, row, s):
        now = [value(row, s) for _, value in drawn.values()]
        return np.array(
            function(*x, *now, *(past(name, s - lag) for name, lag in lags.values())), float
        )

    for row, start in enumerate(t):
        for name, (values, _) in drawn.items():
            if inputs[name][0] == "impulse":  # a row is read just after its dose
                path[-1] = path[-1] + values[row] * np.array(
                    [float(e.diff(scope[name])) for e in truth]
                )
        for s in start + step * np.arange(SUBSTEPS * (row < len(t) - 1)):
            x = path[-1]
            path.append(x + step * rate(x + step / 2 * rate(x, row, s), row, s + step / 2))
    u = np.transpose([values for values, _ in drawn.values()]) if drawn else None
    return t, np.array(path[::SUBSTEPS]), u, truth


def measure(entry, noise, seed):
    """The training runs and then the unseen one, and the truth's size."""
    rng, hidden = generator(seed, entry["name"]), entry.get("hidden", [])
    seen = [index for index, name in enumerate(entry["states"]) if name not in hidden]
    simulated = [simulate(entry, rng) for _ in range(entry["runs"] + 1)]
    spread = np.vstack([x for _, x, _, _ in simulated]).std(0)[seen]
    runs = [
        Run(
            t, x[:, seen], x[:, seen] + noise * spread * rng.standard_normal((len(t), len(seen))), u
        )
        for t, x, u, _ in simulated
    ]
    return runs, size(simulated[0][3])


def fit(entry, runs, seed):
    from symanntex_keras import SymANNTEx

    hidden, inputs = entry.get("hidden", []), entry.get("inputs", {})
    told = ({"hidden": hidden} if hidden else {}) | ({"delays": True} if "lags" in entry else {})
    return SymANNTEx(random_state=seed, verbose=0, **told).fit(
        [run.noisy for run in runs],
        t=[run.t for run in runs],
        u=[run.u for run in runs] if inputs else None,
        names=[name for name in entry["states"] if name not in hidden] + list(inputs),
    )


def forecast_error(estimator, run, horizon):
    """The worst state's RMS error beyond the given rows, as a share of its spread."""
    given, head = int(GIVEN * len(run.t)), run.noisy.copy()
    head[given:] = np.nan
    mean = estimator.forecast(head, t=run.t, u=run.u).mean[:, : head.shape[1]]
    errors = (mean - run.clean)[given:][:horizon]
    return np.max(np.sqrt(np.mean(errors**2, axis=0)) / run.clean.std(0))


def is_short(estimator, entry, terms):
    # A hidden state has no zero of its own, and a shifted one may cost a term.
    return size(estimator.equations_.sympy()) <= terms + len(entry.get("hidden", []))


def judge(entry, noise, seed):
    (*runs, unseen), terms = measure(entry, noise, seed)
    label = f"{entry['name']:18} seed {seed}"
    estimator, seconds = attempt(label, fit, entry, runs, seed)
    if estimator is None:
        return False
    error = attempt(label, forecast_error, estimator, unseen, entry.get("horizon")).result
    error = np.nan if error is None else error
    marks = {"short": is_short(estimator, entry, terms), "forecasts": error < TOLERANCE}
    show(f"{label} error {error:7.3g}", marks, seconds, estimator.verdict_, estimator.equations_)
    return all(marks.values())


def main():
    parser = options(__doc__)
    add = parser.add_argument
    add("suite")
    add("--noise", type=float, default=0.01, help="as a share of each state's spread")
    add("--min-found", type=float, default=0, help="exit 1 below this percentage")
    args = parser.parse_args()
    suite = entries(args.suite, args.only)
    found = run_all(judge, ((e, args.noise, seed) for seed in args.seeds for e in suite), args.jobs)
    print(f"noise {args.noise}, {len(found)} fits: short and forecasts {100 * np.mean(found):.0f}%")
    return bool(100 * np.mean(found) < args.min_found)


if __name__ == "__main__":
    sys.exit(main())
