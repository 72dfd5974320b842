"""Writing one image, with the depth, alpha, profile and resolution that it came with."""

import io
import shutil
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from PIL import Image, ImageOps

from ..._base.warning import warn
from .. import exr
from ..colour import from_planes, from_rgb, reformatted
from ..frames import Frame, Still, quantised, to_channels
from ..reading.images import FORMATS, SCANS, decoded, format_of
from . import png, tiff

_DEEP = ("PNG", "TIFF", "PPM", "DPX", "EXR")  # the formats that hold 16 bits
_WITH_ALPHA = ("PNG", "TIFF", "WEBP", "DPX", "EXR")  # and those that hold alpha
_WITH_PROFILE = ("PNG", "TIFF", "JPEG", "WEBP")
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}


def write_image(
    path: Path, suffix: str, frame: Frame, white: float, in_sequence: bool = False
) -> None:
    """An unchanged frame of a scan, or ``in_sequence``, is its file copied."""
    still = frame.still or Still(path)
    is_own_format = frame.still and format_of(still.path) == FORMATS[suffix]
    if (suffix in SCANS or in_sequence) and is_own_format and not frame.changed:
        shutil.copyfile(still.path, path)
        return
    if not (is_own_format and FORMATS[suffix] == "TIFF"):
        warn_of_extras(frame)
    # Python notices a write that falls short, and Pillow does not.
    path.write_bytes(_image(suffix, frame, still, still.path if is_own_format else None, white))


def warn_of_extras(frame: Frame) -> Frame:
    """Say what the frame's file holds that is not going to be written, and pass the frame on."""
    for what in frame.still.extras if frame.still else ():
        warn(f"the input's {what} are not kept")
    return frame


def _image(suffix: str, frame: Frame, still: Still, original: Path | None, white: float) -> bytes:
    """What the ``original`` file says of its picture is kept."""
    kind = FORMATS[suffix]
    for lost, what in (
        (frame.alpha is not None and kind not in _WITH_ALPHA, "alpha"),
        (frame.dtype == np.uint16 and kind not in _DEEP, "depth, and has 8 bits"),
        (still.icc_profile and kind not in _WITH_PROFILE, "colour profile"),
    ):
        if lost:
            warn(f"{suffix} cannot hold the input's {what}")
    channels = to_channels(frame)
    if frame.alpha is not None and kind not in _WITH_ALPHA:
        channels = channels[..., :-1]
    if kind == "EXR":
        is_scaled = channels.dtype.kind == "f" and white == 1
        return _exr(channels if is_scaled else channels / np.float64(white), original)
    if not (kind == "TIFF" and original and channels.dtype.kind == "f"):
        channels = quantised(
            channels, 16 if frame.dtype != np.uint8 and kind in _DEEP else 8, white
        )
    is_deep = channels.dtype != np.uint8
    if kind == "DPX":
        return _dpx(frame, channels, original)
    if kind == "TIFF":
        return tiff.encoded(channels, still, original is not None)
    if kind == "PNG":
        fresh = _deep_png(channels, still) if is_deep else _by_pillow(channels, kind, dpi=still.dpi)
        return png.described(fresh, still, original.read_bytes() if original else None)
    if is_deep:
        return _deep_pnm(channels)
    tags = {"icc_profile": still.icc_profile, "dpi": still.dpi, "exif": still.exif}
    return _by_pillow(channels, kind, **tags, **_notes(original))


def _by_pillow(channels: np.ndarray, kind: str, **tags: Any) -> bytes:
    image = Image.fromarray(channels[..., 0] if channels.shape[-1] == 1 else channels)
    file = io.BytesIO()
    image.save(file, kind, **_OPTIONS.get(kind, {}), **{k: v for k, v in tags.items() if v})
    return file.getvalue()


def _notes(original: Path | None) -> dict[str, Any]:
    if original is None:
        return {}
    with Image.open(original) as image:
        ImageOps.exif_transpose(image, in_place=True)  # takes the orientation out of the XMP
        return {name: image.info.get(name) for name in ("comment", "xmp")}


