"""``qtc doctor``: check a device against the CPU, and time the thresholding routes on it"""

import argparse
import platform
from importlib.metadata import version

from .. import __version__
from . import _arguments as shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_device(parser)


def run(arguments: argparse.Namespace) -> int:
    import av
    import torch

    from .._base.devices import device_name, free_memory, resolve_device
    from .._solving import diagnosis

    print(
        f"qtc-torch {__version__}, Python {platform.python_version()}, "
        f"FFmpeg {av.ffmpeg_version_info}"
    )
    print(
        ", ".join(
            f"{name} {version(name)}" for name in ("torch", "torchvision", "kornia", "av", "numpy")
        )
    )
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    for each in map(torch.device, ["cpu", *gpus]):
        print(f"{each}: {device_name(each)}, {free_memory(each) / 2**30:.1f}G free")
    if not gpus:
        build = f"CUDA {torch.version.cuda}" if torch.version.cuda else "the CPU only"
        print(f"no CUDA device is visible; this torch is built for {build}")

    device = resolve_device(arguments.device)
    print(f"\n{device} in float32 against the CPU in float64 (RMS difference, of 255):")
    failed = False
    for name, difference, limit in diagnosis.differences(device):
        passed = difference <= limit
        failed |= not passed
        print(f"  {name:<22}{difference:8.4f}  {'ok' if passed else f'FAILED: over {limit}'}")
    print(f"\nthresholding 20 slices on {device}:")
    for size, seconds in diagnosis.route_times(device):
        times = "  ".join(f"{route} {value:.3f} s" for route, value in seconds.items())
        print(f"  {size:<10}{times}  fastest: --set route={min(seconds, key=seconds.__getitem__)}")
    return int(failed)
