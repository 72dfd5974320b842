import os

import h5py
import numpy as np
import pytest
import scipy.io
from PIL import Image

import qtc_torch as qtc


def read(path, **options):
    return qtc.read_video(path, **options).numpy()


# The published code values of a full red, and of white.
@pytest.mark.parametrize(
    ("yuv", "settings", "rgb"),
    [
        ((81, 90, 240), {}, (255, 0, 0)),
        ((63, 102, 240), {"colorspace": 1}, (255, 0, 0)),
        ((63, 102, 240), {"size": (1280, 720)}, (255, 0, 0)),
        ((81, 90, 240), {"size": (1280, 720), "colorspace": 6}, (255, 0, 0)),
        ((76, 85, 255), {"color_range": 2}, (255, 0, 0)),
        ((16, 128, 128), {"color_range": 2, "size": (33, 17)}, (16, 16, 16)),
        ((250, 409, 960), {"pixel_format": "yuv420p10le", "colorspace": 1}, (255, 0, 0)),
        ((940, 512, 512), {"pixel_format": "yuv420p10le"}, (255, 255, 255)),
        ((512, 512, 512), {"pixel_format": "yuv444p10le", "color_range": 2}, (127.6,) * 3),
    ],
)
def test_matrix_range_and_depth(yuv, settings, rgb, planar_file):
    video = read(planar_file(yuv, **settings))
    deep = "pixel_format" in settings
    assert video.dtype == (np.uint16 if deep else np.uint8)
    assert np.abs(video / (257 if deep else 1) - rgb).max() <= (0.3 if deep else 1)


@pytest.mark.parametrize("turns", [1, 2, -1])
def test_phone_rotation(turns, phone_clip):
    upright = read(phone_clip("turned.mp4", rotation=90 * turns))
    assert np.array_equal(upright, np.rot90(read(phone_clip()), turns, (1, 2)))


def test_frames_sort_as_people_number_them(tmp_path):
    folder = tmp_path / "clip [100%]: é"
    folder.mkdir()
    for number, suffix in ((10, "PNG"), (2, "bmp"), (1, "TIF")):
        Image.new("L", (5, 3), number).save(folder / f"f {number}.{suffix}")
    for stray in (".DS_Store", "Thumbs.db", "._f 1.png"):
        (folder / stray).write_bytes(b"junk")
    assert read(folder)[:, 0, 0].tolist() == [[1] * 3, [2] * 3, [10] * 3]
    assert read(folder / "f 1*", frames=slice(1, None))[:, 0, 0, 0].tolist() == [10]


def test_kinds_of_image(tmp_path, scene):
    pixels = scene(1, 7, 9)[0]
    palette = Image.fromarray(pixels).quantize()
    deep = pixels[..., 0].astype(np.uint16) * 251
    cases = [
        (palette, np.asarray(palette.convert("RGB"))),
        (Image.fromarray(pixels).convert("RGBA"), pixels),
        (Image.fromarray(deep), np.stack([deep] * 3, -1)),
    ]
    for image, expected in cases:
        image.save(tmp_path / "a.png")
        assert np.array_equal(read(tmp_path / "a.png")[0], expected)
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    assert np.array_equal(read(tmp_path / "a.png")[0], np.rot90(pixels, -1))


@pytest.mark.parametrize(
    ("name", "options"),
    [("a_176x144_420.yuv", {}), ("specific_QCIF.YUV", {}), ("a.yuv", {"size": (176, 144)})],
)
def test_raw_yuv(name, options, tmp_path):
    area = 176 * 144
    (tmp_path / name).write_bytes(
        2 * (b"\x51" * area + b"\x5a" * (area // 4) + b"\xf0" * (area // 4))
    )
    video = read(tmp_path / name, **options)
    assert video.shape == (2, 144, 176, 3) and np.abs(video - np.array([255, 0, 0])).max() <= 1


def test_matlab_order_in_both_versions(tmp_path, scene):
    video = scene(4, 5, 6) / 255
    scipy.io.savemat(tmp_path / "v7.mat", {"X": video.transpose(1, 2, 3, 0), "fps": 30, "n": "a"})
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        file["X"] = video.transpose(1, 2, 3, 0).T
    assert np.array_equal(read(tmp_path / "v7.mat"), video)
    assert np.array_equal(read(tmp_path / "v73.mat"), video)


def test_ambiguity_names_the_flag(tmp_path, scene):
    np.savez(tmp_path / "two.npz", a=scene(), b=scene(seed=1))
    (tmp_path / "a.yuv").write_bytes(b"x" * 96)
    for name, flag in (("two.npz", "--variable"), ("a.yuv", "--size")):
        with pytest.raises(ValueError, match=flag):
            read(tmp_path / name)
    assert np.array_equal(read(tmp_path / "two.npz", variable="b"), scene(seed=1))


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (tmp_path / "sprung",)

    np.save(tmp_path / "a.npy", np.full((2, 2), Trap()))
    np.savez(tmp_path / "a.npz", np.full((2, 2), Trap()))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="pickled"):
            read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_playlist_opens_no_other_file(tmp_path, phone_clip):
    (tmp_path / "list.mp4").write_text(f"ffconcat version 1.0\nfile {phone_clip().name}\n")
    with pytest.raises(ValueError, match="not a video"):
        read(tmp_path / "list.mp4")


@pytest.mark.parametrize(
    "suffix",
    ["mp4", "mov", "mkv", "avi", "webm", "gif", "y4m", "yuv", "npy", "npz", "mat", "png", "jpg"],
)
def test_truncated_empty_and_wrong_files(suffix, tmp_path, scene):
    path = tmp_path / f"a_32x24.{suffix}"
    qtc.write_video(path, scene(1 if suffix in ("png", "jpg") else 6, pan=2))
    whole = path.read_bytes()
    for content in (whole[: len(whole) * 9 // 10], whole[:40], b"", b"just some text\n" * 20):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="a_32x24"):
            read(path)


def test_huge_claims_are_refused(tmp_path):
    (tmp_path / "a.y4m").write_bytes(b"YUV4MPEG2 W60000 H60000 F25:1\nFRAME\n")
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (10**6, 4000, 4000, 3)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("X", (2, 3, 60000, 60000), "u1", chunks=(1, 1, 64, 64))
    with h5py.File(tmp_path / "b.mat", "w") as file:
        file.create_dataset("X", (10**12, 3, 64, 64), "u1", chunks=(1, 1, 64, 64))
    for name in ("a.y4m", "a.npy", "a.mat", "b.mat"):
        with pytest.raises(ValueError, match="claims"):
            read(tmp_path / name)


def test_mixed_sizes_name_the_frame(tmp_path):
    Image.new("RGB", (4, 4)).save(tmp_path / "1.png")
    Image.new("RGB", (4, 5)).save(tmp_path / "2.png")
    with pytest.raises(ValueError, match=r"2\.png is 4x5"):
        read(tmp_path)
