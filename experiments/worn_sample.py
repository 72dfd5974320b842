"""A sample clip with dirt, subtitles and a logo: ``python -m experiments.worn_sample FILE``.

The footage is Big Buck Bunny, © Blender Foundation, CC BY 3.0.
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import qtc_torch as qtc

from .clips import sample_path

SIZE = (640, 360)  #: pixels across and down
LOGO = (540, 20, 76, 34)  #: x, y, width and height
CAPTIONS = (110, 255, 420, 66)  #: x, y, width and height


def bunny() -> np.ndarray:
    frames = qtc.read_video(sample_path("bunny"), frames=slice(30, 78)).numpy()
    return np.stack([np.asarray(Image.fromarray(frame).resize(SIZE)) for frame in frames])


def with_logo(video: np.ndarray) -> np.ndarray:
    x, y, width, height = LOGO
    logo = Image.new("RGB", (width, height), (190, 30, 45))
    ImageDraw.Draw(logo).text(
        (width / 2, height / 2), "TV 9", "white", ImageFont.load_default(24), "mm"
    )
    marked = video.copy()
    marked[:, y : y + height, x : x + width] = logo
    return marked


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.parent.mkdir(parents=True, exist_ok=True)
    qtc.write_video(path, qtc.damage.wear(with_logo(bunny()), ["dirt", "captions"])[0])
