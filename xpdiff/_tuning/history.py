"""A tuning run's steps, and the HDF5 file from which it resumes."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from xpdiff._base.arrays import Array, Arrays
from xpdiff._base.errors import InputError
from xpdiff._base.files import read_hdf5, write_hdf5
from xpdiff._base.optional import require

_FORMAT, _VERSION = "xpdiff tuning history", 1
_NUMBERS = ("loss", "holdout", "gradient_norm", "seconds")


@dataclass(frozen=True, eq=False)
class Step:
    """One accepted step of `tune`.

    Attributes:
        u: The parameters, laid out as they were given.
        loss: The outer loss, summed over the folds.
        holdout: The held-out loss, or NaN if there is none.
        gradient_norm: The norm of the gradient in the coordinates that `tune` moves in.
        seconds: The time spent tuning so far.
    """

    u: Any
    loss: float
    holdout: float
    gradient_norm: float
    seconds: float


@dataclass
class Log:
    """What the file holds. Each step's u is a dict on the host, and `trail` is L-BFGS's memory."""

    steps: list[Step] = field(default_factory=list)
    trail: list[tuple[Array, Array]] = field(default_factory=list)


class HistoryFile:
    def __init__(self, path: Path, identity: str) -> None:
        require("h5py", "hdf5", "A tuning history")
        self._path, self._identity = path, identity
        self._next_save = 0.0

    def read(self) -> Log:
        if not self._path.exists():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            return Log()
        with read_hdf5(self._path, _FORMAT, _VERSION) as file:
            if file.attrs["identity"] != self._identity:
                raise InputError(
                    f"{self._path} holds a run with other data, another start or other settings. "
                    "Choose another path, or delete that file."
                )
            u: Arrays = {part.attrs["name"]: part[()] for part in file["u"].values()}
            rows = enumerate(zip(*(file[name][()].tolist() for name in _NUMBERS), strict=True))
            steps = [
                Step({name: part[k, ...] for name, part in u.items()}, *row) for k, row in rows
            ]
            return Log(
                steps, list(zip(file["trail/theta"][()], file["trail/gradient"][()], strict=True))
            )

    def write(
        self, steps: list[Step], trail: Iterable[tuple[Array, Array]], *, final: bool
    ) -> None:
        """Replace the file. Unless `final`, only so often that it costs a tenth of the run."""
        started = time.monotonic()
        if started < self._next_save and not final:
            return
        with write_hdf5(self._path, _FORMAT, _VERSION) as file:
            file.attrs["identity"] = self._identity
            for name in _NUMBERS:
                file[name] = [getattr(step, name) for step in steps]
            for name in steps[0].u:
                # A slash in a name would make a group.
                key = f"u/{name.replace('%', '%25').replace('/', '%2F')}"
                file[key] = np.stack([step.u[name] for step in steps])
                file[key].attrs["name"] = name
            file["trail/theta"], file["trail/gradient"] = map(np.stack, zip(*trail, strict=True))
        self._next_save = started + 10 * (time.monotonic() - started)
