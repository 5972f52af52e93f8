"""From the estimator's options and data to a `Searcher`, with every mistake found early."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from symanntex_keras.checks import as_frame, as_names
from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.data.arguments import Layout, observe
from symanntex_keras.inference.data.sampling import cut
from symanntex_keras.inference.library.catalogue import TOPICS, Law, built_in, read
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.refitting import with_free_numbers
from symanntex_keras.inference.model.slips import suggestion
from symanntex_keras.inference.observations import Observations
from symanntex_keras.inference.pipeline.sample import Sample
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.terms.dimensions import read_units
from symanntex_keras.operators import get_operators
from symanntex_keras.symbolic.equations import Equations

Options = dict[str, Any]


def prepare(options: Options, data: dict[str, Any], seed: int, clock: Clock) -> Searcher:
    options, data = _with_equations(options, data)
    layout = Layout(*(options[key] for key in Layout._fields))
    return checked_searcher(observe(**data, layout=layout), options, seed, clock)


def checked_searcher(
    observations: Observations,
    options: Options,
    seed: int,
    clock: Clock,
    check: Callable[[Known], None] = Known.check_spelling,
) -> Searcher:
    """The searcher, if the options are sound and `check` accepts each given form."""
    if options["search"] not in (True, False):
        raise ValueError(f"search must be True or False, not {options['search']!r}.")
    if options["topic"] not in (None, *TOPICS):
        raise ValueError(
            f"topic must be one of {', '.join(TOPICS)}, not {options['topic']!r:.60}."
            + suggestion(options["topic"], TOPICS)
        )
    searcher = searcher_for(observations, options, seed, clock)
    forms = [searcher.known, *searcher.own.values()]
    for known in forms:
        check(known)
    if not searcher.known.searched:
        read_units(options["units"], observations)
    _check_names(options, searcher, forms)
    if not (searcher.compares or searcher.own or searcher.laws or not searcher.known.searched):
        raise ValueError("search=False compares the laws that you give. Pass some in `laws`.")
    if searcher.own and not searcher.known.searched:
        raise ValueError("`known` gives every equation, so it has no rivals. Put it among `laws`.")
    kinds = observations.noise_kinds[: len(observations.targets or ()) or observations.columns]
    if set(kinds) == {"constant"} and not searcher.searches:
        observations = replace(observations, least_squares=True)
        searcher = replace(searcher, sample=Sample(observations, cut(observations)))
    return searcher


def searcher_for(observations: Observations, options: Options, seed: int, clock: Clock) -> Searcher:
    keys = ("observed", "starts", "bounds", "conserved", "varying", "units", "delays")
    shared = {key: options[key] for key in keys}
    known = Known(observations, options["known"], guesses=options.get("guesses"), **shared)
    laws, own = options["laws"], {}
    listed = read(laws) if isinstance(laws, str | os.PathLike) else []
    if not listed and not isinstance(laws, Mapping | None):
        raise ValueError(
            "`laws` must be the path of a library file, or a dict such as "
            f"{{'mine': {{'n': 'r*n'}}}}, not {laws!r:.60}."
        )
    for name, equations in {} if listed else (laws or {}).items():
        try:
            with warnings.catch_warnings(action="ignore"):
                own[Law(name=str(name), equations={}, own=True)] = _own_law(
                    equations, observations, options, shared
                )
        except ValueError as error:
            raise ValueError(f"In the law {name!r}: {error}".replace("`known`", "it")) from None
    operators = options["operators"]
    return Searcher(
        sample=Sample(observations, cut(observations)),
        known=known,
        own=own,
        laws=[
            *(replace(law, own=True) for law in listed),
            *(built_in() if options["search"] else ()),
        ],
        compares=options["search"],
        topic=options["topic"],
        delays=options["delays"],
        limited=None if operators is None else get_operators(operators),
        options=shared,
        seed=seed,
        n_jobs=options["n_jobs"],
        clock=clock,
    )


def _own_law(
    equations: Any, observations: Observations, options: Options, shared: Options
) -> Known:
    """One of the user's laws, merged with `known`. A hidden state that it omits stays at 0."""
    guesses = None
    if isinstance(equations, Equations | str | os.PathLike):
        hidden = [observations.names[state] for state in observations.hidden]
        equations, guesses = with_free_numbers(_loaded(equations), hidden)
    if not isinstance(equations, Mapping):
        raise ValueError(f"It must be a dict such as {{'x': '-k*x'}}, not {equations!r:.60}.")
    equations = {**(options["known"] or {}), **equations}
    known = Known(observations, equations, guesses=guesses, **shared)
    idle = [observations.names[i] for i in observations.hidden if not known.mentions(i)]
    if not (idle := [name for name in idle if name not in equations]):
        return known
    starts = {**(shared["starts"] or {}), **dict.fromkeys(idle, 0)}
    equations |= dict.fromkeys(idle, "0")
    shared = shared | {"starts": starts}
    return Known(observations, equations, guesses=guesses, **shared)


def _loaded(equations: Equations | str | os.PathLike) -> Equations:
    if isinstance(equations, str) and not os.path.isfile(equations):
        raise ValueError(
            "`known` must be a dict such as {'x': '-k*x + ...'}, Equations, or the path of a saved "
            f"file, but {equations!r:.60} is none of these."
        )
    return equations if isinstance(equations, Equations) else Equations.load(equations)


def _with_equations(options: Options, data: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    """If `known` is finished equations, their form, and what they say of the data's layout."""
    if not isinstance(options["known"], Equations | str | os.PathLike):
        return options, data
    equations = _loaded(options["known"])
    targets = data["targets"] or (equations.targets if data["y"] is not None else None)
    options = options | {"delays": options["delays"] or bool(equations.delays)}
    options["time_dependent"] |= bool(equations.time)
    options["discrete"] |= equations.discrete
    options["input_kinds"] = {**equations.input_kinds, **(options["input_kinds"] or {})}
    data = data | {"targets": targets}
    with warnings.catch_warnings(action="ignore"):
        seen = observe(**data, layout=Layout(discrete=options["discrete"]))
    x = as_frame(data["x"])
    if data["names"] is None and not hasattr(x[0] if isinstance(x, list | tuple) else x, "loc"):
        data["names"] = [*equations.names[: seen.columns], *equations.inputs]
    columns = as_names(data["names"] or seen.names)[: seen.columns]
    hidden = [name for name in equations.names if name not in columns]
    options["known"], options["guesses"] = with_free_numbers(equations, hidden)
    if all(str(options["known"].get(name)) == f"{name}_dot" for name in columns):
        options["order"], columns = 2, (*columns, *(f"{name}_dot" for name in columns))
    if options["hidden"] is None and not targets:
        options["hidden"] = [name for name in equations.names if name not in columns]
    return options, data


def _check_names(options: Options, searcher: Searcher, forms: list[Known]) -> None:
    observations = searcher.observations
    names = sorted({name for known in forms for name in known.names})
    names += [name for law in searcher.laws if law.own for name in law.constants]
    states = [observations.names[state] for state in observations.hidden]
    varying = as_names(options["varying"] or ())
    for option, given, allowed in (
        ("bounds", options["bounds"] or (), names + states),
        ("varying", varying, names),
    ):
        for name in set(given) - set(allowed):
            raise ValueError(
                f"`{option}` names {name!r}, but the named constants are {names}."
                + (suggestion(name, allowed) or " A constant gets its name by standing in `known`.")
            )
    if varying and observations.run_count < 2:
        raise ValueError("`varying` needs several runs. Pass them as a list, or leave it out.")
