"""Match a fitted form with the named laws, the library's or the user's."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from symanntex_keras.inference.library.shelf import Instance
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.model.writing import Writer
from symanntex_keras.inference.pipeline.queue import Entry
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.scoring.belief import Description, weight
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.printing import Printer


class Match(NamedTuple):
    """A law, and the outputs whose equations it gives."""

    instance: Instance
    outputs: list[int]


def matches(entry: Entry, searcher: Searcher) -> list[Match]:
    return matches_in(entry.evidence.description, entry.proposal.law, searcher)


def matches_in(description: Description, law: Instance | None, searcher: Searcher) -> list[Match]:
    """The likeliest law that matches the whole system, or else one for each equation."""

    def likeliest(instances: tuple[Instance, ...]) -> Instance:
        return max(
            instances, key=lambda i: weight(i.law, searcher.topic, searcher.tuning) * i.share
        )

    if law or description.wholes:
        return [Match(law or likeliest(description.wholes), searcher.known.searched)]
    return [Match(likeliest(own), [output]) for output, own in description.singles.items() if own]


def name_of(found: list[Match], searcher: Searcher) -> str | None:
    """The name of a form that is one law, or the same law in every equation."""
    names = {_name(match.instance, searcher) for match in found}
    whole = sum(len(match.outputs) for match in found) == len(searcher.known.searched)
    return names.pop() if whole and len(names) == 1 else None


def law_records(
    found: list[Match], system: System, searcher: Searcher, writer: Writer
) -> Iterator[dict[str, Any]]:
    """Each law of a library among these, as `Model.laws` holds it."""
    observations = searcher.observations
    for instance, outputs in (match for match in found if match.instance.law.equations):
        known, names = searcher.prior.shelf.as_given(instance)
        equations = {}
        if system.known.searched:
            rates = writer.write(System.blank(known), list(map(tree.symbol, known.names))).rates
            text = Printer([*known.names, *observations.variables]).sum
            equations = {observations.outputs[output]: text(rates[output]) for output in outputs}
            # An offset that was added for the inputs is no constant of the law.
            own = searcher.prior.shelf.undriven(instance, dict(enumerate(system.sums)))
            for i in outputs:
                if any(not term.factors and term not in own[i] for term in system.sums[i]):
                    equations[observations.outputs[i]] += f" + offset_{i}"
        yield {
            "name": _name(instance, searcher),
            "outputs": [observations.outputs[output] for output in outputs],
            "constants": names,
            "customary": dict(instance.law.customary),
            "equations": equations,
            "bounds": {n: [0, None] for old, n in names.items() if old not in instance.law.signed},
        }


def _name(instance: Instance, searcher: Searcher) -> str:
    return instance.law.topics.get(searcher.topic or "", instance.law.name)
