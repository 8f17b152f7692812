"""The two kinds of file in a tape's folder: the segments, and the index that joins them."""

import io
import json
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from xpdiff._base.arrays import Array
from xpdiff._base.errors import InputError, TapeError
from xpdiff._base.files import build_hdf5, read_hdf5, write_atomically, write_hdf5
from xpdiff._base.optional import require

FORMAT_VERSION = 1
INDEX = "tape.h5"
INDEX_KIND, SEGMENT_KIND = "xpdiff tape", "xpdiff tape segment"
# A checksummed chunk larger than HDF5's chunk cache makes reading single rows very slow.
CHUNK_BYTES = 2**20
SEAL_BYTES = 4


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
    image = io.BytesIO()
    with build_hdf5(image, SEGMENT_KIND, FORMAT_VERSION) as file:
        file.attrs.update(run=json.dumps(asdict(header)), first=span.start)
        file.create_dataset("iterates", data=rows, chunks=(chunk, *header.shape), fletcher32=True)
    image.seek(0, io.SEEK_END)
    image.write(_seal(image.getvalue()))
    write_atomically(folder / segment_name(span), image.getvalue())


def read_segment(folder: Path, span: range, header: Header | None) -> tuple[Header, Array]:
    """Return the header and the rows of a segment. It must match `header` if that is known."""
    path = folder / segment_name(span)
    try:
        _check_seal(path, span)
    except FileNotFoundError:
        raise bad_segment(path, span, "is missing") from None
    except OSError as error:
        raise TapeError(f"Cannot read the segment {path}: {error.strerror}.") from error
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
    h5py = require("h5py", "hdf5", "Writing HDF5")
    layout = h5py.VirtualLayout((spans[-1].stop, *header.shape), header.dtype)
    for span in spans:
        # A bare file name is looked for beside the index, wherever the folder goes.
        source = h5py.VirtualSource(segment_name(span), "iterates", (len(span), *header.shape))
        layout[span.start : span.stop] = source
    with write_hdf5(folder / INDEX, INDEX_KIND, FORMAT_VERSION) as file:
        file.attrs["run"] = json.dumps(asdict(header))
        bounds = [(span[0], span[-1]) for span in spans]
        file.create_dataset("segments", data=bounds, dtype=np.int64, fletcher32=True)
        # HDF5 puts the fill value in place of a missing segment without a word.
        file.create_virtual_dataset("iterates", layout, fillvalue=np.nan)


def read_index(folder: Path) -> tuple[Header, list[range]]:
    with _reading(folder / INDEX, INDEX_KIND) as file:
        bounds = file["segments"][...].tolist()
        return _header(file), [range(first, last + 1) for first, last in bounds]


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[Any]:
    try:
        with read_hdf5(path, kind, FORMAT_VERSION) as file:
            yield file
    except InputError as error:
        raise TapeError(str(error)) from error
    # h5py reports damage as any of these, depending on where it lies.
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise TapeError(f"Cannot read {path}: it is damaged.") from error


def _header(file: Any) -> Header:
    return Header(**json.loads(file.attrs["run"]))


def _seal(content: bytes | memoryview) -> bytes:
    """A checksum of a whole file, kept after its end, where HDF5 does not look.

    HDF5's own checksum passes a chunk that was wiped to zeros, and damage outside the chunks can
    crash the library before it checks anything.
    """
    return zlib.crc32(content).to_bytes(SEAL_BYTES, "little")


def _check_seal(path: Path, span: range) -> None:
    content = memoryview(path.read_bytes())
    body, seal = content[:-SEAL_BYTES], content[-SEAL_BYTES:]
    if not body or _seal(body) != seal:
        raise bad_segment(path, span, "is damaged")
