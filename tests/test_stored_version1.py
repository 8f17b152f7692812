"""Files of format version 1 are still recognised and resumed, whatever they were recorded with.

Most are put together here, in the documented layout, from what commit 71fe768 wrote.
"""

import json
import shutil
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpdiff as xd
from tests import stored_cases as cases

FILES = Path(__file__).parent / "files"
GOLDEN = json.loads((FILES / "version1-digests.json").read_text())


def version_1(path, kind):
    file = h5py.File(path, "w", libver=("v110", "v110"))
    file.attrs.update(format=kind, format_version=1)
    return file


def write_tape(folder, name):
    entry, path = GOLDEN[f"tape: {name}"], folder / "000000000-000000002.h5"
    with version_1(path, "xpdiff tape segment") as file:
        file.attrs.update(run=json.dumps(entry["run"]), first=0)
        file["iterates"] = np.array(entry["iterates"], entry["run"]["dtype"])
    content = path.read_bytes()
    path.write_bytes(content + zlib.crc32(content).to_bytes(4, "little"))
    return entry


def write_history(path, name):
    entry = GOLDEN[f"history: {name}"]
    with version_1(path, "xpdiff tuning history") as file:
        file.attrs["identity"] = entry["identity"]
        file.update(entry["data"])
        for key, (given, values) in entry["u"].items():
            file[f"u/{key}"] = values
            file[f"u/{key}"].attrs["name"] = given
    return entry


def steps_taken(seen):
    return [iterate.step for iterate in seen if iterate.phase == "solve" and iterate.step]


def assert_reused(folder, name, case):
    entry, seen = write_tape(folder, name), []
    value = cases.differentiate(case, xd.tapes.HDF5(folder), callback=seen.append)
    assert steps_taken(seen) == []
    tolerance = 1e4 * np.finfo(entry["run"]["dtype"]).eps
    assert_allclose(value, entry["value"], atol=tolerance * np.abs(entry["value"]).max())


@pytest.mark.parametrize("name", cases.TAPES)
def test_a_tape_is_reused(tmp_path, name):
    assert_reused(tmp_path, name, cases.TAPES[name])


def test_a_tape_of_a_sharded_loss_is_reused(tmp_path_factory):
    with cases.local_cluster():
        for name, build in cases.SHARDED.items():
            assert_reused(tmp_path_factory.mktemp("tape"), name, build())


@pytest.mark.parametrize(
    ("stored", "given", "cause"),
    [
        ("left-nested sum", "right-nested sum", "other data"),
        ("Logistic", "MyLogistic", "other data"),
        ("Ridge bounded Param", "Ridge a feature", "another u"),
        ("HeavyBall fixed", "Nesterov fixed", "another solver"),
        ("x0 array", "x0 number", "another start"),
    ],
)
def test_a_tape_of_another_case_is_refused(tmp_path, stored, given, cause):
    write_tape(tmp_path, stored)
    with pytest.raises(xd.TapeError, match=f"recorded with {cause}"):
        cases.differentiate(cases.TAPES[given], xd.tapes.HDF5(tmp_path))


@pytest.mark.parametrize("name", cases.HISTORIES)
def test_a_history_is_resumed(tmp_path, name):
    path, seen = tmp_path / "run.h5", []
    losses = write_history(path, name)["data"]["loss"]
    tuned = xd.tune(**cases.HISTORIES[name], path=path, max_steps=3, callback=seen.append)
    assert [step.loss for step in tuned.history] == losses + [step.loss for step in seen]


@pytest.mark.parametrize("given", ["holdout", "a feature", "folds", "upper bound", "lasso"])
def test_a_history_of_another_case_is_refused(tmp_path, given):
    write_history(tmp_path / "run.h5", "plain")
    with pytest.raises(xd.InputError, match="holds a run with other data"):
        xd.tune(**cases.HISTORIES[given], path=tmp_path / "run.h5")


def test_a_whole_tape_is_continued(tmp_path):
    path, seen = shutil.copytree(FILES / "rich-version1.tape", tmp_path / "run.tape"), []
    found = cases.differentiate(
        cases.RICH_TAPE, xd.tapes.HDF5(path), steps=30, callback=seen.append
    )
    assert steps_taken(seen) == [26, 27, 28, 29, 30]
    with h5py.File(path / "tape.h5") as file:
        settings = json.loads(file.attrs["run"])["settings"]
        assert len(file["iterates"]) == 31
    solver = xd.solvers.HeavyBall(settings["step"], settings["momentum"])
    assert_allclose(found, cases.differentiate(cases.RICH_TAPE, None, steps=30, solver=solver))


def test_a_whole_history_is_continued(tmp_path):
    path, seen = shutil.copy(FILES / "rich-version1.h5", tmp_path), []
    tuned = xd.tune(**cases.RICH_HISTORY, path=path, callback=seen.append)
    assert len(tuned.history) == 4 + len(seen) > 4
    unbroken = xd.tune(**cases.RICH_HISTORY)
    assert tuned.history[-1].loss == pytest.approx(unbroken.history[-1].loss, rel=1e-3)