def for_a_browser(pixels: np.ndarray, white: float, kind: str) -> bytes:
    """As an 8-bit PNG or JPEG, quickly."""
    if pixels.dtype.kind == "f":
        pixels = np.clip(np.nan_to_num(pixels), 0, white)
    file, image = io.BytesIO(), Image.fromarray(np.ascontiguousarray(quantised(pixels, 8, white)))
    image.save(file, kind, quality=94, subsampling=0, compress_level=1)
    return file.getvalue()


def _encoded(codec: str, picture: av.VideoFrame, **options: str) -> bytes:
    encoder = av.CodecContext.create(codec, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt = (
        picture.width,
        picture.height,
        picture.format.name,
    )
    encoder.time_base, encoder.options = Fraction(1), options
    return b"".join(map(bytes, encoder.encode(picture) + encoder.encode(None)))


def _exr(channels: np.ndarray, original: Path | None) -> bytes:
    planes = list(np.moveaxis(channels.astype(np.float32), -1, 0))
    if len(planes) == 2:
        planes = [planes[0]] * 3 + planes[1:]
    ordered = [planes[1], planes[2], planes[0], *planes[3:]] if len(planes) > 1 else planes
    picture = from_planes(ordered, {1: "grayf32le", 3: "gbrpf32le", 4: "gbrapf32le"}[len(ordered)])
    precision = "half" if channels.dtype == np.float16 else "float"
    fresh = _encoded("exr", picture, format=precision, compression="zip16")
    if original is None:
        return fresh
    content, losses = exr.with_attributes_of(original.read_bytes(), fresh)
    for what in losses:
        warn(f"EXR frames that are changed lose the input's {what}")
    return content


def _dpx(frame: Frame, channels: np.ndarray, original: Path | None) -> bytes:
    """With the original's header, which holds the timecode, the key code and the density scale."""
    layout = frame.samples and frame.samples.layout
    if frame.samples and layout and layout.name in ("gbrp10le", "gbrp12le", "gray", "gray16le"):
        picture = frame.samples.to_av()
    else:
        colour = to_channels(replace(frame, grey=False)) if channels.shape[-1] < 3 else channels
        deep, alpha = channels.dtype == np.uint16, colour.shape[-1] == 4
        name = (("rgb24", "rgba"), ("rgb48le", "rgba64le"))[deep][alpha]
        picture = from_rgb(colour.astype(channels.dtype), name, 1, True)
    before = original.read_bytes() if original else b""
    if before.startswith(b"SDPX") and picture.format.name.endswith("le"):
        picture = reformatted(picture, format=picture.format.name[:-2] + "be")
    fresh = _encoded("dpx", picture)
    if not before:
        return fresh
    old, new = (
        int.from_bytes(x[4:8], "big" if x[:1] == b"S" else "little") for x in (before, fresh)
    )
    spliced = before[:old] + fresh[new:] + before[old + len(fresh) - new :]
    # Another packing would scramble the picture, so the splice must read back the same.
    if len(spliced) == len(before) and _encoded("dpx", decoded("dpx", spliced)) == _encoded(
        "dpx", decoded("dpx", fresh)
    ):
        return spliced
    warn("these DPX frames are packed unusually, so changed ones get a new header")
    return fresh


def _deep_png(channels: np.ndarray, still: Still) -> bytes:
    """Pillow has no 16-bit colour."""
    height, width, count = channels.shape
    picture = av.VideoFrame(width, height, ("gray16be", "ya16be", "rgb48be", "rgba64be")[count - 1])
    rows = np.frombuffer(memoryview(picture.planes[0]), ">u2").reshape(height, -1)
    rows[:, : width * count] = channels.reshape(height, -1)
    return _encoded("png", picture, **({"dpi": str(round(still.dpi[0]))} if still.dpi else {}))


def _deep_pnm(channels: np.ndarray) -> bytes:
    height, width, count = channels.shape
    header = b"P%d\n%d %d\n65535\n" % (6 if count == 3 else 5, width, height)
    return header + channels.astype(">u2").tobytes()
