"""All that a job will write, claimed and checked against its inputs before any work."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

from .._io.frames import Properties
from .._io.marks import DamagedClip
from .._io.reading.pipes import PIPE
from .._io.writing.frame_names import Origin
from .._io.writing.publishing import Publication, Stage
from .._io.writing.standard_output import StandardOutput
from .._io.writing.target import Target, claim_file

Name = str | os.PathLike[str]

_once_published: ContextVar[Callable[[], object] | None] = ContextVar("published", default=None)


def work_beside(output: Path) -> Path:
    return output.with_name(f"{output.name}.qtc-work")


@contextlib.contextmanager
def on_publishing(callback: Callable[[], object]) -> Iterator[None]:
    """Call it when a job's outputs are in place, while a kill would still let the job be redone."""
    token = _once_published.set(callback)
    try:
        yield
    finally:
        _once_published.reset(token)


class Request(NamedTuple):
    """The outputs as the user named them."""

    video: Name | None
    comparison: Name | None
    mask: Name | None
    report: Name | None
    work_dir: Name | None
    overwrite: bool
    keep_names: bool
    pipe_format: str | None

    def check(self) -> None:
        if not self.video and (self.comparison or self.report or not self.mask):
            raise ValueError("name an output with -o; only --save-missing works without one")
        if PIPE in map(str, (self.comparison, self.mask, self.report)):
            raise ValueError("only the video can go to standard output")
        if self.pipe_format and str(self.video) != PIPE:
            raise ValueError("--pipe-format is for -o -; a file's suffix sets its format")
        if self.report and Path(self.report).suffix.lower() != ".html":
            raise ValueError(f"{self.report} must end in .html")
        named = (self.video, self.comparison, self.mask, self.report)
        main, *others = (Path(name) for name in named if name)
        if self.work.resolve() in {path.resolve() for path in (main, *others)}:
            raise ValueError(f"{self.work} cannot be both the work folder and an output")
        for inner, outer in product((self.work, *others), (main, *others)):
            if inner.resolve().parent.is_relative_to(outer.resolve()):
                raise ValueError(f"{inner} cannot be inside the output {outer}")

    @property
    def work(self) -> Path:
        return Path(self.work_dir or work_beside(Path(self.video or self.mask or "")))


@dataclass(frozen=True)
class Outputs:
    """Only the first rank has any. The others know ``work``, and whether to fill."""

    work: Path
    properties: Properties
    wants_video: bool = False
    publication: Publication | None = None
    video: Target | None = None
    comparison: Target | None = None
    mask: Target | None = None
    report: Stage | None = None

    @classmethod
    def of(
        cls,
        asked: Request,
        clip: DamagedClip,
        inputs: Sequence[Path],
        properties: Properties,
        publication: Publication | None,
    ) -> "Outputs":
        asked.check()
        if clip.uses_alpha and properties.array:  # its fourth channel was the mask
            properties = replace(properties, array=properties.array._replace(channels=3))
        outputs = cls(asked.work, properties, bool(asked.video), publication)
        if publication is None:
            return outputs
        taken, origin = list(inputs), Origin.of(clip.source, asked.keep_names)

        def claimed(name: Name | None, origin: Origin) -> Target | None:
            if not name:
                return None
            if str(name) == PIPE:
                return StandardOutput.like(properties, asked.pipe_format)
            target = Target.claimed(publication, name, asked.overwrite, taken, origin)
            taken.append(target.path)
            return target

        video, counted = claimed(asked.video, origin), replace(origin, files=())
        comparison, mask = claimed(asked.comparison, counted), claimed(asked.mask, counted)
        report = None
        if asked.report:
            report = claim_file(publication, Path(asked.report), asked.overwrite, taken)
        return replace(outputs, video=video, comparison=comparison, mask=mask, report=report)

    def publish(self, clip: DamagedClip) -> None:
        for source in clip.sources:
            source.check_unchanged()
        if self.publication:
            self.publication.publish()
        if callback := _once_published.get():
            callback()
