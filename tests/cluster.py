"""A real Dask scheduler and worker processes on the loopback address, for tests and benchmarks."""

import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager

LOOPBACK = "127.0.0.1"


def free_address():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return f"tcp://{LOOPBACK}:{probe.getsockname()[1]}"


@contextmanager
def cluster(workers):
    """Yields the scheduler's address and the workers' processes. Each worker has one thread and no nanny."""
    import distributed

    address, processes = free_address(), []
    with tempfile.TemporaryDirectory() as folder:

        def start(*arguments):
            private = ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
            command = [sys.executable, "-m", "dask", *arguments, *private]
            processes.append(
                subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            )

        try:
            start("scheduler", "--port", address.rpartition(":")[2])
            for _ in range(workers):
                start("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", folder)
            with distributed.Client(address, timeout=60, set_as_default=False) as client:
                deadline = time.monotonic() + 60
                while len(client.nthreads()) < workers:
                    assert time.monotonic() < deadline, "the workers did not start"
                    time.sleep(0.1)
            yield address, processes[1:]
        finally:
            for process in processes:
                process.kill()
                process.wait()
