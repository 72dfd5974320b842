"""Network drives, macOS's extra files, loops of links, long names and damaged journals."""

import io
import os
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

import qtc_torch as qtc
from qtc_torch._io.writing.publishing import Stage
from qtc_torch._jobs.work_folder import WorkFolder

FILL = "--rect 8,8,6,4 --method smooth"


@pytest.fixture
def clip(scene, qtc_command):
    np.save("in.npy", scene(4))


def listing():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot delete an open file at all")
def test_no_file_is_deleted_while_open_since_nfs_would_keep_it(clip, qtc_command, monkeypatch):
    unlink, kept = os.unlink, []

    def as_on_nfs(path, *, dir_fd=None):
        inode = os.stat(path, dir_fd=dir_fd).st_ino
        if any(os.fstat(file.fd).st_ino == inode for file in psutil.Process().open_files()):
            kept.append(path)
        unlink(path, dir_fd=dir_fd)

    monkeypatch.setattr(os, "unlink", as_on_nfs)
    assert qtc_command(f"restore in.npy -o out.npy {FILL}")[0] == 0
    assert not kept and listing() == ["in.npy", "out.npy"]


def test_a_work_folder_is_opened_afresh_before_another_ranks_file_is_sought(tmp_path, monkeypatch):
    """NFS answers from its cache of absent names, until their folder is opened again."""
    ours, theirs = (WorkFolder(tmp_path, {}) for _ in range(2))
    ours.path.mkdir()
    absent, scandir, open_file = set(), os.scandir, io.open

    def cached_open(path, mode="r", *arguments, **keywords):
        if "r" in mode and (str(path) in absent or not Path(path).exists()):
            absent.add(str(path))
            raise FileNotFoundError(path)
        return open_file(path, mode, *arguments, **keywords)

    def revalidating(folder):
        absent.difference_update({name for name in absent if Path(name).parent == Path(folder)})
        return scandir(folder)

    def by_another_machine(act, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr(io, "open", open_file)
            act(*arguments)

    monkeypatch.setattr(io, "open", cached_open)
    monkeypatch.setattr(os, "scandir", revalidating)
    assert not ours.has("window") and ours.settings() is None and absent
    by_another_machine(theirs.begin, {"tile": 1})
    assert ours.settings() == {"tile": 1} and not ours.has("window")
    by_another_machine(theirs.save, "window", [torch.ones(2)])
    assert ours.has("window") and ours.load("window")[0].tolist() == [1, 1]


def test_what_systems_leave_in_a_folder_does_not_block_overwriting(clip, qtc_command):
    assert qtc_command(f"restore in.npy -o out/ {FILL}")[0] == 0
    Path("out/.qtc-partial-0123456789ab").mkdir()
    for name in ("._000000.png", "._.DS_Store", ".nfs0001"):
        Path("out", name).write_bytes(b"\0\5\26\7")
    assert qtc_command(f"restore in.npy -o out/ --overwrite {FILL}")[0] == 0
    Path("out/notes.txt").touch()
    assert "notes.txt" in qtc_command(f"restore in.npy -o out/ --overwrite {FILL}")[2]


@pytest.mark.parametrize(
    "line",
    [
        "loop.npy -o out.npy",
        "in.npy -o loop.npy",
        "in.npy -o loop.npy/",
        "in.npy -o loop.npy/%d.png",
        "in.npy -o out.npy --work-dir loop.npy",
        "in.npy -o out.npy --missing loop.npy",
        "in.npy -o out.npy --marks loop.npy",
        "in.npy -o out.npy --compare loop.npy/a.png",
        "in.npy --output-dir loop.npy",
    ],
)
def test_a_loop_of_links_is_named(line, clip, qtc_command):
    Path("loop.npy").symlink_to("loop.npy")
    status, _, said = qtc_command(f"restore {line} {FILL}")
    assert status == 1 and "loop.npy" in said and "symbolic links" in said
    assert listing() == ["in.npy", "loop.npy"]


def test_a_loop_of_links_stops_no_other_file_of_a_batch(clip, qtc_command):
    Path("a.npy").symlink_to("a.npy")
    status, _, said = qtc_command(f"restore a.npy in.npy --output-dir done {FILL}")
    assert status == 1 and "1 written" in said and "symbolic links" in said


@pytest.mark.parametrize("content", ["", '{"format": 1, "jo', "[]", '{"format": 1}', "\xff"])
@pytest.mark.parametrize("journal", ["moving.json", "published.json"])
def test_a_damaged_journal_is_named_and_nothing_is_lost(journal, content, clip, qtc_command):
    stage = Stage(Path("out.npy"), None).folder
    (stage / "old").mkdir(parents=True)
    (stage / "old/out.npy").write_text("the only copy")
    (stage / journal).write_text(content, "latin-1")
    status, _, said = qtc_command(f"restore in.npy -o out.npy {FILL}")
    assert status == 1 and f"{stage / journal} is damaged" in said
    assert journal == "published.json" or (stage / "old/out.npy").exists()


@pytest.mark.parametrize("stem", ["x" * 251, "é" * 125], ids=["letters", "accents"])
def test_the_longest_name_is_written(stem, scene, qtc_command):
    np.save(name := f"{stem}.npy", scene(4))
    for expected in ("1 written", "1 finished already"):
        status, _, said = qtc_command(f"restore {name} --output-dir done {FILL}")
        assert status == 0 and expected in said
    assert qtc.read_video(f"done/{name}").shape[0] == 4 and len(list(Path("done").iterdir())) == 2
