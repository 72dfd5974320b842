"""The one way through a job on files: read, find, fill, write."""

from statistics import fmean

from .._base.memory import return_freed_memory
from .._solving.plan import make_plan
from .detection import find, tallied
from .earlier_releases import reading_of_0_1
from .filling import begin_fills, estimated_psnr
from .progress import Report
from .reading import check_something_is_asked, missing_shares, read
from .task import Task
from .writing import try_out, write


def in_stages(task: Task, estimate: bool, tune: bool) -> Report:
    readings = reading_of_0_1(task, tune) or read(task, task.clip)
    probe, video = readings[0].probe, task.outputs.wants_video
    white = task.outputs.properties.white or probe.scale.white
    check_something_is_asked(task, any(missing_shares(readings)))
    try_out(task, white, probe.shape[0])

    found, shares = None, {}
    if task.detector:
        if video and task.limits.memory:  # refuse a small budget now, and not after the search
            make_plan(probe.shape, probe.dtype, task.solver, task.limits)
        found = find(task, task.detector, readings)
        return_freed_memory()
        shares = tallied(task, task.detector, found)
        readings = read(task, found)
    searches, missing = found.folders if found else [], missing_shares(readings)

    fills = begin_fills(task, readings, searches, tune) if video else []
    expected = estimated_psnr(task, fills) if estimate and video and task.ranks.is_first else None
    converged = all([fill.prepare() for fill in fills])  # noqa: C419  every fill must be prepared

    if task.ranks.is_first:
        write(task, fills, found, missing, white)
        task.outputs.publish(task.clip)
        for folder in (*searches, *(fill.folder for fill in fills)):
            folder.remove()
        converged &= all(fill.pieces.converged for fill in fills)
        if not converged:
            task.solver.warn_unconverged()
    written = task.outputs.video.path if task.outputs.video else None
    return Report(written, len(missing), fmean(missing), converged, expected, shares)
