"""A researcher's own method, named as ``file.py:function`` or ``package.module:function``."""

import ast
import contextlib
import hashlib
import importlib
import importlib.util
import inspect
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import qtc_torch as qtc

from .entries import Entry

_OURS = ("qtc_torch", "experiments")  # the version stands for these


def is_named(name: str) -> bool:
    return ":" in name


def load_all(names: Iterable[str]) -> dict[str, Entry]:
    modules: dict[Path, Path] = {}
    return {name: _load(name, modules) for name in dict.fromkeys(names)}


def _load(name: str, modules: dict[Path, Path]) -> Entry:
    """``modules`` has the file behind each name that earlier methods import."""
    place, _, attribute = name.rpartition(":")
    try:
        file, root = _locate(place)
        sources = _sources(file, root)
        for source in sources - ({file} if place.endswith(".py") else set()):
            if (other := modules.setdefault(source.relative_to(root), source)) != source:
                raise ImportError(f"{source} and {other} are one name to Python: rename one")
        module = _import(place, file, sources)
    except (Exception, SystemExit) as error:  # whatever the user's module does as it loads
        raise ValueError(f"cannot load {name}: {type(error).__name__}: {error}") from None
    function = getattr(module, attribute, None)
    if not callable(function):
        raise ValueError(f"cannot load {name}: {place} has no function {attribute!r}")
    contents = [hashlib.sha256(source.read_bytes()).digest() for source in sorted(sources)]
    digest = hashlib.sha256(b"".join(contents)).hexdigest()[:16]
    return Entry(partial(_run, function), {}, takes=_keywords(function), code=digest)


def _run(
    function: Callable[..., Any],
    damaged: np.ndarray,
    observed: np.ndarray,
    /,
    device: object,
    callback: object,
    **options: Any,
) -> qtc.Result:
    with _without_bytecode():
        returned = function(damaged.copy(), observed.copy(), **options)
    result = returned if isinstance(returned, qtc.Result) else qtc.Result(returned, True, ())
    return qtc.Result(_checked(result.video, damaged, observed), result.converged, result.history)


def _checked(video: Any, damaged: np.ndarray, observed: np.ndarray) -> np.ndarray:
    if isinstance(video, torch.Tensor):
        video = video.detach().cpu().double().numpy()
    if not isinstance(video, np.ndarray) or video.dtype.kind not in "uif":
        came = f"an array of {video.dtype}" if hasattr(video, "dtype") else type(video).__name__
        raise TypeError(f"it returned {came}, and not a video")
    if video.shape == (*damaged.shape[:3], 1) and (damaged == damaged[..., :1]).all():
        video = video.repeat(3, -1)  # a real-valued method has solved one copy of a cube
    if video.shape != damaged.shape:
        raise ValueError(f"it returned shape {video.shape} for a video of {damaged.shape}")
    if not np.isfinite(video).all():
        raise ValueError("it returned NaN or infinity")
    kept, given = float(video[observed].mean()), float(damaged[observed].mean())
    if 0 < kept < given / 100:
        raise ValueError(
            f"its observed pixels average {kept:.3g}, and those it was given {given:.3g}: "
            "return the video on the scale that it came in"
        )
    return video.astype(np.float64)


def _keywords(function: Callable[..., Any]) -> tuple[str, ...] | None:
    """What it takes after the video and the mask; None if it takes anything."""
    parameters = list(inspect.signature(function).parameters.values())
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return tuple(parameter.name for parameter in parameters[2:])


def _locate(place: str) -> tuple[Path, Path]:
    """The module's file, and the folder from which it and its neighbours are imported."""
    is_file = place.endswith(".py")
    # As for `python file.py` and `python -m module`.
    first = Path(place).resolve().parent if is_file else Path.cwd()
    sys.path.insert(0, str(first))
    importlib.invalidate_caches()
    if is_file:
        return Path(place).resolve(strict=True), first
    with _without_bytecode():
        spec = importlib.util.find_spec(place)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"no module {place!r}")
    file = Path(spec.origin).resolve()
    return file, file.parents[place.count(".") + (file.stem == "__init__")]


def _sources(file: Path, root: Path) -> set[Path]:
    """The file, and all that it imports from ``root``, however indirectly."""
    # Where libraries are installed, only the method's own package is the user's code.
    installed = root in {
        Path(sysconfig.get_path(kind)).resolve() for kind in ("purelib", "platlib")
    }
    within = root / file.relative_to(root).parts[0] if installed else root
    found, waiting = set[Path](), {file}
    while waiting:
        found.add(source := waiting.pop())
        imported = _imported_files(source, root) if source.suffix == ".py" else ()
        waiting |= {other for other in imported if other.is_relative_to(within)} - found
    return found


def _imported_files(source: Path, root: Path) -> Iterator[Path]:
    """From the text, so that an import inside a function counts too."""
    package = source.relative_to(root).parts[:-1]
    names = [package]
    for node in ast.walk(ast.parse(source.read_bytes(), source)):
        if isinstance(node, ast.Import):
            names += [tuple(alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            base += tuple(node.module.split(".")) if node.module else ()
            names += [(*base, alias.name) for alias in node.names]
    for parts in (parts for parts in names if parts and parts[0] not in _OURS):
        for end in range(1, len(parts) + 1):
            path = root.joinpath(*parts[:end])
            yield from filter(Path.is_file, (path.with_suffix(".py"), path / "__init__.py"))


def _import(place: str, file: Path, sources: set[Path]) -> object:
    """Afresh, so that what runs is the text that was hashed."""
    paths = set(map(str, sources))
    for name, module in list(sys.modules.items()):
        if inspect.ismodule(module) and vars(module).get("__file__") in paths:
            del sys.modules[name]
    with _without_bytecode():
        if not place.endswith(".py"):
            return importlib.import_module(place)
        spec = importlib.util.spec_from_file_location(f"method_in_{file.stem}", file)
        assert spec and spec.loader
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module


@contextlib.contextmanager
def _without_bytecode() -> Iterator[None]:
    """Cached bytecode misses an edit that keeps a file's size and its second."""
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before
