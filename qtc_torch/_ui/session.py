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
from .preview import Previewer
from .running import Runner
from .saved_marks import SavedMarks, digest
from .whole_search import WholeSearch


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
        (height, width), (document, revision) = self.seeker.first.size, self.marks.load()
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
            "output": self.marks.place.output or self.output.name,
            "overwrite": self.overwrite,
            "document": document,
            "revision": revision,
        }

    def state(self) -> dict[str, Any]:
        """All that the page shows besides marks and pictures. It follows from the saved file."""
        job = self.runner.status  # first, so that all else is at least as new as a job's end
        (document, revision), place = self.marks.load(), self.marks.place
        output = self._output(place.output or self.output.name)
        recipe, result = self._recipe(), self._finished_output()
        was_begun = place.begun == {"output": output.name, "of": recipe}
        names = (output.with_stem(f"{output.stem}-{number}") for number in count(2))
        return {
            "revision": revision,
            "job": job,
            "options": place.options,
            "reviewing": place.reviewing,
            "overview": self.overview(document),
            "output": {
                "name": output.name,
                "exists": output.exists(),
                "free": next(name.name for name in names if not name.exists()),
                "resumes": was_begun and bool(jobs_in(work_beside(output))),
            },
            "run_is_current": place.begun.get("of") == recipe,
            "result": result and {"name": result.name, "current": place.finished["of"] == recipe},
        }

    def choose(self, changes: dict[str, Any]) -> None:
        if others := changes.keys() - {"output", "options", "reviewing"}:
            raise ValueError(f"{min(others)[:40]!r} cannot be chosen")
        self.marks.move(**changes)

    def judge(self, name: str, keep: bool) -> list[Any]:
        """Note a verdict on a repair, and give the marks that carry it out."""
        document, _ = self.marks.load()
        if not (self._search and self._search.fits(self.marks.checked(document))):
            raise ValueError("the list is out of date: search the whole clip again")
        listed = self._search.listed(name)
        others = [one for one in self.marks.place.accepted if one != name]
        self.marks.move(accepted=others if keep else [*others, name])
        if keep:
            mark = listed.keeping(self.seeker.first.size)
            return [one for one in document["marks"] if one != mark] + [mark]
        return [mark for mark in document["marks"] if not listed.is_under(mark)]

    def frame(self, number: int) -> bytes:
        return for_a_browser(self.seeker[number].pixels, self.seeker.white, "JPEG")

    def result(self, number: int) -> bytes:
        """A frame of what the last run wrote."""
        if (output := self._finished_output()) is None:
            raise ValueError("no run has finished yet")
        if self._result is None or self._result[0] != (output, stamp_of(output)):
            self._result = (output, stamp_of(output)), self._opened_result(output)
        result = self._result[1]
        return for_a_browser(result[min(number, result.length - 1)].pixels, result.white, "JPEG")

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
        drawing, device = self.marks.checked(self.marks.load()[0]), self.previewer.device

        def job(callback: Listener) -> str:
            if self._search and not self._search.fits(drawing):
                self._search.remove_work()
            search = WholeSearch(
                self.seeker.source, drawing, work_beside(self.output), device, callback
            )
            self.previewer.use_stored(drawing, search.detection)
            self._search = search
            return f"{search.total} repairs found"

        self.runner.start("search", job)

    def overview(self, document: Any) -> dict[str, Any] | None:
        """What the whole search found, unless these marks would find something else."""
        search = self._search
        drawing = self.marks.checked(document)
        fits = search and search.fits(drawing)
        return search.overview(drawing, set(self.marks.place.accepted)) if search and fits else None

    def close_up(self, place: int, document: Any) -> bytes:
        """The frame before, the frame as it is and repaired, and the frame after, side by side."""
        repairs = (self.overview(document) or {}).get("repairs", [])
        if not (self._search and 0 <= place < len(repairs)):
            raise ValueError("that repair is not in the list: search the whole clip again")
        repair = self._search.listed(repairs[place]["name"]).repair
        number, view = repair.frame, repair.view(self.seeker.first.size)
        with self._previewing:
            repaired = self.previewer.repaired(number, self.marks.checked(document), {}, view)
        around = np.clip([number - 1, number, number + 1], 0, self.seeker.length - 1).tolist()
        before, own, after = (self.seeker[n].pixels for n in around)
        strip = np.hstack([pixels[view] for pixels in (before, own, repaired, after)])
        return for_a_browser(strip, self.seeker.white, "PNG")

    def run(self, name: str, overwrite: bool) -> None:
        document, _ = self.marks.load()
        options, run = self.marks.place.options, {"output": name, "of": self._recipe()}
        if not (document["marks"] or document.get("find") or options.get("noise")):
            raise ValueError("nothing is marked: paint the damage, or turn on finding")
        repair = clean_file if document.get("find") else partial(restore_file, method="qt-nonlocal")
        output, search = self._output(name), self._search if self.overview(document) else None
        keywords: dict[str, Any] = (
            self.keywords
            | options
            | {
                "marks": self.marks.path,
                "overwrite": overwrite,
            }
        )

        def job(callback: Listener) -> str:
            if search and output.parent.is_dir():
                search.lay_into(work_beside(output))
            self.marks.move(begun=run)
            self._result, self._writing = None, output  # Windows cannot replace a file that is open
            try:
                repair(self.input, output, callback=callback, **keywords)
            finally:
                self._writing = None
            if search:
                search.remove_work()
            self.marks.move(begun={}, finished=run)
            return f"wrote {output}"

        self.runner.start("run", job)

    def command(self, name: str, overwrite: bool) -> str:
        """What `run` does, for this system's shell."""
        finds, keywords = (
            bool(self.marks.load()[0].get("find")),
            self.keywords | self.marks.place.options | {"overwrite": overwrite},
        )
        return quoted(
            command_line(self.input, self._output(name), self.marks.path, finds, keywords)
        )

    def _recipe(self) -> str:
        """It changes with whatever would change the result."""
        stamps = [stamp_of(file) for file in self.seeker.source.reader.files[:1]]
        return digest([self.marks.load()[1], self.marks.place.options, str(stamps)])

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
