"""Write a figure to a file."""

import logging
from collections.abc import Callable
from typing import Any

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.files import replacing

# Sharp in print at the figure's full width.
DOTS_PER_INCH = 200


def time_label(table: sx.Table) -> str | None:
    return f"{table.time} ({table.time_unit} from the first row)" if table.time_unit else table.time


def write_picture(draw: Callable[[], Any], path: str) -> None:
    import matplotlib.pyplot as plt  # Most commands draw nothing, and it is slow to import.

    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # It also warns of a missing glyph.
    figure = draw()
    with replacing(path) as draft:
        figure.savefig(draft, dpi=DOTS_PER_INCH)
    plt.close(figure)
    console.say(f"Drew {path}.")
