"""Where the user is with one clip: the part of the page's state that is not marks."""

from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ..methods._nonlocal.schedule import NonlocalOptions


@dataclass(frozen=True)
class Place:
    output: str = ""  #: the name to save as, if the user has chosen one
    options: dict[str, Any] = field(default_factory=dict)  #: of ``qt-nonlocal``
    accepted: list[str] = field(default_factory=list)  #: the names of repairs
    reviewing: str = ""  #: the name of one
    #: Each is a run's ``output``, and a digest of what it was made ``of``.
    begun: dict[str, str] = field(default_factory=dict)
    finished: dict[str, str] = field(default_factory=dict)

    def changed(self, changes: Any) -> "Place":
        """They come from a request or a file, and are checked."""
        if not isinstance(changes, dict):
            raise ValueError("expected an object")
        names = [one.name for one in fields(self)]
        for name, value in changes.items():
            if name not in names:
                raise ValueError(f"{name[:40]!r} is not one of {', '.join(names)}")
            if type(value) is not type(getattr(self, name)):
                raise ValueError(f"{name} must be a {type(getattr(self, name)).__name__}")
        place = replace(self, **changes)
        NonlocalOptions(**place.options)
        if not all(isinstance(name, str) for name in place.accepted):
            raise ValueError("accepted must be a list of names")
        for run in filter(None, (place.begun, place.finished)):
            if {name: type(value) for name, value in run.items()} != {"output": str, "of": str}:
                raise ValueError("a run must have an output, and what it is of")
            check_plain(run["output"])
        if place.output:
            check_plain(place.output)
        return place

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value}


def check_plain(name: str) -> None:
    if not name.strip() or name in (".", "..") or Path(name).name != name or "\0" in name:
        raise ValueError("the output must be a plain file name; qtc ui -o chooses its folder")
