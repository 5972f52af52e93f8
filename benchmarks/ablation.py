"""Nested laws found with trained networks, untrained ones and none, under the same search."""

import argparse
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

from cases import load
from methods import symanntex
from score import laws

from symanntex_keras.discovery import proposals, selection

NOISE = 0.001
VARIANTS = {
    "trained": nullcontext,
    "untrained": lambda: mock.patch.object(
        proposals, "LEARNING_RATES", 0 * proposals.LEARNING_RATES
    ),
    "none": lambda: mock.patch.object(selection, "propose", lambda *_: []),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = [
        (case, seed)
        for seed in options.seeds
        for suite in options.suites
        for case in load(suite, seed, NOISE)
    ]
    for name, variant in VARIANTS.items():
        with variant():
            lost = [c.name for c, seed in cases if not all(laws(c, symanntex(c, seed)[0]))]
        print(f"{name:9} {len(cases) - len(lost)} of {len(cases)}; lost:", *lost, flush=True)
