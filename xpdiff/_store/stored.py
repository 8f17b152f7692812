"""What tapes and tuning histories share: an identity, and one writer at a time."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Protocol

import numpy as np

from xpdiff._core.errors import InputError, XpdiffError
from xpdiff._core.optional import require

_DIFFERENCES = {
    "data": "other data",
    "u": "another u",
    "solver": "another solver",
    "start": "another start",
    "settings": "other bounds, wrt or shrink",
}
OTHER_CODE = "another function or operator"


class RunIdentity(Protocol):
    """What tells one run's file from another's. Asking it reads all of the data."""

    def __call__(self, version: int) -> dict[str, str]:
        """Digests of the run's parts, as that format version has them."""

    def probe(self) -> list[float]:
        """What the parts that have no digest compute, each number followed by its round-off."""


def differences(stored: Mapping[str, str], found: Mapping[str, str]) -> str:
    """In words, the parts whose digests differ."""
    causes = (words for key, words in _DIFFERENCES.items() if stored.get(key) != found.get(key))
    return " and ".join(causes)


def agree(stored: Sequence[float], found: Sequence[float]) -> bool:
    """Whether two results of `probe` differ by no more than round-off."""
    if len(stored) != len(found):
        return False
    first, second = (np.reshape(np.asarray(each, float), (-1, 2)) for each in (stored, found))
    allowed = np.nan_to_num(np.maximum(first[:, 1], second[:, 1]), posinf=0.0)
    return bool(np.isclose(first[:, 0], second[:, 0], 0, allowed, equal_nan=True).all())


def locate(path: str | os.PathLike[str]) -> Path:
    """What `path` names now, wherever the working directory or a link goes later."""
    try:
        return Path(os.path.realpath(os.path.expanduser(path)))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"Cannot use the path {path!r}: {error}. Choose another.") from error


@contextmanager
def sole_writer(lock: Path, what: str, refusal: type[XpdiffError]) -> Iterator[str | None]:
    """Keep other writers of `what` out. Yield why nothing can be written there, if that is so.

    An archived file is read without a lock, which is safe as files are replaced in one step.
    """
    filelock = require("filelock", "hdf5", what)
    with ExitStack() as held:
        obstacle = None
        try:
            lock.parent.mkdir(parents=True, exist_ok=True)
            if os.access(lock.parent, os.W_OK):
                held.enter_context(filelock.FileLock(lock, timeout=0))
            else:
                obstacle = "the folder is read-only"
        except filelock.Timeout:
            raise refusal(
                f"{what} is in use by another process or call. "
                "Wait for that to end, or choose another path."
            ) from None
        except OSError as error:
            if not os.path.isdir(lock.parent):
                raise
            obstacle = error.strerror or str(error)
        yield obstacle
