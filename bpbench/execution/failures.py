"""Says in plain words why work stopped."""

import errno
import os
import re
import signal
import traceback
from pathlib import Path

from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.tasks import Failure, Task
from bpbench.spelling import setting
from bpbench.storage.atomic import final_name

_FREE_SPACE = "Free some space (`bpbench clean` removes leftovers), then run the command again."
_CHOOSE_ANOTHER = "Check the path, or choose another."
_SYSTEM_ERRORS = {
    errno.ENOSPC: ("the disk is full (no space left)", _FREE_SPACE),
    errno.EDQUOT: ("the disk quota is full (no space left)", _FREE_SPACE),
    errno.EFBIG: (
        "a file is too large for the disk or for `ulimit -f`",
        "Raise the limit or choose another {workspace}, then run the command again.",
    ),
    errno.EACCES: ("permission denied", "Check its permissions, or choose another path."),
    errno.EROFS: ("the file system is read-only", _CHOOSE_ANOTHER),
    errno.ENOTDIR: ("a part of the path is a file, not a directory", _CHOOSE_ANOTHER),
    errno.EEXIST: ("a file is in the way of a directory", _CHOOSE_ANOTHER),
    errno.EISDIR: ("a directory is where a file is needed", _CHOOSE_ANOTHER),
}
_WRONG_PATH = (errno.ENOTDIR, errno.EEXIST, errno.EISDIR)


def _memory_advice() -> str:
    return f"Lower {setting('jobs')}, or ask for more memory."


def debugging() -> bool:
    return os.environ.get("BPBENCH_DEBUG", "") not in ("", "0")


def _system_error(error: BaseException | None) -> tuple[int, object] | None:
    """Find a known error number and its file, also behind an error raised while unwinding."""
    while error is not None:
        # HDF5 gives the number only in its text, and h5py may wrap that in any class.
        in_text = re.search(r"errno = (\d+)", str(error))
        number = int(in_text[1]) if in_text else getattr(error, "errno", None)
        if number in _SYSTEM_ERRORS:
            in_text = re.search(r"name = '(.*?)'", str(error))
            return number, in_text[1] if in_text else getattr(error, "filename", None)
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return None


def explain(error: BaseException) -> BpbenchError:
    """Turn any exception into a cause and a fix."""
    if isinstance(error, BpbenchError):
        return error
    if isinstance(error, MemoryError):
        return BpbenchError("out of memory.", _memory_advice())
    if known := _system_error(error):
        number, file = known
        cause, fix = _SYSTEM_ERRORS[number]
        fix = fix.format(workspace=setting("workspace"))
        kind = UsageError if number in _WRONG_PATH else BpbenchError
        if file and fix == _FREE_SPACE:
            # Every task then fails for one reason, which is given once.
            file = Path(str(file)).parent
        return kind(f"{cause}: {final_name(str(file))}." if file else f"{cause}.", fix)
    if isinstance(error, OSError) and error.strerror:
        return BpbenchError(error.strerror + (f": {error.filename}" if error.filename else "."))
    return BpbenchError(
        f"unexpected {type(error).__name__}: {str(error).strip()[:1000]}",
        "Set BPBENCH_DEBUG=1 to see where it was raised.",
    )


def explain_exit(exit_code: int) -> str:
    """Say why a process ended in the middle of a task. A negative code is a signal."""
    if exit_code >= 0:
        return f"its worker process exited with code {exit_code}."
    if exit_code == -9:
        cause = "its worker process was killed (signal 9), which usually means a lack of memory."
        return f"{cause} {_memory_advice()}"
    return f"its worker process was killed by signal {-exit_code} ({signal.strsignal(-exit_code)})."


def attempt(task: Task) -> Failure | None:
    """Run a task in this process."""
    try:
        task.call()
    except Exception as error:
        if debugging():
            traceback.print_exc()
        plain = explain(error)
        return Failure(task.name, f"{plain.cause} {plain.fix}".strip(), plain.exit_code == 2)
    return None
