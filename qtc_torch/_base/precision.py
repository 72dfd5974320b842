"""Computing in full precision inside a caller's process, and leaving its settings as they were."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

_EXACT = ("none", "ieee")


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend gradients, autocast and TF32, which callers turn on for their networks.

    cuDNN is left alone: every convolution here is depthwise, which has no TF32 kernel.
    """
    backends: Any = torch.backends
    on_cpu = (backends.mkldnn.matmul, backends.mkldnn.conv)
    operators = (backends.cuda.matmul,) if device.type == "cuda" else on_cpu
    with contextlib.ExitStack() as stack:
        for operator in operators:
            if operator.fp32_precision not in _EXACT:
                stack.callback(setattr, operator, "fp32_precision", _own_setting(operator))
                operator.fp32_precision = "ieee"
        stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(torch.no_grad())
        yield


def _own_setting(operator: Any) -> str:
    """Reading gives what an operator inherits too, and writing that back would pin it."""
    backends: Any = torch.backends
    shown, general = operator.fp32_precision, backends.fp32_precision
    backends.fp32_precision = "ieee"
    follows_general = operator.fp32_precision != shown
    operator.fp32_precision = "none"
    follows_backend = operator.fp32_precision == shown
    backends.fp32_precision = general
    return "none" if follows_general or follows_backend else shown
