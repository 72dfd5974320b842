"""All that a job will write, claimed and checked against its inputs before any work."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from ..._base.settings import Name, Settings, Writing
from ..._io.frames import Properties
from ..._io.marks import DamagedClip
from ..._io.paths import resolved, with_ending
from ..._io.reading.pipes import PIPE
from ..._io.writing.frame_names import Origin
from ..._io.writing.publishing import Publication, Stage
from ..._io.writing.standard_output import StandardOutput
from ..._io.writing.target import Target, claim_file, output_properties

_once_published: ContextVar[Callable[[], object] | None] = ContextVar("published", default=None)


def work_beside(output: Path) -> Path:
    return with_ending(output, ".qtc-work")


@contextlib.contextmanager
def on_publishing(callback: Callable[[], object]) -> Iterator[None]:
    """Call it when a job's outputs are in place, while a kill would still let the job be redone."""
    token = _once_published.set(callback)
    try:
        yield
    finally:
        _once_published.reset(token)


def _checked_work_folder(asked: Writing, work_dir: Name | None) -> Path:
    """Refuse outputs that cannot go together, and give the work folder."""
    video, mask = asked.output, asked.save_missing
    if not video and (asked.compare or asked.report or not mask):
        raise ValueError("name an output with -o; only --save-missing works without one")
    if PIPE in map(str, (asked.compare, mask, asked.report)):
        raise ValueError("only the video can go to standard output")
    if asked.pipe_format and str(video) != PIPE:
        raise ValueError("--pipe-format is for -o -; a file's suffix sets its format")
    if asked.report and Path(asked.report).suffix.lower() != ".html":
        raise ValueError(f"{asked.report} must end in .html")
    work = Path(work_dir or work_beside(Path(video or mask or "")))
    main, *others = (Path(name) for name in (video, asked.compare, mask, asked.report) if name)
    if resolved(work) in {resolved(path) for path in (main, *others)}:
        raise ValueError(f"{work} cannot be both the work folder and an output")
    for inner, outer in product((work, *others), (main, *others)):
        if resolved(inner).parent.is_relative_to(resolved(outer)):
            raise ValueError(f"{inner} cannot be inside the output {outer}")
    return work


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
        settings: Settings,
        clip: DamagedClip,
        inputs: Sequence[Path],
        publication: Publication | None,
    ) -> "Outputs":
        asked, source = settings.writing, clip.source
        properties = output_properties(source, asked.fps, asked.crf, asked.sound, asked.chroma)
        work = _checked_work_folder(asked, settings.resources.work_dir)
        if clip.uses_alpha and properties.array:  # its fourth channel was the mask
            properties = replace(properties, array=properties.array._replace(channels=3))
        outputs = cls(work, properties, bool(asked.output), publication)
        if publication is None:
            return outputs
        taken, origin = list(inputs), Origin.of(source, asked.keep_names or source.is_pattern)

        def claimed(name: Name | None, origin: Origin) -> Target | None:
            if not name:
                return None
            if str(name) == PIPE:
                return StandardOutput.like(properties, asked.pipe_format)
            target = Target.claimed(publication, name, asked.overwrite, taken, origin)
            taken.append(target.path)
            return target

        video, counted = claimed(asked.output, origin), replace(origin, files=())
        comparison, mask = claimed(asked.compare, counted), claimed(asked.save_missing, counted)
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
