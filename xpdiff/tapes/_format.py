"""The two kinds of file in a tape's folder: the segments, and the index that joins them."""

import io
import json
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from xpdiff._base.arrays import Array
from xpdiff._base.errors import InputError, TapeError
from xpdiff._base.files import build_hdf5, read_hdf5, write_atomically
from xpdiff._base.optional import require

FORMAT_VERSION = 1
INDEX = "tape.h5"
INDEX_KIND, SEGMENT_KIND = "xpdiff tape", "xpdiff tape segment"
# A checksummed chunk larger than HDF5's chunk cache makes reading single rows very slow.
CHUNK_BYTES = 2**20
SEAL_BYTES = 4
# HDF5 takes 16 kB a source to build a virtual dataset, so the index joins them in two stages.
PART_SEGMENTS = 64


class BadSegmentError(TapeError):
    """A segment is missing, damaged or out of place."""


@dataclass(frozen=True)
class Header:
    """Which run a file belongs to. Every file has it, so the index can be rebuilt."""

    identity: dict[str, str]
    settings: dict[str, float]
    shape: list[int]
    dtype: str


def segment_name(span: range) -> str:
    return f"{span[0]:09d}-{span[-1]:09d}.h5"


def segment_span(name: str) -> range | None:
    """The iterates in the segment called `name`, or None if no segment has such a name."""
    match = re.fullmatch(r"(\d{9,})-(\d{9,})\.h5", name)
    return (range(int(match[1]), int(match[2]) + 1) or None) if match else None


def write_segment(folder: Path, span: range, header: Header, rows: Array) -> None:
    chunk = math.ceil(len(rows) / math.ceil(rows.nbytes / CHUNK_BYTES))
    with _writing(folder / segment_name(span), SEGMENT_KIND, header) as file:
        file.attrs["first"] = span.start
        file.create_dataset("iterates", data=rows, chunks=(chunk, *header.shape), fletcher32=True)


def read_segment(folder: Path, span: range, header: Header | None) -> tuple[Header, Array]:
    """Return the header and the rows of a segment. It must match `header` if that is known."""
    path = folder / segment_name(span)
    if not path.exists():
        raise bad_segment(path, span, "is missing")
    if not _is_sealed(path):
        raise bad_segment(path, span, "is damaged")
    with _reading(path, SEGMENT_KIND) as file:
        found, first, rows = _header(file), file.attrs["first"], file["iterates"][...]
    if found != (header or found) or span != range(first, first + len(rows)):
        raise bad_segment(path, span, "belongs to another run, or another place in this one")
    return found, rows


def bad_segment(path: Path, span: range, fault: str) -> BadSegmentError:
    usable = f"The first {span.start - 1:,} steps do not need it. " if span.start > 1 else ""
    return BadSegmentError(
        f"The segment {path} {fault}. {usable}"
        "Pass HDF5(path, repair=True) to recompute the tape from there on."
    )


def write_index(folder: Path, spans: Sequence[range], header: Header) -> None:
    with _writing(folder / INDEX, INDEX_KIND, header) as file:
        bounds = [(span[0], span[-1]) for span in spans]
        file.create_dataset("segments", data=bounds, dtype=np.int64)
        parts = []
        for start in range(0, len(spans), PART_SEGMENTS):
            # A bare file name is looked for beside the index, wherever the folder goes.
            group = spans[start : start + PART_SEGMENTS]
            segments = [(segment_name(span), "iterates", len(span)) for span in group]
            name = f"parts/{group[0].start:09d}"
            parts.append((".", name, _join(file, name, segments, header)))
        _join(file, "iterates", parts, header)


def _join(file: Any, name: str, sources: list[tuple[str, str, int]], header: Header) -> int:
    """Stack the (file, dataset, length) `sources` as a virtual dataset. Return its length."""
    h5py = require("h5py", "hdf5", "Writing HDF5")
    total = sum(length for _, _, length in sources)
    layout, row = h5py.VirtualLayout((total, *header.shape), header.dtype), 0
    for path, dataset, length in sources:
        layout[row : row + length] = h5py.VirtualSource(path, dataset, (length, *header.shape))
        row += length
    # HDF5 puts the fill value in place of a missing segment without a word.
    file.create_virtual_dataset(name, layout, fillvalue=np.nan)
    return total


def read_index(folder: Path) -> tuple[Header, list[range]] | None:
    """The header and the segments that the index lists, or None if it is missing or damaged."""
    path = folder / INDEX
    _refuse_newer(path)
    if not path.exists() or not _is_sealed(path):
        return None
    with _reading(path, INDEX_KIND) as file:
        bounds = file["segments"][...].tolist()
        return _header(file), [range(first, last + 1) for first, last in bounds]


def _refuse_newer(path: Path) -> None:
    """Look at the version before the seal, which a later format may do without.

    A number lies under HDF5's own checksums, so unlike text it is safe to read from a damaged file.
    """
    h5py, found = require("h5py", "hdf5", "Reading HDF5"), None
    with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r") as file:
        found = file.attrs["format_version"]
    if isinstance(found, np.integer) and found > FORMAT_VERSION:
        raise TapeError(
            f"{path} has format version {found}, and this xpdiff reads up to {FORMAT_VERSION}. "
            "Upgrade xpdiff."
        )


@contextmanager
def _writing(path: Path, kind: str, header: Header) -> Iterator[Any]:
    image = io.BytesIO()
    with build_hdf5(image, kind, FORMAT_VERSION) as file:
        file.attrs["run"] = json.dumps(asdict(header))
        yield file
    image.seek(0, io.SEEK_END)
    image.write(_seal(image.getvalue()))
    write_atomically(path, image.getvalue())


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[Any]:
    try:
        with read_hdf5(path, kind, FORMAT_VERSION) as file:
            yield file
    except InputError as error:
        raise TapeError(str(error)) from error


def _header(file: Any) -> Header:
    return Header(**json.loads(file.attrs["run"]))


def _seal(content: bytes | memoryview) -> bytes:
    """A checksum of a whole file, kept after its end, where HDF5 does not look.

    HDF5's own checksum passes a chunk that was wiped to zeros, and one flipped bit near a text
    attribute can send the library into an endless loop.
    """
    return zlib.crc32(content).to_bytes(SEAL_BYTES, "little")


def _is_sealed(path: Path) -> bool:
    try:
        content = memoryview(path.read_bytes())
    except OSError as error:
        raise TapeError(f"Cannot read {path}: {error.strerror}.") from error
    body, seal = content[:-SEAL_BYTES], content[-SEAL_BYTES:]
    return bool(body) and _seal(body) == seal
