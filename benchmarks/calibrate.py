"""Fit the score's numbers by the probability that it gives to the right law, and check the result.

Every case is fitted once with the present numbers, and its candidates are kept. Other numbers then
only score those candidates again. The real sets weigh as much as all the simulated ones together.
"""

import re
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from joblib import Memory
from measured import Marks
from runner import attempt, options, run_all
from sample import Trial, trials
from scipy.optimize import least_squares
from scipy.special import expit, logit
from sets import TOPICS

from symanntex_keras.inference.results import conclusion
from symanntex_keras.inference.results.verdict import SURE
from symanntex_keras.inference.scoring.evidence import Tuning

# So many candidates of each case are kept, which is more than a fit lists.
CANDIDATES = 24
# A label can be wrong, so no case counts as if its law had less than this probability. That of a
# simulated case is wrong only where the test for exactness fails.
LEAST_REAL, LEAST_SIMULATED = 0.02, 0.001
# The numbers that may be negative. A share is fitted as log odds, and the rest as logarithms.
SIGNED, SHARES = ("margin", "constant", "breadth", "unseen"), ("library", "systems")
# The numbers are drawn towards these round values, so that 36 real sets cannot move them far.
ROUND = Tuning(
    discrepancy=4, gross=6, bulk=30, tolerance=0.02, repeats=1.5, precision=0.5, margin=1.5,
    constant=1, library=0.9, systems=0.5, rarity=4, breadth=0.5, topic=30, unseen=-4,
    unseen_by_constant=0.5, unseen_by_length=0.02, unseen_by_misfit=0.5,
    unseen_by_size=0.5, unseen_by_rival=0.5,
)  # fmt: skip
RESTRAINT = 1.0


class Case(NamedTuple):
    name: str
    scorer: object
    evidence: list
    right: np.ndarray  # for each candidate
    topic: str | None = None  # a real set's
    verdict: str = ""  # under the numbers that the fit had

    def ranked(self, tuning, told=False):
        """Whether each candidate is right, and its probability, likeliest first."""
        scorer = replace(self.scorer, tuning=tuning, topic=self.topic if told else None)
        shares = scorer.probabilities(self.evidence)
        order = np.argsort(-shares, kind="stable")
        return self.right[order], shares[order]

    def loss(self, tuning):
        """-log of the probability of the right law, or of no candidate if none is right."""
        ranked = [self.ranked(tuning, told) for told in {False, bool(self.topic)}]
        given = [
            shares[right].sum() if right.any() else 1 - shares.sum() for right, shares in ranked
        ]
        least = LEAST_REAL if self.topic else LEAST_SIMULATED
        return -np.mean(np.log(least + (1 - least) * np.clip(given, 0, 1)))


def collect(name, seed, trial, topic=None):
    """The fields of a `Case`, which a worker can store. The name and the seed are their key."""
    with (
        patch.object(conclusion, "MOST_CANDIDATES", CANDIDATES),
        patch.object(conclusion, "agreement", wraps=conclusion.agreement) as spy,
    ):
        estimator, seconds = attempt(name, trial.fit)
    if estimator is None:
        return None
    candidates, entries, searcher = spy.call_args.args
    right = np.zeros(len(candidates), bool)
    for place, candidate in enumerate(candidates):
        # A simulated case has one exact form, and the test for it is slow.
        if topic or (place < 8 and not right.any()):
            right[place] = bool(attempt(name, trial.is_right, candidate.equations.sympy()).result)
    verdict = estimator.verdict_
    print(name, f"{seconds:.1f}s", verdict, np.flatnonzero(right), flush=True)
    return name, searcher.scorer, [entry.evidence for entry in entries], right, topic, verdict


def to_vector(tuning):
    return np.array(
        [
            v if k in SIGNED else logit(v) if k in SHARES else np.log(v)
            for k, v in asdict(tuning).items()
        ]
    )


def to_tuning(vector):
    both = zip(asdict(Tuning()), vector.tolist(), strict=True)
    return Tuning(
        **{k: v if k in SIGNED else float(expit(v) if k in SHARES else np.exp(v)) for k, v in both}
    )


