"""Loads Keras quietly, on the backend and the threads that a training should use."""

import os
import platform
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import get_args

from bpbench.errors import UsageError, did_you_mean
from bpbench.execution.failures import debugging
from bpbench.execution.memory import keep_all_freed_memory
from bpbench.models.entry import Backend, Speed
from bpbench.models.neural.devices import VISIBLE, has_gpu

_THREAD_VARIABLES = ("TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS", "NPROC", "PJRT_NPROC")


def choose_backend(speed: Speed) -> str:
    asked = os.environ.get("BPBENCH_BACKEND", "").strip().lower()
    if not asked:
        # The jax extra is built for CPUs alone.
        return speed.backend if find_spec(speed.backend) and not has_gpu() else "tensorflow"
    if asked not in get_args(Backend):
        raise UsageError(
            f"BPBENCH_BACKEND is '{asked}'.{did_you_mean(asked, get_args(Backend))}",
            "Set it to tensorflow or jax, or unset it.",
        )
    if not find_spec(asked):
        raise UsageError(
            f"BPBENCH_BACKEND is '{asked}', which is not installed.",
            f"Run `pip install {asked}`, or unset it.",
        )
    return asked


@contextmanager
def quietly() -> Iterator[None]:
    """Drop what TensorFlow's C++ logs as it starts and compiles, which no setting turns off."""
    if debugging():
        yield
        return
    sys.stderr.flush()
    kept = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        sys.stderr.flush()
        os.dup2(kept, 2)
        os.close(kept)


def load_keras(speed: Speed, threads: int = 1) -> None:
    """Keras takes one backend for a process's life, so only the first call chooses."""
    if "keras" not in sys.modules:
        # The registry's choices were measured on x86, and other processors have other kernels.
        if speed.onednn is not None and platform.machine() == "x86_64":
            os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", str(int(speed.onednn)))
        start_keras(choose_backend(speed), threads)


def start_keras(backend: str, threads: int) -> None:
    """In a process that has not imported Keras."""
    # JAX asks for a step's buffers all at once, so its threads never wait for the allocator.
    keep_all_freed_memory(threads=threads if backend == "tensorflow" else 1)
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    os.environ["KERAS_BACKEND"] = backend
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    # JAX compiles its generator anew for each shape of weight, and this one in half the time.
    os.environ.setdefault("JAX_THREEFRY_PARTITIONABLE", "false")
    if not has_gpu():
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
        os.environ[VISIBLE] = ""
    with quietly():
        # The first tensor starts the devices, which logs too.
        import_module("keras").ops.zeros(1)
        # Under JAX too, Keras imports it as soon as it copies, saves or loads a layer.
        if find_spec("tensorflow"):
            import_module("tensorflow").get_logger().setLevel("ERROR")
