"""Score the estimator on real measurements against the law that their field accepts."""

import re
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from runner import attempt, options, run_all, show
from sets import TOPICS

LISTED = 4  # the choice and its first three rivals
CREDIBLE, MOST_CREDIBLE = (
    0.9,
    8,
)  # the likeliest candidates that hold this much, and so many at most


class Marks(NamedTuple):
    accepted: bool = False
    listed: bool = False
    credible: bool = False

    @classmethod
    def of(cls, right, shares):
        """From whether each candidate is the accepted law, and its probability, likeliest first."""
        right = np.array(right, bool)
        credible = right & (np.cumsum(shares) - shares < CREDIBLE)
        return cls(right[0], right[:LISTED].any(), credible[:MOST_CREDIBLE].any())


def judge(make, seed, args):
    case, label = make(args.folder), f"{make.__name__:15} seed {seed}"
    given = {"topic": TOPICS[make]} if args.topics else {}
    estimator, seconds = attempt(label, case.fit, seed, max_time=args.max_time, **given)
    if estimator is None:
        return Marks(), 0.0, ""
    passes = case.test is None or attempt(label, case.test, estimator).result
    found = [candidate.equations.sympy() for candidate in estimator.candidates_]
    right = [bool(passes and attempt(label, case.accepted, each).result) for each in found]
    shares = [candidate.probability for candidate in estimator.candidates_]
    marks, verdict = Marks.of(right, shares), estimator.verdict_
    show(label, marks._asdict(), seconds, f"p {shares[0]:.2f} {verdict}", estimator.equations_)
    return marks, shares[0], verdict


def main():
    parser = options(__doc__)
    add = parser.add_argument
    add("folder", type=Path, help="holds the published files, under the names in sets.py")
    add("--topics", action="store_true", help="tell the estimator what each set is about")
    add("--max-time", type=float)
    add("--min-accepted", type=int, default=0, help="exit 1 below this, or on a wrong `determined`")
    args = parser.parse_args()
    chosen = [make for make in TOPICS if re.search(args.only, make.__name__)]
    rows = run_all(judge, ((make, seed, args) for seed in args.seeds for make in chosen), args.jobs)
    accepted, listed, credible = np.sum([marks for marks, _, _ in rows], axis=0)
    wrong = sum(verdict == "determined" and not marks.accepted for marks, _, verdict in rows)
    print(
        f"{len(rows)} fits: accepted law chosen {accepted}, listed {listed}, credible {credible}; "
        f"the probabilities expect {sum(row[1] for row in rows):.1f}; wrong and determined {wrong}"
    )
    return int(args.min_accepted > 0 and (accepted < args.min_accepted or wrong > 0))


if __name__ == "__main__":
    sys.exit(main())
