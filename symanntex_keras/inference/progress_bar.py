"""Show a fit's stages as they pass, and stop it when time is out or on Ctrl-C."""

import warnings
from collections.abc import Iterable
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from symanntex_keras.inference.clock import Clock

INTERRUPTED = "Interrupted: these are the best equations so far."


def follow(stages: Iterable[Any], clock: Clock, verbose: int) -> tuple[Any, bool]:
    """Run the stages, and return the last one's `queue` and whether they all finished.

    Each stage also has `next`, the label to show, and `done`, the share of the work that is done.
    """
    queue, said, console = None, set(), Console(stderr=True)
    columns = ("{task.description:18}", BarColumn(), TimeElapsedColumn())
    with Bar(*columns, console=console, transient=True, disable=not verbose) as bar:
        task = bar.add_task("Starting", total=1)
        try:
            for stage in stages:
                queue = stage.queue
                if clock.expired:
                    return queue, False
                bar.update(task, description=stage.next, completed=stage.done)
                if verbose and not (
                    console.is_terminal or console.is_jupyter or stage.next in said
                ):
                    console.print(f"{stage.next}...")
                said.add(stage.next)
        except KeyboardInterrupt:
            if not queue:
                raise
            warnings.warn(INTERRUPTED, stacklevel=4)
            return queue, False
    assert queue
    return queue, True
