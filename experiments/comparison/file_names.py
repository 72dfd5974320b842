"""Readable file names, which differ whenever what they name differs."""

import hashlib
import re
from pathlib import Path

from .cases import Row

_LONGEST_PART = 80  # characters: two parts and their numbers fit a file system's 255 bytes


def of_case(row: Row, rate: bool = True, seed: bool = True) -> str:
    """Name a clip with its damage. A plot over the rates or the seeds leaves those out."""
    parts = [Path(row["clip"]).name]  # it is the name of a file already
    parts += [f"sr{row['sample_rate']:.12g}"] if rate else []
    parts += [f"seed{row['seed']}"] if seed else []
    parts += ["channels"] if "per_channel" in row else []
    parts += [f"{name}{row[name]:.12g}" for name in ("noise", "outliers") if name in row]
    parts += [safe(row["mask"].replace("file ", "file_", 1))] if "mask" in row else []
    return "_".join(parts)


def of_cell(row: Row) -> str:
    """Name a cell by its case, method and options. Its label is left out, since that may change."""
    changes = row.get("set", {})
    is_plain = all(_is_plain(value) for value in changes.values() if isinstance(value, str))
    texts = [of_method(row["method"]), *(f"{name}={value}" for name, value in changes.items())]
    column = "_".join(texts)
    if not is_plain or len(column.encode()) > _LONGEST_PART:
        column = _with_digest(column, repr([row["method"], changes]))
    return f"{of_case(row)}_{column}"


def of_method(method: str) -> str:
    place, _, function = method.rpartition(":")
    is_usual = place.endswith(".py") and _is_plain(place) and _is_plain(function)
    return safe(f"{place}_{function}" if is_usual else method)


def safe(text: str) -> str:
    """Give the text if it can be a file's name, and otherwise a likeness of it with a digest."""
    return (
        text
        if _is_plain(text) and len(text.encode()) <= _LONGEST_PART
        else _with_digest(text, text)
    )


def _is_plain(text: str) -> bool:
    """Capitals are not plain, since some file systems do not tell them apart."""
    return text == text.lower() and re.fullmatch(r"[\w.+-]+", text) is not None


def _with_digest(text: str, identity: str) -> str:
    likeness = re.sub(r"[\W_]*[^\w.=+-][\W_]*", "_", text).strip("_.")
    # The end of a long path says the most.
    likeness = likeness.encode()[-_LONGEST_PART:].decode(errors="ignore")
    return f"{likeness}-{hashlib.sha256(identity.encode(errors='replace')).hexdigest()[:6]}"
