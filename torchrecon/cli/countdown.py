"""Progress with the time left, for work that takes minutes to days."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

from torchrecon.cli import console

if TYPE_CHECKING:
    from torchrecon.mri.chunks import Progress


@contextmanager
def countdown() -> Iterator[Progress]:
    """A bar on a terminal, and a line for each step in a log.

    The estimate is from the mean of all steps. rich's own looks back only half a minute.
    """
    started = time.monotonic()

    def describe(stage: str, done: int, total: int) -> str:
        nonlocal started
        if not total:
            return "Nothing is left to do"
        if not done:
            started = time.monotonic()
        left = timedelta(seconds=round((time.monotonic() - started) * (total / (done or 1) - 1)))
        return f"{stage}: {done} of {total}" + (f", about {left} left" if 0 < done < total else "")

    if not sys.stderr.isatty():
        yield lambda *step: console.say(f"{describe(*step)}.")
        return

    import rich.console
    import rich.progress

    columns = (rich.progress.TimeElapsedColumn(), rich.progress.BarColumn(), "{task.description}")
    screen = rich.console.Console(stderr=True)
    with rich.progress.Progress(*columns, console=screen, transient=True) as bar:
        task = bar.add_task("Finding the cases", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=describe(stage, done, total), completed=done, total=total
        )
