"""Draws the README's picture: ``python -m experiments.showcase``."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torchvision.transforms.v2.functional import resize

import qtc_torch as qtc
from qtc_torch import damage

from .clips import sample_path

_PICTURE = Path(__file__).parents[1] / "docs" / "before-after.jpg"
_FRAMES, _SHOWN = slice(30, 50), 10


def main() -> None:
    full = qtc.read_video(sample_path("bunny"), frames=_FRAMES)
    truth = resize(full.movedim(-1, 1), [216, 384]).movedim(1, -1)
    shape = truth.shape
    cases = {
        "90 % of pixels lost": damage.random_pixels(shape, 0.1),
        "lost blocks and scratches": damage.lost_blocks(shape, 0.2) & damage.scratches(shape, 4),
    }
    figure = Figure((12, 5.1), layout="constrained")
    for axes, (kind, mask) in zip(figure.subplots(2, 3), cases.items(), strict=True):
        observed = torch.from_numpy(mask)
        damaged = truth * observed[..., None]
        panels = {kind: damaged}
        for method in ("qt-rnns2", "qt-nonlocal"):
            video = qtc.complete(damaged, observed, method).video
            panels[f"{method}, {qtc.psnr(video, truth):.1f} dB"] = video
        for axis, (title, video) in zip(axes, panels.items(), strict=True):
            axis.imshow(video[_SHOWN])
            axis.set_title(title)
            axis.axis("off")
    figure.savefig(_PICTURE, dpi=100, pil_kwargs={"quality": 90})


if __name__ == "__main__":
    main()
