"""A pool of local processes in which a worker's death costs one task.

The standard library's pools hang or give up on every task when one worker is killed.
"""

import ctypes
import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from pathlib import Path
from types import ModuleType
from typing import Any

from bpbench.console import bars, log
from bpbench.execution.cores import allowed_cores, allowed_threads, limit_threads
from bpbench.execution.failures import attempt, explain_exit
from bpbench.execution.stopping import LONGEST_WAIT_S, STOP_SIGNALS, stops_held_back
from bpbench.execution.tasks import Failure, Task
from bpbench.spelling import keyword_spelling, spells_keywords
from bpbench.storage import atomic
from bpbench.storage.atomic import remove_path

_PR_SET_PDEATHSIG = 1

Send = Callable[[str, object], None]
OnTaskEnd = Callable[[int, Failure | None], None]
"""Called as each task ends, with its index."""

# Their thread pools and GPU contexts do not survive a fork.
_UNFORKABLE = ("tensorflow", "jax", "torch", "sklearn")


class _Relay(io.TextIOBase):
    """Sends whole lines to the parent, so that workers write over neither each other nor a bar."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._rest = ""

    def write(self, text: str) -> int:
        *lines, self._rest = (self._rest + text).split("\n")
        for line in lines:
            self._send("log", line)
        return len(text)

    def fileno(self) -> int:
        return 2


def _die_with(parent: int) -> None:
    def watch() -> None:
        # On Windows, `os.getppid` still names a parent that has ended.
        process = multiprocessing.parent_process()
        while os.getppid() == parent and process and process.is_alive():
            time.sleep(0.2)
        os._exit(1)

    if sys.platform == "linux" and ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL) == 0:
        if os.getppid() != parent:
            os._exit(1)
    else:
        threading.Thread(target=watch, daemon=True).start()


def serve(
    pipe: Connection,
    parent: int,
    threads: int,
    inherited: Sequence[Task],
    environ: Mapping[str, str],
    keywords: bool,
) -> None:
    """Run until killed. A request is a pickled task, or an index into those that a fork gave."""
    _die_with(parent)
    os.environ.update(environ)
    # Ctrl-C reaches the whole process group, and the parent alone answers it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)

    lock = threading.RLock()

    def send(kind: str, value: object) -> None:
        with lock:
            pipe.send((kind, value))

    atomic.announce = lambda path: send("temporary", path)
    # Standard output is for the command's result, whatever a user's model prints.
    os.dup2(2, 1)
    sys.stderr = sys.stdout = _Relay(send)
    bars.relay = partial(send, "bar") if os.isatty(2) else None

    limit_threads(threads)
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(allowed_threads())

    while True:
        try:
            request = pipe.recv()
        except (EOFError, ConnectionError):
            return
        task = inherited[request] if isinstance(request, int) else pickle.loads(request)
        with keyword_spelling(keywords):
            send("finished", attempt(task))


def _can_fork() -> bool:
    return sys.platform == "linux" and not any(name in sys.modules for name in _UNFORKABLE)


class _Worker:
    def __init__(self, tasks: Sequence[Task], threads: int, slot: Mapping[str, str]) -> None:
        self.tasks, self.slot = tasks, slot
        self.forked = _can_fork()
        self.temporaries: list[Path] = []
        context: Any = multiprocessing.get_context("fork" if self.forked else "spawn")
        self.pipe, child_pipe = context.Pipe()
        inherited = tasks if self.forked else ()
        # A spawned worker does not inherit the way that its parent spells settings.
        keywords = spells_keywords()
        self.process = context.Process(
            target=serve, args=(child_pipe, os.getpid(), threads, inherited, slot, keywords)
        )
        main = sys.modules["__main__"]
        try:
            if not self.forked:
                # A spawned child would run the user's script again.
                sys.modules["__main__"] = ModuleType("__main__")
            self.process.start()
        finally:
            sys.modules["__main__"] = main
            child_pipe.close()

    def give(self, index: int) -> None:
        self.index = index
        request: int | bytes = index
        if not self.forked:
            import cloudpickle

            request = cloudpickle.dumps(self.tasks[index])
        # A worker that has just died shows as the end of its pipe.
        with suppress(ConnectionError):
            self.pipe.send(request)

    def receive(self) -> list[Failure | None]:
        """Handle what the worker has sent. Return its task's result, if that has come."""
        try:
            while self.pipe.poll():
                kind, value = self.pipe.recv()
                if kind == "log":
                    log(value)
                elif kind == "bar":
                    bars.show(self, value)
                elif kind == "temporary":
                    self.temporaries.append(value)
                else:
                    self.temporaries.clear()
                    return [value]
        except (EOFError, OSError):
            self.process.join()
            return [Failure(self.tasks[self.index].name, explain_exit(self.process.exitcode))]
        return []

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        with suppress(Exception):
            while self.pipe.poll():
                kind, value = self.pipe.recv()
                if kind == "temporary":
                    self.temporaries.append(value)
        self.pipe.close()
        bars.hide(self)
        for path in self.temporaries:
            remove_path(path)


def run_pool(
    tasks: Sequence[Task],
    jobs: int,
    isolate: bool,
    report: OnTaskEnd,
    slots: Sequence[Mapping[str, str]] = (),
) -> None:
    """Run tasks on `jobs` cores, the largest first. With `isolate`, each gets a new process.

    With `slots`, each worker holds one of those sets of environment variables.
    """
    queue = deque(sorted(range(len(tasks)), key=lambda index: -tasks[index].size))
    if jobs == 1 and not isolate:
        for index in queue:
            report(index, attempt(tasks[index]))
        return

    count = min(jobs, len(tasks), len(slots) or jobs)
    free = deque(slots or [{}] * count)
    threads = max(1, min(jobs, allowed_cores()) // max(count, 1))
    workers: list[_Worker] = []
    try:
        while queue or workers:
            while queue and len(workers) < count:
                with stops_held_back():
                    workers.append(_Worker(tasks, threads, free.popleft()))
                workers[-1].give(queue.popleft())
            ready = wait([worker.pipe for worker in workers], LONGEST_WAIT_S)
            for worker in [worker for worker in workers if worker.pipe in ready]:
                for failure in worker.receive():
                    index = worker.index
                    if queue and not isolate and failure is None:
                        worker.give(queue.popleft())
                    else:
                        worker.stop()
                        workers.remove(worker)
                        free.append(worker.slot)
                    report(index, failure)
    finally:
        for worker in workers:
            worker.process.kill()
        for worker in workers:
            worker.stop()
