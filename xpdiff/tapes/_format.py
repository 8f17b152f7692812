"""The two kinds of file in a tape's folder: the segments, and the index that joins them."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputError, TapeError
from xpdiff._core.optional import require
from xpdiff._store.files import check_version, is_sealed, read_hdf5, unsealed_version, write_hdf5

FORMAT_VERSION = 2
INDEX = "tape.h5"
INDEX_KIND, SEGMENT_KIND = "xpdiff tape", "xpdiff tape segment"
# A checksummed chunk larger than HDF5's chunk cache makes reading single rows very slow.
CHUNK_BYTES = 2**20
# HDF5 takes 16 kB a source to build a virtual dataset, so the index joins them in two stages.
PART_SEGMENTS = 64


class BadSegmentError(TapeError):
    """A segment is missing, damaged or out of place."""


@dataclass(frozen=True)
class Header:
    """Which run a file belongs to. Every file has it, so the index can be rebuilt.

    Attributes:
        probes: Numbers as text, since JSON has no NaN. Version 1 has none.
        version: The format, which a tape keeps for life.
    """

    identity: dict[str, str]
    settings: dict[str, float]
    shape: list[int]
    dtype: str
    probes: list[str] | None = None
    version: int = FORMAT_VERSION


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
    if not _is_sound(path):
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
    if not path.exists() or not _is_sound(path):
        return None
    with _reading(path, INDEX_KIND) as file:
        bounds = file["segments"][...].tolist()
        return _header(file), [range(first, last + 1) for first, last in bounds]


def _is_sound(path: Path) -> bool:
    with _as_tape_error(path):
        if not (sound := is_sealed(content := path.read_bytes())):
            # A later format may do without the seal.
            check_version(path, unsealed_version(content), FORMAT_VERSION)
    return sound


@contextmanager
def _writing(path: Path, kind: str, header: Header) -> Iterator[Any]:
    run = {name: part for name, part in asdict(header).items() if part is not None}
    with write_hdf5(path, kind, run.pop("version"), sealed=True) as file:
        file.attrs["run"] = json.dumps(run)
        yield file


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[Any]:
    with _as_tape_error(path), read_hdf5(path, kind, FORMAT_VERSION) as file:
        yield file


@contextmanager
def _as_tape_error(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise TapeError(str(error)) from error
    except OSError as error:
        raise TapeError(f"Cannot read {path}: {error.strerror or error}.") from error


def _header(file: Any) -> Header:
    return Header(**json.loads(file.attrs["run"]), version=int(file.attrs["format_version"]))
