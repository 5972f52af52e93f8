"""`symanntex export`: from saved equations to LaTeX, Python or a model."""

from argparse import Namespace
from collections.abc import Callable

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.files import replacing, write_text

_TEXTS: dict[str, Callable[[sx.Equations], str]] = {
    "text": str,
    "latex": sx.Equations.latex,
    "python": sx.Equations.to_python,
}
_KINDS = {"held": "held until the next row", "impulse": "an amount that arrives at once"}


def run(options: Namespace) -> None:
    equations = sx.Equations.load(options.equations)
    if options.to in _TEXTS:
        write_text(_TEXTS[options.to](equations).rstrip("\n") + "\n", options.output)
        return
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
