"""Formulas of independent variables, by SRBench's protocol: uniform rows, and noise on the target.

A suite lists each formula's name, its text, its variables' ranges and their units. An entry with
`rows` is sampled at its real scales, with noise as a share of each value.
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
    relative: bool  # whether the noise is a share of each value

    def is_exact(self, found):
        (found,) = in_symbols([found], self.symbols)
        return is_exact(found, self.truth, self.symbols, self.x[:600], self.relative)


def draw(entry, seed, rows=10_000, noise=0.01):
    symbols, (truth,) = parse([entry["formula"]], list(entry["variables"]))
    random = runner.generator(seed, entry["name"])
    formula, ranges = sp.lambdify(symbols, truth, "numpy"), list(entry["variables"].values())
    if "rows" in entry:
        x = np.transpose([_over_decades(random, 5 * entry["rows"], *each) for each in ranges])
        x = x[np.abs(np.log10(np.abs(formula(*x.T)))) < 100][: entry["rows"]]
        y = formula(*x.T) * (1 + noise * random.standard_normal(len(x)))
        return Table(symbols, truth, x, y, relative=True)
    x = random.uniform(*np.transpose(ranges), (rows, len(symbols)))
    clean = formula(*x.T)
    y = clean + noise * np.sqrt(np.mean(clean**2)) * random.standard_normal(rows)
    return Table(symbols, truth, x, y, relative=False)


def _over_decades(random, rows, low, high, scale, signs):
    """One variable at its real scale, as SRSD samples it."""
    if scale == "int":
        values = random.integers(low, high, rows, endpoint=True).astype(float)
    elif scale == "log":
        values = np.exp(random.uniform(np.log(low), np.log(high), rows))
    else:
        values = random.uniform(low, high, rows)
    return values * random.choice([-1, 1], rows) if signs == "pos_neg" else values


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
    exact = table.is_exact(found)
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
