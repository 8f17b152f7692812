"""A tuning run's steps, and the HDF5 file from which it resumes."""

import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputError
from xpdiff._core.optional import require
from xpdiff._store.files import (
    HDF5_ERRORS,
    check_version,
    clear_partials,
    is_sealed,
    read_hdf5,
    unsealed_version,
    write_hdf5,
)
from xpdiff._store.stored import OTHER_CODE, RunIdentity, agree, differences, sole_writer

_FORMAT, _VERSION = "xpdiff tuning history", 2
_NUMBERS = ("loss", "holdout", "gradient_norm", "seconds")


class HistoryAccessError(InputError, OSError):
    """The system will not let a history be read or written."""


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
    """What the file holds.

    Attributes:
        steps: Each has its u as a dict on the host.
        trail: L-BFGS's memory at the last step.
        converged_at: The `tol` at which the run has converged; infinity if it has not.
    """

    steps: list[Step] = field(default_factory=list)
    trail: list[tuple[Array, Array]] = field(default_factory=list)
    converged_at: float = math.inf


class HistoryFile:
    """A history that this call has to itself, from `claim` on.

    Attributes:
        version: The format that it was found in. It is always saved in the newest.
    """

    def __init__(self, path: Path, identity: RunIdentity) -> None:
        require("h5py", "hdf5", "A tuning history")
        self.path, self._identity, self._digests = path, identity, identity(_VERSION)
        self.version = _VERSION
        self._obstacle: str | None = None
        self._next_save, self._saved = 0.0, (0, math.inf)

    @contextmanager
    def claim(self) -> Iterator[Log]:
        """Keep other writers out, and yield what has been saved."""
        path = self.path
        with ExitStack() as held:
            with self._access("open"):
                self._content()  # No lock is put beside somebody else's file.
                lock = path.with_name(f"{path.name}.lock")
                writer = sole_writer(lock, f"The history {path}", InputError)
                self._obstacle = held.enter_context(writer)
                content = self._content()
            log, probes = self._read(content) if content else (Log(), None)
            self._probes = self._identity.probe()
            if probes is not None and not agree(probes, self._probes):
                raise self.refusal(f"holds a run with {OTHER_CODE}")
            if content and not os.access(path, os.W_OK):
                self._obstacle = self._obstacle or "the file is read-only"
            self._saved = len(log.steps), log.converged_at
            if not content:
                self.check_writable()
            if not self._obstacle:
                clear_partials(path.parent, path.name.__eq__)
            yield log

    def refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path} {reason}. Choose another path, or delete that file.")

    def check_writable(self) -> None:
        if self._obstacle:
            steps = self._saved[0] - 1
            read = f" To read it as it stands, pass max_steps={steps}." if steps >= 0 else ""
            raise HistoryAccessError(
                f"Cannot write the history {self.path}: {self._obstacle}. "
                f"Choose a path that you can write to, and copy any history there.{read}"
            )

    def save(self, log: Log, *, final: bool) -> None:
        """Replace the file. Unless `final`, only so often that it costs a tenth of the run."""
        started, state = time.monotonic(), (len(log.steps), log.converged_at)
        if state[0] > self._saved[0]:
            self.check_writable()
        if state == self._saved or self._obstacle or (started < self._next_save and not final):
            return
        with self._access("write"), write_hdf5(self.path, _FORMAT, _VERSION, sealed=True) as file:
            run = {"identity": self._digests, "probes": list(map(repr, self._probes))}
            file.attrs.update(run=json.dumps(run), converged_at=log.converged_at)
            for name in _NUMBERS:
                file[name] = [getattr(step, name) for step in log.steps]
            for name in log.steps[0].u:
                # A slash in a name would make a group.
                key = f"u/{name.replace('%', '%25').replace('/', '%2F')}"
                file[key] = np.stack([step.u[name] for step in log.steps])
                file[key].attrs["name"] = name
            trail = zip(*log.trail, strict=True)
            file["trail/theta"], file["trail/gradient"] = map(np.stack, trail)
        self._next_save, self._saved = started + 10 * (time.monotonic() - started), state

    def _content(self) -> bytes | None:
        """The file's bytes, once they are known to be safe for HDF5. None if there is no file."""
        path = self.path
        if not path.exists():
            return None
        if not path.is_file():
            raise InputError(f"{path} is a folder or a device, and a history is a file. Name one.")
        content = path.read_bytes()
        self.version = _VERSION if (sealed := is_sealed(content)) else unsealed_version(content)
        check_version(path, self.version, _VERSION)
        if not sealed and self.version != 1:
            raise self.refusal("is not HDF5 as tune writes it, or is damaged")
        if _FORMAT.encode() not in content:
            raise self.refusal("is not a tuning history, or is damaged")
        return content

    def _read(self, content: bytes) -> tuple[Log, list[float] | None]:
        """The log, and the probes if its format has any."""
        if self.version == 1:
            return self._read_version_1(content), None
        with read_hdf5(self.path, _FORMAT, _VERSION) as file:
            run = json.loads(file.attrs["run"])
            if causes := differences(run["identity"], self._digests):
                raise self.refusal(f"holds a run with {causes}")
            return _log(file, float(file.attrs["converged_at"])), list(map(float, run["probes"]))

    def _read_version_1(self, content: bytes) -> Log:
        """Its text has no checksum and can hang HDF5, so that is only looked for in the bytes."""
        if self._identity(1)["call"].encode() not in content:
            raise self.refusal(
                "holds a run with other data, another u or other settings, or is damaged"
            )
        try:
            with require("h5py", "hdf5", "A tuning history").File(self.path) as file:
                return _log(file, math.inf)
        except HDF5_ERRORS as error:
            raise self.refusal("is damaged") from error

    @contextmanager
    def _access(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            steps = self._saved[0] - 1
            kept = f" The same call resumes from its step {steps}." if steps >= 0 else ""
            raise HistoryAccessError(
                f"Cannot {verb} the history {self.path}: {error.strerror or error}.{kept}"
            ) from error


def _log(file: Any, converged_at: float) -> Log:
    u = {unquote(key): file["u"][key][()] for key in file["u"]}
    rows = enumerate(zip(*(file[name][()].tolist() for name in _NUMBERS), strict=True))
    steps = [Step({name: part[k, ...] for name, part in u.items()}, *row) for k, row in rows]
    trail = zip(file["trail/theta"][()], file["trail/gradient"][()], strict=True)
    return Log(steps, list(trail), converged_at)
