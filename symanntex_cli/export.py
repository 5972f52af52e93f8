"""`symanntex export`: from saved equations to LaTeX, source code or a model."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.files import replacing, write_text
from symanntex_cli.simulate import check_start, read_inputs
from symanntex_keras.symbolic.exports.notation import identifiers

_TEXTS: dict[str, Callable[[sx.Equations, Namespace], str]] = {
    "text": lambda equations, _: str(equations),
    "latex": lambda equations, _: equations.latex(),
    "python": lambda equations, _: equations.to_python(),
    "c": lambda equations, options: equations.to_c(name=_function_name(options)),
    "matlab": lambda equations, options: equations.to_matlab(name=_function_name(options)),
    "sbml": lambda equations, options: _sbml(equations, options),
}
_KINDS = {"held": "held until the next row", "impulse": "an amount that arrives at once"}


def run(options: Namespace) -> None:
    equations = sx.Equations.load(options.equations)
    if (options.start or options.inputs) and options.to != "sbml":
        raise ValueError("Only --to sbml holds a run. Leave out --start and --inputs.")
    if options.to in _TEXTS:
        write_text(_TEXTS[options.to](equations, options).rstrip("\n") + "\n", options.output)
    else:
        _write_model(equations, options)


def _sbml(equations: sx.Equations, options: Namespace) -> str:
    if options.start:
        check_start(options.start, equations)
    names = list(equations.inputs)
    t, u = read_inputs(options, equations, names) if options.inputs else (None, None)
    document = equations.to_sbml(x0=options.start, t=t, u=u)
    if not options.start:
        console.say("The states start at 0. Give other values with --start.")
    return document


def _function_name(options: Namespace) -> str:
    """A function is called after its file, as MATLAB demands."""
    stem = Path(options.output or "equations").stem
    word = identifiers([stem])[stem]
    if options.to == "matlab" and word != stem:
        raise ValueError(f"MATLAB cannot call a file named {stem}. Name it {word}.m.")
    return word


def _write_model(equations: sx.Equations, options: Namespace) -> None:
    model = equations.to_keras()
    with replacing(options.output) as draft:
        if options.to == "keras":
            model.save(draft)
        else:
            model.export(str(draft), verbose=False)
    columns = filter(None, [*equations.names, *equations.inputs, equations.time])
    dtype = model.inputs[0].dtype
    console.say(f"Wrote {options.output}. It takes {dtype} rows of {', '.join(columns)}.")
    for name, kind in equations.input_kinds.items():
        if kind != "smooth":
            console.say(f"Whatever integrates it must treat {name} as {_KINDS[kind]}.")
