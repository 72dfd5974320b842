"""Many inputs into one folder, each under its own name."""

import glob
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os.path import realpath
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .._base.memory import release_cached_memory
from .._io.paths import resolved
from .._io.reading import arrays, images
from .._io.reading.folders import frame_files
from .._io.writing.atomic import occupied
from .._io.writing.formats import MUXERS
from .._pipeline.files.outputs import on_publishing
from .._pipeline.progress import explained
from .ranks import each_alone, joined
from .receipts import Receipt


class Outcome(NamedTuple):
    input: str
    output: str
    skipped: bool = False
    error: str | None = None


def run_batch(
    job: Callable[[str, str, torch.device], object],
    inputs: Sequence[str],
    folder: Path,
    keywords: Mapping[str, Any],
    tell: Callable[[Outcome], object],
) -> list[Outcome] | None:
    """Give ``job`` each input, its output and the device. The first rank gets all the outcomes.

    ``keywords`` are those that ``job`` passes on.
    """
    outputs = _outputs([name for given in inputs for name in _expanded(given)], folder)
    resolved(folder).mkdir(parents=True, exist_ok=True)
    with joined(keywords["device"]) as ranks:
        # Those with no output come first, so that the ranks share what is left to do.
        order = ranks.broadcast(lambda: sorted(outputs, key=lambda n: occupied(Path(outputs[n]))))
        own = []
        for name in ranks.share(order):
            run = partial(job, name, outputs[name], ranks.device)
            own.append(_one(run, name, outputs[name], keywords))
            release_cached_memory()
            tell(own[-1])
        outcomes = [outcome for part in ranks.gather(own) for outcome in part]
    return outcomes if ranks.is_first else None


def _one(run: Callable[[], object], name: str, output: str, keywords: Mapping[str, Any]) -> Outcome:
    mismatch = None
    try:
        receipt = Receipt(name, output, keywords)
        is_there = occupied(Path(output)) and not keywords["overwrite"]
        if is_there and not (mismatch := receipt.mismatch()):
            return Outcome(name, output, skipped=True)
        with each_alone(), on_publishing(receipt.write):
            run()
    except Exception as error:  # whatever one file does, the others still run
        cause = explained(error) or f"{type(error).__name__}: {error}"
        if mismatch and isinstance(error, FileExistsError):
            cause = f"{output} exists, but {mismatch}; use --overwrite to replace it"
        return Outcome(name, output, error=cause)
    return Outcome(name, output)


def _expanded(name: str) -> list[str]:
    """Windows' shells leave ``*.mkv`` to the program. A glob of frames stays one input."""
    matches = [] if Path(name).exists() else sorted(glob.glob(name))  # noqa: PTH207
    return matches if matches and not frame_files(map(Path, matches)) else [name]


def _outputs(inputs: Sequence[str], folder: Path) -> dict[str, str]:
    outputs: dict[str, str] = {}
    taken: dict[str, str] = {}
    sources = {realpath(_home(name)): name for name in inputs}
    for name in inputs:
        output = _output(name, folder)
        # Without regard to case, as on the disks of Windows and macOS.
        if (other := taken.setdefault(Path(output).name.casefold(), name)) != name:
            raise ValueError(f"{other} and {name} would both be written to {output}")
        if replaced := sources.get(realpath(output)):
            raise ValueError(f"{output} would replace the input {replaced}: name another folder")
        outputs[name] = output
    return outputs


def _output(name: str, folder: Path) -> str:
    if name == "-":
        raise ValueError("standard input has no name to go under: use -o")
    path = _home(name)
    if path.is_dir():
        return f"{folder / path.resolve().name}/"
    writable = path.suffix.lower() in (*MUXERS, *arrays.SUFFIXES, *images.FORMATS)
    return str(folder / (path.name if writable else f"{path.stem}.mkv"))


def _home(name: str) -> Path:
    """The input itself; or for a glob or a pattern of frames, their folder."""
    path = Path(name)
    names_frames = path.suffix.lower() in images.FORMATS and any(c in path.name for c in "*?[%")
    return path.parent if names_frames and not path.exists() else path
