"""Converting between a codec's pixels and RGB."""

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace, Interpolation

BT709, BT601 = 1, 6
# H.273 matrix numbers, with swscale's name for each and its weights of red and blue.
MATRICES = {
    1: (Colorspace.ITU709, 0.2126, 0.0722),
    4: (Colorspace.FCC, 0.30, 0.11),
    5: (Colorspace.ITU601, 0.299, 0.114),
    6: (Colorspace.ITU601, 0.299, 0.114),
    7: (Colorspace.SMPTE240M, 0.212, 0.087),
    9: (Colorspace.BT2020, 0.2627, 0.0593),
}
_EXACT = Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT | Interpolation.FULL_CHR_H_INP
_SCALER = Interpolation.BICUBIC | _EXACT


def usual_matrix(width: int, height: int) -> int:
    """What players assume of an untagged picture: BT.709 for HD, BT.601 below it."""
    return BT709 if width >= 1280 or height > 576 else BT601


def is_full_range(frame: av.VideoFrame) -> bool:
    return frame.color_range == ColorRange.JPEG or frame.format.name.startswith("yuvj")


def to_rgb(frame: av.VideoFrame) -> np.ndarray:
    """``(H, W, 3 or 4)``: uint8, or uint16 for any depth above 8 bits."""
    components = frame.format.components
    deep = max(part.bits for part in components) > 8
    alpha = frame.format.has_palette or any(part.is_alpha for part in components)
    target = (("rgb24", "rgba"), ("rgb48le", "rgba64le"))[deep][alpha]
    if frame.format.is_rgb or len(components) < 3:
        return frame.reformat(format=target, interpolation=_SCALER).to_ndarray()
    matrix = (
        frame.colorspace
        if frame.colorspace in MATRICES
        else usual_matrix(frame.width, frame.height)
    )
    if deep and not alpha:
        return _deep_to_rgb(frame, matrix)
    return frame.reformat(
        format=target,
        src_colorspace=MATRICES[matrix][0],
        src_color_range=_range(is_full_range(frame)),
        dst_color_range=ColorRange.JPEG,
        interpolation=_SCALER,
    ).to_ndarray()


def from_rgb(pixels: np.ndarray, pixel_format: str, matrix: int, full_range: bool) -> av.VideoFrame:
    deep = pixels.dtype == np.uint16
    if deep and not av.VideoFormat(pixel_format).is_rgb:
        offsets, to_unit = _deep_conversion(matrix, full_range)
        planes = (pixels / 65535) @ np.linalg.inv(to_unit).T + offsets
        frame = av.VideoFrame.from_ndarray(
            np.rint(planes).clip(0, 65535).astype(np.uint16),
            "yuv444p16le",
        )
        return frame.reformat(format=pixel_format, interpolation=_SCALER)
    frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), "rgb48le" if deep else "rgb24")
    if av.VideoFormat(pixel_format).is_rgb:
        return frame.reformat(format=pixel_format, interpolation=_SCALER)
    return frame.reformat(
        format=pixel_format,
        dst_colorspace=MATRICES[matrix][0],
        src_color_range=ColorRange.JPEG,
        dst_color_range=_range(full_range),
        interpolation=_SCALER,
    )


def _deep_to_rgb(frame: av.VideoFrame, matrix: int) -> np.ndarray:
    """Swscale's own 16-bit conversion leaves white at 65280, so it only resamples here."""
    offsets, to_unit = _deep_conversion(matrix, is_full_range(frame))
    planes = frame.reformat(format="yuv444p16le", interpolation=_SCALER).to_ndarray(
        channel_last=True
    )
    return np.rint(((planes - offsets) @ to_unit.T).clip(0, 1) * 65535).astype(np.uint16)


def _deep_conversion(matrix: int, full_range: bool) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of 16-bit Y, Cb and Cr, and the matrix that takes the rest to RGB in [0, 1]."""
    _, red, blue = MATRICES[matrix]
    luma = np.array([red, 1 - red - blue, blue])
    to_yuv = np.stack(
        [luma, ([0, 0, 1] - luma) / (2 - 2 * blue), ([1, 0, 0] - luma) / (2 - 2 * red)]
    )
    spans = np.array([65535] * 3 if full_range else [219 * 256, 224 * 256, 224 * 256])
    return np.array([0 if full_range else 16 * 256, 32768, 32768]), np.linalg.inv(to_yuv) / spans


def _range(full: bool) -> ColorRange:
    return ColorRange.JPEG if full else ColorRange.MPEG
