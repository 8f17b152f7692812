"""HDF5 files that are either whole or absent."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from xpdiff._base.errors import InputError
from xpdiff._base.optional import require

PARTIAL_SUFFIX = ".partial"


@contextmanager
def write_hdf5(path: Path, kind: str, version: int) -> Iterator[Any]:
    """Yield an empty `h5py.File` that replaces `path` in one step when the block ends.

    It is built in memory because HDF5 crashes the interpreter on a full disk, and leaves an
    unreadable file when killed. Python's own write fails with a plain `OSError`.
    """
    h5py = require("h5py", "hdf5", "Writing HDF5")
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(format=kind, format_version=version)
        yield file
    write_atomically(path, image.getbuffer())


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
        if (found := file.attrs["format_version"]) > version:
            raise InputError(
                f"{path} has format version {found}, and this xpdiff reads up to {version}. "
                "Upgrade xpdiff."
            )
        yield file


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
