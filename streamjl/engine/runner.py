"""Feeds a pool with a bounded number of tasks, and joins their results up the fixed tree."""

from collections import deque
from collections.abc import Callable, Iterator

from streamjl.engine import tasks
from streamjl.engine.job import Job
from streamjl.engine.pools import Pool
from streamjl.engine.tasks import Outcome
from streamjl.progress import Report
from streamjl.sources.base import Tally
from streamjl.store.layout import Rows
from streamjl.store.ledger import Stretch


def _remaining(count: int, done: list[Outcome]) -> Iterator[int]:
    start = 0
    for outcome in done:
        yield from range(start, outcome.stretch.start)
        start = outcome.stretch.stop
    yield from range(start, count)


def run(
    job: Job,
    pool: Pool,
    done: list[Outcome],
    report: Report,
    deliver: Callable[[slice, Rows], None],
) -> Tally:
    """Do every task that is not in `done`, which is in order. Without a target, each finished band
    is delivered."""
    tiling, count = job.tiling, job.tiling.tasks
    waiting: dict[Stretch, list[Outcome]] = {}
    joins: deque[list[Outcome]] = deque()
    total = None if count else Tally()

    def arrive(outcome: Outcome) -> None:
        nonlocal total
        if outcome.rows:
            deliver(tiling.rows_of(outcome.stretch.start), outcome.rows)
        if outcome.stretch.size == count:
            total = outcome.tally
            return
        parent = tiling.parent(outcome.stretch)
        waiting.setdefault(parent, []).append(outcome._replace(rows=None))
        if sum(child.stretch.size for child in waiting[parent]) == parent.size:
            joins.append(sorted(waiting.pop(parent), key=lambda child: child.stretch))

    for outcome in done:
        arrive(outcome)
    finished = sum(outcome.stretch.size for outcome in done)
    remaining = _remaining(count, done)
    task, stage = next(remaining, None), None
    try:
        while True:
            report(tiling.bytes_to_read * finished // max(count, 1), tiling.bytes_to_read)
            if total is not None:
                return total
            while pool.busy < pool.room:
                if joins:
                    pool.submit(tasks.join, job, joins.popleft())
                elif task is not None and (tiling.stage(task) == stage or not pool.busy):
                    pool.submit(tasks.compute, job, task)
                    stage, task = tiling.stage(task), next(remaining, None)
                else:
                    break
            for outcome in pool.collect():
                finished += outcome.stretch.size == 1
                arrive(outcome)
    except BaseException:
        pool.close()  # now, before the caller clears up after tasks that might still be writing
        raise


def unchanged(job: Job, pool: Pool, done: list[Outcome]) -> bool:
    """Whether the files behind finished work still have the sizes and times that they had."""
    total = 0
    for outcome in done:
        total -= outcome.tally.stamp
        for task in range(*outcome.stretch):
            if pool.busy >= pool.room:
                total += sum(pool.collect())
            pool.submit(tasks.stamp, job, task)
    while pool.busy:
        total += sum(pool.collect())
    return total % 2**64 == 0
