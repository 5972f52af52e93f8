"""Fit published measurements, which docs/benchmarks.md lists, from a folder that holds them."""

import argparse
import warnings
from pathlib import Path

from sklearn.metrics import r2_score

import symanntex_keras as sx

# A trial number, the time, a position and its velocity.
MOTION = {"time": "2", "states": ["3", "4"]}
FILES = {
    "hudson-bay-lynx-hare.csv": {},
    "real_pend_h_1.txt": MOTION,
    "real_linear_h_1.txt": MOTION,
    "gause_1934_book_f04.csv": {},
    "influenza_england_1978_school.csv": {},
    "dataBenchmark.csv": {"step": 4, "states": ["yEst"], "inputs": ["uEst"]},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    for name, options in FILES.items():
        table = sx.read_table(folder / name, **options)
        estimator = sx.SymANNTEx(verbose=0).fit(table.x, t=table.t, u=table.u, names=table.names)
        print(f"== {name}\n{estimator.report()}")
        if options is MOTION:
            early = table.t[0] <= table.t[0][0] + 10
            x, t = table.x[0][early], table.t[0][early]
            print(
                f"R² over the first 10 s: {r2_score(x, estimator.equations_.simulate(x[0], t)):.4f}"
            )
        print(flush=True)
