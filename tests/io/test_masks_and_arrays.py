import h5py
import numpy as np
import pytest
import scipy.io
from PIL import Image, ImageFilter

import qtc_torch as qtc

FLAGS = "--method smooth --set time_weight=1"
IDS = np.zeros((24, 32), np.uint8)
IDS[2:8, 2:10], IDS[12:20, 16:24] = 1, 2


@pytest.fixture
def filled(qtc_command):
    """Gives where a command changed a clip of noise, and its messages."""
    video = np.random.default_rng(0).random((4, 24, 32, 3))
    np.save("in.npy", video)

    def run(flags):
        status, _, messages = qtc_command(f"restore in.npy -o out.npy {FLAGS} {flags}")
        assert status == 0, messages
        return (np.load("out.npy") != video).any(-1), messages

    return run


def painted(*colours):
    return Image.fromarray(np.uint8(colours)[IDS])


@pytest.mark.parametrize(
    ("name", "image"),
    [
        ("m.png", Image.fromarray(IDS)),
        ("m.pgm", painted(0, 3, 250)),
        ("m.png", painted((0, 0, 0), (128, 0, 0), (0, 0, 64)).quantize()),
        ("m.png", painted((0, 0, 0, 0), (0, 0, 0, 255), (255, 0, 0, 255))),
        ("m.jpg", painted(0, 100, 255)),
        ("m.png", painted(0, 255, 255).resize((96, 72), Image.NEAREST)),
    ],
    ids=["numbers", "far apart", "palette", "clear layer", "JPEG", "larger"],
)
def test_every_object_is_marked(name, image, filled):
    image.save(name, quality=95)
    changed, messages = filled(f"--missing {name}")
    assert (changed == (IDS > 0)).all() and ("scaled" in messages) == (image.width > 32)


def test_a_soft_edge_is_cut_at_half(filled):
    soft = painted(0, 0, 255).filter(ImageFilter.GaussianBlur(1))
    soft.save("m.png")
    assert (filled("--missing m.png")[0] == (np.asarray(soft) > 127)).all()


def test_a_rectangle_for_some_frames(filled):
    changed, _ = filled("--rect 2,2,8,6@1:3 --rect 16,12,8,8@3:")
    assert np.array_equal(changed, [IDS < 0, IDS == 1, IDS == 1, IDS == 2])


def test_indices_as_matlab_and_numpy_list_them(filled):
    known = np.random.default_rng(1).random((4, 24, 32)) < 0.5
    entries = np.broadcast_to(known.transpose(1, 2, 0)[:, :, None], (24, 32, 3, 4))
    scipy.io.savemat("m.mat", {"Omega": np.flatnonzero(entries.ravel("F"))[:, None] + 1.0})
    np.save("m.npy", np.flatnonzero(known))
    for name in ("m.mat", "m.npy"):
        assert np.array_equal(filled(f"--observed {name} --overwrite")[0], ~known)


@pytest.mark.parametrize(
    ("suffix", "order", "flags"),
    [
        ("mat", "hwtc", ""),
        ("mat", "hwct", ""),
        ("mat", "thwc", ""),
        ("mat", "hwt", ""),
        ("mat", "wthc", "--axes WTHC"),
        ("npy", "tchw", ""),
        ("npy", "hwct", ""),
        ("npy", "thw", ""),
        ("npy", "hwc", ""),
    ],
)
def test_an_array_comes_back_in_its_shape(suffix, order, flags, scene, qtc_command):
    def arranged(x):
        x = x[tuple(slice(None) if axis in order else 0 for axis in "thwc")]
        return np.einsum(f"{''.join(a for a in 'thwc' if a in order)}->{order}", x)

    video, hole = scene(5), np.zeros((5, 24, 32, 3), bool)
    hole[:, 2:6, 8:20] = True
    array = arranged(video * ~hole)
    scipy.io.savemat("in.mat", {"X": array}) if suffix == "mat" else np.save("in.npy", array)
    assert (
        qtc_command(f"restore in.{suffix} -o out.{suffix} --rect 8,2,12,4 {FLAGS} {flags}")[0] == 0
    )
    found = scipy.io.loadmat("out.mat")["X"] if suffix == "mat" else np.load("out.npy")
    assert np.array_equal(found != array, arranged(hole))


def test_structs_are_read_and_what_is_unclear_gets_a_message(tmp_path, scene):
    video, path = scene(4), tmp_path / "a.mat"
    movie = np.array([(frame, []) for frame in video], [("cdata", "O"), ("colormap", "O")])
    for content in ({"mov": movie}, {"s": {"fps": 25.0, "video": video.transpose(1, 2, 3, 0)}}):
        scipy.io.savemat(path, content)
        assert np.array_equal(qtc.read_video(path), video)
    for array, cause in ((np.ones((20, 22, 24, 3)), "--axes"), (np.ones((8, 8)) * 1j, "complex")):
        scipy.io.savemat(path, {"X": array})
        with pytest.raises(ValueError, match=cause):
            qtc.read_video(path)


def test_a_chunk_across_time_is_read_once(tmp_path, scene, monkeypatch):
    video, reads, read = scene(12), [], h5py.Dataset.__getitem__
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        stored = video.transpose(0, 3, 2, 1)
        file.create_dataset("s/X", data=stored, chunks=(12, 1, 4, 24), compression="gzip")
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a: reads.append(1) or read(*a))
    assert np.array_equal(qtc.read_video(tmp_path / "a.mat"), video) and len(reads) == 1


def test_a_masked_arrays_mask_counts(scene):
    video, observed = scene(), qtc.damage.random_pixels(scene().shape, 0.5)
    masked = np.ma.masked_array(video * observed[..., None], ~observed[..., None].repeat(3, -1))
    expected = qtc.complete(video, observed, "smooth").video
    for given in (None, np.ones_like(observed)):
        assert np.array_equal(qtc.complete(masked, given, "smooth").video, expected)
