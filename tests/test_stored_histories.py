"""What becomes of a tuning history between calls."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import autograd.numpy as anp
import h5py
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import xpdiff as xd
from tests import stored_cases as cases
from tests.test_stored_version1 import FILES, write_history
from xpdiff import Param, terms

RIDGE, OUTER = terms.Ridge(Param("u")), terms.Distance([0.1])
# x = 1 / (1 + u), so the outer loss is least at u = 9.
PLAIN = {"problem": terms.Distance([1.0]) + RIDGE, "u": 1.0, "outer": OUTER}


def tune(path, **changes):
    return xd.tune(**PLAIN | changes, path=path)


def losses(tuned):
    return [step.loss for step in tuned.history]


def stored(path):
    with h5py.File(path) as file:
        return file.attrs["format_version"], file["loss"][()].tolist()


def snapshot(folder):
    return {file: file.is_file() and file.read_bytes() for file in folder.rglob("*")}


def assert_refused(path, message, **changes):
    before, seen = snapshot(path.parent), []
    with pytest.raises(xd.InputError, match=message):
        tune(path, callback=seen.append, **changes)
    assert (snapshot(path.parent), seen) == (before, [])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


# Identity


def operator(entry):
    return terms.LeastSquares(aslinearoperator(np.array([[entry]])), [1.0])


def function(target):
    return terms.from_function(lambda x, u: anp.sum((x - target) ** 2) / 2)


def own_loss(scale):
    class Own(terms.LeastSquares):
        def loss(self, xp, z, y):
            return scale * (z - y) ** 2 / 2

        def derivatives(self, xp, z, y):
            return scale * (z - y), lambda: scale * xp.ones_like(z)

    return Own([[1.0]], [1.0])


@pytest.mark.parametrize("opaque", [operator, function, own_loss])
@pytest.mark.parametrize("place", ["problem", "outer", "holdout", "second fold"])
def test_other_code_is_refused_and_the_same_code_resumes(path, opaque, place):
    def call(number):
        problem, run = opaque(number) + RIDGE, {"x0": [0.0], "max_steps": 1}
        if place == "second fold":
            return run | {"problem": [PLAIN["problem"], problem], "outer": [OUTER] * 2}
        return run | {place: problem if place == "problem" else opaque(number)}

    first = tune(path, **call(1.0))
    assert_refused(path, "another function or operator", **call(2.0))
    assert losses(tune(path, **call(1.0 + 2e-16))) == losses(first)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"outer": terms.Distance([0.2])}, "other data"),
        ({"holdout": OUTER}, "other data"),
        ({"u": 2.0}, "another u"),
        ({"shrink": 1.0}, "other bounds, wrt or shrink"),
        ({"problem": terms.Distance([1.0]) + terms.Ridge(Param("u", upper=5))}, "other bounds"),
    ],
)
def test_the_refusal_names_what_differs(path, change, cause):
    tune(path, max_steps=1)
    assert_refused(path, f"holds a run with {cause}", **change)


def test_x0_may_change_on_a_convex_problem(path):
    first = tune(path, problem=operator(1.0) + RIDGE, max_steps=2)
    again = tune(path, problem=operator(1.0) + RIDGE, x0=first.x)
    assert losses(again)[:3] == losses(first)
    assert again.u == pytest.approx(9, rel=1e-3)


def test_x0_may_not_change_where_it_picks_the_minimiser(path):
    wells = terms.from_function(lambda x, u: anp.sum((x**2 - 4) ** 2)) + RIDGE
    tune(path, problem=wells, x0=[2.0], max_steps=1)
    assert_refused(path, "another start", problem=wells, x0=[-2.0])


def test_a_change_that_the_probes_miss_warns(path):
    def bent(by):
        far = terms.from_function(lambda x, u: by * anp.sum(anp.maximum(x - 100, 0) ** 2))
        return {"problem": terms.Distance([1e3]) + far + RIDGE, "max_steps": 0}

    tune(path, **bent(1.0))
    with pytest.warns(xd.ConvergenceWarning, match="step 0 has other losses now"):
        tune(path, **bent(9.0))


def test_a_converged_run_goes_on_only_for_a_smaller_tol(path):
    case = cases.HISTORIES["a feature"]
    first = tune(path, **case, tol=1e-2)
    content = path.read_bytes()
    again = tune(path, **case, tol=1e-2)
    assert (again.status, losses(again), path.read_bytes()) == ("converged", losses(first), content)
    assert tune(path, **case, tol=1e-6).loss < first.loss


# Formats


def test_a_history_of_format_version_2_resumes(path):
    shutil.copy(FILES / "rich-version2.h5", path)
    before, seen = stored(path)[1], []
    tuned = tune(path, **cases.RICH_HISTORY, max_steps=5, callback=seen.append)
    assert (len(before), len(seen)) == (4, 2)
    assert stored(path) == (2, losses(tuned)) == (2, before + [step.loss for step in seen])


@pytest.mark.parametrize(("version", "message"), [(3, "version 3.*Upgrade"), (2, "damaged")])
def test_an_edited_history_is_refused(path, version, message):
    tune(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = version
    assert_refused(path, message)


@pytest.mark.parametrize("kept", [0, 100, -4, -1])
def test_a_history_that_is_cut_short_is_refused(path, kept):
    tune(path)
    path.write_bytes(path.read_bytes()[:kept])
    assert_refused(path, "damaged")


@pytest.mark.parametrize("version", [0, 1, 3])
def test_a_damaged_version_number_does_not_switch_the_checksum_off(path, version):
    tune(path)
    content = bytearray(path.read_bytes())
    content[content.index((2).to_bytes(8, "little"), content.index(b"format_version"))] = version
    path.write_bytes(content)
    assert_refused(path, "damaged")


def test_version_1_with_other_code_is_refused(path):
    write_history(path, "operator")
    path.with_name("run.h5.lock").touch()
    other = terms.LeastSquares(aslinearoperator(2 * cases.A), cases.Y) + RIDGE
    case = cases.HISTORIES["operator"] | {"problem": other}
    assert_refused(path, "another function or operator", **case)


@pytest.mark.parametrize(
    ("name", "row", "factor"),
    [
        ("loss", -1, 2),
        ("holdout", -1, 2),
        ("holdout", 1, 1e-3),
        ("u/u", 0, 1 + 1e-9),
        ("u/u", 1, -1),
        ("trail/theta", -1, 1 + 1e-9),
        ("trail/theta", 1, 2),
        ("seconds", 1, 1e9),
        ("gradient_norm", 1, -1),
    ],
)
def test_version_1_with_numbers_that_do_not_fit_is_refused(path, name, row, factor):
    shutil.copy(FILES / "rich-version1.h5", path)
    path.with_name("run.h5.lock").touch()
    with h5py.File(path, "r+") as file:
        file[name][row] *= factor
    assert_refused(path, "damaged", **cases.RICH_HISTORY)


def test_version_1_with_a_damaged_memory_does_not_stop_short(path):
    shutil.copy(FILES / "rich-version1.h5", path)
    with h5py.File(path, "r+") as file:
        file["trail/gradient"][-2] *= 2.0**64
    tuned, unbroken = tune(path, **cases.RICH_HISTORY), tune(None, **cases.RICH_HISTORY)
    assert losses(tuned)[-1] == pytest.approx(losses(unbroken)[-1], rel=1e-2)


@pytest.mark.parametrize(("syncs", "version"), [(1, 1), (2, 2)], ids=["before", "after"])
def test_a_kill_at_the_rename_leaves_either_version_whole(path, syncs, version):
    shutil.copy(FILES / "tuning-version1.h5", path)
    before = stored(path)[1]
    script = f"""
