"""Choosing a device, and asking what it has free."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
import torch

GPU_TYPES = ("cuda",)


def resolve_device(device: str | torch.device) -> torch.device:
    """``"auto"`` is CUDA when present, else the CPU. A device that is absent is an error."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, got {device!r}") from None
    if chosen.type == "cpu":
        return chosen
    if chosen.type != "cuda":
        raise ValueError(f"device {device!r} is not supported: use auto, cpu, cuda or cuda:N")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (chosen.index or 0) >= count:
        raise ValueError(f"device {device!r} is not available: torch sees {count} CUDA devices")
    return chosen


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    model = "CPU"
    with contextlib.suppress(OSError, IndexError):
        model = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t: ")
        )
    return f"{model}, {torch.get_num_threads()} threads"


def free_memory(device: torch.device) -> int:
    """The bytes that this process may count on."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # a container's limit, where one is set
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free // int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def synchronize(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend autocast and TF32, which callers turn on for networks and are too coarse here."""
    backends: Any = torch.backends
    operators = (backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul)
    before = [operator.fp32_precision for operator in operators]
    try:
        for operator in operators:
            operator.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        for operator, precision in zip(operators, before, strict=True):
            operator.fp32_precision = precision


def on_gpu(tensor: torch.Tensor) -> bool:
    """Whether to take the branch that launches few operators and seldom reads a result."""
    return tensor.device.type in GPU_TYPES


def batch_size(like: torch.Tensor, *, cpu: int, gpu: int) -> int:
    """What fits a CPU's cache, or is enough to keep a GPU busy."""
    return gpu if on_gpu(like) else cpu
