"""Real `dask scheduler` and `dask worker` processes on loopback."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import psutil
from distributed import Client


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


@contextmanager
def killed_afterwards(command):
    """A process that ends with the block, even one that fails."""
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.kill()


class ForkedDask(multiprocessing.context.ForkServerProcess):
    """The `dask` command, forked from a process that has made the slow imports. It is handled as a Popen is."""

    def __init__(self, args, folder, log):
        super().__init__()
        self.args, self.folder, self.log = args, folder, log
        slow = ["distributed.cli.dask_worker", "dask.dataframe", "daskhet._formula.api", "daskhet._lasso.driver"]
        multiprocessing.set_forkserver_preload(slow)
        self.start()

    def run(self):
        from dask.cli import run_cli

        os.chdir(self.folder)
        with self.log.open("ab") as log:
            for stream in (1, 2):
                os.dup2(log.fileno(), stream)
        sys.argv = ["dask", *self.args]
        run_cli()

    def wait(self):
        self.join()

    def poll(self):
        return self.exitcode


class Cluster:
    def __init__(self, folder, workers=2, forked=False):
        """`forked` spares each process its imports."""
        self.folder, self.forked = Path(folder), forked
        self.folder.mkdir(parents=True, exist_ok=True)
        self.log = self.folder / "cluster.log"
        self.workers = []
        details = self.folder / "scheduler.json"
        self.scheduler = self._start(
            "scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(details)
        )
        try:
            wait_until(lambda: details.exists() and details.read_text().rstrip().endswith("}"))
            self.address = json.loads(details.read_text())["address"]
            for _ in range(workers):
                self.add_worker()
            self.client = Client(self.address, set_as_default=False)
            self.wait_for_workers()
        except BaseException:
            self._kill_all()
            raise

    def _next_host(self):
        """The address of the next process to start, and what goes before its command."""
        return "127.0.0.1", []

    def _start(self, command, *arguments, environment=None):
        host, prefix = self._next_host()
        arguments = [command, "--host", host, "--no-dashboard", *arguments]
        if self.forked and not environment:
            return ForkedDask(arguments, self.folder, self.log)
        with self.log.open("ab") as log:
            return subprocess.Popen(
                [*prefix, sys.executable, "-m", "dask", *arguments],
                cwd=self.folder,  # not the client's, so that relative paths would fail
                env={**os.environ, **(environment or {})},
                stdout=log,
                stderr=log,
            )

    def add_worker(self, *arguments, environment=None):
        options = ["--nthreads", "1", "--no-nanny", "--dashboard-address", "127.0.0.1:0", *arguments]
        options += ["--name", f"worker-{uuid.uuid4().hex}"]
        self.workers.append(self._start("worker", self.address, *options, environment=environment))
        return self.workers[-1]

    def kill_worker(self, worker):
        worker.kill()
        worker.wait()
        self.workers.remove(worker)

    def wait_for_workers(self):
        """By name: a count could include a dead worker in place of one that has yet to join."""

        def joined(dask_scheduler):
            return {worker.name for worker in dask_scheduler.running}

        names = {worker.args[-1] for worker in self.workers}
        wait_until(lambda: self.client.run_on_scheduler(joined) == names)

    def leftovers(self):
        """How many tasks the scheduler knows, and how many values the workers hold."""
        tasks = self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        return tasks + sum(self.client.run(lambda dask_worker: len(dask_worker.data)).values())

    def resident_bytes(self):
        """Of the scheduler, then of each worker."""
        return [psutil.Process(process.pid).memory_info().rss for process in (self.scheduler, *self.workers)]

    def _kill_all(self):
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.client.close()
        finally:
            self._kill_all()
