"""Telling the caller how far a run has come."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import TypeAlias

from streamjl.errors import InputError
from streamjl.units import format_bytes

Report: TypeAlias = Callable[[int, int | None], object]
"""Takes the bytes done, and their total if that is known."""


class _Log:
    """A line every so often, for a batch job's log."""

    SECONDS = 10

    def __init__(self, label: str) -> None:
        self._label, self._before = label, -1
        self._began = self._said = time.monotonic()

    def __call__(self, done: int, total: int | None) -> None:
        now = time.monotonic()
        if self._before < 0:
            self._before, self._began = done, now
        elif now - self._said >= self.SECONDS and done > self._before:
            self._said, rate = now, (done - self._before) / (now - self._began)
            line = f"{self._label}: {format_bytes(done)}"
            if total:
                line += (
                    f" of {format_bytes(total)}, {timedelta(seconds=(total - done) // rate)} left"
                )
            print(f"{line}, {format_bytes(rate)}/s", file=sys.stderr)


@contextlib.contextmanager
def reporter(progress: Report | bool | None, label: str) -> Iterator[Report]:
    """The caller's function; for True, a bar on stderr, or lines if that is no terminal."""
    if callable(progress):
        yield progress
    elif progress not in (None, True, False):
        raise InputError(f"progress must be True or a function of (done, total), not {progress!r}")
    elif not progress:
        yield lambda done, total: None
    elif not sys.stderr.isatty():
        yield _Log(label)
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
