"""Score fits of a form that is given, with no starting values: the optimum must be reached.

The cases are NIST's certified regressions, and textbook models sampled as experiments are.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np
import runner
import sympy as sp
from cases import integrate, parse, vector_field
from scipy.optimize import least_squares

# On the RMS error, since a fit may weigh the rows otherwise than the reference does.
SLACK = 1.5


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def fitted(known, hidden, seed, **data):
    from symanntex_keras import SymANNTEx

    return SymANNTEx(known=known, hidden=hidden or None, random_state=seed, verbose=0).fit(**data)


def certified(text, method, seed):
    """The fit's RMS error over the certified one, and the verdict."""
    text = text.replace("\r", "").replace("[", "(").replace("]", ")")
    logged, formula = re.search(
        r"(log\(y\)|y) += (.*?)\+ +e\s", text[text.index("Model:") :], re.S
    ).groups()
    formula = " ".join(formula.split())
    rows = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])
    y, x = np.log(rows[:, 0]) if "log" in logged else rows[:, 0], rows[:, 1:]
    names, constants = (
        ["x"] if x.shape[1] == 1 else ["x1", "x2"],
        sorted(set(re.findall(r"b\d", formula))),
    )
    symbols, (form,) = parse([formula.replace("arctan", "atan")], names + constants)
    function = sp.lambdify(symbols, form, "numpy")
    if method == "scipy":  # as curve_fit starts when it is given no guess

        def errors(values):
            return np.nan_to_num(function(*x.T, *values) - y, nan=1e30).clip(-1e30, 1e30)

        values, verdict = least_squares(errors, np.ones(len(constants)), method="lm").x, ""
    else:
        estimator = fitted({"y": formula}, None, seed, x=x, y=y, names=names, targets=["y"])
        found = {constant.term: constant.value for constant in estimator.constants_}
        values, verdict = [found[name] for name in constants], estimator.verdict_
    best = np.sqrt(float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1]) / len(y))
    return rms(function(*x.T, *values) - y) / max(best, 1e-5 * y.std()), verdict


def simulated(entry, seed):
    """The RMS error of the printed equations over the true model's, in a random unit of time."""
    rng = runner.generator(seed, entry["name"])
    hidden = entry.get("hidden", [])
    names = [name for name in entry["known"] if name not in hidden]
    values = {name: value * rng.uniform(0.8, 1.25) for name, value in entry["constants"].items()}
    symbols, forms = parse(
        [entry["known"][name] for name in names + hidden], [*names, *hidden, *values]
    )
    states = symbols[: len(entry["known"])]
    truth = [
        form.subs(dict(zip(symbols[len(states) :], values.values(), strict=True))) for form in forms
    ]
    t = (
        np.array(entry["times"], float)
        if "times" in entry
        else np.linspace(0, entry["duration"], entry["points"])
    )
    start = [entry["start"][name] for name in names + hidden]
    clean = integrate(vector_field(truth, states), start, t, 10**6)[:, : len(names)]
    x = clean + entry["noise"] * clean.std(0) * rng.standard_normal(clean.shape)
    t = t * 10 ** rng.uniform(-3, 3)
    estimator = fitted(entry["known"], hidden, seed, x=x, t=t, names=names)
    by_name = {symbol.name: symbol for symbol in states}
    found = [
        e.doit().xreplace({s: by_name[s.name] for s in e.free_symbols})
        for e in estimator.equations_.sympy()
    ]
    run = integrate(vector_field(found, states), estimator.starts_[0], t, 10**5)
    error = np.inf if run is None else rms((run[:, : len(names)] - x) / clean.std(0))
    return error / rms((clean - x) / clean.std(0)), estimator.verdict_


def judge(name, measure, seed):
    label = f"{name:18} seed {seed}"
    result, seconds = runner.attempt(label, measure, seed)
    ratio, verdict = result or (np.inf, "")
    runner.show(label, {"optimum": ratio < SLACK}, seconds, verdict, f"error ratio {ratio:.3g}")
    return ratio < SLACK


def main():
    parser = runner.options(__doc__)
    parser.add_argument("suite", type=Path, help="a file of models, or a folder of NIST's files")
    parser.add_argument("--method", choices=["symanntex", "scipy"], default="symanntex")
    args = parser.parse_args()
    if args.suite.is_dir():
        paths = (
            path for path in sorted(args.suite.glob("*.dat")) if re.search(args.only, path.stem)
        )
        cases = {path.stem: partial(certified, path.read_text(), args.method) for path in paths}
    else:
        cases = {e["name"]: partial(simulated, e) for e in runner.entries(args.suite, args.only)}
    tasks = ((name, case, seed) for seed in args.seeds for name, case in cases.items())
    hits = runner.run_all(judge, tasks, args.jobs)
    print(f"The optimum in {sum(hits)} of {len(hits)} fits")


if __name__ == "__main__":
    main()
