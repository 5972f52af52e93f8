"""The first proposers, which need no earlier form: given forms, polynomials and reactions."""

from collections.abc import Iterator
from itertools import islice

from symanntex_keras.inference.library.shelf import Instance
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.multistart.optima import Start
from symanntex_keras.inference.observations import Kind
from symanntex_keras.inference.pipeline.filters import with_hidden_equation
from symanntex_keras.inference.pipeline.queue import Proposal
from symanntex_keras.inference.pipeline.reactions import reaction_networks
from symanntex_keras.inference.pipeline.searching import Searcher, Shortlists
from symanntex_keras.inference.pipeline.state import MARKUPS, State, leaders
from symanntex_keras.inference.terms.canonical import canonical
from symanntex_keras.inference.terms.forms import ONE, Number, Term, power

# The random starts in each round of the multistart, for a given flow.
FLOW_DRAWS = 48
# The most such rounds.
FLOW_ROUNDS = 3
# The random starts in each round for any other given form.
CURVE_DRAWS = 96
# The most such rounds.
CURVE_ROUNDS = 10
# The most distinct optima of a multistart that are refitted.
OPTIMA = 3
# On pairs, one first form is chosen with its prices raised by this share for each row. A term must
# then roughly halve the residual variance.
PAIRS_MARKUP = 0.05


def optima(searcher: Searcher, system: System, seed: int = 0) -> list[Start]:
    """Where to start the refits of a form, from a thorough search for its constants."""
    flow = searcher.observations.kind is Kind.FLOW
    effort = (FLOW_DRAWS, FLOW_ROUNDS) if flow else (CURVE_DRAWS, CURVE_ROUNDS)
    views = searcher.sample.multistarts
    return [start for view in views for start in islice(view.starts(system, *effort, seed), OPTIMA)]


def given_forms(state: State, seed: int = 0) -> Iterator[Proposal]:
    """The form in `known` or each of the user's laws, if it leaves nothing to search."""
    searcher = state.searcher
    forms: list[tuple[Instance | None, Known]]
    forms = [(Instance(law, (), 1.0), known) for law, known in searcher.own.items()]
    shelf = searcher.prior.shelf
    forms += [(each, shelf.as_given(each)[0]) for each in shelf.wholes if each.law.own]
    for law, known in forms or [(None, searcher.known)]:
        starts = [] if known.searched else optima(searcher, System.blank(known), seed)
        yield from (Proposal(start.system, start.guess, law=law) for start in starts)


def first_forms(state: State) -> Iterator[Proposal]:
    """The best polynomials and sets of reactions beside what is given, or a first hidden state."""
    searcher, observations = state.searcher, state.searcher.observations
    blank = _coupled(System.blank(searcher.known), searcher)
    starts = [Start(blank, searcher.fitter.guess, 0.0)]
    if len(blank.constants) or any(map(searcher.known.mentions, observations.hidden)):
        starts = optima(searcher, blank)
    if observations.hidden:
        yield from _with_hidden_states(starts, searcher)
    for view in state.views if starts and not observations.hidden else ():
        blank = starts[0].system
        regressions = {i: rates.regression for i, rates in view.beside(blank).items()}
        inputs = next(iter(regressions.values())).inputs
        shortlists = searcher.search(regressions, searcher.polynomials(inputs), {})
        state.shortlists = {i: fits + state.shortlists.get(i, []) for i, fits in shortlists.items()}
        # Where the states keep near a curve or a surface, needless terms gain on every row by
        # averaging the states' noise. Only a start without them can reveal that.
        markups = MARKUPS if view.guess.problem.chained else (0, PAIRS_MARKUP * inputs.shape[1])
        systems = [leader(blank, shortlists, markup) for markup in reversed(markups)]
        systems += reaction_networks(blank, regressions)
        yield from (
            Proposal(each, view.guess) for each in {s.structure: s for s in systems}.values()
        )


def nothing_more(state: State) -> Iterator[Proposal]:
    """The given parts alone, should no other form be finite on the data."""
    searcher = state.searcher
    if not state.queue.base:
        starts = optima(searcher, System.blank(searcher.known))
        yield from (Proposal(start.system, start.guess) for start in starts)


def leader(base: System, shortlists: Shortlists, markup: float) -> System:
    """Each equation's best form, with this share added to the prices."""
    for output, terms in leaders(shortlists, markup).items():
        base = base.with_sum(output, terms)
    return base


def _with_hidden_states(starts: list[Start], searcher: Searcher) -> Iterator[Proposal]:
    known = searcher.known
    unknown = [
        i for i in searcher.observations.hidden if i in known.searched and not known.mentions(i)
    ]
    if len(unknown) == 1 and starts and not searcher.observations.derived:
        found = with_hidden_equation(starts[0].system, starts[0].guess, unknown[0], searcher)
        yield from (Proposal(*each) for each in found)
        return
    if unknown and starts:
        starts = optima(searcher, _with_compartments(starts[0].system, unknown, searcher))
    yield from (Proposal(start.system, start.guess) for start in starts)


def _with_compartments(system: System, hidden: list[int], searcher: Searcher) -> System:
    """Hidden states that each decay, and exchange with the measured ones in turn."""
    measured = [i for i in system.known.searched if i not in searcher.observations.hidden]
    drives = [Term(power(index), Number(0.0)) for index in searcher.inputs]
    for place, output in enumerate(measured):
        own, source = hidden[place :: len(measured)], Term(power(output), Number(0.0))
        system = system.with_sum(
            output, canonical((source, *(Term(power(i), ONE) for i in own), *drives))
        )
        for state in own:
            system = system.with_sum(state, canonical((source, Term(power(state), Number(-1.0)))))
    return system


def _coupled(blank: System, searcher: Searcher) -> System:
    """Let each given hidden state that acts on nothing yet act on the searched equations."""
    known, observations = blank.known, searcher.observations
    idle = [
        Term(power(state), Number(0.0))
        for state in observations.hidden
        if state not in known.searched and not known.mentions(state, but=state)
    ]
    for output in (i for i in known.searched if idle and observations.observed[i]):
        blank = blank.with_sum(output, canonical((Term(power(output), Number(0.0)), *idle)))
    return blank
