"""NumPy and MATLAB files. Nothing is ever unpickled."""

import contextlib
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
from numpy.lib import format as npy

from .frames import MAX_ARRAY_BYTES, Frame, Reader, check_size, from_channels

SUFFIXES = (".npy", ".npz", ".mat")
_MATLAB_BYTES = {
    "double": 8,
    "single": 4,
    "logical": 1,
    **{f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
_LARGEST_V5 = 2**28  # past this a .mat is streamed as v7.3, and never held in memory
_V73_HEADER = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\x00\x02IM"

Shape = tuple[int, ...]
Opener = Callable[[], contextlib.AbstractContextManager[Any]]


def read_array(path: Path, variable: str | None, flag: str, grey_stack: bool) -> Reader:
    """``grey_stack`` says that H×W×3 in a .mat is three frames, and not one colour image."""
    matlab = path.suffix.lower() == ".mat"
    with _explained(path):
        opened, reverse = _opener(path, variable, flag)
        with opened() as array:
            shape, dtype = array.shape[::-1] if reverse else array.shape, array.dtype
    if dtype.kind not in "buif":
        raise ValueError(f"{path} must hold real numbers, got {dtype}")
    axes = _axes(shape, matlab, grey_stack, path)
    check_size(shape[axes.index("w")], shape[axes.index("h")], path)
    count = shape[axes.index("t")] if "t" in axes else 1
    axes = axes[::-1] if reverse else axes

    def pictures() -> Iterator[np.ndarray]:
        rest = axes.replace("t", "")
        for index in range(count):
            # Opened for each frame: pages of a mapped file count as memory until it is closed.
            with _explained(path), opened() as stored:
                picture = np.array(stored[tuple(index if a == "t" else slice(None) for a in axes)])
            yield picture.transpose([rest.index(axis) for axis in "hwc" if axis in rest])

    def frames() -> Iterator[Frame]:
        target = _pixel_type(dtype, pictures(), path)
        return (from_channels(picture.astype(target, copy=False)) for picture in pictures())

    return Reader(frames, (path,))


def write_array(path: Path, pictures: Iterable[np.ndarray], shape: Shape, dtype: np.dtype) -> None:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        _write_mat(
            path, pictures, shape, np.promote_types(dtype, "f4") if dtype.kind == "f" else dtype
        )
        return
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("wb"))
        if suffix == ".npz":
            archive = stack.enter_context(zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED))
            file = stack.enter_context(archive.open("video.npy", "w", force_zip64=True))
        npy.write_array_header_1_0(
            file, {"descr": dtype.str, "fortran_order": False, "shape": shape}
        )
        for picture in pictures:
            file.write(picture.tobytes())


def _write_mat(path: Path, pictures: Iterable[np.ndarray], shape: Shape, dtype: np.dtype) -> None:
    if math.prod(shape) * dtype.itemsize <= _LARGEST_V5:
        scipy.io.savemat(path, {"X": np.stack(list(pictures), -1).astype(dtype)}, appendmat=False)
        return
    with h5py.File(path, "w", userblock_size=512) as file:
        dataset = file.create_dataset("X", (shape[0], *shape[:0:-1]), dtype)
        name = {"float64": "double", "float32": "single", "bool": "logical"}.get(
            dtype.name, dtype.name
        )
        dataset.attrs["MATLAB_class"] = np.bytes_(name)
        for index, picture in enumerate(pictures):
            dataset[index] = picture.T
    with path.open("r+b") as raw:
        raw.write(_V73_HEADER)