import os, sys, xpdiff as xd
from tests.problems import R
left = iter(range({syncs} - 1, -1, -1))
os.fsync = lambda descriptor: next(left) or os._exit(9)
xd.tune(R, 1.0, xd.terms.Distance(0.1), path=sys.argv[1])
"""
    done = subprocess.run([sys.executable, "-c", script, path], cwd=FILES.parent.parent)
    assert (done.returncode, stored(path)[0]) == (9, version)
    tuned = tune(path, problem=terms.Distance(1.0) + RIDGE, outer=terms.Distance(0.1))
    assert losses(tuned)[: len(before)] == before
    assert tuned.u == pytest.approx(9, rel=1e-3)
    assert stored(path) == (2, losses(tuned))
    assert sorted(os.listdir(path.parent)) == ["run.h5", "run.h5.lock"]


# Paths


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    tuned = tune("~/run.h5")
    assert os.listdir(tmp_path) == ["home"]
    assert stored(tmp_path / "home/run.h5") == (2, losses(tuned))


def test_a_relative_path_is_fixed_at_the_start(tmp_path, monkeypatch):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    tuned = tune("run.h5", callback=lambda step: os.chdir(elsewhere))
    assert stored(tmp_path / "run.h5") == (2, losses(tuned))
    assert os.listdir(elsewhere) == []


def test_a_link_is_followed_and_kept(path):
    tune(path, max_steps=1)
    (link := path.with_name("link.h5")).symlink_to(path)
    tuned = tune(link)
    assert link.is_symlink()
    assert stored(path) == (2, losses(tuned))


def test_a_second_writer_is_refused(path):
    tuned = tune(path, callback=lambda step: assert_refused(path, "in use by another"))
    assert losses(tune(path)) == losses(tuned)


def test_a_history_that_another_process_holds_is_refused(path):
    hold = "import sys, filelock\nwith filelock.FileLock(sys.argv[1]): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, f"{path}.lock"], **pipes) as holder:
        holder.stdout.readline()
        assert_refused(path, "in use by another process")
        holder.communicate(b"\n")


def test_a_path_that_holds_something_else_is_refused(path):
    path.mkdir()
    assert_refused(path, "is a folder")
    (path / "notes").write_text("mine")
    assert_refused(path / "notes", "not HDF5")
    assert_refused(path / "notes" / "run.h5", "Cannot open the history")
    shutil.copy(FILES / "paper-v1.h5", path)
    assert_refused(path / "paper-v1.h5", "is not a tuning history")
    with pytest.raises(xd.InputError, match="Cannot use the path"):
        tune("run\0.h5")


def test_only_its_own_partial_files_are_cleared(path):
    names = ["run.h5.123.partial", "other.h5.123.partial", "run.h5.mine.partial"]
    for name in names:
        path.with_name(name).touch()
    tune(path)
    assert {file.name for file in path.parent.glob("*.partial")} == set(names[1:])


@pytest.fixture(params=["by access", "by the lock"])
def forbid_writing(request, monkeypatch):
    def deny(name, flags, *arguments, real=os.open, **options):
        if flags & (os.O_WRONLY | os.O_RDWR):
            raise OSError(errno.EROFS, "Read-only file system")
        return real(name, flags, *arguments, **options)

    if request.param == "by access":
        return lambda: monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    return lambda: monkeypatch.setattr(os, "open", deny)


def test_a_read_only_folder_is_refused_before_any_solve(path, forbid_writing):
    forbid_writing()
    unsolvable = terms.from_derivatives(grad=lambda x, u: np.nan * x)
    assert_refused(path, "(?i)Cannot write the history.*read-only", problem=unsolvable, x0=[0.0])


def test_a_read_only_history_is_read_but_not_continued(tmp_path, forbid_writing):
    done, cut, old = (tmp_path / name for name in ("done.h5", "cut.h5", "old.h5"))
    finished, unfinished = tune(done), tune(cut, max_steps=2)
    write_history(old, "plain")
    before = snapshot(tmp_path)
    forbid_writing()
    again = tune(done)
    assert (again.status, losses(again)) == ("converged", losses(finished))
    assert_refused(cut, "pass max_steps=2")
    assert losses(tune(cut, max_steps=2)) == losses(unfinished)
    assert losses(tune(old, **cases.HISTORIES["plain"], max_steps=2)) == stored(old)[1]
    assert snapshot(tmp_path) == before


def test_a_read_only_file_is_not_replaced(path, monkeypatch):
    tune(path, max_steps=1)
    monkeypatch.setattr(os, "access", lambda name, mode: Path(name).is_dir())
    assert_refused(path, "the file is read-only")


def test_a_full_disk_keeps_what_was_saved(path, monkeypatch):
    def fsync(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    first = tune(path, max_steps=2)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert_refused(path, "No space left.*resumes from its step 2")
        with pytest.raises(OSError, match="No space left"):
            tune(path)
    assert losses(tune(path))[:3] == losses(first)


def test_ctrl_c_in_any_solve_leaves_a_history_that_resumes(tmp_path):
    def interrupted_at(last):
        def grad(x, u):
            calls.append(1)
            if len(calls) == last:
                raise KeyboardInterrupt
            return x - 1 + u * x

        calls = []
        problem = terms.from_derivatives(
            grad=grad, hvp=lambda x, u, v: v + u * v, mixed_transpose=lambda x, u, v: v @ x
        )
        return {"problem": problem, "x0": [0.0], "tol": 1e-300}, calls

    whole, calls = interrupted_at(None)
    tune(tmp_path / "whole.h5", **whole)
    total = len(calls)
    for last in range(total // 2, total, max(total // 40, 1)):
        path = tmp_path / f"{last}.h5"
        cut = tune(path, **interrupted_at(last)[0])
        assert cut.status == "interrupted"
        assert losses(tune(path, **whole, max_steps=0)) == losses(cut)
