"""Where tasks run: dask's threads, or the workers of a dask cluster."""

import contextlib
import pickle
import queue
import sys
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

from streamjl.embeddings.base import FORMAT_VERSION
from streamjl.engine.job import Job
from streamjl.errors import InputError, RunError, StreamJLError, warn

Task = Callable[..., Any]
"""Takes a job, one argument, and an event that asks it to stop."""


class Pool(ABC):
    busy = 0
    """Tasks that were submitted and not yet collected."""
    stops_tasks = True
    """Whether no task is left running once the pool is closed."""

    @property
    @abstractmethod
    def room(self) -> int:
        """How many tasks may be in flight."""

    @abstractmethod
    def submit(self, task: Task, job: Job, argument: Any) -> None: ...

    @abstractmethod
    def collect(self) -> list[Any]:
        """Wait for some tasks to end, and return their results or raise a failure."""

    @abstractmethod
    def close(self) -> None: ...

    def check(self, job: Job) -> None:  # noqa: B027
        """Raise unless every worker can do its part."""


class Threads(Pool):
    def __init__(self, workers: int | None) -> None:
        import dask
        from dask.system import CPU_COUNT
        from dask.threaded import ContextAwareThreadPoolExecutor

        self._workers = int(workers or dask.config.get("num_workers", None) or CPU_COUNT)
        self._executor = ContextAwareThreadPoolExecutor(self._workers, "streamjl")
        self._ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._stop = threading.Event()

    @property
    def room(self) -> int:
        return 2 * self._workers

    def submit(self, task: Task, job: Job, argument: Any) -> None:
        self._executor.submit(task, job, argument, self._stop).add_done_callback(self._ended.put)
        self.busy += 1

    def collect(self) -> list[Any]:
        self.busy -= 1
        return [self._ended.get().result()]

    def close(self) -> None:
        self._stop.set()
        self._executor.shutdown(cancel_futures=True)


class Cluster(Pool):
    stops_tasks = False

    def __init__(self, client: Any) -> None:
        from distributed import as_completed

        self._client, self._ended = client, as_completed(loop=client.loop)
        self._flying: set[Any] = set()
        self._threads, self._counted = 1, -1.0
        self._pickled: tuple[Job, bytes] | None = None

    @contextlib.contextmanager
    def _contact(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError

        try:
            yield
        except KilledWorker as error:
            raise RunError(
                f"a task killed several workers, the last at {error.last_worker.address}. "
                "If they ran out of memory, remove the output and lower memory (--memory)"
            ) from None
        except (CancelledError, OSError, ClosedClientError) as error:
            raise RunError(f"contact with the dask scheduler was lost: {error}") from None

    @property
    def room(self) -> int:
        if time.monotonic() - self._counted > 2:  # a cluster may grow
            with self._contact():
                self._threads = sum(self._client.nthreads().values())
            self._counted = time.monotonic()
        return 2 * max(self._threads, 1)

    def _bytes(self, job: Job) -> bytes:
        import cloudpickle

        if self._pickled is None or self._pickled[0] is not job:
            self._pickled = job, cloudpickle.dumps(job)
        return self._pickled[1]

    def submit(self, task: Task, job: Job, argument: Any) -> None:
        # A key of its own: by default dask hashes the arguments, and could answer a new run with
        # the remembered result of an old one.
        key = f"streamjl-{task.__name__}-{uuid.uuid4().hex}"
        with self._contact():
            future = self._client.submit(_Parcel(task, self._bytes(job), argument), key=key)
        self._flying.add(future)
        self._ended.add(future)
        self.busy += 1

    def collect(self) -> list[Any]:
        with self._contact():
            batch = self._ended.next_batch()
            results: list[Any] = self._client.gather(batch)
        self._flying -= set(batch)
        self.busy -= len(batch)
        for result in results:
            if isinstance(result, StreamJLError):
                raise result
        return results

    def check(self, job: Job) -> None:
        def examine(pickled: bytes, version: int) -> str | None:
            # Nested, and importing for itself, so that it can run where streamjl is missing.
            try:
                from streamjl.embeddings.base import FORMAT_VERSION as theirs
            except ImportError as error:
                return f"cannot import streamjl ({error}). Install it there"
            if theirs != version:
                return f"has format version {theirs}, not {version}. Install the same streamjl"
            try:
                from streamjl.engine.pools import reach

                reach(pickled)
            except Exception as error:
                return f"cannot do its part: {error}. Workers must see the same paths"
            return None

        with self._contact():
            problems = self._client.run(examine, self._bytes(job), FORMAT_VERSION)
        if not problems:
            warn("the cluster has no workers yet; the run waits for them")
        failed = sorted(worker for worker, problem in problems.items() if problem)
        if failed:
            more = f" ({len(failed) - 1} more workers fail too)" if failed[1:] else ""
            raise RunError(f"the worker {failed[0]} {problems[failed[0]]}{more}")

    def close(self) -> None:
        if self._flying and self._client.status == "running":
            with contextlib.suppress(RunError), self._contact():
                self._client.cancel(list(self._flying))
        self._flying.clear()


def reach(pickled: bytes) -> None:
    job: Job = pickle.loads(pickled)
    job.source.check_reachable()
    if job.target:
        job.target.check()
    if job.scratch and job.scratch.read("README") is None:
        raise RunError(f"the scratch space {job.scratch.address} is not there")


class _Parcel:
    """A task and its arguments, hidden from dask, which would search them for keys and write them
    to its logs, credentials and all."""

    def __init__(self, task: Task, job: bytes, argument: Any) -> None:
        self.task, self.job, self.argument, self.version = task, job, argument, FORMAT_VERSION

    def __call__(self) -> Any:
        from distributed import get_worker

        try:
            if self.version != FORMAT_VERSION:  # a worker that joined after the check
                raise RunError(f"it has format version {FORMAT_VERSION}, not {self.version}")
            return self.task(pickle.loads(self.job), self.argument)
        except RunError as error:
            return RunError(f"on the worker {get_worker().address}, {error}")
        except StreamJLError as error:
            return error


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client, get_worker

    with contextlib.suppress(ValueError):
        get_worker()
        return None  # inside a task, waiting for other tasks could deadlock the cluster
    try:
        return default_client()
    except ValueError:
        return None


@contextlib.contextmanager
def open_pool(workers: int | None, client: Any, portable: bool) -> Iterator[Pool]:
    """Data that only this process can reach is sketched by its threads, whatever the client."""
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}")
    client = client or _active_client()
    pool = Cluster(client) if client and portable else Threads(workers)
    try:
        yield pool
    finally:
        pool.close()
