"""Make another candidate the choice, from what a fit has kept of it."""

import warnings
from dataclasses import replace
from numbers import Integral

from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.findings import Candidate
from symanntex_keras.inference.multistart.optima import with_hidden_states
from symanntex_keras.inference.pipeline.options import Options, searcher_for
from symanntex_keras.inference.results.conclusion import Choice, Result
from symanntex_keras.inference.results.stored import Account


def with_choice(result: Result, candidate: int | str, options: Options) -> Result:
    """The same findings, with the candidate of this index or name refitted and examined."""
    findings, observations = result.findings, result.observations
    index = index_of(candidate, findings.candidates)
    if index == findings.chosen:
        return result
    if not (observations and (model := result.models[index])):
        raise ValueError("Releases before 0.3.0 kept too little of the others. Fit again.")
    # The stored model already includes these options, and the files that they name may be gone.
    options = options | dict.fromkeys(("known", "laws", "conserved", "operators"))
    with warnings.catch_warnings(action="ignore"):
        searcher = searcher_for(observations, options, 0, Clock())
        searcher = replace(searcher, temperature=result.temperature)
        system = model.system(observations, searcher.known.units)
        guess = searcher.sample.multistarts[0].guess._replace(noise=model.as_noise())
        if guess.problem.continuous:
            guess = with_hidden_states(system, guess, model.typical)
        try:
            fit = searcher.fitter.refit(system, guess)
        except FloatingPointError:
            raise ValueError("That candidate is not finite on the data. Choose another.") from None
        account = Account(model.labels, lambda _: model.meaning, model.named, model.laws)
        choice = Choice(fit, account, searcher, finished=True)
        return choice.result(findings.candidates, result.models, index, findings.agreement, None)


def index_of(candidate: int | str, candidates: list[Candidate]) -> int:
    names = [each.name for each in candidates]
    if isinstance(candidate, str) and candidate in names:
        return names.index(candidate)
    if isinstance(candidate, Integral) and -len(names) <= int(candidate) < len(names):
        return int(candidate) % len(names)
    named = f", or a name among {list(filter(None, names))}" * any(names)
    raise ValueError(f"Choose an index below {len(names)}{named}, not {candidate!r:.60}.")
