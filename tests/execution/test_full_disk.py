import subprocess
import sys

# The limit on a file's size stands in for a disk that fills up, and may later have room again.
SWEEP = """
import os, resource, sys
from pathlib import Path
import h5py, numpy as np
from bpbench.execution.failures import explain
from bpbench.storage.checksummed import write_hdf5
from bpbench.storage.hdf5 import write_columns

path, unlimited = Path(sys.argv[1]), resource.getrlimit(resource.RLIMIT_FSIZE)

def write(limit, room_again):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, unlimited[1]))
    with write_hdf5(path, "test") as file:
        write_columns(file, dict.fromkeys("abc", np.arange(500.0)))
        file["plain"] = np.arange(600)
        if room_again:
            resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)

write(unlimited[0], False)
size = path.stat().st_size
path.unlink()
for limit in range(100, size, 700):
    for room_again in (False, True):
        try:
            write(limit, room_again)
        except Exception as error:
            print(explain(error).cause)
"""


def test_a_disk_that_fills_at_any_byte_is_an_error_and_leaves_no_file(tmp_path):
    line = [sys.executable, "-c", SWEEP, tmp_path / "a.h5"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert (done.returncode, done.stderr[-500:]) == (0, "")
    causes = done.stdout.splitlines()
    assert all(cause.startswith("a file is too large") for cause in causes)
    assert causes[0].endswith("/a.h5.")
    assert list(tmp_path.iterdir()) == []
