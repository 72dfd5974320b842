"""One clip in the page: its frames, its marks, its previews and its job."""

import threading
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from .._base.devices import resolve_device
from .._base.settings import Reading
from .._detection.kinds import KINDS, LABELS
from .._io.drawing import Drawing
from .._io.marks import DamagedClip, Marks
from .._io.paths import with_ending
from .._io.reading.inputs import open_source
from .._io.reading.seeking import Seeker
from .._io.stamps import stamp_of
from .._io.writing.formats import MUXERS
from .._io.writing.images import for_a_browser
from .._jobs.restoring import clean_file, restore_file
from .._jobs.work_folder import jobs_in
from .._pipeline.files.outputs import work_beside
from .._pipeline.progress import Listener
from .command_line import SHELL, command_line, quoted
from .place import check_plain
from .preview import Previewer, what_decides_detections
from .running import Runner
from .saved_marks import SavedMarks, digest
from .whole_search import WholeSearch

#: the outputs that change every pixel a little, a protected one too
_LOSSY = (".mp4", ".m4v", ".mov", ".webm", ".gif", ".jpg", ".jpeg")


class Session:
    def __init__(
        self,
        input: str,
        output: str | None,
        marks: Path | None,
        overwrite: bool,
        keywords: dict[str, Any],
    ) -> None:
        """``keywords`` are for `restore_file`."""
        self.input, self.keywords, self.overwrite = input, keywords, overwrite
        source = open_source(input, **vars(Reading.among(keywords)), repairing=True)
        self.seeker = Seeker(source)
        # A glob has no name of its own, and goes by its folder's.
        home = source.path if source.path.exists() else source.reader.files[0].parent
        home = home if home.name not in ("", "..") else home.resolve()
        self.marks = SavedMarks(
            marks or with_ending(home, ".marks.json"), self.seeker.first.size, home.name
        )
        keeps_its_kind = (
            home.is_dir()
            or self.seeker.length == 1
            or source.properties.array
            or home.suffix.lower() in MUXERS
        )
        suffix = "" if home.is_dir() else home.suffix if keeps_its_kind else ".mkv"
        self.output = Path(output or home.with_name(f"{home.stem}-restored{suffix}"))
        self.previewer = Previewer(self.seeker, resolve_device(keywords.get("device", "auto")))
        self.runner, self._previewing = Runner(), threading.Lock()
        self._search: WholeSearch | None = None
        self._result: tuple[Any, Seeker] | None = None  #: with its file's stamp
        self._writing: Path | None = None
        if output and self.marks.place.output:  # the flag outranks an earlier choice
            self.marks.move(output="")

    def describe(self) -> dict[str, Any]:
        height, width = self.seeker.first.size
        with self.marks.lock:
            document, revision = self.marks.load()
            place, version = self.marks.place, self.marks.version
        return {
            "name": self.input,
            "width": width,
            "height": height,
            "length": self.seeker.length,
            "aspect": float(self.seeker.source.properties.pixel_aspect or 1),
            "rate": float(self.keywords.get("fps") or self.seeker.source.properties.rate),
            "shell": SHELL,
            "kinds": KINDS,
            "labels": LABELS,
            "reach": DamagedClip(self.seeker.source, Marks(), False).chroma_reach,
            "lossy": _LOSSY,
            "output": place.output or self.output.name,
            "overwrite": self.overwrite,
            "document": document,
            "revision": revision,
            "accepted": place.accepted,
            "version": version,
        }

    def state(self) -> dict[str, Any]:
        """All that the page shows besides marks and pictures. It follows from the saved file."""
        job = self.runner.status  # first, so that all else is at least as new as a job's end
        with self.marks.lock:
            saved, place = self.marks.snapshot(), self.marks.place
            version, recipe = self.marks.version, self._recipe()
        output, result = self._output(place.output or self.output.name), self._finished_output()
        names = (output.with_stem(f"{output.stem}-{number}") for number in count(2))
        was_begun = (place.begun.get("output"), place.begun.get("of")) == (output.name, recipe)
        resumes = was_begun and bool(jobs_in(work_beside(output)))
        taken = _existing(output, place.report)
        return {
            "revision": saved.revision,
            "version": version,
            "recipe": recipe,
            "job": job,
            "options": place.options,
            "unused": place.unused,
            "report": place.report,
            "reviewing": place.reviewing,
            "overview": self._overview(saved.drawing, place.accepted),
            "output": {
                "name": output.name,
                "exists": bool(taken),
                "taken": [path.name for path in taken],
                "free": next(name.name for name in names if not _existing(name, place.report)),
                "resumes": resumes,
                "replaces": resumes and place.begun.get("replaces") == _stamps(taken),
            },
            "run_is_current": job.get("of", place.begun.get("of")) == recipe,
            "result": result
            and {
                "name": result.name,
                "current": place.finished["of"] == recipe,
                "has_report": self._finished_report() is not None,
            },
        }

    def choose(self, changes: dict[str, Any]) -> None:
        if others := changes.keys() - {"output", "options", "reviewing", "report", "unused"}:
            raise ValueError(f"{min(others)[:40]!r} cannot be chosen")
        self.marks.move(**changes)

    def judge(self, name: str, keep: bool) -> list[Any]:
        """Note a verdict on a repair, and give the marks that carry it out.

        The page does this itself, so that no verdict waits for an answer.
        """
        document, _, drawing, _ = self.marks.snapshot()
        if not (self._search and self._search.fits(drawing)):
            raise ValueError("the list is out of date: search the whole clip again")
        listed = self._search.ranking.listed(name)
        others = [one for one in self.marks.place.accepted if one != name]
        self.marks.move(accepted=others if keep else [*others, name])
        if keep:
            mark = listed.keeping()
            return [one for one in document["marks"] if one != mark] + [mark]
        return list(filter(None, map(listed.cleared_from, document["marks"])))

    def frame(self, number: int) -> bytes:
        return for_a_browser(self.seeker[number].pixels, self.seeker.white, "JPEG")

    def result(self, number: int) -> bytes:
        """A frame of what the last run wrote."""
        if (output := self._finished_output()) is None:
            name = self.marks.place.finished.get("output")
            raise ValueError(f"{name} is no longer there" if name else "no run has finished yet")
        if self._result is None or self._result[0] != (output, stamp_of(output)):
            self._result = (output, stamp_of(output)), self._opened_result(output)
        result = self._result[1]
        return for_a_browser(result[min(number, result.length - 1)].pixels, result.white, "JPEG")

    def report(self) -> bytes:
        """Give the report that the last run wrote."""
        if (path := self._finished_report()) is None:
            raise ValueError("there is no report: ask for one, and run again")
        return path.read_bytes()

    def found(self, number: int, document: Any) -> bytes:
        """A grey PNG whose levels are labels."""
        with self._previewing:
            detection = self.previewer.found(number, self.marks.checked(document))
        return for_a_browser(detection.labels, 255, "PNG")

    def repaired(self, number: int, document: Any) -> bytes:
        with self._previewing:
            pixels = self.previewer.repaired(
                number, self.marks.checked(document), self.marks.place.options
            )
        return for_a_browser(pixels, self.seeker.white, "JPEG")

    def search(self) -> None:
        drawing, device = self.marks.snapshot().drawing, self.previewer.device

        def job(callback: Listener) -> str:
            if self._search and not self._search.fits(drawing):
                self._search.remove_work()
            search = WholeSearch(
                self.seeker.source, drawing, work_beside(self.output), device, callback
            )
            self.previewer.use_stored(drawing, search.detection)
            self.marks.move(searched=self._search_recipe(drawing))
            self._search = search
            return f"{search.overview(drawing, ())['total']} repairs found"

        self.runner.start("search", job)

    def take_up_the_review(self) -> None:
        """Bring back the list that an earlier start made, if its detections are still stored."""
        is_current = self.marks.place.searched == self._search_recipe(self.marks.snapshot().drawing)
        if is_current and jobs_in(work_beside(self.output)):
            self.search()

    def overview(self, document: Any) -> dict[str, Any] | None:
        """Give what the whole search found, unless these marks would find something else."""
        return self._overview(self.marks.checked(document), self.marks.place.accepted)

    def _overview(self, drawing: Drawing, accepted: list[str]) -> dict[str, Any] | None:
        search = self._search
        return search.overview(drawing, set(accepted)) if search and search.fits(drawing) else None

    def close_up(self, place: int, document: Any) -> bytes:
        """The frame before, the frame as it is and repaired, and the frame after, side by side."""
        repairs = (self.overview(document) or {}).get("repairs", [])
        if not (self._search and 0 <= place < len(repairs)):
            raise ValueError("that repair is not in the list: search the whole clip again")
        repair = self._search.ranking.listed(repairs[place]["name"]).repair
        number, view = repair.frame, repair.view(self.seeker.first.size)
        with self._previewing:
            repaired = self.previewer.repaired(number, self.marks.checked(document), {}, view)
        around = np.clip([number - 1, number, number + 1], 0, self.seeker.length - 1).tolist()
        before, own, after = (self.seeker[n].pixels for n in around)
        strip = np.hstack([pixels[view] for pixels in (before, own, repaired, after)])
        return for_a_browser(strip, self.seeker.white, "PNG")

    def run(self, name: str, overwrite: bool, recipe: str | None = None) -> None:
        """Start the run. ``recipe`` is that of the state which the page shows."""
        with self.marks.lock:
            (document, _, drawing, _), place = self.marks.snapshot(), self.marks.place
            options, run = place.options, {"output": name, "of": self._recipe()}
        if recipe not in (None, run["of"]):
            raise ValueError("the marks or settings were changed elsewhere: look, and run again")
        if not (document["marks"] or document.get("find") or options.get("noise")):
            raise ValueError("nothing is marked: paint the damage, or turn on finding")
        repair = clean_file if document.get("find") else partial(restore_file, method="qt-nonlocal")
        output = self._output(name)
        search = self._search if self._search and self._search.fits(drawing) else None
        keywords: dict[str, Any] = self._keywords(output, overwrite) | {"marks": self.marks.path}
        run |= {"report": _report_beside(output).name} if place.report else {}
        replaces = {"replaces": _stamps(_existing(output, place.report))} if overwrite else {}

        def job(callback: Listener) -> str:
            if search and output.parent.is_dir():
                search.lay_into(work_beside(output))
            self.marks.move(begun=run | replaces)
            self._result, self._writing = None, output  # Windows cannot replace a file that is open
            try:
                repair(self.input, output, callback=callback, **keywords)
            finally:
                self._writing = None
            if search:
                search.remove_work()
            self.marks.move(begun={}, finished=run)
            return f"wrote {output}"

        self.runner.start("run", job, run["of"])

    def command(self, name: str, overwrite: bool) -> str:
        """What `run` does, for this system's shell."""
        finds, output = bool(self.marks.load()[0].get("find")), self._output(name)
        keywords = self._keywords(output, overwrite)
        return quoted(command_line(self.input, output, self.marks.path, finds, keywords))

    def _keywords(self, output: Path, overwrite: bool) -> dict[str, Any]:
        place = self.marks.place
        report = {"report": _report_beside(output)} if place.report else {}
        return self.keywords | place.options | report | {"overwrite": overwrite}

    def _recipe(self) -> str:
        """Give a digest that changes with whatever would change the result."""
        return digest([self.marks.load()[1], self.marks.place.options, self._input_stamp()])

    def _search_recipe(self, drawing: Drawing) -> str:
        return digest([repr(what_decides_detections(drawing)), self._input_stamp()])

    def _input_stamp(self) -> str:
        return str([stamp_of(file) for file in self.seeker.source.reader.files[:1]])

    def _finished_report(self) -> Path | None:
        path = (name := self.marks.place.finished.get("report")) and self._output(name)
        return path if path and path.is_file() else None

    def _finished_output(self) -> Path | None:
        output = (name := self.marks.place.finished.get("output")) and self._output(name)
        return output if output and output != self._writing and output.exists() else None

    def _opened_result(self, output: Path) -> Seeker:
        height, width = self.seeker.first.size
        same_kind = output.suffix.lower() == self.seeker.source.path.suffix.lower()
        layout: dict[str, Any] = {
            name: self.keywords.get(name) for name in ("pixel_format", "axes") if same_kind
        }
        return Seeker(open_source(output, size=(width, height), allow_truncated=True, **layout))

    def _output(self, name: str) -> Path:
        check_plain(name)
        return self.output.with_name(name)


def _report_beside(output: Path) -> Path:
    return with_ending(output, ".report.html")


def _existing(output: Path, with_report: bool) -> list[Path]:
    """List the files that a run to this output would replace."""
    return [path for path in (output, *[_report_beside(output)] * with_report) if path.exists()]


def _stamps(paths: list[Path]) -> str:
    return str(list(map(stamp_of, paths)))
