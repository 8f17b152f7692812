"""HDF5 files that are either whole or absent."""

import io
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from xpdiff._core.errors import InputError
from xpdiff._core.optional import require

BANKNOTE_SHA256 = "d0539aaed2139ba7a587b3e34fb345ce503ff7d5d33dbf9912d8e195ce425cb9"
PARTIAL_SUFFIX = ".partial"
SEAL_BYTES = 4
# What h5py raises on a damaged file.
HDF5_ERRORS = (OSError, KeyError, RuntimeError, TypeError, ValueError)
# Where the superblock of HDF5's 1.10 layout gives the length of the file.
_LENGTH = slice(28, 36)


@contextmanager
def write_hdf5(path: Path, kind: str, version: int, *, sealed: bool = False) -> Iterator[Any]:
    """Yield an empty `h5py.File` that replaces `path` in one step when the block ends.

    It is built in memory because HDF5 crashes the interpreter on a full disk, and leaves an
    unreadable file when killed. Python's own write fails with a plain `OSError`.

    A `sealed` file has a checksum of the whole after its end, which HDF5 ignores. HDF5's own
    checksum passes a chunk that was wiped to zeros, and one flipped bit near a text attribute can
    send the library into an endless loop.
    """
    h5py, image = require("h5py", "hdf5", "Writing HDF5"), io.BytesIO()
    # The 1.10 layout has checksums on its metadata; the default one has none.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format=kind, format_version=version)
        yield file
    if sealed:
        image.seek(0, io.SEEK_END)
        image.write(_seal(image.getvalue()))
    write_atomically(path, image.getvalue())


@contextmanager
def read_hdf5(path: Path, kind: str, version: int) -> Iterator[Any]:
    """Open a file that `write_hdf5` wrote with this `kind`, at `version` or an earlier one."""
    h5py = require("h5py", "hdf5", "Reading HDF5")
    try:
        opened = h5py.File(path, "r")
    except OSError as error:
        cause = "it is not HDF5, or is damaged" if path.exists() else "there is no such file"
        raise InputError(f"Cannot read {path}: {cause}.") from error
    with opened as file:
        if file.attrs.get("format") != kind:
            raise InputError(f"{path} is not a file of the kind {kind!r}.")
        check_version(path, file.attrs["format_version"], version)
        yield file


def check_version(path: Path, found: int, newest: int) -> None:
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, and this xpdiff reads up to {newest}. "
            "Upgrade xpdiff."
        )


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


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Write under a temporary name, sync, and rename."""
    partial = path.with_name(f"{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut. Windows and some network file systems cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
