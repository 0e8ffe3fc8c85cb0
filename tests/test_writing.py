"""Wherever a run is killed, its folder holds the results of one run, and the next run loses nothing."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count

import pytest

from otsynth_nb.cli.outputs import write_results
from otsynth_nb.reporting import writing
from otsynth_nb.reporting.writing import write_together
from otsynth_nb.screening.columns import DataWarning

NAMES = "synthetic.csv", "effects.csv", "report.html"
OLD, NEW = ({**dict.fromkeys(NAMES, run), "same.csv": b"same"} for run in (b"old", b"new"))


class Killed(BaseException):
    pass


@contextmanager
def killed_at(step):
    """From this change to the disk onwards, none happens, so no clean-up does either. Gives whether that came about."""
    steps, died = count(), []

    def mortal(action):
        def act(*arguments, **options):
            if next(steps) >= step:
                died.append(True)
                raise Killed
            return action(*arguments, **options)

        return act

    with pytest.MonkeyPatch.context() as patch:
        for name in "rename", "replace", "unlink", "rmdir", "mkdir":
            patch.setattr(os, name, mortal(getattr(os, name)))
        with suppress(Killed):
            yield died


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_kill_at_any_step_and_another_during_the_repair(tmp_path):
    for step in count():
        write_together(first := tmp_path / str(step), OLD)
        with killed_at(step) as died:
            write_together(first, NEW)
        if not died:
            break
        for second_step in count():
            folder = shutil.copytree(first, tmp_path / f"{step}-{second_step}")
            with killed_at(second_step) as died, writing.sole_writer(folder, []):
                pass
            assert files(folder).items() <= OLD.items() or files(folder).items() <= NEW.items()
            write_together(folder, {"other": b""})
            assert files(folder) in (OLD | {"other": b""}, NEW | {"other": b""})
            assert len(list(folder.iterdir())) == len(OLD) + 1
            if not died:
                break
    assert step > 2 * len(NEW) and files(first) == NEW


def test_an_edited_result_outlives_any_kill_and_no_other_is_kept(tmp_path):
    for step in count():
        write_results(folder := tmp_path / str(step), OLD)
        (folder / "effects.csv").write_bytes(b"edited")
        with killed_at(step) as died:
            write_results(folder, NEW)
        write_results(folder, NEW)
        assert {path.name for path in folder.iterdir()} == {*NEW, "effects.kept-1.csv"}
        assert (folder / "effects.kept-1.csv").read_bytes() == b"edited"
        if not died:
            break


KILLED_RUN = """
import os, pathlib, signal, sys
from otsynth_nb.reporting.writing import write_together

replace = os.replace
os.replace = lambda *paths: (replace(*paths), os.kill(os.getpid(), signal.SIGKILL))
write_together(pathlib.Path(sys.argv[1]), {"a.csv": b"new", "b.csv": b"new"})
"""


def test_a_real_kill_and_an_edit_made_after_it(tmp_path):
    write_together(tmp_path, {"a.csv": b"old", "b.csv": b"old"})
    assert subprocess.run([sys.executable, "-c", KILLED_RUN, tmp_path]).returncode == -signal.SIGKILL
    assert files(tmp_path) == {"a.csv": b"new"}
    (tmp_path / "a.csv").write_bytes(b"edited")
    with pytest.warns(DataWarning, match="kept as a.kept-1.csv"):
        write_together(tmp_path, {"c": b""})
    assert files(tmp_path) == {"a.csv": b"edited", "a.kept-1.csv": b"old", "b.csv": b"old", "c": b""}


def test_runs_side_by_side_take_turns(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda run: write_together(tmp_path, dict.fromkeys(NAMES, b"%d" % run)), range(40)))
    assert len(list(tmp_path.iterdir())) == len(NAMES) and len(set(files(tmp_path).values())) == 1


@pytest.mark.parametrize("locks", [True, False])
def test_only_staging_folders_are_removed(tmp_path, monkeypatch, locks):
    if not locks:
        monkeypatch.setattr(writing, "_lock", lambda *_: False)
        monkeypatch.setattr(writing, "_PATIENCE", 0)
    for name in ".otsynth-a1b2c3d4/new-effects.csv", ".otsynth-my_notes/plan.txt":
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    write_together(tmp_path, NEW)
    assert {path.name for path in tmp_path.iterdir()} == {*NEW, ".otsynth-my_notes"}
