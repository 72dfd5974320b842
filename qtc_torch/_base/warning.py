"""Warning the user, and keeping a job's warnings for its report."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_kept: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(message: str, category: type[Warning] = UserWarning, stacklevel: int = 1) -> None:
    """Call `warnings.warn`, and keep the message even if the caller's filters hide it."""
    if (kept := _kept.get()) is not None and message not in kept:
        kept.append(message)
    warnings.warn(message, category, stacklevel + 1)


@contextlib.contextmanager
def keeping_warnings() -> Iterator[None]:
    """Keep the warnings of this thread, and of those that it starts with its context."""
    token = _kept.set([])
    try:
        yield
    finally:
        _kept.reset(token)


def kept_warnings() -> list[str]:
    """List the different warnings so far, in their order."""
    return list(_kept.get() or ())
