"""Time the default fit against Operon, Operon cut to our time, and PySINDy, case by case."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from cases import load
from methods import EVALUATIONS, operon, pysindy, symanntex
from score import exact

SUITES = {"paper": 0.01, "generative": 0.01, "nested": 0.001}


def timed(method, case, seed):
    start = time.perf_counter()
    found, _ = method(case, seed)
    seconds = time.perf_counter() - start
    return exact(case, found), seconds


def compare(suite, seed):
    rows = []
    for case in load(Path(__file__).parent / "suites" / f"{suite}.json", seed, SUITES[suite]):
        row = {"ours": timed(symanntex, case, seed), "operon": timed(operon, case, seed)}
        # Operon's own limit on time counts whole seconds, so its evaluations are cut instead.
        share = min(row["ours"][1] / row["operon"][1], 1)
        row["operon, cut"] = timed(
            partial(operon, evaluations=int(share * EVALUATIONS)), case, seed
        )
        row["pysindy"] = timed(pysindy, case, seed)
        cells = (f"{name} {'-E'[hit]} {seconds:4.1f} s" for name, (hit, seconds) in row.items())
        print(f"{case.name:16}", *cells, sep="   ", flush=True)
        rows.append(row)
    for name in rows[0]:
        found, seconds = zip(*(row[name] for row in rows), strict=True)
        median = statistics.median(seconds)
        print(
            f"{suite}: {name:12} {sum(found)} of {len(rows)} exact, median {median:.2f} s",
            flush=True,
        )


def cold_start(seed):
    """The command in a fresh process, against the second such fit in this one."""
    paper = Path(__file__).parent / "suites" / "paper.json"
    (case,) = load(paper, seed, 0.01, derivatives=False, keep="lorenz".__eq__)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "lorenz.csv"
        table = np.column_stack([case.times, case.runs[0]])
        np.savetxt(path, table, delimiter=",", header="t,x,y,z", comments="")
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "symanntex_cli", "fit", path], check=True, capture_output=True
        )
        cold = time.perf_counter() - start
    warm = [timed(symanntex, case, seed)[1] for _ in range(2)][-1]
    print(f"Lorenz from times alone: the command takes {cold:.1f} s, a warm fit {warm:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="*", choices=SUITES, default=list(SUITES))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for suite in options.suites:
        compare(suite, options.seed)
    cold_start(options.seed)
