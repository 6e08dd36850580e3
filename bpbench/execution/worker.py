"""The child's side of the local pool: runs the tasks it is sent, and reports on one pipe."""

import ctypes
import io
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection

from bpbench.execution.cores import allowed_threads, limit_threads
from bpbench.execution.failures import attempt
from bpbench.execution.stopping import STOP_SIGNALS
from bpbench.execution.tasks import Task
from bpbench.storage import atomic

_PR_SET_PDEATHSIG = 1

Send = Callable[[str, object], None]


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
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if sys.platform == "linux" and ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL) == 0:
        if os.getppid() != parent:
            os._exit(1)
    else:
        threading.Thread(target=watch, daemon=True).start()


def serve(
    pipe: Connection, parent: int, threads: int, relay: bool, inherited: Sequence[Task]
) -> None:
    """Run until killed. A request is a pickled task, or an index into those that a fork gave."""
    _die_with(parent)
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
    sys.stderr = sys.stdout = _Relay(send) if relay else sys.stderr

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
        send("finished", attempt(task))
