"""All that a job will write, checked against its inputs and each other before any work."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from .._io.frames import Properties
from .._io.marks import DamagedClip
from .._io.writing.target import Target

Name = str | os.PathLike[str]


@dataclass(frozen=True)
class Outputs:
    video: Target
    comparison: Target | None
    work: Path
    properties: Properties

    @classmethod
    def checked(
        cls,
        clip: DamagedClip,
        properties: Properties,
        output: Name,
        compare: Name | None,
        work_dir: Name | None,
        overwrite: bool,
    ) -> "Outputs":
        video = Target.checked(output, overwrite, clip.files)
        comparison = (
            Target.checked(compare, overwrite, [*clip.files, video.path]) if compare else None
        )
        work = Path(work_dir or video.path.with_name(f"{video.path.name}.qtc-work"))
        for inner in (work, *([comparison.path] if comparison else [])):
            if inner.resolve().is_relative_to(video.path.resolve()):
                raise ValueError(f"{inner} cannot be inside the output {video.path}")
        if clip.uses_alpha and properties.array:  # its fourth channel was the mask
            properties = replace(properties, array=properties.array._replace(channels=3))
        return cls(video, comparison, work, properties)
