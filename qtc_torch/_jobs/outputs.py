"""All that a job will write, checked against its inputs and each other before any work."""

import os
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from .._io.frames import Properties
from .._io.marks import DamagedClip
from .._io.writing.target import Target

Name = str | os.PathLike[str]


@dataclass(frozen=True)
class Outputs:
    video: Target | None
    comparison: Target | None
    mask: Target | None
    work: Path
    properties: Properties

    @classmethod
    def checked(
        cls,
        clip: DamagedClip,
        properties: Properties,
        names: tuple[Name | None, Name | None, Name | None],
        work_dir: Name | None,
        overwrite: bool,
    ) -> "Outputs":
        """``names`` are of the video, the comparison and the mask."""
        if not names[0] and (names[1] or not names[2]):
            raise ValueError("name an output with -o; only --save-missing works without one")
        taken, targets = clip.files, list[Target | None]()
        for name in names:
            targets.append(target := Target.checked(name, overwrite, taken) if name else None)
            taken += [target.path] if target else []
        main, *others = (target.path for target in targets if target)
        work = Path(work_dir or main.with_name(f"{main.name}.qtc-work"))
        for inner, outer in product((work, *others), (main, *others)):
            if inner is not outer and inner.resolve().is_relative_to(outer.resolve()):
                raise ValueError(f"{inner} cannot be inside the output {outer}")
        if clip.uses_alpha and properties.array:  # its fourth channel was the mask
            properties = replace(properties, array=properties.array._replace(channels=3))
        video, comparison, mask = targets
        return cls(video, comparison, mask, work, properties)
