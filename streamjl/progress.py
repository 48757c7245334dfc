"""Telling the caller how far a run has come."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TypeAlias

from streamjl.errors import InputError

Report: TypeAlias = Callable[[int, int | None], object]
"""Takes the bytes done, and their total if that is known."""


@contextlib.contextmanager
def reporter(progress: Report | bool | None, label: str) -> Iterator[Report]:
    """The caller's function; for True, a bar on stderr if that is a terminal."""
    if callable(progress):
        yield progress
    elif progress not in (None, True, False):
        raise InputError(f"progress must be True or a function of (done, total), not {progress!r}")
    elif not (progress and sys.stderr.isatty()):
        yield lambda done, total: None
    else:
        from rich import progress as bars
        from rich.console import Console

        with bars.Progress(
            bars.TextColumn(label),
            bars.BarColumn(),
            bars.DownloadColumn(binary_units=True),
            bars.TransferSpeedColumn(),
            bars.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as bar:
            task, started = bar.add_task(label, total=None), False

            def report(done: int, total: int | None) -> None:
                nonlocal started
                # The first figure is what an earlier run did, which must not count as speed.
                (bar.update if started else bar.reset)(task, completed=done, total=total)
                started = True

            yield report
