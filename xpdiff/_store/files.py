"""HDF5 files that are either whole or absent."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from xpdiff._core.errors import InputError
from xpdiff._core.optional import require

BANKNOTE_SHA256 = "d0539aaed2139ba7a587b3e34fb345ce503ff7d5d33dbf9912d8e195ce425cb9"
PARTIAL_SUFFIX = ".partial"


@contextmanager
def write_hdf5(path: Path, kind: str, version: int) -> Iterator[Any]:
    """Yield an empty `h5py.File` that replaces `path` in one step when the block ends.

    It is built in memory because HDF5 crashes the interpreter on a full disk, and leaves an
    unreadable file when killed. Python's own write fails with a plain `OSError`.
    """
    image = io.BytesIO()
    with build_hdf5(image, kind, version) as file:
        yield file
    write_atomically(path, image.getvalue())


@contextmanager
def build_hdf5(image: io.BytesIO, kind: str, version: int) -> Iterator[Any]:
    """Yield an empty `h5py.File` whose bytes are in `image` when the block ends."""
    h5py = require("h5py", "hdf5", "Writing HDF5")
    # The 1.10 layout has checksums on its metadata; the default one has none.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format=kind, format_version=version)
        yield file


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