def _opener(path: Path, variable: str | None, flag: str) -> tuple[Opener, bool]:
    """A way to the chosen array, and whether its axes are stored in reverse."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        with path.open("rb") as file:
            shape, size = _npy_header(file)
            if size > path.stat().st_size - file.tell():
                raise ValueError(f"it is truncated, or too small for the shape {shape} it claims")
        return lambda: contextlib.nullcontext(npy.open_memmap(path, "r")), False
    if suffix == ".mat" and h5py.is_hdf5(path):
        with h5py.File(path) as file:
            own = (n for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink))
            found = {
                n: (file[n].shape, _unbacked_bytes(file[n]))
                for n in own
                if _is_plain_dataset(file[n])
            }
        name = _choose(found, variable, flag)

        @contextlib.contextmanager
        def dataset() -> Iterator[Any]:
            with h5py.File(path) as file:
                yield file[name]

        return dataset, True
    if suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            found = {}
            for member in (m for m in archive.namelist() if m.endswith(".npy")):
                with archive.open(member) as entry, contextlib.suppress(_PickledError):
                    found[member[:-4]] = _npy_header(entry)
            with archive.open(_choose(found, variable, flag) + ".npy") as entry:
                array = npy.read_array(entry, allow_pickle=False)
    else:
        with path.open("rb") as file:
            found = {
                name: (shape, math.prod(shape) * _MATLAB_BYTES[kind])
                for name, shape, kind in scipy.io.whosmat(file)
                if kind in _MATLAB_BYTES
            }
            name = _choose(found, variable, flag)
            array = scipy.io.loadmat(file, variable_names=[name], mat_dtype=True)[name]
    return lambda: contextlib.nullcontext(array), False


class _PickledError(ValueError):
    pass


def _npy_header(file: IO[bytes]) -> tuple[Shape, int]:
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise _PickledError("it holds pickled objects, which are never loaded")
    return shape, math.prod(shape) * dtype.itemsize


def _unbacked_bytes(dataset: h5py.Dataset) -> int:
    """A dataset is streamed, so only a claim beyond what deflate could have stored counts."""
    return dataset.nbytes - 1100 * dataset.id.get_storage_size()


def _is_plain_dataset(node: Any) -> bool:
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
        return False
    return node.dtype.kind in "buif" and node.attrs.get("MATLAB_class") != b"char"


def _choose(found: dict[str, tuple[Shape, int]], variable: str | None, flag: str) -> str:
    pictures = [name for name, (shape, _) in found.items() if sum(n > 1 for n in shape) >= 2]
    if variable is None and len(pictures or found) == 1:
        (variable,) = pictures or found
    if not found:
        raise ValueError("it holds no array of numbers (pickled objects are never loaded)")
    if variable not in found:
        problem = "it holds several arrays" if variable is None else f"it has no array {variable!r}"
        raise ValueError(f"{problem}; choose one of {', '.join(pictures or found)} with {flag}")
    if found[variable][1] > MAX_ARRAY_BYTES:
        raise ValueError(f"{variable} claims {found[variable][0]}, past the limit of 8 GiB")
    return variable


def _axes(shape: Shape, matlab: bool, grey_stack: bool, path: Path) -> str:
    """The meaning of each axis, as letters of ``thwc``."""
    if len(shape) == 2:
        return "hw"
    if len(shape) == 3 and matlab:
        return "hwc" if shape[2] == 3 and not grey_stack else "hwt"
    if len(shape) == 3:
        return "hwc" if shape[2] in (1, 3, 4) else "thw"
    for axes in ("hwct", "thwc") if matlab else ("thwc", "hwct", "tchw"):
        if len(shape) == 4 and shape[axes.index("c")] in (1, 3, 4):
            return axes
    expected = "H×W×3×T" if matlab else "(T, H, W, 3)"
    raise ValueError(f"{path} must hold an array of shape {expected} or one image, got {shape}")


def _pixel_type(dtype: np.dtype, pictures: Iterator[np.ndarray], path: Path) -> np.dtype:
    if dtype.kind == "b":
        return np.dtype(np.uint8)
    if dtype.kind == "f" or (dtype.kind == "u" and dtype.itemsize <= 2):
        return dtype.newbyteorder("=")
    ends = [int(end) for picture in pictures for end in (picture.min(), picture.max())] or [0]
    if min(ends) < 0 or max(ends) > 65535:
        raise ValueError(f"{path} holds integers from {min(ends)} to {max(ends)}, not 0 to 65535")
    return np.dtype(np.uint8 if max(ends) < 256 else np.uint16)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except (
        ValueError,
        TypeError,
        IndexError,
        KeyError,
        OSError,
        EOFError,
        SyntaxError,
        tokenize.TokenError,
        zipfile.BadZipFile,
        zlib.error,
        scipy.io.matlab.MatReadError,
    ) as error:
        raise ValueError(f"cannot read {path}: {error}") from None
