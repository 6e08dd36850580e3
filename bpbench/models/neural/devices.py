"""Which GPUs a training may use, and whether CUDA really loads."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bpbench.console import log

VISIBLE = "CUDA_VISIBLE_DEVICES"
_CARDS = ("dev/nvidia[0-9]*", "dev/dxg", "proc/driver/nvidia/gpus/*")
"""`dxg` is that of Windows' Linux. A headless driver makes `nvidia0` only when it is first used."""
_NVIDIA_DISPLAY = ("0x10de", "0x03")
"""A card's PCI vendor and class. They show even before its driver is loaded."""
_ASK = {
    "tensorflow": "import tensorflow as tf; c = tf.config; cards = c.list_physical_devices('GPU');"
    "names = [c.experimental.get_device_details(d).get('device_name', 'GPU') for d in cards]",
    "jax": "import jax; names = [d.device_kind for d in jax.devices() if d.platform == 'gpu']",
}
_FIX = {"tensorflow": "pip install 'bpbench[gpu]'", "jax": "pip install 'jax[cuda12]'"}


@dataclass(frozen=True)
class Gpu:
    id: str
    """The value of `VISIBLE` that shows this one alone."""
    name: str


def _has_card(root: Path = Path("/")) -> bool:
    for device in root.glob("sys/bus/pci/devices/*"):
        with suppress(OSError):
            vendor, kind = ((device / name).read_text().strip() for name in ("vendor", "class"))
            if (vendor, kind[:4]) == _NVIDIA_DISPLAY:
                return True
    return any(any(root.glob(pattern)) for pattern in _CARDS)


def _ask_backend(backend: str) -> list[str]:
    """In a process of its own, since CUDA does not survive a fork."""
    code = f"{_ASK[backend]}; import json; print(json.dumps(names))"
    with suppress(OSError, subprocess.SubprocessError, ValueError, IndexError):
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=300)
        return list(map(str, json.loads(done.stdout.splitlines()[-1])))
    return []


@cache
def _find(visible: str | None, backend: str) -> tuple[Gpu, ...]:
    if not _has_card():
        return ()
    names = _ask_backend(backend)
    if not names:
        log(
            f"warning: this machine has a GPU, but {backend} cannot load CUDA, so networks train "
            f"on the CPU. Run `{_FIX[backend]}`, and check that `nvidia-smi` works."
        )
    ids = visible.replace(" ", "").split(",") if visible else map(str, range(len(names)))
    return tuple(map(Gpu, ids, names))


def usable_gpus() -> tuple[Gpu, ...]:
    visible = os.environ.get(VISIBLE)
    # SLURM leaves the variable unset for a job that asked for no GPU, even on a node that has some.
    if visible in ("", "-1", "NoDevFiles") or (visible is None and "SLURM_JOB_ID" in os.environ):
        return ()
    asked = os.environ.get("BPBENCH_BACKEND", "").strip().lower()
    return _find(visible, asked if asked in _ASK else "tensorflow")


def has_gpu() -> bool:
    return bool(usable_gpus())
