"""What tapes and tuning histories share: an identity, one writer, and a seal on every file."""

import io
import os
import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from xpdiff._core.errors import InputError, XpdiffError
from xpdiff._core.optional import require
from xpdiff._store.files import PARTIAL_SUFFIX, build_hdf5, write_atomically

SEAL_BYTES = 4
# What h5py raises on a damaged file.
HDF5_ERRORS = (OSError, KeyError, RuntimeError, TypeError, ValueError)
# Where the superblock of HDF5's 1.10 layout gives the length of the file.
_LENGTH = slice(28, 36)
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


def partial_target(name: str) -> str:
    """The name that the half-written file `name` was to get, or "" if it is no such file."""
    match = re.fullmatch(rf"(.+)\.\d+{re.escape(PARTIAL_SUFFIX)}", name)
    return match[1] if match else ""


def clear_partials(folder: Path, is_own: Callable[[str], object]) -> None:
    """Delete what killed writers left of one's own files. Only the sole writer may."""
    with suppress(OSError):
        for name in os.listdir(folder):
            if is_own(partial_target(name)):
                (folder / name).unlink()


@contextmanager
def write_sealed(path: Path, kind: str, version: int) -> Iterator[Any]:
    """Like `write_hdf5`, with a checksum of the whole file after its end, which HDF5 ignores.

    HDF5's own checksum passes a chunk that was wiped to zeros, and one flipped bit near a text
    attribute can send the library into an endless loop.
    """
    image = io.BytesIO()
    with build_hdf5(image, kind, version) as file:
        yield file
    image.seek(0, io.SEEK_END)
    image.write(_seal(image.getvalue()))
    write_atomically(path, image.getvalue())


def is_sealed(content: bytes) -> bool:
    body = memoryview(content)[:-SEAL_BYTES]
    return bool(body) and _seal(body) == content[-SEAL_BYTES:]


def unsealed_version(content: bytes) -> int:
    """The format version of a file that has no seal at all, or 0. A broken seal gives 0 unread.

    A number lies under HDF5's own checksums, so unlike text it is safe to read from a damaged file.
    """
    h5py, found = require("h5py", "hdf5", "Reading HDF5"), None
    if int.from_bytes(content[_LENGTH], "little") == len(content):
        with suppress(*HDF5_ERRORS), h5py.File(io.BytesIO(content), "r") as file:
            found = file.attrs["format_version"]
    return int(found) if isinstance(found, np.integer) else 0


def _seal(content: bytes | memoryview) -> bytes:
    return zlib.crc32(content).to_bytes(SEAL_BYTES, "little")
