"""Real servers on loopback, for as long as a test needs them."""

import contextlib
import socket
import subprocess
import sys
import time

from distributed import Client

HOST = "127.0.0.1"


def free_port():
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def process(module, *args, port=None, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        [sys.executable, "-m", module, *map(str, args)], **quiet, **options
    ) as child:
        try:
            deadline = time.monotonic() + 60
            while port:
                with contextlib.suppress(OSError), socket.create_connection((HOST, port), 1):
                    break
                assert child.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.05)
            yield child
        finally:
            child.kill()


class Cluster(contextlib.ExitStack):
    """`dask scheduler`, a client, and `dask worker` processes in a folder of their own."""

    def __init__(self, folder):
        super().__init__()
        port = free_port()
        self.folder, self.address, self.workers = folder, f"tcp://{HOST}:{port}", []
        flags = "--host", HOST, "--port", port, "--no-dashboard", "--dashboard-address", f"{HOST}:0"
        self.scheduler = self.enter_context(process("dask", "scheduler", *flags, port=port))
        self.client = self.enter_context(Client(self.address, set_as_default=False, timeout=30))

    def grow_to(self, count, **options):
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        flags = "--host", HOST, "--nthreads", 1, "--no-nanny", "--no-dashboard"
        flags += "--dashboard-address", f"{HOST}:0"
        while len(self.workers) < count:
            worker = process("dask", "worker", self.address, *flags, cwd=self.folder, **options)
            self.workers.append(self.enter_context(worker))
        self.client.wait_for_workers(count, timeout=60)
        return self
