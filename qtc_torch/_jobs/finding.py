"""Finding the damage in a file: resumably, on all ranks, and field by field if it is interlaced."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from .._base.memory import planning_memory
from .._finding.findings import Findings, stretch_length
from .._finding.search import Search
from .._io.marks import DamagedClip
from .._solving.plan import Limits
from .background import prefetched
from .fields import Pictures, fields_of
from .job import open_work, surveyed
from .progress import Listener, Progress
from .ranks import Ranks
from .work_folder import WorkFolder


@dataclass(frozen=True)
class Found:
    """What was found in each field, and where it is stored."""

    clip: DamagedClip
    fields: list[tuple[slice, Findings]]
    folders: list[WorkFolder]

    def __iter__(self) -> Iterator[np.ndarray]:
        """Each frame's ``(H, W)`` labels, less what the user has said to keep."""
        drawing = self.clip.marks.drawing
        frames = zip(*(findings for _, findings in self.fields), strict=True)
        for index, parts in enumerate(frames, self.clip.source.start):
            labels = np.empty(self.clip.first.size, np.uint8)
            for (rows, _), part in zip(self.fields, parts, strict=True):
                labels[rows] = part
            yield labels * ~drawing.layers(index).kept if drawing else labels

    def remove(self) -> None:
        for folder in self.folders:
            folder.remove()


def find_damage(
    clip: DamagedClip,
    search: Search,
    limits: Limits,
    ranks: Ranks,
    work: Path,
    tell: Listener,
    check_length: Callable[[int], None],
) -> Found:
    """``check_length`` may refuse the clip's length, before any search."""
    found, search = Found(clip, [], []), in_fields(search, clip)
    for rows in fields_of(clip):
        pictures = Pictures(clip, rows)
        survey, digest = surveyed(pictures, tell)
        check_length(survey.shape[0])
        identity = {
            "input": digest,
            "first": clip.source.start,
            "search": dataclasses.asdict(search),
        }
        longest = stretch_length(survey.shape, limits.memory or planning_memory(ranks.device))
        folder, settings = open_work(work, identity, ranks, {"stretch": longest}.copy)
        findings = Findings(
            survey, search, settings["stretch"], ranks.device, folder, clip.source.start
        )
        pending = ranks.broadcast(findings.unfinished)
        if done := len(findings.stretches) - len(pending):
            tell(
                Progress(
                    "note",
                    message=f"resuming: {done} of {len(findings.stretches)} stretches are searched",
                )
            )
        findings.find(
            prefetched(pictures), ranks.share(pending), partial(_searched, tell, survey.shape[0])
        )
        ranks.gather(None)
        found.fields.append((rows, findings))
        found.folders.append(folder)
    return found


def _searched(tell: Listener, total: int, done: int) -> None:
    tell(Progress("finding", done, total))


def in_fields(search: Search, clip: DamagedClip) -> Search:
    """With its boxes in the rows of one field, if the clip has two."""
    if len(fields_of(clip)) == 1:
        return search
    boxes = (box._replace(y=box.y // 2, height=box.height // 2 + 1) for box in search.overlays)
    return dataclasses.replace(search, overlays=tuple(boxes))
