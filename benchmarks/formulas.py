"""Formulas of independent variables, by SRBench's protocol: uniform rows, and noise on the target.

A suite lists each formula's name, its text, its variables' ranges and their units.
"""

import statistics
from typing import NamedTuple

import numpy as np
import runner
import sympy as sp
from cases import parse
from exact import is_exact
from methods import in_symbols, operon_formula


class Row(NamedTuple):
    name: str
    exact: bool
    verdict: str
    seconds: float


class Table(NamedTuple):
    symbols: list[sp.Symbol]
    truth: sp.Expr
    x: np.ndarray
    y: np.ndarray


def draw(entry, seed, rows=10_000, noise=0.01):
    symbols, (truth,) = parse([entry["formula"]], list(entry["variables"]))
    random = runner.generator(seed, entry["name"])
    low, high = np.transpose(list(entry["variables"].values()))
    x = random.uniform(low, high, (rows, len(symbols)))
    clean = sp.lambdify(symbols, truth, "numpy")(*x.T)
    y = clean + noise * np.sqrt(np.mean(clean**2)) * random.standard_normal(rows)
    return Table(symbols, truth, x, y)


def fitted(table, entry, seed, units=False):
    from symanntex_keras import SymANNTEx

    estimator = SymANNTEx(random_state=seed, verbose=0, units=entry["units"] if units else None)
    return estimator.fit(table.x, table.y, names=list(entry["variables"]), targets=["target"])


def symanntex(table, entry, seed, units):
    estimator = fitted(table, entry, seed, units)
    return estimator.equations_.sympy()[0], estimator.verdict_


def operon(table, entry, seed, units):
    return operon_formula(table.x, table.y, list(entry["variables"]), seed, "sqrt,square,log"), ""


METHODS = {"symanntex": symanntex, "operon": operon}


def judge(entry, seed, options):
    table = draw(entry, seed, options.rows, options.noise)
    label = f"{entry['name']:22} seed {seed}"
    method = METHODS[options.method]
    result, seconds = runner.attempt(label, method, table, entry, seed, options.units)
    found, verdict = result or (sp.S.Zero, "")
    (found,) = in_symbols([found], table.symbols)
    exact = is_exact(found, table.truth, table.symbols, table.x[:600])
    runner.show(label, {"exact": exact}, seconds, verdict, [found])
    return Row(entry["name"], exact, verdict, seconds)


def arguments(description):
    parser = runner.options(description)
    add = parser.add_argument
    add("suite")
    add("--method", choices=METHODS, default="symanntex")
    add("--noise", type=float, default=0.01, help="as a share of the target's root mean square")
    add("--rows", type=int, default=10_000)
    add("--units", action="store_true", help="give the variables' units")
    return parser.parse_args()


def run(function, options):
    """Call `function(entry, seed, options)` for every case, and print the totals."""
    entries = runner.entries(options.suite, options.only)
    tasks = [(entry, seed, options) for seed in options.seeds for entry in entries]
    rows = runner.run_all(function, tasks, options.jobs)
    sure = [row.exact for row in rows if row.verdict == "determined"]
    print(
        f"{options.method}, noise {options.noise}, {len(rows)} fits:"
        f" exact {statistics.mean(row.exact for row in rows):.0%},"
        f" {sum(sure)} exact in {len(sure)} called determined,"
        f" median {statistics.median(row.seconds for row in rows):.1f} s"
    )


if __name__ == "__main__":
    run(judge, arguments(__doc__))
