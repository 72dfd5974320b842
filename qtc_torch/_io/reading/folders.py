"""Which files of a folder, a glob or a pattern are the clip's frames, and in what order."""

import glob
import re
from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
from PIL import Image

from ..._base.warning import warn
from ..frames import Listed
from ..paths import resolved
from ..sequences import Numbered, Pattern, last_number, named, sequences_among
from .images import FORMATS, SCANS, pages_of

_STRAYS = (".webp", ".pbm", ".pgm", ".ppm", ".pnm", *SCANS)
_MOST_FILLED = 10  # absent frames for each one that is there; more is another way of numbering
_MOST_SEQUENCES = 6  # that are named, and compared with each other
# Set by judgement: thumbnails of a proxy and of its log scan correlate at least this well.
_THUMBNAIL = (12, 9)  # pixels across and down
_ALIKE = 0.9  # the correlation from which two thumbnails show one frame
_COMPARED = 3  # frames on which that is tried


def list_frames(path: Path, fill_gaps: bool) -> list[Listed]:
    """With ``fill_gaps``, absent numbers are listed too."""
    if (pattern := Pattern.of(path)) and (numbered := pattern.files()):
        files = frame_files(numbered.values())
        sequences = [Numbered(pattern, {n: f for n, f in numbered.items() if _is_image(f)})]
    else:
        matches = _matches(path)
        files = frame_files(matches)
        sequences = sequences_among(filter(_is_image, matches))
        _check_one_sequence(path, sequences, files)
    if not files:
        raise ValueError(f"{path} holds no frames in a supported format")
    listed = {file: [Listed(file, last_number(file))] for file in files}
    for sequence in (s for s in sequences if next(iter(s.files.values())) in listed):
        listed |= {file: [Listed(file, number)] for number, file in sequence.files.items()}
        for gap in _gaps_to_fill(path, sequence, fill_gaps):
            pattern = sequence.pattern
            absent = (Listed(pattern.folder / pattern.name(n), n, absent=True) for n in gap)
            listed[sequence.files[gap.start - 1]] += absent
    return [frame for frames in listed.values() for frame in frames]


def files_of(path: Path) -> list[Path]:
    """All that an input of this name may read, without looking inside any."""
    if path.is_file():
        return [path]
    pattern = Pattern.of(path)
    return list(filter(_is_image, (pattern and pattern.files().values()) or _matches(path)))


def frame_files(paths: Iterable[Path]) -> list[Path]:
    """The images among ``paths``, in the order that people number them: 2 before 10."""

    def natural(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"([0-9]+)", str(path.with_suffix("")).casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)

    images = list(filter(_is_image, paths))
    # A preview among scans, or a stray WebP among PNGs, is no frame.
    rarer = [path for path in images if path.suffix.lower() in _STRAYS]
    usual = [path for path in images if path.suffix.lower() not in _STRAYS]
    return sorted(rarer if len(rarer) > len(usual) else usual, key=natural)


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in FORMATS and not path.name.startswith(".") and not path.is_dir()


def _matches(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(path.iterdir())
    if resolved(path).exists() or path.exists():
        raise ValueError(
            f"{path} is not a regular file; pipes and devices cannot be read twice, "
            "so send one to standard input, as -"
        )
    # Folders that exist are taken literally, whatever brackets their names hold.
    root = next(parent for parent in (*path.parents, Path()) if parent.is_dir())
    names = sorted(glob.glob(str(path.relative_to(root)), root_dir=root))  # noqa: PTH207
    if not names:
        raise FileNotFoundError(f"{path}: no such file, and no frames match it")
    if not any(_is_image(root / name) for name in names):
        raise ValueError(f"{path} matches {names[0]}, which is an unsupported kind of frame")
    return [root / name for name in names]


def _gaps_to_fill(path: Path, sequence: Numbered, fill_gaps: bool) -> list[range]:
    gaps = [range(a + 1, b) for a, b in pairwise(sequence.files) if b > a + 1]
    if not gaps:
        return []
    problem = f"{path} lacks {named(gaps)} of {sequence.pattern}"
    if not fill_gaps:
        warn(
            f"{problem}, so the frames after come early; --fill-gaps fills them as lost frames",
        )
    elif sum(gap.stop - gap.start for gap in gaps) > _MOST_FILLED * len(sequence.files):
        raise ValueError(f"{problem}: too many for --fill-gaps")
    return gaps if fill_gaps else []


def _check_one_sequence(path: Path, sequences: Sequence[Numbered], files: Sequence[Path]) -> None:
    """``files`` are those that will be read."""
    longest = sorted(sequences, key=lambda sequence: -len(sequence.files))[:_MOST_SEQUENCES]
    if not longest:
        return
    choose = f"name one, as '{longest[0].pattern.folder / str(longest[0].pattern)}'"
    for first, second in combinations(longest, 2):
        if _is_copy(first, second):
            raise ValueError(
                f"{path} holds the same frames twice, as {first.pattern} and as "
                f"{second.pattern}: {choose}"
            )
    taken = set(files)
    loose = taken.difference(*(sequence.files.values() for sequence in sequences))
    if len(sequences) + len(loose) > 1:
        parts = [
            f"{sequence.pattern} ({len(sequence.files)} frames"
            + (")" if taken.issuperset(sequence.files.values()) else ", left out)")
            for sequence in longest
        ]
        parts += [file.name for file in sorted(loose)[:_MOST_SEQUENCES]]
        warn(
            f"{path} holds more than one sequence: {', '.join(parts)}. {len(files)} files are "
            f"read as one clip, in the order of their names; otherwise {choose}",
        )


def _is_copy(first: Numbered, second: Numbered) -> bool:
    """By their names if those agree but for the format, and otherwise by their pictures."""
    shared = sorted(first.files.keys() & second.files.keys())
    pairs = [(first.files[number], second.files[number]) for number in shared]
    if pairs and all(a.with_suffix("") == b.with_suffix("") for a, b in pairs):
        return True
    if not pairs and len(first.files) == len(second.files):
        pairs = list(zip(first.files.values(), second.files.values(), strict=True))
    sampled = pairs[:: max(len(pairs) // _COMPARED, 1)][:_COMPARED]
    try:
        pictures = [[next(pages_of(file)).pixels for file in pair] for pair in sampled]
    except ValueError:  # reading will say which frame is at fault
        return False
    if not pictures or (not shared and pictures[0][0].shape == pictures[0][1].shape):
        return False
    ours, theirs = (np.stack(list(map(_thumbnail, side))) for side in zip(*pictures, strict=True))
    has_detail = ours.any(1) | theirs.any(1)
    likeness = (ours * theirs).sum(1)[has_detail]
    if not len(likeness) or likeness.min() < _ALIKE:
        return False
    is_proxy = pairs[0][0].suffix != pairs[0][1].suffix or len({p.shape for p in pictures[0]}) > 1
    # Two takes of a still scene are alike too, but no more than one's own frames are.
    own_likeness = (ours[1:] * ours[:-1]).sum(1).max(initial=0)
    return is_proxy or bool(likeness.min() > own_likeness) or np.array_equal(ours, theirs)


def _thumbnail(pixels: np.ndarray) -> np.ndarray:
    """Flat, with a mean of 0 and a length of 1; or all zeros."""
    grey = Image.fromarray(np.nan_to_num(pixels.astype(np.float32)).mean(-1))
    small = np.asarray(grey.resize(_THUMBNAIL, Image.Resampling.BOX), float).ravel()
    small -= small.mean()
    return small / max(float(np.linalg.norm(small)), 1e-12)
