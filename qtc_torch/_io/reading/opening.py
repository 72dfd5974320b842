"""Opening a container safely, and saying what is wrong with one that will not open."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import av
from av.container import InputContainer

from ..colour import UnknownMatrixError
from ..frames import MAX_FRAME_PIXELS, check_size

# Playlists and image patterns are left out: they would open other files or addresses.
_DEMUXERS = (
    "mov,matroska,avi,gif,apng,mpegts,mpeg,flv,ogg,asf,dv,mxf,nut,ivf,rm,"
    "h264,hevc,vvc,mpegvideo,m4v,h261,h263,vc1,av1,obu,dirac,dnxhd,mjpeg,jpeg_pipe"
)
# Formats that no probe is sure of.
_BY_SUFFIX = {".mjpeg": "mjpeg", ".mjpg": "mjpeg"}
SUFFIXES = [
    ".3gp",
    ".apng",
    ".asf",
    ".avi",
    ".dv",
    ".flv",
    ".gif",
    ".h264",
    ".264",
    ".hevc",
    ".265",
    ".ivf",
    ".m2ts",
    ".m2v",
    ".m4v",
    ".mjpeg",
    ".mkv",
    ".mov",
    ".mp4",
    ".mpeg",
    ".mpg",
    ".mts",
    ".mxf",
    ".nut",
    ".ogv",
    ".rm",
    ".rmvb",
    ".ts",
    ".vob",
    ".webm",
    ".wmv",
    ".y4m",
]


@contextlib.contextmanager
def opened(path: Path) -> Iterator[InputContainer]:
    """FFmpeg is handed an open file and never its name, which it might take for a URL.

    Only opening is blamed on this file: an error in the caller's block may be another's.
    """
    with path.open("rb") as file:
        try:
            container = av.open(
                file,
                "r",
                _BY_SUFFIX.get(path.suffix.lower()),
                container_options={"format_whitelist": _DEMUXERS, "fflags": "+genpts"},
                options={"max_pixels": str(MAX_FRAME_PIXELS)},
                metadata_errors="replace",
            )
        except av.FFmpegError as error:
            raise ValueError(_why_not(path, error)) from None
        with container:
            try:
                yield container
            except UnknownMatrixError as error:
                raise ValueError(f"cannot read {path}: {error}") from None


def video_stream(container: InputContainer, path: Path) -> av.VideoStream:
    cover_art = av.stream.Disposition.attached_pic
    pictures = [s for s in container.streams.video if not s.disposition & cover_art]
    for stream in pictures:
        if stream.codec_context is not None:
            if not stream.width:
                raise ValueError(f"{path} is damaged, or past the limit of 8192x8192 pixels")
            check_size(stream.width, stream.height, path)
            stream.codec_context.options["max_pixels"] = str(MAX_FRAME_PIXELS)
            return stream
    raise ValueError(f"{path} has " + ("an unsupported video codec" if pictures else "no video"))


def _why_not(path: Path, error: av.FFmpegError) -> str:
    # A format that FFmpeg knows and the list above leaves out is an invalid argument to it.
    if path.suffix.lower() in SUFFIXES and not isinstance(error, av.ArgumentError):
        return f"{path} is damaged, or is not a video: {error.strerror}"
    return (
        f"{path} is in an unsupported format, or is not a video; playlists and other files that "
        "open further files are never read"
    )
