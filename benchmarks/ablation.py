"""Nested laws found with trained networks, untrained ones and none, under the same search."""

import argparse
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

from cases import load
from joblib import Parallel, delayed
from methods import symanntex
from score import laws

from symanntex_keras.discovery.networks import proposals

NOISE = 0.001
VARIANTS = {
    "trained": nullcontext,
    "untrained": lambda: mock.patch.object(
        proposals, "LEARNING_RATES", 0 * proposals.LEARNING_RATES
    ),
    "none": lambda: mock.patch.object(proposals, "propose", lambda *_: []),
}


def finds(variant, case, seed):
    warnings.simplefilter("ignore")
    with VARIANTS[variant]():
        return all(laws(case, symanntex(case, seed)[0]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    cases = [
        (case, seed)
        for seed in options.seeds
        for suite in options.suites
        for case in load(suite, seed, NOISE)
    ]
    for name in VARIANTS:
        found = Parallel(options.jobs)(delayed(finds)(name, *each) for each in cases)
        lost = [case.name for (case, _), law in zip(cases, found, strict=True) if not law]
        print(f"{name:9} {len(cases) - len(lost)} of {len(cases)}; lost:", *lost, flush=True)