def calibrated(cases, start, steps):
    real = np.array([bool(case.topic) for case in cases])
    weights, usual = np.where(real, 1.0, real.sum() / max((~real).sum(), 1)), to_vector(ROUND)

    def residuals(vector):
        tuning = to_tuning(vector)
        losses = np.array([case.loss(tuning) for case in cases])
        # The 1 keeps the root smooth, and moves no optimum.
        return np.append(np.sqrt(weights * (1 + losses)), RESTRAINT * (vector - usual))

    return to_tuning(least_squares(residuals, to_vector(start), max_nfev=steps).x)


def left_out(case, cases, tuning):
    """A real set's marks, without its topic and with it, under numbers fitted to the others."""
    own = calibrated([other for other in cases if other.name != case.name], tuning, steps=3)
    ranked = (case.ranked(own, told) for told in (False, True))
    return [[*Marks.of(right, p), p[0], p[0] >= SURE and not right[0]] for right, p in ranked]


def report_real(cases, tuning):
    totals = np.sum([left_out(case, cases, tuning) for case in cases if case.topic], axis=0)
    for told, total in enumerate(totals):
        print(
            "Each set left out{}: chosen {:.0f}, listed {:.0f}, credible {:.0f}; expected {:.1f};"
            " wrong at 95% {:.0f}".format(", with topics" * told, *total)
        )


def report_suites(cases):
    """The fits as they came out, by suite."""
    for suite in dict.fromkeys(case.name.split("/")[0] for case in cases):
        own = [case for case in cases if case.name.startswith(f"{suite}/")]
        right = np.array([case.right[0] for case in own])
        sure = right[[case.verdict == "determined" for case in own]]
        print(f"{suite}: {right.sum()} of {len(own)}, and {sure.sum()} of {len(sure)} determined")


def report_simulated(cases, tuning, picture):
    """The share of exact choices against their mean probability, in bins of 0.2."""
    ranked = [case.ranked(tuning) for case in cases if not case.topic]
    right, shares = (np.array([each[0] for each in part]) for part in zip(*ranked, strict=True))
    bins, points = np.minimum(shares // 0.2, 4), []
    for own in (bins == each for each in np.unique(bins)):
        mean = shares[own].mean()
        points.append([mean, right[own].mean(), 2 * np.sqrt(mean * (1 - mean) / own.sum())])
        print(own.sum(), "fits: probability {:.2f}, exact {:.2f} ± {:.2f}".format(*points[-1]))
    sure = shares >= SURE
    print(f"Exact: {right.sum()}, and {right[sure].sum()} of the {sure.sum()} at 95% or more")
    if picture:
        from matplotlib.figure import Figure

        axes = Figure(figsize=(4, 4), layout="constrained").subplots()
        axes.plot([0, 1], [0, 1], color="0.7")
        axes.errorbar(*np.transpose(points), fmt="o")
        axes.set(xlabel="Probability of the choice", ylabel="Share that are exact")
        axes.set(xlim=(0, 1), ylim=(0, 1))
        axes.figure.savefig(picture, dpi=120)


def main():
    parser = options(__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="the folder of sets.py's files")
    add("--odebench", type=Path)
    add("--feynman", type=Path)
    add("--cache", type=Path, help="a folder that keeps the candidates between calls")
    add("--picture", type=Path, help="where to draw the calibration")
    add("--check", action="store_true", help="fit nothing, and report on the present numbers")
    args = parser.parse_args()
    tasks = []
    for make, topic in TOPICS.items():
        case, seed = make(args.data), args.seeds[0]
        trial = Trial(f"real/{make.__name__}", partial(case.fit, seed), case.accepted)
        tasks.append((trial.name, seed, trial, topic))
    for seed in args.seeds:
        tasks += [(each.name, seed, each) for each in trials(seed, args.odebench, args.feynman)]
    cached = Memory(args.cache, verbose=0).cache(collect, ignore=["trial"])
    tasks = [task for task in tasks if re.search(args.only, task[0])]
    cases = [Case(*fields) for fields in run_all(cached, tasks, args.jobs) if fields]
    report_suites(cases)
    tuning = Tuning() if args.check else calibrated(cases, Tuning(), steps=40)
    print(", ".join(f"{key} {value:.3g}" for key, value in asdict(tuning).items()))
    report_simulated(cases, tuning, args.picture)
    if not args.check:
        report_real(cases, tuning)


if __name__ == "__main__":
    main()
