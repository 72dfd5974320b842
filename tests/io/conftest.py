import av
import numpy as np
import pytest


@pytest.fixture
def planar_file(tmp_path):
    """A lossless file of flat YUV frames, as another program would have written it."""

    def write(yuv, pixel_format="yuv444p", size=(32, 16), **tags):
        path = tmp_path / "planar.mkv"
        dtype = np.uint8 if pixel_format == "yuv444p" else np.uint16
        with av.open(path, "w") as output:
            stream = output.add_stream(
                "ffv1", 25, width=size[0], height=size[1], pix_fmt=pixel_format
            )
            for name, value in tags.items():
                setattr(stream.codec_context, name, value)
            frame = av.VideoFrame(*size, pixel_format)
            for plane, value in zip(frame.planes, yuv, strict=True):
                plane.update(np.full(plane.buffer_size // dtype().itemsize, value, dtype))
            output.mux(stream.encode(frame) + stream.encode(None))
        return path

    return write
