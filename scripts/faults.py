"""Kill `streamjl sketch` with SIGKILL at random moments, and check what it leaves and redoes.

python scripts/faults.py [--kills 50]
"""

import argparse
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import zarr

import streamjl as sj

WORKERS = 2
JOBS = {
    "one long vector": ((1, 2**25), (1, 2**16), "-m 512 --memory 1MiB"),
    "many rows": ((2**14, 2**11), (32, 2**11), "-m 64 --memory 1MiB --method hashing"),
    "through scratch": ((2, 2**22), (1, 2**16), "-m 63 --memory 8MiB --method ailon-liberty"),
}
# The real command line, except that each task writes its number to stdout as it starts.
COMMAND = """
import os
from streamjl import cli
from streamjl.engine import tasks
compute = tasks.compute
tasks.compute = lambda job, task, stop: os.write(1, b"%d " % task) and compute(job, task, stop)
cli.main()
"""


def start(source, out, flags):
    command = [sys.executable, "-c", COMMAND, "sketch", source, out, f"--workers={WORKERS}"]
    return subprocess.Popen(
        [*command, *flags.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0
    )


def finish(process):
    """The tasks that it started."""
    started, said = process.communicate()
    assert process.returncode in (0, -9), said
    return started.split()


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def wait_for(path, process):
    while not path.exists() and process.poll() is None:
        time.sleep(0.0005)


def try_job(folder, shape, chunks, flags, kills, rng):
    source, clean, out = folder / "x", folder / "clean", folder / "out"
    x = np.random.default_rng(0).standard_normal(shape, "float32")
    zarr.create_array(source, data=x, chunks=chunks)
    finish(start(source, folder / "warm", flags))
    wait_for(clean, process := start(source, clean, flags))
    began = time.monotonic()
    while process.poll() is None and not (clean / "sketch/zarr.json").exists():
        time.sleep(0.001)
    span, every = time.monotonic() - began, set(finish(process))

    states, most = Counter(), 0
    for _ in range(kills):
        # The clock starts when the output appears: before that, there is nothing to harm.
        wait_for(out, process := start(source, out, flags))
        time.sleep(rng.uniform(0, 1.1 * span))
        process.kill()
        before = finish(process)
        try:
            np.testing.assert_array_equal(sj.open(out).values[:], sj.open(clean).values[:])
            states["complete"] += 1
        except sj.InputError as error:
            states["unfinished" if "unfinished" in str(error) else "not begun"] += 1
        after = finish(start(source, out, flags))
        redone = len(set(before) & set(after))
        assert contents(out) == contents(clean), "the bytes differ from a clean run's"
        assert set(before) | set(after) == every
        assert redone <= WORKERS, f"{redone} tasks were done again"
        most = max(most, redone)
        shutil.rmtree(out)
    return f"{len(every)} tasks; left {dict(states)}; at most {most} redone; same bytes every time"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    kills, rng = parser.parse_args().kills, random.Random(0)
    for k, (name, job) in enumerate(JOBS.items()):
        with tempfile.TemporaryDirectory() as folder:
            share = len(range(k, kills, len(JOBS)))
            print(f"{name}: {try_job(Path(folder), *job, share, rng)}", flush=True)


if __name__ == "__main__":
    main()
