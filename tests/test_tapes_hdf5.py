"""What becomes of a tape on disk between calls."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import xpdiff as xd
from tests import stored_cases as cases
from xpdiff._core.errors import TapeError

ROOT = Path(__file__).parent.parent
SOLVER = xd.solvers.HeavyBall(step=0.05, momentum=0.5)
TARGET, U = np.array([1.0, -2.0, 3.0]), np.array([0.5, 1.0, 1.5])
FIRST, MIDDLE, LAST = (f"{k:09d}-{k + 9:09d}.h5" for k in (0, 10, 20))
# Two steps check a stored tape, and the solution's residual takes a few more gradients.
CHECKS = 6


class Ridged:
    """½ ‖x − target‖² + ½ Σ u x², from callables. `hook(x)` may bend each gradient, or raise."""

    def __init__(self, hook=lambda x: 0.0):
        self.gradients, self.hook = 0, hook
        self.problem = xd.terms.from_derivatives(
            grad=self.grad,
            hvp=lambda x, u, v: v + u * v,
            mixed=lambda x, u, du: du * x,
            mixed_transpose=lambda x, u, v: v * x,
        )

    def grad(self, x, u):
        self.gradients += 1
        return x - TARGET + u * x + self.hook(x)


def differentiate(path, problem=None, u=U, r=TARGET, repair=False, **run):
    """The derivative as a list, by way of a tape at `path`, or in memory if that is None."""
    tape = path and xd.tapes.HDF5(path, segment_size=10, repair=repair)
    run = {"x0": np.zeros(3), "solver": SOLVER, "steps": 29} | run
    problem = problem or Ridged().problem
    return xd.vjp(problem, u, r, mode=xd.Exact(tape=tape), **run).value.tolist()


def iterates(path):
    with h5py.File(path / "tape.h5") as file:
        return file["iterates"][...]


def snapshot(path):
    return {file: file.is_file() and file.read_bytes() for file in path.parent.rglob("*")}


def assert_refused(path, message, **arguments):
    before = snapshot(path)
    with pytest.raises(TapeError, match=message):
        differentiate(path, **arguments)
    assert snapshot(path) == before


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.tape"


@pytest.fixture
def tape(path):
    differentiate(path)
    return path


# Reuse


@pytest.mark.parametrize("steps", [0, 1, 10, 15, 29, 30, 55])
def test_only_steps_beyond_the_tape_are_taken(tape, steps):
    before, counted = iterates(tape), Ridged()
    found = differentiate(tape, counted.problem, r=U, steps=steps)
    assert found == differentiate(None, r=U, steps=steps)
    assert counted.gradients <= max(steps - 29, 0) + CHECKS
    assert len(iterates(tape)) == max(steps, 29) + 1
    np.testing.assert_array_equal(iterates(tape)[:30], before)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_run_that_raised_resumes(path, error):
    def interrupt(x):
        if broken.gradients > 25:
            raise error
        return 0.0

    broken, counted = Ridged(interrupt), Ridged()
    with pytest.raises(error):
        differentiate(path, broken.problem)
    assert len(iterates(path)) > 25 - CHECKS
    assert differentiate(path, counted.problem) == differentiate(None)
    assert counted.gradients < 15


def test_the_callback_sees_each_iterate_once_across_a_resume(path):
    seen = []

    def callback(iterate):
        if iterate.phase == "solve" and iterate.step:
            seen.append(iterate.step)
            if iterate.step == 14:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        differentiate(path, callback=callback)
    assert differentiate(path, callback=callback) == differentiate(None)
    assert seen == list(range(1, 30))


def test_iterates_that_are_not_finite_are_not_kept(path):
    with pytest.raises(xd.XpdiffError):
        differentiate(path, Ridged(lambda x: np.nan if x[0] > 0.55 else 0.0).problem)
    assert np.isfinite(iterates(path)).all()
    assert differentiate(path) == differentiate(None)


def test_a_killed_writer_costs_no_bits():
    command = [sys.executable, ROOT / "tools/kill_writer.py", "--kills", "3"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "3 of 3 reruns gave the same bits" in done.stdout, done.stderr


def test_what_a_killed_writer_left_is_put_in_order(tape):
    (tape / "tape.h5").unlink()
    (tape / LAST).rename(tape / f"{LAST}.123.partial")
    (tape / "notes.txt").write_text("mine")
    assert differentiate(tape) == differentiate(None)
    assert set(os.listdir(tape)) == {FIRST, MIDDLE, LAST, "tape.h5", "tape.lock", "notes.txt"}
    assert len(iterates(tape)) == 30


def test_an_archived_tape_is_reused_without_writing(tape, monkeypatch):
    (tape / "tape.lock").unlink()
    before = snapshot(tape)
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    assert differentiate(tape, r=U) == differentiate(None, r=U)
    assert snapshot(tape) == before


def test_a_tape_of_format_version_1_is_reused(path):
    shutil.copytree(ROOT / "tests/files/version1.tape", path)
    problem = xd.terms.Distance(TARGET) + xd.terms.Ridge(xd.Param("u"))
    before = iterates(path)
    assert before.shape == (13, 3)
    assert differentiate(path, problem) == pytest.approx(differentiate(None, problem), rel=1e-12)
    np.testing.assert_array_equal(iterates(path)[:13], before)
    assert (path / "000000010-000000012.h5").exists()


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_tape_is_read_in_an_archive_and_keeps_its_version(path, version, monkeypatch):
    shutil.copytree(ROOT / f"tests/files/rich-version{version}.tape", path)
    before, seen, tape = snapshot(path), [], xd.tapes.HDF5(path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda path, mode: False)
        found = cases.differentiate(cases.RICH_TAPE, tape, callback=seen.append)
        with pytest.raises(TapeError, match="has 25 steps: the folder is read-only"):
            cases.differentiate(cases.RICH_TAPE, tape, steps=30, callback=seen.append)
    assert not any(iterate.step for iterate in seen if iterate.phase == "solve")
    assert snapshot(path) == before
    np.testing.assert_allclose(found, cases.differentiate(cases.RICH_TAPE, None), rtol=1e-3)
    cases.differentiate(cases.RICH_TAPE, tape, steps=30)
    assert len(iterates(path)) == 31
    for name in path.glob("*.h5"):
        with h5py.File(name) as file:
            assert file.attrs["format_version"] == version


@pytest.mark.parametrize(
    "name", [".DS_Store", "Thumbs.db", "desktop.ini", "Desktop.ini", "._tape.h5", f"._{FIRST}"]
)
def test_what_a_file_manager_leaves_is_ignored(path, name):
    path.mkdir()
    (path / name).write_text("theirs")
    assert differentiate(path) == differentiate(path) == differentiate(None)
    assert (path / name).read_text() == "theirs"


def test_a_relative_path_is_fixed_when_the_call_starts(path, monkeypatch):
    (elsewhere := path.with_name("elsewhere")).mkdir()
    monkeypatch.chdir(path.parent)
    differentiate(path.name, callback=lambda iterate: os.chdir(elsewhere))
    assert (len(iterates(path)), os.listdir(elsewhere)) == (30, [])


# Refusals


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"u": 2 * U}, "another u"),
        ({"solver": xd.solvers.HeavyBall(step=0.04, momentum=0.5)}, "another solver"),
        ({"x0": np.ones(3)}, "another start"),
        ({"u": 2 * U, "x0": np.ones(3)}, "another u and another start"),
        ({"problem": Ridged(lambda x: 1e-6).problem}, "another function: its step 1 "),
        ({"problem": Ridged(lambda x: 1e-6 * x).problem}, "another function: its step 29 "),
    ],
)
@pytest.mark.parametrize("repair", [False, True])
def test_a_tape_of_another_run_is_refused(tape, change, cause, repair):
    assert_refused(tape, f"recorded with {cause}", repair=repair, **change)


def test_a_tape_of_other_data_is_refused(path):
    ridge = xd.terms.Ridge(xd.Param("u"))
    differentiate(path, xd.terms.Distance(TARGET) + ridge)
    assert_refused(path, "recorded with other data", problem=xd.terms.Distance(-TARGET) + ridge)


@pytest.mark.parametrize("repair", [False, True])
def test_an_operator_that_differs_off_the_run_is_refused(path, repair):
    def problem(corner):
        # The last entry of x stays 0, so no step shows the corner.
        matrix = aslinearoperator(np.diag([1.0, 1.0, corner]))
        return xd.terms.LeastSquares(matrix, [1.0, 2.0, 0.0]) + xd.terms.Ridge(xd.Param("u"))

    differentiate(path, problem(1.0))
    assert_refused(path, "another function or operator", problem=problem(2.0), repair=repair)


def test_round_off_in_the_function_is_no_cause_for_refusal(tape):
    nudged = Ridged(lambda x: 1e-14).problem
    assert differentiate(tape, nudged) == differentiate(None)


def test_a_path_that_holds_something_else_is_refused(path):
    path.write_text("mine")
    assert_refused(path, "is a file, and a tape is a folder")
    with pytest.raises(TapeError, match="Cannot open a tape"):
        differentiate(path / "inside")
    path.unlink()
    path.mkdir()
    (path / "thesis.partial").write_text("mine")
    assert_refused(path, "is not a tape: it holds thesis.partial")
    h5py.File(path / "tape.h5", "w").close()
    assert_refused(path, "is not a tape: it holds tape.h5")


def test_a_newer_format_is_refused(tape):
    with h5py.File(tape / "tape.h5", "r+") as file:
        file.attrs["format_version"] = 3
    assert_refused(tape, r"format version 3.*Upgrade xpdiff\.$", repair=True)


def test_a_tape_that_another_process_holds_is_refused(tape):
    hold = "import sys, filelock\nwith filelock.FileLock(sys.argv[1]): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, tape / "tape.lock"], **pipes) as holder:
        holder.stdout.readline()
        assert_refused(tape, "in use by another process")
        holder.communicate(b"\n")
    assert differentiate(tape) == differentiate(None)


def test_a_run_holds_its_tape(path):
    with pytest.raises(TapeError, match="in use"):
        differentiate(path, r=lambda x: differentiate(path))


# Damage


def wipe_data(file):
    """Zero the rows along with their Fletcher checksum, which HDF5 would then accept."""
    with h5py.File(file) as opened:
        chunk = opened["iterates"].id.get_chunk_info(0)
    with file.open("r+b") as stream:
        stream.seek(chunk.byte_offset)
        stream.write(bytes(chunk.size))


def swap_in_other_run(file):
    other = file.parent.with_name("other.tape")
    differentiate(other, u=2 * U)
    shutil.copy(other / file.name, file)


@pytest.mark.parametrize("name", [FIRST, MIDDLE, LAST])
@pytest.mark.parametrize(
    ("harm", "fault"),
    [
        (Path.unlink, "is missing"),
        (lambda file: os.truncate(file, 0), "is damaged"),
        (lambda file: os.truncate(file, 1000), "is damaged"),
        (wipe_data, "is damaged"),
        (swap_in_other_run, "belongs to another run"),
    ],
    ids=["deleted", "emptied", "cut", "wiped", "swapped"],
)
def test_a_bad_segment_is_named_and_can_be_repaired(tape, name, harm, fault):
    sound = iterates(tape)
    harm(tape / name)
    assert_refused(tape, f"{name} {fault}.*repair=True")
    if name != FIRST:
        assert differentiate(tape, steps=9) == differentiate(None, steps=9)
    assert differentiate(tape, repair=True) == differentiate(None)
    np.testing.assert_array_equal(iterates(tape), sound)


def test_a_gap_is_named_without_the_index(tape):
    (tape / "tape.h5").unlink()
    (tape / FIRST).unlink()
    assert_refused(tape, f"{FIRST} is missing")


@pytest.mark.parametrize(
    "harm",
    [lambda content: content[:500], lambda content: content.replace(b'"step"', b'"stop"')],
    ids=["cut", "garbled"],
)
def test_a_damaged_index_is_rebuilt(tape, harm):
    sound, index = iterates(tape), tape / "tape.h5"
    content = index.read_bytes()
    index.write_bytes(harm(content))
    counted = Ridged()
    assert differentiate(tape, counted.problem) == differentiate(None)
    assert counted.gradients <= CHECKS
    np.testing.assert_array_equal(iterates(tape), sound)


@pytest.mark.parametrize(("name", "kept"), [(FIRST, 0), (MIDDLE, 9), (LAST, 19), ("tape.h5", 9)])
def test_a_full_disk_keeps_what_was_committed(path, name, kept, monkeypatch):
    def fsync(descriptor):
        if any(path.glob(f"{name}.*.partial")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(TapeError, match=f"{name}: No space left.*first {kept} steps"):
            differentiate(path)
    assert not any(path.glob("*.partial"))
    counted = Ridged()
    assert differentiate(path, counted.problem) == differentiate(None)
    assert counted.gradients <= 29 - kept + CHECKS


# Plain h5py


def test_h5py_reads_the_iterates_after_a_move(tape):
    moved = tape.rename(tape.with_name("100% elsewhere"))
    wanted = [
        xd.solve(Ridged().problem, U, x0=np.zeros(3), solver=SOLVER, steps=k).x for k in range(30)
    ]
    np.testing.assert_array_equal(iterates(moved), wanted)
    assert differentiate(moved) == differentiate(None)


@pytest.mark.parametrize("size", [2, None], ids=["70 segments", "one long segment"])
def test_h5py_reads_a_long_run(path, size):
    seen, mode = {}, xd.Exact(tape=xd.tapes.HDF5(path, segment_size=size))

    def callback(iterate):
        seen[iterate.phase, iterate.step] = iterate.value

    run = {"x0": np.zeros(3), "solver": xd.solvers.GradientDescent(step=0.01), "steps": 139}
    xd.vjp(Ridged().problem, U, U, mode=mode, callback=callback, **run)
    np.testing.assert_array_equal(iterates(path), [seen["solve", k] for k in range(140)])


def test_h5py_reads_a_missing_segment_as_nan(tape):
    (tape / MIDDLE).unlink()
    assert np.isnan(iterates(tape)).all(axis=1).tolist() == [10 <= k < 20 for k in range(30)]
