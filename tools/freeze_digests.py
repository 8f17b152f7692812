"""Print what the version 1 tapes and histories of `tests/stored_cases.py` hold, as JSON.

    PYTHONPATH=<a checkout of 71fe768> python tools/freeze_digests.py

This made `tests/files/version1-digests.json`. Use it to add a case there, never to change one.
"""

import json
import sys
import tempfile
from pathlib import Path

import h5py

import xpdiff as xd

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import stored_cases as cases


def open_version_1(path):
    file = h5py.File(path)
    if file.attrs["format_version"] != 1:
        sys.exit("This xpdiff writes a later format. Put commit 71fe768 on PYTHONPATH.")
    return file


def tape_entry(case):
    with tempfile.TemporaryDirectory() as folder:
        value = cases.differentiate(case, xd.tapes.HDF5(folder))
        with open_version_1(Path(folder, "tape.h5")) as file:
            run, iterates = json.loads(file.attrs["run"]), file["iterates"][...]
    return {"run": run, "iterates": iterates.tolist(), "value": value.tolist()}


def history_entry(case):
    with tempfile.TemporaryDirectory() as folder:
        xd.tune(**case, path=Path(folder, "run.h5"), max_steps=2)
        with open_version_1(Path(folder, "run.h5")) as file:
            names = ["loss", "holdout", "gradient_norm", "seconds", "trail/theta", "trail/gradient"]
            return {
                "identity": file.attrs["identity"],
                "data": {name: file[name][()].tolist() for name in names},
                "u": {key: [u.attrs["name"], u[()].tolist()] for key, u in file["u"].items()},
            }


def main():
    entries = {f"tape: {name}": tape_entry(case) for name, case in cases.TAPES.items()}
    with cases.local_cluster():
        entries |= {f"tape: {name}": tape_entry(build()) for name, build in cases.SHARDED.items()}
    entries |= {f"history: {name}": history_entry(case) for name, case in cases.HISTORIES.items()}
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    print("{\n" + ",\n".join(lines) + "\n}")


if __name__ == "__main__":
    main()
